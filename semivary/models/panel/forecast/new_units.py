"""A unit that the fit did not see, from a short history: its likely groups, and its forecasts.

It is taken to share all its curves with some fitted unit, with chances in proportion to how many
do. Given those curves its rows are jointly normal, with the covariance of its own effects, the
shocks, its errors and the curves' estimates. Counts are linearised, as in the fit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.linalg
from scipy import special

from semivary._arrays import Array, check_memory
from semivary.formula.table import DataTable
from semivary.models.panel.forecast.rows import NewRows, PanelPredictor
from semivary.models.panel.inference.shrunk import RowMoments, on_link_scale
from semivary.models.panel.solve.data import Splines

#: The rounds that linearise counts, and the most that one moves a log mean.
_ROUNDS, _LONGEST = 6, 2.0


@dataclass(frozen=True, eq=False)
class _Given:
    """Each row given the earlier ones, under one set of curves. `logs` has one entry more."""

    logs: Array
    structure: Array
    errors: Array
    structure_variance: Array
    variance: Array
    smoothed: Array


class NewUnit:
    """The `chosen` rows, in order of time, with responses `y` that are NaN where unknown.

    `examples` are fitted units, one for each distinct set of curves.
    """

    def __init__(self, predictor: PanelPredictor, new: NewRows, chosen: Array, y: Array) -> None:
        self.predictor, coding, estimates = predictor, predictor.coding, predictor.estimates
        check_memory(8 * len(chosen) ** 2, "A new unit's history", "Pass its latest rows.")
        if new.rows.offset is not None and not coding.counts:
            y = y - new.rows.offset
        unit = np.zeros(len(chosen), dtype=int)
        self.rows = rows = coding.code(new.rows, chosen, unit, coding.y(y), new.time, new.weights)
        self.seen = ~np.isnan(rows.y)
        labels = estimates.fit.labels
        _, self.examples, counts = np.unique(labels, axis=0, return_index=True, return_counts=True)
        shared, covariance, self.correlation = estimates.new_unit(rows, self.seen)
        held = replace(rows, y=np.zeros(len(rows)), index=estimates.reach(rows.index))
        splines, self.priors = Splines(held, estimates.fit.bases), []
        for example in self.examples:
            linear = splines.linearise(estimates.fit.local[[example]])
            contrasts = np.zeros((len(rows), estimates.layout.size))
            np.add.at(contrasts.T, estimates.layout.columns[example], linear[:, :-1].T)
            self.priors.append(
                (shared - linear[:, -1], covariance + estimates.covariance(contrasts))
            )
        self.shares = counts / counts.sum()
        self._condition()

    def _condition(self) -> None:
        rows, family = self.rows, self.predictor.family
        eta = self.shares @ [mean for mean, _ in self.priors] + rows.shift
        y = np.where(self.seen, rows.y, 0.0)
        eta = np.where(self.seen, family.start(y, rows.weight), eta)
        for _ in range(1 if family.is_linear else _ROUNDS):
            working = family.working(y, eta, rows.weight)
            self.scale = self.predictor.estimates.variance_at(rows, np.full(len(rows), -1), eta)
            size = np.sqrt(self.scale / working.weights)
            errors, z = self.correlation * np.outer(size, size), eta + working.residual - rows.shift
            self.given = [self._given(mean, own, errors, z) for mean, own in self.priors]
            wanted = self.chances[:, -1] @ [each.smoothed for each in self.given] + rows.shift
            eta = eta + (wanted - eta).clip(-_LONGEST, _LONGEST)

    def _given(self, mean: Array, own: Array, errors: Array, z: Array) -> _Given:
        seen = self.seen
        root = np.linalg.cholesky((own + errors)[np.ix_(seen, seen)])
        surprises, with_own, with_errors = (
            scipy.linalg.solve_triangular(root, part[seen], lower=True)
            for part in (z - mean, own, errors)
        )
        earlier = np.flatnonzero(seen)[:, None] < np.arange(len(z) + 1)
        smoothed = mean + surprises @ with_own
        with_own, with_errors = with_own * earlier[:, :-1], with_errors * earlier[:, :-1]
        return _Given(
            -(surprises**2 / 2 + np.log(root.diagonal())) @ earlier,
            mean + surprises @ with_own,
            surprises @ with_errors,
            own.diagonal() - np.sum(with_own**2, axis=0),
            (own + errors).diagonal() - np.sum((with_own + with_errors) ** 2, axis=0),
            smoothed,
        )

    @property
    def chances(self) -> Array:
        """Of each example's curves before each row, and last after all of them."""
        return special.softmax(np.log(self.shares)[:, None] + [g.logs for g in self.given], axis=0)

    def moments(self) -> RowMoments:
        """Each row's forecast from the responses before it."""
        family, chances, rows = self.predictor.family, self.chances[:, :-1], self.rows
        means = np.array([each.errors for each in self.given])
        means = on_link_scale(family, means)
        means += [each.structure for each in self.given]
        mean = np.sum(chances * means, axis=0)
        among = np.sum(chances * (means - mean) ** 2, axis=0)
        total = np.sum(chances * [each.variance for each in self.given], axis=0)
        known = np.sum(chances * [each.structure_variance for each in self.given], axis=0)
        known = np.minimum(known, total)
        weights = family.working(mean, mean + rows.shift, rows.weight).weights
        return RowMoments(mean, known + among, 0 * mean, (total - known) * weights / self.scale)


def histories(
    predictor: PanelPredictor, table: DataTable, new: NewRows, y: Array, wanted: Array
) -> Iterator[tuple[object, Array, NewUnit]]:
    """Each unit among the `wanted` rows that has a response: its label, its rows, and itself."""
    evaluator = predictor.coding.design.encoder.evaluator(table)
    assert evaluator.label is not None
    codes, labels = pd.factorize(evaluator.labels(evaluator.label, new.rows.positions))
    for code in np.unique(codes[wanted & ~np.isnan(y)]):
        chosen = np.flatnonzero(wanted & (codes == code))
        if new.time is None:  # without an order, every response counts as earlier than the blanks
            chosen = chosen[np.argsort(np.isnan(y[chosen]), kind="stable")]
        else:
            chosen = chosen[np.argsort(new.time[chosen], kind="stable")]
        yield labels[code], chosen, NewUnit(predictor, new, chosen, y)


def use_histories(
    predictor: PanelPredictor,
    table: DataTable,
    new: NewRows,
    y: Array,
    moments: RowMoments,
    variance: Array,
) -> None:
    """Write over the forecasts of new units' rows that come after a response of theirs."""
    if not np.any((new.codes < 0) & ~np.isnan(y)):
        return
    for _, chosen, unit in histories(predictor, table, new, y, new.codes < 0):
        later, found = np.arange(len(chosen)) > unit.seen.argmax(), unit.moments()
        for name, values in vars(found).items():
            getattr(moments, name)[chosen[later]] = values[later]
        variance[chosen[later]] = unit.scale[later]
