"""Kernel-weighted sums over moving windows of a sorted index, in time linear in the rows.

A `bandwidth` is one half-width for all points, or an array with one for each.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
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


def window_ends(index: Array, at: Array, bandwidth: Array | float) -> tuple[Array, Array]:
    """Return the first row inside each window, and the first after it."""
    return index.searchsorted(at - bandwidth, "right"), index.searchsorted(at + bandwidth, "left")


def kernel_weights(scaled: Array, power: int) -> Array:
    weights = np.maximum(1 - scaled * scaled, 0)
    return weights if power == 1 else weights**power


def tiles(index: Array, at: Array, bandwidth: Array | float, power: int) -> Iterator[Tile]:
    """Cover all windows. `index` and `at` are sorted; distances are in units of `reach`."""
    first, last = window_ends(index, at, bandwidth)
    widths, start = np.broadcast_to(bandwidth, at.shape)[:, None], 0
    while start < len(at):
        near = slice(start, start + 256)
        lows, highs = np.minimum.accumulate(first[near]), np.maximum.accumulate(last[near])
        ahead = highs - lows
        stop = start + max(int(np.searchsorted(ahead * np.arange(1, len(ahead) + 1), _TILE)), 1)
        rows, width = slice(lows[stop - start - 1], highs[stop - start - 1]), widths[start:stop]
        scaled = (index[rows] - at[start:stop, None]) / width
        distance = scaled if width.max() <= 1 else scaled * np.maximum(width, 1)
        yield Tile(slice(start, stop), rows, distance, kernel_weights(scaled, power))
        start = stop


def unrolled(index: Array, bandwidth: Array | float) -> tuple[Array, Array]:
    """Lay a circle of length one out along a line, with as much again at each end as windows read.

    Return the row at each place on that line, and the sorted places.
    """
    places = np.concatenate([index - 1, index, index + 1])
    near = np.flatnonzero(np.abs(places - 0.5) < 0.5 + np.max(bandwidth))
    return near % len(index), places[near]


def reach(bandwidth: Array | float) -> Array:
    """The unit of distance in local fits: the bandwidth, but no more than the index's range."""
    return np.minimum(bandwidth, 1.0)


def tile_sums(weights: Array, distance: Array, values: Array, n_powers: int) -> Array:
    """Return sums of weights * distance**p * values: shape (points, n_powers, columns)."""
    sums = np.empty((len(weights), n_powers, values.shape[1]))
    for p in range(n_powers):
        weights = weights * distance if p else weights
        sums[:, p] = weights @ values
    return sums


def window_sums(
    index: Array, values: Array, at: Array, bandwidth: Array | float, power: int, n_powers: int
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
    # Those are taken about a nearby centre and in a unit near the width, or they would lose digits.
    widths = np.broadcast_to(bandwidth, at.shape)
    least = reach(widths.min())
    units = least * 2 ** np.floor(np.log2(reach(widths) / least))
    degree = np.arange(2 * power + n_powers)
    binomial, gap = comb(degree[:, None], degree), np.maximum(degree[:, None] - degree, 0)
    stretch = np.floor((at - at[0]) / units)
    fresh = np.append(True, (np.diff(stretch) != 0) | (np.diff(units) != 0))
    batch = (np.arange(len(at)) + first + last) // (2 * _STRIDE)
    cuts = np.flatnonzero(fresh[1:] | (np.diff(batch) != 0)) + 1
    for start, stop in zip([0, *cuts], [*cuts, len(at)], strict=True):
        points, unit = slice(start, stop), units[start]
        if fresh[start]:
            centre = at[0] + (stretch[start] + 0.5) * unit
            low, high = (_Running(index, values, centre, unit, degree, first[start]) for _ in "lh")
        moments = high.up_to(last[points]) - low.up_to(first[points])
        shifts = np.vander((centre - at[points]) / unit, len(degree), increasing=True)
        own = widths[points] if np.ndim(bandwidth) else widths[:1]
        weighting = _polynomials(own, unit, power, n_powers)
        yield points, weighting @ (binomial * shifts[:, gap]) @ moments


def _polynomials(widths: Array, unit: float, power: int, n_powers: int) -> Array:
    """The coefficients of K d**p in powers of (u - a) / unit: shape (points, n_powers, powers)."""
    k = np.arange(power + 1)
    kernel = comb(power, k) * (-((unit / widths[:, None]) ** 2)) ** k
    table = np.zeros((len(widths), n_powers, 2 * power + n_powers))
    for p in range(n_powers):
        table[:, p, 2 * k + p] = kernel * (unit / reach(widths[:, None])) ** p
    return table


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
        low, high = ends.min(), ends.max()
        skipped, rows = slice(*sorted((self.row, low))), slice(low, high)
        sums = np.empty((high - low + 1, len(self.degree), self.values.shape[1]))
        moved = self._powers(skipped).T @ self.values[skipped]
        sums[0] = self.total + (moved if low >= self.row else -moved)
        np.multiply(self._powers(rows)[:, :, None], self.values[rows, None], out=sums[1:])
        np.cumsum(sums, axis=0, out=sums)
        self.row, self.total = high, sums[-1].copy()
        return sums[ends - low]
