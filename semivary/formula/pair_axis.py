"""An index with two columns, and the checks on a map's coordinates."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing, warn
from semivary.formula.axis import Axis
from semivary.formula.cycle import cyclic_axis
from semivary.formula.pairs import Pair
from semivary.formula.table import Values
from semivary.formula.text import NAME, quote
from semivary.settings.smoothing import STRAY_SITE
from semivary.terms.place import Place
from semivary.terms.sites import Coverage, Frame, on_sphere, stray_sites
from semivary.terms.surface import Bivariate
from semivary.terms.tensor import Tensor

_LONGITUDE = re.compile(r"(?<![a-z])(lon|long|lng|longitude)(?![a-z])", re.IGNORECASE)
_LATITUDE = re.compile(r"(?<![a-z])(lat|latitude)(?![a-z])", re.IGNORECASE)
#: In kilometres.
_EARTH_RADIUS = 6371.0


@dataclass(frozen=True)
class PairAxis(Axis):
    """Its numbers have a column for each of its `parts`. `kind` is that of a `Pair`.

    A map has a `frame`.
    """

    parts: tuple[Axis, ...] = ()
    frame: Frame | None = None

    @property
    def codes(self) -> tuple[str, ...]:
        return tuple(part.name for part in self.parts)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2,)

    def read(self, values: Mapping[str, Values]) -> Array:
        return self._checked(np.column_stack([part.read(values) for part in self.parts]))

    def _checked(self, numbers: Array) -> Array:
        if self.kind == "sphere":
            _check_degrees(self.codes, numbers)
        return numbers

    def within(self, numbers: Array) -> Array:
        return np.column_stack([a.within(v) for a, v in zip(self.parts, numbers.T, strict=True)])

    @property
    def smooth(self) -> Bivariate:
        return Place.over(self.frame) if self.frame else Tensor(tuple(p.period for p in self.parts))

    def points(self, at: Any) -> Array:
        """From a frame or a dict that has both columns, or from pairs of values."""
        if isinstance(at, pd.MultiIndex):
            at = at.to_frame() if set(at.names) == set(self.codes) else list(at)
        if isinstance(at, Mapping) or hasattr(at, "columns"):
            names = {quote(str(k)): k for k in getattr(at, "columns", at)}
            names |= {k: k for k in names.values()}
            columns = [at[names[code]] for code in self.codes if code in names]
        else:
            pairs = at if isinstance(at, np.ndarray) else np.array(at, dtype=object).tolist()
            pairs = [pairs] if np.ndim(pairs) == 1 else pairs
            columns = [list(own) for own in zip(*pairs, strict=True)] if np.ndim(pairs) == 2 else []
        if len(columns) != 2 or np.size(columns[0]) != np.size(columns[1]):
            raise SemivaryError(
                f"A point of {self.name} has two values. Give pairs of them, or a frame with the "
                f"columns {listing(self.codes)}."
            )
        each = zip(self.parts, columns, strict=True)
        return self._checked(np.column_stack([part.points(own) for part, own in each]))

    def labels(self, numbers: Array) -> pd.Index:
        each = zip(self.parts, numbers.T, strict=True)
        return pd.MultiIndex.from_arrays([part.labels(own) for part, own in each])

    def show(self, number: Any) -> str:
        each = zip(self.parts, number, strict=True)
        return f"({', '.join(part.show(value) for part, value in each)})"

    def show_distance(self, distance: float) -> str:
        """Write a distance in the frame's units."""
        assert self.frame is not None
        if self.frame.sphere:
            return f"{self.show_width_of(distance * self.frame.unit * _EARTH_RADIUS)} km"
        return self.show_width_of(distance * self.frame.unit)

    def show_width_of(self, width: float) -> str:
        return self.parts[0].show_width(float(f"{width:.2g}"))


