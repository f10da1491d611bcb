"""C, the covariance of all random effects given the data and the mean, over the scale.

With Psi = LL' the effects' covariance over the scale, and M = Z'WZ,

    C = L (I + L'ML)^-1 L',      V^-1 = W - W Z C Z' W.

For one ``cluster()`` term, M and C fall into blocks by cluster. For several, C is dense, and is
formed only if it is small. All kinds multiply arrays that have a row for each column of Z.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from semivary._arrays import Array, blocks, inverse_root, matrix_root
from semivary.solve.clustering import RandomDesign
from semivary.solve.mixed.elimination import Cholesky, diagonal_blocks, from_blocks
from semivary.solve.mixed.gls import RandomEffects, conditional_covariance

#: Up to this many effects in all, dense algebra is quicker than sparse.
_FEW_EFFECTS = 400
#: Rows are set against them this many cells at a time.
_CELLS = 2**20


def _times(diagonal: Array, values: Array) -> Array:
    """Multiply by a matrix that is given as its diagonal blocks."""
    m, q, _ = diagonal.shape
    stacked = values.reshape(m, q, values.size // (m * q))
    return (diagonal * stacked if q == 1 else diagonal @ stacked).reshape(values.shape)


class Within:
    """M. `blocks` holds each term's diagonal blocks, of shape (clusters, q, q)."""

    def __init__(self, z: RandomDesign, weights: Array) -> None:
        self.z, self.matrix = z, (z.weighted(weights).T @ z.matrix).tocsr()
        self.blocks = [
            diagonal_blocks(self.matrix[span, span], q)[0]
            for span, (_, q) in zip(z.spans, z.shapes, strict=True)
        ]

    def __matmul__(self, values: Array) -> Array:
        return _times(self.blocks[0], values) if len(self.blocks) == 1 else self.matrix @ values

    @cached_property
    def dense(self) -> Array:
        return self.matrix.toarray()

    def given(self, roots: Sequence[Array]) -> Conditional:
        """C, from each term's L."""
        if len(roots) > 1:
            return (Dense if self.matrix.shape[0] <= _FEW_EFFECTS else Joint)(self, roots)
        return ByCluster(self, roots, *conditional_covariance(roots[0], self.blocks[0]))

    def of_fit(self, random: RandomEffects, scale: float) -> Conditional:
        """The C behind some predicted effects. One term's is kept with them."""
        found = self.given([matrix_root(term.covariance / scale) for term in random.terms])
        if isinstance(found, ByCluster):
            found.blocks = [random.conditional]
        return found


class Conditional:
    """C. `blocks` holds each term's diagonal blocks, and `logdet` is log|I + L'ML|."""

    within: Within
    roots: Sequence[Array]
    blocks: list[Array]
    logdet: float

    def __matmul__(self, totals: Array) -> Array:
        raise NotImplementedError

    def spherical(self, totals: Array) -> Array:
        """L^-1 C totals."""
        raise NotImplementedError

    def variance(self, rows: Any) -> Array:
        """z'Cz for each z of the sparse `rows`."""
        raise NotImplementedError

    def information(self) -> list[Array]:
        """For each term, the sum over its clusters of Z'V^-1 Z."""
        raise NotImplementedError

    def effects(self, totals: Array, scale: float) -> RandomEffects:
        """Predict the effects from `totals`, Z'W times the residuals from the mean."""
        spherical, terms = self.spherical(totals), []
        parts = self.roots, self.within.z.split(spherical), self.blocks, self.information()
        for root, own, diagonal, information in zip(*parts, strict=True):
            edf = float(np.sum(root * (information @ root)))
            terms.append(RandomEffects(scale * root @ root.T, own @ root.T, diagonal, edf, 0.0))
        return replace(
            terms[0],
            edf=sum(term.edf for term in terms),
            marginal_gap=float(spherical @ spherical) / scale + self.logdet,
            others=tuple(terms[1:]),
        )


