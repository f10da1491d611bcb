"""Slopes, regions, contrasts and comparisons, against finite differences and identities."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import close, simulate
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import semivary as sv
from semivary.inference.bands import CurveEstimate
from semivary.inference.influence import largest_shifts
from semivary.inference.slopes import either_side, slope_estimate
from semivary.results.regions import find_regions

DATA = simulate()
#: Level c has a curve of its own; a and b are alike, and far from zero.
LEVELS = DATA.assign(y=DATA.y + 5 + 3 * (DATA.g == "c") * DATA.u)


@cache
def fit(formula, levels=False, **options):
    return sv.vcm(formula, LEVELS if levels else DATA).fit(noise="independent", **options)


@pytest.mark.parametrize("options", [{}, {"smoother": "kernel", "bandwidth": 0.2}])
def test_slopes_are_the_curves_finite_differences(options):
    results, at = fit("y ~ vc(x, by=u) + z", **options), np.array([0.1, 0.45, 0.8])
    change = results.curves(at + 1e-6).to_numpy() - results.curves(at - 1e-6).to_numpy()
    close(results.curves(at, derivative=1), change / 2e-6, 1e-3)
    band = results.bands(at, derivative=1)
    close(band["estimate"], change.T.ravel() / 2e-6, 1e-3)
    wide = results.bands(at, simultaneous=True, derivative=1)
    assert (band["se"] > 0).all() and (wide["lower"] < band["lower"]).all()


def test_the_slope_of_a_date_is_per_day():
    dated = DATA.assign(u=pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * DATA.u, "D"))
    results = sv.vcm("y ~ vc(x, by=u) + z", dated).fit(noise="independent")
    plain = fit("y ~ vc(x, by=u) + z")
    columns = ["estimate", "se"]
    close(100 * results.bands(derivative=1)[columns], plain.bands(derivative=1)[columns], 1e-3)
    days = (results.regions("x")["end"] - pd.Timestamp("2020-01-01")) / pd.Timedelta(days=100)
    close(days, plain.regions("x")["end"], 1e-3)  # dates are rounded


def test_a_slopes_spread_equals_that_of_the_differentiated_basis():
    rng, at, powers = np.random.default_rng(0), np.linspace(0, 1, 9), np.arange(4)
    params, root = rng.normal(size=4), rng.normal(size=(4, 4))

    def spread(rows):
        return CurveEstimate.of(rows @ params, rows, rows @ root @ root.T, 7)

    found = slope_estimate(lambda u: spread(u[:, None] ** powers), *either_side(at, 0, 1))
    exact = spread(powers * at[:, None] ** (powers - 1).clip(0))
    for name in ("centre", "variance", "neighbour", "length"):
        close(getattr(found, name), getattr(exact, name), 1e-3)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(-3, 3), min_size=2, max_size=12))
def test_regions_hold_exactly_the_points_whose_band_excludes_zero(heights):
    middle, at = np.array(heights, float), np.arange(len(heights), dtype=float)
    band = pd.DataFrame({"term": "x", "at": at, "lower": middle - 1.5, "upper": middle + 1.5})
    signs = np.zeros(len(at))
    for _, start, end, sign in find_regions(band).itertuples(index=False):
        signs[(at >= start) & (at <= end)] += sign
    assert signs.tolist() == (np.sign(middle) * (abs(middle) > 1.5)).tolist()


def test_regions_find_where_a_wave_is_positive_and_where_it_falls():
    results = fit("y ~ vc(x, by=u) + z")
    found = results.regions("Intercept")
    assert found["sign"].tolist() == [1, -1] and found["end"][0] < 0.5 < found["start"][1]
    edge = results.bands(found["end"][0], simultaneous=True, terms="Intercept")
    assert abs(edge["lower"][0]) < 0.005
    falling = results.regions("Intercept", derivative=1).query("sign < 0")
    assert len(falling) and falling["start"].min() > 0.25 and falling["end"].max() < 0.75


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_a_contrast_is_tested_as_the_same_curve_is_under_another_coding(cov_type):
    two = DATA.assign(h=DATA.g == "c")
    full, coded = (
        sv.vcm(f"y ~ {start}vc(h, by=u) + x + z", two).fit(noise="independent", cov_type=cov_type)
        for start in ("0 + ", "")
    )
    for test in ("test_zero", "test_constant"):
        contrast = getattr(full, test)("h[True] - h[False]")["pvalue"]
        assert abs(np.log(contrast.iloc[0] / getattr(coded, test)()["pvalue"].iloc[1])) < 0.3


def test_pairs_find_the_level_that_differs_whatever_the_coding():
    full, coded = (fit(f"y ~ {start}vc(g, by=u) + x + z", True) for start in ("0 + ", ""))
    table = full.test_zero("g", pairs=True)
    assert list(table.index) == ["g: b - a", "g: c - a", "g: c - b"]
    assert (table["pvalue"] < 0.05).tolist() == [False, True, True]
    alone = np.sort(table["pvalue_unadjusted"])
    close(np.log(np.sort(table["pvalue"])), np.log(np.maximum.accumulate(alone * [3, 2, 1])))
    close(
        coded.test_zero(pairs=True)["statistic"], table["statistic"], 0.15
    )  # the penalties differ
    curves = full.curves([0.5]).iloc[0]
    close(full.bands(0.5, pairs=True)["estimate"][2], curves["g[c]"] - curves["g[b]"])
    assert set(full.regions(pairs=True)["term"]) == {"g: c - a", "g: c - b"}


def test_pairs_of_slopes_and_of_levels_at_average_covariates():
    shifted = DATA.assign(x=DATA.x + 3)
    results = sv.vcm("y ~ vc(x * g, by=u) + z", shifted).fit(noise="independent", n_basis=6)
    curves = results.curves([0.5]).iloc[0]
    level, slope = (results.bands(0.5, terms=term, pairs=True) for term in ("g", "x:g"))
    close(level["estimate"][0], curves["g[T.b]"] + shifted.x.mean() * curves["x:g[T.b]"])
    close(slope["estimate"][2], curves["x:g[T.c]"] - curves["x:g[T.b]"])


def test_the_summary_says_that_identical_groups_do_not_differ():
    alike = sv.vcm("y ~ 0 + vc(g, by=u) + x + z", LEVELS.query("g != 'c'")).fit()
    (line,) = [row for row in str(alike.summary()).splitlines() if "g, differences" in row]
    assert line.split()[-1] == f"{alike.test_zero(pairs=True)['pvalue'].iloc[0]:.3f}"
    assert float(line.split()[-1]) > 0.05 and "jointly" not in str(alike.summary())


def test_compare_without_curves_is_the_f_test():
    table = sv.compare(fit("y ~ x"), fit("y ~ x + x2 + g"), fit("y ~ x + g"), fit("y ~ z"))
    small, large = (smf.ols(formula, DATA).fit() for formula in ("y ~ x", "y ~ x + x2 + g"))
    close(table.iloc[1][["statistic", "pvalue"]], large.compare_f_test(small)[:2], 1e-6)
    close(table["pvalue"].iloc[2], large.pvalues["x2"], 1e-6)
    close(table["aic"].iloc[:2], [small.aic, large.aic])
    assert table["note"].tolist() == ["", "", "", "not nested"]


def test_compare_follows_a_robust_covariance():
    large = fit("y ~ x + x2 + g", cov_type="HC1")
    expected = large.wald_test("x2 = 0, g[T.b] = 0, g[T.c] = 0").pvalue
    close(sv.compare(fit("y ~ x"), large)["pvalue"].iloc[1], expected, 1e-6)


def test_compare_tests_curves_as_the_larger_fit_does():
    large = fit("y ~ vc(x + x2, by=u) + z")
    for smaller, expected in (
        ("y ~ vc(x, by=u) + x2 + z", large.test_constant()["pvalue"]["x2"]),
        ("y ~ vc(x, by=u) + z", large.test_zero()["pvalue"]["x2"]),
    ):
        close(sv.compare(fit(smaller, n_basis=7), large)["pvalue"].iloc[1], expected, 0.1)
    for smaller in ("y ~ x * u + z", "y ~ s(u) + x + z", "y ~ 0 + x"):
        assert sv.compare(large, fit(smaller))["pvalue"].iloc[1] < 1e-6
    for other in ("y ~ vc(x, by=v)", "y ~ x + v", "y ~ vc(z, by=u)"):
        assert sv.compare(large, fit(other))["note"].iloc[1] == "not nested"
    assert "one form" in sv.compare(large, large)["note"].iloc[1]


def test_compare_gives_no_test_after_selection():
    selected = sv.sparse_vcm("y ~ vc(x + x2, by=u) + z", DATA).fit()
    table = sv.compare({"plain": fit("y ~ x"), "selected": selected})
    assert np.isnan(table["pvalue"]["selected"]) and "selected" in table["note"]["selected"]


def test_tidy_and_the_table_hold_constants_and_curves():
    results = fit("y ~ vc(x, by=u) + z")
    tidy = results.tidy(0.1).set_index("term")
    assert tidy["kind"].to_dict() == {"Intercept": "varying", "x": "varying", "z": "constant"}
    close(tidy.loc["z", ["lower", "upper"]], results.conf_int(0.1).loc["z"])
    close(tidy.loc["x", ["min", "max"]], results.curves()["x"].agg(["min", "max"]))
    close(tidy["pvalue_constant"][:2], results.test_constant()["pvalue"])
    table = sv.side_by_side({"a_<b>": fit("y ~ x + x2"), "curves": results})
    assert f"{tidy['min']['x']:#.3g} to {tidy['max']['x']:#.3g}***" in str(table)
    assert max(map(len, str(table).splitlines())) <= 80
    assert "a_&lt;b&gt;" in table.as_html() and r"a\_\textless{}b" in table.as_latex()


def test_ratios_are_the_exponentials():
    results = sv.vcm("y ~ vc(x, by=u) + z", simulate(family="poisson"), family="poisson").fit()
    columns = ["estimate", "lower", "upper"]
    close(results.bands(exponentiate=True)[columns], np.exp(results.bands()[columns]))
    close(results.tidy(exponentiate=True)["estimate"].iloc[2], np.exp(results.params["z"]))
    panel = results.plot("x", exponentiate=True).axes[0]
    assert (panel.get_ylabel(), panel.get_yscale()) == ("rate ratio", "log")


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma", "negative_binomial"])
def test_quantile_residuals_of_a_right_model_are_normal(family):
    data = simulate(1000, family)
    results = sv.vcm("y ~ vc(x, by=u) + z", data, family=family).fit(noise="independent", n_basis=8)
    residuals = results.quantile_residuals()
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert residuals.equals(results.quantile_residuals())
    assert residuals.equals(results.quantile_residuals(seed=1)) == (family == "gamma")
    assert residuals.equals(results.quantile_residuals(np.random.default_rng(0)))
    with pytest.raises(sv.SemivaryError, match="seed must be a whole number of at least 0"):
        results.quantile_residuals(-1)


def test_leverages_are_the_hat_matrix_of_curves_and_of_random_effects():
    results = fit("y ~ vc(x, by=u) + z")
    close(results.get_influence().hat_matrix_diag.sum(), results.edf, 1e-6)
    data = simulate(cluster_sd=0.5)
    results = sv.vcm("y ~ x + z + cluster(id)", data).fit(noise="independent")
    joint = np.column_stack([results.model.exog, np.eye(30)[data.id]])
    ridge = np.diag([0] * 3 + [results.scale / results.cov_re.iloc[0, 0]] * 30)
    hat = joint @ np.linalg.solve(joint.T @ joint + ridge, joint.T)
    close(results.get_influence().hat_matrix_diag, hat.diagonal(), 1e-6)


@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
def test_each_check_fails_on_its_own_fault():
    def failed(data, formula="y ~ vc(x, by=u) + z", family="gaussian"):
        checks = sv.vcm(formula, data, family=family).fit(noise="independent").check()
        assert max(map(len, repr(checks).splitlines())) <= 80
        assert ((checks["advice"] == "") == checks["ok"]).all()
        return " ".join(f"{name}: {row.advice}" for name, row in checks[~checks["ok"]].iterrows())

    assert not failed(DATA)
    assert "basis size: Compare" in failed(DATA.assign(y=DATA.y + np.sin(30 * np.pi * DATA.u)))
    stray = DATA.copy()
    stray.loc[17, ["z", "y"]] = 25, -20
    assert "influence: Check row 17 " in failed(stray)
    noise = np.random.default_rng(1).normal(size=len(DATA))
    assert "noise: " in failed(DATA.assign(y=DATA.y + noise * np.exp(DATA.x)))
    assert "dispersion: Pass" in failed(simulate(family="negative_binomial"), family="poisson")


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda r: r.curves(derivative=3), "derivative=3 is not available"),
        (lambda r: r.bands(exponentiate=True), "needs a log or logit link"),
        (lambda r: r.test_zero(pairs=True), r"No term inside vc\(\) is categorical"),
        (lambda r: r.test_zero("xx"), "Cannot read 'xx'"),
        (lambda r: sv.compare(r, fit("y ~ x", True)), "another response"),
        (lambda r: sv.compare(r, sv.vcm("y ~ x", DATA[1:]).fit()), "other rows"),
        (lambda r: sv.compare(r, "y ~ x"), "not a str"),
    ],
)
def test_mistakes_are_named(ask, message):
    with pytest.raises(sv.SemivaryError, match=message):
        ask(fit("y ~ vc(x, by=u) + z"))


def test_slopes_are_the_inside_ones_at_the_ends_and_zero_beyond():
    results, low, high = fit("y ~ vc(x, by=u) + z"), DATA.u.min(), DATA.u.max()
    ends = results.curves([low, high], derivative=1)
    close(ends, results.curves([low + 1e-3, high - 1e-3], derivative=1), 0.01)
    with pytest.warns(sv.SemivaryWarning, match="outside the fitted range"):
        beyond = results.bands([-0.5, 1.5], derivative=1)
    assert (beyond["estimate"] == 0).all() and (beyond["se"] > 0.1).all()


def test_a_slopes_error_does_not_spike_beside_a_gap():
    data = DATA[(DATA.u < 0.4) | (DATA.u > 0.7)]
    results, edge = sv.vcm("y ~ vc(x, by=u) + z", data).fit(), data.u[data.u < 0.4].max()
    inside, beside, middle = results.bands([edge - 0.01, edge, 0.55], terms="x", derivative=1).se
    assert beside < 1.2 * inside < middle


def test_regions_of_dates_end_on_whole_days():
    data = DATA.assign(day=pd.Timestamp("2020") + pd.to_timedelta(np.round(700 * DATA.u), "D"))
    ends = sv.vcm("y ~ vc(x, by=day)", data).fit().regions("Intercept")["end"]
    assert len(ends) > 1 and (ends == ends.dt.normalize()).all()


def test_concurvity_is_checked_and_reported_only_when_strong():
    data = DATA.assign(near=np.sin(5 * DATA.u) + 0.1 * DATA.x2)
    results = sv.vcm("y ~ vc(x, by=u) + z + near", data).fit()
    ok, evidence, _ = results.check().loc["concurvity"]
    share = smf.ols("near ~ x * bs(u, 10) + z", data).fit().rsquared_adj
    assert not ok and f"{share:.0%} of near" in evidence and " z" not in evidence
    assert "Strong concurvity" in str(results.summary())
    assert "concurvity" not in str(fit("y ~ vc(x, by=u) + z").summary())


def test_the_influence_check_is_dffits_but_spares_a_cluster_of_one_row():
    shifts = largest_shifts(fit("y ~ x + z")._fitted._spline_inference)
    close(shifts, np.abs(smf.ols("y ~ x + z", DATA).fit().get_influence().dffits_internal[0]))
    data = simulate(cluster_sd=3)
    data.loc[0, ["id", "y"]] = 99, 6.0
    results = sv.vcm("y ~ vc(x, by=u) + z + cluster(id)", data).fit(noise="independent")
    assert abs(results.get_influence().dffits_internal[0][0]) > 3
    assert results.check()["ok"]["influence"]


def test_cross_validate_refits_results_with_their_options():
    results = fit("y ~ vc(x, by=u)", n_basis=4)
    stated = ("y ~ vc(x, by=u)", {"noise": "independent", "n_basis": 4})
    close(sv.cross_validate(results, folds=2), sv.cross_validate(stated, DATA, folds=2))
    with pytest.raises(sv.SemivaryError, match="Pass the model"):
        sv.cross_validate(pickle.loads(pickle.dumps(results)))
