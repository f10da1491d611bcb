"""The local polynomial fit, at a set of nodes.

At a node a it minimises sum_i K((u_i - a) / h) w_i (z_i - x_i'(b_0 + b_1 d_i + ...))^2, where
d_i is the scaled distance from a to u_i. Rows are sorted by an index that spans [0, 1].
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array, blocks, check_memory, group_sums
from semivary.families import Family
from semivary.kernel.windows import (
    Tile,
    reach,
    tile_sums,
    tiles,
    unrolled,
    window_ends,
    window_sums,
)

#: Added to each local Gram matrix, relative to its size, so that a singular one can be inverted.
_RIDGE = 1e-14
#: A window is singular if a coefficient's variance is this many times that of a plain mean.
_SINGULAR = 1e10
#: Fitting at every distinct value is cheap while windows hold at most this many rows in all.
_EXACT_PAIRS = 2_000_000


@dataclass(frozen=True, eq=False)
class LocalFit:
    """Local fits of several responses.

    Attributes
    ----------
    coefficients : ndarray, (nodes, (degree + 1) * columns, responses)
        b_0 for every column, then b_1, and so on.
    inverse : ndarray, (nodes, columns, (degree + 1) * columns)
        The rows of the inverse local Gram matrix that belong to b_0.
    singular : ndarray of bool
        Nodes whose windows cannot determine the coefficients.
    """

    nodes: Array
    coefficients: Array
    inverse: Array
    singular: Array

    @property
    def levels(self) -> Array:
        return self.coefficients[:, : self.inverse.shape[1]]


@dataclass(frozen=True, eq=False)
class LeastWidths:
    """The narrowest window allowed at some points of the index. It is linear between them."""

    at: Array
    widths: Array

    def __call__(self, at: Array) -> Array:
        return np.interp(at, self.at, self.widths)


@dataclass(frozen=True, eq=False)
class LocalSmoother:
    """Sorted rows and a window. `power` picks the kernel, as in `windows.KERNELS`.

    Unless `strict`, a singular window is not flagged, and gets the fit that `ridge` gives.
    Where `least` exceeds the bandwidth, the window is that wide instead. If `cyclic`, 0 and 1 are
    one point. Windows then wrap around, and reach no further than back to their own centres.
    """

    index: Array
    x: Array
    bandwidth: float
    degree: int = 1
    power: int = 1
    strict: bool = True
    ridge: float = _RIDGE
    least: LeastWidths | None = None
    cyclic: bool = False

    def using(self, bandwidth: float, degree: int | None = None) -> LocalSmoother:
        """The same rows with another window; what does not depend on it is shared."""
        other = replace(self, bandwidth=bandwidth, degree=self.degree if degree is None else degree)
        vars(other).update(pairs=self.pairs, distinct=self.distinct)
        return other

    def no_narrower(self, least: LeastWidths | None) -> LocalSmoother:
        other = self.using(self.bandwidth)
        vars(other).update(least=least)
        return other

    def widths(self, at: Array) -> Array | float:
        """The windows' half-widths at some points; one number if none is widened anywhere."""
        if self.least is None or self.least.widths.max() <= self.bandwidth:
            return min(self.bandwidth, self.widest)
        return np.maximum(self.least(at), self.bandwidth).clip(max=self.widest)

    @property
    def widest(self) -> float:
        return 1.0 if self.cyclic else np.inf

    def reaches(self, at: Array) -> Array:
        """The unit of distance at each point, as a column."""
        return np.broadcast_to(reach(self.widths(at)), at.shape)[:, None]

    def tiles(self, at: Array) -> Iterator[Tile]:
        """Cover the windows. One that wraps around lies in several tiles, whose sums add up."""
        if not self.cyclic:
            return tiles(self.index, at, self.widths(at), self.power)
        turns = (tiles(self.index, at + turn, self.widths(at), self.power) for turn in (-1, 0, 1))
        return (tile for turn in turns for tile in turn if tile.kernel.size)

    @cached_property
    def distinct(self) -> Array:
        return self.index[np.diff(self.index, prepend=-np.inf) > 0]

    @cached_property
    def pairs(self) -> Array:
        """Each row's products x_j x_k, for j <= k."""
        n, p = self.x.shape
        check_memory(
            4 * n * p * p, f"A kernel fit of {p} curves on {n:,} rows", "Use the spline smoother."
        )
        j, k = np.triu_indices(p)
        return np.multiply(self.x[:, j], self.x[:, k], order="C")

    def nodes(self, per_bandwidth: int, exact_pairs: int = _EXACT_PAIRS) -> Array:
        """Every distinct index value if that is cheap; otherwise a subset to interpolate from."""
        distinct = self.distinct
        widths = self.widths(distinct)
        first, last = window_ends(self.index, distinct, widths)
        if np.sum(last - first) <= exact_pairs:
            return distinct
        # Keep the values on both sides of each grid line, so that a gap is never bridged.
        step = np.minimum(widths, 0.5) / per_bandwidth
        place = distinct / step
        if np.ndim(step):
            place[1:] = np.cumsum(np.diff(distinct) / np.minimum(step[1:], step[:-1]))
        after = np.flatnonzero(np.diff(np.floor(place))) + 1
        before = after[place[after] - place[after - 1] > 0.5] - 1
        return distinct[np.unique(np.concatenate([[0, len(distinct) - 1], after, before]))]

    def crossed(self, responses: Array) -> Array:
        """Each row's products of x with the responses."""
        return (self.x[:, :, None] * responses[:, None, :]).reshape(len(responses), -1)

    def sums(self, values: Array, at: Array, n_powers: int) -> Iterator[tuple[slice, Array]]:
        return self.sums_over(self.index, values, at, self.widths(at), n_powers)

    def sums_over(
        self, index: Array, values: Array, at: Array, widths: Array | float, n_powers: int
    ) -> Iterator[tuple[slice, Array]]:
        """`window_sums` with this kernel, for any sorted rows and any widths."""
        if self.cyclic:
            widths = np.minimum(widths, self.widest)
            rows, index = unrolled(index, widths)
            values = values[rows]
        return window_sums(index, values, at, widths, self.power, n_powers)

    def fit(self, nodes: Array, weights: Array, responses: Array, slopes: bool = False) -> LocalFit:
        """Fit each column of `responses` at the sorted `nodes`.

        With `slopes`, the inverse's rows for b_1 are kept too.
        """
        values = np.hstack([self.pairs, self.crossed(responses)])
        values *= weights[:, None]
        return self.solve(
            nodes, self.sums(values, nodes, 2 * self.degree + 1), responses.shape[1], slopes
        )

    def solve(
        self,
        nodes: Array,
        sums: Iterator[tuple[slice, Array]],
        n_responses: int,
        slopes: bool = False,
    ) -> LocalFit:
        """Solve the normal equations, given window sums of `pairs` and `crossed` side by side."""
        p, terms = self.x.shape[1], self.degree + 1
        pair = np.zeros((p, p), dtype=int)
        pair[np.triu_indices(p)] = np.arange(self.pairs.shape[1])
        pair = np.tile(np.maximum(pair, pair.T), (terms, terms))
        order = np.repeat(np.arange(terms), p)
        coefficients = np.empty((len(nodes), terms * p, n_responses))
        kept = p * min(1 + slopes, terms)
        inverse, singular = (
            np.empty((len(nodes), kept, terms * p)),
            np.empty(len(nodes), dtype=bool),
        )
        diagonal = np.arange(terms * p)
        for points, part in sums:
            gram = part[:, order[:, None] + order, pair]
            size = gram[:, diagonal[:p], diagonal[:p]].mean(axis=1)
            empty = ~(size > 0) | ~np.isfinite(gram).all(axis=(1, 2))
            gram[empty], size[empty] = 0, 1
            gram[:, diagonal, diagonal] += self.ridge * size[:, None]
            try:
                solved = np.linalg.inv(gram)
            except np.linalg.LinAlgError:
                solved = np.linalg.inv(
                    gram + 100 * _RIDGE * size[:, None, None] * np.eye(terms * p)
                )
            inflation = np.abs(solved[:, diagonal, diagonal]).max(axis=1) * size
            right = part[:, :terms, self.pairs.shape[1] :].reshape(
                len(gram), terms * p, n_responses
            )
            coefficients[points], inverse[points] = solved @ right, solved[:, :kept]
            singular[points] = ~(inflation < _SINGULAR) & self.strict
        return LocalFit(nodes, coefficients, inverse, singular)

    def scoring_step(
        self,
        nodes: Array,
        coefficients: Array,
        family: Family,
        y: Array,
        weights: Array,
        offset: Array,
        others: Array,
        newton: bool = False,
    ) -> LocalFit:
        """Take one step of Fisher scoring, or of Newton's method, at each node.

        The first response of the result is the step. The rest are the fits of `others`
        under the same weights.
        """
        p, n_powers = self.x.shape[1], 2 * self.degree + 1
        linearise = family.observed if newton else family.working
        crossed, split = self.crossed(others), self.pairs.shape[1]

        def sums() -> Iterator[tuple[slice, Array]]:
            whole = np.zeros((len(nodes), n_powers, split + p * (1 + others.shape[1])))
            for tile in self.tiles(nodes):
                rows, local, x = tile.rows, coefficients[tile.points], self.x[tile.rows]
                eta = local[:, :p] @ x.T + offset[rows]
                if self.degree:
                    eta += tile.distance * (local[:, p:] @ x.T)
                if tile.kernel.shape[0] > 1:  # outside its own window a node's line means nothing
                    eta = np.where(tile.kernel > 0, eta, inside[rows])
                working = linearise(y[rows], eta, weights[rows])
                kernel, d, terms = working.weights * tile.kernel, tile.distance, self.degree + 1
                whole[tile.points, :, :split] += tile_sums(kernel, d, self.pairs[rows], n_powers)
                right = np.empty((len(local), terms, p, 1 + others.shape[1]))
                right[..., 0] = tile_sums(kernel * working.residual, d, x, terms)
                if others.shape[1]:
                    right[..., 1:] = tile_sums(kernel, d, crossed[rows], terms).reshape(
                        len(local), terms, p, -1
                    )
                whole[tile.points, :terms, split:] += right.reshape(len(local), terms, -1)
            yield slice(None), whole

        inside = np.broadcast_to(family.start(y[:1] * 0 + y.mean(), np.ones(1)), len(y))
        with np.errstate(all="ignore"):
            return self.solve(nodes, sums(), 1 + others.shape[1])


