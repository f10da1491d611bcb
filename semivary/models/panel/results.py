"""The results of a varying-coefficient additive panel model."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from semivary._arrays import Array, one_thread
from semivary.errors import check_choice
from semivary.families import Family
from semivary.formula.encoder import Rows
from semivary.formula.table import Table
from semivary.models.panel import stored
from semivary.models.panel.coding import after_history
from semivary.models.panel.estimates import PanelEstimates
from semivary.models.panel.plots import plot_criterion, plot_groups, plot_units
from semivary.models.panel.summary import summary_parts
from semivary.results.curves import warn_if_outside
from semivary.results.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Forecasts are meant to pass the end of the index; they warn beyond this share of its range.
_FORECAST_REACH = 0.1


class PanelVCAMResults(PanelEstimates):
    """A fitted panel model, as returned by `PanelVCAM.fit`.

    Standard errors, bands and intervals take the groups as known.
    """

    _tag = "panel"
    _stored: ClassVar = stored

    def curves(self, at: Any = None, *, by: str | None = None) -> pd.DataFrame:
        """Return the groups' curves: columns term, curve, group and estimate, indexed by `at`.

        `curve` is "trend" (group 0), "a" or "g". Each g is centred on its group's rows, and the
        a curves that multiply it average one over the index's range and over their units. The
        a of a plain term is its coefficient. The trend is the average of the units' trends.

        Parameters
        ----------
        at : array_like, optional
            Values in their own units. By default 100 that span the data.
        by : str, optional
            By default the index, which gives the trend and the a curves. The x of a term
            ``s(x)`` gives its g curves.
        """
        table = self._curves.bands(at, by or self._coding.index, None, 0.05, False)
        name = self._coding.axis(self._curves.slots(by or self._coding.index, None)[-1]).name
        return table.set_index("at").rename_axis(name)[["term", "curve", "group", "estimate"]]

    def bands(
        self,
        at: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        by: str | None = None,
        terms: Any = None,
    ) -> pd.DataFrame:
        """Return confidence bands: columns term, curve, group, at, estimate, se, lower and upper.

        Parameters
        ----------
        at, by
            As in `curves`. With neither, every curve is covered.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Cover each whole curve over the range of its group's rows, rather than each point.
        terms : str or list of str, optional
            The terms wanted; the trend is "Intercept".
        """
        by = by or (None if at is None else self._coding.index)
        return self._curves.bands(at, by, terms, alpha, simultaneous)

    def unit_curves(self, at: Any = None, *, by: str | None = None) -> pd.DataFrame:
        """Return each unit's curves: a column `unit` and one per term, indexed by `at`.

        They are its groups' curves in the paper's normalisation: the unit's a averages one, its
        g averages zero over its own rows, and "Intercept" is the trend that goes with those.

        Parameters
        ----------
        at, by
            As in `curves`.
        """
        return self._curves.by_unit(at, by or self._coding.index)

    def _prediction(self, rows: Rows, random_effects: bool) -> Prediction:
        coding, estimates = self._coding, self._estimates
        codes = np.full(len(rows), -1) if rows.clusters is None else rows.clusters
        order = np.argsort(codes, kind="stable")
        known, new = order[codes[order] >= 0], order[codes[order] < 0]
        mean, variance, unseen = np.zeros((3, len(rows)))
        with one_thread():
            if len(known):
                units, unit = np.unique(codes[known], return_inverse=True)
                panel = coding.code(rows, known, unit)
                mean[known], variance[known] = estimates.predict_known(panel, units, random_effects)
            if len(new):
                panel = coding.code(rows, new, np.zeros(len(new), dtype=int))
                mean[new], variance[new], unseen[new] = estimates.predict_new(panel)
        unseen += self._fit.effect_variance * ((codes < 0) | (not random_effects))
        y, gaussian = coding.y, Family.of("gaussian")
        variances = variance.clip(0) * y.width**2, unseen * y.width**2
        mean = y.origin + y.width * mean
        return Prediction(rows, gaussian, mean, *variances, self.scale, np.ones(len(rows)), np.inf)

    def get_prediction(self, data: Any = None, *, random_effects: bool = True) -> Prediction:
        """Predict as `predict` does, with standard errors and intervals."""
        check_choice("random_effects", random_effects, (True, False))
        encoder = self.design.encoder
        if data is None:
            rows = self._encode(None, True)
        else:
            table = Table(data)
            label = encoder.evaluator(table).label
            assert label is not None
            named = all(name in table for name in label.inputs if isinstance(name, str))
            rows = encoder.encode(table, clusters=named or random_effects)
            warn_if_outside(self.design, rows.indexes)
        return self._prediction(rows, random_effects)

    def predict(self, data: Any = None, *, random_effects: bool = True) -> pd.Series:
        """Predict one value per row of `data`, on its index; NaN where an input is missing.

        Lags come from the other rows of `data`. A unit that the fit did not see gets the average
        of the fitted units' predictions, without their effects.

        Parameters
        ----------
        data : DataFrame or dict, optional
            New rows; by default the fitted ones.
        random_effects : bool
            Whether fitted units get their effects. They keep their groups' curves either way.
        """
        return self.get_prediction(data, random_effects=random_effects).predicted_mean

    def _predict_held_out(self, table: Table, held: Array) -> Array:
        rows = self.design.encoder.encode(table, only=held)
        return self._prediction(rows, True).predicted_mean.to_numpy()

    def get_forecast(self, data: Any) -> Prediction:
        """Forecast as `forecast` does, with standard errors and intervals."""
        table = Table(data)
        both = table if self._history is None else after_history(self.design, self._history, table)
        rows = self.design.encoder.encode(both, only=np.arange(both.length) < table.length)
        name, scale = self._coding.index, self._coding.u
        index = rows.indexes[name]
        far = index[(scale(index) < 0) | (scale(index) > 1 + _FORECAST_REACH)]
        warn_if_outside(self.design, rows.indexes | {name: far})
        return self._prediction(replace(rows, labels=table.frame.index), True)

    def forecast(self, data: Any) -> pd.Series:
        """Forecast one step ahead, taking the lags from the end of the fitted data.

        Parameters
        ----------
        data : DataFrame or dict
            The next period's unit, time, index and covariates. It may go on for more periods if
            it holds the response too; each is then forecast from the one before. A row whose
            lag is in neither place gets NaN.
        """
        return self.get_forecast(data).predicted_mean

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        return summary_parts(self, alpha)

    def plot(self, terms: Any = None, *, alpha: float = 0.05, simultaneous: bool = False) -> Figure:
        """Plot the trend, and each term's a and g by group, with bands.

        Parameters
        ----------
        terms, alpha, simultaneous
            As in `bands`.
        """
        return plot_groups(self, terms, alpha, simultaneous)

    def plot_units(self, terms: Any = None) -> Figure:
        """Plot each unit's own estimate of each curve, coloured by its group.

        One curve at a time is freed from its group, with the others held. A unit that sits badly
        in its group stands out.
        """
        return plot_units(self, terms)

    def plot_criterion(self) -> Figure:
        """Plot `criterion`."""
        return plot_criterion(self)
