"""A problem's V^-1 and the REML estimate of it, for the searches, which hold dense columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from semivary._arrays import Array, matrix_root
from semivary.solve.absorbed import Sweep
from semivary.solve.clustering import RandomDesign
from semivary.solve.mixed.conditional import Joint, Within
from semivary.solve.mixed.gls import FilteredPrecision, Precision
from semivary.solve.mixed.reml import solve_mixed
from semivary.solve.penalty.reml import solve_penalised
from semivary.solve.problem import Problem


def precision_of(problem: Problem, weights: Array, root: Array | None) -> Precision:
    """`root` is that of the covariance of all terms' effects, side by side, over the scale."""
    if problem.absorbed:
        return SweptPrecision(problem.absorbed.at(weights))
    if root is not None and len(problem.mixed) > 1:
        return JointPrecision(problem, weights, root)
    if problem.filter is not None:
        return FilteredPrecision(problem, weights, root)
    return Precision(weights, problem.clusters, problem.random, root)


def stated_precision(problem: Problem) -> Precision:
    """V^-1 for a search's problem, whose random effects are held in its `errors`."""
    assert problem.errors is not None
    if not (stated := problem.errors.stated):
        return precision_of(problem, problem.weights, None)
    mixed = problem.clustered_by(*(own.term for own in stated))
    root = scipy.linalg.block_diag(*(own.root for own in stated))
    return precision_of(mixed, problem.weights, root)


def _filtered(problem: Problem, weights: Array) -> tuple[Callable[[Array], Array], Any, Array]:
    """What undoes any serial correlation; and Z and the weights once it has."""
    z = RandomDesign.of(problem.mixed) if problem.mixed else None
    if problem.filter is None:
        return np.asarray, z, weights
    filter = problem.filter.after(weights)
    return filter, z and z.filtered(filter), np.ones(len(weights))


def estimate_root(
    problem: Problem,
    weights: Array,
    both: Array,
    ridge: Callable[[Array], Array],
    nobs: int,
    scale: float | None,
) -> Array:
    """REML for the `root` of `precision_of`. The arguments are those of `estimate_variances`."""
    scale, effects = estimate_variances(problem, weights, both, ridge, nobs, scale)
    return matrix_root(scipy.linalg.block_diag(*effects) / scale)


def estimate_variances(
    problem: Problem,
    weights: Array,
    both: Array,
    ridge: Callable[[Array], Array],
    nobs: int,
    scale: float | None,
) -> tuple[float, list[Array]]:
    """REML for the scale, and each term's covariance. `both` holds the columns and the response.

    `ridge` turns the diagonal of their Gram matrix into what is added to it.
    """
    filter, z, weights = _filtered(problem, weights)
    both = filter(both)
    gram = (both.T * weights) @ both
    gram += np.diag(ridge(gram.diagonal()))
    none = np.full(len(gram) - 1, -1)
    if z is None:
        return solve_penalised(gram, none, np.zeros(0), nobs, scale).scale, []
    crossed = z.weighted(weights).T @ both
    mixed = solve_mixed(gram, crossed, Within(z, weights), none, nobs, scale)
    return mixed.fixed.scale, [term.covariance for term in mixed.random.terms]


class SweptPrecision(Precision):
    """V^-1 in the limit of effects with no prior: the weights, after a sweep."""

    def __init__(self, sweep: Sweep) -> None:
        super().__init__(sweep.weights, None, None, None)
        self.sweep = sweep

    def __call__(self, values: Array) -> Array:
        return self.weights[:, None] * self.sweep(values)

    def totals(self, values: Array) -> Array:
        """The effects themselves, which `whiten` would otherwise solve for in every part."""
        return self.sweep.effects(self.sweep.weighted.T @ values)

    def totals_in_parts(self, values: Callable[[slice], Array], parts: Sequence[slice]) -> Array:
        totals: Any = sum(self.sweep.weighted[rows].T @ values(rows) for rows in parts)
        return self.sweep.effects(totals)

    def whiten(
        self, values: Array, totals: Array | None = None, rows: slice = slice(None)
    ) -> Array:
        effects = self.totals(values) if totals is None else totals
        return np.sqrt(self.weights[rows])[:, None] * (values - self.sweep.z[rows] @ effects)


class JointPrecision(Precision):
    """V^-1 for nested or crossed clusters, and any serial correlation."""

    def __init__(self, problem: Problem, weights: Array, root: Array) -> None:
        self.serial = None if problem.filter is None else problem.filter.after(weights)
        self.filter, self.z, weights = _filtered(problem, weights)
        super().__init__(weights, None, None, root)
        parts = np.split(root, np.cumsum([q for _, q in self.z.shapes])[:-1])
        self.joint = Joint(Within(self.z, weights), [matrix_root(part @ part.T) for part in parts])
        self._weighted = self.z.weighted(weights)

    def totals(self, values: Array) -> Array:
        return self._weighted.T @ values

    def totals_in_parts(self, values: Callable[[slice], Array], parts: Sequence[slice]) -> Array:
        return sum(self._weighted[rows].T @ values(rows) for rows in parts)  # type: ignore[return-value]

    @property
    def logdet(self) -> float:
        return self.joint.logdet

    def __call__(self, values: Array) -> Array:
        values = self.filter(values)
        left = self.weights[:, None] * (values - self.z.matrix @ (self.joint @ self.totals(values)))
        return left if self.serial is None else self.serial.matrix.T @ left

    def predicted(self, residuals: Array) -> Array:
        return self.joint @ self.totals(self.filter(residuals))

    def whiten(
        self, values: Array, totals: Array | None = None, rows: slice = slice(None)
    ) -> Array:
        """With U = sqrt(W) Z L and I + U'U = FF', this is I - U (F + I)^-T F^-1 U'."""
        root, factor = self.joint.root, self.joint.factor
        half = factor.forward(root.T @ (self.totals(values) if totals is None else totals))
        shared = self.z.matrix[rows] @ (root @ factor.backward(half, plus_one=True))
        return np.sqrt(self.weights[rows])[:, None] * (values - shared)