def at_rows(nodes: Array, table: Array, index: Array, x: Array) -> Array:
    """Return x_i' table(u_i), with `table` (nodes, columns of x, k) linear between nodes."""
    result = np.empty((len(x), table.shape[2]))
    left = np.clip(nodes.searchsorted(index, "right") - 1, 0, len(nodes) - 1)
    if len(nodes) * 200 < len(x) and (np.diff(left) >= 0).all():  # long runs: one product for each
        ends = left.searchsorted(np.arange(len(nodes) + 1))
        for k in range(len(nodes)):
            rows = slice(ends[k], ends[k + 1])
            result[rows] = x[rows] @ table[k]
            if k + 1 < len(nodes):
                share = (index[rows, None] - nodes[k]) / (nodes[k + 1] - nodes[k])
                result[rows] += share * (x[rows] @ (table[k + 1] - table[k]))
        return result
    for rows in blocks(len(x), 2**18 // table[0].size):
        here = left[rows]
        local, past = table[here], index[rows] - nodes[here]
        if past.any():
            after = np.minimum(here + 1, len(nodes) - 1)
            share = past / np.where(after > here, nodes[after] - nodes[here], np.inf)
            local += share[:, None, None] * (table[after] - local)
        result[rows] = np.einsum("ij,ijk->ik", x[rows], local)
    return result


def row_weights(
    smoother: LocalSmoother, nodes: Array, readers: Array
) -> Iterator[tuple[Tile, Array]]:
    """Yield the rows' weights, before their own, in ``readers[k] @`` node k's normal equations."""
    p = smoother.x.shape[1]
    for tile in smoother.tiles(nodes):
        weights = np.zeros_like(tile.kernel)
        for k in reversed(range(smoother.degree + 1)):
            weights *= tile.distance
            weights += readers[tile.points, k * p : (k + 1) * p] @ smoother.x[tile.rows].T
        yield tile, weights * tile.kernel


def transpose_between(
    smoother: LocalSmoother, local: LocalFit, weights: Array, values: Array
) -> Array:
    """Return S' values, for the smoother S that is linear between the nodes of `local`."""
    nodes, result = local.nodes, np.zeros_like(values)
    place = np.interp(smoother.index, nodes, np.arange(len(nodes)))
    left = place.astype(int).clip(0, len(nodes) - 2)
    for k, column in enumerate(values.T):
        pulls = sum(
            group_sums(smoother.x * (share * column)[:, None], node, len(nodes))
            for node, share in ((left, left + 1 - place), (left + 1, place - left))
        )
        for tile, own in row_weights(
            smoother, nodes, np.einsum("kj,kjc->kc", pulls, local.inverse)
        ):
            result[tile.rows, k] += own.sum(axis=0)
    return result * weights[:, None]


def transpose_smooth(
    smoother: LocalSmoother, local: LocalFit, weights: Array, values: Array
) -> Array:
    """Return S' values, for the smoother S behind `local`, a fit at every distinct value.

    All windows must be of one width, so that each row lies in the window of those in its own.
    """
    readers = at_rows(local.nodes, local.inverse, smoother.index, smoother.x)
    p, terms = smoother.x.shape[1], smoother.degree + 1
    signs = (-1.0) ** np.arange(terms)  # seen from the other row, a distance changes sign
    result = np.empty_like(values)
    for k, column in enumerate(values.T):
        for points, sums in smoother.sums(readers * column[:, None], smoother.index, terms):
            matched = np.einsum("ippj,p->ij", sums.reshape(-1, terms, terms, p), signs)
            result[points, k] = np.einsum("ij,ij->i", matched, smoother.x[points])
    return result * weights[:, None]
