"""Predictions with their uncertainty."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_alpha
from semivary.families import Family
from semivary.formula.encoder import Rows
from semivary.inference.bands import critical_value
from semivary.inference.predictive import observation_interval


@dataclass(frozen=True, eq=False)
class Interval:
    """What intervals for a linear predictor are built on. `centre` may be corrected for a bias."""

    centre: Array
    variance: Array
    dof: float | Array


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Predicted means and their uncertainty, one per input row. See `summary_frame`."""

    _rows: Rows
    _family: Family
    _eta: Array
    _variance: Array
    _unseen_variance: Array
    _scale: float | Array
    _weights: Array
    _dof: float | Array
    #: The mean's own interval, if it is not that of `_eta`, `_variance` and `_dof`.
    _mean: Interval | None = field(default=None, kw_only=True)
    #: For a mean over the clusters, the prediction for a new one, which an observation comes from.
    _new: Prediction | None = field(default=None, kw_only=True)

    def _widened(self, variance: float) -> Prediction:
        """The same predictions, with this much more variance in each linear predictor."""
        mean = self._mean and replace(self._mean, variance=self._mean.variance + variance)
        new = self._new and self._new._widened(variance)
        return replace(self, _variance=self._variance + variance, _mean=mean, _new=new)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(self._rows.scatter(values), self._rows.labels)

    @property
    def predicted_mean(self) -> pd.Series:
        """The predictions, on the response scale."""
        return self._series(self._family.mean(self._eta))

    @property
    def se_mean(self) -> pd.Series:
        """Their standard errors, by the delta method."""
        slope = self._family.slope(self._family.mean(self._eta))
        return self._series(np.abs(slope) * np.sqrt(self._variance))

    def _observation_limits(self, alpha: float) -> tuple[Array, Array]:
        """NaN for a row that lacks its weight, or what its variance depends on."""
        variance = self._variance + self._unseen_variance
        parts: Any = self._eta, variance, self._scale, self._weights, self._dof
        known = ~np.isnan(np.broadcast_arrays(*parts)).any(axis=0)
        limits = np.full((2, len(variance)), np.nan)
        if known.any() or not self._family.has_distribution:
            own: Any = [*(part[known] if np.ndim(part) else part for part in parts), alpha]
            limits[:, known] = observation_interval(self._family, *own)
        return limits[0], limits[1]

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the mean or, with `obs`, for a new observation."""
        check_alpha(alpha)
        if obs not in (False, True):
            raise SemivaryError(f"obs is True or False. For a level, write alpha={obs!r}.")
        if obs:
            limits = (self._new or self)._observation_limits(alpha)
        else:
            mean = self._mean or Interval(self._eta, self._variance, self._dof)
            half = critical_value(alpha, mean.dof) * np.sqrt(mean.variance)
            low = np.minimum(mean.centre - half, self._eta)
            high = np.maximum(mean.centre + half, self._eta)
            ends = [self._family.mean(low), self._family.mean(high)]
            limits = np.minimum(*ends), np.maximum(*ends)
        return pd.DataFrame(self._rows.scatter(np.column_stack(limits)), self._rows.labels)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean, its standard error and interval, and the interval for a new value.

        A fitted quantile stands in the place of the mean, and has no interval for a new value.
        """
        parts = [
            self.predicted_mean,
            self.se_mean,
            self.conf_int(False, alpha),
        ]
        if self._family.has_distribution:
            parts.append(self.conf_int(True, alpha))
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        values = np.column_stack(parts)
        return pd.DataFrame(values, self._rows.labels, names[: values.shape[1]])
