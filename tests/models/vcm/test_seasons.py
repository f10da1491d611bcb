"""A season is not noise: bursts, cycles that are left over, and a trend beside a season."""

import numpy as np
import pandas as pd
import pytest

import semivary as sv

CHICAGO = sv.datasets.load("chicago")


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_heat_wave_does_not_hide_the_season(family):
    days = CHICAGO[CHICAGO["date"].dt.year.between(1994, 1995)]
    fit = sv.sparse_vcm("cardiovascular ~ vc(pm10, by=date)", days, family=family).fit()
    assert fit.structure["kind"]["Intercept"] == "varying"
    assert set(days.loc[fit.noise.outliers, "date"].dt.strftime("%Y-%m")) == {"1995-07"}
    winter, autumn = fit.predict(days.assign(pm10=30).iloc[[15, 250]])
    assert winter > 1.15 * autumn


def test_a_cycle_left_in_the_errors_is_named_and_then_gone():
    weeks = CHICAGO.set_index("date")["respiratory"].resample("W").sum()[1:521].reset_index()
    fit = sv.vcm("respiratory ~ s(date)", weeks, family="poisson").fit()
    assert "Add s(date, period='year')" in fit.check().loc["cycles", "advice"]
    assert "cycle of one year" in " ".join(str(fit.summary()).split())
    wider = sv.vcm("respiratory ~ s(date) + s(date, period='year')", weeks, family="poisson").fit()
    assert wider.check().loc["cycles", "ok"]


def test_any_period_is_found_and_a_persistent_noise_has_none():
    rng, t = np.random.default_rng(0), np.arange(300)
    noise = pd.Series(rng.normal(size=300)).ewm(alpha=0.2).mean() * 3
    plain = sv.vcm("y ~ s(t)", {"t": t, "y": noise}).fit()
    assert plain.check().loc["cycles", "ok"]
    waved = sv.vcm("y ~ s(t)", {"t": t, "y": noise + np.sin(2 * np.pi * t / 11)}).fit()
    assert "s(t, period=11)" in waved.check().loc["cycles", "advice"]


def test_a_covariate_may_have_a_trend_and_a_season(tmp_path):
    rng, n = np.random.default_rng(0), 1200
    data = pd.DataFrame({"t": np.arange(n), "x": 50 + 10 * rng.normal(size=n)})
    trend, season = data["t"] / n, np.sin(2 * np.pi * data["t"] / 12) / 2
    data["y"] = (trend + season) * data["x"] + rng.normal(size=n)
    fit = sv.vcm("y ~ vc(x, by=t) + vc(x, by=t, period=12)", data).fit()
    assert fit.curves([300, 900], by="t")["x"].to_numpy() == pytest.approx([0.25, 0.75], abs=0.02)
    cycle = fit.curves([3, 9], by="t mod 12")["x:s(t mod 12)"]
    assert cycle.to_numpy() == pytest.approx([0.5, -0.5], abs=0.02)
    parts = pd.concat(
        [fit.curves(data["t"], by=by).set_axis(data.index) for by in ("t", "t mod 12")], axis=1
    )
    mean = (
        parts["Intercept"]
        + parts["s(t mod 12)"]
        + (parts["x"] + parts["x:s(t mod 12)"]) * data["x"]
    )
    assert mean.to_numpy() == pytest.approx(fit.fittedvalues.to_numpy())
    assert "x:s(t mod 12), centred" in str(fit.summary()) and fit.check()["ok"].all()
    assert fit.get_margeff().summary_frame().loc["x"].iloc[0] == pytest.approx(0.5, abs=0.02)
    fit.save(tmp_path / "fit.zip")
    assert sv.load(tmp_path / "fit.zip").bands().equals(fit.bands()) and len(fit.plot().axes) == 4
    with pytest.raises(sv.SemivaryError, match="only vcm"):
        sv.sparse_vcm("y ~ vc(x, by=t) + vc(x, by=t, period=12)", data)
