"""The spline design matrix B, as products with it. The whole matrix is never held."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from semivary._arrays import Array, as_slice, blocks
from semivary._threads import in_threads
from semivary.smoothing.buckets import Bucket, Bucketing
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
        return list(blocks(len(self), max(_BLOCK_CELLS // max(self._bucketing.width, 1), 1024)))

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
        transform = self.layout.to_splines
        square, side = np.zeros((len(transform), len(transform))), np.zeros(len(transform))
        corner, uniform = 0.0, weights.strides == (0,)

        def products(bucket: Bucket) -> tuple[Array, Array, float]:
            root = np.sqrt(weights[:1] if uniform else weights[bucket.rows])
            values = bucket.values if uniform and root[0] == 1 else bucket.values * root
            z = response[bucket.rows] * root
            return np.dot(values, values.T), np.dot(values, z), z @ z  # `@` would hold the GIL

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
        middle = self.layout.to_splines @ middle @ self.layout.to_splines.T

        def products(bucket: Bucket) -> Array:
            part = middle[bucket.places[:, None], bucket.places] @ bucket.values
            return np.einsum("ij,ij->j", part, bucket.values)

        return self._by_row(products)

    def leverages(self, inverse: Array, weights: Array, total: float, small: float) -> Array:
        """The `weights` times `quadratic`, for the fitted rows where that may exceed `small`.

        The other rows share the rest of its `total`, in proportion to a bound that is quickly had.
        """
        values = self._bounds(self.layout.to_splines @ inverse @ self.layout.to_splines.T) ** 2
        values *= weights
        large = np.flatnonzero(values > small)
        if len(large) > len(self) / 4:
            return weights * self.quadratic(inverse)
        exact, values[large] = weights[large] * self._only(large).quadratic(inverse), 0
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

    def _only(self, rows: Array) -> SplineMatrix:
        return SplineMatrix(self.layout, self.x[rows], tuple(u[rows] for u in self.indexes))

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
        some, values = self._only(rows), np.empty((len(rows), self.layout.size))
        splines = self.layout.to_splines
        for bucket, part in some._each(lambda bucket: bucket.values.T @ splines[bucket.places]):
            values[bucket.rows] = part
        return values

    def _stretches(self, length: int, span: int = 1) -> list[slice]:
        """Cut `length` rows that combine those of B. Unless sorted, they may touch every B-spline.

        Those that cross a knot are the slowest, so they are kept short.
        """
        knots = self._bucketing.knot_rows
        width = self.layout.size if knots is None else self._bucketing.width
        size = max(max(_BLOCK_CELLS // 4 // max(width, 1), 1024) * length // len(self), 4 * span)
        cuts = np.append(np.arange(0, length, size), length)
        if knots is not None and length > size:
            around = np.add.outer(knots * length // len(self), [-_BESIDE_KNOT, _BESIDE_KNOT + span])
            cuts = np.union1d(cuts, around.clip(0, length))
        return [slice(*ends) for ends in pairwise(cuts.tolist())]

    def moving_gram(self, z: Any, span: int) -> Array:
        """Return S'S, where S sums each run of `span` rows of z B, as far as any overlaps it."""
        length = z.shape[0]

        def products(block: slice) -> tuple[Array, Array]:
            first = block.start - span + 1
            read = slice(max(first, 0), min(block.stop, length))
            places, rows = self._bucketing.combined(z, read)
            if first < 0 or block.stop > length:
                rows = np.pad(rows, ((max(-first, 0), max(block.stop - length, 0)), (0, 0)))
            sums = _moving_sums(rows, span)
            return places, np.dot(sums.T, sums)

        transform = self.layout.to_splines
        square = np.zeros((len(transform), len(transform)))
        for places, part in in_threads(products, self._stretches(length + span - 1, span)):
            square[places[:, None], places] += part
        return transform.T @ square @ transform


def _moving_sums(values: Array, span: int) -> Array:
    """The sum of each run of `span` rows, built by doubling."""
    if span == 1:
        return values
    half = _moving_sums(values, span // 2)
    sums = half[: -(span // 2)] + half[span // 2 :]
    return sums[:-1] + values[span - 1 :] if span % 2 else sums


class FilteredMatrix(SplineMatrix):
    """F B. Along time, a run of rows still touches few of an index's basis functions."""

    def __init__(self, plain: SplineMatrix, filter: Filter, keep: bool = True) -> None:
        self.layout, self.x, self.indexes = plain.layout, plain.x, plain.indexes
        self.plain, self.filter, self._kept = plain, filter, None
        self._bucketing = plain._bucketing
        if keep and len(self) * self.layout.size <= _KEPT_CELLS // 4:
            self._keep()

    def __len__(self) -> int:
        return len(self.filter.order)

    def _blocks(self) -> list[slice]:
        return self.plain._stretches(len(self))

    def _buckets(self, block: slice) -> Iterator[Bucket]:
        rows = as_slice(self.filter.order[block])
        places, values = self._bucketing.combined(self.filter.matrix, rows)
        yield Bucket(rows, places, values.T)

    def dot(self, params: Array) -> Array:
        return self.filter(self.plain.dot(params))

    def _bounds(self, covariance: Array) -> Array:
        return self.filter.bound(self.plain._bounds(covariance))

    def _only(self, rows: Array) -> SplineMatrix:
        return FilteredMatrix(self.plain, self.filter.only(rows), keep=False)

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
