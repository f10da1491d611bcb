"""Awkward input, and its right result, for all five models."""

import pickle
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from every_model import CASES, GENERAL, kinds, panel, same_answer
from helpers import close, simulate

import semivary as sv


@pytest.fixture(params=CASES)
def name(request):
    return request.param


@pytest.fixture
def fit(name):
    return CASES[name].fit


@pytest.fixture(params=GENERAL)
def general(request):
    return CASES[request.param].fit


@cache
def clean(name):
    return CASES[name].fit(panel())


@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
def test_missing_values_anywhere_give_the_fit_on_the_complete_rows(name, fit):
    data = panel().assign(unused=np.nan).astype({"y": "Float64", "id": "string"})
    arguments = {"more": CASES[name].clusters}
    arguments |= {"weights": "w", "offset": "v"} if name in GENERAL else {}
    for row, column in enumerate(["y", "x", "u", "z", "g", "id", *"wv" * (name in GENERAL)]):
        data.loc[row, column] = None
    data.loc[data.id == "3", "z"] = np.nan
    complete = data.drop(columns="unused").dropna()
    results = fit(data, **arguments)
    same_answer(results, fit(complete, **arguments))
    assert f"{len(complete)} used, {300 - len(complete)} dropped" in str(results.summary())
    assert results.fittedvalues.index.equals(complete.index)
    with pytest.raises(sv.SemivaryError, match=r"missing in y \(1\)"):
        fit(data, missing="raise")


@cache
def typed(name):
    data = panel().assign(x=lambda d: (d.x * 64).round() / 64, b=lambda d: d.v > 0.5)
    data["k"] = (40 * data.w).astype(int)
    return data, CASES[name].fit(data, " + I(k**2) + b")


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"x": "float32", "k": "int8", "g": pd.CategoricalDtype([*"ab?c"])}),
        lambda d: d.astype(object).assign(x=d.x.map(Decimal)),
        lambda d: d.to_dict("list"),
        lambda d: pl.DataFrame(d.to_dict("list")),
    ],
)
def test_column_types_do_not_matter(name, fit, convert):
    data, expected = typed(name)
    results = fit(convert(data), " + I(k**2) + b")
    same_answer(results, expected)
    assert list(results.params.index) == list(expected.params.index)


def test_the_row_index_is_kept_and_the_frame_is_left_alone(name, fit):
    awkward = panel().sample(frac=1, random_state=0).set_index(["g", "w"], drop=False)
    before = awkward.copy(deep=True)
    results = fit(awkward)
    assert results.resid.index.equals(awkward.index)
    assert results.predict(awkward).index.equals(awkward.index)
    pd.testing.assert_frame_equal(awkward, before)
    awkward.loc[:, ["y", "u", "x"]] = 0.0
    same_answer(results, clean(name), 1e-4)


@pytest.mark.parametrize(("labels", "event"), [([False, True], "True"), (["N", "Y"], "Y")])
def test_a_two_level_response_names_its_event(general, labels, event):
    data = panel("binomial")
    results = general(data.assign(y=np.array(labels)[data.y]), family="binomial")
    same_answer(results, general(data, family="binomial"))
    assert f"y = {event}" in str(results.summary())


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_give_the_fit_on_elapsed_time(fit, zone):
    data = panel().assign(u=lambda d: (d.u * 900).round())
    dated = data.assign(u=pd.Timestamp("2001-03-01", tz=zone) + pd.to_timedelta(data.u, "D"))
    results, expected = fit(dated), fit(data)
    same_answer(results, expected, 1e-4)
    assert isinstance(results.curves().index, pd.DatetimeIndex)
    close(results.predict(dated.tail(1)), expected.fittedvalues.tail(1), 1e-4)
    assert results.plot().axes[0].get_xlim()[0] > 11_000  # matplotlib's days since 1970


@pytest.mark.parametrize(
    ("column", "shift", "factor"),
    [
        ("u", 2000, 1),
        ("u", 0, 1e9),
        ("x2", 0, 1e-6),
        ("x", 2000, 1),
        ("z", 1e9, 1),
        ("y", 1e8, 1e-3),
    ],
)
def test_shifting_and_rescaling_give_the_equivalent_fit(name, fit, column, shift, factor):
    data, expected = panel(), clean(name)
    results = fit(data.assign(**{column: (data[column] + shift) * factor}))
    unit = factor if column == "y" else 1
    assert kinds(results) == kinds(expected)
    close(results.resid / unit, expected.resid, 1e-3)
    close(results.tvalues.iloc[-3:], expected.tvalues.iloc[-3:], 1e-3)


