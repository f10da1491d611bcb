"""Curves that join up: ``period=`` in vc() and s()."""

import numpy as np
import pandas as pd
import pytest
import real_terms
from helpers import assert_draws_band, close
from hypothesis import given
from hypothesis import strategies as st
from real_terms import from_r
from scipy.interpolate import CubicSpline

import semivary as sv
from semivary.formula.cycle import cyclic_axis
from semivary.terms.cyclic import CyclicBasis

FORMULA = "y ~ vc(x, by=hour, period=24) + z"


def daily(n=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "x2", "z", "idle"])
    data["hour"], data["id"] = rng.uniform(0, 24, n), np.arange(n) % 20
    angle = 2 * np.pi * data.hour / 24
    data["eta"] = np.sin(angle) + np.cos(angle + 1) * data.x + 0.5 * data.z
    data["y"] = data.eta + 0.4 * rng.normal(size=n)
    data["count"] = rng.poisson(np.exp(1 + data.eta / 2))
    data["both"] = data.y + np.cos(angle + 1) * data.x2
    return data


DATA = daily()


def test_the_basis_spans_scipys_periodic_splines_and_penalises_their_curvature():
    knots = np.array([1.0, 2.0, 4.5, 5.0, 8.0, 9.5])
    basis, heights = CyclicBasis.of(10).place(knots, 20), np.array([0.3, -1, 2, 0.5, 0, 1])
    theirs = CubicSpline([*knots, 11], [*heights, heights[0]], bc_type="periodic")
    coefficients, at = np.linalg.solve(basis(knots), heights), np.linspace(-15, 30, 200)
    close(basis(at) @ coefficients, theirs(at))
    fine = CyclicBasis.of(1).place(np.arange(60) / 60, 60)
    wave = np.linalg.solve(fine(fine.breaks[:-1]), np.sin(2 * np.pi * fine.breaks[:-1]))
    close(np.sum((fine.roughness @ wave) ** 2), (2 * np.pi) ** 4 / 2, 0.01)
    close(fine.modes[1][:4], [2, 2, 4, 4], 0.01)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        (FORMULA, "gaussian", {}),
        (FORMULA, "gaussian", {"spline": "curvature"}),
        (FORMULA, "gaussian", {"smoother": "kernel"}),
        (FORMULA + " + cluster(id)", "gaussian", {"smoother": "kernel"}),
        ("count" + FORMULA[1:], "poisson", {}),
        ("count" + FORMULA[1:], "poisson", {"smoother": "kernel", "bandwidth": 4}),
    ],
)
def test_values_slopes_and_bands_join_up(formula, family, options, tmp_path):
    fit = sv.vcm(formula, DATA, family=family).fit(**options)
    for derivative in (0, 1):
        ends = [fit.bands([at], derivative=derivative).iloc[:, 2:] for at in (0, 24, -48)]
        close(ends[1], ends[0], 1e-5)
        close(ends[2], ends[0], 1e-5)
    seam = DATA.hour.min() + np.array([-1e-6, 1e-6])
    close(*fit.curves(seam).to_numpy(), 1e-4)
    curves = fit.curves()
    assert (curves.index.name, curves.index[0], curves.index[-1]) == ("hour", 0, 24)
    truth = np.cos(2 * np.pi * curves.index / 24 + 1) / (1 + (family == "poisson"))
    assert np.sqrt(np.mean((curves["x"] - truth) ** 2)) < 0.12
    assert fit.test_constant()["pvalue"].max() < 1e-6
    fit.save(tmp_path / "fit.zip")
    close(
        sv.load(tmp_path / "fit.zip").predict(DATA.assign(hour=DATA.hour + 72)),
        fit.fittedvalues,
        1e-5,
    )


