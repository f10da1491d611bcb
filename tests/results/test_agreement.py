"""Two ways to ask one question give one answer, or the one that cannot is refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import close, simulate

import semivary as sv

DATA = simulate(240).assign(t=np.arange(240), unit=np.arange(240) // 40, period=np.arange(240) % 40)
PLAIN = {"noise": "independent"}


def test_pooled_surfaces_hold_the_spread_between_imputations():
    formula = "y ~ vc(x + g, by=(u, v), n_basis=16)"
    fits = [sv.vcm(formula, DATA.eval(f"y = y + {k} * x")).fit(**PLAIN) for k in (-1, 0, 1)]
    pooled, own = (fit.bands([(0.5, 0.5)], terms="x") for fit in (sv.pool(fits), fits[1]))
    close(pooled["se"], np.sqrt(own["se"] ** 2 + 4 / 3), 0.01)
    assert "g, jointly" in str(sv.pool(fits).summary())
    with pytest.raises(sv.SemivaryError, match="pointwise"):
        sv.pool(fits).bands(simultaneous=True)


def test_a_pooled_summary_has_each_kind_of_warning_once():
    fits = [sv.vcm("y ~ x", DATA.eval(f"y = y + {k} * z")).fit() for k in (0, 1)]
    fits[0]._cautions, fits[1]._cautions = ("Alike at 0.5.",), ("Alike at 0.6.", "Separated.")
    text = str(sv.pool(fits).summary())
    assert text.count("Alike at") == text.count("Separated") == 1


def test_regions_are_the_same_for_ratios():
    data = simulate(family="poisson").eval("x = -x")
    fit = sv.vcm("y ~ vc(x, by=u) + z", data, family="poisson").fit()
    assert set(fit.regions("x", exponentiate=True)["sign"]) == {-1}
    with pytest.raises(sv.SemivaryError, match="at"):
        fit.regions(at=[0.5])


@pytest.mark.parametrize("design", ["survey(w, psu=unit)", "absorb(unit) + cluster(unit)"])
@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
def test_comparing_by_one_constant_is_its_t_test(design):
    smaller, larger = (sv.vcm(f"y ~ {terms} + {design}", DATA).fit() for terms in ("z", "x + z"))
    close(sv.compare(smaller, larger)["pvalue"].iloc[1], larger.pvalues["x"], 1e-6)


def test_a_level_is_not_taken_for_obs():
    with pytest.raises(sv.SemivaryError, match=r"alpha=0\.1"):
        sv.vcm("y ~ x", DATA).fit().get_prediction().conf_int(0.1)


def test_by_must_be_the_named_curves_index():
    fit = sv.vcm("y ~ vc(x, by=u) + s(v)", DATA).fit(**PLAIN)
    assert fit.average("x", by="u").equals(fit.average("x"))
    with pytest.raises(sv.SemivaryError, match="x varies with u, not with v"):
        fit.average("x", by="v")


def test_the_area_over_all_lags_is_the_cumulative_effect():
    data = DATA.assign(y=sum(DATA.x.shift(k) for k in range(5)) + DATA.z)
    fit = sv.vcm("y ~ lags(x, 4) + cluster(time=t)", data).fit(**PLAIN)
    close(fit.average(between=(0, 4), area=True)["estimate"], fit.params.iloc[-1:])


def test_one_degree_of_freedom_gives_students_interval():
    data = pd.DataFrame({"x": [0, 1, 2.0], "y": [0, 1.2, 2]})
    close(sv.vcm("y ~ x", data).fit().conf_int(), smf.ols("y ~ x", data).fit().conf_int())


def test_a_weighted_baseline_frees_no_covariate():
    fit = sv.sparse_vcm("y ~ vc(x + z + x2, by=u) + survey(w)", DATA).fit()
    means = {name: np.average(DATA[name], weights=DATA.w) for name in ("x", "z", "x2")}
    assert fit._tables._held({"Intercept": 1.0, **means}) == means


def test_an_empty_selection_is_drawn_at_a_ratio_of_one():
    data = simulate(family="poisson")
    fit = sv.sparse_vcm("y ~ x + z + vc(0 + x2, by=v)", data, family="poisson").fit()
    assert set(fit.plot(exponentiate=True).axes[0].lines[0].get_ydata()) == {1}


def test_one_subgroup_has_the_criteria_of_least_squares():
    mixture = sv.subgroup_aplm("y ~ x + subgroup(1)", DATA).fit(n_groups=1, **PLAIN)
    plain = smf.ols("y ~ x", DATA).fit()
    close([mixture.aic, mixture.bic], [plain.aic, plain.bic], 1e-5)


@pytest.mark.parametrize(
    ("more", "arguments"),
    [(" + absorb(id)", {}), ("", {"family": "poisson", "weights": "w"})],
)
@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
def test_a_subgroup_likelihood_of_another_kind_is_not_compared(more, arguments):
    data = simulate(family="poisson")
    mixture = sv.subgroup_aplm(f"y ~ subgroup(x){more}", data, **arguments).fit(n_groups=1, **PLAIN)
    plain = sv.vcm(f"y ~ x{more}", data, **arguments).fit(cov_type="HC1")
    assert sv.compare(plain, mixture)["aic"].isna().all()


def test_absorbed_levels_are_not_tested():
    fit = sv.subgroup_aplm("y ~ subgroup(s(u)) + absorb(id)", DATA).fit(n_groups=1, **PLAIN)
    with pytest.raises(sv.SemivaryError, match="units' own"):
        fit.test_curves(centred=False)
    with pytest.raises(sv.SemivaryError, match="no curve"):
        fit.bands(terms=[])


def test_a_panels_r_squared_is_weighted_and_its_groups_go_by_unit():
    formula = "y ~ vc(x, by=period) + cluster(unit, time=period)"
    model = sv.panel_vcam(formula, DATA, weights="w")
    fit, level = model.fit(groups="pooled"), np.average(DATA.y, weights=DATA.w)
    close(fit.rsquared, 1 - DATA.w @ fit.resid**2 / (DATA.w @ (DATA.y - level) ** 2))
    with pytest.raises(sv.SemivaryError, match="an entry for each row"):
        model.fit(groups=DATA.unit // 3)


def test_only_the_means_columns_have_marginal_effects():
    fit = sv.vcm("y ~ vc(x, by=u) + cluster(unit, random=z + s(v))", DATA).fit(**PLAIN)
    assert list(fit.get_margeff().margeff.index) == ["x", "u"]
