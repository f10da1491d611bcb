"""`subgroup_aplm` as its users meet it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_draws, assert_draws_band, close, validation_file
from hypothesis import given, settings
from hypothesis import strategies as st

import semivary as sv
from semivary.replication.designs.subgroups import make_subgroups
from semivary.replication.metrics import misclassification
from semivary.replication.studies import subgroups as study

DATA, TRUTH = make_subgroups(n=120, strength=2, seed=5)
FORMULA = TRUTH.formula
PANEL, PANEL_TRUTH = make_subgroups(n=60, rows=4, subject_sd=0.4, errors="chi2", noise_growth=4)


def fit(formula=FORMULA, data=DATA, **options):
    return sv.subgroup_aplm(formula, data).fit(**options)


OPTIONS = {
    "mixture": {"max_groups": 3},
    "fusion": {"method": "fusion"},
    "panel": {"n_groups": 2, "search": "quick"},
}


@pytest.fixture(scope="module")
def fits():
    return {
        name: fit(*(PANEL_TRUTH.formula, PANEL) * (name == "panel"), **options)
        for name, options in OPTIONS.items()
    }


def test_finds_subgroups_in_rising_order(fits):
    results = fits["mixture"]
    assert (results.n_groups, results.method, results.converged) == (2, "mixture", True)
    assert np.mean(results.groups == TRUTH.groups) > 0.97
    assert results.criterion["criterion"].idxmin() == 2
    assert list(results.separation["subjects"]) == list(results.groups.value_counts().sort_index())
    assert list(results.structure["by_subgroup"]) == [True, False, False, True]


def test_subgroups_are_counted_with_parabolas_and_reported_as_cubics(fits):
    results, cubic = fits["mixture"], fit(n_basis=4, n_groups=2)
    assert results.criterion.loc[2, "n_basis"] == 3
    assert results.criterion.loc[2, "criterion"] < cubic.criterion.loc[2, "criterion"]
    close(cubic.criterion.loc[2, "llf"], cubic.llf)
    close(results.posterior, cubic.posterior, 1e-4)
    assert "then made cubic" in str(results.summary())
    assert "then made cubic" not in str(cubic.summary())


@pytest.mark.parametrize("noise", [{"errors": "t3"}, {"errors": "lognormal"}, {"noise_growth": 5}])
def test_awkward_noise_is_not_taken_for_subgroups(noise):
    data, truth = make_subgroups("3", **noise)
    results = fit(truth.formula, data, max_groups=2)
    assert results.n_groups == 1
    assert ("skew t" if "errors" in noise else "-fold along z1") in str(results.summary())


@pytest.mark.parametrize("errors", ["normal", "lognormal"])
def test_random_intercepts_are_not_taken_for_subgroups(errors):
    data, truth = make_subgroups("3", rows=4, subject_sd=0.5, errors=errors, seed=3)
    results = fit(truth.formula, data, max_groups=2)
    assert results.n_groups == 1
    assert 0.15 < results.cov_re.iloc[0, 0] < 0.4


def test_three_crossing_subgroups():
    rng = np.random.default_rng(0)
    z, group = rng.uniform(size=300), rng.integers(3, size=300)
    y = 3 * np.sin(2 * np.pi * (z + group / 3)) + 0.4 * rng.normal(size=300)
    results = fit("y ~ subgroup(s(z))", {"y": y, "z": z}, max_groups=4)
    assert results.n_groups == 3
    assert misclassification(results.groups, group) < 0.12


def test_common_curve_subgroup_slope_and_offset():
    rng = np.random.default_rng(1)
    sign, z = rng.choice([-1, 1], 3000), rng.uniform(size=3000)
    data = pd.DataFrame({"z": z, "x": rng.normal(size=3000), "o": rng.normal(size=3000)})
    data["y"] = np.sin(6 * z) + sign * (1 + 0.5 * data.x) + data.o + 0.3 * rng.normal(size=3000)
    results = sv.subgroup_aplm("y ~ s(z) + subgroup(x)", data, offset="o").fit(max_groups=3)
    close(results.group_params.loc["x"], [-0.5, 0.5], 0.06)
    curve = np.sin(6 * z[:9]) - np.sin(6 * z).mean()
    close(results.curves(z[:9])["s(z)"], np.tile(curve, 2), 0.06)
    close(results.predict(data, offset=0) + data.o, results.fittedvalues)
    close(results.classify(data), results.posterior)


def test_subjects_share_a_subgroup_and_new_ones_are_classified(fits):
    results = fits["panel"]
    assert results.groups.groupby(PANEL.subject).nunique().max() == 1
    assert np.mean(results.groups == PANEL_TRUTH.groups) > 0.9
    strangers = PANEL.assign(subject=PANEL.subject + 1000).sample(frac=1, random_state=0)
    close(results.classify(strangers).sort_index(), results.posterior)
    close(results.predict(strangers).sort_index(), results.predict(random_effects=False))
    assert results.resid.std() < 0.6 * (PANEL.y - results.predict(random_effects=False)).std()


def test_predictions(fits):
    results = fits["mixture"]
    named = np.column_stack([results.predict(DATA, group=k) for k in (1, 2)])
    close(results.predict(DATA.drop(columns="y")), named @ results.separation["share"])
    typical = {"x1": [DATA.x1.mean()], "x2": [DATA.x2.mean()], "z1": [0.4]}
    level = results.curves(0.4, centred=False)["s(z1)"]
    close(level, [results.predict(typical, group=k).iloc[0] for k in (1, 2)])
    holes = DATA.head(3).assign(x1=[np.nan, 0, 0], y=[0, np.nan, 0]).set_axis(list("abb"))
    assert list(results.predict(holes).isna()) == [True, False, False]
    assert list(results.classify(holes)[1].isna()) == [True, True, False]
    assert results.classify(holes.head(1)).isna().all(axis=None)
    assert results.get_prediction(holes.head(1)).summary_frame().isna().all(axis=None)
    with pytest.warns(sv.SemivaryWarning, match="outside the fitted range"):
        assert np.isfinite(results.predict(DATA.head(1).assign(z1=1.5))).all()
    with pytest.raises(sv.SemivaryError, match="Use one of: 1, 2"):
        results.predict(group=3)


@pytest.mark.parametrize("noise", [{}, {"errors": "chi2", "noise_growth": 3}])
def test_intervals_for_new_rows_cover_in_each_tail(noise):
    data, truth = make_subgroups(n=4000, **noise)
    results = fit(truth.formula, data.head(1500), n_groups=2, search="quick")
    new = data[1500:][lambda d: d.z1.between(0.01, 0.99)]
    limits = results.get_prediction(new).conf_int(obs=True, alpha=0.2)
    close([np.mean(new.y < limits[0]), np.mean(new.y > limits[1])], [0.1, 0.1], 0.3)


def test_simultaneous_bands_are_wider(fits):
    narrow, wide = (fits["mixture"].bands([0.2, 0.7], simultaneous=s) for s in (False, True))
    assert list(narrow) == ["group", "term", "at", "estimate", "se", "lower", "upper"]
    ratio = (wide.upper - wide.lower) / (narrow.upper - narrow.lower)
    assert ratio.between(1.2, 1.7).all()


@pytest.mark.parametrize("name", ["mixture", "fusion", "panel"])
@settings(max_examples=2)
@given(
    seed=st.integers(0, 99), unit=st.sampled_from([1e-6, 1.0, 1e9]), shift=st.sampled_from([0, 1e8])
)
def test_order_units_and_origins_do_not_matter(fits, name, seed, unit, shift):
    expected, data = fits[name], PANEL if name == "panel" else DATA
    moved = data.assign(
        y=unit * (data.y + shift), x1=(data.x1 + 2000) / unit, z1=(data.z1 + 2000) * unit
    )
    moved = moved.assign(subject=-data.subject).sample(frac=1, random_state=seed)
    results = fit(expected.design.formula, moved, **OPTIONS[name])
    close(results.posterior.sort_index(), expected.posterior, 1e-4)
    close(results.params / [unit**2, unit], expected.params, 1e-5)
    close(results.bse / [unit**2, unit], expected.bse, 1e-3)
    close(results.bands()[["lower", "upper"]] / unit, expected.bands()[["lower", "upper"]], 1e-3)


def test_missing_rows_dates_and_few_values(fits):
    extra = pd.concat([DATA, DATA.head(2).assign(x1=np.nan)])
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(extra.z1 * 1000, unit="D")
    results = fit(data=extra.assign(z1=dates), max_groups=3)
    close(results.posterior, fits["mixture"].posterior, 1e-5)
    assert "2 dropped" in str(results.summary())
    assert isinstance(results.curves().index, pd.DatetimeIndex)
    (panel,) = results.plot().axes
    for _, band in results.bands(centred=False).groupby("group"):
        assert_draws_band(panel, band)
    for method in ("mixture", "fusion"):
        three = fit(data=DATA.assign(z1=(2 * DATA.z1).round()), method=method)
        assert (three.n_groups, three.edf) == (2, 8)


@pytest.mark.parametrize("name", ["mixture", "fusion", "panel"])
def test_saving_summary_and_plots(fits, name, tmp_path):
    results, data = fits[name], PANEL if name == "panel" else DATA
    results.save(tmp_path / "model.zip")
    for copy in (sv.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
        close(
            copy.get_prediction(data).summary_frame(), results.get_prediction(data).summary_frame()
        )
        close(copy.classify(data), results.posterior)
    assert max(map(len, str(results.summary()).splitlines())) <= 80
    assert_draws(results.plot().axes[0], results.curves(centred=False).query("group == 2")["s(z1)"])
    assert set(results.plot_criterion().axes[0].lines[0].get_ydata()) <= set(
        results.criterion["criterion"]
    )
    counted = [sum(bar.get_height() for bar in p.patches) for p in results.plot_posterior().axes]
    assert counted == results.groups.value_counts().sort_index().tolist()
    residuals = results.plot_diagnostics().axes[0].collections[0].get_offsets()[:, 1]
    assert len(residuals) == results.nobs and 0.9 < residuals.std() < 1.05


def test_model_without_curves():
    results = fit("y ~ x1 + x2 + subgroup(1)", n_groups=2)
    assert np.mean(results.groups == TRUTH.groups) > 0.95
    (panel,) = results.plot().axes
    counted = [sum(bar.get_height() for bar in bars) for bars in panel.containers]
    assert counted == results.separation["subjects"].tolist()
    with pytest.raises(sv.SemivaryError, match="no s"):
        results.curves()


def test_cross_validation_uses_known_subjects():
    models = {"subjects": PANEL_TRUTH.formula, "rows": FORMULA}
    quick = {"n_basis": 4, "noise": "independent", "search": "quick"}
    candidates = {
        k: (sv.subgroup_aplm(f, PANEL), {"n_groups": 2} | quick) for k, f in models.items()
    }
    scores = sv.cross_validate(candidates, folds=3)["rmse"]
    assert scores["subjects"] < 0.85 * scores["rows"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1 + s(z1)", {}, "does not say what differs"),
        ("y ~ vc(0 + x1, by=z1) + subgroup(x2)", {}, "does not take vc"),
        ("y ~ z1 + subgroup(s(z1))", {}, r"z1 is collinear with Intercept and s\(z1\)"),
        ("y ~ subgroup(s(I(z1 + 1e5 * (subject == 3))))", {}, "tiny part of its range"),
        ("y ~ subgroup(s(I(z1 + 1e9 * (subject < 30))))", {}, "cannot be fitted: nearly all rows"),
        ("I(y > 0) ~ subgroup(s(z1))", {}, "subgroups would just be the response"),
        ("I(0 * y) ~ subgroup(s(z1))", {}, "in every row used"),
        ("I(2 * x1) ~ x1 + subgroup(s(z1))", {}, "fit the response exactly"),
        (FORMULA + " + cluster(subject)", {}, "occurs once"),
        (FORMULA + " + cluster(subject, random=0 + x1)", {}, "a level of its own"),
        (FORMULA + " + cluster(subject)", {"method": "fusion"}, "one row per subject"),
        (FORMULA, {"concave": "mcp"}, "does not apply to the mixture"),
        (FORMULA, {"n_groups": 2, "max_groups": 3}, "does not apply to a fixed"),
        (FORMULA, {"n_groups": 0}, "at least 1"),
        (FORMULA, {"n_groups": 50}, "more than the data can carry"),
        (FORMULA, {"n_basis": 80}, "more parameters than 120 rows"),
        (FORMULA, {"method": "fusion", "bic_constant": -1}, "positive number"),
        (FORMULA, {"method": "fusion", "n_groups": 119}, "No penalty on the fusion path"),
        ("y ~ subgroup(x1)", {"n_basis": 5}, "no s"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        fit(formula, **options)


def test_refusals_of_arguments_and_size():
    with pytest.raises(sv.SemivaryError, match="A positive amount can be logged"):
        sv.subgroup_aplm(FORMULA, DATA.assign(y=np.exp(DATA.y)), family="gamma")
    with pytest.raises(sv.SemivaryError, match="without weights"):
        sv.subgroup_aplm(FORMULA, DATA, weights="z1").fit(method="fusion")
    with pytest.raises(sv.SemivaryError, match=r"at most 2,000.*method='mixture'"):
        fit(data=make_subgroups(n=2001)[0], method="fusion")


def test_warnings_reach_the_summary():
    with pytest.warns(sv.SemivaryWarning, match="larger max_groups"):
        assert "Warning: The most subgroups" in str(fit(max_groups=2).summary())
    with pytest.warns(sv.SemivaryWarning, match="did not converge"):
        assert not fit(maxiter=1, n_groups=2, search="quick").converged
    with pytest.warns(sv.SemivaryWarning, match="same value in"):
        fit(
            "y ~ subgroup(s(z1))",
            DATA.assign(y=(TRUTH.groups - 1) * (DATA.x1 + 9)),
            n_groups=2,
            search="quick",
        )
    with pytest.warns(sv.SemivaryWarning, match="too few, or too alike"):
        marked = DATA.assign(d=(TRUTH.groups == 1) & (DATA.x1 > 0))
        fit(FORMULA[:-1] + " + d)", marked, n_groups=3, method="fusion")


def test_coin_flips_split_into_their_two_values():
    flips = DATA.assign(y=np.random.default_rng(0).integers(2, size=120))
    with pytest.warns(sv.SemivaryWarning, match="only 2 values"):
        results = fit(data=flips, allow_binary=True)
    assert (results.groups == flips.y + 1).all()


def test_study_measures_what_was_published():
    built = study.build()
    cell = built.experiments[0].cells[0]
    measured = cell.run(0)
    assert set(cell.published) <= set(measured["paper"]) == set(measured["default"])
    assert not any(cell.published for cell in built.experiments[-1].cells)


def test_real_car_sales_subgroups_are_the_response():
    cars = pd.read_csv(validation_file("car_sales_4col.csv"))
    assert "no subgroup holds both kinds of buyer" in study.build(cars).findings()