def test_the_size_of_gaussian_weights_does_not_matter(general):
    data = panel()
    fits = [general(data, weights=data.w * k) for k in (1, 100)]
    same_answer(*fits, 1e-5)
    close(*(each.get_prediction(data).summary_frame() for each in fits), 1e-5)


@pytest.mark.parametrize(
    ("column", "spelling"),
    [
        ("a b", "`a b`"),
        ("año", 'Q("año")'),
        ("C", "C"),
        ("Intercept", "Intercept"),
        ("s", "s"),
        ("cluster", "cluster"),
    ],
)
def test_awkward_column_names(name, fit, column, spelling):
    results = fit(panel().rename(columns={"x2": column}), replace=("x2", spelling))
    same_answer(results, clean(name))


@pytest.mark.parametrize(
    ("more", "change", "message"),
    [
        (" + zz", {}, "Did you mean 'z'"),
        (" + (1 | id)", {}, r"Write cluster\(id\)"),
        (" + vc(v)", {}, "by=u"),
        (" + x", {}, "x is both"),
        (" + u", {}, "u.* collinear|collinear.* u"),
        (" + I(2 * z)", {}, r"I\(2 \* z\) is collinear with .*center\(z\)"),
        (" + C(g)", {}, r"C\(g\)\[T.b\] is collinear with g\[T.b\]"),
        ("", {"x": 3.0}, "x has one value|x does not vary"),
        ("", {"g": "a"}, "g has only one level"),
        ("", {"y": 1.0}, "y is 1 in every row"),
        ("", {"u": lambda d: d.u.round()}, "u needs at least 3 different values"),
        ("", {"x": lambda d: d.x.mask(d.index == 3, np.inf)}, "x is infinite in 1"),
        ("", {"y": lambda d: d.y.mask(d.index == 3, np.inf)}, "y is infinite in 1"),
        ("", {"x": np.nan}, r"No rows are left.*\(x\)"),
        ("", {"x": lambda d: d.x.astype(str).mask(d.index == 3, "oops")}, "also holds 'oops'"),
        ("", {"y": lambda d: d.g}, "exactly two levels"),
        (" + C(v)", {}, "300 rows"),
    ],
)
def test_impossible_fits_name_the_cause(fit, more, change, message):
    with pytest.raises(sv.SemivaryError, match=message):
        fit(panel().assign(**change), more)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "poisson"}, "negative|Gaussian"),
        ({"weights": "x"}, "weights cannot be negative"),
    ],
)
def test_negative_counts_and_weights_are_refused(fit, arguments, message):
    with pytest.raises(sv.SemivaryError, match=message):
        fit(panel(), **arguments)


def test_no_rows_too_many_cells_and_unknown_options(name, fit):
    with pytest.raises(sv.SemivaryError, match="no rows"):
        fit(panel().head(0))
    with pytest.raises(sv.SemivaryError, match=r"over the limit of [\d.]+ GB"):
        fit(simulate(34_000).assign(t=0), " + C(v)")
    with pytest.raises(TypeError, match="nonsense"):
        getattr(sv, CASES[name].model)(CASES[name].formula, panel()).fit(nonsense=1)


@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
@pytest.mark.parametrize(
    "change",
    [
        {"u": lambda d: (2 * d.u).round()},
        {"u": lambda d: (9 * d.u).round()},
        {"u": lambda d: d.u.clip(0.7)},
        {"u": lambda d: d.u + 20 * (d.u > 0.5)},
        {"u": lambda d: np.exp(12 * d.u)},
        {"x": lambda d: 1.0 * (d.x > 0) * (d.u > 0.5)},
    ],
)
def test_awkward_indexes_fit(fit, change):
    data = panel().assign(**change)
    results = fit(data)
    assert np.isfinite(results.bands(simultaneous=True)[["estimate", "lower", "upper"]]).all().all()
    assert results.resid.std() < 0.9 * data.y.std()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_is_reported(general, family):
    data = simulate(family=family).assign(y=lambda d: d.y * (d.g != "b"))
    with pytest.warns(sv.SemivaryWarning, match="separation"):
        results = general(data, family=family)
    assert not results.converged
    assert "separation" in str(results.summary())


