"""What a spline cannot know of its curves away from the data.

Beyond the ends of the index and inside a long gap, each standardised curve may wander as a random
walk that gains one row's variance over the index's range. Beyond the ends it may also go on
changing as fast as it did within the data. Both add to the variance, and neither to the estimate.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from semivary._arrays import Array
from semivary.smoothing.layout import CURVATURE
from semivary.smoothing.problem import Problem
from semivary.smoothing.spline import SplineFit

#: A gap is long beyond this share of the range, and this many of the usual steps between values.
_LONG_GAP, _USUAL_STEPS = 0.1, 4
#: Slopes are taken over this many even steps.
_SLOPE_STEPS = 50


class Away:
    """The variance to add to a fit's own. The classical spline adds none."""

    def __init__(self, problem: Problem, fit: SplineFit) -> None:
        self.problem, self.fit = problem, fit

    def variance(self, x: Array, indexes: tuple[Array, ...]) -> Array:
        """For sum_j x[k, j] * beta_j, each curve being read at its index's value in row k."""
        layout, variance = self.fit.layout, np.zeros(len(x))
        for i, at in enumerate(indexes if layout.style != CURVATURE else ()):
            beyond, inside = self._distances(i, at)
            rows, own = np.flatnonzero(beyond + inside), np.flatnonzero(layout.columns.index == i)
            if len(rows):
                used = x[np.ix_(rows, own)]
                size = np.sum((used @ layout.mix[np.ix_(own, own)]) ** 2, axis=1)
                variance[rows] += self._row_variance * size * (beyond + inside)[rows]
                slopes = self._slopes(i, own)
                usual = np.sum(used @ (slopes.T @ slopes / len(slopes)) * used, axis=1)
                last = np.sum(
                    used * slopes[np.where(at[rows] < layout.bases[i].breaks[0], 0, -1)], 1
                )
                variance[rows] += np.maximum(usual, last**2) * beyond[rows] ** 2
        return variance

    def _distances(self, i: int, at: Array) -> tuple[Array, Array]:
        """As shares of the range: the distance beyond it, and a tied walk's variance in a gap."""
        basis = self.fit.layout.bases[i]
        (low, high), at = basis.breaks[[0, -1]], basis.wrapped(at)
        inside = np.zeros(len(at))
        for start, end in self._gaps[i]:
            inside += ((at - start) * (end - at) / (end - start)).clip(0)
        return np.maximum(low - at, at - high).clip(0) / (high - low), inside / (high - low)

    @cached_property
    def _gaps(self) -> list[Array]:
        gaps = []
        for index, basis in zip(self.problem.indexes, self.fit.layout.bases, strict=True):
            values = np.union1d(index, basis.breaks[-1:])  # around a circle, back to the first
            steps = np.diff(values)
            long = steps > max(_LONG_GAP * np.ptp(values), _USUAL_STEPS * np.median(steps))
            gaps.append(np.column_stack([values[:-1][long], values[1:][long]]))
        return gaps

    def _slopes(self, i: int, own: Array) -> Array:
        """The slopes of the index's curves along its range, taken to be of length one."""
        breaks = self.fit.layout.bases[i].breaks
        grid = np.linspace(breaks[0], breaks[-1], _SLOPE_STEPS + 1)
        return np.diff(self.fit.coefficients(grid, own), axis=0) * _SLOPE_STEPS

    @cached_property
    def _row_variance(self) -> float:
        """On the link's scale. A count's weight stands for so many rows; others have no unit."""
        problem, fit = self.problem, self.fit
        weights = fit.family.working(problem.y, fit.eta, problem.precisions).weights
        rows = len(problem) if fit.family.has_scale else problem.weights.sum()
        return float(fit.scale * rows / weights.sum())
