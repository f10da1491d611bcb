"""The errors of predicting new rows of a series, given the residuals of rows nearby.

If R is the correlation of those residuals e, and c is theirs with the new rows, the new errors have
the mean A e, with A = c'R^-1. The prediction B_new theta + A e then has an error of covariance

    R_new - A c  +  (B_new - A B) Var(theta) (B_new - A B)',

which is universal kriging (Goldberger 1962). All of this is in the rows' standard deviations.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from semivary._arrays import Array
from semivary.noise.serial import Correlation
from semivary.noise.times import are_whole_steps

#: A row is predicted from this many on each side, and two seasons' more; and from so many at most.
_NEAR, _MOST_NEAR = 40, 800
#: New rows are taken in runs of about this many, or as many times that where none is given.
_RUN, _LONG_RUN = 150, 10


@dataclass(frozen=True)
class Kriging:
    """`step` is the unit of the `correlation`'s lags."""

    correlation: Correlation | None
    step: float
    regular: bool

    @property
    def depth(self) -> int:
        if self.correlation is None:
            return 0
        return min(_NEAR + 2 * self.correlation.season, _MOST_NEAR)

    def runs(self, times: Array, given: Array) -> Iterator[slice]:
        """Cut one series' new rows, in order, where a `given` response lets a run start afresh."""
        start = 0
        while start < len(times):
            later = np.flatnonzero(given[start + _RUN :])
            end = start + _RUN + min(later[0] + 1 if len(later) else len(times), _LONG_RUN * _RUN)
            yield slice(start, end := min(end, len(times)))
            start = end

    def nearest(self, known: Array, times: Array) -> Array:
        """The positions among some sorted `known` times of those that inform `times`."""
        places = np.unique(known.searchsorted(times))
        for depth in (self.depth, self.depth // 4):
            near = np.unique(places[:, None] + np.arange(-depth, depth))
            if len(near := near[(near >= 0) & (near < len(known))]) <= 2 * _MOST_NEAR:
                break
        return near

    def _correlations(self, times: Array) -> Array:
        if self.correlation is None:
            return np.eye(len(times))
        order = np.argsort(times, kind="stable")
        gaps = np.diff(times[order], prepend=times[order[0]]) / self.step
        if self.regular:  # months differ in length
            gaps = np.where(are_whole_steps(gaps), gaps.round(), gaps)
        ticks = np.cumsum(gaps)[np.argsort(order)]
        found = self.correlation.between(np.abs(ticks[:, None] - ticks), self.regular)
        return found + 1e-9 * np.eye(len(times))

    def __call__(self, known: Array, times: Array) -> tuple[Array, Array]:
        """A, and R_new - A c."""
        whole, k = self._correlations(np.append(known, times)), len(known)
        if not k:
            return np.zeros((len(times), 0)), whole
        weights = scipy.linalg.solve(whole[:k, :k], whole[:k, k:], assume_a="sym").T
        return weights, whole[k:, k:] - weights @ whole[:k, k:]