class ByCluster(Conditional):
    """C for one term."""

    def __init__(
        self, within: Within, roots: Sequence[Array], blocks: Array, half: Array, logdet: float
    ) -> None:
        self.within, self.roots, self.logdet = within, roots, logdet
        self.blocks, self._half = [blocks], half

    def __matmul__(self, totals: Array) -> Array:
        return _times(self.blocks[0], totals)

    def spherical(self, totals: Array) -> Array:
        return _times(self._half, totals)

    def variance(self, rows: Any) -> Array:
        return (rows @ from_blocks(self.blocks[0])).multiply(rows).sum(axis=1)

    def information(self) -> list[Array]:
        within = self.within.blocks[0]
        return [(within - within @ self.blocks[0] @ within).sum(axis=0)]


class Dense(Conditional):
    """C for a few nested or crossed effects, as U U'."""

    def __init__(self, within: Within, roots: Sequence[Array]) -> None:
        self.within, self.roots = within, roots
        inner = self._scaled(self._scaled(within.dense).T)
        inner.flat[:: len(inner) + 1] += 1
        self._root = inverse_root(inner)
        self._half = self._scaled(self._root.T, transposed=False)
        self.logdet = -2 * float(np.log(self._root.diagonal()).sum())

    def _scaled(self, values: Array, transposed: bool = True) -> Array:
        """L' or L, times a square matrix."""
        parts = []
        for root, own in zip(self.roots, self.within.z.split(values), strict=True):
            scaled = root * own if len(root) == 1 else (root.T if transposed else root) @ own
            parts.append(scaled.reshape(-1, len(values)))
        return np.vstack(parts)

    def __matmul__(self, totals: Array) -> Array:
        return self._half @ (self._half.T @ totals)

    def spherical(self, totals: Array) -> Array:
        return self._root.T @ (self._half.T @ totals)

    def variance(self, rows: Any) -> Array:
        parts = blocks(rows.shape[0], _CELLS // len(self._half))
        return np.concatenate([[], *(np.sum((rows[p] @ self._half) ** 2, axis=1) for p in parts)])

    def _by_term(self, rows: Array) -> list[Array]:
        return [own @ own.mT for own in self.within.z.split(rows)]

    @cached_property
    def blocks(self) -> list[Array]:  # type: ignore[override]
        return self._by_term(self._half)

    def information(self) -> list[Array]:
        each = zip(self.within.blocks, self._by_term(self.within @ self._half), strict=True)
        return [(within - taken).sum(axis=0) for within, taken in each]


class Joint(Conditional):
    """C for nested or crossed terms."""

    def __init__(self, within: Within, roots: Sequence[Array]) -> None:
        self.within, self.roots, shapes = within, roots, within.z.shapes
        each = zip(roots, shapes, strict=True)
        repeated = [from_blocks(np.broadcast_to(root, (m, q, q))) for root, (m, q) in each]
        self.root = scipy.sparse.block_diag(repeated, format="csr")
        self._scaled = within.matrix @ self.root
        inner = self.root.T @ self._scaled + scipy.sparse.eye_array(self.root.shape[0])
        self.factor = Cholesky(inner.tocsr(), shapes)
        self.logdet = self.factor.logdet

    def __matmul__(self, totals: Array) -> Array:
        return self.root @ self.spherical(totals)

    def spherical(self, totals: Array) -> Array:
        return self.factor.backward(self.factor.forward(self.root.T @ totals))

    def variance(self, rows: Any) -> Array:
        return self.factor.quadratic(rows @ self.root)[:, 0, 0]

    def _by_term(self, rows: Any) -> list[Array]:
        each = zip(self.within.z.spans, self.within.z.shapes, strict=True)
        return [self.factor.quadratic(rows[span], q) for span, (_, q) in each]

    @cached_property
    def blocks(self) -> list[Array]:  # type: ignore[override]
        return self._by_term(self.root)

    def information(self) -> list[Array]:
        each = zip(self.within.blocks, self._by_term(self._scaled), strict=True)
        return [(within - taken).sum(axis=0) for within, taken in each]
