"""Rows laid out by series and period, for sums over their lags."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy
import scipy.linalg
import scipy.sparse

from semivary._arrays import (
    Array,
    group_sums,
    index_type,
    is_rising,
    ranks,
)


class Timeline:
    """Rows laid out by series and then by period, with one empty slot between series per lag."""

    def __init__(self, periods: Array, series: Array | None = None, maxlags: int = 0) -> None:
        self._series = series
        rank = self.slot = periods
        if series is not None:
            rank = ranks(series * (periods.max() + 1) + periods)
            self.slot = rank + series * max(maxlags, 1)
        self.tied, self.length = rank.max() + 1 < len(rank), int(self.slot.max()) + 1

    @cached_property
    def starts(self) -> Array:
        """The first slot of each series."""
        if self._series is None:
            return np.zeros(1, int)
        starts = np.full(self._series.max() + 1, self.length)
        np.minimum.at(starts, self._series, self.slot)
        return starts[starts < self.length]

    def adder(self, weights: Array, span: int = 1) -> Any:
        """The sparse matrix that weighs the rows, and adds them up by runs of `span` slots."""
        n = len(self.slot)
        small = index_type(self.length + n)
        rows, shape = np.arange(n + 1, dtype=small), (-(-self.length // span), n)
        if self.length == n and is_rising(self.slot):
            starts = np.append(rows[:n:span], rows[n])
            return scipy.sparse.csr_array((weights, rows[:n], starts), shape=shape)
        parts = weights, self.slot.astype(small) // span, rows
        return scipy.sparse.csc_array(parts, shape=shape).tocsr()

    def lay(self, values: Array) -> Array:
        return group_sums(values, self.slot, self.length)

    def previous(self, values: Array) -> Array:
        """Each row's predecessor's values; zero at the start of a series."""
        return np.concatenate([values[:1] * 0, self.lay(values)])[self.slot]

    def following(self, values: Array) -> Array:
        return np.concatenate([self.lay(values), values[:1] * 0])[self.slot + 1]

    def recur(self, values: Array, rho: float, backward: bool) -> Array:
        """Run v_t + rho * (the result at t - 1, or at t + 1) along each series."""
        direction = slice(None, None, -1 if backward else 1)
        laid = self.lay(values)
        for series in np.split(laid, self.starts[1:]):
            series[direction] = scipy.signal.lfilter([1], [1, -rho], series[direction], axis=0)
        return laid[self.slot]
