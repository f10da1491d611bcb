"""Rows of the spline design matrix B, bucketed by the knot interval of one index.

Within a bucket only four of that index's basis functions are non-zero, so a product with B is a
sum of small dense products. That is the fast path, for splines. Other kinds of curve are dense.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from semivary._arrays import Array, is_rising
from semivary.solve.layout import Layout
from semivary.terms.spline import ORDER, SplineBasis

#: Takes a cubic's coefficients to its Bezier points.
_BEZIER = np.array([[3, 3, 3, 3], [0, 1, 2, 3], [0, 0, 1, 3], [0, 0, 0, 3]]) / 3


@dataclass(frozen=True)
class Bucket:
    """``values.T`` is B at `rows` and `places`, in B-spline coordinates; the rest is zero."""

    rows: Array | slice
    places: Array
    values: Array


@dataclass(frozen=True)
class _Run:
    """Rows in one knot interval. `x` holds their standardised columns, as rows."""

    rows: Array | slice
    interval: int
    x: Array
    u: Array


class Bucketing:
    """Makes buckets, by the index that has most curves. If `dense`, all rows go into one."""

    def __init__(self, layout: Layout, x: Array, indexes: tuple[Array, ...], dense: bool) -> None:
        self.layout, self.x, self.indexes = layout, x, indexes
        index = layout.columns.index
        #: The indexes whose curves are piecewise cubics.
        self.splines = {i: b for i, b in enumerate(layout.bases) if isinstance(b, SplineBasis)}
        cubic = index[np.isin(index, list(self.splines))]
        self._lead = -2 if dense or not len(cubic) else int(np.bincount(cubic).argmax())
        self._leading = np.flatnonzero(index == self._lead)
        self._others = np.flatnonzero(index != self._lead)
        #: How many values a bucket holds for each row.
        self.width = ORDER * len(self._leading) + int(layout.widths[self._others].sum())

    @cached_property
    def knot_rows(self) -> Array | None:
        """Where the rows pass each inner knot, if they are sorted by the index."""
        if self._lead < 0 or not is_rising(u := self.indexes[self._lead]):
            return None
        basis = self.splines[self._lead]
        return None if basis.period else u.searchsorted(basis.breaks[1:-1])

    @property
    def count(self) -> int:
        """The most buckets that any rows fall into."""
        return 1 if self._lead < 0 else len(self.splines[self._lead].pieces)

    def is_one_bucket(self, rows: slice) -> bool:
        """Whether these rows are known to lie between two knots."""
        knots = self.knot_rows
        return knots is not None and not ((knots > rows.start) & (knots < rows.stop)).any()

    def __call__(self, rows: Array | slice) -> Iterator[Bucket]:
        if self._lead < 0:
            x = self.layout.mix.T @ self.x[rows].T
            yield self._bucket(_Run(rows, 0, x, np.empty(0)))
            return
        yield from map(self._bucket, self._runs(self._lead, rows, self.layout.mix))

    def _runs(self, i: int, rows: Array | slice, mix: Array) -> Iterator[_Run]:
        basis, u = self.splines[i], self.indexes[i][rows]
        if i == self._lead and self.knot_rows is not None and isinstance(rows, slice):
            edges = np.append(np.append(0, self.knot_rows - rows.start).clip(0, len(u)), len(u))
            for k in np.flatnonzero(np.diff(edges)).tolist():
                run = slice(edges[k], edges[k + 1])
                yield _Run(_within(rows, run), k, mix.T @ self.x[_within(rows, run)].T, u[run])
            return
        interval, x = basis.interval(u), mix.T @ self.x[rows].T
        if not (interval[1:] >= interval[:-1]).all():
            order = np.argsort(interval, kind="stable")
            interval, u, x = interval[order], u[order], x.take(order, axis=1, mode="clip")
            rows = order + rows.start if isinstance(rows, slice) else rows[order]
        edges = interval.searchsorted(np.arange(len(basis.breaks), dtype=interval.dtype))
        for k in np.flatnonzero(np.diff(edges)).tolist():
            run = slice(edges[k], edges[k + 1])
            yield _Run(_within(rows, run), k, x[:, run], u[run])

    def _bucket(self, run: _Run) -> Bucket:
        layout, x, lead = self.layout, run.x, ORDER * len(self._leading)
        values = np.empty((self.width, x.shape[1]))
        places = [np.zeros(0, int)]
        if lead:
            basis = self.splines[self._lead]
            places = [(layout.starts[self._leading, None] + basis.active(run.interval)).ravel()]
            local = basis.pieces[run.interval] @ basis.powers(run.u, run.interval)
            leading = x[self._leading] if len(self._others) else x
            np.multiply(leading[:, None], local, out=values[:lead].reshape(-1, *local.shape))
        dense = {-1: np.ones((1, 1))}
        for j in self._others:
            i = int(layout.columns.index[j])
            if i not in dense:
                dense[i] = layout.bases[i](self.indexes[i][run.rows]).T
            width = layout.widths[j]
            np.multiply(x[j], dense[i][:width], out=values[lead : lead + width])
            lead += width
            places.append(layout.starts[j] + np.arange(width))
        return Bucket(run.rows, np.concatenate(places), values)

    def add_curves(self, splines: Array, rows: slice, total: Array) -> None:
        """Add each curve times its column to `total`, as a piecewise cubic. That needs no B."""
        layout = self.layout
        for i, smooth in enumerate(layout.bases):
            if i not in self.splines:
                own = layout.columns.along(i)
                table = np.column_stack([splines[layout.span(j)] for j in own])
                curves = smooth.combine(self.indexes[i][rows], table)
                total[rows] += np.einsum("nj,nj->n", self.x[rows] @ layout.mix[:, own], curves)
        for i, basis in self.splines.items():
            mix, places = self._curves_in(i)
            cubics = np.einsum("kja,kab->kbj", splines[places], basis.pieces)
            for run in self._runs(i, rows, mix):
                powers = basis.powers(run.u, run.interval)
                total[run.rows] += np.einsum("bn,bn->n", cubics[run.interval] @ run.x, powers)

    def add_bounds(self, covariance: Array, rows: slice, total: Array) -> None:
        """Add the most that the standard deviation of each of those products can be.

        Between two knots a cubic is a weighted mean of its four Bezier points.
        """
        for x, functions, span in self._dense_curves(rows):
            variances = np.sum(functions @ covariance[span, span] * functions, axis=1)
            total[rows] += np.abs(x) * np.sqrt(variances.clip(0))
        for i, basis in self.splines.items():
            mix, places = self._curves_in(i)
            points, own = basis.pieces @ _BEZIER, covariance[places[..., None], places[:, :, None]]
            largest = np.einsum("kab,kjac,kcb->kjb", points, own, points).max(axis=2).clip(0) ** 0.5
            for run in self._runs(i, rows, mix):
                total[run.rows] += largest[run.interval] @ np.abs(run.x)

    def _dense_curves(self, rows: Array | slice) -> Iterator[tuple[Array, Array, slice]]:
        """For each curve that is no spline: its standardised column, its functions, its span."""
        layout = self.layout
        for i, basis in enumerate(layout.bases):
            if i not in self.splines:
                functions = basis(self.indexes[i][rows])
                for j in layout.columns.along(i):
                    span = slice(layout.starts[j], layout.starts[j] + layout.widths[j])
                    yield self.x[rows] @ layout.mix[:, j], functions[:, : layout.widths[j]], span

    def _curves_in(self, i: int) -> tuple[Array, Array]:
        """What standardises an index's columns; and by interval and column, the active places."""
        layout, basis = self.layout, self.splines[i]
        own = layout.columns.along(i)
        active = basis.active(np.arange(len(basis.pieces)))
        return layout.mix[:, own], layout.starts[own, None] + active[:, None]

    def combined(self, part: Any, read: Array | slice) -> tuple[Array, Array]:
        """Return the B-splines that the rows `read` touch, and a sparse `part` times those rows."""
        if not part.nnz:
            return np.zeros(0, int), np.zeros((part.shape[0], 0))
        layout = self.layout
        intervals = {i: b.interval(self.indexes[i][read]) for i, b in self.splines.items()}
        few = part.shape[0] < part.shape[1] / 2  # then z B is much smaller than B
        if self._lead < 0 or (not few and np.ptp(intervals[self._lead]) == 0):
            (bucket,) = self(read)
            return bucket.places, part @ bucket.values.T
        x, constants = self.x[read], layout.columns.constants
        places, values = [layout.starts[constants]], []
        if len(constants):
            values.append(part @ (x @ layout.mix[:, constants]))
        for column, functions, span in self._dense_curves(read):
            places.append(np.arange(span.start, span.stop))
            values.append(part @ (column[:, None] * functions))
        for i, interval in intervals.items():
            own = layout.columns.along(i)
            basis, u, mixed = self.splines[i], self.indexes[i][read], x @ layout.mix[:, own]
            if np.ptp(interval):
                touched, sums = _across_knots(part, basis, u, interval, mixed)
            else:
                touched, sums = _between_knots(part, basis, u, int(interval[0]), mixed)
            places.append((touched[:, None] + layout.starts[own]).ravel())
            values.append(sums.reshape(part.shape[0], -1))
        return np.concatenate(places), values[0] if len(values) == 1 else np.hstack(values)