@pytest.mark.parametrize("bandwidth", [3, 15])
@pytest.mark.parametrize("clustered", [False, True])
def test_a_kernel_fit_is_least_squares_on_three_turns_of_the_circle(bandwidth, clustered):
    data = DATA[:80]
    turns = pd.concat([data.assign(hour=data.hour + shift) for shift in (-24, 0, 24)])

    def local(rows, at):
        distance, ones = rows.hour - at, np.ones(len(rows))
        root = np.sqrt((1 - (distance / bandwidth) ** 2).clip(0)).to_numpy()
        columns = np.column_stack([ones, rows.x, distance, distance * rows.x])
        return np.linalg.lstsq(columns * root[:, None], rows.y * root)[0][:2]

    formula = "y ~ vc(x, by=hour, period=24)" + " + cluster(id, random=0)" * clustered
    fit = sv.vcm(formula, data).fit(smoother="kernel", bandwidth=bandwidth, noise="independent")
    close(fit.curves([0.2, 12, 23.9]), [local(turns, at) for at in (0.2, 12, 23.9)])
    unit = turns.id if clustered else turns.index
    held_out = [
        row.y - local(turns[unit != (row.id if clustered else row.Index)], row.hour) @ [1, row.x]
        for row in data.itertuples()
    ]
    close(fit.cv_score, np.mean(np.square(held_out)), 1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"spline": "curvature"}, {"smoother": "kernel", "bandwidth": 4}]
)
def test_where_the_cycle_starts_does_not_matter(options):
    data = DATA.assign(hour=np.floor(DATA.hour / 2) * 2)
    fit, turned = (
        sv.vcm(FORMULA, data.assign(hour=data.hour + shift)).fit(**options) for shift in (0, 7)
    )
    close(turned.fittedvalues, fit.fittedvalues, 1e-4)
    close(turned.bse, fit.bse, 1e-3)
    close(turned.test_constant()["statistic"], fit.test_constant()["statistic"], 1e-2)


def test_sea_temperatures_agree_with_mgcv():
    model = sv.vcm("temperature ~ vc(trend, by=month, period=12)", real_terms.sea())
    fit = model.fit(spline="curvature", noise="independent")
    band = fit.bands(np.arange(0.5, 12.1, 0.5), terms="Intercept")
    assert np.abs(band["estimate"] - from_r("sea curve")).max() < 0.01
    close(band["se"], from_r("sea se"), 0.05)
    close(fit.scale, from_r("sea scale")[0], 1e-3)


def test_a_date_is_both_trend_and_season(tmp_path):
    model = sv.vcm('co2 ~ s(date) + s(date, period="year")', real_terms.air())
    fit = model.fit(noise="independent")
    days = pd.Timestamp("2001-01-01") + pd.to_timedelta(np.arange(0, 361, 15), "D")
    season = fit.curves(days, by="date mod year")
    assert list(season.index) == list(days) and list(season) == ["s(date mod year)"]
    close(season.iloc[:, 0], from_r("air season"), 0.02)
    figure = fit.plot()
    assert [tick.get_text() for tick in figure.axes[1].get_xticklabels()][:2] == ["Jan", "Mar"]
    assert_draws_band(figure.axes[1], fit.bands(by="date mod year"))
    fit.save(tmp_path / "fit.zip")
    assert str(sv.load(tmp_path / "fit.zip").summary()) == str(fit.summary())


@given(
    st.datetimes(pd.Timestamp("1900"), pd.Timestamp("2200")),
    st.sampled_from(["year", "week", "day"]),
)
def test_a_moment_has_one_place_in_the_calendar(moment, period):
    axis = cyclic_axis(pd.Series(pd.to_datetime(["1996-05-17 09:00"])), "t", period)
    number = axis.points(moment)
    assert abs(axis.labels(number)[0] - moment) < pd.Timedelta("1ms")
    first = axis.labels(axis.within(number))[0]
    if (moment.month, moment.day) < (2, 28) or moment.month > 2 or period != "year":
        form = {"year": "%m %d %H", "week": "%a %H", "day": "%H"}[period]
        assert first.round("s").strftime(form) == pd.Timestamp(moment).round("s").strftime(form)


