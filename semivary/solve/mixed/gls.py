"""Generalised least squares for rows that share random effects by cluster.

With Psi = LL' the covariance of the effects over the scale, and Z_i cluster i's random design,

    V_i^-1 = W_i - W_i Z_i C_i Z_i' W_i,      C_i = L (I + L' Z_i' W_i Z_i L)^-1 L'.

This holds for any cluster size and for singular Psi, and costs time linear in the clusters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from semivary._arrays import Array, are_ones
from semivary.solve.clustering import Clustering
from semivary.solve.problem import Problem


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """Estimated random effects. With several terms, the arrays are the first one's.

    Attributes
    ----------
    covariance : ndarray, (q, q)
        Their covariance between clusters.
    effects : ndarray, (clusters, q)
        The predicted effects.
    conditional : ndarray, (clusters, q, q)
        C_i. Times the scale, the effects' covariance given the data and the mean.
    edf : float
        The degrees of freedom that predicting them uses.
    marginal_gap : float
        What integrating them out adds to -2 log-likelihood.
    others : tuple of RandomEffects
        The further terms, in the order of `Problem.mixed`. The two numbers above include them.
    """

    covariance: Array
    effects: Array
    conditional: Array
    edf: float
    marginal_gap: float
    others: tuple[RandomEffects, ...] = ()

    @property
    def terms(self) -> tuple[RandomEffects, ...]:
        return (self, *self.others)

    @property
    def whole_covariance(self) -> Array:
        """That of all terms' effects side by side."""
        return scipy.linalg.block_diag(*(term.covariance for term in self.terms))

    def total(self, terms: Sequence[Clustering]) -> Array:
        """Each row's random part of the linear predictor, from all terms."""
        each = zip(self.terms, terms, strict=True)
        return np.sum([own.predictor(term.random, term.clusters) for own, term in each], axis=0)

    def predictor(self, random: Array, clusters: Array) -> Array:
        """The first term's part of the linear predictor; zero where the cluster is -1."""
        return np.einsum("ij,ij->i", random, self.effects[clusters]) * (clusters >= 0)


def cluster_products(random: Array, weights: Array, values: Array, clusters: Array) -> Array:
    """Return Z_i' W_i values_i for every cluster: shape (clusters, q, columns of values)."""
    (n, q), count = random.shape, int(clusters.max()) + 1
    cells = (weights[:, None] * random).ravel(), (q * clusters[:, None] + np.arange(q)).ravel()
    adder = scipy.sparse.csc_array((*cells, q * np.arange(n + 1)), shape=(count * q, n))
    return (adder @ values).reshape(count, q, values.shape[1])


def conditional_covariance(root: Array, within: Array) -> tuple[Array, Array, float]:
    """Return every C_i, every L^-1 C_i, and the sum of log|I + L' within_i L|."""
    if len(root) == 1:
        inner = 1 + root**2 * within
        half = root / inner
        return root * half, half, float(np.log(inner).sum())
    if len(root) == 2:  # far quicker than LAPACK, cluster by cluster
        both = (root[:, None, :, None] * root[:, None]).reshape(4, 4)  # the Kronecker square
        a, b, c, d = both.T @ within.reshape(-1, 4).T + [[1], [0], [0], [1]]
        if ((determinant := a * d - b * c) > 1e-6 * a * d).all():
            inverse = np.column_stack([d, -b, -c, a]) / determinant[:, None]
            whole, half = inverse @ both.T, inverse.reshape(-1, 2) @ root.T
            logdet = float(np.log(determinant).sum())
            return whole.reshape(within.shape), half.reshape(within.shape), logdet
    inner = np.eye(len(root)) + root.T @ within @ root
    half = np.linalg.inv(inner) @ root.T
    return root @ half, half, float(np.linalg.slogdet(inner)[1].sum())


def predict_effects(root: Array, within: Array, totals: Array, scale: float) -> RandomEffects:
    """Predict the effects from `totals`, Z_i' W_i times the residuals from the mean."""
    conditional, half, logdet = conditional_covariance(root, within)
    spherical = np.einsum("mab,mb->ma", half, totals)
    return RandomEffects(
        covariance=scale * root @ root.T,
        effects=spherical @ root.T,
        conditional=conditional,
        edf=float(np.einsum("mab,mba->", conditional, within)),
        marginal_gap=float(np.sum(spherical**2)) / scale + logdet,
    )


