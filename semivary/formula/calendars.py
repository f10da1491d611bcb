"""The calendar that dates follow: how to count along it, and how it goes on.

A unit is "month", "day" or "local day" (any share of a day on the local clock). With none, time is
counted as it elapses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula.axis import DAY, Axis, days_since

#: So many daily dates with none at a weekend are business days.
_BUSINESS_DAYS = 10
#: Weekends and holidays move a monthly date by at most this many days.
_MONTHLY_SLACK = 6
_HOUR = pd.Timedelta(hours=1)

#: Gives the day that a calendar takes in each month, from arrays of datetime64[M].
_Rule = Callable[[Array], Array]


def _days(local: pd.DatetimeIndex) -> Array:
    return local.to_numpy().astype("M8[D]")


def _common_step(dates: pd.DatetimeIndex) -> int:
    return int(np.gcd.reduce(np.diff(dates.asi8)))


def unit_of(times: pd.Series) -> str:
    """The unit in which the dates lie on a grid."""
    dates = pd.DatetimeIndex(times.dropna().unique()).sort_values()
    local = dates.tz_localize(None)
    hours, days = local - local.normalize(), _days(local)
    if len(dates) < 2:
        return ""
    if hours.nunique() > 1 and (dates - dates.normalize()).nunique() > 1:
        if dates.tz is None or _common_step(dates) >= _common_step(local):
            shifted = dates.tz is not None and hours.max() - hours.min() <= _HOUR
            if not (shifted and len(set(days)) == len(days) and _is_uneven(dates)):
                return ""
        else:
            return "local day"
    return "month" if _is_monthly(local, days) else "day"


def _is_uneven(dates: pd.DatetimeIndex) -> bool:
    """Whether some step is no whole number of days, as when summer time skips the usual hour."""
    return bool(((dates[1:] - dates[:-1]) / DAY % 1 != 0).any())


def _is_monthly(local: pd.DatetimeIndex, days: Array) -> bool:
    if local.day.nunique() == 1 or local.is_month_end.all():
        return True
    months = days.astype("M8[M]")
    if len(set(months)) < len(months) or np.gcd.reduce(np.diff(days).astype(int)) >= 28:
        return False
    return bool(min(np.ptp(local.day), np.ptp(local.days_in_month - local.day)) <= _MONTHLY_SLACK)


def count(times: pd.Series, unit: str) -> Array:
    """Express dates as floats in a unit; NaN where they are missing."""
    dates = pd.DatetimeIndex(times)
    if not unit:
        return days_since(dates, pd.Timestamp("2000-01-01", tz=dates.tz))
    local = dates.tz_localize(None)
    if unit == "month":
        return (local.year * 12 + local.month).to_numpy(dtype=float)
    if unit == "day" and dates.tz is not None:  # summer time may skip the usual hour
        local = local.normalize()
    return days_since(local, pd.Timestamp("2000-01-01"))


def _monthly_rules(days: Array) -> Iterator[_Rule]:
    """The rules that monthly dates may follow, the plainest first."""

    def first(months: Array) -> Array:
        return months.astype("M8[D]")

    def last(months: Array) -> Array:
        return first(months + 1) - 1

    def fixed(offset: int) -> _Rule:
        return lambda months: np.minimum(first(months) + offset, last(months))

    def rolled(rule: _Rule, roll: str, steps: int = 0, week: str = "Mon Tue Wed Thu Fri") -> _Rule:
        return lambda months: np.busday_offset(rule(months), steps, roll, week)  # type: ignore[call-overload]

    months = days.astype("M8[M]")
    offsets = np.unique((days - first(months)).astype(int))[::-1]
    yield from (last, fixed(offsets[0]), rolled(last, "backward"), rolled(first, "forward"))
    yield lambda later: last(later) - (last(months[0]) - days[0])
    weekday = pd.Timestamp(days[0]).day_name()[:3]
    yield rolled(last, "backward", 0, weekday)
    yield rolled(first, "forward", offsets[0] // 7, weekday)
    for roll in ("modifiedfollowing", "modifiedpreceding"):
        yield from (rolled(fixed(offset), roll) for offset in offsets)


def later(last: pd.Series, fitted: pd.Series, unit: str, step: float, name: str) -> pd.Series:
    """The dates or spans `step` after the `last` ones, on the calendar that the `fitted` follow."""
    span = Axis(name, "span").labels(np.array([step]))[0]
    if abs(span - span.round("ms")) < span * 1e-9:  # the step was measured in floats
        span = span.round("ms")
    if not unit:
        return _in_unit_of(last, last + span)
    zone, local = last.dt.tz, pd.DatetimeIndex(last).tz_localize(None).as_unit("us")
    known = pd.DatetimeIndex(fitted).tz_localize(None).as_unit("us").round("ms").append(local)
    days, hour = _days(local), pd.Series(known - known.normalize()).mode()[0]
    if unit == "month":
        seen = np.unique(_days(known))
        rules = (r for r in _monthly_rules(seen) if (r(seen.astype("M8[M]")) == seen).all())
        if (rule := next(rules, None)) is None:
            raise SemivaryError(
                f"The dates in {name} are monthly, but no rule gives their days, as when holidays "
                "move them. Pass the new rows as data, in place of steps=."
            )
        days = rule(days.astype("M8[M]") + int(step))
    else:
        days, seen = days + int(step), np.unique(_days(known))
        if (
            len(seen) >= _BUSINESS_DAYS
            and np.is_busday(seen).all()
            and not np.is_busday(days).all()
        ):
            raise SemivaryError(
                f"The dates in {name} run from Monday to Friday, so each weekend is a gap, "
                "which steps= cannot cross. Number the trading days, and use that as the time."
            )
    moved = local + span if unit == "local day" else pd.DatetimeIndex(days.astype("M8[us]")) + hour
    summer = np.ones(len(moved), bool)
    moved = moved.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
    return _in_unit_of(last, pd.Series(moved, last.index))


def _in_unit_of(given: pd.Series, found: pd.Series) -> pd.Series:
    try:
        return pd.Series(found.array.as_unit(given.dt.unit, round_ok=False), found.index)
    except ValueError:
        return found
