"""A surface over two indexes in different units: products of the two splines' modes.

A product with the constant is a main effect, and has the prior of a curve in that index. The rest
is the interaction, whose variances are the products of the margins'. The three have sizes of their
own, as in smoothing spline ANOVA (Gu 2013), so a surface can shrink to a sum of two curves, or to
one. Only the products of the largest variance are kept.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from semivary._arrays import Array, different
from semivary.settings import smoothing
from semivary.terms.cyclic import CyclicBasis
from semivary.terms.spline import SplineBasis
from semivary.terms.surface import Bivariate


@dataclass(frozen=True, eq=False)
class Tensor(Bivariate):
    """`first` and `second` are the margins' breaks. `pairs` holds each function's two modes.

    Examples
    --------
    >>> values = np.random.default_rng(0).random((50, 2)) * [80, 2000]
    >>> Tensor().place(values, 4).pairs.tolist()
    [[0, 0], [0, 1], [1, 0], [1, 1]]
    """

    kind = "tensor"

    periods: tuple[float, ...] = (0.0, 0.0)
    first: Array = field(default_factory=lambda: np.array([0.0, 1.0]))
    second: Array = field(default_factory=lambda: np.array([0.0, 1.0]))
    pairs: Array = field(default_factory=lambda: np.zeros((1, 2), int))
    flat: bool = False

    def usual_size(self, rows: int, slopes: int, additive: bool) -> int:
        room = min(rows / 2, smoothing.SLOPE_FUNCTIONS) / max(slopes, 1)
        return int(np.clip(room, 10, smoothing.SURFACE_SIZE))

    def shapes_within(self, wiggle: int) -> int:
        """Each margin has a line before its wiggles."""
        return (wiggle + 1) ** 2

    def place(self, values: Array, size: int, shrinks: bool = False, flat: bool = False) -> Self:
        most = max(smoothing.DEFAULT_SIZE, size // 5)
        first, second = (
            (CyclicBasis.of(period) if period else SplineBasis()).place(own, most, True).breaks
            for period, own in zip(self.periods, values.T, strict=True)
        )
        placed = replace(self, first=first, second=second, flat=flat)
        a, b = (
            variances[: len(different(own))]
            for variances, own in zip(placed._margin_variances, values.T, strict=True)
        )
        order = np.argsort(-np.log(np.outer(a, b)).round(6), axis=None, kind="stable")[:size]
        return replace(placed, pairs=np.column_stack(np.divmod(order, len(b))))

    @cached_property
    def margins(self) -> list[SplineBasis]:
        each = zip(self.periods, (self.first, self.second), strict=True)
        return [(CyclicBasis if period else SplineBasis)(own, self.flat) for period, own in each]

    @cached_property
    def _margin_variances(self) -> list[Array]:
        """Of the constant, any line, and the wiggles. A line counts as the first frequency."""
        found = []
        for margin in self.margins:
            frequency = margin.modes[1] / margin.modes[1][0]
            frequency = np.append(1, 1 + frequency) if margin.has_line else frequency
            found.append(np.append(2, frequency**-4.0))
        return found

    @cached_property
    def _sizes(self) -> list[Array]:
        """The root mean square of each margin's modes."""
        return [np.append(1, margin.modes[0][:, 1:].std(axis=0)) for margin in self.margins]

    def __call__(self, values: Array) -> Array:
        each = zip(self.margins, self._sizes, values.T, self.pairs.T, strict=True)
        a, b = ((basis(u) @ (basis.modes[0] / sizes))[:, own] for basis, sizes, u, own in each)
        return a * b

    @cached_property
    def variances(self) -> Array:
        (a, b), (i, j) = self._margin_variances, self.pairs[1:].T
        return a[i] * b[j] / (a[i[0]] * b[j[0]])

    def spectra(self, orders: int) -> Array:
        """A line, a smooth part and detail: for each main effect, and then for the interaction."""
        shares = [
            np.insert(margin.spectra(margin.size + 1), 0, 0, axis=1)[:, margin.orders] * sizes**2
            for margin, sizes in zip(self.margins, self._sizes, strict=True)
        ]
        (a, b), (i, j) = shares, self.pairs[1:].T
        both = (i > 0) & (j > 0)
        crossed = [a[0, i] * b[0, j], self.variances * both, (a[0] + a[2])[i] * (b[0] + b[2])[j]]
        return self.in_parts(orders, np.vstack([a[:, i] * (j == 0), b[:, j] * (i == 0), crossed]))

    def involves(self, margin: int) -> Array:
        """Flags for the functions that change with one of the indexes."""
        return self.pairs[:, margin] > 0

    def points(self, values: Array) -> Array:
        """Each index over its range; a periodic one around a circle."""
        columns = []
        for period, breaks, own in zip(
            self.periods, (self.first, self.second), values.T, strict=True
        ):
            angle = 2 * np.pi * own / (period or 1)
            around = [np.cos(angle) / (2 * np.pi), np.sin(angle) / (2 * np.pi)]
            columns += around if period else [(own - breaks[0]) / np.ptp(breaks)]
        return np.column_stack(columns)

    @property
    def is_flat(self) -> bool:
        return self.flat

    def grid(self, count: int) -> Array:
        return np.column_stack([margin.grid(count) for margin in self.margins])

    def beyond(self, at: Array) -> Array:
        a, b = (margin.beyond(own) for margin, own in zip(self.margins, at.T, strict=True))
        return np.where(np.abs(a) > np.abs(b), a, b)
