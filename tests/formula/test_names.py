"""The caller's own names in a formula, and the spellings of other packages."""

import gc
import re
import weakref

import numpy as np
import patsy
import pytest
from helpers import close, simulate

import semivary as sv

DATA = simulate()


def matrix(right, data=DATA, **options):
    return sv.Design.from_formula(f"y ~ {right}", data, **options).rows.matrix


@pytest.mark.parametrize("value", [5, "text", np.eye(3), np.ones(300)], ids=lambda v: "")
def test_a_variable_does_not_hide_the_formulas_functions(value):
    right = "vc(C(g, Sum), by=u) + s(v) + I(x**2) + center(z) + np.abs(x2) + scale(abs(w))"
    names = ["C", "I", "Q", "s", "vc", "center", "scale", "abs", "np"]
    names += ["Sum"] * (np.ndim(value) < 2)
    close(matrix(right, eval_env=dict.fromkeys(names, value)), matrix(right))


def test_C_and_I_are_syntax_but_other_functions_may_be_replaced():
    own = {"C": np.exp, "I": np.exp, "scale": np.exp}
    close(matrix("C(w) + I(x) + scale(z)", eval_env=own), matrix("C(w) + x + np.exp(z)"))


def test_one_name_as_both_function_and_variable_survives_saving(tmp_path):
    C = 0.5
    results = sv.vcm("y ~ C(x > C)", DATA).fit(noise="independent")
    close(results.design.rows.matrix[:, 1], DATA.x > C)
    results.save(tmp_path / "model.zip")
    close(sv.load(tmp_path / "model.zip").predict(DATA), results.fittedvalues)


class Subclass(sv.VCM):
    @classmethod
    def from_formula(cls, *args, **options):
        return super().from_formula(*args, **options)


def wrapper(right, data):
    return Subclass.from_formula(formula=f"y ~ {right}", data=data)


class Holder:
    def __init__(self, formula):
        self.formula = formula

    def build(self):
        return sv.vcm(self.formula, DATA)


def test_names_are_found_where_the_formula_was_written():
    def cube(values):
        return values**3

    shift, stray = 2.0, DATA.z.to_numpy()  # noqa: F841, the formulas read them
    close(wrapper("cube(x + shift)", DATA).design.rows.matrix[:, 1], cube(DATA.x + 2))
    close(Holder("y ~ cube(x)").build().design.rows.matrix[:, 1], cube(DATA.x))
    with pytest.raises(sv.SemivaryError, match="no column 'stray'"):
        Holder("y ~ stray").build()


