"""Awkward input that is particular to `vcm`. The folder above has what holds for every model."""

import numpy as np
import pandas as pd
import pytest
from helpers import SMOOTHERS, close, same_fit, simulate
from hypothesis import given
from hypothesis import strategies as st

import semivary as sv

FORMULA = "y ~ vc(x, by=u) + center(z) + g"
both = pytest.mark.parametrize("smoother", SMOOTHERS)


def fit(data, formula=FORMULA, smoother="spline", **arguments):
    return sv.vcm(formula, data, **arguments).fit(smoother=smoother)


def test_rows_that_a_transform_makes_undefined_are_dropped_with_a_warning():
    data = simulate()
    with pytest.warns(sv.SemivaryWarning, match=r"np.log\(x2\) is undefined"):
        results = fit(data, FORMULA + " + np.log(x2)")
    same_fit(results, fit(data[data.x2 > 0], FORMULA + " + np.log(x2)"))


def test_a_series_of_weights_is_matched_by_label():
    data = simulate()
    same_fit(fit(data, weights=data.w[::-1]), fit(data, weights="w"))


@both
@pytest.mark.parametrize(
    "convert",
    [
        lambda days: pd.Timestamp("2001-03-01") + days,
        lambda days: pd.Timestamp("2001-03-01", tz="Asia/Tokyo") + days,
        lambda days: (pd.Timestamp("2001-03-01") + days).dt.date,
        lambda days: (pd.Timestamp("2001-03-01") + days).dt.strftime("%Y-%m-%d"),
        lambda days: (pd.Timestamp("2001-03-01") + days).dt.to_period("D"),
        lambda days: days,
    ],
)
def test_dates_give_the_fit_on_elapsed_time(convert, smoother):
    data = simulate().assign(u=lambda d: (d.u * 900).round())
    dated = data.assign(u=convert(pd.to_timedelta(data.u, "D")))
    results, expected = fit(dated, smoother=smoother), fit(data, smoother=smoother)
    same_fit(results, expected, 1e-6)
    assert isinstance(results.curves().index, pd.DatetimeIndex | pd.TimedeltaIndex)
    close(results.curves(dated.u[:3]), expected.curves(data.u[:3]), 1e-6)
    close(results.predict(dated.tail(1)), expected.fittedvalues.tail(1), 1e-6)


def test_a_date_as_a_covariate_is_one_column():
    data = simulate().assign(day=pd.date_range("2020-01-01", periods=300), t=np.arange(300))
    close(fit(data, "y ~ day").params, fit(data, "y ~ t").params)


@both
@given(
    st.sampled_from(["u", "x", "z", "y"]),
    st.sampled_from([0, 2000, 1e8]),
    st.sampled_from([1e-6, 1, 1e9]),
)
def test_shifting_and_rescaling_give_the_equivalent_fit(smoother, column, shift, factor):
    data = simulate(150)
    expected = fit(data, smoother=smoother)
    results = fit(data.assign(**{column: (data[column] + shift) * factor}), smoother=smoother)
    unit = factor if column == "y" else 1
    close(results.resid / unit, expected.resid, 1e-4)
    close(
        results.bands(terms="x").se / unit * (factor if column == "x" else 1),
        expected.bands(terms="x").se,
        1e-4,
    )
    close(results.test_constant().loc["x"], expected.test_constant().loc["x"], 1e-3)


@both
@pytest.mark.parametrize("cluster", ["", " + cluster(id)"])
@pytest.mark.filterwarnings("ignore:weights= ")
def test_the_size_of_gaussian_weights_does_not_matter(smoother, cluster):
    data = simulate(cluster_sd=1)
    fits = [fit(data, FORMULA + cluster, smoother, weights=data.w * k) for k in (1, 100)]
    same_fit(*fits, 1e-5)
    close(*(f.get_prediction(data).summary_frame() for f in fits), 1e-5)


@pytest.mark.parametrize(
    ("name", "spelling"),
    [("a b", 'Q("a b")'), ("a b", "`a b`"), ("µg", "µg"), ("año", "año"), ("class", "`class`")]
    + [(name, name) for name in ("C", "s", "np", "cluster", "center", "lag", "vc", "lambda")],
)
def test_awkward_column_names(name, spelling):
    data = simulate()
    rest = "by=np.abs(u)) + center(z) + C(g)"
    results = fit(data.rename(columns={"x": name}), f"y ~ vc({spelling}, {rest}")
    same_fit(results, fit(data, f"y ~ vc(x, {rest}"))


@both
@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (FORMULA + " + u", {}, "Intercept and u are collinear"),
        (FORMULA + " + I(u**2)", {}, r"Intercept and I\(u \*\* 2\) are collinear"),
        (FORMULA + " + x:u", {}, "x and x:u are collinear"),
        ("y ~ vc(u, by=u)", {}, "Intercept and u are collinear"),
        (FORMULA + " + I(2 * x - z)", {}, r"collinear with .*x and center\(z\)"),
        (FORMULA, {"x": 0.0}, "x is zero"),
        (FORMULA, {"x": lambda d: 1.0 * (d.index == 5)}, "collinear|only one value"),
    ],
)
def test_impossible_fits_name_the_cause(smoother, formula, change, message):
    with pytest.raises(sv.SemivaryError, match=message):
        fit(simulate().assign(**change), formula, smoother)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "poisson"}, "Counts cannot be negative"),
        ({"family": "binomial"}, r"must lie in \[0, 1\]"),
        ({"family": "gamma"}, "must be positive"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"weights": "x"}, "weights cannot be negative"),
        ({"weights": "ww"}, "Did you mean 'w'"),
        ({"weights": [1, 2]}, "one value for each of the 300 rows"),
        ({"exposure": "w"}, "needs a log link"),
    ],
)
def test_bad_model_arguments_name_the_cause(arguments, message):
    with pytest.raises(sv.SemivaryError, match=message):
        fit(simulate(), **arguments)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(sv.SemivaryWarning, match="did not converge"):
        results = sv.vcm(FORMULA, simulate(family="binomial"), family="binomial").fit(maxiter=1)
    assert not results.converged


@both
def test_a_response_with_no_noise_is_fitted_exactly(smoother):
    with pytest.warns(sv.SemivaryWarning, match="fits the response exactly"):
        results = fit(simulate().assign(y=lambda d: 2 * d.x * d.u + d.z), smoother=smoother)
    close(results.curves([0.25, 0.5])["x"], [0.5, 1], 1e-6)
    assert results.test_constant().pvalue.x < 1e-10


def test_exported_labels_cannot_run_in_a_spreadsheet():
    results = fit(simulate().rename(columns={"v": "=1"}), offset="=1")
    assert ",'=1" in results.summary().as_csv()


@pytest.mark.parametrize(
    ("family", "cluster"), [("gaussian", ""), ("poisson", ""), ("gaussian", " + cluster(id)")]
)
@pytest.mark.parametrize("code", [-99, 999])
def test_a_stray_index_value_leaves_the_spline_elsewhere_alone(family, cluster, code):
    data, at = simulate(600, family), np.linspace(0.1, 0.9, 9)
    stray = data.assign(u=data.u.mask(data.index == 3, code))
    curves = [fit(rows, FORMULA + cluster, family=family).curves(at) for rows in (stray, data)]
    close(*curves, 0.12)


def test_a_stray_index_value_that_widens_the_kernels_window_is_named():
    data = simulate()
    with pytest.warns(sv.SemivaryWarning, match="Few rows lie near u = 9"):
        stray = data.assign(u=data.u.mask(data.index == 3, 9))
        sv.vcm(FORMULA, stray).fit(smoother="kernel", estimator="plain")
