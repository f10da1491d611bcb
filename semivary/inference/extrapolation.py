"""What a spline cannot know of its curves away from the data.

Beyond the ends of the index and inside a long gap, each standardised curve may wander as a random
walk that gains one row's variance over the index's range. Beyond the ends it may also go on
changing as fast as it did within the data. Both add to the variance, and neither to the estimate.
For an endogenous column, the data end where its instruments fade.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from semivary._arrays import Array
from semivary.solve.first_stage import informed_values
from semivary.solve.layout import CURVATURE
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit

#: Slopes are taken over this many even steps.
_SLOPE_STEPS = 50


class Extrapolation:
    """The variance to add to a fit's own. The classical spline adds none.

    A kernel fit, whose pilot this is, asks for `gaps_only`.
    """

    def __init__(self, problem: Problem, fit: SplineFit, gaps_only: bool = False) -> None:
        self.problem, self.fit, self.gaps_only = problem, fit, gaps_only

    def variance(self, x: Array, indexes: tuple[Array, ...]) -> Array:
        """For sum_j x[k, j] * beta_j, each curve being read at its index's value in row k."""
        layout, variance = self.fit.layout, np.zeros(len(x))
        for i, at in enumerate(indexes if self.gaps_only or layout.style != CURVATURE else ()):
            if not x[:, layout.columns.along(i)].any():  # `at` may then be of another index
                continue
            outside, inside = (
                (basis := layout.bases[i]).beyond(at),
                basis.within_gaps(at, self._gaps[i]),
            )
            beyond = np.abs(outside) * (not self.gaps_only)
            rows, own = np.flatnonzero(beyond + inside), layout.columns.along(i)
            if len(rows):
                used = x[np.ix_(rows, own)]
                size = np.sum((used @ layout.mix[np.ix_(own, own)]) ** 2, axis=1)
                variance[rows] += self._row_variance * size * (beyond + inside)[rows]
                slopes = self._slopes(i, own)
                usual = np.sum(used @ (slopes.T @ slopes / len(slopes)) * used, axis=1)
                last = np.sum(used * slopes[np.where(outside[rows] < 0, 0, -1)], 1)
                variance[rows] += np.maximum(usual, last**2) * beyond[rows] ** 2
        for j, informed in self._informed.items():
            i = layout.columns.index[j]
            variance += self._faded(j, informed, indexes[i]) * self._departures(x, j, i) ** 2
        return variance

    def _faded(self, j: int, informed: Array, at: Array) -> Array:
        """The variance that column j's curve gains away from the `informed` values."""
        layout, i = self.fit.layout, self.fit.layout.columns.index[j]
        values = np.unique(self.problem.indexes[i])
        at, width = at.clip(values[0], values[-1]), np.ptp(values)
        beyond = np.abs(at.clip(informed[0], informed[-1]) - at) / width
        after = informed.searchsorted(at).clip(1, len(informed) - 1)
        low, high = informed[after - 1], informed[after]
        is_gap = values.searchsorted(high) > values.searchsorted(low) + 1
        inside = is_gap * ((at - low) * (high - at) / (high - low)).clip(0) / width
        size = np.sum(layout.mix[j, layout.columns.along(i)] ** 2)
        usual = np.mean(self._slopes(i, np.array([j])) ** 2)
        return self._row_variance * size * (beyond + inside) + usual * beyond**2

    @cached_property
    def _informed(self) -> dict[int, Array]:
        """For each endogenous column with a curve, the index's values where it has instruments."""
        problem, first = self.problem, self.fit.first_stage
        if problem.instruments is None or first is None or self.fit.layout.style == CURVATURE:
            return {}
        own = enumerate(problem.instruments.endogenous.tolist())
        found = {j: informed_values(problem, first, k) for k, j in own if problem.columns.varies[j]}
        return {j: values for j, values in found.items() if len(values) > 1}

    def _departures(self, x: Array, j: int, i: int) -> Array:
        """Column j about its mean, where the intercept's curve gives way to its own."""
        columns = self.problem.columns
        if columns.intercept is None or columns.index[columns.intercept] != i:
            return x[:, j]
        return x[:, j] - x[:, columns.intercept] * self.problem.x[:, j].mean()

    @cached_property
    def _gaps(self) -> list[Array]:
        each = zip(self.fit.layout.bases, self.problem.indexes, strict=True)
        return [basis.gaps(index) for basis, index in each]

    def _slopes(self, i: int, own: Array) -> Array:
        """The slopes of the index's curves along its range, taken to be of length one."""
        grid = self.fit.layout.bases[i].grid(_SLOPE_STEPS + 1)
        return np.diff(self.fit.coefficients(grid, own), axis=0) * _SLOPE_STEPS

    @cached_property
    def _row_variance(self) -> float:
        """On the link's scale. A count's weight stands for so many rows; others have no unit."""
        problem, fit = self.problem, self.fit
        weights = fit.family.working(problem.y, fit.eta, problem.precisions).weights
        rows = len(problem) if fit.family.has_scale else problem.weights.sum()
        return float(fit.scale * rows / weights.sum())
