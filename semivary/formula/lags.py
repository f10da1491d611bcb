"""Finding the row k steps earlier in the same cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula import calendars
from semivary.formula.axis import Axis, with_dates
from semivary.formula.table import Values

#: A time may miss the grid by this share of a step, which allows for rounded fractions.
_SLACK = 0.02


def _count(times: Values, unit: str, name: str) -> Array:
    """Express times as floats in the clock's unit."""
    if times.dtype.kind == "M":
        return calendars.count(times, unit)
    if unit:
        raise SemivaryError(f"{name} was fitted on dates, but these values are not dates.")
    return Axis.of(times, name).numbers(times)


@dataclass(frozen=True)
class Clock:
    """The grid that times lie on: `step` is the smallest distance between two of them."""

    name: str
    unit: str
    step: float

    @classmethod
    def of(cls, times: Values, name: str) -> Clock:
        times = with_dates(times, name)
        unit = calendars.unit_of(times) if times.dtype.kind == "M" else ""
        counts = _count(times, unit, name)
        gaps = np.diff(np.unique(counts[np.isfinite(counts)]))
        gaps = gaps[gaps > 1e-7 * gaps.max(initial=0)]
        if not gaps.size:
            raise SemivaryError(f"lag() needs at least two different values of {name}.")
        if (gaps == np.round(gaps)).all():
            return cls(name, unit, float(np.gcd.reduce(gaps.astype(np.int64))))
        return cls(name, unit, float(gaps.sum() / np.round(gaps / gaps.min()).sum()))

    def ticks(self, times: Values) -> Array:
        """Number the times by step, from the earliest; NaN where the time is missing."""
        counts = _count(with_dates(times, self.name), self.unit, self.name)
        steps = (counts - np.min(counts[~np.isnan(counts)], initial=np.inf)) / self.step
        if (np.abs(steps - np.round(steps)) > _SLACK).any() or np.isinf(steps).any():
            raise SemivaryError(
                f"lag() needs the values of {self.name} to lie on a regular grid, and they do "
                "not. Use a column that numbers the periods 1, 2, 3, ..."
            )
        return np.round(steps)


def earlier_rows(clusters: Array, ticks: Array, k: int, name: str) -> Array:
    """Return the position of the row `k` ticks earlier in the same cluster, or -1."""
    placed = np.flatnonzero((clusters >= 0) & ~np.isnan(ticks))
    stride = int(ticks[placed].max(initial=0)) + k + 1
    keys = pd.Index(clusters[placed].astype(np.int64) * stride + ticks[placed].astype(np.int64))
    if not keys.is_unique:
        raise SemivaryError(
            f"lag() needs one row per cluster and value of {name}, but the row at position "
            f"{placed[keys.duplicated().argmax()]} repeats an earlier one. Remove the duplicates."
        )
    found = keys.get_indexer(keys - k)
    source = np.full(len(ticks), -1)
    source[placed] = np.where(found >= 0, placed[found], -1)
    return source
