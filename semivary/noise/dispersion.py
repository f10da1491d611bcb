"""Whether counts vary more than their family allows."""

from __future__ import annotations

import numpy as np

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
    if ratio is None or ratio < _NOTABLE:
        return False
    expected = problem.weights * fit.family.variance(fit.family.inside(fit.family.mean(fit.eta)))
    variance = np.sum(2 + 6 * (fit.family.alpha or 0) + 1 / expected.clip(0.01))
    return bool((ratio - 1) * fit.residual_dof > _SIGNIFICANT * np.sqrt(variance))
