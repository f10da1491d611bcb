"""The spline design matrix B, as products with it. The whole matrix is never held.

Rows are bucketed by the knot interval of one index. Within a bucket only four of that
index's basis functions are non-zero, so B'WB is a sum of small dense products.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from semivary._arrays import Array, blocks
from semivary.smoothing.basis import ORDER
from semivary.smoothing.clustering import RandomDesign
from semivary.smoothing.filtering import Filter, compact
from semivary.smoothing.layout import Layout
from semivary.smoothing.problem import Problem

#: Up to this many cells, one dense matrix is quicker than buckets.
_DENSE_CELLS = 100_000
#: Rows are bucketed this many cells at a time, which keeps the work in cache.
_BLOCK_CELLS = 2**21
#: Buckets are kept between products while they total at most this many cells (256 MB).
_KEPT_CELLS = 2**25


@dataclass(frozen=True)
class _Bucket:
    """``values.T`` is B at `rows` and `places`, in B-spline coordinates; the rest is zero."""

    rows: Array | slice
    places: Array
    values: Array


class SplineMatrix:
    """B for the given rows. With `keep`, buckets are built once, for fits that iterate."""

    def __init__(
        self, layout: Layout, x: Array, indexes: tuple[Array, ...], keep: bool = False
    ) -> None:
        self.layout, self.x, self.indexes = layout, x, indexes
        index = layout.columns.index
        small = len(x) * layout.size <= _DENSE_CELLS
        self._lead = -2 if small or not indexes else int(np.bincount(index[index >= 0]).argmax())
        self._leading = np.flatnonzero(index == self._lead)
        self._others = np.flatnonzero(index != self._lead)
        self._width = ORDER * len(self._leading) + int(np.diff(layout.starts)[self._others].sum())
        self._kept: list[_Bucket] | None = None
        if small or (keep and len(x) * self._width <= _KEPT_CELLS):
            self._kept = list(self._buckets())

    def __len__(self) -> int:
        return len(self.x)

    def _buckets(self) -> Iterator[_Bucket]:
        if self._kept is not None:
            yield from self._kept
            return
        for block in blocks(len(self), max(_BLOCK_CELLS // max(self._width, 1), 1024)):
            x = self.layout.mix.T @ self.x[block].T
            if self._lead < 0:
                yield self._bucket(block, x, 0)
                continue
            interval = self.layout.bases[self._lead].interval(self.indexes[self._lead][block])
            order = np.argsort(interval, kind="stable")
            for i, rows in enumerate(np.split(order, np.cumsum(np.bincount(interval))[:-1])):
                if len(rows):
                    yield self._bucket(rows + block.start, x.take(rows, axis=1, mode="clip"), i)

    def _bucket(self, rows: Array | slice, x: Array, interval: int) -> _Bucket:
        layout, lead = self.layout, ORDER * len(self._leading)
        values = np.empty((self._width, x.shape[1]))
        places = [np.zeros(0, int)]
        if lead:
            basis = layout.bases[self._lead]
            places = [(layout.starts[self._leading, None] + basis.active(interval)).ravel()]
            local = basis.pieces[interval] @ basis.powers(self.indexes[self._lead][rows], interval)
            np.multiply(x[self._leading, None], local, out=values[:lead].reshape(-1, *local.shape))
        dense = {-1: np.ones((1, 1))}
        for j in self._others:
            i = int(layout.columns.index[j])
            if i not in dense:
                dense[i] = layout.bases[i](self.indexes[i][rows]).T
            np.multiply(x[j], dense[i], out=values[lead : lead + len(dense[i])])
            lead += len(dense[i])
            places.append(np.arange(layout.starts[j], layout.starts[j + 1]))
        return _Bucket(rows, np.concatenate(places), values)

    def gram(self, weights: Array, response: Array) -> Array:
        """Return [B, z]' W [B, z]."""
        transform = self.layout.to_splines
        square, side = np.zeros((len(transform), len(transform))), np.zeros(len(transform))
        corner, uniform = 0.0, weights.strides == (0,)
        for bucket in self._buckets():
            root = np.sqrt(weights[:1] if uniform else weights[bucket.rows])
            values = bucket.values if uniform and root[0] == 1 else bucket.values * root
            z = response[bucket.rows] * root
            square[bucket.places[:, None], bucket.places] += values @ values.T
            side[bucket.places] += values @ z
            corner += z @ z
        gram = np.empty((self.layout.size + 1,) * 2)
        gram[:-1, :-1] = transform.T @ square @ transform
        gram[-1, :-1] = gram[:-1, -1] = side @ transform
        gram[-1, -1] = corner
        return gram

    def dot(self, params: Array) -> Array:
        """Return B @ params, for a vector or a matrix."""
        splines = self.layout.to_splines @ params
        if self._kept is None and params.ndim == 1:
            return self._evaluate(splines)
        product = np.empty((len(self), *params.shape[1:]))
        for bucket in self._buckets():
            product[bucket.rows] = bucket.values.T @ splines[bucket.places]
        return product

    def _evaluate(self, splines: Array) -> Array:
        """Evaluate each curve as a piecewise cubic, which is quicker than bucketing the rows."""
        layout, index = self.layout, self.layout.columns.index
        constants = layout.columns.constants
        product = self.x @ (layout.mix[:, constants] @ splines[layout.starts[constants]])
        for i, basis in enumerate(layout.bases):
            own = np.flatnonzero(index == i)
            places = layout.starts[own, None, None] + basis.active(np.arange(len(basis.pieces)))
            cubics = np.einsum("jka,kab->kbj", splines[places], basis.pieces)
            for rows in blocks(len(self), _BLOCK_CELLS // (32 * len(own))):
                values = self.indexes[i][rows]
                interval = basis.interval(values).astype(np.intp)
                x = self.x[rows] @ layout.mix[:, own]
                terms = np.einsum("nbj,nj->bn", cubics.take(interval, axis=0), x)
                product[rows] += np.einsum("bn,bn->n", terms, basis.powers(values, interval))
        return product

    def transpose_dot(self, values: Array) -> Array:
        """Return B' @ values, for a vector or a matrix."""
        product = np.zeros((self.layout.starts[-1], *values.shape[1:]))
        for bucket in self._buckets():
            product[bucket.places] += bucket.values @ values[bucket.rows]
        return self.layout.to_splines.T @ product

    def quadratic(self, middle: Array) -> Array:
        """Return the diagonal of B @ middle @ B'."""
        middle = self.layout.to_splines @ middle @ self.layout.to_splines.T
        diagonal = np.empty(len(self))
        for bucket in self._buckets():
            part = middle[bucket.places[:, None], bucket.places] @ bucket.values
            diagonal[bucket.rows] = np.einsum("ij,ij->j", part, bucket.values)
        return diagonal

    def paired_products(self, z: Any, table: Array) -> Array:
        """Return B[i] @ (z[i] @ table) for each row i of a sparse matrix z."""
        table = table @ self.layout.to_splines.T
        product = np.empty(len(self))
        for bucket in self._buckets():
            part, present = compact(z[bucket.rows])
            chosen = part @ table[present[:, None], bucket.places]
            product[bucket.rows] = np.einsum("ij,ji->i", chosen, bucket.values)
        return product

    def crossed(self, z: Any) -> Array:
        """Return z' B, for a sparse matrix z."""
        sums = np.zeros((z.shape[1], self.layout.starts[-1]))
        for bucket in self._buckets():
            part, present = compact(z[bucket.rows])
            sums[present[:, None], bucket.places] += part.T @ bucket.values.T
        return sums @ self.layout.to_splines


class FilteredMatrix(SplineMatrix):
    """F B. Along time, a run of rows still touches few of an index's basis functions."""

    def __init__(self, plain: SplineMatrix, filter: Filter) -> None:
        self.layout, self.x, self.indexes = plain.layout, plain.x, plain.indexes
        self.plain, self.filter, self._kept = plain, filter, None
        if len(self) * self.layout.size <= _KEPT_CELLS // 4:
            self._kept = list(self._buckets())

    def _buckets(self) -> Iterator[_Bucket]:
        if self._kept is not None:
            yield from self._kept
            return
        for block in blocks(len(self), max(_BLOCK_CELLS // max(self.layout.size, 1), 1024)):
            rows = self.filter.order[block]
            part, read = self.filter.part(rows)
            indexes = tuple(values[read] for values in self.indexes)
            plain = list(SplineMatrix(self.layout, self.x[read], indexes)._buckets())
            places = np.unique(np.concatenate([bucket.places for bucket in plain]))
            dense, positions = np.zeros((len(read), len(places))), np.arange(len(read))
            for bucket in plain:
                dense[positions[bucket.rows, None], places.searchsorted(bucket.places)] = (
                    bucket.values.T
                )
            yield _Bucket(rows, places, (part @ dense).T)

    def dot(self, params: Array) -> Array:
        return self.filter(self.plain.dot(params))


@dataclass(frozen=True, eq=False)
class Linear:
    """A weighted least squares problem whose rows are independent, given any random effects."""

    problem: Problem
    matrix: SplineMatrix
    weights: Array
    response: Array
    z: RandomDesign | None

    @classmethod
    def of(cls, problem: Problem, matrix: SplineMatrix, weights: Array, response: Array) -> Linear:
        """Apply the problem's filter, if it has one."""
        z = RandomDesign.of(problem.mixed) if problem.mixed else None
        if problem.filter is None:
            return cls(problem, matrix, weights, response, z)
        filter, ones = problem.filter.after(weights), np.broadcast_to(1.0, len(response))
        random = None if problem.random is None else filter(problem.random)
        white = replace(problem, random=random)
        return cls(
            white, FilteredMatrix(matrix, filter), ones, filter(response), z and z.filtered(filter)
        )

    @cached_property
    def gram(self) -> Array:
        return self.matrix.gram(self.weights, self.response)
