import re

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import close, simulate
from hypothesis import given
from hypothesis import strategies as st

import semivary as sv
from semivary.formula.parse import parse


def roles(formula, columns=()):
    return [(term.name, term.index) for term in parse(formula, columns).terms]


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("vc(x, by=u)", [("Intercept", "u"), ("x", "u")]),
        ("vc(0 + x, by=u)", [("Intercept", None), ("x", "u")]),
        ("vc(x - 1, by = u) + z", [("Intercept", None), ("x", "u"), ("z", None)]),
        ("0 + vc(x, by=u)", [("x", "u")]),
        ("vc(x, by=u) - 1", [("x", "u")]),
        ("z + vc(1, by=u)", [("Intercept", "u"), ("z", None)]),
        ("vc(x, by=u) + vc(z, by=u)", [("Intercept", "u"), ("x", "u"), ("z", "u")]),
        ("vc(x, by=u) + vc(z, by=v)", [("Intercept", "u"), ("x", "u"), ("z", "v"), ("s(v)", "v")]),
        ("s(z) + x", [("Intercept", None), ("s(z)", "z"), ("x", None)]),
        ("vc(x*z - z, by=u)", [("Intercept", "u"), ("x", "u"), ("x:z", "u")]),
        ("vc(0 + Q('a, b)'), by=np.log(u))", [("Intercept", None), ("Q('a, b)')", "np.log(u)")]),
    ],
)
def test_intercept_rules(right, expected):
    assert roles(f"y ~ {right}") == expected


def test_dot_takes_the_columns_not_otherwise_used():
    columns = ["y", "u", "id", "a", "b c", "d", "e"]
    names = [name for name, _ in roles("y ~ vc(. - d, by=u) + np.log(e) + cluster(id)", columns)]
    assert names == ["Intercept", "a", 'Q("b c")', "np.log(e)"]
    assert [name for name, _ in roles("y ~ 0 + .:a", ["y", "a", "b", "c"])] == ["b:a", "c:a"]
    data = simulate()[["y", "x", "u", "w"]]
    assert sv.Design.from_formula("y ~ vc(., by=u)", data, weights="w").names == ["Intercept", "x"]


leaves = st.sampled_from(["x", "z", "g", "C(w)", "np.exp(v)", "I(x + 1.5)", "bs(v, df=3)"])
sums = st.recursive(
    leaves,
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("+-*:/"), inner),
    max_leaves=5,
)


@given(st.sampled_from(["", "0 + ", "-1 + "]), sums, sums)
def test_ordinary_terms_are_coded_as_patsy_codes_them(start, first, second):
    data, right = simulate(80), f"{start}v + {first} + {second}"
    expected = patsy.dmatrix(right, data, return_type="dataframe")
    try:
        actual = sv.Design.from_formula(f"y ~ {right}", data).transform(data)
    except sv.SemivaryError as error:
        assert "repeats other terms" in str(error)
        assert any(span.start == span.stop for span in expected.design_info.term_slices.values())
        return
    assert sorted(actual.columns) == sorted(expected.columns)
    close(actual[expected.columns], expected, 1e-12)


@given(st.text("xu1 0+-:*()~,=.|`'vcsby", max_size=20))
def test_any_text_parses_or_gives_our_error(text):
    for formula in (f"y ~ {text}", f"y ~ vc({text}, by=u)"):
        try:
            parsed = parse(formula, ["x", "u", "q"])
        except (sv.SemivaryError, sv.SemivaryWarning) as error:
            assert re.fullmatch(r"(?s).{15,}[.?]", str(error))
            continue
        assert parsed.response == ("y",) and len(set(parsed.terms)) == len(parsed.terms)
        for code in (code for term in parsed.terms for code in term.factors):
            assert code in "xuq" or set(code) <= set(text + ' Q()"')
        assert parse(f"y ~ {formula[4:]} + w9", ["x", "u", "q"]).terms[-1].name == "w9"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ vc(xx, by=u)", "no column 'xx'. Did you mean 'x'"),
        ("y ~ x + max", "no column 'max'"),
        ("y ~ x + (1 | id)", r"cluster\(id\)"),
        ("y ~ x + (1 + x | id)", r"cluster\(id, random=1 \+ x\)"),
        ("y ~ vc(x)", r"vc\(x1 \+ x2, by=u\)"),
        ("y ~ vc(x, u)", "by=u"),
        ("y ~ vc(x, by=u):z", "term of its own"),
        ("y ~ vc(x, by=u).mean()", "term of its own"),
        ("y ~ vc(x, by=u) + x", "x is both varying with u and constant"),
        ("y ~ vc(x + z, by=u) - z", "does not reach inside"),
        ("y ~ 0 + vc(1 + x, by=u)", "removes the intercept"),
        ("y ~ vc(0 + g, by=u)", "which level is the reference"),
        ("y ~ x + vc(x:g, by=u)", "Move x inside vc"),
        ("y ~ s(u, by=x)", r"vc\(0 \+ x, by=u\)"),
        ("y ~ vc(x, by=g)", "numbers, dates or time spans"),
        ("y ~ x + offset(v)", "Pass offset="),
        ("y ~ x^2", r"I\(x\*\*2\)"),
        ("y ~ log(v)", r"np\.log"),
        ("y ~ vc(x, by=u", "closing"),
        ("vc(x, by=u)", "one ~"),
        ("y ~ x +", "term is missing"),
        ("y ~ y + x", "is the response"),
        ("y ~ x:y", "is the response"),
        ("y ~ s(y)", "is the response"),
        ("y ~ vc(x, by=y)", "is the response"),
        ("y ~ x + cluster(g, random=y)", "is the response"),
        ("y ~ lag(y)", r"cluster\(id, time=t\)"),
        ("y ~ vc(s(x), by=u)", "panel_vcam"),
        ("y ~ subgroup(x)", "subgroup_aplm"),
        ("y ~ x + cluster(id) + cluster(id, random=x)", "more than one cluster"),
        ("y + x ~ z", "negative|binomial"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(formula, simulate())


def test_a_power_outside_I_warns():
    with pytest.warns(sv.SemivaryWarning, match=r"I\(x\*\*2\)"):
        parse("y ~ x**2")


def test_thousands_of_terms():
    names = [f"x{j}" for j in range(3000)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 3002)), columns=["y", "u", *names])
    for right in (" + ".join(names), "."):
        design = sv.Design.from_formula(f"y ~ vc({right}, by=u)", data)
        close(design.transform(data)[names], data[names])
    assert len(parse(f"y ~ ({' + '.join(names[:700])}):u").terms) == 701