def test_eval_env():
    def build(eval_env):
        k = 2  # noqa: F841
        return sv.vcm("y ~ I(k * x)", DATA, eval_env=eval_env).design.rows.matrix[:, 1]

    k = 3
    captured = patsy.EvalEnvironment.capture(0)
    for eval_env, expected in [(None, 2), (0, 2), (1, k), (captured, k), ({"k": 7}, 7)]:
        close(build(eval_env), expected * DATA.x)
    for eval_env, message in [(-1, "no column 'k'"), ("here", "eval_env must be")]:
        with pytest.raises(sv.SemivaryError, match=message):
            build(eval_env)


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("x.map(lambda z: z * 2) + z", "I(x * 2) + z"),
        ("I(z.map(lambda q, k=2: q * k) + x)", "I(z * 2 + x)"),
        ("np.array([z * 2 for z in z])", "I(z * 2)"),
        ("g.str.contains(r'[ab]')", "I(g != 'c')"),
        ("I(x * 1_000)", "I(x * 1000)"),
    ],
)
def test_pythons_own_syntax(term, plain):
    close(matrix(term), matrix(plain))


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("s(id, bs='re')", "cluster(id)"),
        ('s(id, x, bs="re")', "cluster(id, random=0 + x)"),
        ("s(id, by=x, bs='re')", "cluster(id, random=0 + x)"),
        ("s(u, by=x)", "vc(0 + x, by=u)"),
        ("s(u, by=g)", "0 + vc(g, by=u)"),
        ("s(u, k=8, bs='cr')", "s(u)"),
        ("s(u, k=5, fx=TRUE)", "cr(u, df=4, constraints='center')"),
        ("s(u, v, k=30)", "s(place(u, v))"),
        ("te(u, v)", "s(u, v)"),
        ("te(u, v, by=x)", "vc(0 + x, by=(u, v))"),
        ("te(u)", "s(u)"),
        ("ti(u, v)", "cr(u, df=4, constraints='center'):cr(v, df=4, constraints='center')"),
        ("x + z | id", "x + z + absorb(id)"),
        ("x | id + g^w", "x + absorb(id + g:w)"),
        ("z | g[x]", "z + absorb(g) + C(g):x"),
        ("(0 + x | id)", "cluster(id, random=0 + x)"),
        ("(x + z + v)^2", "(x + z + v)**2"),
        ("(z + x^2):v", "I(x**2)"),
        ("g + x %in% g", "x:g"),
        ("poly(x, 3)", "x + I(x**2) + I(x**3)"),
        ("ns(x, df=4)", "cr(x, df=4, constraints='center')"),
        ("i(g, ref='b')", "C(g, Treatment('b'))"),
        ("i(g, x)", "C(g):x"),
        ("diff(x)", "x.diff()"),
    ],
)
def test_a_foreign_spelling_is_given_ours_and_that_one_fits(theirs, ours):
    with pytest.raises(sv.SemivaryError, match=rf" {re.escape(ours)}([.;]| if| for)"):
        sv.vcm(f"y ~ {theirs}", DATA)
    assert sv.vcm(f"y ~ {ours}", DATA).fit(noise="independent").converged


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(u, id, bs='fs')", "cluster(id, random=s(u))"),
        ("y ~ (1 | g/id)", "cluster(g) + cluster(id)"),
        ("y ~ (1 | g:id)", "cluster(g:id)"),
        ("y ~ (x || id)", "Uncorrelated random effects are not fitted"),
        ("y ~ z | id | x ~ v", "z + x + absorb(id) + instrument(x, using=v)"),
        ("y ~ as.factor(id)", "Write C("),
        ("y ~ is.na(x)", "x.isna()"),
        ("y ~ l(x, 2)", "lag(x, 2)"),
        ("y ~ offset(log(w))", "exposure='w'"),
        ("cbind(y, w - y) ~ x", "y + I(w - y) ~"),
        ("y | trials(w) ~ x", "y + I(w - y) ~"),
    ],
)
def test_other_foreign_spellings(formula, message):
    with pytest.raises(sv.SemivaryError, match=re.escape(message)):
        sv.vcm(formula, DATA)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        ("quasipoisson", r"'poisson'.*X2"),
        ("quasi-binomial", r"'binomial'.*X2"),
        ("nbinom2", "write family='negative_binomial'"),
        ("probit", r"links.Probit\(\)"),
        ("poison", "Did you mean 'poisson'"),
        *(
            (other, "The families are")
            for other in ("inverse.gaussian", "betabinomial", "zipoisson")
        ),
    ],
)
def test_a_foreign_family_is_never_steered_to_another(family, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm("y ~ x", DATA, family=family)


@pytest.mark.parametrize("name", ["absorb", "instrument", "lags", "place", "survey"])
def test_a_users_function_keeps_its_meaning_beside_a_newer_term_of_its_name(name):
    data, names = simulate(), {name: lambda a, b: a * b**2}
    own = sv.vcm(f"y ~ vc(x, by=u) + {name}(z, v)", data, eval_env=names).fit()
    plain = sv.vcm("y ~ vc(x, by=u) + I(z * v**2)", data).fit()
    np.testing.assert_allclose(own.predict(data), plain.fittedvalues)


def test_a_fit_does_not_keep_the_one_before_it_alive():
    fit = sv.vcm("y ~ x", DATA).fit()
    first = weakref.ref(fit)
    fit = sv.vcm("y ~ z", DATA).fit()
    locals()  # before Python 3.13 a frame keeps its last snapshot, until it takes another
    gc.collect()
    assert first() is None
    slope = fit.params["z"]
    close(sv.vcm("y ~ I(z * fit.params['z'])", DATA).fit().params.iloc[1] * slope, slope)
