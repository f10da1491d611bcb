"""Inference for a spline fit.

The covariance is H^-1 (M + scale * S) H^-1, where M is the covariance of the score B'Wz under
the chosen ``cov_type``. The term in S accounts for smoothing bias. For the model-based M this
is the Bayesian covariance, scale * H^-1.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from semivary._arrays import Array, blocks, invert
from semivary.inference.bands import Spread
from semivary.inference.covariance import CovarianceSpec, Errors, sandwich_errors
from semivary.inference.prewhiten import prewhitened_errors
from semivary.smoothing.families import Working
from semivary.smoothing.matrix import SplineMatrix
from semivary.smoothing.problem import Problem
from semivary.smoothing.spline import SplineFit, cluster_blocks

#: A simultaneous band comes from a fit with this share of the penalty, where bias matters less...
_LIGHTER = 0.25
#: ...and with no more penalty than halves this wiggle, in case REML has flattened a real curve.
_LAST_FREE_WIGGLE = 3
#: Loadings are handled this many cells at a time.
BLOCK_CELLS = 2**22


class SplineInference:
    """Covariances of whatever is read off a spline fit. Each part is computed when first used."""

    #: Simultaneous bands come from another fit than pointwise ones.
    refits_bands = True

    def __init__(self, problem: Problem, fit: SplineFit, spec: CovarianceSpec) -> None:
        self.problem, self.fit, self.spec = problem, fit, spec
        self.robust = spec.kind != "nonrobust"

    @cached_property
    def matrix(self) -> SplineMatrix:
        return SplineMatrix(self.fit.layout, self.problem.x, self.problem.indexes, self.robust)

    @cached_property
    def working(self) -> Working:
        return self.fit.family.working(self.problem.y, self.fit.eta, self.problem.weights)

    @cached_property
    def _gram(self) -> Array:
        return self.matrix.gram(self.working.weights, self.working.residual)

    @cached_property
    def _crossed(self) -> Array:
        """Each cluster's Z'WB."""
        working = self.working
        return cluster_blocks(self.problem, self.matrix, working.weights, working.residual)[0][
            ..., :-1
        ]

    @cached_property
    def information(self) -> Array:
        """B'V^-1 B, where V includes any random effects."""
        if self.fit.random is None:
            return self._gram[:-1, :-1]
        size, shrunk = self.fit.layout.size, self.fit.random.conditional @ self._crossed
        return self._gram[:-1, :-1] - self._crossed.reshape(-1, size).T @ shrunk.reshape(-1, size)

    @property
    def score(self) -> Array:
        """B'W times the residuals."""
        return self._gram[:-1, -1]

    @cached_property
    def errors(self) -> Errors:
        """The robust covariance of the errors."""
        fit, root = self.fit, np.sqrt(self.working.weights)
        if self.spec.prewhiten:
            curved = self.matrix.dot(np.where(fit.layout.order_of > 0, fit.params, 0))
            return prewhitened_errors(self.spec, self.matrix, root, curved + self.working.residual)
        smooth = bool(len(fit.layout.columns.curves))
        return sandwich_errors(self.spec, root * self.working.residual, fit.edf, smooth)

    @cached_property
    def meat(self) -> Array:
        """M, the covariance of the score."""
        if not self.robust:
            return self.fit.scale * self.information
        size, root = self.fit.layout.size, np.sqrt(self.working.weights)[:, None]
        meat = np.empty((size, size))
        for part in blocks(size, BLOCK_CELLS // len(root)):
            applied = self.errors.apply(root * self.matrix.dot(np.eye(size)[:, part]))
            meat[:, part] = self.matrix.transpose_dot(root * applied)
        return (meat + meat.T) / 2

    def _sandwich(self, inverse: Array, penalty: Array) -> Array:
        if not self.robust:
            return self.fit.scale * inverse
        return inverse @ (self.meat + np.diag(self.fit.scale * penalty)) @ inverse

    @cached_property
    def covariance(self) -> Array:
        return self._sandwich(self.fit.inverse, self.fit.penalty)

    @cached_property
    def _lighter(self) -> tuple[Array, Array, Array]:
        """The parameters, H^-1 and covariance of the fit behind simultaneous bands."""
        fit, layout = self.fit, self.fit.layout
        penalty = _LIGHTER * fit.penalty
        for j in layout.columns.curves:
            wiggles = np.flatnonzero((layout.column_of == j) & (layout.order_of >= 2))
            cap = self.information.diagonal()[wiggles[:_LAST_FREE_WIGGLE][-1]]
            same = layout.penalty_of == layout.penalty_of[wiggles[0]]
            penalty[same] = np.minimum(penalty[same], cap)
        inverse = invert(self.information + np.diag(penalty))[0]
        params = fit.params + inverse @ (self.score - penalty * fit.params)
        return params, inverse, self._sandwich(inverse, penalty)

    def dof(self, loadings: Array) -> Array:
        """The degrees of freedom of the variances of ``loadings' @ score``."""
        if not self.robust:
            return np.full(loadings.shape[1], self.fit.scale_dof)
        root = np.sqrt(self.working.weights)[:, None]
        parts = blocks(loadings.shape[1], BLOCK_CELLS // len(root))
        return np.concatenate(
            [self.errors.dof(root * self.matrix.dot(loadings[:, p])) for p in parts]
        )

    def pooled_dof(self, dof: Array) -> float:
        """The degrees of freedom of a sum of variances, given each one's."""
        return float(len(dof) ** 2 / np.sum(1 / dof)) if self.robust else float(dof[0])

    def constants(self) -> tuple[Array, Array]:
        """The constant coefficients and their covariance."""
        layout = self.fit.layout
        rows = layout.to_user[layout.starts[layout.columns.constants]]
        return rows @ self.fit.params, rows @ self.covariance @ rows.T

    def spread(self, at: Array, contrast: Array, simultaneous: bool = False) -> Spread:
        """The estimates of sum_j contrast[k, j] * beta_j(at[k]) on which a band is built."""
        fit = self.fit
        params, inverse, covariance = (
            self._lighter if simultaneous else (fit.params, fit.inverse, self.covariance)
        )
        rows = fit.layout.reader(at, contrast)
        half = rows @ covariance
        variance, neighbour = np.sum(half * rows, axis=1), np.sum(half[1:] * rows[:-1], axis=1)
        return Spread(rows @ params, variance, neighbour, self.dof(inverse @ rows.T))

    def prediction_variance(
        self, x: Array, indexes: tuple[Array, ...], random: Array | None, clusters: Array | None
    ) -> Array:
        """The variance of new rows' predictors; for a known cluster, with its effects."""
        matrix = SplineMatrix(self.fit.layout, x, indexes)
        variance = matrix.quadratic(self.covariance)
        if self.fit.random is None or random is None or clusters is None:
            return variance
        # The predicted effects move against the curves, by C_i Z_i'W B_i.
        random = random * (clusters >= 0)[:, None]
        shrunk = self.fit.random.conditional @ self._crossed
        half = shrunk @ self.covariance
        own = self.fit.scale * self.fit.random.conditional + half @ shrunk.transpose(0, 2, 1)
        for a, z in enumerate(random.T):
            variance -= 2 * z * matrix.paired_dot(half[:, a], clusters)
        return variance + np.einsum("ia,iab,ib->i", random, own[clusters], random)
