"""sparse_vcm as a user meets it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    FAMILIES,
    assert_draws,
    assert_draws_bands,
    close,
    same_fit,
    simulate,
    validation_file,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import semivary as sv
from semivary.replication.designs import clustered
from semivary.replication.designs.selection import FORMULA, make_gaussian, make_noise, make_poisson
from semivary.replication.studies import selection

METHODS = ["search", "scad", "adaptive_lasso", "cv"]
STATED = "y ~ vc(x + z + x2, by=u)"


def kinds(results):
    return results.structure["kind"].to_dict()


def strong(n=200, family="gaussian", seed=0, **options):
    """Simulated rows in which the intercept and x clearly vary, z is constant and x2 is zero."""
    data = simulate(n, family, seed, **options)
    return data.assign(y=data.y + 2 * data.u * data.x) if family == "gaussian" else data


@pytest.fixture(scope="module")
def wide():
    data, truth = make_poisson(d=300, seed=1)
    return data, truth, sv.sparse_vcm(FORMULA, data, family="poisson").fit()


def test_finds_the_structure_with_more_covariates_than_rows(wide):
    data, truth, results = wide
    assert kinds(results) == truth.structure
    refit = sv.vcm(results.selected_formula, data, family="poisson").fit()
    close(results.predict(data[["u", "x1", "x2", "x3", "x4", "x5"]]), refit.fittedvalues)
    curves = results.curves()
    assert curves.shape == (100, 300) and not curves["x6"].any()
    close(curves["x4"], np.full(100, refit.params["x4"]))
    assert list(results.test_constant().index) == ["x1", "x2", "x3"]


def test_reports_the_path_and_the_runners_up(wide):
    results = wide[2]
    path, rivals = results.criterion, results.runners_up
    assert path["selected"].tolist() == [False] * (len(path) - 1) + [True]
    assert path["criterion"].idxmin() == len(path) - 1
    assert path.iloc[-1][["constant", "varying"]].tolist() == [2, 3]
    assert len(rivals) == 10 and rivals["gap"].is_monotonic_increasing and rivals["gap"].min() > 0
    text = str(results.summary())
    assert "295 zero, 2 constant, 3 varying" in text and "allow for the selection" in text
    assert len(text.splitlines()) < 65 and max(map(len, text.splitlines())) <= 80
    assert_draws_bands(results.plot(), results, ["x1", "x2", "x3"])
    steps, gaps = results.plot_criterion().axes
    close(steps.lines[0].get_xdata(), path["criterion"])
    close([bar.get_width() for bar in gaps.patches], rivals["gap"].head(6))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_selects_saves_and_ignores_units_and_order(method, tmp_path):
    data = strong(seed=1)
    results = sv.sparse_vcm(STATED, data).fit(method=method)
    expected = {"Intercept": "varying", "x": "varying", "z": "constant"}
    assert kinds(results) == expected | {"x2": "constant" if method == "cv" else "zero"}
    moved = data.assign(
        y=1e3 * data.y + 1e8, x=1e-6 * data.x + 1e-3, z=1e9 * data.z + 1e12, u=2000 + 30 * data.u
    )
    other = sv.sparse_vcm("y ~ vc(x2 + z + x, by=u)", moved.sample(frac=1, random_state=0))
    other = other.fit(method=method)
    assert kinds(other) == kinds(results)
    close((other.fittedvalues.sort_index() - 1e8) / 1e3, results.fittedvalues, 1e-4)
    results.save(tmp_path / "model.zip")
    for copy in (sv.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
        pd.testing.assert_frame_equal(copy.criterion, results.criterion)
    assert results.method == method
    marked = results.plot_criterion().axes[0].lines[-1].get_xydata()
    assert results.criterion.query("selected")["criterion"].item() in marked


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_the_covariates_kinds_and_gaps_do_not_depend_on_units(seed, power, shift):
    data = simulate(80, seed=seed)
    first = sv.sparse_vcm("y ~ vc(x + z + x2 + g, by=u)", data).fit()
    moved = data.assign(x=(data.x + shift) * 10**power, y=data.y / 10**power, u=shift - data.u)
    second = sv.sparse_vcm("y ~ vc(x + z + x2 + C(g, Sum), by=u)", moved[::-1]).fit()
    assert first.structure["kind"].iloc[1:].tolist() == second.structure["kind"].iloc[1:].tolist()
    close(second.criterion["criterion"][:2], first.criterion["criterion"][:2], 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family(family):
    found = kinds(sv.sparse_vcm(STATED, simulate(900, family, seed=1), family=family).fit())
    assert (found["Intercept"], found["z"], found["x2"]) == ("varying", "constant", "zero")
    assert found["x"] != "zero"


def test_overdispersion_does_not_bring_in_noise():
    data, _ = make_noise("poisson", d=40)
    rng = np.random.default_rng(0)
    chance = rng.beta(2, 2, 200)
    data["y"] = rng.poisson(20 * np.exp(0.5 * data.x1) * rng.gamma(2, 0.5, 200))
    wins = rng.binomial(40, 1 / (1 + (1 / chance - 1) * np.exp(-data.x1)))
    shares = data.drop(columns="y").assign(wins=wins, losses=40 - wins)
    for left, frame, family in (("y", data, "poisson"), ("wins + losses", shares, "binomial")):
        model = sv.sparse_vcm(f"{left} ~ vc(., by=u)", frame, family=family)
        with pytest.warns(sv.SemivaryWarning, match="overdispersed"):
            assert model.fit(noise="independent").selected_formula == f"{left} ~ x1"
        assert "overdispersion" in str(model.fit(scale="X2").summary())


def test_overdispersion_that_the_search_finds_reaches_the_errors():
    data, _ = make_poisson(d=8, alpha=0.5, seed=8026)
    results = sv.sparse_vcm(FORMULA, data, family="poisson").fit()
    # At a scale of one, the curves bend to the largest counts and hide it.
    assert not sv.vcm(results.selected_formula, data, family="poisson").fit().noise.overdispersed
    assert results.noise.overdispersed and results.scale > 1.5


def test_the_basis_grows_for_nearly_noiseless_wiggly_curves():
    data, truth = make_gaussian("II", d=200, noise_sd=0.05, seed=1)
    assert kinds(sv.sparse_vcm(FORMULA, data).fit()) == truth.structure


def test_a_response_without_noise():
    data = simulate(100)
    with pytest.warns(sv.SemivaryWarning, match="fits the response exactly"):
        results = sv.sparse_vcm(STATED, data.assign(y=1 + data.u * data.x + 2 * data.z)).fit()
    assert results.selected_formula == "y ~ vc(0 + x, by=u) + z"


@pytest.mark.parametrize("method", ["search", "cv"])
def test_the_cluster_papers_design(method):
    data, truth = clustered.make_clustered()
    results = sv.sparse_vcm(clustered.ALL_VARYING, data).fit(method=method)
    assert kinds(results) == truth.structure and results.cov_re.shape == (2, 2)


@pytest.mark.parametrize(
    ("family", "cluster"), [("gaussian", "id"), ("gaussian", "id, random=0"), ("poisson", "id")]
)
def test_cluster_level_noise_is_not_selected(family, cluster):
    data = simulate(400, family, cluster_sd=1.0, n_clusters=20)
    names = [f"c{j}" for j in range(8)]
    data[names] = np.random.default_rng(1).normal(size=(20, 8))[data.id]
    formula = f"y ~ vc(x + z + {' + '.join(names)}, by=u) + cluster({cluster})"
    found = kinds(sv.sparse_vcm(formula, data, family=family).fit())
    assert {found[name] for name in names} == {"zero"} and found["z"] == "constant"


@pytest.mark.parametrize("method", METHODS)
def test_terms_outside_vc_are_kept_and_a_factor_is_decided_whole(method):
    data = strong(300)
    data["y"] += 4 * (data.g == "c") * data.u
    results = sv.sparse_vcm("y ~ vc(x + g + z, by=u) + x2", data, weights="w").fit(method=method)
    found = kinds(results)
    assert (found["g[T.b]"], found["g[T.c]"], found["x2"]) == ("varying", "varying", "constant")


@pytest.mark.parametrize(
    ("formula", "selected"),
    [
        ("y ~ vc(x * g, by=u)", "y ~ vc(0 + x + x:g, by=u)"),
        ("y ~ 0 + vc(x:g + g + z, by=u)", "y ~ 0 + vc(x:g, by=u)"),
        ("y ~ vc(x:g + z:g, by=u) + s(v) + g:x2", "y ~ vc(0 + x:g, by=u) + s(v) + g:x2"),
        ("y ~ vc(z, by=v) + vc(0 + x:g + x2, by=u)", "y ~ vc(0 + x:g, by=u)"),
    ],
)
def test_the_selected_formula_keeps_the_stated_coding(formula, selected):
    data = simulate(300)
    data["y"] = 4 * (data.g == "c") * data.x * (data.u - 0.5)
    data["y"] += 0.3 * np.random.default_rng(5).normal(size=300)
    results = sv.sparse_vcm(formula, data).fit()
    assert results.selected_formula == selected
    stated = sv.Design.from_formula(formula, data).transform(data)
    refit = sv.Design.from_formula(selected, data).transform(data)
    close(refit, stated[refit.columns])


def test_a_term_that_is_kept_keeps_what_its_coding_leans_on():
    data = make_noise(d=2, seed=1)[0].assign(g=np.tile(["a", "b"], 100))
    assert sv.sparse_vcm("y ~ vc(x1 + x2, by=u) + x1:g", data).fit().selected_formula == (
        "y ~ x1 + x1:g"
    )


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize(
    ("formula", "selected"), [(FORMULA, "y ~ 0"), ("y ~ vc(., by=u)", "y ~ 1")]
)
def test_everything_works_when_nothing_is_selected(formula, selected, method):
    data = make_noise(d=8, seed=1)[0]
    results = sv.sparse_vcm(formula, data).fit(method=method, smoother="kernel", bandwidth=0.4)
    assert results.selected_formula == selected
    assert not results.curves()["x1"].any() and np.isfinite(results.bands()["upper"]).all()
    assert "8 zero" in str(results.summary()) and results.test_constant().empty
    (panel,) = results.plot().axes
    assert_draws(panel, results.curves().iloc[:, 0])
    assert len(results.predict(data.head(3))) == 3


@pytest.mark.parametrize("method", METHODS)
def test_an_index_with_three_values_can_show_a_curve(method):
    data = strong()
    found = kinds(sv.sparse_vcm(STATED, data.assign(u=3 * data.u // 1)).fit(method=method))
    assert found["x"] == "varying"


def test_the_refit_takes_vcms_options():
    data = strong()
    options = {"smoother": "kernel", "bandwidth": 0.3, "degree": 0, "cov_type": "HC1"}
    results = sv.sparse_vcm("y ~ vc(x + x2, by=u) + z", data).fit(**options)
    refit = sv.vcm(results.selected_formula, data).fit(**options)
    close(results.bse, refit.bse)
    close(results.curves()[["Intercept", "x"]], refit.curves())
    same_fit(sv.sparse_vcm("y ~ vc(x, by=u) + z", data).fit(**options), refit)


def test_penalties_can_be_given():
    model = sv.sparse_vcm(STATED, strong())
    tuned = model.fit(method="scad")
    assert kinds(model.fit(method="scad", penalty=tuned.penalty)) == kinds(tuned)
    assert (
        model.fit(method="scad", penalty=(50, 50), noise="independent")
        .curves()
        .iloc[:, 1:]
        .eq(0)
        .all(axis=None)
    )
    assert (
        kinds(model.fit(method="adaptive_lasso", penalty=(1e-3, 1e3), noise="independent"))["x"]
        == "constant"
    )


def test_rows_dropped_for_an_unselected_column_stay_dropped_and_offsets_apply():
    data = simulate(300, "poisson").assign(time=np.linspace(1, 9, 300))
    data["y"] = np.random.default_rng(1).poisson(data.time * np.exp(0.5 * data.z))
    data.loc[:9, "x2"] = np.nan
    results = sv.sparse_vcm(
        "y ~ vc(x2 + z + np.log(time), by=u)", data, family="poisson", exposure="time"
    ).fit()
    assert (results.selected_formula, results.nobs) == ("y ~ z", 290)


def test_stability_does_not_depend_on_the_workers_or_on_saving(tmp_path):
    results = sv.sparse_vcm("y ~ vc(x + z + x2, by=u) + cluster(id)", strong(120)).fit()
    shares = results.stability(n_resamples=4)
    assert list(shares.index) == list(results.structure.index)
    assert (shares.sum(axis=1) == 1).all() and shares.idxmax(axis=1).to_dict() == kinds(results)
    results.save(tmp_path / "model.zip")
    again = sv.load(tmp_path / "model.zip").stability(n_resamples=4, n_jobs=2)
    pd.testing.assert_frame_equal(again, shares)


def test_a_twin_among_many_candidates_is_named():
    data = make_gaussian("III", n=100, d=80)[0]
    with pytest.warns(sv.SemivaryWarning, match="(x3|twin) is collinear with (x3|twin)"):
        sv.sparse_vcm(FORMULA, data.assign(twin=-2 * data.x3, empty=0.0)).fit()


def test_a_model_too_large_for_its_rows_is_flagged():
    data = make_noise(n=30, d=20)[0]
    data["y"] = data.iloc[:, 2:] @ 1.7 ** np.arange(20)
    with pytest.warns(sv.SemivaryWarning, match="largest model that 30 rows can carry"):
        sv.sparse_vcm(FORMULA, data).fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "this formula has none"),
        (STATED, {"method": "lasso"}, "not available"),
        (STATED, {"penalty": (1, 1)}, "penalty does not apply to method='search'"),
        (STATED, {"bandwidth": 0.2}, "bandwidth does not apply"),
        (STATED, {"method": "scad", "penalty": 1}, "two numbers"),
        (STATED, {"method": "scad", "bandwidth": "cv"}, "do not cross-validate"),
        (STATED, {"method": "scad", "bandwidth": 1e-3}, "Widen the bandwidth"),
        (STATED, {"method": "cv", "bandwidth": 1e-3}, "Widen the bandwidth"),
        (STATED + " + cluster(id)", {"method": "scad"}, "cannot fit cluster"),
        (STATED + " + s(v)", {"method": "cv"}, "one index"),
        (STATED + " + s(v)", {"smoother": "kernel"}, "Use smoother='spline'"),
        ("y ~ vc(C(id), by=u)", {"method": "cv"}, "at most 30"),
        ("y ~ vc(x + I(2 * x), by=u)", {}, "collinear with x"),
        ("y ~ vc(x + u, by=u)", {}, "u is collinear with .*curve in u"),
        ("y ~ vc(x, by=u) + C(z)", {}, "too few to select from"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.sparse_vcm(formula, simulate(100)).fit(**options)


@pytest.mark.filterwarnings("ignore:u lies outside")
def test_cross_validation_repeats_the_selection():
    data, halves = strong(), np.arange(200) % 2
    errors = [
        data.y - sv.sparse_vcm(STATED, data[halves != k]).fit().predict(data[halves == k])
        for k in range(2)
    ]
    model = sv.sparse_vcm(STATED, data)
    scores = sv.cross_validate(model, split="clusters", by=halves, folds=2)
    close(scores.mae, [np.nanmean(np.abs(errors))])


def test_the_study_compares_with_the_paper_only_on_the_papers_data():
    study = selection.build()
    *simulations, application = study.experiments
    assert "Chicago" in application.data and not application.cells[0].published
    for cell in (simulations[1].cells[0], simulations[2].cells[0]):
        measured = cell.run(0)
        assert set(cell.published) <= set(measured["paper"]) == set(measured["default"])


def test_the_hong_kong_data():
    data = pd.read_csv(validation_file("hong_kong.csv"))
    study = selection.build(data)
    assert study.experiments[-1].cells[0].published and "no2" in study.findings()
