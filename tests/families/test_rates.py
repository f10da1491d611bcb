"""Rates given to a family of counts, and shares given without their trials."""

import numpy as np
import pytest
from helpers import simulate

import semivary as sv

RIGHT = " ~ vc(x, by=u) + z"


def counted():
    data, rng = simulate(400).assign(size=97), np.random.default_rng(0)
    eta = 0.3 * np.sin(6 * data.u) * data.x + 0.2 * data.z
    data["count"], data["wins"] = (
        rng.poisson(10 * np.exp(eta)),
        rng.binomial(97, 1 / (1 + np.exp(-eta))),
    )
    return data.assign(rate=data["count"] / 97, share=data.wins / 97)


@pytest.mark.parametrize(
    ("y", "family", "advice"),
    [
        ("rate", "poisson", "exposure="),
        ("rate", "negative_binomial", "exposure="),
        ("share", "binomial", "weights="),
    ],
)
def test_fractions_are_reported(y, family, advice):
    with pytest.warns(sv.SemivaryWarning, match=advice):
        sv.vcm(y + RIGHT, counted(), family=family).fit()


@pytest.mark.parametrize(
    ("y", "family", "weights"),
    [
        ("rate", "poisson", "size"),
        ("count", "poisson", "v"),
        ("share.round(3)", "binomial", "size"),
        ("share.astype('float32')", "binomial", "size"),
        ("wins + I(size - wins)", "binomial", "v"),
        ("I(share > 0.5)", "binomial", "v"),
    ],
)
@pytest.mark.filterwarnings("ignore:weights= ")
def test_counts_in_any_form_keep_a_scale_of_one(y, family, weights):
    assert sv.vcm(y + RIGHT, counted(), family=family, weights=weights).fit().scale == 1


@pytest.mark.parametrize(
    ("y", "counts", "family", "size"),
    [("rate", "count", "poisson", "exposure"), ("share", "share", "binomial", "weights")],
)
def test_fractions_get_the_errors_and_the_structure_of_their_counts(y, counts, family, size):
    right = sv.vcm(counts + RIGHT, counted(), family=family, **{size: "size"}).fit()
    with pytest.warns(sv.SemivaryWarning, match="scale estimated"):
        fit = sv.vcm(y + RIGHT, counted(), family=family).fit()
    assert fit.bse.z == pytest.approx(right.bse.z, rel=0.1)
    for model in (sv.sparse_vcm, sv.grouped_vcm):
        with pytest.warns(sv.SemivaryWarning, match="scale estimated"):
            found = model(y + " ~ vc(x + z + x2, by=u)", counted(), family=family).fit()
        kinds = found.structure["kind"]
        assert (kinds.x, kinds.x2) == ("varying", "zero") and kinds.z != "zero"
    sv.vcm(y + RIGHT, counted(), family=family).fit(scale="X2")  # as asked, so with no warning
