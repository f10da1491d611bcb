"""The spline design matrix B, as products with it. The whole matrix is never held.

Rows are bucketed by the knot interval of one index. Within a bucket only four of that
index's basis functions are non-zero, so B'WB is a sum of small dense products.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from semivary._arrays import Array, blocks
from semivary._threads import in_threads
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

Outcome = TypeVar("Outcome")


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
        self._kept: list[list[_Bucket]] | None = None
        if small or (keep and len(x) * self._width <= _KEPT_CELLS):
            self._keep()

    def __len__(self) -> int:
        return len(self.x)

    def _keep(self) -> None:
        self._kept = list(in_threads(lambda block: list(self._buckets(block)), self._blocks()))

    def _blocks(self) -> list[slice]:
        return list(blocks(len(self), max(_BLOCK_CELLS // max(self._width, 1), 1024)))

    def _each(self, work: Callable[[_Bucket], Outcome]) -> Iterator[tuple[_Bucket, Outcome]]:
        """Do `work` on every bucket. It may run in threads, so it must change nothing."""

        def block(k: int) -> list[tuple[_Bucket, Outcome]]:
            buckets = self._buckets(parts[k]) if self._kept is None else self._kept[k]
            return [(replace(bucket, values=np.empty(0)), work(bucket)) for bucket in buckets]

        parts = self._blocks()
        for done in in_threads(block, range(len(parts))):
            yield from done

    def _buckets(self, block: slice) -> Iterator[_Bucket]:
        x = self.layout.mix.T @ self.x[block].T
        if self._lead < 0:
            yield self._bucket(block, x, 0)
            return
        interval = self.layout.bases[self._lead].interval(self.indexes[self._lead][block])
        if (interval[1:] >= interval[:-1]).all():
            ends = np.flatnonzero(interval[1:] > interval[:-1]) + 1
            for first, last in zip([0, *ends], [*ends, len(interval)], strict=True):
                run = slice(block.start + first, block.start + last)
                yield self._bucket(run, x[:, first:last], int(interval[first]))
            return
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

        def products(bucket: _Bucket) -> tuple[Array, Array, float]:
            root = np.sqrt(weights[:1] if uniform else weights[bucket.rows])
            values = bucket.values if uniform and root[0] == 1 else bucket.values * root
            z = response[bucket.rows] * root
            return values @ values.T, values @ z, z @ z

        for bucket, parts in self._each(products):
            square[bucket.places[:, None], bucket.places] += parts[0]
            side[bucket.places] += parts[1]
            corner += parts[2]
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
        for bucket, part in self._each(lambda bucket: bucket.values.T @ splines[bucket.places]):
            product[bucket.rows] = part
        return product

    def _evaluate(self, splines: Array) -> Array:
        """Evaluate each curve as a piecewise cubic, which is quicker than bucketing the rows."""
        layout, index = self.layout, self.layout.columns.index
        constants = layout.columns.constants
        product = self.x @ (layout.mix[:, constants] @ splines[layout.starts[constants]])
        for i in range(len(layout.bases)):
            own = np.flatnonzero(index == i)
            parts = list(blocks(len(self), _BLOCK_CELLS // (16 * len(own))))
            for rows, part in zip(parts, in_threads(self._cubics(i, splines), parts), strict=True):
                product[rows] += part
        return product

    def _cubics(self, i: int, splines: Array) -> Callable[[slice], Array]:
        """What adds up the curves in index `i`, times their covariates, at some rows."""
        layout, basis = self.layout, self.layout.bases[i]
        own = np.flatnonzero(layout.columns.index == i)
        places = layout.starts[own, None, None] + basis.active(np.arange(len(basis.pieces)))
        cubics = np.einsum("jka,kab->kbj", splines[places], basis.pieces)

        def evaluate(rows: slice) -> Array:
            values = self.indexes[i][rows]
            interval = basis.interval(values).astype(np.intp)
            x = self.x[rows] @ layout.mix[:, own]
            terms = np.einsum("nbj,nj->bn", cubics.take(interval, axis=0), x)
            return np.einsum("bn,bn->n", terms, basis.powers(values, interval))

        return evaluate

    def transpose_dot(self, values: Array) -> Array:
        """Return B' @ values, for a vector or a matrix."""
        product = np.zeros((self.layout.starts[-1], *values.shape[1:]))
        for bucket, part in self._each(lambda bucket: bucket.values @ values[bucket.rows]):
            product[bucket.places] += part
        return self.layout.to_splines.T @ product

    def quadratic(self, middle: Array) -> Array:
        """Return the diagonal of B @ middle @ B'."""
        middle = self.layout.to_splines @ middle @ self.layout.to_splines.T

        def products(bucket: _Bucket) -> Array:
            part = middle[bucket.places[:, None], bucket.places] @ bucket.values
            return np.einsum("ij,ij->j", part, bucket.values)

        return self._by_row(products)

    def _by_row(self, work: Callable[[_Bucket], Array]) -> Array:
        values = np.empty(len(self))
        for bucket, part in self._each(work):
            values[bucket.rows] = part
        return values

    def paired_products(self, z: Any, table: Array) -> Array:
        """Return B[i] @ (z[i] @ table) for each row i of a sparse matrix z."""
        table = table @ self.layout.to_splines.T

        def products(bucket: _Bucket) -> Array:
            part, present = compact(z[bucket.rows])
            chosen = part @ table[present[:, None], bucket.places]
            return np.einsum("ij,ji->i", chosen, bucket.values)

        return self._by_row(products)

    def crossed(self, z: Any) -> Array:
        """Return z' B, for a sparse matrix z."""

        def products(bucket: _Bucket) -> tuple[Array, Array]:
            part, present = compact(z[bucket.rows])
            return present, part.T @ bucket.values.T

        sums = np.zeros((z.shape[1], self.layout.starts[-1]))
        for bucket, (present, part) in self._each(products):
            sums[present[:, None], bucket.places] += part
        return sums @ self.layout.to_splines

    def combined(self, z: Any) -> tuple[Array, Array]:
        """Return the B-splines that a few sparse rows z touch, and z B for those."""
        part, read = compact(z)
        if not len(read):
            return read, np.zeros((z.shape[0], 0))
        run = read[-1] - read[0] == len(read) - 1
        rows = slice(read[0], read[-1] + 1) if run else read
        plain = SplineMatrix(self.layout, self.x[rows], tuple(u[rows] for u in self.indexes))
        buckets = plain._kept[0] if plain._kept else list(plain._buckets(slice(0, len(read))))
        if len(buckets) == 1:
            return buckets[0].places, part @ buckets[0].values.T
        places = np.unique(np.concatenate([bucket.places for bucket in buckets]))
        dense, starts = np.zeros(len(read) * len(places)), np.arange(len(read)) * len(places)
        for bucket in buckets:
            dense[starts[bucket.rows] + places.searchsorted(bucket.places)[:, None]] = bucket.values
        return places, part @ dense.reshape(len(read), -1)

    def take(self, rows: Array) -> Array:
        """Return some rows of B."""
        some = SplineMatrix(self.layout, self.x[rows], tuple(u[rows] for u in self.indexes))
        return some.dot(np.eye(self.layout.size))

    def moving_gram(self, z: Any, span: int) -> Array:
        """Return S'S, where S sums each run of `span` rows of z B, as far as any overlaps it."""
        length = z.shape[0]

        def products(block: slice) -> tuple[Array, Array]:
            first = block.start - span + 1
            places, rows = self.combined(z[max(first, 0) : min(block.stop, length)])
            if first < 0 or block.stop > length:
                rows = np.pad(rows, ((max(-first, 0), max(block.stop - length, 0)), (0, 0)))
            sums = _moving_sums(rows, span)
            return places, sums.T @ sums

        transform = self.layout.to_splines
        square = np.zeros((len(transform), len(transform)))
        size = max(_run_length(self.layout) * length // len(self), 4 * span)
        for places, part in in_threads(products, list(blocks(length + span - 1, size))):
            square[places[:, None], places] += part
        return transform.T @ square @ transform


def _run_length(layout: Layout) -> int:
    """How many rows to take at a time, where they may touch every B-spline."""
    return max(_BLOCK_CELLS // max(layout.size, 1), 1024)


def _moving_sums(values: Array, span: int) -> Array:
    """The sum of each run of `span` rows, built by doubling."""
    if span == 1:
        return values
    half = _moving_sums(values, span // 2)
    sums = half[: -(span // 2)] + half[span // 2 :]
    return sums[:-1] + values[span - 1 :] if span % 2 else sums


class FilteredMatrix(SplineMatrix):
    """F B. Along time, a run of rows still touches few of an index's basis functions."""

    def __init__(self, plain: SplineMatrix, filter: Filter) -> None:
        self.layout, self.x, self.indexes = plain.layout, plain.x, plain.indexes
        self.plain, self.filter, self._kept = plain, filter, None
        if len(self) * self.layout.size <= _KEPT_CELLS // 4:
            self._keep()

    def _blocks(self) -> list[slice]:
        return list(blocks(len(self), _run_length(self.layout)))

    def _buckets(self, block: slice) -> Iterator[_Bucket]:
        rows = self.filter.order[block]
        places, values = self.plain.combined(self.filter.matrix[rows])
        yield _Bucket(rows, places, values.T)

    def dot(self, params: Array) -> Array:
        return self.filter(self.plain.dot(params))

    def take(self, rows: Array) -> Array:
        part, read = self.filter.part(rows)
        return part @ self.plain.take(read)

    def moving_gram(self, z: Any, span: int) -> Array:
        return self.plain.moving_gram(z @ self.filter.matrix, span)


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
