"""Inference for a spline fit.

With G the information, M the covariance of the score under the chosen ``cov_type``, S a penalty and
theta(S) the estimate under it, the covariance is

    H^-1 (M + scale * S) H^-1  +  d d',        H = G + S,        d = theta(S2) - theta.

The term in S allows for smoothing bias; with the model-based M the first part is the Bayesian
covariance, scale * H^-1. The curvature spline uses its fitted S, and has no d. The default spline
takes S from the wider prior `POINTWISE`, and S2 from `SENSITIVITY`. Away from the data,
`extrapolation` adds more. A simultaneous band is centred on theta(S3), for the prior
`UNDERSMOOTHED`, and has the covariance H^-1 (M + UNDERSMOOTHED_BIAS * scale * S3) H^-1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from semivary._arrays import Array, invert
from semivary.inference.bands import CurveEstimate
from semivary.inference.extrapolation import Extrapolation
from semivary.inference.fixed_levels import level_scales
from semivary.inference.functionals import Joint
from semivary.inference.score import Score
from semivary.inference.widening import POINTWISE, SENSITIVITY, UNDERSMOOTHED, own_information
from semivary.settings.inference import LAST_FREE_WIGGLE, UNDERSMOOTHED_BIAS, UNDERSMOOTHED_SHARE
from semivary.solve.clustering import Clustering
from semivary.solve.matrix.instrumented import InstrumentedMatrix
from semivary.solve.matrix.products import Linear, SplineMatrix
from semivary.solve.matrix.swept import SweptMatrix
from semivary.solve.mixed.gls import RandomEffects
from semivary.solve.mixed.laplace import Coupling


class SplineInference(Score):
    """Covariances of whatever is read off a spline fit. Each part is computed when first used."""

    #: The values of `estimate`'s `second` whose bands a simultaneous band must cover.
    simultaneous = (True,)

    def _sandwich(self, inverse: Array, penalty: Array) -> Array:
        if (turn := self.instrumented(inverse, _as_matrix(penalty))) is not None:
            gain = inverse @ turn
            return gain @ (self.own_meat + self.fit.scale * _as_matrix(penalty)) @ gain.T
        if not self.robust:
            return self.fit.scale * inverse
        return inverse @ (self.meat + self.fit.scale * _as_matrix(penalty)) @ inverse

    def _with_sd(self, covariance: Array) -> Array:
        follows, variance = self.sd_error
        return covariance + variance * np.outer(follows, follows) if variance else covariance

    @cached_property
    def covariance(self) -> Array:
        if self.fit.layout.reparameterisation is None:
            inverse = self.refit(self.fit.penalty)[1] if self.posterior else self.fit.inverse
            return self._with_sd(self._sandwich(inverse, self.fit.penalty))
        penalty, _, inverse = self.holding
        shift = self.refit(SENSITIVITY.penalty(self.fit, self.own_information))[0] - self.fit.params
        covariance = self._sandwich(inverse, penalty) + np.outer(shift, shift)
        return self._with_sd(covariance)

    @cached_property
    def holding(self) -> tuple[Array, Array, Array]:
        """The S that standard errors and tests hold the curves with; its parameters, and H^-1."""
        penalty = np.diag(self.fit.penalty)
        if self.fit.layout.reparameterisation is not None:
            penalty = POINTWISE.penalty(self.fit, self.own_information)
        return penalty, *self.refit(penalty)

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
        if layout.reparameterisation is not None:
            penalty = UNDERSMOOTHED.penalty(fit, self.own_information)
            params, inverse = self.refit(penalty)
            middle = self.meat + UNDERSMOOTHED_BIAS * fit.scale * penalty
            return params, inverse, self._with_sd(inverse @ middle @ inverse)
        penalty = UNDERSMOOTHED_SHARE * fit.penalty
        for j in layout.columns.curves:
            wiggles = np.flatnonzero((layout.column_of == j) & layout.is_wiggle)
            cap = self.information.diagonal()[wiggles[:LAST_FREE_WIGGLE][-1]]
            same = layout.penalty_of == layout.penalty_of[wiggles[0]]
            penalty[same] = np.minimum(penalty[same], cap)
        params, inverse = self.refit(penalty)
        return params, inverse, self._with_sd(self._sandwich(inverse, penalty))

    def constants(self) -> tuple[Array, Array, Array]:
        """The constant coefficients, their covariance, and its degrees of freedom."""
        layout = self.fit.layout
        rows = layout.to_user[layout.starts[layout.columns.constants]]
        if not len(rows):
            return np.zeros(0), np.zeros((0, 0)), np.zeros(0)
        dof = self.dof(self.fit.inverse @ rows.T)
        return rows @ self.fit.params, rows @ self.covariance @ rows.T, dof

    def _source(self, second: bool) -> tuple[Array, Array, Array]:
        return self._lighter if second else (self.fit.params, self.fit.inverse, self.covariance)

    def joint(self, at: Array, contrast: Array, weights: Array, second: bool = False) -> Joint:
        params, inverse, covariance = self._source(second)
        rows = weights @ self.fit.layout.reader(at, contrast)
        return Joint.of(rows, params, covariance, self.dof(inverse @ rows.T))

    def estimate(self, at: Array, contrast: Array, second: bool = False) -> CurveEstimate:
        """Estimates of sum_j contrast[k, j] * beta_j(at[k]); with `second`, the lighter fit's."""
        params, inverse, covariance = self._source(second)
        rows = self.fit.layout.reader(at, contrast)
        near = CurveEstimate.of(rows @ params, rows, rows @ covariance, self.dof(inverse @ rows.T))
        return near.plus(self.away(at, contrast))

    def away(self, at: Array, contrast: Array) -> Array:
        return self._extrapolation.variance(contrast, (at,) * len(self.fit.layout.bases))

    unseen = away

    @cached_property
    def _extrapolation(self) -> Extrapolation:
        return Extrapolation(self.problem, self.fit)

    @property
    def column_effects(self) -> Array:
        """The fixed effects of each column of B. The fitted ones move against theta by these."""
        matrix = self.matrix.plain if isinstance(self.matrix, InstrumentedMatrix) else self.matrix
        assert isinstance(matrix, SweptMatrix)
        return matrix.effects

    @cached_property
    def _level_scales(self) -> Array:
        return level_scales(self)

    def effects_variance(self, z: Any) -> Array:
        """That of the fixed effects' sum in each row of `z`, given the parameters."""
        assert self.problem.absorbed is not None
        sweep = self.problem.absorbed.at(self.linear.weights)
        if not self.robust and self.problem.errors is None:
            return self.fit.scale * sweep.variance(z)
        shares = z.multiply(1 / sweep.sizes).tocsr()  # of each level in that variance, roughly
        return sweep.variance(z) * (shares @ self._level_scales) / shares.sum(axis=1).clip(1e-300)

    def prediction_variance(
        self,
        x: Array,
        indexes: tuple[Array, ...],
        terms: Sequence[Clustering],
        levels: RandomEffects | None = None,
        absorbed: Sequence[Array] = (),
    ) -> Array:
        """The variance of new rows' predictors; for a known cluster, with its effects.

        Those are the fit's own, or `levels` that were predicted at the user's weights. `absorbed`
        holds the rows' levels of any fixed effects.
        """
        matrix = SplineMatrix(self.fit.layout, x, indexes)
        away = self._extrapolation.variance(x, indexes)
        if absorbed and self.problem.absorbed:
            z = self.problem.absorbed.rows(absorbed).matrix
            matrix = SweptMatrix(matrix, z, self.column_effects)
            away = away + self.effects_variance(z)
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
