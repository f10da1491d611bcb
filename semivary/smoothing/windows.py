"""Kernel-weighted sums over moving windows of a sorted index, in time linear in the rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import comb

from semivary._arrays import Array

#: Each kernel is (1 - t^2) to this power on |t| < 1. Its constant cancels in every formula.
KERNELS = {"epanechnikov": 1, "biweight": 2, "triweight": 3}

#: Points are weighted against their windows in tiles of about this many pairs.
_TILE = 2**15
#: Running sums take over once the windows overlap more than this many times per row.
_MOST_OVERLAP = 150
#: Running sums advance by about this many rows at a time.
_STRIDE = 4096


@dataclass(frozen=True)
class Tile:
    """Some points against the rows in their windows; `distance` is row minus point."""

    points: slice
    rows: slice
    distance: Array
    kernel: Array


def window_ends(index: Array, at: Array, bandwidth: float) -> tuple[Array, Array]:
    """Return the first row inside each window, and the first after it."""
    return index.searchsorted(at - bandwidth, "right"), index.searchsorted(at + bandwidth, "left")


def kernel_weights(scaled: Array, power: int) -> Array:
    weights = np.maximum(1 - scaled * scaled, 0)
    return weights if power == 1 else weights**power


def tiles(index: Array, at: Array, bandwidth: float, power: int) -> Iterator[Tile]:
    """Cover all windows. `index` and `at` are sorted; distances are in units of `reach`."""
    first, last = window_ends(index, at, bandwidth)
    start = 0
    while start < len(at):
        ahead = last[start : start + 256] - first[start]
        stop = start + max(int(np.searchsorted(ahead * np.arange(1, len(ahead) + 1), _TILE)), 1)
        rows = slice(first[start], last[stop - 1])
        scaled = (index[rows] - at[start:stop, None]) / bandwidth
        distance = scaled if bandwidth <= 1 else scaled * bandwidth
        yield Tile(slice(start, stop), rows, distance, kernel_weights(scaled, power))
        start = stop


def reach(bandwidth: float) -> float:
    """The unit of distance in local fits: the bandwidth, but no more than the index's range."""
    return min(bandwidth, 1.0)


def tile_sums(weights: Array, distance: Array, values: Array, n_powers: int) -> Array:
    """Return sums of weights * distance**p * values: shape (points, n_powers, columns)."""
    sums = np.empty((len(weights), n_powers, values.shape[1]))
    for p in range(n_powers):
        weights = weights * distance if p else weights
        sums[:, p] = weights @ values
    return sums


def window_sums(
    index: Array, values: Array, at: Array, bandwidth: float, power: int, n_powers: int
) -> Iterator[tuple[slice, Array]]:
    """Yield, for runs of points a, the sums over rows of K((u - a) / h) d**p * values.

    Here d = (u - a) / reach and p < `n_powers`. `index` and `at` are sorted.
    """
    starts = np.flatnonzero(np.diff(index, prepend=-np.inf))
    if len(starts) < 0.9 * len(index):
        index, values = index[starts], np.add.reduceat(values, starts)
    first, last = window_ends(index, at, bandwidth)
    if np.sum(last - first) <= _MOST_OVERLAP * (len(index) + len(at)):
        for tile in tiles(index, at, bandwidth, power):
            yield tile.points, tile_sums(tile.kernel, tile.distance, values[tile.rows], n_powers)
        return
    # The kernel is a polynomial, so window sums are differences of running sums of powers.
    # Those are taken about a nearby centre, or they would lose their digits.
    unit = reach(bandwidth)
    kernel = polynomial.polypow([1, 0, -((unit / bandwidth) ** 2)], power)
    degree = np.arange(len(kernel) + n_powers - 1)
    weighting = np.array([np.roll(np.pad(kernel, (0, n_powers - 1)), p) for p in range(n_powers)])
    binomial, gap = comb(degree[:, None], degree), np.maximum(degree[:, None] - degree, 0)
    stretch = np.floor((at - at[0]) / unit)
    batch = (np.arange(len(at)) + first + last) // (2 * _STRIDE)
    cuts = np.flatnonzero((np.diff(stretch) != 0) | (np.diff(batch) != 0)) + 1
    for start, stop in zip([0, *cuts], [*cuts, len(at)], strict=True):
        if start == 0 or stretch[start] != stretch[start - 1]:
            centre = at[0] + (stretch[start] + 0.5) * unit
            low, high = (_Running(index, values, centre, unit, degree, first[start]) for _ in "lh")
        moments = high.up_to(last[start:stop]) - low.up_to(first[start:stop])
        shifts = np.vander((centre - at[start:stop]) / unit, len(degree), increasing=True)
        yield slice(start, stop), weighting @ (binomial * shifts[:, gap]) @ moments


@dataclass
class _Running:
    """Sums of ((u - centre) / unit)**degree * values, from a first row up to later ones."""

    index: Array
    values: Array
    centre: float
    unit: float
    degree: Array
    row: int
    total: Array | float = 0.0

    def _powers(self, rows: slice) -> Array:
        scaled = (self.index[rows] - self.centre) / self.unit
        return np.vander(scaled, len(self.degree), increasing=True)

    def up_to(self, ends: Array) -> Array:
        skipped, rows = slice(self.row, ends[0]), slice(ends[0], ends[-1])
        sums = np.empty((ends[-1] - ends[0] + 1, len(self.degree), self.values.shape[1]))
        sums[0] = self.total + self._powers(skipped).T @ self.values[skipped]
        np.multiply(self._powers(rows)[:, :, None], self.values[rows, None], out=sums[1:])
        np.cumsum(sums, axis=0, out=sums)
        self.row, self.total = ends[-1], sums[-1].copy()
        return sums[ends - ends[0]]
