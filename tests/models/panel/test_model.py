"""`panel_vcam` as a user meets it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_draws, assert_draws_band, close, validation_file
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_panel import TWO_TERMS, simulate, two_groups
from scipy import stats

import semivary as sv
from semivary.replication.designs.panel import FORMULA, curve_errors, group_scores, make_panel
from semivary.replication.metrics import purity, same_partition
from semivary.replication.studies.panel import Covid, build

PLAIN = {"noise": "independent"}
BAND = ["estimate", "se", "lower", "upper"]


def fit(data, formula=TWO_TERMS, **options):
    return sv.panel_vcam(formula, data).fit(**options)


def labels(results, term, kind):
    return results.groups.query("term == @term")[f"{kind}_group"].to_numpy()


@pytest.fixture(scope="module")
def data():
    return simulate()


@pytest.fixture(scope="module")
def results(data):
    return fit(data)


@pytest.fixture(scope="module")
def lagged():
    """A fit to all but the last two periods, and the whole frame."""
    frame = make_panel(6, 80)[0]
    frame["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["time"], "D")
    return fit(frame[frame["time"] < "2020-03-20"], FORMULA), frame


@pytest.mark.parametrize(
    "options",
    [{}, {"layout": "crossed"}, {"layout": "homogeneous"}, {"unbalanced": True}, {"index": "time"}],
)
def test_the_search_recovers_groups_and_curves(options):
    frame, truth = make_panel(12, seed=3, **options)
    found = fit(frame, FORMULA)
    assert group_scores(found, truth)["exact"] and found.converged
    assert max(curve_errors(found, truth).values()) < 0.06
    assert np.sqrt(found.scale) == pytest.approx(0.1, rel=0.08)
    assert np.corrcoef(found.random_effects["Intercept"], truth.effects)[0, 1] > 0.8


def test_the_threshold_method_recovers_groups_and_cross_validates_their_number(data):
    frame, truth = make_panel(8, 200)
    known = fit(frame, FORMULA, method="threshold", n_groups=(3, 3))
    assert group_scores(known, truth)["exact"] and known.criterion is None
    chosen = fit(data, method="threshold", max_groups=4, folds=3)
    table = chosen.criterion
    assert tuple(table.loc[table["cv"].idxmin(), ["a_groups", "g_groups"]]) == chosen.n_groups
    assert purity(labels(chosen, "s(x)", "g"), np.arange(6) % 2) == pytest.approx(1)
    assert chosen.method == "threshold"
    for _, scores in table.groupby("a_groups"):
        assert_draws(chosen.plot_criterion().axes[0], scores["cv"])


@pytest.mark.parametrize(
    ("mean", "counts"),
    [
        (lambda d: (1 + d.u**2) * (np.sin(6 * d.x) + 4 * d.w**2), (1, 2)),
        (
            lambda d: (1 + d.u**2) * np.sin(6 * d.x) + (2 - np.sin(3 * d.u)) * np.sin(6 * d.w),
            (2, 1),
        ),
    ],
)
def test_groups_span_terms(mean, counts):
    def on_one_range(d):  # shared g curves are equal once each covariate is scaled to its range
        return mean(
            d.assign(**{name: (d[name] - d[name].min()) / np.ptp(d[name]) for name in "xw"})
        )

    found = fit(simulate(on_one_range))
    assert found.n_groups == counts and "one curve, which they share" in str(found.summary())
    assert found.criterion["change"].iloc[-1].startswith("merge")


def test_several_lags_can_share_a_curve():
    rng, y = np.random.default_rng(0), np.zeros((150, 4))
    u = rng.uniform(size=y.shape)
    for t in range(2, 150):
        y[t] = (0.5 + u[t]) * np.cos(2 * y[t - 1]) + (1.3 - u[t]) * np.cos(2 * y[t - 2])
        y[t] += 0.3 * rng.normal(size=4)
    t, unit = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"id": unit, "t": t, "u": u.ravel(), "y": y.ravel()})
    found = fit(
        frame[frame.t < 149],
        "y ~ vc(s(lag(y)) + s(lag(y, 2)), by=u) + cluster(id, time=t)",
        **PLAIN,
    )
    assert found.n_groups == (2, 1) and found.nobs == 4 * 147
    last = frame.t == 149
    close(found.forecast(frame[last].drop(columns="y")), found.predict(frame)[last])


@pytest.mark.parametrize("options", [{}, {"method": "threshold", "n_groups": (1, 1)}])
def test_plain_terms_and_constants(options):
    frame = simulate(lambda d: (1 + d.u) * np.sin(5 * d.x) + (2 - 3 * d.u) * d.w + 0.5 * d.z)
    frame["w"] = 10 * frame["w"] + 2000
    found = fit(frame, "y ~ vc(s(x) + w, by=u) + z + cluster(id)", **options)
    assert abs(found.params["z"] - 0.5) < 3 * found.bse["z"] < 0.1
    slope = found.curves([0.2, 0.8]).query("term == 'w'")["estimate"]
    np.testing.assert_allclose(slope, [0.14, -0.04], atol=0.015)
    assert found.structure["kind"].tolist() == ["varying"] * 3 + ["constant"]


def test_a_pooled_model_of_plain_terms_agrees_with_vcm(data):
    frame = data.assign(y=data.y - two_groups(data) + np.sin(4 * data.u) * data.x + 0.5 * data.z)
    formula = "y ~ vc(x, by=u) + z + cluster(id)"
    ours, core = fit(frame, formula, groups="pooled"), sv.vcm(formula, frame).fit()
    gaps = (ours.fittedvalues - core.fittedvalues) / core.get_prediction().se_mean
    assert np.sqrt(np.mean(gaps**2)) < 0.5
    for name in ("params", "bse", "scale", "cov_re"):
        close(getattr(ours, name), getattr(core, name), 0.03)


def test_unit_curves_rebuild_the_fit_in_the_papers_normalisation(data):
    found = fit(data, "y ~ vc(s(x) + w, by=u) + z + cluster(id)", groups="separate", n_basis=6)
    own = data[data.id == 3]
    varying = found.unit_curves(own.u).query("unit == 3")
    g = found.unit_curves(own.x, by="x").query("unit == 3")["s(x)"].to_numpy()
    total = (
        varying["Intercept"] + varying["s(x)"] * g + varying["w"] * (own.w - own.w.mean()).values
    )
    total += found.params["z"] * own.z.to_numpy() + found.random_effects.loc[3, "Intercept"]
    close(total, found.fittedvalues[own.index])
    assert abs(g.mean()) < 1e-9
    close(found.unit_curves().groupby("unit")["s(x)"].mean(), np.ones(6), 0.01)


def test_group_curves_are_normalised_and_their_bands_hold_the_truth(data, results):
    u = np.linspace(0.05, 0.95, 10)
    band = results.bands(u, simultaneous=True, terms="s(x)")
    assert ((band.lower < (1 + u**2) * 0.75) & ((1 + u**2) * 0.75 < band.upper)).all()
    assert (band.upper > results.bands(u, terms="s(x)").upper).all() and band.se.max() < 0.05
    even = data.x[data.odd == 0]
    g = results.curves(even, by="x").query("group == 1")["estimate"]
    close(g, 8 / 3 * (even**2 - np.mean(even**2)), 0.05)
    assert set(results.bands()["curve"]) == {"trend", "a", "g"} and g.index.name == "x"


def test_an_a_that_averages_zero_is_scaled_by_its_size():
    frame = simulate(lambda d: np.sin(2 * np.pi * d.u) * np.sin(6 * d.x))
    found = fit(frame, "y ~ vc(s(x), by=u) + cluster(id)")
    close(np.mean(found.curves().query("curve == 'a'")["estimate"] ** 2), 1, 0.03)
    assert "averages nearly zero" in str(found.summary()) and found.scale < 0.03


def test_a_term_with_no_effect_converges_to_little(data):
    found = fit(data, "y ~ vc(s(x) + s(w) + s(z), by=u) + cluster(id)")
    assert found.converged and found.curves(by="z")["estimate"].abs().max() < 0.1


def test_given_groups(data, results):
    again = fit(data, groups=results.groups.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(again.groups, results.groups)
    close(again.fittedvalues, results.fittedvalues, 2e-3)
    assert fit(data, groups=data.groupby("id")["odd"].first()).n_groups == (4, 4)
    pooled, separate = (fit(data, groups=name) for name in ("pooled", "separate"))
    assert (pooled.n_groups, separate.n_groups) == ((2, 2), (12, 12))
    assert results.bic < min(pooled.bic, separate.bic)


@settings(max_examples=2)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e9]), st.sampled_from([0.0, 1e8]))
def test_order_labels_and_units_of_measurement_do_not_matter(data, results, seed, factor, shift):
    moved = data.assign(
        y=3 * data.y + shift, x=factor * (data.x + 5), u=data.u + 2000, id=9 - data.id
    )
    found = fit(moved.sample(frac=1, random_state=seed))
    assert same_partition(labels(found, "s(x)", "g")[::-1], labels(results, "s(x)", "g"))
    close(found.resid.sort_index() / 3, results.resid, 1e-4)
    close(found.bands(terms="s(w)", by="u")[BAND], results.bands(terms="s(w)", by="u")[BAND], 1e-4)


def test_short_units_are_named_with_what_was_done(data):
    frame = data[(data.id != 1) | (data.t < 8)]
    with pytest.warns(sv.SemivaryWarning, match="In id, 1 has fewer than 14 .* joined the groups"):
        found = fit(frame)
    assert same_partition(labels(found, "s(x)", "g"), np.arange(6) % 2)
    assert found.nobs == len(frame) and "1 has fewer than 14" in str(found.summary())
    with pytest.warns(sv.SemivaryWarning, match="In id, 1 has .* left out of the fit"):
        found = fit(frame, groups="separate")
    assert 1 not in set(found.groups["unit"]) and "8 of short units" in str(found.summary())
    with pytest.warns(sv.SemivaryWarning, match="In id, 4 has no usable rows"):
        fit(data.assign(x=data.x.where(data.id != 4)), groups="pooled")


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        (lambda d: np.sin(6 * d.u + d.id), PLAIN, "different trends"),
        (
            lambda d: (d.u < 0.08) * 30 * (d.z - 0.5),
            {"groups": "pooled", "n_basis": 4, **PLAIN},
            "far from constant",
        ),
        (lambda d: 0, {"max_groups": 2}, "stopped at max_groups=2 for g of s.x."),
        (lambda d: 0, {"maxiter": 1}, "did not converge"),
    ],
)
def test_doubtful_fits_warn(data, extra, options, message):
    with pytest.warns(sv.SemivaryWarning, match=message):
        found = fit(data.assign(y=data.y + extra(data)), **options)
    assert "Warning:" in str(found.summary())


def test_predict(data, results):
    close(results.predict(data), results.fittedvalues)
    rows = data.iloc[[200, 3, 3]].assign(x=[0.5, np.nan, 0.5])
    assert results.predict(rows).isna().tolist() == [False, True, False]
    assert results.predict(rows.assign(x=np.nan)).isna().all()
    row = data.iloc[[5]]
    each = results.predict(pd.concat([row.assign(id=i) for i in range(6)]), random_effects=False)
    new = results.get_prediction(row.assign(id=99)).summary_frame().iloc[0]
    close(new["mean"], each.mean())
    close(results.predict(row.drop(columns="id"), random_effects=False), each.mean())
    variance = new["mean_se"] ** 2 + each.var(ddof=0) + results.cov_re.iloc[0, 0] + results.scale
    close(
        new["obs_ci_upper"] - new["mean"],
        stats.t.ppf(0.975, results.df_resid) * np.sqrt(variance),
        1e-6,
    )
    with pytest.warns(sv.SemivaryWarning, match="x lies outside"):
        results.predict(row.assign(x=2))


@pytest.mark.filterwarnings("ignore:.*lies outside")
def test_forecasts_take_their_lags_from_the_fitted_data(lagged):
    found, frame = lagged
    future = frame[frame["time"] >= "2020-03-20"].iloc[::-1]
    expected = found.predict(frame)[future.index]
    first = future["time"] == "2020-03-20"
    close(found.forecast(future), expected, 0.01)
    blind = found.forecast(future.drop(columns="y").astype({"time": str}))
    close(blind[first], expected[first])
    assert 0 < (blind - expected)[~first].abs().max() < 0.6
    close(found.forecast(frame), found.predict(frame), 0.01)
    plain = fit(frame[frame["time"] < "2020-03-20"], FORMULA, **PLAIN)
    expected = plain.predict(frame)[future.index]
    pd.testing.assert_series_equal(plain.forecast(future), expected)
    close(plain.forecast(future.drop(columns="y")), expected.where(first))
    with pytest.raises(sv.SemivaryError, match="forecasts one step"):
        plain.forecast(steps=2)
    with pytest.raises(sv.SemivaryError, match="needs the new rows' x"):
        found.forecast(future.drop(columns="x"))


def test_saving_and_pickling(lagged, tmp_path):
    found, frame = lagged
    found.save(tmp_path / "panel.sv")
    tomorrow = frame[frame["time"] == "2020-03-20"].drop(columns="y").assign(u=0.5, x=0.0)
    for copy in (sv.load(tmp_path / "panel.sv"), pickle.loads(pickle.dumps(found))):
        assert str(copy.summary()) == str(found.summary())
        pd.testing.assert_frame_equal(copy.criterion, found.criterion)
        close(copy.bands()[BAND], found.bands()[BAND], 1e-9)
        close(copy.forecast(tomorrow), found.forecast(tomorrow), 1e-12)


def test_cross_validation_prefers_the_groups(data):
    model = sv.panel_vcam(TWO_TERMS, data)
    table = sv.cross_validate({"found": model, "pooled": (model, {"groups": "pooled"})}, folds=2)
    assert table.loc["found", "rmse"] < 0.2 < 0.45 < table.loc["pooled", "rmse"]


def test_summary_and_plots(results):
    text = str(results.summary())
    assert "0, 2 and 4" in text and max(map(len, text.splitlines())) <= 80
    curves = list(results.bands().groupby(["term", "curve"], sort=False))
    for panel, (_, bands) in zip(results.plot().axes, curves[1:] + curves[:1], strict=True):
        for _, band in bands.groupby("group"):
            assert_draws_band(panel, band)
    steps = results.plot_criterion().axes[0].lines
    close(np.concatenate([line.get_xdata() for line in steps]), results.criterion["bic"])
    lines = results.plot_units("s(x)").axes[1].lines[-6:]
    assert [line.get_color() for line in lines].count(lines[0].get_color()) == 3
    group = results.curves(lines[0].get_xdata(), by="x").query("group == 1")["estimate"]
    assert 0 < np.nanmax(np.abs(lines[0].get_ydata() - group.to_numpy())) < 0.3


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("vc(s(x), by=u)", {}, "needs to know the units"),
        ("vc(s(x), by=u) + cluster(id, random=x)", {}, "Leave out random="),
        ("vc(s(x), by=u) + vc(0 + z, by=w) + cluster(id)", {}, "one index"),
        ("vc(1, by=u) + cluster(id)", {}, "needs a covariate"),
        ("vc(0 + s(x), by=u) + cluster(id)", {}, "common trend"),
        ("vc(s(x), by=u) + s(w) + cluster(id)", {}, r"s\(w\) cannot stand"),
        ("vc(s(x) + odd, by=u) + cluster(id)", {}, "odd does not vary within"),
        ("vc(s(x) + s(u), by=u) + cluster(id)", {}, r"s\(u\) and the trend"),
        ("vc(s(x), by=u) + I(2 * x) + cluster(id)", {}, "collinear"),
        ("vc(s(x), by=u) + cluster(I(0 * id))", {}, "at least two units"),
        ("vc(s(x), by=u) + cluster(z)", {}, "more parameters"),
        ("vc(s(x), by=u) + cluster(t)", PLAIN, "0 of 70 have that many"),
        (None, {"method": "scad"}, "not available"),
        (None, {"n_groups": (2, 2)}, "does not apply to method='search'"),
        (None, {"method": "threshold", "n_groups": 2}, "is a pair"),
        (None, {"method": "threshold", "n_groups": (40, 1)}, "No threshold gives 40"),
        (None, {"groups": "pooled", "max_groups": 3}, "does not apply to given groups"),
        (None, {"groups": "all"}, "groups must be"),
        (None, {"groups": {0: "a"}}, "no label for id 1, 2"),
        (None, {"noise": "ar2"}, "not available"),
        (None, {"method": "threshold", "noise": "auto"}, "whose errors are independent"),
        ("vc(s(x), by=u) + cluster(id)", {"noise": "ar1"}, "order of the rows"),
        (None, {"n_basis": 3}, "at least 4"),
    ],
)
def test_refusals(data, right, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        fit(data, f"y ~ {right}" if right else TWO_TERMS, **options)


@pytest.mark.parametrize("options", [{"family": "gamma"}, {"weights": "z"}, {"offset": "z"}])
def test_what_the_model_cannot_honour_is_refused(data, options):
    with pytest.raises(sv.SemivaryError, match=r"panel_vcam is for|the published procedure"):
        sv.panel_vcam(TWO_TERMS, data, **options).fit(method="threshold")


def test_curves_that_pass_through_every_row_are_refused(data):
    with pytest.raises(sv.SemivaryError, match="pass through all"):
        fit(data[data.t < 4], groups={i: i for i in range(6)}, **PLAIN)


def test_huge_unit_effects_do_not_leak_into_the_curves(data):
    found = fit(data.assign(y=data.y + 1000 * np.sin(data.id)), groups="separate")
    assert np.sqrt(found.scale) == pytest.approx(0.15, rel=0.1)


def test_the_bundled_counts_fit_with_a_warning_about_their_noise():
    covid = Covid.of(None)
    with pytest.warns(sv.SemivaryWarning) as raised:
        found = fit(covid.data, covid.formula(), max_groups=2, **PLAIN)
    assert any("from 2020-01-24" in str(warning.message) for warning in raised)
    assert len(found.groups) == 29 and isinstance(found.curves().index, pd.DatetimeIndex)


def test_the_full_covid_model_fits_the_reconstruction():
    covid = Covid.of(pd.read_csv(validation_file("covid_china_panel.csv")))
    found = fit(covid.data, covid.formula(), groups="pooled")
    assert found.converged and np.isfinite(found.bands()[BAND]).all(axis=None)


def test_the_study_measures_what_the_paper_prints():
    grouping, estimation, forecasts = build().experiments
    assert [len(e.cells) for e in (grouping, estimation)] == [12, 9]
    cell = pickle.loads(pickle.dumps(estimation.cells[0]))
    measured = cell.run(0)
    assert set(measured["paper"]) == set(cell.published)
    assert all(measured["default"][name] < cell.published[name] for name in cell.published)
    assert not any(cell.published for cell in forecasts.cells)
