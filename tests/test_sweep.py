"""A few cases of the sweep. ``benchmarks/compatibility.py`` runs them all."""

import pytest
from helpers import ROOT
from sweep import CHOICES, DEFAULTS, Sweep, exercise, fit


@pytest.mark.parametrize("model", CHOICES["model"])
def test_every_member_answers_or_names_an_alternative(model):
    sweep = Sweep(seed=1)
    slow = {"family": "Gaussian"} if model in ("kernel", "grouped", "subgroup") else {}
    sweep.run({"model": model, **slow})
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
