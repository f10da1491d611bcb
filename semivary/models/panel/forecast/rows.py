"""From coded rows to a `Prediction`, for either kind of fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError
from semivary.families import Family
from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.encoder import Rows, finite, read_weights
from semivary.formula.table import DataTable, take
from semivary.models.panel.coding import Coding
from semivary.models.panel.inference.base import PanelInference
from semivary.models.panel.inference.shrunk import RowMoments, ShrunkInference
from semivary.results.prediction import Prediction


def time_axis(design: Design) -> Axis | None:
    """How the times of ``cluster(time=)`` were turned into numbers; None if that is not known."""
    cluster = design.encoder.formula.cluster
    if cluster is None or cluster.time is None:
        return None
    if cluster.time in design.encoder.axes or design.source is None:
        return design.encoder.axes.get(cluster.time)
    evaluator = design.encoder.evaluator(design.source.table)
    assert evaluator.time is not None
    return Axis.of(evaluator.values(evaluator.time, design.rows.positions), cluster.time)


@dataclass(frozen=True, eq=False)
class NewRows:
    """Coded rows, with their times, which are NaN where unknown, and their weights."""

    rows: Rows
    time: Array | None
    weights: Array

    @property
    def codes(self) -> Array:
        return np.full(len(self.rows), -1) if self.rows.clusters is None else self.rows.clusters


@dataclass(frozen=True, eq=False)
class PanelPredictor:
    coding: Coding
    estimates: PanelInference
    family: Family
    clock: Axis | None

    def fitted_rows(self, rows: Rows) -> NewRows:
        panel, back = self.coding.panel, np.argsort(self.coding.order)
        time = None if panel.time is None else panel.time[back]
        return NewRows(rows, time, panel.weight[back] * self.coding.mean_weight)

    def new_rows(self, table: DataTable, rows: Rows, weights: Any = None) -> NewRows:
        """Read the times and weights that go with coded `rows` of a table."""
        return NewRows(rows, self._times(table, rows), self._weights(table, rows, weights))

    def _times(self, table: DataTable, rows: Rows) -> Array | None:
        if (name := self.coding.time_name) in rows.indexes:
            return rows.indexes[name]
        evaluator = self.coding.design.encoder.evaluator(table)
        time, times = evaluator.time, np.full(table.length, np.nan)
        if time is None or self.clock is None or not len(rows):
            return None
        if evaluator.has_columns(time):
            dated = evaluator.complete_rows(time)
            times[dated] = self.clock.numbers(evaluator.values(time, dated))
        return take(times, rows.positions)

    def _weights(self, table: DataTable, rows: Rows, given: Any) -> Array:
        """As given; else from their column; else the mean fitted weight, or one for counts."""
        weights = read_weights(self.coding.design.encoder, table, rows, given)
        usual = self.coding.mean_weight
        if weights is None or (given is None and self.coding.counts):
            return np.full(len(rows), usual)
        finite(weights, "weights")
        if given is not None and not (weights > 0).all():
            raise SemivaryError("The new rows' weights must be positive, and none missing.")
        return np.where(weights > 0, weights, usual)

    def moments(self, new: NewRows, effects: bool) -> tuple[RowMoments, Array]:
        """The rows' standardised predictions without offsets, and their errors' variances."""
        estimates, codes = self.estimates, new.codes
        order = np.lexsort([*([] if new.time is None else [new.time]), codes])
        table, variance = np.ones((4, len(codes))), np.full(len(codes), estimates.fit.scale)
        for chosen in filter(len, (order[codes[order] >= 0], order[codes[order] < 0])):
            units, unit = np.unique(codes[chosen], return_inverse=True)
            rows = self.coding.code(new.rows, chosen, unit, None, new.time, new.weights)
            if isinstance(estimates, ShrunkInference):
                seen = units[0] >= 0
                parts = (
                    estimates.known(rows, units, effects)
                    if seen
                    else [estimates.new(rows, effects)]
                )
                table[:, chosen] = np.hstack(
                    [[p.mean, p.mean_variance, p.unseen, p.left] for p in parts]
                )
                eta = table[0, chosen] + rows.shift
                variance[chosen] = estimates.variance_at(rows, codes[chosen], eta)
            elif units[0] >= 0:
                table[:2, chosen] = estimates.predict_known(rows, units, effects)
                table[2, chosen] = estimates.fit.effect_variance * (not effects)
            else:
                table[:3, chosen] = estimates.predict_new(rows)
                table[2, chosen] += estimates.fit.effect_variance
        return RowMoments(*table), variance

    def eta(self, rows: Rows, mean: Array) -> Array:
        """A standardised mean as a linear predictor in the user's units."""
        y = self.coding.y
        return y.origin + y.width * mean + (0 if rows.offset is None else rows.offset)

    def assemble(self, new: NewRows, moments: RowMoments, variance: Array) -> Prediction:
        square = self.coding.y.width**2
        variances = moments.mean_variance.clip(0) * square, moments.unseen.clip(0) * square
        scale = variance * moments.left.clip(0) * square * self.coding.mean_weight
        eta = self.eta(new.rows, moments.mean)
        return Prediction(new.rows, self.family, eta, *variances, scale, new.weights, self._dof)

    @property
    def _dof(self) -> float:
        """The residual degrees of freedom behind each parameter of a learnt variance."""
        estimates = self.estimates
        if not isinstance(estimates, ShrunkInference):
            return np.inf
        variance = estimates.noise.variance
        return estimates.residual_dof / (1 + (variance.n_parameters if variance else 0))

    def __call__(self, new: NewRows, effects: bool = True) -> Prediction:
        with one_thread():
            return self.assemble(new, *self.moments(new, effects))