class Precision:
    """V^-1, up to the scale. Without a `root` L, the rows are independent."""

    #: What a residual sum of squares holds beyond this quadratic form.
    rest = 0.0

    def __init__(self, weights: Array, clusters: Any, random: Any, root: Array | None) -> None:
        self.weights, self.clusters, self.random, self.root = weights, clusters, random, root

    def totals(self, values: Array) -> Array:
        return cluster_products(self.random, self.weights, values, self.clusters)

    def totals_in_parts(self, values: Callable[[slice], Array], parts: Sequence[slice]) -> Array:
        """`totals` of a matrix that is too large to hold at once."""
        totals = np.zeros((*self.within.shape[:2], values(slice(0, 0)).shape[1]))
        for rows in parts:
            present, codes = np.unique(self.clusters[rows], return_inverse=True)
            weights = self.weights[rows]
            totals[present] += cluster_products(self.random[rows], weights, values(rows), codes)
        return totals

    @cached_property
    def within(self) -> Array:
        return self.totals(self.random)

    @cached_property
    def _conditional(self) -> tuple[Array, Array, float]:
        assert self.root is not None
        return conditional_covariance(self.root, self.within)

    @property
    def logdet(self) -> float:
        """What the random effects add to log|V|."""
        return 0.0 if self.root is None else self._conditional[2]

    def _less(self, values: Array, columns: Array, effects: Array, rows: slice) -> Array:
        for a, z in enumerate(columns[rows].T):
            values = values - z[:, None] * effects[self.clusters[rows], a]
        return values

    def __call__(self, values: Array) -> Array:
        if self.root is not None:
            effects = self._conditional[0] @ self.totals(values)
            values = self._less(values, self.random, effects, slice(None))
        return values if are_ones(self.weights) else self.weights[:, None] * values

    def effects(self, residuals: Array, scale: float) -> RandomEffects:
        """Predict the effects from the residuals about the mean."""
        assert self.root is not None
        totals = self.totals(residuals[:, None])[:, :, 0]
        return predict_effects(self.root, self.within, totals, scale)

    def predicted(self, residuals: Array) -> Array:
        """The same effects, as one vector."""
        return self.effects(residuals, 1).effects.ravel()

    @cached_property
    def shrink(self) -> Array:
        """Each K_i for which I - U_i K_i U_i' is (I + U_i U_i')^(-1/2), with U = sqrt(W) Z L."""
        assert self.root is not None
        inner = self.root.T @ self.within @ self.root
        values, vectors = (
            np.linalg.eigh(inner) if len(self.root) > 1 else (inner[:, 0], np.ones((1, 1)))
        )
        stretch = np.sqrt(1 + values.clip(0))
        return (vectors / (stretch * (1 + stretch))[:, None]) @ vectors.mT

    def whiten(
        self, values: Array, totals: Array | None = None, rows: slice = slice(None)
    ) -> Array:
        """Make the rows uncorrelated, with one variance. For some `rows`, give all `totals`."""
        if self.root is not None:
            totals = self.totals(values) if totals is None else totals
            effects = self.root @ self.shrink @ self.root.T @ totals
            values = self._less(values, self.random, effects, rows)
        return np.sqrt(self.weights[rows])[:, None] * values


class FilteredPrecision(Precision):
    """V^-1 for rows that are serially correlated as well."""

    def __init__(self, problem: Problem, weights: Array, root: Array | None) -> None:
        assert problem.filter is not None
        self.filter = problem.filter.after(weights)
        random = None if problem.random is None else self.filter(problem.random)
        super().__init__(np.ones(len(weights)), problem.clusters, random, root)

    def __call__(self, values: Array) -> Array:
        return self.filter.matrix.T @ super().__call__(self.filter(values))

    def effects(self, residuals: Array, scale: float) -> RandomEffects:
        return super().effects(self.filter(residuals), scale)
