"""The cubic B-spline basis, and its roughness penalty."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import BSpline

from semivary._arrays import Array, different
from semivary.settings.inference import LONG_GAP, USUAL_STEPS
from semivary.settings.smoothing import DEFAULT_SIZE, SPACING_POWER
from semivary.terms.base import Smooth

#: Functions that are non-zero at any one point, which is also the smallest basis.
ORDER = 4
#: Knots are crowded when the longest interval is this many times the shortest.
_CROWDED = 300


@dataclass(frozen=True, eq=False)
class SplineBasis(Smooth):
    """Cubic B-splines between `breaks`, continued beyond them as straight lines, or `flat`.

    Examples
    --------
    >>> basis = SplineBasis.spanning(np.linspace(0, 1, 50), size=6)
    >>> basis(np.array([0.0, 0.4, 2.0])).sum(axis=1).round(12)
    array([1., 1., 1.])
    """

    kind = "spline"

    breaks: Array = field(default_factory=lambda: np.array([0.0, 1.0]))
    flat: bool = False

    def place(self, values: Array, size: int, shrinks: bool = False, flat: bool = False) -> Self:
        placed = self.following(values, size) if shrinks else self.spanning(values, size)
        return type(self)(placed.breaks, flat)

    @classmethod
    def spanning(
        cls, values: Array, size: int = DEFAULT_SIZE, evenness: float = 0.5
    ) -> SplineBasis:
        """Place at most `size` functions, and no more than there are distinct values.

        With `evenness` 1 the knots are equally spaced, and with 0 they are quantiles of the
        distinct values. Half of each serves both a skewed index and one with long gaps.
        """
        distinct = different(values)
        return cls(spaced_breaks(distinct, max(min(size, len(distinct)), ORDER) - 2, evenness))

    @classmethod
    def following(cls, values: Array, size: int) -> SplineBasis:
        """As `spanning`, but with a knot at every value if `size` allows; none in a huge gap."""
        distinct = different(values)
        if len(distinct) + 2 <= size:
            return cls(distinct)
        steps = np.diff(distinct)
        gaps = np.flatnonzero(steps > _longest_step(steps))
        spare = size - 3 - 2 * len(gaps)
        if not len(gaps) or spare < 1:
            return cls.spanning(distinct, size)
        breaks = [
            cls.spanning(clump, ORDER + round(spare * len(clump) / len(distinct)) - 1).breaks
            if len(clump) > 1
            else clump
            for clump in np.split(distinct, gaps + 1)
        ]
        return cls(np.concatenate(breaks))

    @property
    def size(self) -> int:
        return len(self.breaks) + 2

    @property
    def is_flat(self) -> bool:
        return self.flat

    def grid(self, count: int) -> Array:
        return np.linspace(self.breaks[0], self.breaks[-1], count)

    def beyond(self, at: Array) -> Array:
        (low, high), at = self.breaks[[0, -1]], self.wrapped(at)
        return (at - at.clip(low, high)) / (high - low)

    def gaps(self, values: Array) -> Array:
        values = np.union1d(values, self.breaks[-1:])  # around a circle, back to the first
        steps = np.diff(values)
        long = steps > max(LONG_GAP * np.ptp(values), USUAL_STEPS * np.median(steps))
        return np.column_stack([values[:-1][long], values[1:][long]])

    def within_gaps(self, at: Array, gaps: Array) -> Array:
        at, variance = self.wrapped(at), np.zeros(len(at))
        for start, end in gaps:
            variance += ((at - start) * (end - at) / (end - start)).clip(0)
        return variance / (self.breaks[-1] - self.breaks[0])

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

    def coordinates(self, values: Array, shrinks: bool) -> Array:
        """`modes`; or `natural`, or coordinates with its penalty that crowded rows can tell apart.

        Beside a stray value, every wiggle is almost a line over the other rows, and a Gram matrix
        loses what sets them apart. So their lines are taken out, and they are made orthogonal.
        """
        if shrinks:
            return self.modes[0].copy()
        natural, widths = self.natural.copy(), np.diff(self.breaks)
        if widths.max() > _CROWDED * widths.min():
            distinct = np.unique(values)
            rows = self(np.append(distinct[:: len(distinct) // 2000 + 1], distinct[-1]))
            for first in (1, 2):
                fitted = np.linalg.lstsq(rows @ natural[:, :first], rows @ natural[:, first:])[0]
                natural[:, first:] -= natural[:, :first] @ fitted
            upper = np.linalg.qr(rows @ natural[:, 2:], mode="r")
            natural[:, 2:] = natural[:, 2:] @ np.linalg.svd(upper)[2].T
        return natural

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
        steps = np.minimum(steps, _longest_step(steps)) ** SPACING_POWER
        evened = SplineBasis(np.append(0, np.cumsum(steps)))
        knots, line, wiggles = evened._spline.t, evened.natural[:, 1], evened.natural[:, 2:]
        wiggles = wiggles - np.outer(line, wiggles[-1] - wiggles[0])
        slopes = np.diff(wiggles, axis=0) / np.sqrt(knots[4:-1] - knots[1:-4])[:, None]
        _, strength, turn = np.linalg.svd(slopes, full_matrices=False)
        wiggles = wiggles @ turn.T
        wiggles = (wiggles - wiggles.mean(axis=0)) * np.where(wiggles[1] < wiggles[0], -1, 1)
        return np.column_stack([self.natural[:, :2], wiggles]), strength[0] / strength


def spaced_breaks(distinct: Array, count: int, evenness: float) -> Array:
    """Knots between the quantiles of the `distinct` values and, by `evenness`, equal steps."""
    distinct_rank = np.linspace(0, len(distinct) - 1, min(len(distinct), 4096)).round()
    points = distinct[distinct_rank.astype(int)]
    share = evenness * (points - points[0]) / (points[-1] - points[0])
    share += (1 - evenness) * distinct_rank / distinct_rank[-1]
    breaks = np.interp(np.linspace(0, 1, count), share, points)
    breaks[[0, -1]] = points[[0, -1]]
    return breaks


def _longest_step(steps: Array) -> float:
    """Longer steps are huge gaps: each spans more than all the shorter ones, which are the most.

    A stray value or a distant clump makes one. It says nothing of how fast the curve changes.
    """
    # If the shorter half of the steps add up to more than the longest, there is none.
    if np.sum(steps.clip(max=steps.mean())) - (len(steps) + 1) // 2 * steps.mean() > steps.max():
        return np.inf
    steps = np.sort(steps)
    shorter = np.cumsum(steps) - steps
    gaps = (steps > shorter) & (np.arange(len(steps)) >= max(len(steps) / 2, ORDER))
    return float(shorter[gaps.argmax()]) if gaps.any() else np.inf
