"""instrument(): against linearmodels, and with curves against the simulated truth."""

import json

import numpy as np
import pandas as pd
import pytest
from economic_data import panel
from helpers import REFERENCE
from numpy.testing import assert_allclose

import semivary as sv

DATA = panel()
PEERS = json.loads((REFERENCE / "fixed_effects.json").read_text())
FORMULA = "y ~ vc(x, by=u) + w + instrument(x, using=z)"
AT = np.array([0.1, 0.3, 0.5, 0.9])


def simulate(strength, n=2000):
    rng = np.random.default_rng(0)
    u, w, z, other, shared, own = rng.uniform(size=n), *rng.normal(size=(5, n))
    x = strength(u) * z + 0.5 * w + shared
    y = u**2 + np.sin(3 * u) * x + w + shared + 0.5 * own
    return pd.DataFrame(dict(y=y, x=x, u=u, w=w, z=z, other=other))


@pytest.mark.parametrize(
    ("errors", "options"),
    [
        ("iid", {"cov_type": "nonrobust"}),
        ("HC0", {"cov_type": "HC0"}),
        ("HC1", {"cov_type": "HC1"}),
        ("unit", {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}),
        ("HAC", {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}),
    ],
)
def test_without_curves_it_equals_iv2sls(errors, options):
    results = sv.vcm("wage ~ w + d + instrument(d, using=z1 + z2)", DATA).fit(**options)
    peer, spare = PEERS[f"IV2SLS, {errors}"], results.test_overidentification()
    for member in ("params", "bse"):
        assert_allclose(getattr(results, member), pd.Series(peer[member]), 1e-8)
    # With robust errors, linearmodels gives the chi-square.
    strength = peer["first_stage"] / (1 if errors == "iid" else 2)
    assert_allclose(results.first_stage()["fvalue"], strength)
    if errors == "iid":
        assert_allclose(spare["statistic"], peer["sargan"] * results.df_resid / results.nobs)
    if errors == "HC0":
        assert_allclose(spare["statistic"], peer["wooldridge"])


def test_curves_are_found_where_least_squares_is_biased_whatever_the_units():
    data = simulate(np.ones_like)
    results = sv.vcm(FORMULA, data).fit(noise="independent")
    band, truth = results.bands(AT, terms="x"), np.sin(3 * AT)
    assert np.all(np.abs(band["estimate"] - truth) < 3 * band["se"]) and band["se"].max() < 0.12
    assert (sv.vcm("y ~ vc(x, by=u) + w", data).fit().curves(AT)["x"] - truth).min() > 0.3
    moved = data.assign(z=1000 - 50 * data["z"], x=data["x"] + 20)
    other = sv.vcm(FORMULA, moved).fit(noise="independent")
    assert_allclose(
        other.bands(AT, terms="x")[["estimate", "se"]], band[["estimate", "se"]], atol=2e-3
    )
    assert np.isnan(results.aic) and "AIC" not in str(results.summary())
    with pytest.raises(sv.SemivaryError, match="none is left to test"):
        results.test_overidentification()


def test_a_fading_instrument_is_named_and_widens_the_band():
    with pytest.warns(sv.SemivaryWarning, match=r"weak for u above 0\.[56]"):
        results = sv.vcm(FORMULA, simulate(lambda u: (1 - u / 0.7).clip(0))).fit()
    strength, band = results.first_stage(AT)["fvalue"], results.bands(AT, terms="x")
    assert strength.iloc[0] > 50 and strength.iloc[-1] < 5
    assert band["se"].iloc[-1] > 4 * band["se"].iloc[0]
    assert band["lower"].iloc[-1] < np.sin(3 * AT[-1]) < band["upper"].iloc[-1]
    assert not results.check().loc["instrument strength", "ok"]


def test_an_instrument_that_acts_directly_is_found():
    data = simulate(np.ones_like, 600)
    data = data.assign(
        x=data["x"] + data["other"], y=data["y"] + (1 + np.sin(3 * data["u"])) * data["other"]
    )
    results = sv.vcm(FORMULA.replace("=z", "=z + other"), data).fit(noise="independent")
    assert results.test_overidentification()["pvalue"] < 0.001
    assert not results.check().loc["overidentification", "ok"]


def test_instruments_that_move_two_terms_alike_are_weak():
    data = DATA.assign(e=DATA["d"] + DATA["x"] - DATA.groupby("unit")["x"].transform("mean"))
    with pytest.warns(sv.SemivaryWarning, match="are weak"):
        results = sv.vcm("wage ~ d + e + instrument(d + e, using=z1 + z2)", data).fit(
            cov_type="HC1"
        )
    assert results.first_stage()["fvalue"].max() < 10


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("wage ~ w + instrument(d, using=z1)", "not a term of the formula"),
        ("wage ~ d + z1 + instrument(d, using=z1)", "both a term and an instrument"),
        ("wage ~ d + w + instrument(d + w, using=z1)", "need as many instruments"),
        ("wage ~ d * w + instrument(d, using=z1)", "d:w is made from the endogenous d"),
        ("wage ~ d + vc(0 + w, by=d) + instrument(d, using=z1)", "no curve can be a function"),
        ("wage ~ d + instrument(d, using=I(d**2))", "cannot be an instrument"),
        ("wage ~ d + w + instrument(d, using=I(2 * w))", "In the first stage of d"),
        ("wage ~ d + absorb(unit) + instrument(d, using=state)", "In the first stage of d"),
        ("wage ~ d + instrument(d, using=wage)", "is the response"),
        ("wage ~ d + instrument(d, z1)", "using="),
        ("wage ~ d + instrument(d, using=z1) + cluster(unit)", "random=0"),
        ("wage ~ w | unit | d ~ z1", r"w \+ d \+ absorb\(unit\) \+ instrument\(d, using=z1\)"),
        ("wage ~ d + w | z1 + w", r"d \+ w \+ instrument\(d, using=z1\)"),
        ("wage ~ w + [d ~ z1]", r"d \+ instrument\(d, using=z1\)"),
    ],
)
def test_refusals_name_the_cause(formula, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(formula, DATA).fit()


def test_other_families_and_the_searches_refuse_it():
    with pytest.raises(sv.SemivaryError, match="Gaussian response"):
        sv.vcm("count ~ d + instrument(d, using=z1)", DATA, family="poisson")
    with pytest.raises(sv.SemivaryError, match="use vcm"):
        sv.sparse_vcm("wage ~ vc(d + w, by=u) + instrument(d, using=z1)", DATA)
