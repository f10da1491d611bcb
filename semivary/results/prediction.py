"""Predictions with their uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, one_thread
from semivary.errors import SemivaryError, check_alpha
from semivary.formula.encoder import Rows, register
from semivary.formula.factors import as_numbers
from semivary.formula.table import Table, take
from semivary.inference.bands import critical_value
from semivary.inference.predictive import observation_interval
from semivary.results.fitted import Fitted
from semivary.smoothing.families import Family


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Predicted means and their uncertainty, one per input row. See `summary_frame`."""

    _rows: Rows
    _family: Family
    _eta: Array
    _variance: Array
    _unseen_variance: Array
    _scale: float
    _weights: Array
    _dof: float

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(self._rows.spread(values), self._rows.labels)

    @property
    def predicted_mean(self) -> pd.Series:
        """The predictions, on the response scale."""
        return self._series(self._family.mean(self._eta))

    @property
    def se_mean(self) -> pd.Series:
        """Their standard errors, by the delta method."""
        slope = self._family.slope(self._family.mean(self._eta))
        return self._series(np.abs(slope) * np.sqrt(self._variance))

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the mean or, with `obs`, for a new observation."""
        check_alpha(alpha)
        if obs:
            variance = self._variance + self._unseen_variance
            limits = observation_interval(
                self._family, self._eta, variance, self._scale, self._weights, self._dof, alpha
            )
        else:
            half = critical_value(alpha, self._dof) * np.sqrt(self._variance)
            ends = [self._family.mean(self._eta + sign * half) for sign in (-1, 1)]
            limits = np.minimum(*ends), np.maximum(*ends)
        return pd.DataFrame(self._rows.spread(np.column_stack(limits)), self._rows.labels)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean, its standard error and interval, and the interval for a new value."""
        parts = [
            self.predicted_mean,
            self.se_mean,
            self.conf_int(False, alpha),
            self.conf_int(True, alpha),
        ]
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return pd.DataFrame(np.column_stack(parts), self._rows.labels, names)


def predict_with_errors(fitted: Fitted, rows: Rows, weights: Array, dof: float) -> Prediction:
    """Predict coded rows. A cluster that the fit did not see adds its variance to `obs`."""
    fit, eta = fitted.fit, fitted.predictor(rows)
    variance, unseen = np.zeros((2, len(rows)))
    if len(rows):
        with one_thread():
            variance = fitted.inference.prediction_variance(
                rows.matrix, fitted.index_values(rows), rows.random, rows.clusters
            )
    if fit.random is not None and rows.random is not None:
        unseen = np.einsum("ia,ab,ib->i", rows.random, fit.random.covariance, rows.random)
        unseen *= True if rows.clusters is None else rows.clusters < 0
    return Prediction(rows, fit.family, eta, variance.clip(0), unseen, fit.scale, weights, dof)


def new_weights(fitted: Fitted, table: Table, rows: Rows, given: Any) -> Array:
    """The weights of new rows: as given, else from the fitted column, else typical ones."""
    column = fitted.design.encoder.arguments.get("weights", "")
    if given is None and (not fitted.fit.family.has_scale or column not in table):
        typical = fitted.problem.weights.mean() if fitted.fit.family.has_scale else 1.0
        return np.full(len(rows), typical)
    name = register(table, "weights", column if given is None else given)
    weights = as_numbers(take(table.column(name), rows.positions), "weights")
    if (weights <= 0).any():
        raise SemivaryError("The weights of new rows must be positive.")
    return weights
