"""Whether counts vary more than their family allows."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.families import Family
from semivary.settings.noise import DISPERSION_Z, NOTABLE_DISPERSION
from semivary.solve.fit import Fit, pearson_residuals, pearson_scale
from semivary.solve.problem import Problem


def dispersion(problem: Problem, fit: Fit) -> float | None:
    """Pearson's dispersion of counts; None for other responses, and for 0/1 ones."""
    counts = fit.family.can_overdisperse(problem.y)
    return pearson_scale(problem, fit.family, fit.eta, fit.residual_dof) if counts else None


def is_overdispersed(problem: Problem, fit: Fit) -> bool:
    """Whether the dispersion is clearly above one."""
    if not fit.family.can_overdisperse(problem.y):
        return False
    residuals = pearson_residuals(problem, fit.family, fit.eta)
    return exceeds_one(residuals, fit.family, fit.eta, problem.weights, fit.residual_dof)


def exceeds_one(residuals: Array, family: Family, eta: Array, weights: Array, dof: float) -> bool:
    """Whether counts' Pearson `residuals` are too large for chance, and by enough to matter.

    Each square is weighted by its precision. Those of small counts are so erratic that they would
    hide the evidence of the large ones, which are the rows that set the standard errors.
    """
    expected = weights * family.variance(family.inside(family.mean(eta)))
    precision = 1 / (2 + 6 * (family.alpha or 0) + 1 / expected.clip(0.01))
    kept = dof / len(residuals)
    ratio = np.average(residuals**2, weights=precision) / kept
    return bool(
        ratio >= NOTABLE_DISPERSION and (ratio - 1) * kept * np.sqrt(precision.sum()) > DISPERSION_Z
    )


def is_throughout(ratio: float) -> bool:
    """Whether overdispersion shows in Pearson's `ratio` too, and not only in the large counts."""
    return ratio >= NOTABLE_DISPERSION
