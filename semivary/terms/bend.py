"""A cubic spline without its linear part, for s(x) beside a term that gives x a slope."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from semivary._arrays import Array
from semivary.terms.base import Smooth, prior_spectra
from semivary.terms.spline import SplineBasis

#: The line is fitted at no more than this many of the rows, evenly spaced in rank.
_MOST_ROWS = 5000


@dataclass(frozen=True, eq=False)
class Bend(Smooth):
    """A constant, and a spline's wiggles less their least-squares lines over the rows.

    `functions` holds their B-spline coefficients.

    Examples
    --------
    >>> x = np.linspace(0, 1, 50) ** 2
    >>> bool(np.abs(x @ Bend().place(x, 8)(x)[:, 1:]).max() < 1e-12)
    True
    """

    kind, has_line = "bend", False

    breaks: Array = field(default_factory=lambda: np.array([0.0, 1.0]))
    flat: bool = False
    functions: Array = field(default_factory=lambda: np.ones((4, 1)))

    def place(self, values: Array, size: int, shrinks: bool = False, flat: bool = False) -> Self:
        spline = SplineBasis().place(values, size, shrinks, flat)
        ranks = np.linspace(0, len(values) - 1, min(len(values), _MOST_ROWS)).round().astype(int)
        rows, functions = spline(np.sort(values)[ranks]), spline.coordinates(values, shrinks)
        line, wiggles = functions[:, :2], functions[:, 2:]
        wiggles = wiggles - line @ np.linalg.lstsq(rows @ line, rows @ wiggles)[0]
        return type(self)(spline.breaks, flat, np.column_stack([line[:, 0], wiggles]))

    @cached_property
    def _spline(self) -> SplineBasis:
        return SplineBasis(self.breaks, self.flat)

    @property
    def size(self) -> int:
        return self.functions.shape[1]

    def __call__(self, values: Array) -> Array:
        return self._spline(values) @ self.functions

    @property
    def modes(self) -> tuple[Array, Array]:
        return np.eye(self.size), self._spline.modes[1]

    def spectra(self, orders: int) -> Array:
        return prior_spectra(self.functions, self.modes[1], False, orders)

    def shapes(self, values: Array, size: int) -> Array:
        return np.eye(self.size)[:, : min(size, len(np.unique(values)) - 1)]

    @property
    def is_flat(self) -> bool:
        return self.flat

    def grid(self, count: int) -> Array:
        return self._spline.grid(count)

    def beyond(self, at: Array) -> Array:
        return self._spline.beyond(at)

    def gaps(self, values: Array) -> Array:
        return self._spline.gaps(values)

    def within_gaps(self, at: Array, gaps: Array) -> Array:
        return self._spline.within_gaps(at, gaps)
