"""Inference for a spline fit.

The covariance is H^-1 (M + scale * S) H^-1, where M is the covariance of the score B'Wz under
the chosen ``cov_type``. The term in S accounts for smoothing bias. For the model-based M this
is the Bayesian covariance, scale * H^-1. A shrinkage spline takes S from `widening`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array, invert
from semivary.inference.away import Away
from semivary.inference.bands import Spread
from semivary.inference.score import Score
from semivary.inference.widening import DOUBTING, LIGHT, LIGHT_BIAS, WARY, own_information
from semivary.smoothing.clustering import Clustering
from semivary.smoothing.gls import RandomEffects
from semivary.smoothing.laplace import Coupling
from semivary.smoothing.matrix import Linear, SplineMatrix

#: A curvature spline's simultaneous band comes from a fit with this share of the penalty...
_LIGHTER = 0.25
#: ...and with no more penalty than halves this wiggle, in case REML has flattened a real curve.
_LAST_FREE_WIGGLE = 3


class SplineInference(Score):
    """Covariances of whatever is read off a spline fit. Each part is computed when first used."""

    #: The values of `spread`'s `second` whose bands a simultaneous band must cover.
    simultaneous = (True,)

    def _sandwich(self, inverse: Array, penalty: Array) -> Array:
        if not self.robust:
            return self.fit.scale * inverse
        return inverse @ (self.meat + self.fit.scale * _as_matrix(penalty)) @ inverse

    @cached_property
    def covariance(self) -> Array:
        if self.fit.layout.turn is None:
            return self._sandwich(self.fit.inverse, self.fit.penalty)
        penalty = WARY.penalty(self.fit, self.own_information)
        shift = self.refit(DOUBTING.penalty(self.fit, self.own_information))[0] - self.fit.params
        return self._sandwich(self.refit(penalty)[1], penalty) + np.outer(shift, shift)

    @cached_property
    def own_information(self) -> Array:
        return own_information(self.fit.layout, self.information)

    def refit(self, penalty: Array) -> tuple[Array, Array]:
        """The parameters and H^-1 of the working linear model under another S, or its diagonal."""
        penalty = _as_matrix(penalty)
        hessian = self.information + penalty
        try:
            inverse = invert(hessian)[0]
        except np.linalg.LinAlgError:  # under separation, some rows have lost all their weight
            inverse = invert(hessian + 1e-9 * np.diag(hessian.diagonal()))[0]
        return self.fit.params + inverse @ (self.score - penalty @ self.fit.params), inverse

    @cached_property
    def _lighter(self) -> tuple[Array, Array, Array]:
        """The parameters, H^-1 and covariance of the fit behind simultaneous bands."""
        fit, layout = self.fit, self.fit.layout
        if layout.turn is not None:
            penalty = LIGHT.penalty(fit, self.own_information)
            params, inverse = self.refit(penalty)
            return (
                params,
                inverse,
                inverse @ (self.meat + LIGHT_BIAS * fit.scale * penalty) @ inverse,
            )
        penalty = _LIGHTER * fit.penalty
        for j in layout.columns.curves:
            wiggles = np.flatnonzero((layout.column_of == j) & (layout.order_of >= 2))
            cap = self.information.diagonal()[wiggles[:_LAST_FREE_WIGGLE][-1]]
            same = layout.penalty_of == layout.penalty_of[wiggles[0]]
            penalty[same] = np.minimum(penalty[same], cap)
        params, inverse = self.refit(penalty)
        return params, inverse, self._sandwich(inverse, penalty)

    def constants(self) -> tuple[Array, Array, Array]:
        """The constant coefficients, their covariance, and its degrees of freedom."""
        layout = self.fit.layout
        rows = layout.to_user[layout.starts[layout.columns.constants]]
        dof = self.dof(self.fit.inverse @ rows.T) if len(rows) else np.zeros(0)
        return rows @ self.fit.params, rows @ self.covariance @ rows.T, dof

    def spread(self, at: Array, contrast: Array, second: bool = False) -> Spread:
        """Estimates of sum_j contrast[k, j] * beta_j(at[k]); with `second`, the lighter fit's."""
        fit = self.fit
        params, inverse, covariance = (
            self._lighter if second else (fit.params, fit.inverse, self.covariance)
        )
        rows = fit.layout.reader(at, contrast)
        near = Spread.of(rows @ params, rows, rows @ covariance, self.dof(inverse @ rows.T))
        away = self._away.variance(contrast, (at,) * len(fit.layout.bases))
        neighbour = near.neighbour + np.sqrt(away[1:] * away[:-1])
        return replace(near, variance=near.variance + away, neighbour=neighbour)

    @cached_property
    def _away(self) -> Away:
        return Away(self.problem, self.fit)

    def prediction_variance(
        self,
        x: Array,
        indexes: tuple[Array, ...],
        terms: Sequence[Clustering],
        levels: RandomEffects | None = None,
    ) -> Array:
        """The variance of new rows' predictors; for a known cluster, with its effects.

        Those are the fit's own, or `levels` that were predicted at the user's weights.
        """
        matrix = SplineMatrix(self.fit.layout, x, indexes)
        away = self._away.variance(x, indexes)
        if self.fit.random is None or not terms:
            return matrix.quadratic(self.covariance) + away
        coupling, problem, scale = self.coupling, replace(self.problem, filter=None), self.fit.scale
        if levels is not None:
            whole = SplineMatrix(self.fit.layout, problem.x, problem.indexes)
            coupling = Coupling.of(
                Linear.of(problem, whole, problem.weights, problem.y), levels, scale
            )
        return coupling.variance(matrix, self.random_rows(terms), self.covariance, scale) + away


def _as_matrix(penalty: Array) -> Array:
    return penalty if penalty.ndim == 2 else np.diag(penalty)
