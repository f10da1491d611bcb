"""A panel fit, as its marginal effects read it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.formula.encoder import Rows
from semivary.models.panel.forecast.rows import PanelPredictor
from semivary.models.panel.inference.shrunk import ShrunkInference
from semivary.models.panel.solve.data import Panel, Splines
from semivary.results.effects import INDEX_NOTE


class PanelSurface:
    """See `results.effects.Surface`. A made-up row is repeated for every unit, and averaged."""

    notes: tuple[str, ...] = (INDEX_NOTE, "Standard errors take the groups as known.")

    def __init__(self, predictor: PanelPredictor) -> None:
        self.coding, self.estimates = predictor.coding, predictor.estimates
        self.design, self.family = self.coding.design, predictor.family

    def _code(self, rows: Rows) -> tuple[Panel, Array]:
        """The rows by unit, and the place among `rows` that each came from."""
        panel = self.coding.panel
        if rows.clusters is None:
            chosen = np.zeros(panel.n_units, dtype=int)
            return self.coding.code(rows, chosen, np.arange(panel.n_units)), chosen
        return self.coding.code(rows, self.coding.order, panel.unit), self.coding.order

    def _splines(self, panel: Panel) -> Splines:
        held = replace(panel, index=self.estimates.reach(panel.index))
        return Splines(held, self.estimates.fit.bases)

    def predictors(self, rows: Rows, effects: bool) -> tuple[Array, Array]:
        (panel, chosen), estimates, y = self._code(rows), self.estimates, self.coding.y
        whole = curves = self._splines(panel).mean(estimates.fit.local)
        if effects and rows.clusters is not None:
            whole = curves + estimates.effects[panel.unit]
            if isinstance(estimates, ShrunkInference):
                shocks = estimates.fitter.parts(estimates.joint.effects)[1]
                whole = estimates.structure(panel, np.arange(panel.n_units)) + shocks
        eta, own = (np.bincount(chosen, v) / np.bincount(chosen) for v in (whole, curves))
        return y.origin + y.width * eta, y.origin + y.width * own

    def gradient(self, rows: Rows, pull: Array, own: Array) -> tuple[float, Array]:
        panel, chosen = self._code(rows)
        slopes = self._splines(panel).linearise(self.estimates.fit.local)[:, :-1]
        totals = np.add.reduceat(slopes * pull[chosen, None], panel.starts)
        return 0.0, self.coding.y.width * self.estimates.layout.total(totals) / len(panel)

    def covariance(self, gradients: Array, along: list[int]) -> tuple[Array, Array, Array]:
        dof = np.array(self.estimates.residual_dof)
        return self.estimates.covariance(gradients), dof, np.zeros(len(along))
