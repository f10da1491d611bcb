"""Forecasts of several steps, where the formula lags the response.

Were the lags known, a series' errors of prediction would be jointly normal. Responses that are
given inform the later rows through that covariance. The others are simulated from it and fed to
the lags, which carries both their bias through a bent curve and their variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError, warn
from semivary.formula.design import Design
from semivary.formula.encoder import Rows
from semivary.formula.expression import Expression, Lag
from semivary.formula.table import DataTable
from semivary.results.forecast.history import deepest_lag, lags_response, unit_and_tick

#: Paths come in mirrored pairs with exactly the right covariance, so a linear model is exact.
_PAIRS = 100
_RESPONSE, _SERIES = "<response>", "<series>"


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


class LaggedRows:
    """Codes the first `count` rows of a `table`, whose others only supply lags.

    `given` holds each row's response, or NaN.
    """

    def __init__(self, design: Design, table: DataTable, count: int) -> None:
        self.design, self.table, self.count, encoder = design, table, count, design.encoder
        response, evaluator = (
            encoder.expressions[encoder.formula.response[0]],
            encoder.evaluator(table),
        )
        self.given = np.full(table.length, np.nan)
        if all(evaluator.has_columns(encoder.expressions[c]) for c in encoder.formula.response):
            known, found = design.read_responses(table)
            self.given[known] = found.values
        if len(encoder.formula.response) == 1 and not design.response.levels:
            expressions = {k: _reading(e, response, False) for k, e in encoder.expressions.items()}
            encoder = replace(encoder, expressions=expressions)
        self.encoder = encoder

    def encode(self, values: Array, wanted: Array) -> tuple[Array, Rows]:
        """The positions of the `wanted` rows that can be coded with these responses, and those."""
        self.table.add(_RESPONSE, values)
        rows = self.encoder.encode(self.table, only=wanted)
        return np.arange(self.table.length) if rows.positions is None else rows.positions, rows

    def fill(self, predict: Callable[[Rows], Array]) -> tuple[Array, Array]:
        """Put predictions for missing responses; number each row's turn, -1 if it never comes."""
        values, turns = self.given.copy(), np.full(self.table.length, -1)
        wanted = np.arange(self.table.length) < self.count
        while wanted.any():
            try:
                places, rows = self.encode(values, wanted)
            except SemivaryError as error:
                if turns.max() < 0:
                    raise
                raise SemivaryError(f"{self._unfed} {error}") from None
            turns[places], wanted[places] = turns.max() + 1, False
            blank = np.isnan(values[places])
            if not (blank.any() and wanted.any()):
                break
            values[places[blank]] = predict(rows)[blank]
        return values, turns

    def warn_if_cut_short(self, turns: Array) -> None:
        """A prediction of log(y), say, cannot stand in for a lag of y itself."""
        reached = turns[: self.count] >= 0
        predicted = np.isnan(self.given[: self.count][reached]).any()
        unfed = lags_response(replace(self.design, encoder=self.encoder))
        if predicted and unfed and not reached.all():
            warn(f"{self._unfed} Those that need an earlier one are missing.")

    @property
    def _unfed(self) -> str:
        response, labelled = self.encoder.formula.response, self.design.response.levels
        said = f"Forecasts of {' + '.join(response)} cannot be fed to the formula's lags."
        if len(response) > 1:
            return f"{said} Model the share, with its trials as weights, and lag that."
        advice = "Code it as 0 and 1, and lag that" if labelled else "Lag it as it stands"
        return f"{said} {advice}" + f", as lag({response[0]})" * (not labelled) + "."

    def on_paths(self, wanted: Array, values: Array) -> Rows:
        """Code the `wanted` rows, in rising order, once for each path: a column of `values`."""
        count, formula, keys = values.shape[1], self.encoder.formula, self._keys
        ticks, cluster = keys[wanted, 1], formula.cluster
        assert cluster is not None
        near = (keys[:, 1] >= ticks.min() - deepest_lag(self.design)) & (keys[:, 1] <= ticks.max())
        copies = np.repeat(near := np.flatnonzero(near), count)
        table = self.table.take(copies)
        table.add(_RESPONSE, values[near].ravel())
        table.add(_SERIES, (keys[near, :1] * count + np.arange(count)).ravel())
        encoder = replace(
            self.encoder,
            formula=replace(formula, cluster=replace(cluster, label=_SERIES)),
            expressions=self.encoder.expressions | {_SERIES: Expression.of_column(_SERIES)},
        )
        with np.errstate(all="ignore"):
            rows = encoder.encode(table, clusters=False, only=np.isin(copies, wanted))
        if len(rows) < len(wanted) * count:
            raise SemivaryError(
                "Some simulated responses lie where the formula's lagged terms are not defined, as "
                "under a log. Transform the response itself, and lag that."
            )
        return rows

    @cached_property
    def _keys(self) -> Array:
        return unit_and_tick(self.design, self.table).to_numpy()


def positive_draws(centre: Array, errors: Array, dispersion: Array) -> Array:
    """Gamma variables about `centre`, in the ranks of normal relative `errors` of that variance."""
    ranks = special.ndtr(errors / np.sqrt(dispersion))
    return centre * dispersion * special.gammaincinv(1 / dispersion, ranks)


def standard_paths(length: int) -> Array:
    """Standard normal series, in mirrored pairs, whose covariance is exactly the identity."""
    pairs = max(_PAIRS, 2 * length)
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(pairs, length)))[0].T * np.sqrt(pairs)
    return np.hstack([half, -half])


def given_earlier(covariance: Array, seen: Array, gross: float) -> tuple[Array, Array]:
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
        return given_earlier(covariance, np.where(outlying, np.nan, seen), np.inf)
    below = np.tril(root, -1)
    return below @ surprises, root - below * known
