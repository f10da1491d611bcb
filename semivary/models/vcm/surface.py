"""A semi-varying fit, as its marginal effects read it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.formula.encoder import Rows
from semivary.inference.slopes import unshrunk_variance
from semivary.models.vcm.absorbed import effects_at
from semivary.models.vcm.fitted import Fitted
from semivary.results.effects import INDEX_NOTE
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.matrix.swept import SweptMatrix


class VCMSurface:
    """See `results.effects.Surface`. A kernel fit's bias is how far it lies from its pilot."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.design, self.family = fitted, fitted.design, fitted.fit.family
        self.notes: tuple[str, ...] = (INDEX_NOTE,) if fitted.indexes else ()
        self._with_levels = False  # whether the rows are the fitted ones, with their fixed effects

    def predictors(self, rows: Rows, effects: bool) -> tuple[Array, Array]:
        own = self.fitted.predictor(replace(rows, offset=None, clusters=None))
        self._with_levels = bool(effects and self.design.absorbed and len(rows) == self.design.nobs)
        if self._with_levels:
            return own + effects_at(self.design, self.fitted.fit, self.design.rows), own
        random = self.fitted.random
        if not effects or random is None or rows.random is None or rows.clusters is None:
            return own, own
        return own + random.total(rows.in_clusters_of(self.design.rows).mixed), own

    def gradient(self, rows: Rows, pull: Array, own: Array) -> tuple[float, Array]:
        fitted, pilot = self.fitted, self.fitted.pilot
        matrix = SplineMatrix(pilot.layout, rows.matrix, fitted.index_values(rows))
        gap = 0.0 if fitted.fit is pilot else np.mean(pull * (own - matrix.dot(pilot.params)))
        if self._with_levels and self.design.absorbed:
            effects = fitted._spline_inference.column_effects
            matrix = SweptMatrix(matrix, self.design.absorbed.design.matrix, effects)
        return float(gap), matrix.transpose_dot(pull / len(rows))

    def covariance(self, gradients: Array, along: list[int]) -> tuple[Array, Array, Array]:
        fitted, inference = self.fitted, self.fitted._spline_inference
        dof = fitted._textbook_dof or inference.dof(fitted.pilot.inverse @ gradients.T)
        least = unshrunk_variance(inference, gradients[along]) if along else np.zeros(0)
        return gradients @ inference.covariance @ gradients.T, np.array(dof), least
