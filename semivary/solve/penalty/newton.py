"""Newton's method for a REML criterion, over the logs of smoothing parameters or prior variances.

The criterion is not convex, so the Hessian's eigenvalues are replaced by their sizes, and raised
where a step would be too long. Each step is then halved until it does no harm.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array, inverse_of

#: No step along an eigenvector is longer than this.
LONGEST_STEP = 3.0
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Penalised:
    """The solution at one position, `log_smoothing`.

    `penalty` is S, or its diagonal if that is all. `factor` is Cholesky's of H, and `scale` is
    the given or REML scale.
    """

    params: Array
    factor: Array
    penalty: Array
    log_smoothing: Array
    criterion: float
    scale: float
    converged: bool = True

    @cached_property
    def inverse(self) -> Array:
        """H^-1, which a step that is refused never needs."""
        return inverse_of(self.factor)

    @property
    def edf(self) -> Array:
        """Each parameter's effective degrees of freedom: the diagonal of H^-1 B'WB."""
        if self.penalty.ndim == 2:
            return 1 - np.sum(self.penalty * self.inverse, axis=1)
        return 1 - self.penalty * self.inverse.diagonal()


def minimise(
    solve: Callable[[Array], Penalised],
    derivatives: Callable[[Penalised], tuple[Array, Array]],
    start: Array,
    bounds: tuple[Array | float, Array | float],
    tolerance: float,
    squares: float,
) -> Penalised:
    """Descend until no part of the gradient exceeds the `tolerance`.

    `derivatives` gives the gradient and the Hessian. `squares` is z'Wz, whose size sets the
    criterion's rounding error.
    """
    (lower, upper), fit = bounds, solve(start)
    for _ in range(_MOST_STEPS):
        (gradient, hessian), position = derivatives(fit), fit.log_smoothing
        free = ((position < upper) | (gradient > 0)) & ((position > lower) | (gradient < 0))
        if np.abs(gradient[free]).max(initial=0) < tolerance:
            return fit
        values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        along, step = gradient[free] @ vectors, np.zeros(len(free))
        curvature = np.maximum(np.abs(values), np.abs(along) / LONGEST_STEP + 1e-9)
        step[free] = -vectors @ (along / curvature)
        last, rounding = fit, 1e-13 * (abs(fit.criterion) + squares / fit.scale)
        for length in 0.5 ** np.arange(10):
            with suppress(np.linalg.LinAlgError):
                trial = solve(np.clip(position + length * step, lower, upper))
                if trial.criterion <= fit.criterion + rounding:
                    fit = trial
                    break
        if last.criterion - fit.criterion < rounding:  # no descent is left at this precision
            return fit
    return replace(fit, converged=False)
