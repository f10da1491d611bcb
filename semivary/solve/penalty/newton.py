"""Newton's method for a REML criterion, over smoothing parameters or variances.

The criterion is not convex, so the Hessian's eigenvalues are replaced by their sizes, and raised
where a step would be too long. Each step is then halved until it does no harm.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np
import scipy.linalg

from semivary._arrays import Array, inverse_of

#: No step along an eigenvector is longer than this.
LONGEST_STEP = 3.0
_MOST_STEPS = 100
#: Over a longer step than this, the Hessian changes too much for a secant to describe it.
_NEAR = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class Point:
    """The criterion at one position, with the given or REML scale."""

    position: Array
    criterion: float
    scale: float
    converged: bool = True


P = TypeVar("P", bound=Point)


@dataclass(frozen=True, eq=False)
class Penalised(Point):
    """The solution at a position, which holds the logs of smoothing parameters or prior variances.

    `penalty` is S, or its diagonal if that is all. `factor` is Cholesky's of H.
    """

    params: Array
    factor: Array
    penalty: Array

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


def _step(gradient: Array, hessian: Array) -> tuple[Array, bool]:
    """The step, and whether it is Newton's own. That needs no eigenvalues."""
    _, step, failed = scipy.linalg.lapack.dposv(hessian, -gradient, lower=True)
    if not failed and step @ step < LONGEST_STEP**2:
        return step, True
    values, vectors = np.linalg.eigh(hessian)
    along = gradient @ vectors
    curvature = np.maximum(np.abs(values), np.abs(along) / LONGEST_STEP + 1e-9)
    return -vectors @ (along / curvature), False


def minimise(
    solve: Callable[[Array], P],
    derivatives: Callable[[P], tuple[Array, Array]],
    start: Array,
    bounds: tuple[Array | float, Array | float],
    tolerance: float,
    squares: float,
    share: float = 0.0,
    exact: bool = True,
) -> P:
    """Descend until no part of the gradient exceeds the `tolerance`, or a `share` of the first.

    `derivatives` gives the gradient and the Hessian. `squares` is z'Wz, whose size sets the
    criterion's rounding error. In logs, a step on an `exact` Hessian leaves about its own length
    of the gradient, so the last derivatives need not be found.
    """
    (lower, upper), fit = bounds, solve(start)
    for count in range(_MOST_STEPS):
        (gradient, hessian), position = derivatives(fit), fit.position
        free = ((position < upper) | (gradient > 0)) & ((position > lower) | (gradient < 0))
        largest = np.abs(gradient[free]).max(initial=0)
        tolerance = tolerance if count else max(tolerance, share * largest)
        if largest < tolerance:
            return fit
        step = np.zeros(len(free))
        step[free], newton = _step(
            gradient[free], hessian if free.all() else hessian[free][:, free]
        )
        last, rounding = fit, 1e-13 * (abs(fit.criterion) + squares / fit.scale)
        for length in 0.5 ** np.arange(10):
            with suppress(np.linalg.LinAlgError):
                trial = solve(np.clip(position + length * step, lower, upper))
                if trial.criterion <= fit.criterion + rounding:
                    fit = trial
                    break
        if last.criterion - fit.criterion < rounding:  # no descent is left at this precision
            return fit
        if exact and newton and length == 1 and largest * np.abs(step).max() < tolerance:
            return fit
    return replace(fit, converged=False)


def with_secants(
    derivatives: Callable[[P], tuple[Array, Array]],
) -> Callable[[P], tuple[Array, Array]]:
    """Correct an approximate Hessian by the gradient's last changes, as BFGS does."""
    seen: list[tuple[Array, Array]] = []

    def corrected(point: P) -> tuple[Array, Array]:
        gradient, hessian = derivatives(point)
        seen[:] = [*seen[-len(gradient) :], (point.position, gradient)]
        for (start, before), (end, after) in pairwise(seen):
            step, change = end - start, after - before
            pulled = hessian @ step
            if np.abs(step).max() < _NEAR and min(step @ change, step @ pulled) > 0:
                hessian = hessian + np.outer(change, change) / (step @ change)
                hessian -= np.outer(pulled, pulled) / (step @ pulled)
        return gradient, hessian

    return corrected
