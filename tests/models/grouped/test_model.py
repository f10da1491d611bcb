"""`grouped_vcm` as a user meets it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_draws, assert_draws_band, assert_draws_bands, close
from hypothesis import given, settings
from hypothesis import strategies as st

import semivary as sv
from semivary.replication.designs.homogeneity import (
    FORMULA,
    make_distinct,
    make_example,
    make_groups,
)
from semivary.replication.metrics import same_partition
from semivary.replication.studies import homogeneity

METHODS = ["search", "hierarchical"]
TERMS = "x1 + x2 + x3 + x4 + x5"
PLAIN = f"y ~ vc({TERMS}, by=u)"
KINDS = ["varying"] * 2 + ["constant"] * 2 + ["zero"]
NAMES = TERMS.split(" + ")


def sine(u):
    return np.sin(2 * np.pi * u)


def simulate(n=250, seed=0, noise_sd=0.3):
    """x1 and x2 share a sine, x3 and x4 a constant, and x5 has no effect."""
    data, _ = make_groups([sine, 1.0, 0.0], [2, 2, 1], n, noise_sd=noise_sd, seed=seed)
    rng = np.random.default_rng(seed + 1)
    return data.assign(z=rng.normal(size=n), g=rng.choice(list("abc"), n), id=np.arange(n) % 25)


def fit(formula=PLAIN, data=None, model=(), **options):
    return sv.grouped_vcm(formula, simulate() if data is None else data, **dict(model)).fit(
        **options
    )


def assert_recovered(results, names=NAMES):
    found = results.structure.loc[names]
    assert same_partition(found["group"], [0, 0, 1, 1, 2])
    assert list(found["kind"]) == KINDS


@pytest.fixture(scope="module", params=METHODS)
def results(request):
    return fit(method=request.param)


def test_the_structure_and_the_formula(results):
    assert results.selected_formula == "y ~ vc(0 + I(x1 + x2), by=u) + I(x3 + x4)"
    assert list(results.structure["group"]) == [1, 2, 2, 3, 3, 4]
    assert list(results.structure["kind"]) == ["constant", *KINDS]
    assert results.n_groups == results.criterion["criterion"].idxmin() == 4
    close(results.group_curves(), results.curves()[["Intercept", "x1", "x3", "x5"]])


@pytest.mark.parametrize("options", [{}, {"smoother": "kernel", "degree": 0, "cov_type": "HC1"}])
def test_the_refit_is_vcms(options):
    data, results = simulate(), fit(inference="conditional", **options)
    direct = sv.vcm(results.selected_formula, data).fit(**options)
    close(results.predict(data), direct.predict(data))
    close(results.bse, direct.bse)
    close(results.bands(terms="x2")["lower"], direct.bands()["lower"])


@pytest.mark.parametrize(
    ("data", "truth"),
    [make_example("5.1", correlation=0.25), make_distinct(1, 8), make_distinct(10)],
)
def test_the_search_recovers_the_designs(data, truth):
    found = fit(FORMULA, data).structure
    assert same_partition(found["group"], truth.labels)
    assert list(found["kind"]) == truth.kinds


def test_boston_gives_table_7():
    results = homogeneity._published_fit()
    assert homogeneity.is_table_7(results)
    kinds = results.structure["kind"]
    assert set(kinds.index[kinds == "zero"]) == {"chas", "zn", "b"}
    assert set(kinds.index[kinds == "constant"]) == {"dis", "tax"}
    close(results.stage_curves("penalised")["dis"], -0.0296, 0.05)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=4)
@given(
    seed=st.integers(0, 99),
    unit=st.sampled_from([1e-6, 1e3]),
    shift=st.sampled_from([2000.0, 1e8]),
    standardize=st.booleans(),
)
def test_order_units_and_origins_do_not_matter(method, seed, unit, shift, standardize):
    data = simulate(120, seed, noise_sd=1.5)
    moved = data.sample(frac=1, random_state=seed).assign(w=100.0)
    moved["y"], moved["u"] = (moved.y + 1e8) * unit, (moved.u + shift) / unit
    moved[NAMES] = (moved[NAMES] + shift) * unit * (np.arange(1, 6) ** 4 if standardize else 1)
    formula, options = f"{PLAIN} + z", {"method": method, "standardize": standardize}
    options["noise"] = "auto" if method == "search" else "independent"
    first, second = fit(formula, data, **options), fit(formula, moved, {"weights": "w"}, **options)
    pd.testing.assert_frame_equal(*(r.structure[["group", "kind"]][1:] for r in (first, second)))
    close(*(np.diff(r.criterion["criterion"]) for r in (first, second)), 1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_different_units_warn_and_standardize_undoes_them(method):
    data = simulate(500)
    data[NAMES] /= data[NAMES].std()
    data["y"] = (data.x1 + data.x2) * sine(data.u) + data.x3 + data.x4 + 0.3 * data.z
    data["x2"] *= 100
    with pytest.warns(sv.SemivaryWarning, match="x2 is 100 times.*standardize=True"):
        assert "standardize=True" in str(fit(data=data, method=method).summary())
    results = fit(data=data, method=method, standardize=True)
    assert_recovered(results)
    curves = results.curves(data.u)
    close(curves["x1"], 100 * curves["x2"], 1e-6)
    close(results.group_curves(data.u)[2], curves["x1"] * data.x1.std(ddof=0), 1e-6)
    close((curves * results._stated.transform(data).to_numpy()).sum(axis=1), results.fittedvalues)


@pytest.mark.parametrize("method", METHODS)
def test_the_number_of_groups_can_be_fixed_or_limited(method):
    assert [fit(method=method, n_groups=k).n_groups for k in (2, 5, 6)] == [2, 5, 6]
    assert list(fit(method=method, max_groups=3).criterion.index) == [2, 3]


@pytest.mark.parametrize("method", METHODS)
def test_offsets_and_terms_outside_are_kept_and_never_grouped(method):
    data = simulate().assign(y=lambda d: d.y + d.z + 2 * (d.g == "b") + 5 * d.u * d.x1)
    results = fit(f"{PLAIN} + z + g", data, {"offset": 5 * data.u * data.x1}, method=method)
    assert_recovered(results)
    assert results.structure["group"][["z", "g[T.b]"]].isna().all()
    close(results.params[["z", "g[T.b]"]], [1, 2], 0.05)


@pytest.mark.parametrize("method", METHODS)
def test_factors_keep_their_own_curves_and_a_column_of_ones_may_share(method):
    results = fit(f"y ~ vc({TERMS} + z * g, by=u)", simulate(600), method=method)
    assert_recovered(results)
    assert results.n_groups == 9
    assert (results.structure["kind"].drop(NAMES) == "varying").all()
    data = simulate().assign(one=1.0, y=lambda d: d.y + sine(d.u))
    formula = fit(f"y ~ 0 + vc(one + {TERMS}, by=u)", data, method=method).selected_formula
    assert formula == "y ~ 0 + vc(I(one + x1 + x2), by=u) + I(x3 + x4)"


def test_awkward_terms_dates_missing_rows_and_smooths():
    data = simulate().rename(columns={"x1": "a b"})
    data = data.assign(x2=np.exp(data.x2), x3=data.x3 / (1 + data.id), k=1 + data.id)
    data = data.assign(y=data.y + data.z**2, u=pd.Timestamp("2020") + pd.to_timedelta(data.u, "D"))
    data.loc[3, "x5"] = np.nan
    results = fit("y ~ vc(`a b` + np.log(x2) + x3:k + center(x4) + x5, by=u) + s(z)", data)
    assert_recovered(results, ['Q("a b")', "np.log(x2)", "x3:k", "center(x4)", "x5"])
    assert results.nobs == 249
    assert isinstance(results.group_curves().index, pd.DatetimeIndex)
    figure, curves = results.plot(baseline=False), results.group_curves()
    for panel, group in zip(figure.axes[:-1], curves.loc[:, curves.any()], strict=True):
        assert_draws(panel, curves[group])
    assert_draws_band(figure.axes[3], results.bands(terms="s(z)"))


@pytest.mark.parametrize("method", METHODS)
def test_an_index_with_few_values_and_a_covariate_that_is_partly_zero(method):
    data = simulate(400)
    data["u"] = (data.u * 6).round() / 6
    data["x2"] *= data.u > 0.3
    data["y"] = (data.x1 + data.x2) * 3 * (data.u - 0.5) + data.x3 + data.x4 + 0.2 * data.z
    curves = fit(data=data, method=method).curves([0.5, 1])
    close(curves[NAMES], [[0, 0, 1, 1, 0], [1.5, 1.5, 1, 1, 0]], 0.15)


def test_an_exact_fit_is_not_split():
    with pytest.warns(sv.SemivaryWarning, match="fits the response exactly"):
        assert_recovered(fit(data=simulate().eval("y = (x1 + x2) * u + x3 + x4")))


def test_counts_and_clusters():
    data, rng = simulate(500, noise_sd=0), np.random.default_rng(2)
    counts = data.assign(y=rng.poisson(np.exp(0.4 * data.y + 1)))
    assert_recovered(fit(data=counts, model={"family": "poisson"}))
    data["y"] += 0.3 * data.z + 20 * rng.normal(size=25)[data.id]
    results = fit(f"{PLAIN} + cluster(id)", data)
    assert_recovered(results)
    assert results.cov_re.iloc[0, 0] > 100
    assert results.stability(n_resamples=2).loc["x1", "x2"] == 1
    robust = fit(f"{PLAIN} + cluster(id, random=0)", data, inference="conditional")
    assert_recovered(robust)
    ignored = fit(data=data, noise="independent", inference="conditional")
    assert not robust.structure.equals(ignored.structure)
    assert robust.selected_formula.endswith("cluster(id, random=0)")
    close(robust.bse, sv.vcm(robust.selected_formula, data).fit().bse, 0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0.0, 1.0])
def test_everything_works_when_nothing_varies(method, level):
    data, _ = make_groups([level], [3])
    results = fit(FORMULA, data, method=method, smoother="kernel", bandwidth=0.3)
    assert results.selected_formula == "y ~ 0" + " + I(x1 + x2 + x3)" * bool(level)
    close(results.curves(), level, 0.05)
    assert results.bands().eval("lower < @level < upper").mean() > 0.8
    assert_draws(results.plot().axes[0], results.curves()["x1"])
    assert "x1, x2, x3" in str(results.summary())


def test_saving_and_pickling(results, tmp_path):
    results.save(tmp_path / "fit.zip")
    for copy in (sv.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
        close(copy.predict(simulate().head()), results.fittedvalues.head())
        assert copy.criterion.equals(results.criterion)
        assert copy.stability(n_resamples=1).shape == (5, 5)


def test_stability_tells_firm_groups_from_shaky_ones():
    truth = np.array([0, 0, 1, 1, 2])
    close(fit().stability(n_resamples=4), truth[:, None] == truth)
    shaky = fit(data=simulate(80, noise_sd=2)).stability(n_resamples=10).to_numpy()
    assert ((shaky > 0) & (shaky < 1)).any()


def test_cross_validation_prefers_the_groups():
    data = simulate(150)
    models = {"grouped": sv.grouped_vcm(PLAIN, data), "free": sv.vcm(PLAIN, data)}
    assert sv.cross_validate(models, folds=3)["deviance"].idxmin() == "grouped"


def test_the_summary_and_plots(results):
    text = str(results.summary())
    assert "2      varying   x1, x2" in text
    assert max(map(len, text.splitlines())) <= 80
    assert "x1 and x2" in results.plot().axes[1].get_title()
    assert_draws_bands(results.plot("x5"), results, ["x5"])
    leaves = {label.get_text() for label in results.plot_dendrogram().axes[0].get_yticklabels()}
    assert leaves == {"x1 [2]", "x2 [2]", "x3 [3]", "x4 [3]", "x5 [4]"}
    close(results.plot_criterion().axes[0].lines[0].get_ydata(), results.criterion["criterion"])


TREE = {"method": "hierarchical"}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1 + x2", {}, "at least two numeric"),
        ("y ~ vc(x1 + g, by=u)", {}, "0/1 columns"),
        ("y ~ vc(x1, by=u) + vc(0 + x2, by=z)", {}, "indexes differ"),
        ("y ~ vc(x1 + x2 + I(x1 - x2), by=u)", {}, "collinear with x1 and x2"),
        ("y ~ vc(x1 + x2 + u, by=u)", {}, "collinear once"),
        (f"{PLAIN} + cluster(id)", TREE, "cannot fit cluster"),
        (f"{PLAIN} + s(z)", TREE, r"cannot fit s\("),
        (PLAIN, {"method": "tree"}, "not available"),
        (PLAIN, {"penalty": (1, 1)}, "penalty does not apply"),
        (PLAIN, {"bandwidth": 0.2}, "bandwidth does not apply"),
        (PLAIN, {"n_groups": 1}, "between 2 and 6.*Intercept"),
        (PLAIN, {"n_groups": 3, "max_groups": 4}, "max_groups does not apply"),
        (PLAIN, TREE | {"penalty": 1.0}, "two numbers"),
        (PLAIN, TREE | {"bandwidth": 0.6}, "from both ends"),
        (PLAIN, TREE | {"bandwidth": 0.005}, "too few for 6 curves"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        fit(formula, **options)


def test_refusals_that_depend_on_the_data():
    with pytest.raises(sv.SemivaryError, match="Gaussian"):
        fit(data=simulate().eval("y = y > 0"), model={"family": "binomial"}, **TREE)
    with pytest.raises(sv.SemivaryError, match="separation"):
        fit(data=simulate().eval("y = x1 > 0"), model={"family": "binomial"})
    with pytest.raises(sv.SemivaryError, match="more parameters"):
        fit(data=simulate(10))
    with pytest.raises(sv.SemivaryError, match=r"at most 150.*sparse_vcm"):
        fit(FORMULA, make_distinct(1, 151)[0])
    with pytest.raises(sv.SemivaryError, match="method='search'"):
        fit(data=simulate().eval("u = id % 3"), **TREE)
    with pytest.raises(sv.SemivaryError, match="Transform the index"):
        fit(data=simulate().eval("u = 1 / u"), **TREE)
    with pytest.raises(sv.SemivaryError, match="x3 is so far from zero"):
        fit(f"y ~ vc(0 + {TERMS}, by=u)", simulate().eval("x3 = x3 + 1e6"), **TREE)
    with pytest.raises(sv.SemivaryError, match="has stages"):
        fit().stage_curves("pilot")


@pytest.mark.filterwarnings("ignore:Residuals in neighbouring rows")  # Boston's are by town
def test_the_study_measures_everything_that_was_published():
    for experiment in homogeneity.build().experiments[1:]:
        cell = experiment.cells[0]
        measured = cell.run(0)["paper"]
        assert set(cell.published) <= set(measured)
        assert np.isfinite(list(measured.values())).all()
