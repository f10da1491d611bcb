"""Serial correlation: its forms, and the filter that undoes it.

Each row is replaced by the error of its best prediction from the few rows before it, at their
true lags (Vecchia 1988). That is exact for AR(1) with any gaps and for AR(p) without gaps.
Otherwise it is the exact filter of a correlation very near the stated one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
import scipy.sparse

from semivary._arrays import Array
from semivary.noise.times import FAR, Neighbours, Times
from semivary.solve.filtering import Filter, Steady

#: A correlation with a long memory is predicted from this many rows...
_DEEP = 12
#: ...or from this many, where the lags differ in more than so many ways.
_SHALLOW, _MOST_PATTERNS = 4, 500
#: Beyond this many steps, a regular series is taken to have forgotten.
_LONGEST_LAG = 2000
#: Runs of rows that are taken as independent miss this share of a long-run variance.
_RUN_BIAS = 0.02


@dataclass(frozen=True, eq=False)
class Taps:
    """For each pattern of the rows' neighbours, the `weights` of the row and of each of those."""

    near: Neighbours
    weights: Array
    logdet: float


def _solve_each(squares: Array, sides: Array) -> Array:
    """Solve positive definite systems. Many small ones are quicker by elimination, all at once."""
    if len(sides) <= _MOST_PATTERNS:
        return np.linalg.solve(squares, sides[..., None])[..., 0]
    rows = np.concatenate([squares.T, sides.T[None]]).swapaxes(0, 1).copy()
    for k in range(len(rows)):
        pivot = rows[k, k + 1 :] / rows[k, k]
        rows[:, k + 1 :] -= rows[:, k, None] * pivot
        rows[k, k + 1 :] = pivot
    return rows[:, -1].T


