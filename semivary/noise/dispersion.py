"""Whether counts vary more than their family allows."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.families import Family
from semivary.smoothing.fit import Fit, pearson_scale
from semivary.smoothing.problem import Problem

#: Dispersion is flagged when it is this many standard errors above one (p about 0.001)...
_SIGNIFICANT = 3.1
#: ...and large enough to matter: standard errors are then 7% too small.
_NOTABLE = 1.15


def dispersion(problem: Problem, fit: Fit) -> float | None:
    """Pearson's dispersion of counts; None for other responses, and for 0/1 ones."""
    counts = fit.family.can_overdisperse(problem.y)
    return pearson_scale(problem, fit.family, fit.eta, fit.residual_dof) if counts else None


def is_overdispersed(problem: Problem, fit: Fit) -> bool:
    """Whether the dispersion is clearly above one."""
    ratio = dispersion(problem, fit)
    rows = fit.family, fit.eta, problem.weights, fit.residual_dof
    return ratio is not None and exceeds_one(ratio, *rows)


def exceeds_one(ratio: float, family: Family, eta: Array, weights: Array, dof: float) -> bool:
    """Whether a Pearson dispersion of counts is beyond chance, and large enough to matter."""
    if ratio < _NOTABLE:
        return False
    expected = weights * family.variance(family.inside(family.mean(eta)))
    variance = np.sum(2 + 6 * (family.alpha or 0) + 1 / expected.clip(0.01))
    return bool((ratio - 1) * dof > _SIGNIFICANT * np.sqrt(variance))
