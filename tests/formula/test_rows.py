"""Terms that fill gaps or read other rows, against statsmodels."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from every_model import CASES, panel, same_answer
from helpers import close, simulate
from hypothesis import given, settings
from hypothesis import strategies as st

import semivary as sv


def holed(seed=0, columns="zgy", n=90):
    data, rng = simulate(n, seed=seed, n_clusters=3), np.random.default_rng(seed)
    data["b"] = data.v > 0.5
    return data.assign(**{name: data[name].mask(rng.random(n) < 0.08) for name in columns})


def imputed(values):
    return values.fillna(0)


def checked(values):
    assert not values.isna().any()
    return values


def previous(values):
    return values.shift()


STEPS = [
    "{}.diff()",
    "{}.shift()",
    "{}.shift(-2)",
    "{}.rolling(3).mean()",
    "{}.rolling(4, min_periods=2, center=True).max()",
    "{}.ewm(alpha=0.5).mean()",
    "{}.cumsum()",
    "{}.rank()",
    "{}.groupby(id).shift()",
    "{}.groupby(g).transform('mean')",
    "{}.groupby(id).transform(imputed)",
    "{}.fillna(0)",
    "{}.fillna(x2)",
    "{0}.fillna({0}.median())",
    "{}.replace(np.nan, 1)",
    "{}.ffill()",
    "{}.interpolate()",
    "{}.clip(-1, 1)",
    "{}.abs()",
    "np.tanh({})",
    "I({0} - {0}.mean())",
    "I(x2 * {}.std())",
    "I({} * v)",
    "imputed({})",
    "previous({})",
]
ENDS = ["I({})"] * 6 + [
    "{}.isna()",
    "np.nan_to_num({})",
    "np.where({0}.notna(), {0}, -1)",
    "C({}.fillna(0) > 0)",
]
numbers = st.builds(
    lambda column, steps, end: end.format(steps[1].format(steps[0].format(column))),
    st.sampled_from("xz"),
    st.tuples(st.sampled_from(STEPS), st.sampled_from(["{}"] * 12 + STEPS)),
    st.sampled_from(ENDS),
)
labels = st.sampled_from(["g", "C(w, Sum)", "b", "g.fillna('none')", "g.shift()", "g.str.upper()"])
terms = numbers | labels | st.builds("{}{}{}".format, numbers, st.sampled_from(":*"), labels)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@settings(max_examples=40)
@given(
    st.sampled_from(["y", "y.diff()", "y.fillna(0)"]),
    st.lists(terms, min_size=1, max_size=3, unique=True),
    st.sampled_from(["", "z", "zgy", "xzgyw"]),
    st.integers(0, 99),
    st.booleans(),
)
def test_rows_and_coefficients_are_those_of_statsmodels(left, right, columns, seed, shuffle):
    data = holed(seed, columns)
    data = data.sample(frac=1, random_state=seed) if shuffle else data
    formula = f"{left} ~ {' + '.join(right)}"
    expected = smf.ols(formula, data).fit()
    exog = expected.model.exog
    try:
        actual = sv.vcm(formula, data).fit(noise="independent")
    except sv.SemivaryError as error:
        assert any(cause in str(error) for cause in ("collinear", "one level", "vary", "zero in"))
        singular = np.linalg.svd(exog / np.linalg.norm(exog, axis=0).clip(1e-9), compute_uv=False)
        assert singular[-1] < 1e-6
        return
    assert actual.resid.index.equals(expected.resid.index)
    close(actual.fittedvalues, expected.fittedvalues, 1e-6)
    if np.linalg.matrix_rank(exog) == exog.shape[1]:  # it keeps the levels of dropped rows
        close(actual.params.rename(squeezed)[map(squeezed, expected.params.index)], expected.params)
    close(actual.predict(data)[actual.resid.index], actual.fittedvalues)


def squeezed(name):
    return name.replace(" ", "").replace(".0]", "]")


@pytest.mark.parametrize("name", CASES)
def test_every_model_takes_them_as_if_they_were_columns(name, tmp_path):
    data = panel().assign(v=lambda d: d.v.mask(d.index % 9 == 4))
    results = CASES[name].fit(data, " + v.fillna(0) + w.diff()")
    expected = CASES[name].fit(data.assign(a=data.v.fillna(0), b=data.w.diff()), " + a + b")
    same_answer(results, expected)
    assert "299 used, 1 dropped (1 without a lag)" in str(results.summary())
    results.save(tmp_path / "model.zip")
    predicted = sv.load(tmp_path / "model.zip").predict(data.tail(20))
    close(predicted, [np.nan, *expected.fittedvalues.tail(19)])


@pytest.mark.parametrize(
    "term",
    [
        "I(z > 0)",
        "np.where(z > 0, 1, 0)",
        "C(z > z.median())",
        "I(g == 'a')",
        "C(g.astype(str))",
        "z.round().astype(int)",
        "I(z - np.median(z))",
        "I(x.fillna(0) * (z > 0))",
        "I(z > np.median(z))",
        "checked(z)",
        "bs(z, df=4)",
    ],
)
def test_a_gap_that_nothing_deals_with_drops_its_row(term):
    """statsmodels counts a comparison with a missing value as False, or fails."""
    data = holed(columns="g" if "(g" in term else "z")
    actual, expected = (sv.Design.from_formula(f"y ~ {term}", d) for d in (data, data.dropna()))
    assert actual.nobs == expected.nobs < len(data)
    close(actual.rows.matrix, expected.rows.matrix)


def test_transforms_learn_from_the_rows_used():
    data = holed().assign(v=lambda d: d.v.mask(d.y.isna(), 50), change=lambda d: d.z.diff())
    actual = sv.Design.from_formula("y ~ center(z.diff()) + bs(v, df=4)", data)
    used = data.dropna(subset=["y", "change"])
    close(
        actual.rows.matrix,
        sv.Design.from_formula("y ~ center(change) + bs(v, df=4)", used).rows.matrix,
    )


def test_values_are_matched_to_rows_by_their_labels():
    data = simulate(60, n_clusters=3).sample(frac=1, random_state=0)
    design = sv.Design.from_formula("y ~ 0 + z.groupby(id).rolling(2).mean()", data)
    expected = data.z.groupby(data.id).transform(lambda own: own.rolling(2).mean())
    close(design.transform(data).iloc[:, 0], expected)
    close(sv.Design.from_formula("y ~ 0 + z.sort_values()", data).rows.matrix[:, 0], data.z)
    with pytest.raises(sv.SemivaryError, match="other row labels"):
        sv.Design.from_formula("y ~ z.diff().sort_index()", data)
    data.index = pd.date_range("2020", periods=120)[::2]
    design = sv.Design.from_formula("y ~ 0 + z.rolling('7D').sum()", data)
    close(design.rows.matrix[:, 0], data.z.rolling("7D").sum())


def test_only_an_unexplained_gap_warns():
    with pytest.warns(sv.SemivaryWarning, match=r"np.log\(z.diff\(\)\) is undefined"):
        sv.Design.from_formula("y ~ np.log(z.diff())", simulate())
    with pytest.raises(sv.SemivaryError, match=r"z.diff\(\) is undefined .* 1 of the rows"):
        sv.Design.from_formula("y ~ z.diff()", simulate(), missing="raise")
    assert sv.Design.from_formula("y ~ z.fillna(0)", holed(0, "z"), missing="raise").nobs == 90


@pytest.mark.parametrize(
    "term", ["z.cumsum()", "z.diff().fillna(0)", "z.groupby(id).cumsum().shift()", "z.rank()"]
)
def test_a_term_that_would_change_its_meaning_predicts_only_the_fitted_frame(term):
    data = simulate().sort_values("id")
    results = sv.vcm(f"y ~ {term}", data).fit(noise="independent")
    close(results.predict(data).dropna(), results.fittedvalues)
    with pytest.raises(sv.SemivaryError, match="would mean something else"):
        results.predict(data.tail(55))


def test_predicting_single_rows():
    data = holed()
    results = sv.vcm("y ~ z.fillna(0) + g.fillna('a') + x.diff()", data).fit(noise="independent")
    with pytest.raises(sv.SemivaryError, match="neighbouring rows"):
        results.predict(data.head(1))
    empty = results.predict({"z": [None] * 2, "g": [None] * 2, "x": [1, 1]})
    close(empty, [np.nan, results.params["Intercept"]])
    results = sv.vcm("y ~ x.fillna(x.mean())", data).fit(noise="independent")
    with pytest.raises(sv.SemivaryError, match="would mean something else"):
        results.predict({"x": [1, None]})


def test_cross_validation_reads_the_whole_frame_but_never_a_held_out_response():
    data = simulate().assign(total=lambda d: d.z.cumsum())
    table = sv.cross_validate(["y ~ x + z.cumsum()", "y ~ x + total"], data, folds=2)
    close(table.rmse.iloc[0], table.rmse.iloc[1])
    with pytest.raises(sv.SemivaryError, match="depends on the other rows"):
        sv.cross_validate("y ~ y.groupby(id).transform('mean')", data, folds=2)


def test_a_file_from_before_gaps_could_be_filled_predicts_as_it_did(tmp_path):
    data = holed(columns="z")
    sv.vcm("y ~ z.fillna(0)", data.dropna()).fit().save(tmp_path / "new.zip")
    with (
        zipfile.ZipFile(tmp_path / "new.zip") as new,
        zipfile.ZipFile(tmp_path / "old.zip", "w") as old,
    ):
        document = json.loads(new.read("model.json"))
        for key in ("tolerated", "local", "fingerprint"):
            del document["design"]["expressions"]["z.fillna(0)"][key]
        for name in new.namelist():
            old.writestr(name, json.dumps(document) if name == "model.json" else new.read(name))
    assert sv.load(tmp_path / "new.zip").predict(data).notna().all()
    assert sv.load(tmp_path / "old.zip").predict(data).isna().equals(data.z.isna())


def test_lag_zero_is_not_lag_one():
    data = simulate(200).assign(t=np.arange(200))
    data["y"] = 3 * data.x + data.x.shift().fillna(0) + 0.01 * data.z
    results = sv.vcm("y ~ u + lags(x, 4) + cluster(time=t)", data).fit(noise="independent")
    effects = results.get_margeff().summary_frame().iloc[:, 0]
    close(effects[["lag(x, 0)", "lag(x)"]], [3, 1], 0.05)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_sorting_the_frame_in_place_changes_no_model():
    data, robust = simulate(), {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    model, expected = sv.vcm("y ~ x", data), sv.vcm("y ~ x", data.copy()).fit(**robust).bse
    data.sort_values("u", inplace=True)
    close(model.fit(**robust).bse, expected)


def test_what_cannot_follow_repeated_rows_is_refused():
    data = simulate(90).assign(k=[0, 1, 2] * 30)
    outside = {"loose": data.x.to_numpy()}
    with pytest.raises(sv.SemivaryError, match="loose must be a column"):
        sv.vcm("y ~ loose", data, freq_weights="k", eval_env=outside)
    with pytest.raises(sv.SemivaryError, match="would read the copies"):
        sv.vcm("y ~ x.shift()", data, freq_weights="k")
    with pytest.raises(sv.SemivaryError, match="must be a column"):
        groups = {"groups": data.id.to_numpy()}
        sv.vcm("y ~ x", data, freq_weights="k").fit(cov_type="cluster", cov_kwds=groups)


def test_ordered_labels_keep_their_order_in_new_rows(tmp_path):
    grades = ["low", "mid", "high"]
    data = simulate(90).assign(grade=pd.Categorical(grades * 30, grades, ordered=True))
    results = sv.vcm("y ~ I(grade >= 'mid')", data).fit()
    results.save(tmp_path / "fit")
    for fit in (results, sv.load(tmp_path / "fit")):
        close(fit.predict({"grade": grades}), results.fittedvalues[:3])
        close(fit.predict(fit.grid("grade")), results.fittedvalues[:3])
    with pytest.raises(sv.SemivaryError, match="no place for 'top'"):
        results.predict({"grade": ["top"]})
    unordered = data.assign(grade=data.grade.cat.as_unordered())
    results = sv.vcm("y ~ I((grade == 'mid') & (x > 0))", unordered).fit()
    close(results.predict({"grade": ["top"], "x": [1]}), [results.params["Intercept"]])


def test_terms_that_read_neighbouring_rows_say_what_they_cannot_do():
    with pytest.warns(sv.SemivaryWarning, match="compares a missing value in 2 of the rows"):
        sv.vcm("y ~ I(x.diff(2) > 0)", simulate())
    with pytest.raises(sv.SemivaryError, match="reads neighbouring rows"):
        sv.vcm("y ~ x + u.diff()", simulate()).fit().grid("x")


def test_zeros_and_ones_are_no_row_labels():
    data = simulate(90).set_axis([0, 1, 2] * 30)
    with pytest.raises(sv.SemivaryError, match="pass booleans"):
        sv.vcm("y ~ x", data, subset=(data.u > 0.3).astype(int))


def test_clusters_labelled_by_dates():
    data = simulate().assign(site=1)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(pd.factorize(data.id)[0], "D")
    results = sv.vcm("y ~ x + cluster(day)", data).fit()
    close(results.predict(rows := results.grid("x")), results.predict(rows, random_effects=False))
    crossed = sv.vcm("y ~ x + cluster(day:site)", data).fit()
    with pytest.warns(sv.SemivaryWarning, match="looks like the fitted"):
        crossed.predict(data.assign(day=data.day.astype(str)))