@dataclass(frozen=True)
class Correlation:
    """An ARMA(p, 1) process, times an AR(1) at the lag of a `season`.

    Attributes
    ----------
    partial : tuple of float
        The partial autocorrelations of the AR part. Any in (-1, 1) give a stationary process.
    share : float
        At irregular times the correlation at lag h is share * partial[0]**h.
    """

    partial: tuple[float, ...] = ()
    ma: float | None = None
    share: float | None = None
    season: int = 0
    seasonal: float | None = None

    @property
    def values(self) -> list[float]:
        return [*self.partial, *(v for v in (self.ma, self.share, self.seasonal) if v is not None)]

    def with_values(self, values: Sequence[float]) -> Correlation:
        rest = iter(map(float, values))
        partial = tuple(next(rest) for _ in self.partial)
        ma, share, seasonal = (
            None if v is None else next(rest) for v in (self.ma, self.share, self.seasonal)
        )
        return Correlation(partial, ma, share, self.season, seasonal)

    @cached_property
    def _levinson(self) -> tuple[Array, Array]:
        """The AR coefficients, and the AR part's correlations at lags 0 to p."""
        ar, correlations = np.zeros(0), [1.0]
        for partial in self.partial:
            left = 1 - ar @ correlations[1:]
            correlations.append(float(ar @ correlations[:0:-1] + partial * left))
            ar = np.append(ar - partial * ar[::-1], partial)
        return ar, np.array(correlations)

    @property
    def ar(self) -> Array:
        return self._levinson[0]

    def _table(self, most: int) -> Array:
        """The correlations at lags 0 to `most`, without the season."""
        ar, start = self._levinson
        polynomial = np.append(1, -ar)
        push = np.zeros(most + len(start) + 1)
        push[: len(start)] = np.convolve(start, polynomial)[: len(start)]
        table = scipy.signal.lfilter([1], polynomial, push)
        if self.ma:
            table = (1 + self.ma**2) * table[:-1] + self.ma * (
                table[1:] + np.append(table[1], table[:-2])
            )
        return table[: most + 1] / table[0]

    def autocorrelation(self, most: int) -> Array:
        """The correlations at lags 0 to `most`."""
        table = self._table(most + _LONGEST_LAG) * (1 if self.share is None else self.share)
        table[0] = 1
        if self.seasonal:
            cycles = np.arange(-(_LONGEST_LAG // self.season), _LONGEST_LAG // self.season + 1)
            lags = np.abs(np.arange(most + 1)[:, None] - self.season * cycles)
            table = table[lags] @ self.seasonal ** np.abs(cycles)
        return table[: most + 1] / table[0]

    def between(self, lags: Array, regular: bool) -> Array:
        """The correlations at any lags, in steps."""
        if not regular:
            return np.where(lags > 0, self._at(lags, False), 1.0)
        most = int(min(lags.max(initial=0), _LONGEST_LAG)) + 1
        return np.interp(lags, np.arange(most + 1), self.autocorrelation(most), right=0)

    @property
    def long_run(self) -> float:
        """How many times the variance of a long mean exceeds that of independent rows."""
        return float(2 * self.autocorrelation(_LONGEST_LAG // 4).sum() - 1)

    @cached_property
    def run_length(self) -> int:
        """The rows in a run so long that the runs' sums all but add up to the long-run variance."""
        correlations = self.autocorrelation(_LONGEST_LAG)
        missed = 2 * np.abs(correlations) @ np.arange(len(correlations))
        return int(missed / max(self.long_run, 0.01) / _RUN_BIAS) + 2

    def _at(self, lags: Array, regular: bool) -> Array:
        if not regular:
            share = 1 if self.share is None else self.share
            rate = np.log(max(self.partial[0], 1e-300))
            return share * np.exp((rate * lags).clip(-700)) * (lags < FAR)
        if len(self.values) == 1:
            return self.partial[0] ** lags.clip(max=_LONGEST_LAG) * (lags <= _LONGEST_LAG)
        most = int(min(lags[lags < FAR].max(), _LONGEST_LAG))
        return np.append(self._table(most), 0)[lags.clip(max=most + 1).astype(int)]

    def filter(self, times: Times) -> Filter:
        """The filter that leaves uncorrelated rows of the same variance."""
        if (known := times.last_filter.get(self)) is None:
            known = self._filter(times)
            times.last_filter.clear()
            times.last_filter[self] = known
        return known

    def _filter(self, times: Times) -> Filter:
        if not self.season:
            return self._stage(times)
        assert self.seasonal is not None
        cycle = Correlation((self.seasonal,))._stage(times.by_season(self.season))
        if not self.partial:
            return replace(cycle, order=times.order, stages=(cycle,))
        near = self._stage(times)
        logdet = cycle.logdet + near.logdet
        return Filter(cycle.matrix @ near.matrix, times.order, logdet, stages=(near, cycle))

    def taps(self, times: Times) -> Taps:
        """The filter without any season, by pattern of lags."""
        depth = len(self.partial)
        if self.ma is not None or self.share is not None:
            varied = len(times.neighbours(_SHALLOW).lags) > _MOST_PATTERNS
            depth = _SHALLOW if varied else _DEEP
        near = times.neighbours(max(min(depth, times.longest - 1), 1))
        lags, size, (distinct, places) = near.lags, near.lags.shape[1], near.apart
        among = self._at(distinct, times.regular).take(places)
        among[:, np.arange(size), np.arange(size)] = 1 + 1e-12
        slopes = _solve_each(among[:, 1:, 1:], among[:, 1:, 0])
        left = (1 - np.sum(slopes * among[:, 0, 1:], axis=1)).clip(1e-10)
        weights = np.column_stack([np.ones(len(lags)), -slopes]) / np.sqrt(left)[:, None]
        return Taps(near, weights, float(np.log(left) @ near.counts))

    def _stage(self, times: Times) -> Filter:
        taps, n = self.taps(times), len(times)
        near, size = taps.near, taps.weights.shape[1]
        parts = (
            taps.weights.take(near.pattern, axis=0).ravel(),
            near.rows.flatten(),
            np.arange(0, n * size + 1, size, dtype=near.rows.dtype),
        )
        matrix = scipy.sparse.csr_array(parts, shape=(n, n))
        if near.odd is None or size > _DEEP:  # NumPy convolves only a few taps quickly
            return Filter(matrix, times.order, taps.logdet)
        return Filter(matrix, times.order, taps.logdet, Steady(taps.weights[-1], near.odd))
