"""Numbers, dates and time spans as one kind of quantity, and the way back to their units."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing, warn
from semivary.formula.table import Values, normalise
from semivary.terms.base import Smooth
from semivary.terms.cyclic import CyclicBasis
from semivary.terms.spline import SplineBasis

#: In seconds, since pandas does arithmetic in the finer unit, and nanoseconds overflow.
DAY = pd.Timedelta(days=1).as_unit("s")
_OFFSET = r":\d\d(?:\.\d+)?\s*(?i:am|pm)?\s*(Z|UTC|[+-]\d\d:?\d\d)\s*$"
_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")


def with_dates(values: Values, name: str) -> Values:
    """Read text such as 1994-01-31 as dates; return anything else as it is."""
    if not isinstance(values, pd.Series) or values.dtype != object:
        return values
    present = values.dropna()
    if present.empty or not _ISO_DATE.match(str(present.iloc[0])):
        return values
    zoned = bool(offsets_of(present.iloc[:1]))
    dates = pd.to_datetime(values.str.strip(), format="ISO8601", errors="coerce", utc=zoned)
    stray = values[dates.isna() & values.notna()]
    if len(stray):
        raise SemivaryError(
            f"{name} holds dates, but also {listing(map(repr, stray.unique()), 3)}. "
            "Correct those values or make them missing."
        )
    return normalise(on_written_clock(dates, offsets_of(present)) if zoned else dates, name)


def offsets_of(text: pd.Series) -> set[str]:
    """The offsets from UTC that some written times end in, spelt as +01:00."""
    found = text.astype(str).str.extract(_OFFSET)[0].dropna().unique()
    return {f"{each[:3]}:{each[-2:]}" if each[0] in "+-" else "+00:00" for each in found}


def on_written_clock(dates: pd.Series, offsets: set[str]) -> pd.Series:
    """Dates in UTC, back at the one offset that they were written in. Several name no zone."""
    if len(offsets) != 1 or "+00:00" in offsets:
        return dates
    return dates.dt.tz_convert(*offsets)


def warn_of_offsets(name: str, offsets: set[str]) -> None:
    if len(offsets) > 1:
        warn(
            f"{name} has times at {listing(sorted(offsets))}, so its hours and days are read in "
            "UTC. For the local clock, name its zone, as with .dt.tz_convert('Europe/Paris')."
        )


def days_since(dates: Any, origin: pd.Timestamp) -> Array:
    """The days from `origin` to each date, however far apart they are and in whatever units."""
    dates = pd.DatetimeIndex(dates)
    try:
        spans = dates - origin
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        spans = dates.as_unit("us") - origin.as_unit("us")
    return (spans / DAY).to_numpy(dtype=float)


def _kind(values: Values, name: str) -> str:
    kinds = {"f": "number", "M": "date", "m": "span"}
    if values.dtype.kind not in kinds or values.ndim != 1:
        example = values.ravel()[0] if isinstance(values, np.ndarray) else values.dropna().iloc[0]
        raise SemivaryError(
            f"{name} must be one column of numbers, dates or time spans, but it holds values "
            f"such as {str(example)!r}. Convert it with pd.to_numeric or pd.to_datetime. "
            "In vc(x, by=u), by= is the index that the effect of x changes with."
        )
    return kinds[values.dtype.kind]


@dataclass(frozen=True)
class Axis:
    """How a quantity maps to numbers. Dates and spans count in days; dates from `origin`.

    The last three fields serve `cycle.CyclicAxis`.
    """

    name: str
    kind: str = "number"
    origin: pd.Timestamp | None = None
    period: float = 0.0
    start: float = 0.0
    calendar: str | None = None

    @classmethod
    def of(cls, values: Values, name: str) -> Axis:
        values = with_dates(values, name)
        kind = _kind(values, name)
        return cls(name, kind, values.min() if kind == "date" else None)

    def numbers(self, values: Values) -> Array:
        """Convert normalised values of this quantity to floats."""
        values = with_dates(values, self.name)
        if pd.isna(values).all():
            return np.full(len(values), np.nan)
        kind = _kind(values, self.name)
        if kind != self.kind:
            raise SemivaryError(f"{self.name} was fitted on {self.kind}s, but these are {kind}s.")
        if self.origin is not None:
            if values.dt.tz is None:
                values = values.dt.tz_localize(self.origin.tz)
            elif self.origin.tz is None:
                raise SemivaryError(
                    f"{self.name} was fitted on dates without a time zone, but these have one."
                )
            return days_since(values, self.origin)
        return values if kind == "number" else (values / DAY).to_numpy(dtype=float)

    @property
    def codes(self) -> tuple[str, ...]:
        """The expressions that it is computed from."""
        return (self.name,)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one row's numbers."""
        return ()

    def places(self, fitted: Array) -> Array:
        """Where on the axis the data lie, given the fitted rows' numbers."""
        return fitted

    def read(self, values: Mapping[str, Values]) -> Array:
        """`numbers`, as a new array, given the values of those expressions."""
        return np.array(self.numbers(values[self.name]))

    @property
    def smooth(self) -> Smooth:
        """The kind of curve that it carries."""
        return CyclicBasis.of(self.period) if self.period else SplineBasis()

    def within(self, numbers: Array) -> Array:
        """Move numbers by whole periods into the cycle that results cover."""
        return numbers

    def extent(self, fitted: Array) -> tuple[float, float]:
        """The stretch that curves are reported over, given the fitted rows' numbers."""
        return fitted.min(), fitted.max()

    def points(self, at: Any) -> Array:
        """Convert the user's ``at=`` to floats."""
        given = pd.Series([at] if np.ndim(at) == 0 else at)
        numbers = pd.api.types.is_numeric_dtype(given) and given.notna().any()
        if self.kind == "span" and (numbers or pd.api.types.infer_dtype(given) == "string"):
            given = pd.to_timedelta(given, errors="coerce")
            if numbers or given.isna().any():
                raise SemivaryError(f"at= takes spans such as '30 days' here, not {at!r}.")
        points = self.numbers(normalise(given, "at"))
        if not len(points) or not np.isfinite(points).all():
            raise SemivaryError(f"at= needs at least one value of {self.name}, and none missing.")
        return points

    def labels(self, numbers: Array) -> pd.Index:
        """Convert floats back to the quantity's own units."""
        if self.kind == "number":
            return pd.Index(numbers, name=self.name)
        micros = np.round(np.asarray(numbers) * 86_400e6).astype("timedelta64[us]")
        spans = pd.TimedeltaIndex(micros, name=self.name)
        if self.origin is None:
            return spans
        return (self.origin.as_unit("us") + spans).rename(self.name)

    def width(self, value: Any, option: str) -> float:
        """Convert a positive distance along the axis. For dates, a number counts days."""
        try:
            timed = self.kind != "number" and not pd.api.types.is_number(value)
            width = pd.Timedelta(value) / DAY if timed else float(value)
        except (TypeError, ValueError):
            width = np.nan
        if isinstance(value, bool) or not 0 < width < np.inf:
            raise SemivaryError(
                f"{option} must be a positive distance in the units of {self.name}, not {value!r}."
            )
        return width

    def width_label(self, width: float) -> Any:
        """Convert a distance back to the quantity's own units."""
        if self.kind == "number":
            return width
        return Axis(self.name, "span").labels(np.array([width]))[0]

    def show(self, number: float) -> str:
        """Write one value for a message or summary."""
        if self.kind != "date":
            return self.show_width(number)
        moment = self.labels(np.array([number]))[0]
        return moment.strftime("%Y-%m-%d" if moment == moment.normalize() else "%Y-%m-%d %H:%M")

    def show_width(self, width: float) -> str:
        """Write one distance for a message or summary."""
        number = f"{width:.0f}" if 1e4 <= abs(width) < 1e12 else f"{width:.4g}"
        return number if self.kind == "number" else f"{number} days"