def pair_axis(pair: Pair, values: Mapping[str, Values], periods: Any, response: Array) -> PairAxis:
    """The axis of the fitted rows. Their `response` only breaks the ties of a symmetric map."""
    if periods is not None and (pair.kind != "pair" or not isinstance(periods, tuple)):
        way_out = "give one for each index, as in period=(24, None)"
        if pair.kind != "pair":
            way_out = "degrees wrap by themselves in place(lon=a, lat=b)"
        raise SemivaryError(f"{pair.name} cannot take that period=: {way_out}.")
    parts = tuple(
        cyclic_axis(values[code], code, period) if period else Axis.of(values[code], code)
        for code, period in zip(pair.codes, periods or (None, None), strict=True)
    )
    axis = PairAxis(pair.name, pair.kind, parts=parts)
    if pair.kind == "pair":
        return axis
    if timed := [part.name for part in parts if part.kind != "number"]:
        raise SemivaryError(
            f"{timed[0]} holds times, but a place has two distances in one unit. For indexes in "
            f"different units write ({', '.join(pair.codes)})."
        )
    sites = axis.read(values)
    if not np.isfinite(sites).all():
        raise SemivaryError(f"{pair.name} is infinite in some rows. Correct or remove them.")
    marks = (response - response.mean()) ** 2
    frame = Frame.of(sites, pair.kind == "sphere", marks)
    return PairAxis(pair.name, pair.kind, parts=parts, frame=frame)


def _check_degrees(codes: tuple[str, ...], numbers: Array) -> None:
    lon, lat = numbers.T
    for code, values, low, high in ((codes[1], lat, -90, 90), (codes[0], lon, -180, 360)):
        if (outside := (values < low) | (values > high)).any():
            swapped = np.abs(lon).max() <= 90 and lat.min() >= -180 and lat.max() <= 360
            advice = (
                f"The two look swapped: write place(lon={codes[1]}, lat={codes[0]})."
                if swapped and outside.mean() > 0.5
                else "Check for swapped values, or codes that mean missing. For coordinates that "
                f"are not degrees, write place({', '.join(codes)})."
            )
            raise SemivaryError(
                f"{code} lies outside {low} to {high} degrees in {outside.sum():,} of the rows, "
                f"as at {values[outside][0]:g}. {advice}"
            )


def check_product(index: str) -> None:
    """Warn of ``by=lon*lat``, which is one number and no map."""
    names = [name.strip() for name in index.split("*")]
    if len(names) == 2 and all(map(NAME.fullmatch, names)):
        lon, lat = names[::-1] if _LATITUDE.search(names[0]) else names
        if _LONGITUDE.search(lon) and _LATITUDE.search(lat):
            warn(
                f"{index} is one index, their product. For a map write place(lon={lon}, lat={lat})."
            )


def check_sites(axis: PairAxis, sites: Array, labels: pd.Index) -> None:
    """Refuse a map with too few sites, and warn of coordinates that look like mistakes."""
    assert axis.frame is not None
    points, (first, second) = axis.frame(sites), axis.codes
    if not any(len(Coverage(some).sites) >= 4 for some in (points[:1000], points)):
        raise SemivaryError(
            f"{axis.name} needs at least 4 different sites. With fewer, use their labels, as in "
            "x * C(site)."
        )
    swapped = _LATITUDE.search(first) and _LONGITUDE.search(second)
    if axis.kind == "sphere" and swapped:
        warn(f"{axis.name} looks swapped. Write place(lon={second}, lat={first}).")
    named = swapped or (_LONGITUDE.search(first) and _LATITUDE.search(second))
    if axis.kind == "plane" and named and np.abs(sites).max() <= 360:
        lon, lat = (second, first) if swapped else (first, second)
        warn(
            f"{axis.name} takes a step east to be as long as a step north, which degrees are not. "
            f"For degrees write place(lon={lon}, lat={lat})."
        )
    stray, zero = stray_sites(points, STRAY_SITE), ~sites.any(axis=1)
    if zero.any() and not zero.all():  # a common code for an unknown place
        others = Coverage(on_sphere(sites[~zero]) if axis.frame.sphere else sites[~zero])
        origin = on_sphere(np.zeros((1, 2))) if axis.frame.sphere else np.zeros((1, 2))
        stray |= zero & (others.distance(origin)[0] > max(others.width / 2, 2 * others.reach))
    if count := int(stray.sum()):
        places = listing(map(axis.show, np.unique(sites[stray], axis=0)), 3)
        warn(
            f"{axis.name} is {places} in row{'s' * (count > 1)} "
            f"{listing(map(str, labels[stray]), 3)}, far from the other sites. Check for swapped "
            "coordinates, a lost sign, or a code that means missing."
        )
