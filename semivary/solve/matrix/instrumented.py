"""H, the instruments of the columns of B, which takes B's place in the equations H'W(y - B theta).

With P the projection on the exogenous columns of B, curves and all,

    H = P B(fitted) + (I - P) B(excluded),

where B(v) has v in place of the endogenous covariates: either their whole first stage, or what the
excluded instruments add to it. So only those instruments identify an effect, and not the product of
a control and the index. Without curves H is the first stage of two-stage least squares.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from semivary._arrays import Array, check_memory
from semivary.solve.layout import Layout
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.matrix.swept import DerivedMatrix
from semivary.solve.problem import Problem

#: A combination of columns under this share of the largest sum of squares is no column.
_EMPTY = 1e-11


@dataclass(frozen=True, eq=False)
class FirstStage:
    """Each endogenous column's `fitted` values, and the `excluded` instruments' part of them."""

    fitted: Array
    excluded: Array


def projection(columns: Array, values: Array, weights: Array) -> Array:
    """The weighted least squares fit of `values`, on columns that may repeat each other."""
    weighted = columns * weights[:, None]
    gram = weighted.T @ columns
    size = np.sqrt(gram.diagonal().clip(_EMPTY * gram.diagonal().max(initial=0) + 1e-300))
    strength, vectors = np.linalg.eigh(gram / np.outer(size, size))
    kept = strength > _EMPTY * strength.max(initial=0)
    root = vectors[:, kept] / np.sqrt(strength[kept]) / size[:, None]
    return columns @ (root @ (root.T @ (weighted.T @ values)))


def columns_with(problem: Problem, layout: Layout, values: Array | float) -> Array:
    """The whole of B, with `values` in place of the endogenous covariates."""
    assert problem.instruments is not None
    check_memory(
        len(problem) * layout.size,
        "A fit with instruments",
        "Use fewer curves, or a smaller n_basis.",
        copies=5,
    )
    x = problem.x.copy()
    x[:, problem.instruments.endogenous] = values
    return SplineMatrix(layout, x, problem.indexes).dot(np.eye(layout.size))


class InstrumentedMatrix(DerivedMatrix):
    """H, which is held whole. `plain` is B, with any fixed effects swept out."""

    def __init__(
        self, plain: SplineMatrix, problem: Problem, first: FirstStage, weights: Array
    ) -> None:
        super().__init__(plain)
        sweep: Any = problem.absorbed.at(weights) if problem.absorbed else np.asarray
        exogenous, whole, own = (
            sweep(columns_with(problem, plain.layout, values))
            for values in (0.0, first.fitted, first.excluded)
        )
        self.values, self._weights = own + projection(exogenous, whole - own, weights), weights

    @cached_property
    def sensitivity(self) -> Array:
        """H'WB, how the equations move with the parameters."""
        return self.plain.transpose_dot(self._weights[:, None] * self.values).T

    def gram(self, weights: Array, response: Array) -> Array:
        both = np.sqrt(weights)[:, None] * np.column_stack([self.values, response])
        return both.T @ both

    def dot(self, params: Array) -> Array:
        return self.values @ params

    def transpose_dot(self, values: Array) -> Array:
        return self.values.T @ values

    def quadratic(self, middle: Array) -> Array:
        return np.einsum("ip,ip->i", self.values @ middle, self.values)

    def paired_products(self, z: Any, table: Array) -> Array:
        return np.einsum("ip,ip->i", z @ table, self.values)

    def crossed(self, z: Any) -> Array:
        return z.T @ self.values

    def take(self, rows: Array) -> Array:
        return self.values[rows]
