"""Fixed effects, swept out of the rows rather than given columns (Frisch, Waugh and Lovell).

Z has a column of ones for each level of each term, and M = Z'WZ is singular. The term with most
levels has a diagonal block of M, and is eliminated at once. What that leaves of the others, the
Schur complement, is factorised if it is small, and otherwise solved by conjugate gradients.

The effects of each term average zero over the weighted rows, so the intercept keeps the level.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from semivary._arrays import Array, blocks
from semivary.errors import SemivaryError
from semivary.solve.clustering import Clustering, RandomDesign, lies_within

#: A Schur complement of up to this many levels is factorised.
MOST_DENSE = 2000
#: A level with less than this share of its weight left by the others repeats them.
_REPEATED = 1e-10
#: Conjugate gradients end when the residual is this share of the right side.
_TOLERANCE, _MOST_STEPS = 1e-11, 20_000
#: Their equations are singular, and rounding can leave them with no solution. This share of each
#: level's weight, added to the diagonal, gives them one.
_RIDGE = 1e-12
#: Without a factorisation, the variances of up to this many rows' effects are still solved for.
_MOST_SOLVED = 200
_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The terms of ``absorb()``: each one's name, and its rows' codes 0, 1, ..."""

    names: tuple[str, ...]
    codes: tuple[Array, ...]
    _last: list[Sweep] = field(default_factory=list, repr=False)

    @cached_property
    def counts(self) -> list[int]:
        return [int(codes.max()) + 1 for codes in self.codes]

    @cached_property
    def design(self) -> RandomDesign:
        return self.rows(self.codes)

    def rows(self, codes: Sequence[Array]) -> RandomDesign:
        """Z for any rows. A level of -1 has no effect."""
        ones = np.ones((len(codes[0]), 1))
        return RandomDesign.of([Clustering(own, ones) for own in codes], self.counts)

    def take(self, rows: Array) -> Absorbed:
        kept = (np.unique(codes[rows], return_inverse=True)[1] for codes in self.codes)
        return Absorbed(self.names, tuple(kept))

    def at(self, weights: Array) -> Sweep:
        """The sweep under these weights. The last is kept, since a fit asks for it many times."""
        for last in self._last[:1]:
            if last.weights is weights or np.array_equal(last.weights, weights):
                return last
        self._last[:] = [sweep := Sweep(self, weights)]
        return sweep

    @cached_property
    def sets(self) -> dict[tuple[int, int], Array]:
        """For each two terms, the connected set of each level: the first's, then the second's."""
        found = {}
        for a, b in itertools.combinations(range(len(self.codes)), 2):
            size, ends = self.counts[a] + self.counts[b], self.codes[b] + self.counts[a]
            links = np.ones(len(ends), bool), (self.codes[a], ends)
            graph = scipy.sparse.csr_array(links, shape=(size, size))
            found[a, b] = connected_components(graph, directed=False)[1]
        return found

    def are_linked(self, codes: Sequence[Array]) -> Array:
        """Flag the rows whose levels the data connect, without which their sum is unknown."""
        linked = np.ones(len(codes[0]), bool)
        for (a, b), sets in self.sets.items():
            unseen = (codes[a] < 0) | (codes[b] < 0)
            linked &= unseen | (sets[codes[a]] == sets[codes[b] + self.counts[a]])
        return linked

    @cached_property
    def dof(self) -> int:
        """The rank of Z, less the intercept's one.

        It is exact for two terms, and wherever the Schur complement is factorised. Otherwise it
        counts only what pairs of terms repeat, and may be too large (Correia 2016).
        """
        if len(self.codes) > 2 and sum(self.counts) - max(self.counts) <= MOST_DENSE:
            return Sweep(self, np.ones(len(self.codes[0]))).rank - 1
        order, repeated = np.argsort(self.counts, kind="stable")[::-1].tolist(), 0
        for k, b in enumerate(order[1:], start=1):
            repeated += max(int(self.sets[min(a, b), max(a, b)].max()) + 1 for a in order[:k])
        return sum(self.counts) - repeated - 1

    def holds(self, clusters: Array) -> bool:
        """Whether some term gives each of these clusters a level of its own."""
        return any(lies_within(codes, clusters) for codes in self.codes)

    def dof_across(self, clusterings: Sequence[Array]) -> int:
        """`dof`, without the terms that are nested in clusters: those cost their sums nothing."""
        nested = [c for c in self.codes if any(lies_within(c, own) for own in clusterings)]
        if len(nested) == len(self.codes):
            return 0
        return self.dof - (Absorbed((), tuple(nested)).dof if nested else 0)


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """The estimated effect of each column of Z, and the degrees of freedom that they use."""

    effects: Array
    dof: int


