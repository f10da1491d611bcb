"""Rows laid out along time, within their series."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from semivary._arrays import Array, as_slice, index_type, is_rising
from semivary.settings.noise import STEP_SLACK, STRAY_TIMES

#: The ticks of two series lie this far apart, which no correlation survives.
FAR = 1e6
#: Rows are seldom broken if a gap touches at most one in this many.
_STEADY_RUN = 5000


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Each row and the rows just before it, in time order, and the distinct patterns of lags.

    `counts` has the number of rows of each pattern; the last is the one with no gap. In a long
    table that is in time order and seldom broken, `odd` lists the rows of all the others.
    """

    rows: Array
    lags: Array
    pattern: Array
    counts: Array
    odd: Array | None

    @cached_property
    def apart(self) -> tuple[Array, Array]:
        """The different lags; and for each pattern, which is that between every two of its rows."""
        first, second = self.lags[:, :, None], self.lags[:, None]
        lags = np.where(np.maximum(first, second) >= FAR, FAR, np.abs(first - second))
        distinct, places = np.unique(lags.ravel(), return_inverse=True)
        return distinct, places.reshape(lags.shape)

    def squares(self, values: Array, scales: Array | None) -> Array:
        """By pattern, the sums of products of the rows' and their neighbours' values."""
        lagged = values[self.rows] if scales is None else values[self.rows] / scales[:, None]
        parts = np.split(lagged[np.argsort(self.pattern, kind="stable")], self.counts.cumsum()[:-1])
        return np.array([part.T @ part for part in parts])


