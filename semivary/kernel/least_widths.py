"""How wide a window must be, at each point of the index, to determine the curves there.

A window is too thin if it fixes the predictor of a typical row at its centre less well than one
observation would: with G its Gram matrix and M the mean of xx' over all rows, tr(M G^-1) > 1.
G carries the working weights, so zero counts and separated rows count for almost nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array
from semivary.kernel.bandwidth import GRID, grid_for
from semivary.kernel.local import LeastWidths, LocalSmoother

#: The most that tr(M G^-1) may be.
_MOST_VARIANCE = 1.0
#: Widths are found at this many quantiles of the index, and at as many equally spaced points...
_KNOTS = 17
#: ...and then between them, this many times over, wherever a straight line would fall short.
_REFINEMENTS = 5
#: Halvings of the range of log widths, which leave an error of about 3%.
_BISECTIONS = 8
#: A width this far above the least one keeps the rows that made it enough off the window's edge.
_MARGIN = 1.1
#: With well-behaved covariates, a window needs about this many rows for each curve.
_ROWS_PER_CURVE = 2
#: A suspect is the cause of a wide window if it makes the window this many times as wide.
_MUCH = 1.5


@dataclass(frozen=True, eq=False)
class Support:
    """What the rows tell a local fit. `weights` are in units of one observation's precision."""

    smoother: LocalSmoother
    weights: Array
    clusters: Array | None = None

    @cached_property
    def _values(self) -> tuple[Array, Array]:
        """The distinct values of the index, and the weighted sums of xx' at each."""
        smoother = self.smoother
        starts = smoother.index.searchsorted(smoother.distinct)
        return smoother.distinct, np.add.reduceat(smoother.pairs * self.weights[:, None], starts)

    @cached_property
    def _typical(self) -> Array:
        return self.smoother.x.T @ self.smoother.x / len(self.weights)

    @cached_property
    def _narrowest(self) -> float:
        return float(grid_for(self.smoother.index)[-1])

    def suffices(self, at: Array, widths: Array) -> Array:
        """Whether the windows at the sorted points `at` determine the curves."""
        smoother, p = self.smoother, len(self._typical)
        sums = smoother.sums_over(*self._values, at, widths, 2 * smoother.degree + 1)
        local = smoother.solve(at, sums, 0)
        variance = np.einsum("kab,ab->k", local.inverse[:, :, :p], self._typical)
        return ~local.singular & (variance > 0) & (variance <= _MOST_VARIANCE)

    def _across_clusters(self, at: Array) -> Array:
        """How far a window must reach to keep a fit when any one cluster is left out."""
        if self.clusters is None:
            return np.zeros(len(at))
        order, sizes = np.argsort(self.clusters, kind="stable"), np.bincount(self.clusters)
        index, starts = self.smoother.index[order], np.cumsum(sizes) - sizes
        rank = min((self.smoother.degree + 1) * len(self._typical) + 1, len(sizes) // 2)
        nearest = (np.minimum.reduceat(self._apart(index, point), starts) for point in at)
        return np.array([np.partition(distances, rank)[rank] for distances in nearest])

    def _apart(self, index: Array, point: float) -> Array:
        distance = np.abs(index - point)
        return np.minimum(distance, 1 - distance) if self.smoother.cyclic else distance

    def needed(self, at: Array) -> Array:
        """The least half-widths, between the narrowest and the widest that are ever tried."""
        low, high = np.full(len(at), self._narrowest / _MARGIN), np.full(len(at), GRID[0])
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            enough = self.suffices(at, middle)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.minimum(_MARGIN * np.maximum(high, self._across_clusters(at)), GRID[0])

    def least_widths(self) -> LeastWidths:
        """Tabulate `needed` over the whole index."""
        even = np.linspace(0, 1, _KNOTS)
        at = np.union1d(even, np.quantile(self.smoother.index, even, method="nearest"))
        least = LeastWidths(at, self.needed(at))
        for _ in range(_REFINEMENTS):
            between = (least.at[1:] + least.at[:-1]) / 2
            widths = least(between)
            steep = np.abs(np.diff(np.log(least.widths))) > np.log(2)
            between = between[steep | (~self.suffices(between, widths) & (widths < GRID[0]))]
            if not len(between):
                break
            at, first = np.unique(np.append(least.at, between), return_index=True)
            least = LeastWidths(at, np.append(least.widths, self.needed(between))[first])
        return least

    def shortage(self, point: float, x: Array) -> tuple[str, int]:
        """Why the window at `point` must be wide; `x` holds the curves' columns as the user's.

        The answer is "clusters", "weights", "column" with its position, "values" or "rows". Each
        suspect is set right in turn, and is the cause if the window can then be much narrower.
        """
        at, index = np.array([point]), self.smoother.index
        even = replace(self, weights=np.full(len(index), self.weights.mean()))
        level = replace(self.smoother, x=np.ones((len(index), 1)))
        rows = Support(level, even.weights / (_ROWS_PER_CURVE * x.shape[1]), self.clusters)
        whole, plain, least = (part.needed(at)[0] for part in (self, even, rows))
        if whole > _MUCH * replace(self, clusters=None).needed(at)[0]:
            return "clusters", -1
        if whole > _MUCH * plain:
            return "weights", -1
        near = self._apart(index, point) < least
        if plain > _MUCH * least and np.ptp(x, axis=0).any():
            varying = np.flatnonzero(np.ptp(x, axis=0))
            shares = x[near][:, varying].var(axis=0) / x[:, varying].var(axis=0)
            return "column", int(varying[shares.argmin()])
        tied = np.sum(index == index[np.abs(index - point).argmin()])
        return "values" if tied > _ROWS_PER_CURVE * x.shape[1] else "rows", -1