def test_overdispersion_is_reported(general):
    with pytest.warns(sv.SemivaryWarning, match="overdispersed"):
        results = general(
            panel("negative_binomial"), family="poisson", options={"noise": "independent"}
        )
    assert "overdispersed" in str(results.summary())
    assert "overdispersed" in str(general(panel("negative_binomial"), family="poisson").summary())


def test_predicting_on_awkward_rows(name):
    results = clean(name)
    new = panel().drop(columns="y").query("g == 'b'").head(4).astype({"g": "category"})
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


def test_an_unseen_cluster_gets_the_population_curve(name, fit):
    data = panel()
    results = fit(data, CASES[name].clusters)
    close(
        results.predict(data.assign(id=99)),
        results.predict(data.drop(columns="id"), random_effects=False),
    )


def test_saving_and_pickling_keep_predictions_and_summary(fit, tmp_path):
    data = panel()
    results = fit(data, " + bs(v, df=4) + C(w, Sum)")
    results.save(tmp_path / "model.zip")
    for restored in (sv.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(results))):
        close(
            restored.get_prediction(data.head()).summary_frame(),
            results.get_prediction(data.head()).summary_frame(),
        )
        assert str(restored.summary()) == str(results.summary())


def test_cross_validation_refits_every_model(name):
    case = CASES[name]
    model = getattr(sv, case.model)(case.formula, panel())
    table = sv.cross_validate([(model, case.options)], folds=3)
    assert clean(name).resid.std() < table.rmse.iloc[0] < panel().y.std()


def test_labels_stay_text_in_every_format(name, fit):
    data = panel().rename(columns={"u": "$a_{$"}).replace({"g": {"b": "b<b>&", "c": "z5%"}})
    index = "s(u)" if name == "subgroup" else "by=u"
    results = fit(data, replace=(index, index.replace("u", "`$a_{$`")))
    summary = results.summary()
    assert max(map(len, str(summary).splitlines())) <= 80
    assert "&lt;b&gt;&amp;" in summary.as_html() and "<b>" not in summary.as_html()
    assert r"z5\%" in summary.as_latex() and r"\$a\_\{\$" in summary.as_latex()
    figure = results.plot()
    figure.canvas.draw()
    assert r"\$a_{\$" in figure.axes[0].get_xlabel()


def test_terms_picks_the_curves_of_bands_and_plots(name):
    results = clean(name)
    term = results.bands()["term"].iloc[-1]
    assert set(results.bands(terms=term)["term"]) == {term}
    assert term in results.plot(term).axes[0].get_title()
    with pytest.raises(sv.SemivaryError, match="nothing"):
        results.bands(terms="nothing")


def test_an_index_crowded_by_a_missing_value_code_is_refused(fit):
    data = panel()
    with pytest.raises(sv.SemivaryError, match=r"u reaches -99,?999, and nearly all rows"):
        fit(data.assign(u=data.u.mask(data.index == 3, -99999)))


def test_unused_columns_of_any_type_are_ignored():
    plain = panel().to_dict("list")
    odd = {
        "struct": pl.Series([{"a": 1, "b": "p"}] * 300),
        "array": pl.Series([[1, 2]] * 300, dtype=pl.Array(pl.Int64, 2)),
        "list": pl.Series([[1], [1, 2]] * 150),
        "bytes": pl.Series([b"p", None] * 150),
        "nothing": pl.Series([None] * 300),
        "huge": pl.Series([2**63 + 1, None] * 150, dtype=getattr(pl, "Int128", pl.UInt64)),
    }
    lists = {"struct": [{"a": 1}] * 300, "array": np.ones((300, 2)), "list": [[1], [1, 2]] * 150}
    expected = sv.Design.from_formula("y ~ x + g", plain).rows.matrix
    for data in (pl.DataFrame(plain).with_columns(**odd), plain | lists):
        close(sv.Design.from_formula("y ~ x + g", data).rows.matrix, expected)
        for column in lists:
            for term in (f"`{column}`", f"cluster({column})"):
                with pytest.raises(sv.SemivaryError, match=f"'{column}' holds .* not one number"):
                    sv.Design.from_formula(f"y ~ {term}", data)
