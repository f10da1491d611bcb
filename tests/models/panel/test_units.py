"""A panel's fixed levels, its groups of slopes, its new units, and what is read off its curves."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import close
from scipy import stats

import semivary as sv
from semivary.models.panel.search.slopes import UnitSlopes

RANDOM, FIXED = "y ~ vc(s(x), by=t) + cluster(id, time=t)", "y ~ vc(x, by=t) + z + absorb(id)"


def simulate(gap=0.0, follow=0.0, by_degree=0.0, units=30, periods=20, seed=0):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(units), periods)
    level, own = rng.normal(size=(2, units))[:, ids]
    t, (x, z, noise) = np.tile(np.arange(periods), units), rng.normal(size=(3, len(ids)))
    x, z = x + follow * level, z + follow * level
    y = 2 * level + np.sin(t / 5) + (1 + gap * (ids % 2 - 0.5) + by_degree * own) * x + z / 2
    return pd.DataFrame({"id": ids, "t": t, "x": x, "z": z, "y": y - z / 2 * (not follow) + noise})


@pytest.fixture(scope="module")
def split():
    return sv.panel_vcam(RANDOM, simulate(gap=1.3)).fit()


@pytest.fixture(scope="module")
def fixed():
    return sv.panel_vcam(FIXED, simulate(follow=2.0, units=80, periods=4)).fit()


def test_fixed_levels_give_the_effect_within_units(fixed):
    data = simulate(follow=2.0, units=80, periods=4)
    within = smf.ols("y ~ C(id) + C(t) + x + z", data).fit()
    assert abs(fixed.params["z"] - within.params["z"]) < 0.2 * within.bse["z"]
    close(fixed.bse["z"] / within.bse["z"], 1, 0.05)
    mean = fixed.average("x").iloc[0]
    assert abs(mean["estimate"] - within.params["x"]) < 0.2 * within.bse["x"]
    random = sv.panel_vcam(FIXED.replace("absorb", "cluster"), data).fit()
    assert random.params["z"] - within.params["z"] > 3 * within.bse["z"]
    assert "absorb(id)" in str(random.summary())
    assert "random levels" not in fixed.check().index
    at_scale = stats.norm.logpdf(fixed.resid, 0, fixed.scale**0.5).sum()
    close(fixed.llf, at_scale, 1e-3)


def test_shifting_each_unit_moves_only_its_level(fixed):
    data, shifts = simulate(follow=2.0, units=80, periods=4), 100 * np.arange(-39.5, 40)
    moved = sv.panel_vcam(FIXED, data.assign(y=data.y + shifts[data.id])).fit()
    close(moved.fixed_effects - fixed.fixed_effects, shifts, 1e-4)
    close(*(each.bands()[["estimate", "se"]] for each in (moved, fixed)), 0.02)


def test_the_trend_and_predictions_stand_at_the_average_level(fixed, tmp_path):
    assert abs(fixed.fixed_effects.mean()) < 1e-3
    new = pd.DataFrame({"id": [0, 999], "t": 1, "x": 0.0, "z": 0.0})
    average = fixed.get_prediction(new, random_effects=False)
    close(average.se_mean[0], average.se_mean[1], 1e-3)
    assert 0.03 < average.se_mean[0] < 0.2
    with pytest.raises(sv.SemivaryError, match="no fixed effect for the id"):
        fixed.predict(new)
    fixed.save(tmp_path / "fit.zip")
    assert str(sv.load(tmp_path / "fit.zip").summary()) == str(fixed.summary())


def test_fixed_levels_of_counts():
    data = simulate(follow=1.0, units=15, periods=10)
    data["y"] = np.random.default_rng(0).poisson(
        np.exp(2 + (data["y"] - np.sin(data["t"] / 5)) / 8)
    )
    results = sv.panel_vcam(FIXED, data, family="poisson").fit(groups="pooled")
    within = smf.poisson("y ~ C(id) + x + z", data).fit(disp=False)
    assert abs(results.params["z"] - within.params["z"]) < 0.3 * within.bse["z"]
    with pytest.raises(sv.SemivaryError, match="no mean over all units"):
        results.predict(random_effects="average")
    with pytest.raises(sv.SemivaryError, match="had no events"):
        sv.panel_vcam(FIXED, data.assign(y=data.y * (data.id > 0)), family="poisson").fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ vc(x, by=t) + I(id % 2) + absorb(id)", {}, "leave nothing of"),
        ("y ~ vc(x, by=t) + absorb(id + t)", {}, "absorbs one column"),
        (FIXED, {"method": "threshold"}, "absorb"),
        ("y ~ x + z + absorb(id)", {}, r"subgroup\(x1 \+ x2\) \+ absorb\(unit\)"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.panel_vcam(formula, simulate()).fit(**options)


def test_groups_that_differ_in_slope_alone_are_found(split):
    groups = split.groups.groupby(["a_group", "g_group"]).ngroup()
    assert abs(np.corrcoef(groups, np.arange(30) % 2)[0, 1]) > 0.9
    assert "2 of" in str(split.summary()).split("Groups:")[1][:20]
    assert split.detectable.empty


def test_a_pooled_fit_says_what_it_could_have_missed():
    results = sv.panel_vcam(RANDOM, simulate(by_degree=0.3)).fit()
    text = " ".join(str(results.summary()).split())
    assert "Groups: none found" in text
    assert "Groups could have been missed" in text
    assert 5 < results.detectable["s(x)"] / np.hypot(0.3, 20**-0.5) < 9


def test_the_stated_difference_is_found_about_four_times_in_five():
    rng, variances = np.random.default_rng(0), np.linspace(0.5, 2, 40)
    size, halves = UnitSlopes(np.zeros(40), variances, 800).detectable(), np.arange(40) % 2
    # The stated size allows for the share of a difference that a pooled fit takes up.
    noises = rng.normal(size=(40, 40)) * np.sqrt(variances)
    found = [UnitSlopes(0.7 * size * halves + each, variances, 800).split(2) for each in noises]
    assert 0.65 < np.mean([each is not None for each in found]) < 0.95
    assert not any(UnitSlopes(3 * each, variances, 800).split(2) for each in noises[:15])


def test_a_new_unit_is_classified_by_bayes_rule():
    data = simulate(gap=1.3)
    halves = {k: k % 2 for k in range(29)}
    results = sv.panel_vcam(RANDOM, data[data.id < 29]).fit(groups=halves)
    new = data.query("id == 29 and t < 3")
    covariance = results.scale * np.eye(3) + results.cov_re.iloc[0, 0]
    means = [results.predict(new.assign(id=k), random_effects=False) for k in (0, 1)]
    odds = np.array([15, 14]) * [stats.multivariate_normal(m, covariance).pdf(new.y) for m in means]
    chances = results.classify(new)
    assert list(chances) == [*results.groups, "probability"]
    close(chances["probability"], odds / odds.sum(), 0.03)
    ahead = data.query("id == 29 and t == 3")
    each = [
        results.predict(ahead.assign(id=k), random_effects=False).item()
        + results.cov_re.iloc[0, 0] * np.linalg.solve(covariance, new.y - means[k]).sum()
        for k in (0, 1)
    ]
    forecast = results.forecast(pd.concat([ahead.assign(y=np.nan), new]))
    assert abs(forecast.iloc[0] - odds @ each / odds.sum()) < 0.05


def test_new_units_are_forecast_from_their_own_earlier_rows(split):
    new = simulate(gap=1.3, seed=1).assign(id=lambda d: d.id + 100)
    later = new["t"] >= 10
    table = split.get_forecast(new.assign(y=new.y.mask(later))).summary_frame()[later]
    assert np.std(new.y[later] - table["mean"]) < 1.15
    assert 0.9 < new.y[later].between(table["obs_ci_lower"], table["obs_ci_upper"]).mean() < 0.99
    first = new["t"] <= 10
    close(
        split.forecast(new)[first], split.forecast(new.assign(y=new.y.where(~later)))[first], 0.01
    )
    with pytest.raises(sv.SemivaryError, match="No row of data has a response"):
        split.classify(new.assign(y=np.nan))


@pytest.mark.parametrize(("by", "start", "end"), [("t", 2, 12), ("x", -1, 1)])
def test_changes_means_and_curvature_follow_from_the_covariance(split, by, start, end):
    covariance, values = split.cov_curves([start, end], by=by), split.bands([start, end], by=by)
    close(np.diag(covariance), values["se"] ** 2)
    change = split.bands([end], by=by, reference=start)
    less = np.kron(np.eye(len(change)), [-1, 1])
    close(change["estimate"], less @ values["estimate"])
    close(change["se"] ** 2, np.diag(less @ covariance.to_numpy() @ less.T))
    at = np.linspace(start, end, 401)
    curves = split.curves(at, by=by)["estimate"].to_numpy().reshape(-1, 401)
    areas = split.average(between=(start, end), by=by, area=True)
    close(areas["estimate"], np.trapezoid(curves, at), 1e-4)
    second = np.diff(curves[:, 99:102], 2).ravel() / (at[1] - at[0]) ** 2
    close(split.bands([at[100]], by=by, derivative=2)["estimate"], second, 1e-2)
    drawn = split.plot("s(x)", by=by, reference=start).axes[0].lines
    expected = split.bands(by=by, terms="s(x)", reference=start)["estimate"][:100]
    close(next(line for line in drawn if len(line.get_ydata()) == 100).get_ydata(), expected)


def six_units(seed, gap=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(6), 30), "t": np.tile(range(30), 6)})
    data = data.assign(x=rng.normal(size=180), z=rng.normal(size=180))
    eta = 2 + (0.3 + gap * (data.id > 2)) * data.x + 0.15 * data.z
    eta += 0.3 * rng.normal(size=6)[data.id]
    return data.assign(count=rng.poisson(np.exp(eta)), y=eta + 0.3 * rng.normal(size=180))


@pytest.mark.parametrize("gap", [0.0, 0.6])
def test_fixed_levels_do_not_trade_against_the_level_of_a_g(gap):
    formula = "count ~ vc(x, by=t) + absorb(id) + cluster(id, time=t)"
    model = sv.panel_vcam(formula, data := six_units(1, gap), family="poisson")
    results = model.fit(groups={unit: unit // 3 for unit in range(6)})
    assert results.fixed_effects.abs().max() < 2 and abs(results.fixed_effects.mean()) < 0.01
    level = results.get_prediction(random_effects=False).conf_int()
    truth = np.exp(2 + (0.3 + gap * (data.id > 2)) * data.x)
    assert np.mean(truth.between(*np.asarray(level).T)) > 0.9


def test_forecasts_go_on_from_the_last_fitted_row():
    data, formula = six_units(1), "y ~ vc(lag(y), by=t) + cluster(id, time=t)"
    early = sv.panel_vcam(formula, data[data.t < 20]).fit(groups="pooled")
    expected = early.forecast(steps=2)
    for model in (
        sv.panel_vcam(formula, data, subset=data.t < 20),
        sv.panel_vcam(formula, data.assign(y=data.y.where(data.t < 20))),
    ):
        pd.testing.assert_series_equal(model.fit(groups="pooled").forecast(steps=2), expected)
    overlapping = data[data.t.between(19, 21)].drop(columns="y")
    close(early.forecast(overlapping)[overlapping.t > 19], expected)


def test_a_lag_that_no_forecast_can_feed_is_named():
    formula = "np.log(y) ~ vc(np.log(lag(y)), by=t) + cluster(id, time=t)"
    for build, options in ((sv.vcm, {}), (sv.panel_vcam, {"groups": "pooled"})):
        results = build(formula, six_units(1).eval("y = y + 3")).fit(**options)
        assert results.forecast(steps=1).notna().all()
        with pytest.warns(sv.SemivaryWarning, match=r"as lag\(np.log\(y\)\).*missing"):
            assert results.forecast(steps=2).isna().sum() == 6
