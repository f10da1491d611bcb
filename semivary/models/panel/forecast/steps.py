"""A panel's forecasts of several steps, in the manner of `results.forecast.paths`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.formula.encoder import Rows
from semivary.formula.table import DataTable
from semivary.models.panel.forecast.new_units import use_histories
from semivary.models.panel.forecast.rows import NewRows, PanelPredictor
from semivary.models.panel.inference.shrunk import ShrunkInference, on_link_scale
from semivary.models.panel.shrunk.noise import GROSS
from semivary.results.forecast.paths import (
    LaggedRows,
    given_earlier,
    positive_draws,
    standard_paths,
)
from semivary.results.prediction import Prediction


@dataclass(eq=False)
class Forecaster:
    """Forecasts the first `count` rows of a `table`, whose other rows only supply lags."""

    predictor: PanelPredictor
    estimates: ShrunkInference
    table: DataTable
    count: int

    def __post_init__(self) -> None:
        self.lagged = LaggedRows(self.predictor.coding.design, self.table, self.count)
        self.given = self.lagged.given

    def _predict_ahead(self, rows: Rows) -> Array:
        new = self.predictor.new_rows(self.table, rows)
        mean = self.predictor.family.mean(self.predictor(new)._eta)
        return np.where(self._ahead(new), mean, np.nan)

    def _ahead(self, new: NewRows) -> Array:
        """Flag the rows that come after their unit's last fitted one."""
        panel = self.estimates.panel
        if new.time is None or panel.time is None:
            return np.zeros(len(new.rows), dtype=bool)
        last = panel.time[panel.starts + panel.sizes - 1]
        return (new.codes >= 0) & (new.time > last[new.codes] + 1e-6 * panel.times.step)

    def __call__(self) -> Prediction:
        predictor, family, y = self.predictor, self.predictor.family, self.predictor.coding.y
        values, turns = self.lagged.fill(self._predict_ahead)
        self.lagged.warn_if_cut_short(turns)
        places, coded = self.lagged.encode(values, turns >= 0)
        new = predictor.new_rows(self.table, coded)
        moments, variance = predictor.moments(new, True)
        use_histories(predictor, self.table, new, self.given[places], moments, variance)
        ahead = np.flatnonzero(self._ahead(new))
        if len(np.unique(new.codes[ahead])) == len(ahead):
            return predictor.assemble(new, moments, variance)
        assert new.time is not None
        ahead = ahead[np.lexsort([new.time[ahead], new.codes[ahead]])]
        units, unit = np.unique(new.codes[ahead], return_inverse=True)
        rows = predictor.coding.code(new.rows, ahead, unit, None, new.time, new.weights)
        eta, turn = predictor.eta(new.rows, moments.mean)[ahead], turns[places[ahead]]
        working = family.working(self.given[places[ahead]], eta, rows.weight)
        size, seen = np.sqrt(variance[ahead] / working.weights), working.residual / y.width
        seen[turn > 0] = np.nan
        noise = (
            standard_paths(int(rows.sizes.max())) if turn.any() else np.zeros((rows.sizes.max(), 0))
        )
        shift, total, errors = *np.zeros((2, len(ahead))), np.zeros((len(ahead), noise.shape[1]))
        gross = GROSS if self.estimates.noise.tails else np.inf
        joint = self.estimates.known(rows, units, True, jointly=True)
        for each, start in zip(joint, rows.starts, strict=True):
            own = slice(start, start + len(each.mean))
            covariance = (
                each.mean_variance + each.unseen + each.left * np.outer(size[own], size[own])
            )
            shift[own], root = given_earlier(covariance, seen[own], gross)
            total[own], errors[own] = np.sum(root**2, axis=1), root @ noise[: len(root)]
        mean = moments.mean[ahead] + on_link_scale(family, shift)
        if turn.any():
            base = mean - self.estimates.structure(rows, units)
            mean, total = self._simulate(places[ahead], new.codes[ahead], turn, base, errors, total)
        # The errors' own variance is whatever the mean's and the shocks' leave of the total.
        eta = eta + y.width * (mean - moments.mean[ahead])
        moments.mean[ahead] = mean
        known = moments.mean_variance[ahead] + moments.unseen[ahead]
        share = np.minimum(total / (known + moments.left[ahead] * size**2), 1)
        moments.mean_variance[ahead] *= share
        moments.unseen[ahead] *= share
        weights = family.working(eta, eta, rows.weight).weights
        moments.left[ahead] = (total - share * known) * weights / variance[ahead]
        return predictor.assemble(new, moments, variance)

    def _simulate(
        self, places: Array, codes: Array, turn: Array, base: Array, errors: Array, total: Array
    ) -> tuple[Array, Array]:
        """Return the rows' means and variances over paths. `base` is what the lags do not move."""
        family, y, count = self.predictor.family, self.predictor.coding.y, errors.shape[1]
        values, (mean, variance) = np.tile(self.given[:, None], count), np.empty((2, len(places)))
        for k in np.unique(turn):
            now = np.flatnonzero(turn == k)
            now = now[np.argsort(places[now])]
            structure, offset = self._on_paths(places[now], codes[now], values)
            eta = y.origin + y.width * (base[now, None] + structure) + offset
            centre = family.inside(family.mean(eta)) if not family.is_linear else eta
            slope = 1.0 if family.is_linear else centre
            drawn = centre + slope * y.width * errors[now]
            average = centre.mean(axis=1)
            level = average if family.is_linear else np.log(average)
            mean[now] = (level - offset[:, 0] - y.origin) / y.width
            variance[now] = drawn.var(axis=1) / (y.width if family.is_linear else average) ** 2
            if not family.is_linear:  # a gamma of that variance stays positive
                drawn = np.round(positive_draws(centre, errors[now], total[now, None]))
            blank = np.isnan(self.given[places[now]])
            values[places[now[blank]]] = drawn[blank]
        return mean, variance

    def _on_paths(self, wanted: Array, codes: Array, values: Array) -> tuple[Array, Array]:
        """The `wanted` rows' curves and offsets on each path."""
        rows, count = self.lagged.on_paths(wanted, values), values.shape[1]
        order = np.argsort(np.repeat(codes, count), kind="stable")
        units, unit = np.unique(np.repeat(codes, count)[order], return_inverse=True)
        structure = np.empty(len(rows))
        panel = self.predictor.coding.code(rows, order, unit)
        structure[order] = self.estimates.structure(panel, units)
        offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        return structure.reshape(-1, count), offset.reshape(-1, count)