def test_the_hour_of_a_day_is_read_off_the_local_clock():
    noons = pd.Series(pd.to_datetime(["2024-01-15 12:00", "2024-07-15 12:00"]))
    noons = noons.dt.tz_localize("Europe/Berlin")
    axis = cyclic_axis(noons, "t", "day")
    close(axis.within(axis.numbers(noons.dt.tz_convert("UTC"))), [0.5, 0.5])


def test_serial_errors_are_followed_along_the_unwrapped_index():
    rng, t = np.random.default_rng(1), np.arange(240)
    errors = np.convolve(rng.normal(size=260), 0.7 ** np.arange(21), "valid")
    fit = sv.vcm("y ~ s(t, period=12)", {"t": t, "y": np.sin(np.pi * t / 6) + errors}).fit()
    assert "serially correlated along t" in str(fit.noise)


def test_the_searches_keep_the_period():
    formula, length = "both ~ vc(x + x2 + z + idle, by=hour, period=length)", 24
    assert (
        sv.sparse_vcm(formula, DATA).fit().selected_formula
        == "both ~ vc(x + x2, by=hour, period=length) + z"
    )
    grouped = sv.grouped_vcm(formula, DATA).fit()
    assert grouped.selected_formula == "both ~ vc(I(x + x2), by=hour, period=length) + z"
    close(*grouped.curves([0, length]).to_numpy())


def test_a_season_keeps_its_name_when_the_search_drops_the_trend():
    data = DATA.assign(
        t=DATA.hour + 24 * DATA.id, y=DATA.y - DATA.eta + DATA.z + np.sin(DATA.hour * np.pi / 12)
    )
    fit = sv.sparse_vcm("y ~ vc(z + idle, by=t) + s(t, period=24)", data).fit()
    assert fit.selected_formula == "y ~ z + s(t, period=24)"
    close(fit.get_margeff().margeff["z"], fit.params["z"])
    assert fit.bands([6], by="t mod 24")["estimate"].item() == pytest.approx(1, abs=0.15)


def test_bands_widen_in_a_part_of_the_cycle_without_data():
    fit = sv.vcm(FORMULA, DATA[DATA.hour.between(7, 19)]).fit()
    night, day = fit.bands([1, 13], terms="x")["se"]
    assert night > 3 * day


def test_a_curve_that_need_not_join_up_is_not_nested_in_one_that_must():
    fits = [sv.vcm(f, DATA).fit() for f in ("y ~ s(hour)", "y ~ s(hour, period=24) + z")]
    assert sv.compare(*fits)["pvalue"].isna().all()


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: sv.vcm("y ~ s(hour, period=0)", DATA), "one positive number"),
        (lambda: sv.vcm("y ~ s(hour, period=id)", DATA), "one positive number"),
        (lambda: sv.vcm("y ~ s(hour, period='month')", DATA), "'year'"),
        (lambda: sv.vcm("y ~ s(hour, period='day')", DATA), "is for dates"),
        (lambda: sv.vcm("y ~ s(id, period=2)", DATA), "Check the period"),
        (lambda: sv.vcm("y ~ s(y, period=2)", DATA), "is the response"),
        (lambda: sv.vcm("y ~ s(hour, bs='cc')", DATA), r"s\(hour, period=p\)"),
        (lambda: sv.vcm(FORMULA, DATA).fit(smoother="kernel", bandwidth=30), "exceed the period"),
        (lambda: sv.sparse_vcm(FORMULA, DATA).fit(method="scad"), "period=. Use method='search'"),
        (
            lambda: sv.grouped_vcm("y ~ vc(x + z, by=hour, period=24)", DATA).fit(
                method="hierarchical"
            ),
            "period=. Use method='search'",
        ),
        (
            lambda: sv.panel_vcam("y ~ vc(s(x), by=hour, period=24) + cluster(id)", DATA),
            "no period=",
        ),
        (lambda: sv.subgroup_aplm("y ~ subgroup(s(hour, period=24))", DATA), "no period="),
    ],
)
def test_what_cannot_join_up_is_refused(fit, message):
    with pytest.raises(sv.SemivaryError, match=message):
        fit()
