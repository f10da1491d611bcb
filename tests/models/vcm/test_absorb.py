"""absorb(): against pyfixest, against dummies, and in every method of the results."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from economic_data import panel
from helpers import REFERENCE
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semivary as sv
from semivary.formula.parse import parse
from semivary.formula.problem import to_problem
from semivary.solve import absorbed
from semivary.solve.matrix.linear import linear_model
from semivary.solve.matrix.products import SplineMatrix

DATA = panel()
PEERS = json.loads((REFERENCE / "fixed_effects.json").read_text())
CURVED = "curved ~ vc(x, by=u) + w + absorb(unit + year) + cluster(unit)"
MODELS = {
    "one": ("y ~ x + w + absorb(unit)", {}),
    "two": ("y ~ x + w + absorb(unit + year)", {}),
    "three": ("y ~ x + w + absorb(unit + year + kind)", {}),
    "weighted": ("y ~ x + w + absorb(unit + year)", {"weights": "weight"}),
    "instrumented": ("wage ~ d + w + absorb(unit + year) + instrument(d, using=z1 + z2)", {}),
    "poisson": ("count ~ x + w + absorb(unit + year)", {"family": "poisson"}),
}


@pytest.fixture(scope="module")
def curved():
    return sv.vcm(CURVED, DATA).fit()


@pytest.mark.filterwarnings("ignore:Cluster-robust errors from only", "ignore:The noise has")
@pytest.mark.parametrize("name", MODELS)
def test_without_curves_it_equals_pyfixest(name):
    model = sv.vcm(MODELS[name][0], DATA, **MODELS[name][1])
    for errors in ("iid", "HC1", "unit", "state", "kind", "unit+year"):
        options = {"cov_type": "cluster", "cov_kwds": {"groups": errors.split("+")}}
        options = {"iid": {"cov_type": "nonrobust"}, "HC1": {"cov_type": "HC1"}}.get(
            errors, options
        )
        results, peer = model.fit(**options), PEERS[f"{name}, {errors}"]
        assert results.nobs == peer["nobs"]
        for member in ("params", "bse", "pvalues"):
            expected = pd.Series(peer[member])
            assert_allclose(getattr(results, member), expected[results.params.index], 1e-8, 1e-10)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC2", "HC3", "HAC"])
def test_it_equals_dummies(cov_type):
    options = {"cov_type": cov_type, "cov_kwds": {"maxlags": 2} if cov_type == "HAC" else None}
    swept, dummies = (
        sv.vcm(f"y ~ x + w + {effects}", DATA, weights="weight").fit(**options)
        for effects in ("absorb(unit + year)", "C(unit) + C(year)")
    )
    assert_allclose(swept.bse, dummies.bse[["x", "w"]])
    assert_allclose([swept.df_resid, swept.aic], [dummies.df_resid, dummies.aic])
    assert_allclose(*(fit.get_influence().hat_matrix_diag for fit in (swept, dummies)))
    if cov_type == "nonrobust":
        assert_allclose(*(fit.get_prediction(DATA[:9]).summary_frame() for fit in (swept, dummies)))


@pytest.mark.parametrize(("response", "family"), [("curved", "gaussian"), ("count", "poisson")])
def test_classical_curves_equal_those_beside_dummies(response, family):
    swept, dummies = (
        sv.vcm(f"{response} ~ vc(x, by=u) + w + {effects}", DATA, family=family).fit(
            spline="curvature", noise="independent", n_basis=8, scale="X2"
        )
        for effects in ("absorb(kind + year)", "C(kind) + C(year)")
    )
    columns = ["estimate", "se"]
    assert_allclose(*(fit.bands(terms="x")[columns] for fit in (swept, dummies)), atol=2e-3)
    effects = (fit.get_margeff().summary_frame().loc["x"].iloc[:2] for fit in (swept, dummies))
    assert_allclose(*effects, rtol=0.01)


def test_the_swept_matrix_multiplies_as_a_dense_one(curved):
    problem, rng = to_problem(curved.design, curved._fit.family), np.random.default_rng(0)
    plain, weights = (
        SplineMatrix(curved._fit.layout, problem.x, problem.indexes),
        DATA["weight"].to_numpy(),
    )
    swept = linear_model(problem, plain, weights, problem.y).matrix
    whole, z = plain.dot(np.eye(plain.layout.size)), problem.absorbed.design.matrix
    root = np.sqrt(weights)[:, None]
    dense = whole - z @ np.linalg.lstsq(root * z.toarray(), root * whole, rcond=None)[0]
    dense += np.average(whole, 0, weights)
    other, middle = rng.uniform(size=len(dense)), rng.normal(size=(dense.shape[1],) * 2)
    both, table = np.column_stack([dense, problem.y]), rng.normal(size=(z.shape[1], len(middle)))
    pairs = [
        (swept.gram(other, problem.y), both.T * other @ both),
        (swept.quadratic(middle), np.sum(dense @ middle * dense, axis=1)),
        (swept.paired_products(z, table), np.sum(z @ table * dense, axis=1)),
        (swept.crossed(z), z.T @ dense),
        (swept.transpose_dot(other), other @ dense),
        (swept.take(np.arange(5)), dense[:5]),
    ]
    for actual, expected in pairs:
        assert_allclose(actual, expected, atol=1e-9 * np.abs(expected).max())


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.lists(st.integers(1, 25), min_size=1, max_size=3), st.booleans())
def test_a_sweep_is_least_squares_on_any_levels(seed, counts, iterate):
    rng = np.random.default_rng(seed)
    codes = tuple(np.unique(rng.integers(0, k, 40), return_inverse=True)[1] for k in counts)
    terms, weights, values = (
        absorbed.Absorbed((), codes),
        rng.uniform(0.2, 5, 40),
        rng.normal(size=40),
    )
    z, root = terms.design.matrix.toarray(), np.sqrt(weights)
    assert terms.dof == np.linalg.matrix_rank(z) - 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(absorbed, "MOST_DENSE", 0 if iterate else 100)
        sweep = terms.at(weights)
    hat = root[:, None] * z @ np.linalg.pinv(root[:, None] * z, 1e-10)
    expected = values - hat @ (root * values) / root + np.average(values, weights=weights)
    assert_allclose(sweep(values), expected, atol=1e-7)
    assert_allclose(sweep.leverage + weights / weights.sum(), hat.diagonal(), atol=1e-7)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_order_labels_and_the_effects_themselves_change_nothing(seed):
    rng, options = np.random.default_rng(seed), {"noise": "independent"}
    moved = DATA.assign(
        curved=DATA["curved"] + 50 * rng.normal(size=40)[DATA["unit"]] + DATA["year"],
        w=DATA["w"] + rng.normal(size=40)[DATA["unit"]],
        unit=rng.permutation(40)[DATA["unit"]].astype(str),
    ).sample(frac=1, random_state=seed)
    before, after = (sv.vcm(CURVED, data).fit(**options) for data in (DATA, moved))
    assert_allclose(
        *(fit.bands(terms="x")[["estimate", "se"]] for fit in (before, after)), atol=5e-3
    )


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.sampled_from("abcd"), min_size=1, max_size=3, unique=True), min_size=1))
def test_the_parser_keeps_each_absorbed_term_once(terms):
    together = parse(f"y ~ x + absorb({' + '.join(map(':'.join, terms))})")
    apart = parse("y ~ " + " + ".join(f"absorb(C({'):C('.join(t)}))" for t in terms) + " + x")
    for formula in (together, apart):
        assert sorted(map(sorted, formula.absorbed)) == sorted(
            map(sorted, set(map(frozenset, terms)))
        )
        assert [term.name for term in formula.terms] == ["Intercept", "x"]


def test_conjugate_gradients_give_the_same_fit(curved, monkeypatch):
    monkeypatch.setattr(absorbed, "MOST_DENSE", 0)
    iterated = sv.vcm(CURVED, DATA).fit()
    assert_allclose(*(fit.bands()[["estimate", "se"]] for fit in (iterated, curved)), atol=1e-5)


def test_singletons_and_separated_levels_are_dropped_and_counted():
    chain = DATA[:3].assign(unit=[90, 91, 91], year=[2000, 2001, 1999])
    results = sv.vcm("y ~ x + absorb(unit + year)", pd.concat([DATA, chain])).fit(cov_type="HC1")
    assert results.design.dropped == {"alone in a level": 3}
    counts = sv.vcm("count ~ x + w + absorb(unit + year)", DATA, family="poisson").fit(
        cov_type="HC1"
    )
    empty = (DATA.groupby("unit")["count"].transform("sum") == 0).sum()
    assert counts.design.dropped == {"separated by a fixed effect": empty} and empty


def test_unconnected_sets_are_counted_and_never_predicted_across():
    data = DATA.assign(year=DATA["year"] + 100 * (DATA["unit"] < 20))
    results = sv.vcm("y ~ x + absorb(unit + year)", data).fit(cov_type="HC1")
    assert results.df_resid == len(data) - 1 - (40 + 16 - 2)
    assert "in 2 unconnected sets" in str(results.summary())
    with pytest.raises(sv.SemivaryError, match="no chain of fitted rows"):
        results.predict({"x": [0.0], "unit": 0, "year": 2000})


def test_predictions_use_the_effects(curved):
    effects, new = curved.fixed_effects, DATA[:20]
    added = effects["unit"][new["unit"]].to_numpy() + effects["year"][new["year"]].to_numpy()
    average = curved.predict(new[["x", "u", "w"]], random_effects=False)
    assert_allclose(curved.predict(new), average + added)
    assert_allclose(curved.predict(DATA), curved.fittedvalues)
    grid = curved.grid("u")
    assert_allclose(curved.predict(grid), curved.predict(grid, random_effects=False))
    assert curved.predict(new.assign(year=np.nan)).isna().all()
    with pytest.raises(sv.SemivaryError, match="no fixed effect for year = 1990"):
        curved.predict(new.assign(year=1990))
    with pytest.raises(sv.SemivaryError, match="no column for the fixed effects of year"):
        curved.predict(new.drop(columns="year"))
    with pytest.raises(sv.SemivaryError, match="unit cannot be set"):
        curved.grid(unit=3)


def test_saved_and_pickled_fits_are_the_same(tmp_path):
    formula = "wage ~ vc(d, by=u) + absorb(unit + state:year) + instrument(d, using=z1 + z2)"
    results = sv.vcm(f"{formula} + cluster(unit)", panel(units=80)).fit()
    results.save(tmp_path / "fit.zip")
    new = panel(units=80).loc[results.resid.index[:10]].drop(columns=["z1", "z2"])
    for other in (sv.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(results))):
        assert str(other.summary()) == str(results.summary())
        assert_allclose(*(fit.get_prediction(new).summary_frame() for fit in (other, results)))


def test_the_summary_has_a_line_for_each_term_and_comparisons_hold_the_effects(curved):
    text = str(curved.summary())
    assert "unit, 40 levels; nested in the clusters" in text and "year, 8 levels" in text
    assert curved.cov_type == "cluster" and list(curved.params.index) == ["w"]
    line, other = (
        sv.vcm(f"curved ~ x + w + absorb({effects}) + cluster(unit)", DATA).fit()
        for effects in ("year + unit", "unit")
    )
    assert sv.compare(line, curved)["pvalue"].iloc[1] < 0.001
    assert sv.compare(other, curved)["note"].iloc[1] == "no test: the fixed effects differ"
    scores = sv.cross_validate([line, curved], folds=2)["deviance"]
    assert scores.iloc[1] < scores.iloc[0]


def test_an_absorbed_time_holds_the_intercepts_curve():
    stated, plain = (
        sv.vcm(f"y ~ vc({terms}, by=year) + absorb(unit + year)", DATA).fit()
        for terms in ("x", "0 + x")
    )
    assert_allclose(stated.curves(), plain.curves())
    assert "hold the intercept's curve in year" in str(stated.summary())


def test_short_series_of_independent_errors_show_no_serial_correlation():
    data = panel(units=300, years=4, dropped=0)
    results = sv.vcm("y ~ vc(x, by=u) + w + absorb(unit + year) + cluster(unit, time=year)", data)
    assert results.fit()._noise.correlation is None


@pytest.mark.parametrize("model", [sv.sparse_vcm, sv.grouped_vcm])
def test_searches_are_not_misled_by_levels_that_follow_a_covariate(model):
    data = panel(units=60)
    data["z1"] += data.groupby("unit")["curved"].transform("mean")
    formula = "curved ~ vc(x + w + z1 + z2, by=u) + absorb(unit + year) + cluster(unit)"
    results = model(formula, data).fit()
    assert results.selected_formula == CURVED and list(results.params.index) == ["w"]


def test_crossed_clusters_equal_a_column_of_their_combinations():
    data = DATA.assign(cell=DATA["state"] * 10 + DATA["kind"])
    crossed, made = (
        sv.vcm(f"y ~ x + cluster({label})", data).fit(noise="independent")
        for label in ("state:kind", "cell")
    )
    assert_allclose(crossed.bse, made.bse)
    assert_allclose(crossed.predict(data.astype({"kind": float})), made.predict(data))
    assert_allclose(crossed.predict(crossed.grid("x")), made.predict(made.grid("x")))


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("y ~ x + state + absorb(unit)", "gaussian", {}, "state is absorbed"),
        ("y ~ x + I(x + state) + absorb(unit)", "gaussian", {}, "a combination of x and I"),
        ("y ~ vc(x, by=I(year - state)) + absorb(unit + year)", "gaussian", {}, "straight line"),
        ("y ~ x + s(year) + absorb(year)", "gaussian", {}, "already holds any curve in year"),
        ("y ~ x + absorb(year) + cluster(unit)", "gaussian", {}, r"cluster\(unit, random=0\)"),
        ("y ~ 0 + x + absorb(unit)", "gaussian", {}, "holds an intercept"),
        ("y ~ x + absorb(unit, year)", "gaussian", {}, r"absorb\(state \+ year\)"),
        ("y ~ vc(x + absorb(unit), by=u)", "gaussian", {}, "cannot stand inside"),
        ("y ~ x + absorb(u)", "gaussian", {}, "all are alone in a level"),
        ("I(y > 0) ~ x + absorb(unit)", "binomial", {}, "rest on few rows"),
        (CURVED, "gaussian", {"smoother": "kernel"}, "kernel smoother cannot fit absorb"),
        (CURVED, "gaussian", {"noise": "ar1", "time": "year"}, "filters the rows"),
        ("y ~ x | unit + state^year", "gaussian", {}, r"x \+ absorb\(unit \+ state:year\)"),
    ],
)
def test_refusals_name_the_cause(formula, family, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(formula, DATA, family=family).fit(**options)


def test_other_methods_refuse_it():
    with pytest.raises(sv.SemivaryError, match="cannot fit absorb"):
        sv.sparse_vcm("y ~ vc(x + w, by=u) + absorb(unit)", DATA).fit(method="scad")
    with pytest.raises(sv.SemivaryError, match="absorbs one column"):
        sv.subgroup_aplm("y ~ subgroup(x) + absorb(unit + year)", DATA)
    with pytest.raises(sv.SemivaryError, match="absorb"):
        sv.panel_vcam("y ~ vc(x, by=u) + absorb(unit + year) + cluster(unit)", DATA)


def test_robust_errors_of_predictions_follow_each_levels_noise():
    rng, ids = np.random.default_rng(0), np.arange(1200) // 30
    sizes = np.where(ids % 2, 5, 0.5)
    data = pd.DataFrame({"id": ids, "x": rng.normal(size=1200), "y": rng.normal(0, sizes)})
    results = sv.vcm("y ~ x + absorb(id)", data).fit(cov_type="HC1")
    errors = results.get_prediction({"id": range(40), "x": np.zeros(40)}).se_mean
    assert errors[::2].mean() < 2.5 * 0.5 / 30**0.5
    assert_allclose(errors[1::2].mean(), 5 / 30**0.5, 0.1)
