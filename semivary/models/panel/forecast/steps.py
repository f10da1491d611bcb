"""Forecasts of several steps.

Were the lags known, a unit's errors of prediction would be jointly normal. Responses that are given
inform the later rows through that covariance. Those that are not are simulated from it and fed to
the lags, which carries both their bias through a bent g and their variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.linalg
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula import calendars
from semivary.formula.axis import Axis, with_dates
from semivary.formula.design import Design
from semivary.formula.encoder import Encoder
from semivary.formula.expression import Expression, Lag
from semivary.formula.table import DataTable, normalise
from semivary.models.panel.coding import deepest_lag, unit_and_tick
from semivary.models.panel.forecast.rows import NewRows, PanelPredictor
from semivary.models.panel.inference.shrunk import ShrunkInference
from semivary.models.panel.shrunk.noise import GROSS
from semivary.results.prediction import Prediction

#: Paths come in mirrored pairs with exactly the right covariance, so a linear model is exact.
_PAIRS = 100
_RESPONSE, _SERIES = "<response>", "<series>"


def next_periods(
    design: Design, history: pd.DataFrame | None, axis: Axis | None, steps: int
) -> pd.DataFrame:
    """A frame of each unit's next periods, for a formula that needs nothing else of them.

    `axis` turns the design's times back into dates, which show the calendar.
    """
    encoder, cluster = design.encoder, design.encoder.formula.cluster
    assert cluster is not None and cluster.label is not None
    codes = cluster.label, cluster.time
    if history is None or encoder.clock is None or not all(c in history for c in codes):
        raise SemivaryError(
            "steps= needs a lagged formula whose cluster() names plain columns for the unit and "
            "the time. Pass the new rows as data."
        )
    clock, last = encoder.clock, history[list(codes)].reset_index(drop=True)
    if not pd.api.types.is_numeric_dtype(last[clock.name]):
        last[clock.name] = with_dates(normalise(last[clock.name], clock.name), clock.name)
    fitted = last[clock.name]
    if axis is not None and design.time is not None:
        fitted = pd.Series(axis.labels(np.unique(design.time)))
    last = last.groupby(cluster.label, observed=True, as_index=False)[cluster.time].max()
    times, frames = last[cluster.time], []
    for step in clock.step * np.arange(1, steps + 1):
        if times.dtype.kind in "Mm":
            later = calendars.later(times, fitted, clock.unit, step, clock.name)
        else:
            later = times + (int(step) if step == int(step) else step)
        if isinstance(dtype := history[clock.name].dtype, pd.PeriodDtype):
            later = later.dt.to_period(dtype.freq)
        frames.append(last.assign(**{clock.name: later}))
    frame = pd.concat(frames).sort_values(list(codes))
    return frame.set_index(list(codes), drop=False)


def _reading(expression: Expression, response: Expression, lagged: bool) -> Expression:
    """The same expression, with any lag of the response read from a column of its own."""
    if lagged and expression.code == response.code:
        return Expression.of_column(_RESPONSE)
    column = response.inputs[0] if response.is_input and lagged else None
    inputs = [
        Lag(_reading(given.expression, response, True), given.steps)
        if isinstance(given, Lag)
        else (_RESPONSE if given == column else given)
        for given in expression.inputs
    ]
    return replace(expression, inputs=inputs)


@dataclass(eq=False)
class Forecaster:
    """Forecasts the first `count` rows of a `table`, whose other rows only supply lags."""

    predictor: PanelPredictor
    estimates: ShrunkInference
    table: DataTable
    count: int

    def __post_init__(self) -> None:
        encoder = self.predictor.coding.design.encoder
        response, evaluator = (
            encoder.expressions[encoder.formula.response[0]],
            encoder.evaluator(self.table),
        )
        self.given = np.full(self.table.length, np.nan)
        if evaluator.has_columns(response):
            rows = evaluator.complete_rows(response)
            self.given[rows] = np.asarray(evaluator.values(response, rows), dtype=float)
        expressions = {k: _reading(e, response, False) for k, e in encoder.expressions.items()}
        self.encoder: Encoder = replace(encoder, expressions=expressions)

    def _encode(self, values: Array, wanted: Array) -> tuple[Array, NewRows]:
        self.table.add(_RESPONSE, values)
        rows = self.encoder.encode(self.table, only=wanted)
        places = np.arange(self.table.length) if rows.positions is None else rows.positions
        return places, self.predictor.new_rows(self.table, rows)

    def _ahead(self, new: NewRows) -> Array:
        """Flag the rows that come after their unit's last fitted one."""
        panel = self.estimates.panel
        if new.time is None or panel.time is None:
            return np.zeros(len(new.rows), dtype=bool)
        last = panel.time[panel.starts + panel.sizes - 1]
        return (new.codes >= 0) & (new.time > last[new.codes] + 1e-6 * panel.times.step)

    def _fill(self) -> tuple[Array, Array]:
        """Put predictions for missing responses; number each row's turn, -1 if it never comes."""
        values, turns = self.given.copy(), np.full(self.table.length, -1)
        wanted, predictor = np.arange(self.table.length) < self.count, self.predictor
        while wanted.any():
            places, new = self._encode(values, wanted)
            turns[places], wanted[places] = turns.max() + 1, False
            blank = np.isnan(values[places]) & self._ahead(new)
            if not (blank.any() and wanted.any()):
                break
            values[places[blank]] = predictor.family.mean(predictor(new)._eta)[blank]
        return values, turns

    def __call__(self) -> Prediction:
        predictor, family, y = self.predictor, self.predictor.family, self.predictor.coding.y
        values, turns = self._fill()
        places, new = self._encode(values, turns >= 0)
        moments, variance = predictor.moments(new, True)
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
        noise = _paths(int(rows.sizes.max())) if turn.any() else np.zeros((rows.sizes.max(), 0))
        shift, total, errors = *np.zeros((2, len(ahead))), np.zeros((len(ahead), noise.shape[1]))
        gross = GROSS if self.estimates.noise.tails else np.inf
        joint = self.estimates.known(rows, units, True, jointly=True)
        for each, start in zip(joint, rows.starts, strict=True):
            own = slice(start, start + len(each.mean))
            covariance = (
                each.mean_variance + each.unseen + each.left * np.outer(size[own], size[own])
            )
            shift[own], root = _given_earlier(covariance, seen[own], gross)
            total[own], errors[own] = np.sum(root**2, axis=1), root @ noise[: len(root)]
        mean = moments.mean[ahead] + (shift if family.is_linear else np.log1p(shift.clip(-0.95)))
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
        family, y, design = (
            self.predictor.family,
            self.predictor.coding.y,
            self.predictor.coding.design,
        )
        keys, count = unit_and_tick(design, self.table).to_numpy(), errors.shape[1]
        values, (mean, variance) = np.tile(self.given[:, None], count), np.empty((2, len(places)))
        for k in np.unique(turn):
            now = np.flatnonzero(turn == k)
            ticks = keys[places[now], 1]
            near = (keys[:, 1] >= ticks.min() - deepest_lag(design)) & (keys[:, 1] <= ticks.max())
            now = now[np.argsort(places[now])]
            structure, offset = self._on_paths(
                np.flatnonzero(near), places[now], codes[now], keys, values
            )
            eta = y.origin + y.width * (base[now, None] + structure) + offset
            centre = family.inside(family.mean(eta)) if not family.is_linear else eta
            slope = 1.0 if family.is_linear else centre
            drawn = centre + slope * y.width * errors[now]
            average = centre.mean(axis=1)
            level = average if family.is_linear else np.log(average)
            mean[now] = (level - offset[:, 0] - y.origin) / y.width
            variance[now] = drawn.var(axis=1) / (y.width if family.is_linear else average) ** 2
            if not family.is_linear:  # a gamma of that variance stays positive
                dispersion = total[now, None]
                ranks = special.ndtr(errors[now] / np.sqrt(dispersion))
                drawn = np.round(centre * dispersion * special.gammaincinv(1 / dispersion, ranks))
            blank = np.isnan(self.given[places[now]])
            values[places[now[blank]]] = drawn[blank]
        return mean, variance

    def _on_paths(
        self, near: Array, wanted: Array, codes: Array, keys: Array, values: Array
    ) -> tuple[Array, Array]:
        """The `wanted` rows' curves and offsets on each path, with lags from the rows `near`."""
        count, cluster = values.shape[1], self.encoder.formula.cluster
        assert cluster is not None and cluster.label is not None
        copies = np.repeat(near, count)
        table = DataTable(self.table.frame.iloc[copies])
        table.add(_RESPONSE, values[near].ravel())
        table.add(_SERIES, (keys[near, :1] * count + np.arange(count)).ravel())
        expressions = self.encoder.expressions | {cluster.label: Expression.of_column(_SERIES)}
        encoder = replace(self.encoder, expressions=expressions)
        with np.errstate(all="ignore"):
            rows = encoder.encode(table, clusters=False, only=np.isin(copies, wanted))
        if len(rows) < len(wanted) * count:
            raise SemivaryError(
                "Some simulated responses lie where the formula's lagged terms are not defined, as "
                "under a log. Transform the response itself, and lag that."
            )
        order = np.argsort(np.repeat(codes, count), kind="stable")
        units, unit = np.unique(np.repeat(codes, count)[order], return_inverse=True)
        structure = np.empty(len(rows))
        panel = self.predictor.coding.code(rows, order, unit)
        structure[order] = self.estimates.structure(panel, units)
        offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        return structure.reshape(-1, count), offset.reshape(-1, count)


def _paths(length: int) -> Array:
    """Standard normal series, in mirrored pairs, whose covariance is exactly the identity."""
    pairs = max(_PAIRS, 2 * length)
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(pairs, length)))[0].T * np.sqrt(pairs)
    return np.hstack([half, -half])


def _given_earlier(covariance: Array, seen: Array, gross: float) -> tuple[Array, Array]:
    """Each error's mean given the earlier ones that were `seen`, and a root of what is left.

    One that was more than `gross` standard deviations off counts as unseen.
    """
    root = np.linalg.cholesky(covariance + 1e-9 * np.diag(covariance.diagonal()))
    known, surprises = ~np.isnan(seen), np.zeros(len(seen))
    if known.any():
        surprises[known] = scipy.linalg.solve_triangular(
            root[np.ix_(known, known)], seen[known], lower=True
        )
    if (outlying := np.abs(surprises) > gross).any():
        return _given_earlier(covariance, np.where(outlying, np.nan, seen), np.inf)
    below = np.tril(root, -1)
    return below @ surprises, root - below * known