@dataclass(frozen=True, eq=False)
class Times:
    """`order` sorts the rows by series and time. `gaps` holds the steps from the row before.

    If `regular`, the gaps are whole numbers of at least one. A series starts with a gap of `FAR`.
    """

    order: Array
    gaps: Array
    step: float
    regular: bool
    _neighbours: dict[int, Neighbours] = field(default_factory=dict, init=False)
    _seasons: dict[int, Times] = field(default_factory=dict, init=False)
    #: The last filter made for these rows, under its correlation.
    last_filter: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, times: Array, series: Array | None, ties: Array | None = None) -> Times:
        """Rows at one time are put in the order of `ties`, so that the frame's never matters."""
        keys = [key for key in (ties, times, series) if key is not None]
        order = np.arange(len(times)) if series is None and is_rising(times) else np.lexsort(keys)
        gaps = np.diff(times[as_slice(order)], prepend=np.nan)
        if series is not None:
            gaps[1:][np.diff(series[order]) != 0] = np.nan
        within = gaps[~np.isnan(gaps)]
        step, regular = _step(within)
        gaps = np.fmin(gaps / step, FAR)
        return cls(order, gaps.round() if regular else gaps, step, regular)

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def _in_order(self) -> bool:
        return is_rising(self.order)

    @cached_property
    def n_pairs(self) -> int:
        """The rows that follow another of their series."""
        return int(np.sum(self.gaps < FAR))

    @cached_property
    def longest(self) -> int:
        """The rows of the longest series."""
        return int(np.diff(np.flatnonzero(self.gaps >= FAR), append=len(self)).max())

    @cached_property
    def span(self) -> float:
        """The steps from the first row to the last, in the series that has the most."""
        return float(np.bincount(np.cumsum(self.gaps >= FAR), self.gaps * (self.gaps < FAR)).max())

    def nearest_ticks(self) -> Array | None:
        """If the times are regular but for a few, each row's whole number of steps; else None.

        A row that repeats a time is put one step after it.
        """
        within = self.gaps < FAR
        if self.regular or not within.any():
            return None
        gaps = self.gaps[within]
        if np.mean(~are_whole_steps(gaps)) > STRAY_TIMES:
            return None
        ticks = np.empty(len(self))
        ticks[self.order] = np.cumsum(np.where(within, self.gaps.round().clip(1), 1))
        return ticks

    def stretches(self, most: int, count: int = 4) -> tuple[Array, Times]:
        """At most `most` rows, in a few runs spread over the data, and their own layout."""
        if len(self) <= most:
            return np.arange(len(self)), self
        length = most // count
        starts = np.linspace(0, len(self) - length, count).astype(int)
        kept = (starts[:, None] + np.arange(length)).ravel()
        gaps = self.gaps[kept]
        gaps[::length] = FAR
        return self.order[kept], replace(self, order=np.arange(len(kept)), gaps=gaps)

    def take(self, rows: Array) -> Times:
        """The layout of some of the rows, given in rising order, in the same steps."""
        kept = np.flatnonzero(np.isin(self.order, rows))
        gaps = np.add.reduceat(self.gaps[: kept[-1] + 1], np.append(0, kept[:-1] + 1)).clip(max=FAR)
        return replace(self, order=rows.searchsorted(self.order[kept]), gaps=gaps)

    def by_season(self, season: int) -> Times:
        """The rows at each point of a cycle of `season` steps, as series of their own."""
        if season not in self._seasons:
            self._seasons[season] = self._by_season(season)
        return self._seasons[season]

    def _by_season(self, season: int) -> Times:
        ticks, series = np.cumsum(self.gaps * (self.gaps < FAR)), np.cumsum(self.gaps >= FAR)
        keys = series * season + ticks % season
        order = np.argsort(keys, kind="stable")
        gaps = np.where(
            np.diff(keys[order], prepend=-1), FAR, np.diff(ticks[order], prepend=0) / season
        )
        return Times(self.order[order], gaps, self.step * season, True)

    def neighbours(self, depth: int) -> Neighbours:
        """Up to `depth` rows before each. A missing one is the row itself, at a lag of `FAR`."""
        if depth not in self._neighbours:
            n, back = len(self), np.arange(depth + 1)
            small = index_type(n * (depth + 1))
            before = np.empty((n, depth + 1), small)
            for k in back:
                before[:, k] = np.arange(-k, n - k, dtype=small)
            near_gap = np.zeros(n + depth, bool)
            near_gap[np.flatnonzero(self.gaps != 1)[:, None] + back[:-1]] = True
            odd = np.flatnonzero(near_gap[:n])
            lags = np.cumsum(self.gaps[before[odd, :-1].clip(0)], axis=1).clip(max=FAR)
            lags, which = np.unique(lags, axis=0, return_inverse=True)
            lags = np.vstack([np.pad(lags, ((0, 0), (1, 0))), back])
            pattern = np.full(n, len(lags) - 1)
            pattern[odd] = which.ravel()
            before[odd] = np.where(lags[pattern[odd]] < FAR, before[odd], before[odd, :1])
            counts = np.append(np.bincount(which.ravel()), n - len(odd))
            steady = self._in_order and len(odd) < n / _STEADY_RUN
            if not self._in_order:
                place = np.empty(n, dtype=int)
                place[self.order] = np.arange(n)
                before, pattern = self.order.astype(small)[before[place]], pattern[place]
            self._neighbours[depth] = Neighbours(
                before, lags, pattern, counts, odd if steady else None
            )
        return self._neighbours[depth]

    def autocorrelation(self, values: Array, most: int) -> tuple[Array, Array]:
        """The correlation at lags 1 to `most`, and the number of pairs behind each."""
        slots = np.cumsum(self.gaps.round().clip(1, most + 1).astype(int))
        laid = np.zeros((2, fft.next_fast_len(int(slots[-1]) + most + 1, real=True)))
        laid[0, slots], laid[1, slots] = values[self.order], 1
        products, pairs = fft.irfft(np.abs(fft.rfft(laid)) ** 2, laid.shape[1])[:, 1 : most + 1]
        pairs = pairs.round()
        return products / pairs.clip(1) / max(np.mean(values**2), 1e-300), pairs


def are_whole_steps(gaps: Array) -> Array:
    """Flag the gaps, given in steps, that are one or more whole ones."""
    return np.abs(gaps - gaps.round().clip(1)) <= STEP_SLACK


def _step(gaps: Array) -> tuple[float, bool]:
    """The unit of time, and whether all gaps are whole numbers of it."""
    positive = gaps[gaps > 0]
    if not len(positive):
        return 1.0, False
    if gaps.min() > (1 - STEP_SLACK / 2) * gaps.max():
        return float(gaps.mean()), True
    typical = float(np.median(positive))
    if gaps.min() > typical / 3.5:
        shortest = positive[positive < 1.3 * positive.min()].mean()
        step = float(positive.sum() / np.round(positive / shortest).sum())
        for unit in (float(shortest), step):
            if np.abs(gaps / unit - np.round(gaps / unit)).max() <= STEP_SLACK:
                return unit, True
    return typical, False


def time_blocks(times: Times, long_run: float, fewest: int) -> Array:
    """Number each row's block of time. Blocks outlast the correlation, if `fewest` then fit."""
    length = max(min(round(5 * max(long_run, 1)), len(times) // fewest), 1)
    starts = times.gaps >= FAR
    position = np.arange(len(times))
    position -= np.maximum.accumulate(position * starts)
    blocks = np.empty(len(times), dtype=int)
    blocks[times.order] = np.cumsum(position % length == 0) - 1
    return blocks
