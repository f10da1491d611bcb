"""Awkward input for `vcm`, under both smoothers."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import SMOOTHERS, close, same_fit, simulate
from hypothesis import given
from hypothesis import strategies as st

import semivary as sv

FORMULA = "y ~ vc(x, by=u) + center(z) + g"
both = pytest.mark.parametrize("smoother", SMOOTHERS)


def fit(data, formula=FORMULA, smoother="spline", **arguments):
    return sv.vcm(formula, data, **arguments).fit(smoother=smoother)


def test_missing_values_anywhere_give_the_fit_on_the_complete_rows():
    data = simulate(cluster_sd=1).assign(unused=np.nan, y=lambda d: d.y.astype("Float64"))
    data["id"] = data.id.astype("string")
    for row, column in enumerate(["y", "x", "u", "z", "g", "w", "v", "id"]):
        data.loc[row, column] = None
    data.loc[data.id == "3", "z"] = np.nan
    arguments = {"formula": FORMULA + " + cluster(id)", "weights": "w", "offset": "v"}
    complete = data.drop(columns="unused").dropna()
    results = fit(data, **arguments)
    same_fit(results, fit(complete, **arguments))
    assert f"{len(complete)} used, {300 - len(complete)} dropped" in str(results.summary())
    assert results.fittedvalues.index.equals(complete.index)
    with pytest.raises(sv.SemivaryError, match=r"missing in y \(1\)"):
        fit(data, missing="raise")


def test_rows_that_a_transform_makes_undefined_are_dropped_with_a_warning():
    data = simulate()
    with pytest.warns(sv.SemivaryWarning, match=r"np.log\(x2\) is undefined"):
        results = fit(data, FORMULA + " + np.log(x2)")
    same_fit(results, fit(data[data.x2 > 0], FORMULA + " + np.log(x2)"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"x": "float32", "k": "int8", "g": "category"}),
        lambda d: d.astype({"g": pd.CategoricalDtype(["a", "b", "unused", "c"])}),
        lambda d: d.astype(object),
        lambda d: d.assign(x=d.x.map(Decimal)),
        lambda d: d.to_dict("list"),
        lambda d: pl.DataFrame(d.to_dict("list")),
    ],
)
def test_column_types_do_not_matter(convert):
    data = simulate().assign(
        x=lambda d: (d.x * 64).round() / 64, k=lambda d: 40 * d.w, b=lambda d: d.v > 0.5
    )
    data["k"] = data.k.astype(int)
    formula = FORMULA + " + I(k**2) + b + C(k > 50):x2"
    results, expected = fit(convert(data), formula), fit(data, formula)
    same_fit(results, expected)
    assert list(results.params.index) == list(expected.params.index)


@both
def test_the_row_index_is_kept_and_the_frame_unchanged(smoother):
    data = simulate()
    awkward = data.sample(frac=1, random_state=0).set_index(["g", "w"], drop=False)
    before = awkward.copy(deep=True)
    results = fit(awkward, smoother=smoother)
    same_fit(results, fit(data, smoother=smoother), 1e-6)
    assert results.resid.index.equals(awkward.index)
    assert results.predict(awkward).index.equals(awkward.index)
    pd.testing.assert_frame_equal(awkward, before)


def test_changing_the_frame_later_leaves_the_results_alone():
    data = simulate()
    results, expected = fit(data), fit(data.copy())
    data.loc[:, ["y", "u", "x"]] = 0.0
    same_fit(results, expected)


def test_a_series_of_weights_is_matched_by_label():
    data = simulate()
    same_fit(fit(data, weights=data.w[::-1]), fit(data, weights="w"))


@pytest.mark.parametrize(("labels", "event"), [([False, True], "True"), (["N", "Y"], "Y")])
def test_a_two_level_response_names_its_event(labels, event):
    data = simulate(family="binomial")
    results = fit(data.assign(y=np.array(labels)[data.y]), family="binomial")
    same_fit(results, fit(data, family="binomial"))
    assert f"y = {event}" in str(results.summary())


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
        (FORMULA + " + C(g)", {}, r"C\(g\)\[T.b\] is collinear with g\[T.b\]"),
        (FORMULA, {"x": 3.0}, "x has one value"),
        (FORMULA, {"x": 0.0}, "x is zero"),
        (FORMULA, {"g": "a"}, "g has only one level"),
        (FORMULA, {"y": 1.0}, "y is 1 in every row"),
        (FORMULA, {"x": lambda d: 1.0 * (d.index == 5)}, "collinear|only one value"),
        (FORMULA, {"u": lambda d: d.u.round()}, "u needs at least 3 different values"),
        (FORMULA, {"x": lambda d: d.x.mask(d.index == 3, np.inf)}, "x is infinite in 1"),
        (FORMULA, {"y": lambda d: d.y.mask(d.index == 3, np.inf)}, "y is infinite in 1"),
        (FORMULA, {"x": np.nan}, r"No rows are left.*\(x\)"),
        (FORMULA, {"x": lambda d: d.x.astype(str).mask(d.index == 3, "oops")}, "also holds 'oops'"),
        (FORMULA, {"y": lambda d: d.g}, "exactly two levels"),
        (FORMULA + " + C(v)", {}, "more parameters than 300 rows"),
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


def test_no_rows_and_unknown_options():
    with pytest.raises(sv.SemivaryError, match="no rows"):
        fit(simulate().head(0))
    with pytest.raises(TypeError, match="smoothr"):
        sv.vcm(FORMULA, simulate()).fit(smoothr="kernel")


@both
@pytest.mark.filterwarnings("ignore:Too few rows lie within")
@pytest.mark.parametrize(
    "change",
    [
        {"u": lambda d: (2 * d.u).round()},
        {"u": lambda d: (9 * d.u).round()},
        {"u": lambda d: d.u.clip(0.7)},
        {"u": lambda d: d.u + 20 * (d.u > 0.5)},
        {"u": lambda d: np.exp(12 * d.u)},
        {"x": lambda d: 1.0 * (d.x > 0) * (d.u > 0.5)},
        {"y": lambda d: 2 * d.x * d.u + d.z},
    ],
)
def test_awkward_indexes_fit(smoother, change):
    data = simulate().assign(**change)
    results = fit(data, smoother=smoother)
    assert np.isfinite(results.bands(simultaneous=True).drop(columns="term")).all().all()
    assert results.test_constant().pvalue.between(0, 1).all()
    assert results.resid.std() < 0.9 * data.y.std()


@both
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_is_reported(smoother, family):
    data = simulate(family=family).assign(y=lambda d: d.y * (d.g != "b"))
    with pytest.warns(sv.SemivaryWarning, match="separation"):
        results = fit(data, smoother=smoother, family=family)
    assert not results.converged
    assert "separation" in str(results.summary())


def test_running_out_of_iterations_is_reported():
    with pytest.warns(sv.SemivaryWarning, match="did not converge"):
        results = sv.vcm(FORMULA, simulate(family="binomial"), family="binomial").fit(maxiter=1)
    assert not results.converged


@both
def test_predicting_on_awkward_rows(smoother):
    data = simulate()
    results = fit(data, smoother=smoother, offset="v")
    new = data.drop(columns="y").query("g == 'b'").head(4).astype({"g": "category"})
    expected = results.fittedvalues[new.index]
    close(results.predict(new.iloc[0].to_dict()), expected[:1])
    new.iloc[1, new.columns.get_loc("z")], expected.iloc[1] = np.nan, np.nan
    close(results.predict(new), expected)
    close(results.get_prediction(new).summary_frame()["mean"], expected)
    assert results.get_prediction(new.assign(x=None)).summary_frame().isna().all().all()
    assert results.predict(new.head(0)).empty
    with pytest.raises(sv.SemivaryError, match="level 'q'"):
        results.predict(new.assign(g="q"))
    with pytest.raises(sv.SemivaryError, match="no column 'x'"):
        results.predict(new.drop(columns="x"))
    with pytest.warns(sv.SemivaryWarning, match="u lies outside"):
        assert np.isfinite(results.predict(new.assign(u=1.5, z=0))).all()


@both
def test_results_pickle(smoother):
    data = simulate(cluster_sd=1)
    results = fit(
        data, "y ~ vc(x, by=np.sqrt(u)) + bs(z, df=4) + C(g, Sum) + cluster(id)", smoother
    )
    restored = pickle.loads(pickle.dumps(results))
    close(restored.predict(data.head()), results.predict(data.head()))
    assert str(restored.summary()) == str(results.summary())


def test_a_job_too_large_is_refused_quickly():
    with pytest.raises(sv.SemivaryError, match="over the limit of 8 GB"):
        fit(simulate(40_000), "y ~ C(v)")


def test_labels_stay_text_in_every_format():
    data = simulate().rename(columns={"x": "$a_1$"}).replace({"g": {"b": "b<b>&", "c": "z5%"}})
    data["=1"] = data.z
    results = fit(data, "`=1` ~ vc(`$a_1$`, by=u) + g", weights="w")
    summary = results.summary()
    assert max(map(len, str(summary).splitlines())) <= 80
    assert "&lt;b&gt;&amp;" in summary.as_html() and "<b>" not in summary.as_html()
    assert r"z5\%" in summary.as_latex() and r"\$a\_1\$" in summary.as_latex()
    assert ",'=1" in fit(data, weights=None, formula="y ~ z", offset="=1").summary().as_csv()
    assert r"\$a_1\$" in results.plot().axes[1].get_title()
