"""A few cases of the sweep. ``benchmarks/compatibility.py`` runs them all."""

import pytest
from helpers import ROOT
from sweep import CHOICES, DEFAULTS, Sweep, exercise, fit

#: These keep the cases quick. The seed draws the other choices.
PINNED = {
    "kernel": {"family": "Gaussian", "index": "`period=`", "clusters": "no clusters"},
    "grouped": {"family": "Gaussian", "clusters": "`random=0`"},
    "panel": {"family": "Gaussian", "lags": "`lag()`", "covariance": "the default"},
    "subgroup": {
        "family": "Gaussian",
        "clusters": "no clusters",
        "term": "a factor",
        "covariance": "the default",
        "weights": "no weights",
    },
}


@pytest.mark.parametrize("model", CHOICES["model"])
def test_every_member_answers_or_names_an_alternative(model):
    sweep = Sweep(seed=1)
    sweep.run({"model": model, **PINNED.get(model, {})})
    assert sweep.fitted and not sweep.faults


def test_the_sweep_notices_a_number_that_is_not_finite():
    class Broken:
        aic = float("nan")

        def plot(self):
            raise KeyError("x")

    assert set(exercise(Broken(), None)) == {"aic", "plot"}


def test_the_manual_has_a_row_for_every_choice():
    page = (ROOT / "docs" / "compatibility.md").read_text(encoding="utf-8")
    for factor in CHOICES.keys() - {"model"}:
        assert all(f"| {name} |" in page for name in list(CHOICES[factor])[1:])


def test_a_subgroup_fit_tests_its_constants():
    results = fit(DEFAULTS | {"model": "subgroup"}, 0)[0]
    assert results.t_test("z = 0").pvalue == pytest.approx(results.pvalues["z"], rel=1e-9, abs=0)
