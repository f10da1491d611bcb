"""A semi-varying fit, as its marginal effects read it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.formula.encoder import Rows
from semivary.inference.slopes import unshrunk_variance
from semivary.models.vcm.absorbed import effects_at
from semivary.models.vcm.fitted import Fitted
from semivary.models.vcm.population import Averaged, Population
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


class AveragedSurface(VCMSurface):
    """The population's mean. Its gradients end with that in `Population`'s tau."""

    is_curved = True

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        self.population = Population(fitted)
        self.notes += ("The effects are on the population's mean, over all clusters.",)

    def _averaged(self, rows: Rows, own: Array) -> tuple[Averaged, Array | float]:
        offset = 0.0 if rows.offset is None else rows.offset
        return self.population.at(replace(rows, clusters=None), own + offset), offset

    def predictors(self, rows: Rows, effects: bool) -> tuple[Array, Array]:
        own = super().predictors(rows, False)[1]
        found, offset = self._averaged(rows, own)
        return found.eta - offset, own

    def gradient(self, rows: Rows, pull: Array, own: Array) -> tuple[float, Array]:
        found = self._averaged(rows, own)[0]
        gap, gradient = super().gradient(rows, pull * found.in_eta, own)
        return gap, np.append(gradient, np.mean(pull * found.in_tau))

    def covariance(self, gradients: Array, along: list[int]) -> tuple[Array, Array, Array]:
        covariance, dof, least = super().covariance(gradients[:, :-1], along)
        (follows, variance), direct = self.population.tau, gradients[:, -1]
        through = gradients[:, :-1] @ follows
        whole = np.outer(through + direct, through + direct) - np.outer(through, through)
        return covariance + variance * whole, dof, least
