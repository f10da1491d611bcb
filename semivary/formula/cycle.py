"""An index that repeats: the hour of the day, the day of the year, an angle."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.formula.axis import DAY, Axis, days_since, offsets_of, warn_of_offsets, with_dates
from semivary.formula.table import Values
from semivary.formula.text import arguments, as_call

#: The calendar's cycles: their days, and how a moment within each is written. A leap year fits
#: into 365 because 28 and 29 February share a day, so a date has the same place in every year.
CALENDAR = {"year": (365.0, "%d %b"), "week": (7.0, "%a %H:%M"), "day": (1.0, "%H:%M")}
_FEBRUARY_28 = 58
#: The days in a year of a time span, which has no calendar.
_MEAN_YEAR = 365.2425
#: A place in the cycle keeps this many digits, so that rounding does not split equal ones.
_DIGITS = 11


@dataclass(frozen=True)
class CyclicAxis(Axis):
    """An axis that repeats every `period` of its numbers. Results cover the cycle from `start`.

    Dates that follow a `calendar` cycle are read off the local clock, from an `origin` at which
    one begins.
    """

    def numbers(self, values: Values) -> Array:
        days = super().numbers(values)
        if not self.calendar or np.isnan(days).all():
            return days
        assert self.origin is not None
        dates = pd.DatetimeIndex(with_dates(values, self.name))
        if dates.tz is not None:
            dates = dates.tz_convert(self.origin.tz).tz_localize(None)
        if self.calendar != "year":
            return days_since(dates, self.origin.tz_localize(None))
        day = (dates.day_of_year - 1 + (dates - dates.normalize()) / DAY).to_numpy(dtype=float)
        day = day - dates.is_leap_year * (day - _FEBRUARY_28).clip(0, 2) / 2
        return day + self.period * (dates.year.to_numpy() - self.origin.year)

    def within(self, numbers: Array) -> Array:
        decimals = _DIGITS - int(np.ceil(np.log10(self.period)))
        place = np.round((numbers - self.start) % self.period, decimals)
        return self.start + np.where(place < self.period - 10.0**-decimals, place, 0)

    def extent(self, fitted: Array) -> tuple[float, float]:
        return self.start, self.start + self.period

    def labels(self, numbers: Array) -> pd.Index:
        if not self.calendar:
            return super().labels(numbers)
        assert self.origin is not None
        first, days = self.origin.tz_localize(None).as_unit("us"), np.asarray(numbers, dtype=float)
        if self.calendar == "year":
            years, days = np.divmod(days, self.period)
            first = pd.DatetimeIndex((years + first.year - 1970).astype(int).astype("M8[Y]"))
            days = days + first.is_leap_year * (days - _FEBRUARY_28).clip(0, 1)
        dates = (first + Axis(self.name, "span").labels(days)).as_unit("us").rename(self.name)
        standard = np.zeros(len(dates), bool)
        return dates.tz_localize(self.origin.tz, ambiguous=standard, nonexistent="shift_forward")

    def show(self, number: float) -> str:
        if not self.calendar:
            return super().show(number)
        moment = self.labels(np.array([number]))[0]
        return moment.strftime(CALENDAR[self.calendar][1])


def read_period(text: str, scope: Mapping[str, Any]) -> Any:
    """Evaluate the text after ``period=``. Two indexes have a pair, of which one may be None."""
    if (call := as_call(text)) and not call[0] and len(parts := arguments(call[1])[0]) == 2:
        return tuple(None if part == "None" else read_period(part, scope) for part in parts)
    try:
        period = eval(text, {"np": np}, scope)
    except Exception:
        period = None
    if isinstance(period, str) and period in CALENDAR:
        return period
    if isinstance(period, numbers.Real) and period is not True and 0 < float(period) < np.inf:
        return float(period)
    raise SemivaryError(
        f"period={text} must be one positive number in the units of the index, such as 24 or "
        f"2 * np.pi; or for dates one of {listing(map(repr, CALENDAR))}."
    )


def cyclic_axis(values: Values, name: str, period: float | str) -> CyclicAxis:
    """The axis of a periodic index. A number counts days, if the index is a time."""
    axis = Axis.of(values, name)
    if isinstance(period, tuple):
        raise SemivaryError(f"{name} is one index, so it takes one period, not {period}.")
    if not isinstance(period, str):
        start = _start(axis.numbers(values), period)
        return CyclicAxis(name, axis.kind, axis.origin, period, start)
    if axis.kind == "number":
        raise SemivaryError(
            f"period={period!r} is for dates, but {name} holds numbers. Give the period in its "
            "units, such as period=12 for months, or convert it with pd.to_datetime."
        )
    days = CALENDAR[period][0]
    if axis.origin is None:
        return CyclicAxis(name, "span", None, _MEAN_YEAR if period == "year" else days)
    if values.dtype == object:
        warn_of_offsets(name, offsets_of(values.dropna()))
    first = axis.origin.tz_localize(None).normalize()
    first -= DAY * {"year": first.day_of_year - 1, "week": first.day_of_week, "day": 0}[period]
    origin = first.tz_localize(axis.origin.tz, ambiguous=False, nonexistent="shift_forward")
    return CyclicAxis(name, "date", origin, days, 0.0, period)


def _start(numbers: Array, period: float) -> float:
    """Cycles begin at zero, unless the data stay within one that does not, as angles may."""
    low, high = numbers.min(), numbers.max()
    if high - low > period or (low >= 0 and high <= period):
        return 0.0
    return -period / 2 if max(-low, high) <= period / 2 else float(low)
