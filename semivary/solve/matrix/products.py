"""The spline design matrix B, as products with it. The whole matrix is never held."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from semivary._arrays import Array, are_ones, as_slice, blocks, sum_of_squares
from semivary._blocks import congruent
from semivary._threads import in_threads
from semivary.solve.clustering import RandomDesign
from semivary.solve.filtering import Filter, compact, stretch
from semivary.solve.layout import Layout
from semivary.solve.matrix import lagged
from semivary.solve.matrix.buckets import Bucket, Bucketing
from semivary.solve.problem import Problem

#: Up to this many cells, one dense matrix is quicker than buckets.
_DENSE_CELLS = 100_000
#: Rows are bucketed this many cells at a time, which keeps the work in cache.
_BLOCK_CELLS = 2**21
#: Buckets are kept between products while they total at most this many cells (256 MB).
_KEPT_CELLS = 2**25
#: Most filters read fewer rows than this.
_BESIDE_KNOT = 200

Outcome = TypeVar("Outcome")


class SplineMatrix:
    """B for the given rows. With `keep`, buckets are built once, for fits that iterate."""

    def __init__(
        self, layout: Layout, x: Array, indexes: tuple[Array, ...], keep: bool = False
    ) -> None:
        self.layout, self.x, self.indexes = layout, x, indexes
        small = len(x) * layout.size <= _DENSE_CELLS
        self._bucketing = Bucketing(layout, x, indexes, small)
        self._kept: list[list[Bucket]] | None = None
        if small or (keep and len(x) * self._bucketing.width <= _KEPT_CELLS):
            self._keep()

    def __len__(self) -> int:
        return len(self.x)

    def _keep(self) -> None:
        self._kept = list(in_threads(lambda block: list(self._buckets(block)), self._blocks()))

    def _blocks(self) -> list[slice]:
        return list(blocks(len(self), _block_rows(self._bucketing.width)))

    def _each(self, work: Callable[[Bucket], Outcome]) -> Iterator[tuple[Bucket, Outcome]]:
        """Do `work` on every bucket. It may run in threads, so it must change nothing."""

        def block(k: int) -> list[tuple[Bucket, Outcome]]:
            buckets = self._buckets(parts[k]) if self._kept is None else self._kept[k]
            return [(replace(bucket, values=np.empty(0)), work(bucket)) for bucket in buckets]

        parts = self._blocks()
        for done in in_threads(block, range(len(parts))):
            yield from done

    def _buckets(self, block: slice) -> Iterator[Bucket]:
        return self._bucketing(block)

    def gram(self, weights: Array, response: Array) -> Array:
        """Return [B, z]' W [B, z]."""
        transform, (square, side) = self.layout.to_splines, self._products(weights, response)
        gram = np.empty((self.layout.size + 1,) * 2)
        gram[:-1, :-1] = congruent(transform.T, square)
        gram[-1, :-1] = gram[:-1, -1] = side @ transform
        gram[-1, -1] = sum_of_squares(weights, response)
        return gram

    def _products(self, weights: Array, response: Array) -> tuple[Array, Array]:
        """B'WB and B'Wz, in B-spline coordinates."""
        size = self.layout.starts[-1]
        square, side = np.zeros((size, size)), np.zeros(size)

        def products(bucket: Bucket) -> tuple[Array, Array]:
            values, z = bucket.values, response[bucket.rows]
            if not are_ones(weights):
                root = np.sqrt(weights[bucket.rows])
                values, z = values * root, z * root
            return np.dot(values, values.T), np.dot(values, z)  # `@` would hold the GIL

        for bucket, parts in self._each(products):
            square[bucket.places[:, None], bucket.places] += parts[0]
            side[bucket.places] += parts[1]
        return square, side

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
        layout, constants = self.layout, self.layout.columns.constants
        product = np.zeros(len(self))
        if len(constants):
            product = self.x @ (layout.mix[:, constants] @ splines[layout.starts[constants]])
        add = partial(self._bucketing.add_curves, splines, total=product)
        list(in_threads(add, self._blocks()))
        return product

    def transpose_dot(self, values: Array) -> Array:
        """Return B' @ values, for a vector or a matrix."""
        product = np.zeros((self.layout.starts[-1], *values.shape[1:]))
        for bucket, part in self._each(lambda bucket: bucket.values @ values[bucket.rows]):
            product[bucket.places] += part
        return self.layout.to_splines.T @ product

    def quadratic(self, middle: Array) -> Array:
        """Return the diagonal of B @ middle @ B'."""
        middle = congruent(self.layout.to_splines, middle)

        def products(bucket: Bucket) -> Array:
            part = middle[bucket.places[:, None], bucket.places] @ bucket.values
            return np.einsum("ij,ij->j", part, bucket.values)

        return self._by_row(products)

    def leverages(self, inverse: Array, weights: Array, total: float, small: float) -> Array:
        """The `weights` times `quadratic`, for the fitted rows where that may exceed `small`.

        The other rows share the rest of its `total`, in proportion to a bound that is quickly had.
        """
        values = self._bounds(congruent(self.layout.to_splines, inverse))
        values *= values
        values *= weights
        large = np.flatnonzero(values > small)
        if len(large) > len(self) / 10:
            return weights * self.quadratic(inverse)
        exact, values[large] = weights[large], 0
        for part in blocks(len(large), _block_rows(4 * len(inverse))):
            rows = self.take(large[part])
            exact[part] *= np.einsum("ij,ij->i", rows @ inverse, rows)
        values *= np.clip((total - exact.sum()) / max(values.sum(), 1e-300), 0, 1)
        values[large] = exact
        return values

    def _bounds(self, covariance: Array) -> Array:
        """Upper bounds on the standard deviations of B c, given the `covariance` of c."""
        layout, constants = self.layout, self.layout.columns.constants
        deviations = np.sqrt(covariance.diagonal()[layout.starts[constants]].clip(0))
        bounds = np.zeros(len(self))

        def add(rows: slice) -> None:
            if len(constants):
                bounds[rows] = deviations @ np.abs(layout.mix[:, constants].T @ self.x[rows].T)
            self._bucketing.add_bounds(covariance, rows, bounds)

        list(in_threads(add, self._blocks()))
        return bounds

    def _by_row(self, work: Callable[[Bucket], Array]) -> Array:
        values = np.empty(len(self))
        for bucket, part in self._each(work):
            values[bucket.rows] = part
        return values

    def paired_products(self, z: Any, table: Array) -> Array:
        """Return B[i] @ (z[i] @ table) for each row i of a sparse matrix z."""
        table = table @ self.layout.to_splines.T

        def products(bucket: Bucket) -> Array:
            part, present = compact(z[bucket.rows])
            chosen = part @ table[present[:, None], bucket.places]
            return np.einsum("ij,ji->i", chosen, bucket.values)

        return self._by_row(products)

    def crossed(self, z: Any) -> Array:
        """Return z' B, for a sparse matrix z."""

        def products(bucket: Bucket) -> tuple[Array, Array]:
            part, present = compact(z[bucket.rows])
            return present, part.T @ bucket.values.T

        sums = np.zeros((z.shape[1], self.layout.starts[-1]))
        for bucket, (present, part) in self._each(products):
            sums[present[:, None], bucket.places] += part
        return sums @ self.layout.to_splines

    def take(self, rows: Array) -> Array:
        """Return some rows of B."""
        some = SplineMatrix(self.layout, self.x[rows], tuple(u[rows] for u in self.indexes))
        return some.dot(np.eye(self.layout.size))

    def _stretches(self, length: int, span: int = 1) -> list[slice]:
        """Cut `length` rows that combine those of B. Unless sorted, they may touch every B-spline.

        Those that cross a knot are the slowest, so they are kept short.
        """
        knots, narrow = self._bucketing.knot_rows, self._bucketing.width
        made = _block_rows(4 * (self.layout.size if knots is None else narrow))
        read = _block_rows(4 * narrow)
        size = max(min(made, read * length // len(self)), 4 * span)
        cuts = np.append(np.arange(0, length, size), length)
        if knots is not None and length > size:
            around = np.add.outer(knots * length // len(self), [-_BESIDE_KNOT, _BESIDE_KNOT + span])
            cuts = np.union1d(cuts, around.clip(0, length))
        return [slice(*ends) for ends in pairwise(cuts.tolist())]

    def _reading(self, z: Any, rows: slice) -> tuple[Any, Array | slice]:
        """Some rows of z times this matrix, as a sparse matrix and the rows of B that it takes."""
        return stretch(z, rows)

    def moving_gram(self, z: Any, span: int) -> Array:
        """Return S'S, where S sums each run of `span` rows of z B, as far as any overlaps it."""
        length = z.shape[0]

        def products(block: slice) -> tuple[Array, Array]:
            first = block.start - span + 1
            read = slice(max(first, 0), min(block.stop, length))
            places, rows = self._bucketing.combined(*self._reading(z, read))
            if first < 0 or block.stop > length:
                rows = np.pad(rows, ((max(-first, 0), max(block.stop - length, 0)), (0, 0)))
            sums = moving_sums(rows, span)
            return places, np.dot(sums.T, sums)

        transform = self.layout.to_splines
        square = np.zeros((len(transform), len(transform)))
        for places, part in in_threads(products, self._stretches(length + span - 1, span)):
            square[places[:, None], places] += part
        return transform.T @ square @ transform


def _block_rows(width: int) -> int:
    return max(_BLOCK_CELLS // max(width, 1), 1024)


def moving_sums(values: Array, span: int) -> Array:
    """The sum of each run of `span` rows, built by doubling."""
    if span == 1:
        return values
    half = moving_sums(values, span // 2)
    sums = half[: -(span // 2)] + half[span // 2 :]
    return sums[:-1] + values[span - 1 :] if span % 2 else sums


class FilteredMatrix(SplineMatrix):
    """F B. Along time, a run of rows still touches few of an index's basis functions."""

    def __init__(self, plain: SplineMatrix, filter: Filter) -> None:
        self.layout, self.x, self.indexes = plain.layout, plain.x, plain.indexes
        self.plain, self.filter, self._kept = plain, filter, None
        self._bucketing = plain._bucketing
        if len(self) * self.layout.size <= _KEPT_CELLS // 4:
            self._keep()

    def _blocks(self) -> list[slice]:
        return self._stretches(len(self))

    def _buckets(self, block: slice) -> Iterator[Bucket]:
        rows, steady = as_slice(self.filter.order[block]), self.filter.steady
        if steady and steady.holds(block):
            read = slice(block.start - len(steady.taps) + 1, block.stop)
            if self._bucketing.is_one_bucket(read):
                (bucket,) = self._bucketing(read)
                yield Bucket(rows, bucket.places, steady.along(bucket.values))
                return
        places, values = self._bucketing.combined(*stretch(self.filter.matrix, rows))
        yield Bucket(rows, places, values.T)

    def _products(self, weights: Array, response: Array) -> tuple[Array, Array]:
        if self._kept is None and are_ones(weights) and lagged.suits(self._bucketing, self.filter):
            return lagged.products(self._bucketing, self.filter, response, self.plain._blocks())
        return super()._products(weights, response)

    def dot(self, params: Array) -> Array:
        return self.filter(self.plain.dot(params))

    def _bounds(self, covariance: Array) -> Array:
        return self.filter.bound(self.plain._bounds(covariance))

    def take(self, rows: Array) -> Array:
        part, read = self.filter.part(rows)
        return part @ self.plain.take(read)

    def _reading(self, z: Any, rows: slice) -> tuple[Any, Array | slice]:
        part, filtered = stretch(z, rows)
        taps, read = stretch(self.filter.matrix, filtered)
        return part @ taps, read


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
