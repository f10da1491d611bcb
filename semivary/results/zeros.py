"""Whether counts hold far more zeros than their family allows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from semivary._arrays import Array
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.problem import uncounted
from semivary.results.checks import Check

#: An excess counts from this ratio to the expected number, and this many standard errors.
_NOTABLE, _SIGNIFICANT = 1.2, 3.1


def zeros_check(design: Design, family: Family, chances: Callable[[Array], Array]) -> Check | None:
    """Set the zeros against their expected number. `chances` gives the rows', from their trials."""
    y, ones = design.response.values, np.ones(design.nobs)
    if not family.can_overdisperse(y) or uncounted(design, family) or y.all():
        return None
    sizes, repeats = design.response.trials, ones if design.weights is None else design.weights
    if sizes is None:  # the weights are the trials of shares or the exposures of rates
        sizes, repeats = (repeats, ones) if (y % 1).any() else (ones, repeats)
    chance = chances(sizes)
    seen, expected = repeats @ (y == 0), repeats @ chance
    error = np.sqrt(repeats @ (chance * (1 - chance)) + 1)
    ok = seen < _NOTABLE * expected or seen - expected < _SIGNIFICANT * error
    evidence = f"{seen:,.0f} counts are zero, where the {family.label} fit expects {expected:,.0f}"
    wider = None if family.estimate_alpha else family.overdispersed()
    advice = (
        "Intervals for new rows will miss the zeros. "
        + (f"Try family={wider.name!r}, or fit" if wider else "Fit")
        + " whether the count is zero with family='binomial', and the other counts apart."
    )
    return Check("zeros", ok, evidence, advice)