def _between_knots(
    z: Any, basis: SplineBasis, u: Array, interval: int, x: Array
) -> tuple[Array, Array]:
    """The basis functions that u touches; and by row of z and function, z (function times x)."""
    powers, cells = basis.powers(u, interval), z.data
    sums = np.empty((ORDER, z.shape[0], x.shape[1]))
    z, indices = copy(z), z.indices.astype(np.intp)
    for k in range(ORDER):
        z.data = cells * powers[k].take(indices, mode="clip") if k else cells
        sums[k] = z @ x
    local = (basis.pieces[interval] @ sums.reshape(ORDER, -1)).reshape(sums.shape)
    return basis.active(interval), local.transpose(1, 0, 2)


def _across_knots(
    z: Any, basis: SplineBasis, u: Array, interval: Array, x: Array
) -> tuple[Array, Array]:
    """As `_between_knots`. Each row of z is repeated for each function, and multiplied by it."""
    first, interval = int(interval.min()), interval.astype(np.int32)
    count = min(int(interval.max()) - first + ORDER, basis.size)
    shifts = np.arange(ORDER, dtype=np.int32)[:, None] + (interval - first)[z.indices]
    if basis.period:
        shifts %= count
    shifts += np.repeat(np.arange(z.shape[0], dtype=np.int32) * count, np.diff(z.indptr))
    cells = basis.local(u, interval).take(z.indices, axis=1)
    cells *= z.data
    where = shifts.ravel(), np.tile(z.indices, ORDER)
    fan = scipy.sparse.coo_array((cells.ravel(), where), shape=(z.shape[0] * count, len(u)))
    return (first + np.arange(count)) % basis.size, fan @ x


def _within(rows: Array | slice, run: slice) -> Array | slice:
    if isinstance(rows, slice):
        return slice(rows.start + run.start, rows.start + run.stop)
    return rows[run]