def test_the_callers_functions_and_values_are_seen():
    data, shift = simulate(), 2.0

    def cube(values):
        return values**3

    outside = data.v.to_numpy() * 2
    design = sv.Design.from_formula("y ~ cube(x + shift) + outside", data)
    close(design.rows.matrix[:, 1:], np.column_stack([cube(data.x + shift), outside]))


def test_new_rows_use_what_the_fit_learnt():
    data = simulate()
    design = sv.Design.from_formula(
        "y ~ center(x) + bs(v, df=4) + C(w, Sum) + g:standardize(z)", data
    )
    close(design.transform(data.iloc[[7]]), design.transform(data).iloc[[7]], 1e-12)


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "x.clip(x.quantile(0.01))", "C(x > x.median())"]
)
def test_an_expression_that_looks_at_other_rows_is_refused_on_new_ones(term):
    data = simulate()
    results = sv.vcm(f"y ~ vc({term}, by=u)", data).fit()
    with pytest.raises(sv.SemivaryError, match="depends on the other rows"):
        results.predict(data.head(1))


def test_from_arrays_equals_the_formula():
    data = simulate()
    design = sv.Design.from_arrays(*(data[c].to_numpy() for c in (["y"], ["x"], "u", "z")))
    arrays, formula = sv.VCM(design).fit(), sv.vcm("y ~ vc(x, by=u) + z", data).fit()
    close(arrays.curves(), formula.curves(), 1e-12)
    close(arrays.predict({"x1": data.x, "u": data.u, "z1": data.z}), formula.fittedvalues)
    with pytest.raises(sv.SemivaryError, match="same number of rows"):
        sv.Design.from_arrays(data.y, data.x[:5], data.u)


@pytest.mark.parametrize(
    "times",
    [
        np.arange(6),
        1990 + 5 * np.arange(6),
        np.arange(6) / 12,
        pd.date_range("2020-01-31", periods=6, freq="ME"),
        pd.date_range("2020-03-27", periods=6, tz="Europe/London"),
        pd.date_range("2020-03-29", periods=6, freq="h", tz="Europe/London"),
    ],
)
def test_lags_never_cross_a_cluster_or_a_gap(times):
    data = pd.DataFrame(
        {"id": np.repeat(["a", "b"], 6), "t": list(times) * 2, "y": np.arange(12.0)}
    )
    data = data.drop(index=2).sample(frac=1, random_state=0)
    design = sv.Design.from_formula("y ~ 0 + lag(y) + cluster(id, time=t)", data)
    lagged = design.transform(data)["lag(y)"].sort_index()
    close(lagged, [np.nan, 0, np.nan, 3, 4, np.nan, 6, 7, 8, 9, 10])
    assert design.dropped == {"without a lag": 3}


def test_a_lag_survives_other_missing_values_in_its_row():
    data = pd.DataFrame({"t": range(6), "y": [1.0, 2, 3, 4, 5, 6], "x": [1, np.nan, 1, 2, 3, 5]})
    design = sv.Design.from_formula("y ~ x + np.log(lag(y, 2)) + cluster(time=t)", data)
    close(design.rows.matrix[:, 2], np.log([1, 2, 3, 4]))
    with pytest.raises(sv.SemivaryError, match="repeats an earlier one"):
        sv.Design.from_formula("y ~ lag(y) + cluster(time=t)", data.assign(t=[0, 1, 1, 2, 3, 4]))


def test_a_dot_is_refused_where_it_would_stand_for_nothing():
    with pytest.raises(sv.SemivaryError, match="absorb"):
        parse("y ~ x + absorb(g + .)", ["z"])
    with pytest.raises(sv.SemivaryError, match=r"variance takes no .* dot"):
        sv.vcm("y ~ x", simulate()).fit(variance="x + .")
