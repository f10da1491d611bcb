"""The cubic B-spline basis, and its roughness penalty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline

from semivary._arrays import Array, different

#: Basis functions per curve, unless rows or index values are few.
DEFAULT_SIZE = 20
#: Functions that are non-zero at any one point, which is also the smallest basis.
ORDER = 4
#: `modes` measures roughness as if each knot interval had this power of its length. A curve may
#: then change faster where the rows are dense, as curves in a skewed index usually do.
_SPACING_POWER = 0.5


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """Cubic B-splines between `breaks`, continued beyond them as straight lines, or `flat`.

    Examples
    --------
    >>> basis = SplineBasis.spanning(np.linspace(0, 1, 50), size=6)
    >>> basis(np.array([0.0, 0.4, 2.0])).sum(axis=1).round(12)
    array([1., 1., 1.])
    """

    breaks: Array
    flat: bool = False

    @classmethod
    def spanning(
        cls, values: Array, size: int = DEFAULT_SIZE, evenness: float = 0.5
    ) -> SplineBasis:
        """Place at most `size` functions, and no more than there are distinct values.

        With `evenness` 1 the knots are equally spaced, and with 0 they are quantiles of the
        distinct values. Half of each serves both a skewed index and one with long gaps.
        """
        distinct = different(values)
        return cls(_breaks(distinct, max(min(size, len(distinct)), ORDER) - 2, evenness))

    @classmethod
    def following(cls, values: Array, size: int) -> SplineBasis:
        """As `spanning`, but with a knot at every value if `size` allows, and none in a chasm."""
        distinct = different(values)
        if len(distinct) + 2 <= size:
            return cls(distinct)
        steps = np.diff(distinct)
        chasms = np.flatnonzero(steps > _longest_step(steps))
        spare = size - 3 - 2 * len(chasms)
        if not len(chasms) or spare < 1:
            return cls.spanning(distinct, size)
        breaks = [
            cls.spanning(clump, ORDER + round(spare * len(clump) / len(distinct)) - 1).breaks
            if len(clump) > 1
            else clump
            for clump in np.split(distinct, chasms + 1)
        ]
        return cls(np.concatenate(breaks))

    @property
    def size(self) -> int:
        return len(self.breaks) + 2

    @property
    def period(self) -> float:
        """Zero, unless the functions repeat."""
        return 0.0

    def wrapped(self, values: Array) -> Array:
        """The values, moved by whole periods to lie between the breaks."""
        return self.breaks[0] + (values - self.breaks[0]) % self.period if self.period else values

    def active(self, interval: Array | int) -> Array:
        """The four functions that are non-zero in each interval, along a new last axis."""
        return (np.asarray(interval)[..., None] + np.arange(ORDER)) % self.size

    @cached_property
    def _spline(self) -> BSpline:
        """All basis functions, with the range mapped to [0, 1]."""
        unit = (self.breaks - self.breaks[0]) / (self.breaks[-1] - self.breaks[0])
        return BSpline(np.pad(unit, ORDER - 1, "edge"), np.eye(self.size), ORDER - 1)

    @cached_property
    def pieces(self) -> Array:
        """``pieces[i] @ powers`` gives the four functions that are non-zero in interval i."""
        unit = self._spline.t[ORDER - 1 : 1 - ORDER]
        width = np.diff(unit)[:, None]
        taylor = [self._spline(unit[:-1], nu=k) * width**k / (1, 1, 2, 6)[k] for k in range(ORDER)]
        return np.stack([np.array(taylor)[:, i, self.active(i)].T for i in range(len(width))])

    def interval(self, values: Array) -> Array:
        """Number the knot interval of each value; the end intervals reach outwards."""
        values, knots = self.wrapped(values), self.breaks[1:-1]
        low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
        interval = np.full(len(values), np.sum(knots <= low), np.min_scalar_type(self.size))
        for knot in knots[(knots > low) & (knots <= high)]:  # quicker than a binary search
            interval += (values >= knot).view(np.uint8)
        return interval

    def powers(self, values: Array, interval: Array | int) -> Array:
        """Return 1, t, t^2 and t^3 as rows, for t the position within the interval."""
        left = self.breaks[interval]
        t = (self.wrapped(values) - left) / (self.breaks[1:][interval] - left)
        inner = isinstance(interval, int) and 0 < interval < len(self.breaks) - 2
        if self.flat and not inner:
            t = t.clip(0, 1)
        powers = np.empty((ORDER, len(t)))
        powers[0], powers[1] = 1, t
        np.multiply(t, t, out=powers[2])
        np.multiply(powers[2], t, out=powers[3])
        if len(t) and not inner and (t.min() < 0 or t.max() > 1):
            powers[2:, t < 0] = 0
            powers[2:, t > 1] = 1 + np.array([[2], [3]]) * (t[t > 1] - 1)
        return powers

    def local(self, values: Array, interval: Array) -> Array:
        """The four `active` functions at each value, as rows."""
        pieces = self.pieces.transpose(1, 2, 0).take(interval, axis=2, mode="clip")
        return np.einsum("abn,bn->an", pieces, self.powers(values, interval))

    def __call__(self, values: Array) -> Array:
        """Evaluate every function at every value: shape (len(values), size)."""
        interval = self.interval(values).astype(int)
        dense = np.zeros((len(values), self.size))
        np.put_along_axis(dense, self.active(interval), self.local(values, interval).T, axis=1)
        return dense

    def shapes(self, values: Array, size: int) -> Array:
        """The first `size` of `natural`, or as many as `values` can tell apart."""
        return self.natural[:, : min(size, len(np.unique(values)))]

    @cached_property
    def roughness(self) -> Array:
        """D, where |D c|^2 approximates the integral of f''^2 over a range of length one.

        The rows are f'' at the knots, weighted by the knots' spacing. For equal spacing this
        is the second-difference penalty of P-splines.
        """
        unit = self._spline.t[ORDER - 1 : 1 - ORDER]
        return self._spline(unit, nu=2) * np.sqrt(np.gradient(unit))[:, None]

    @cached_property
    def natural(self) -> Array:
        """B-spline coefficients of a constant, a line, and wiggles from smooth to rough.

        In these coordinates the penalty is the sum of squares of all but the first two.
        """
        knots = self._spline.t
        line = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3 - 0.5
        _, strength, directions = np.linalg.svd(self.roughness, full_matrices=False)
        wiggles = (directions.T / strength)[:, ::-1]
        return np.column_stack(
            [np.ones(self.size), line, wiggles * np.where(wiggles[0] < 0, -1, 1)]
        )

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        """Coordinates like `natural`, and each wiggle's frequency in half cycles over the range.

        The wiggles end where they begin, and their slopes are orthogonal as their curvatures are:
        on even knots they are nearly sines. Uneven knots are first evened out in part.
        """
        steps = np.diff(self.breaks)
        steps = np.minimum(steps, _longest_step(steps)) ** _SPACING_POWER
        evened = SplineBasis(np.append(0, np.cumsum(steps)))
        knots, line, wiggles = evened._spline.t, evened.natural[:, 1], evened.natural[:, 2:]
        wiggles = wiggles - np.outer(line, wiggles[-1] - wiggles[0])
        slopes = np.diff(wiggles, axis=0) / np.sqrt(knots[4:-1] - knots[1:-4])[:, None]
        _, strength, turn = np.linalg.svd(slopes, full_matrices=False)
        wiggles = wiggles @ turn.T
        wiggles = (wiggles - wiggles.mean(axis=0)) * np.where(wiggles[1] < wiggles[0], -1, 1)
        return np.column_stack([self.natural[:, :2], wiggles]), strength[0] / strength


class CyclicBasis(SplineBasis):
    """Cubic B-splines around a circle, on which the first break and the last are one point.

    Value, slope and curvature join up there. No line does, so all but the constant are wiggles.

    Examples
    --------
    >>> basis = CyclicBasis.around(np.arange(24.0), size=8, period=24)
    >>> np.allclose(basis(np.array([1.5])), basis(np.array([49.5])))
    True
    """

    @classmethod
    def around(cls, values: Array, size: int, period: float) -> CyclicBasis:
        """Place a knot at each of the `values`, which lie within one period, if `size` allows."""
        distinct = different(values)
        closed = np.append(distinct, distinct[0] + period)
        if ORDER <= len(distinct) <= size:
            return cls(closed)
        return cls(_breaks(closed, max(min(size, len(distinct)), ORDER) + 1, 0.5))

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


def basis_for(values: Array, size: int, period: float = 0.0) -> SplineBasis:
    """The basis that spans the values; or, given a period, the one that goes around it."""
    return (
        CyclicBasis.around(values, size, period) if period else SplineBasis.spanning(values, size)
    )


def _breaks(distinct: Array, count: int, evenness: float) -> Array:
    distinct_rank = np.linspace(0, len(distinct) - 1, min(len(distinct), 4096)).round()
    points = distinct[distinct_rank.astype(int)]
    share = evenness * (points - points[0]) / (points[-1] - points[0])
    share += (1 - evenness) * distinct_rank / distinct_rank[-1]
    breaks = np.interp(np.linspace(0, 1, count), share, points)
    breaks[[0, -1]] = points[[0, -1]]
    return breaks


def _longest_step(steps: Array) -> float:
    """Longer steps are chasms: each spans more than all the shorter ones, which are most of them.

    A stray value or a distant clump makes one. It says nothing of how fast the curve changes.
    """
    # If the shorter half of the steps add up to more than the longest, there is none.
    if np.sum(steps.clip(max=steps.mean())) - (len(steps) + 1) // 2 * steps.mean() > steps.max():
        return np.inf
    steps = np.sort(steps)
    shorter = np.cumsum(steps) - steps
    chasms = (steps > shorter) & (np.arange(len(steps)) >= max(len(steps) / 2, ORDER))
    return float(shorter[chasms.argmax()]) if chasms.any() else np.inf


def orthonormal_basis(
    values: Array, size: int, weights: Array | None = None, period: float = 0.0
) -> Array:
    """Cubic splines at `values`, orthonormal over the rows: ones, then ever rougher wiggles."""
    basis = basis_for(values, size, period)
    shares = np.ones(len(values)) if weights is None else weights
    root = np.sqrt(shares / shares.sum())[:, None]
    wiggles = np.linalg.qr(root * (basis(values) @ basis.shapes(values, size)))[0][:, 1:] / root
    return np.column_stack([np.ones(len(values)), wiggles])
