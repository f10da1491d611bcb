"""Lags and forecasts follow the calendar that the dates ran on."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, simulate

import semivary as sv
from semivary.models.panel.forecast.rows import time_axis
from semivary.results.forecast.history import next_periods


def monthly(day):
    return pd.DatetimeIndex(
        [pd.Timestamp(2021, 1, day) + pd.DateOffset(months=k) for k in range(29)]
    )


def ending(end, freq, **more):
    return pd.date_range(end=end, periods=29, freq=freq, **more)


def in_paris(dates):
    return dates.tz_localize("Europe/Paris", nonexistent="shift_forward")


#: The last three dates of each are forecast.
CALENDARS = {
    "the 28th": monthly(28),
    "the 30th": monthly(30),
    "the 30th, into February": monthly(30)[:-2],
    "month ends": ending("2023-05-31", "ME"),
    "business month ends": ending("2023-05-31", "BME"),
    "business quarter starts": ending("2023-07-03", "BQS"),
    "third Fridays": ending("2023-05-31", "WOM-3FRI"),
    "every four weeks": ending("2023-05-31", "28D"),
    "hours": ending("2023-06-27 02:00", "h"),
    "seconds": ending("2023-06-27 02:00", "7s"),
    "hours into summer time": ending("2023-03-26 04:00", "h", tz="Europe/Paris"),
    "days into summer time": ending("2023-03-28", "D", tz="Europe/Paris"),
    "an hour that summer time skips": in_paris(ending("2023-04-05 02:00", "D")),
    "local shifts": in_paris(ending("2023-03-27 22:00", "8h")),
    "centuries of nanoseconds": ending("2100-01-01", "14YS").as_unit("ns"),
    "centuries of seconds": pd.DatetimeIndex(
        np.arange("1100", "1680", 20, "M8[Y]").astype("M8[s]")
    ),
    "periods": pd.period_range("2020Q1", periods=29, freq="Q"),
    "time spans": pd.timedelta_range(0, periods=29, freq="20min"),
}


def units_at(dates):
    y = np.random.default_rng(0).normal(size=3 * len(dates))
    return pd.DataFrame({"unit": np.tile(list("abc"), len(dates)), "date": dates.repeat(3), "y": y})


def fit(dates):
    formula = "y ~ vc(lag(y), by=date) + cluster(unit, time=date)"
    return sv.panel_vcam(formula, units_at(dates)).fit(groups="pooled")


@pytest.mark.parametrize("name", CALENDARS)
def test_the_calendar_goes_on_as_it_ran(name):
    dates, data = CALENDARS[name], units_at(CALENDARS[name][:-3])
    design = sv.Design.from_formula("y ~ lag(y) + cluster(unit, time=date)", data)
    close(design.rows.matrix[:, 1], data.y[:-3])
    ahead = next_periods(design, data[-3:], time_axis(design), 3)
    assert list(ahead.loc["a"].index) == list(dates[-3:])


@pytest.mark.parametrize("name", ["periods", "days into summer time", "centuries of nanoseconds"])
def test_a_forecast_has_those_dates(name):
    dates = CALENDARS[name]
    results = fit(dates[:-3])
    assert results.nobs == 3 * (len(dates) - 4)
    ahead = results.forecast(steps=3).loc["a"]
    assert list(ahead.index) == list(dates[-3:]) and ahead.notna().all()


def test_a_calendar_with_no_rule_has_lags_but_no_steps(tmp_path):
    dates = CALENDARS["business month ends"].to_series()
    dates.iloc[5] -= pd.Timedelta(days=1)
    fit(pd.DatetimeIndex(dates)).save(tmp_path / "model.zip")
    results = sv.load(tmp_path / "model.zip")
    assert results.nobs == 3 * 28
    with pytest.raises(sv.SemivaryError, match="Pass the new rows"):
        results.forecast(steps=1)
    with pytest.raises(sv.SemivaryError, match="Number the trading days"):
        fit(ending("2023-06-30", "B")).forecast(steps=1)


def test_an_index_may_span_centuries():
    data = simulate().assign(days=lambda d: (d.u * 180_000).round())
    data["date"] = (np.datetime64("1700-01-01") + data.days.to_numpy("m8[D]")).astype("M8[ns]")
    dated, plain = (sv.vcm(f"y ~ vc(x, by={u})", data).fit() for u in ("date", "days"))
    close(dated.predict(data), plain.predict(data))
    close(dated.predict(dated.grid("date")), plain.predict(plain.grid("days")), 1e-6)
    close(dated.get_margeff().margeff, plain.get_margeff().margeff, 1e-4)
    assert dated.curves().index[-1] == data.date.max() and len(dated.regions())
    weekly = sv.vcm("y ~ vc(x, by=date, period='week')", data).fit(noise="independent")
    close(weekly.predict(data), weekly.fittedvalues)
