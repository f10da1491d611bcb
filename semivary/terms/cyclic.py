"""The cubic B-spline basis of a periodic curve."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline

from semivary._arrays import Array, different
from semivary.terms.spline import ORDER, SplineBasis, spaced_breaks


class CyclicBasis(SplineBasis):
    """Cubic B-splines around a circle, on which the first break and the last are one point.

    Value, slope and curvature join up there. No line does, so all but the constant are wiggles.

    Examples
    --------
    >>> basis = CyclicBasis.of(24).place(np.arange(24.0), size=8)
    >>> np.allclose(basis(np.array([1.5])), basis(np.array([49.5])))
    True
    """

    kind, has_line = "cyclic", False

    @classmethod
    def of(cls, period: float) -> Self:
        """The basis of an index with this period, yet to be placed."""
        return cls(np.array([0.0, period]))

    def place(self, values: Array, size: int, shrinks: bool = False, flat: bool = False) -> Self:
        """Place a knot at each of the `values`, which lie within one period, if `size` allows."""
        distinct = different(values)
        breaks = np.append(distinct, distinct[0] + self.period)
        if not ORDER <= len(distinct) <= size:
            breaks = spaced_breaks(breaks, max(min(size, len(distinct)), ORDER) + 1, 0.5)
        return type(self)(breaks, flat)

    def coordinates(self, values: Array, shrinks: bool) -> Array:
        return self.natural.copy()

    def ties(self, count: int) -> Array:
        """A sine goes with its cosine, so that no phase is favoured."""
        return np.arange(count) // 2

    @property
    def size(self) -> int:
        return len(self.breaks) - 1

    @property
    def period(self) -> float:
        return float(self.breaks[-1] - self.breaks[0])

    @cached_property
    def _spline(self) -> BSpline:
        unit = (self.breaks - self.breaks[0]) / self.period
        knots = np.concatenate([unit[-ORDER:-1] - 1, unit, unit[1:ORDER] + 1])
        return BSpline(knots, np.eye(self.size)[np.arange(len(knots) - ORDER) % self.size], 3)

    def shapes(self, values: Array, size: int) -> Array:
        """Each pair of wiggles is turned into a cosine and a sine, so that an odd cut is unique."""
        shapes = self.natural.copy()
        for k in range(1, self.size - 1, 2):
            cos, sin = shapes[0, k : k + 2]
            shapes[:, k : k + 2] = shapes[:, k : k + 2] @ [[cos, -sin], [sin, cos]]
            shapes[:, k : k + 2] /= np.hypot(cos, sin)
        return shapes[:, : min(size, len(np.unique(values)))]

    @cached_property
    def roughness(self) -> Array:
        unit = self._spline.t[ORDER - 2 : 1 - ORDER]
        return self._spline(unit[1:-1], nu=2) * np.sqrt((unit[2:] - unit[:-2]) / 2)[:, None]

    @cached_property
    def natural(self) -> Array:
        """A constant, then wiggles of unit penalty: on even knots, pairs of sines and cosines."""
        return self.modes[0]

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        knots = self._spline.t
        areas = (knots[ORDER:] - knots[:-ORDER])[: self.size] / ORDER
        bends, shapes = scipy.linalg.eigh(self.roughness.T @ self.roughness, np.diag(areas))
        functions = np.column_stack([np.ones(self.size), shapes[:, 1:] / np.sqrt(bends[1:])])
        return functions, bends[1:] ** 0.25 / np.pi