class Sweep:
    """Weighted least squares on Z."""

    def __init__(self, absorbed: Absorbed, weights: Array) -> None:
        design = absorbed.design
        self.weights, self.z, self.spans = weights, design.matrix, design.spans
        self.weighted = design.weighted(weights)
        self.sizes = (self.z.T @ weights).clip(np.finfo(float).tiny)
        self._main = self.spans[int(np.argmax(absorbed.counts))]
        self._rest = np.delete(np.arange(self.z.shape[1]), self._main)
        self._root: Array | None = None
        if not len(self._rest):
            return
        rest = self.z[:, self._rest]
        self._cross = (self.weighted[:, self._main].T @ rest).tocsr()
        self._shares = scipy.sparse.diags_array(1 / self.sizes[self._main]) @ self._cross
        self._corner = (self.weighted[:, self._rest].T @ rest).tocsr()
        if len(self._rest) <= MOST_DENSE:
            self._root = self._factorise()

    def _factorise(self) -> Array:
        """An R for which R R' inverts the Schur complement, on the levels that repeat no others."""
        unit = self.sizes[self._rest] ** -0.5
        schur = (self._corner - self._cross.T @ self._shares).toarray() * np.outer(unit, unit)
        if schur.diagonal().max() <= _REPEATED:
            return np.zeros((len(unit), 0))
        upper, pivots, rank, _ = scipy.linalg.lapack.dpstrf(schur, tol=_REPEATED)
        root = np.zeros((len(unit), rank))
        root[pivots[:rank] - 1] = scipy.linalg.lapack.dtrtri(np.triu(upper[:rank, :rank]))[0]
        return root * unit[:, None]

    @property
    def rank(self) -> int:
        """That of Z, where the Schur complement was factorised."""
        assert self._root is not None
        return len(self.sizes) - len(self._rest) + self._root.shape[1]

    def _iterate(self, side: Array, whole: Array) -> Array:
        """Preconditioned conjugate gradients. `whole` is the `side` before the elimination."""
        sizes = self.sizes[self._rest, None]
        limit = _TOLERANCE**2 * np.sum((whole**2 + (whole - side) ** 2) / sizes, axis=0)
        solved, direction, before = np.zeros_like(side), np.zeros_like(side), np.ones(len(limit))
        for _ in range(_MOST_STEPS):
            scaled = side / sizes
            now = np.einsum("ij,ij->j", side, scaled)
            if not (active := now > limit).any():
                return solved
            direction = (scaled + now / before * direction) * active
            moved = self._corner @ direction - self._cross.T @ (self._shares @ direction)
            moved += _RIDGE * sizes * direction
            length = now / np.where(active, np.einsum("ij,ij->j", direction, moved), np.inf)
            solved += length * direction
            side, before = side - length * moved, np.where(active, now, 1)
        raise SemivaryError(
            "The fixed effects could not be solved for: too few rows link their levels. Keep the "
            "levels that are well connected, or absorb fewer terms."
        )

    def _solve(self, totals: Array) -> Array:
        """Some solution of M b = totals."""
        effects = np.empty_like(totals)
        effects[self._main] = totals[self._main] / self.sizes[self._main, None]
        if len(self._rest):
            whole, root = totals[self._rest], self._root
            side = whole - self._cross.T @ effects[self._main]
            effects[self._rest] = (
                self._iterate(side, whole) if root is None else root @ (root.T @ side)
            )
            effects[self._main] -= self._shares @ effects[self._rest]
        return effects

    def effects(self, totals: Array) -> Array:
        """The effects for `totals`, Z'W times a vector or a matrix. Each term's average zero."""
        table, main = totals.reshape(len(totals), -1), self._main
        whole = self.sizes[main].sum()
        effects = self._solve(table - np.outer(self.sizes, table[main].sum(axis=0) / whole))
        for span in self.spans:
            effects[span] -= self.sizes[span] @ effects[span] / whole
        return effects.reshape(totals.shape)

    def __call__(self, values: Array) -> Array:
        """What the effects leave of a vector or a matrix. Its weighted mean stays."""
        return values - self.z @ self.effects(self.weighted.T @ values)

    def variance(self, z: Any) -> Array:
        """The variance of the effects' sum in each of these rows of Z, over the scale.

        For many rows and no factorisation, the other terms' levels are taken as uncorrelated.
        """
        main, whole = z[:, self._main], self.sizes[self._main].sum()
        variance = main @ (1 / self.sizes[self._main])
        if not len(self._rest):
            return (variance - 1 / whole).clip(0)
        rest, root = z[:, self._rest], self._root
        if root is not None:
            for rows in blocks(len(variance), _CELLS // len(root)):
                left = (rest[rows] - main[rows] @ self._shares) @ root
                variance[rows] += np.einsum("ij,ij->i", left, left)
        elif len(variance) <= _MOST_SOLVED:
            totals = z.T.toarray()
            variance = np.einsum("ij,ij->j", totals, self._solve(totals))
        else:
            left, sizes = rest - main @ self._shares, self.sizes[self._rest]
            information = self._corner.diagonal() - self._cross.multiply(self._shares).sum(axis=0)
            variance += left.multiply(left) @ (1 / information.clip(_REPEATED * sizes))
        return (variance - 1 / whole).clip(0)

    @cached_property
    def leverage(self) -> Array:
        """Each row's weight in its own effects."""
        return (self.weights * self.variance(self.z)).clip(max=1)
