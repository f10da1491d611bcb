"""B with fixed effects swept out, B - Z A, as products with it. A holds each column's effects."""

from __future__ import annotations

from typing import Any

import numpy as np

from semivary._arrays import Array, blocks
from semivary.solve.absorbed import Sweep
from semivary.solve.matrix.products import SplineMatrix, moving_sums

_CELLS = 2**20


class DerivedMatrix(SplineMatrix):
    """Base of the matrices that take the place of a `plain` B, and have no buckets themselves."""

    def __init__(self, plain: SplineMatrix) -> None:
        self.plain, self.layout, self.x, self.indexes = plain, plain.layout, plain.x, plain.indexes

    def leverages(self, inverse: Array, weights: Array, total: float, small: float) -> Array:
        return weights * self.quadratic(inverse)

    def moving_gram(self, z: Any, span: int) -> Array:
        sums = moving_sums(np.pad(self.crossed(z.T.tocsr()), ((span - 1,) * 2, (0, 0))), span)
        return sums.T @ sums


class SweptMatrix(DerivedMatrix):
    """`z` holds the rows' levels, and `effects` is A."""

    def __init__(self, plain: SplineMatrix, z: Any, effects: Array) -> None:
        super().__init__(plain)
        self.z, self.effects = z, effects
        self._known: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, plain: SplineMatrix, sweep: Sweep) -> SweptMatrix:
        """For the fitted rows."""
        totals = plain.crossed(sweep.weighted)
        matrix = cls(plain, sweep.z, sweep.effects(totals))
        matrix._known = sweep.weights, totals
        return matrix

    def gram(self, weights: Array, response: Array) -> Array:
        gram, effects = self.plain.gram(weights, response), self.effects
        if self._known is not None and self._known[0] is weights:
            half = effects.T @ self._known[1] / 2
        else:
            weighted = self.z.multiply(weights[:, None]).tocsr()
            half = effects.T @ (self.plain.crossed(weighted) - weighted.T @ self.z @ effects / 2)
        gram[:-1, :-1] -= half + half.T
        gram[-1, :-1] = gram[:-1, -1] = gram[-1, :-1] - self.z.T @ (weights * response) @ effects
        return gram

    def dot(self, params: Array) -> Array:
        return self.plain.dot(params) - self.z @ (self.effects @ params)

    def transpose_dot(self, values: Array) -> Array:
        return self.plain.transpose_dot(values) - self.effects.T @ (self.z.T @ values)

    def _with_effects(self, z: Any, table: Array) -> Array:
        """(Z A)[i] @ (z[i] @ table) for each row i."""
        parts = blocks(len(self), _CELLS // max(table.shape[1], 1))
        each = (np.einsum("ip,ip->i", z[r] @ table, self.z[r] @ self.effects) for r in parts)
        return np.concatenate(list(each))

    def quadratic(self, middle: Array) -> Array:
        half = self.effects @ (middle + middle.T) / 2
        both = self._with_effects(self.z, half) - 2 * self.plain.paired_products(self.z, half)
        return self.plain.quadratic(middle) + both

    def paired_products(self, z: Any, table: Array) -> Array:
        return self.plain.paired_products(z, table) - self._with_effects(z, table)

    def crossed(self, z: Any) -> Array:
        return self.plain.crossed(z) - z.T @ self.z @ self.effects

    def take(self, rows: Array) -> Array:
        return self.plain.take(rows) - self.z[rows] @ self.effects
