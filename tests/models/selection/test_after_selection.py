"""Bands, tests and intervals that allow for the selection."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import close
from scipy import optimize, stats

import semivary as sv
from semivary.models.selection.firmness import _SIZES, Firmness
from semivary.models.selection.wider import unpicked

AT, LIMITS = [0.2, 0.5, 0.8], ["se", "lower", "upper"]
MODELS = [sv.sparse_vcm, sv.grouped_vcm]


def simulate(n=300, seed=0):
    """Simulated: a varies, b is constant, c follows b and is zero, and so are d and g."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd")).assign(u=rng.random(n))
    data["c"] += data.b
    data["g"], data["id"] = rng.choice(list("pqr"), n), np.arange(n) % 30
    data["eta"] = 1 + np.sin(2 * np.pi * data.u) * data.a + 0.6 * data.b
    return data.assign(y=data.eta + 0.7 * rng.normal(size=n))


DATA, FORMULA = simulate(), "y ~ vc(a + b + c + d, by=u)"


@pytest.mark.parametrize("model", MODELS)
def test_a_dropped_term_gets_the_band_of_the_model_with_it_and_its_partner(model):
    results = model(FORMULA, DATA).fit()
    assert results.structure.kind.tolist() == ["constant", "varying", "constant", "zero", "zero"]
    wider, band = sv.vcm("y ~ vc(a + b + c, by=u)", DATA).fit(), results.bands(AT, terms="c")
    expected = wider.bands(AT, terms="c")
    close(band["se"], expected["se"], 1e-4)
    close(
        band[["lower", "upper"]], np.c_[expected.lower.clip(None, 0), expected.upper.clip(0)], 1e-4
    )
    assert not band["estimate"].any()
    close(results.test_zero("c").loc["c"], wider.test_zero().loc["c"], 1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_conditional_inference_is_that_of_the_selected_formula(model):
    default, given = (model(FORMULA, DATA).fit(inference=i) for i in ("selective", "conditional"))
    plain = sv.vcm(given.selected_formula, DATA).fit()
    close(given.bse, plain.bse)
    close(given.bands(AT, terms="a")[LIMITS], plain.bands(AT, terms="a")[LIMITS])
    assert "firmness" not in given.structure
    assert "conditional on" in str(given.summary())
    assert "allow for the selection" in str(default.summary())
    close(default.curves(), given.curves())
    close(default.params, given.params)
    assert (default.get_prediction(DATA).se_mean > given.get_prediction(DATA).se_mean).all()


def test_a_constant_is_adjusted_for_the_dropped_covariate_that_predicts_it():
    results = sv.sparse_vcm(FORMULA, DATA).fit()
    wider = sv.vcm("y ~ vc(0 + a, by=u) + b + c", DATA).fit()
    close(results.bse.b, np.hypot(wider.bse.b, wider.params.b - results.params.b), 1e-3)
    close(results.t_test("b = 0").pvalue, results.pvalues.b)


def test_members_of_a_group_get_bands_of_their_own():
    data = DATA.assign(y=DATA.y + np.sin(2 * np.pi * DATA.u) * DATA.d)
    results = sv.grouped_vcm(FORMULA, data).fit()
    assert results.structure.group.a == results.structure.group.d
    apart = sv.vcm("y ~ vc(a + d, by=u) + b", data).fit()
    close(results.bands(AT, terms="a - d")["se"], apart.bands(AT, terms="a - d")["se"], 1e-4)


@pytest.mark.parametrize(
    ("family", "more", "options"),
    [
        ("poisson", "", {}),
        ("binomial", "", {}),
        ("gaussian", " + cluster(id)", {}),
        ("gaussian", " + cluster(id, random=0)", {"smoother": "kernel", "bandwidth": 0.2}),
    ],
)
def test_every_term_has_a_band_that_holds_its_estimate(family, more, options):
    rng, eta = np.random.default_rng(1), DATA.eta
    drawn = {"poisson": rng.poisson(np.exp(eta)), "binomial": 1 * (rng.logistic(size=300) < eta)}
    model = sv.sparse_vcm(
        "y ~ vc(a + b + g, by=u)" + more, DATA.assign(y=drawn.get(family, DATA.y)), family=family
    )
    results = model.fit(**options)
    bands = results.bands(AT)
    assert bands.eval("lower <= estimate <= upper and 0 < upper - lower < 10").all()
    assert list(results.test_constant(["b", "g"]).dropna().index) == ["b", "g"]
    assert results.structure.firmness.between(0, 1).all()


def test_a_borderline_zero_is_not_called_firm():
    effect = smf.ols("I(y - eta) ~ d", DATA).fit()
    data = DATA.assign(y=DATA.y + (2.9 * effect.bse.d - effect.params.d) * DATA.d)
    structure = sv.sparse_vcm(FORMULA, data).fit().structure
    assert structure.kind.d == "zero"
    assert structure.firmness.d < 0.5 < structure.firmness.c < 0.99 < structure.firmness.a


def test_the_bayes_factors_are_ratios_of_normal_densities():
    rng = np.random.default_rng(0)
    columns, y = rng.normal(size=(12, 3)), rng.normal(size=12)
    scorer = Firmness.__new__(Firmness)
    scorer.unit = 1.0

    def density(*variances):
        return stats.multivariate_normal(cov=np.eye(12) + columns * variances @ columns.T).pdf(y)

    constant = np.mean([density(v, 0, 0) for v in _SIZES])
    varying = np.mean([density(v, 0.8 * w, 0.2 * w) for v in _SIZES for w in _SIZES])
    found = scorer._factors((columns.T @ columns)[None], (y @ columns)[None], 1)[0]
    close(found, np.log(np.array([density(0, 0, 0), constant, varying]) / density(0, 0, 0)))


def test_the_correction_for_being_picked_maximises_the_truncated_likelihood():
    def misfit(mean):
        return np.log(stats.norm.sf(3, mean) + stats.norm.cdf(-3, mean)) + (3.8 - mean) ** 2 / 2

    close(unpicked(np.array([3.8]), 3)[0], optimize.minimize_scalar(misfit, (2, 3.8)).x, 0.01)


def test_saved_and_pickled_results_keep_their_inference(tmp_path):
    results = sv.sparse_vcm(FORMULA, DATA).fit()
    bands = results.bands(AT)[LIMITS]
    results.save(tmp_path / "model.zip")
    for copy in (sv.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(results))):
        close(copy.bands(AT)[LIMITS], bands)
    with pytest.raises(sv.SemivaryError, match="inference"):
        sv.sparse_vcm(FORMULA, DATA).fit(inference="naive")
