"""The results of a semi-varying coefficient model."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_alpha, check_choice, refuse_unused
from semivary.formula.encoder import Rows
from semivary.formula.table import Table
from semivary.models.vcm import stored
from semivary.models.vcm.estimates import VCMEstimates
from semivary.models.vcm.fitted import new_weights, predict_with_errors
from semivary.models.vcm.plots import noise_panels, plot_curves
from semivary.models.vcm.summary import summary_parts
from semivary.results.base import NO_EFFECTS
from semivary.results.plots import plot_diagnostics, plot_effects
from semivary.results.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class VCMResults(VCMEstimates):
    """A fitted semi-varying coefficient model, as returned by `VCM.fit`."""

    _tag = "vcm"
    _stored: ClassVar = stored

    def curves(self, at: Any = None, *, by: str | None = None, derivative: int = 0) -> pd.DataFrame:
        """Return the coefficient curves, one column each, indexed by the index's values.

        Parameters
        ----------
        at : array_like, optional
            Values of the index, in its own units. By default 100 that span the data.
        by : str, optional
            Which index, if the model has several.
        derivative : {0, 1}
            With 1, each curve's slope: its change per unit of the index, or per day for dates.
        """
        return self._tables.curves(at, by, derivative)

    def bands(
        self,
        at: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        by: str | None = None,
        terms: Any = None,
        derivative: int = 0,
    ) -> pd.DataFrame:
        """Return confidence bands: columns term, at, estimate, se, lower and upper.

        Simultaneous bands and kernel bands allow for smoothing bias, so they need not be
        centred on the estimate.

        Parameters
        ----------
        at, by, derivative
            As in `curves`. With neither, every index is covered.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Cover each whole curve over the range of the data, rather than each point.
        terms : str, dict or list of them, optional
            The coefficients wanted, or linear combinations of them: ``"x + x:g[T.b]"`` or
            ``{"x": 1, "x:g[T.b]": 1}`` is the effect of x in group b.
        """
        if at is not None and terms is None:
            by = self._tables.pick_index(by)
        return self._tables.bands(
            self._tables.select(terms, by), at, alpha, simultaneous, derivative
        )

    def test_constant(self, terms: Any = None) -> pd.DataFrame:
        """Test each curve against a constant; a categorical term's curves are tested jointly.

        The curve is tested at five fixed degrees of smoothness. `statistic` is the most
        significant of the five, scaled like an F statistic, and `pvalue` allows for that choice.
        Neither depends on the smoother, or on the smoothing chosen for the curve.
        """
        return self._tables.tests(0, self._tables.by_term(terms))

    def test_zero(self, terms: Any = None) -> pd.DataFrame:
        """Test each curve against zero, in the manner of `test_constant`."""
        return self._tables.tests(1, self._tables.by_term(terms))

    def _rows(self, data: Any, random_effects: bool, offset: Any, exposure: Any) -> Rows:
        check_choice("random_effects", random_effects, (True, False))
        clusters = random_effects and self._fit.random is not None
        return self._encode(data, clusters, offset=offset, exposure=exposure)

    def predict(
        self,
        data: Any = None,
        *,
        random_effects: bool = True,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> pd.Series:
        """Predict one value per row of `data`, on its index; NaN where an input is missing.

        Parameters
        ----------
        data : DataFrame or dict, optional
            New rows; by default the fitted ones.
        random_effects : bool
            Whether clusters that the fit saw get their effects. New ones never do.
        offset, exposure : str or array_like, optional
            Needed if the model was given them as arrays; otherwise their columns are used.
        which : {"mean", "linear"}
            The response scale, or the linear predictor.
        """
        check_choice("which", which, ("mean", "linear"))
        rows = self._rows(data, random_effects, offset, exposure)
        eta = self._fitted.predictor(rows)
        self._fitted.warn_if_far(rows)
        return pd.Series(
            rows.spread(self._fit.family.mean(eta) if which == "mean" else eta), rows.labels
        )

    def _predict_held_out(self, table: Table, held: Array) -> Array:
        rows = self.design.encoder.encode(table, clusters=self._fit.random is not None, only=held)
        return rows.spread(self._fit.family.mean(self._fitted.predictor(rows)))

    def get_prediction(
        self,
        data: Any = None,
        *,
        random_effects: bool = True,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
    ) -> Prediction:
        """Predict as `predict` does, with standard errors and intervals.

        Parameters
        ----------
        data, random_effects, offset, exposure
            As in `predict`.
        weights : str or array_like, optional
            The new rows' weights, or binomial trials, for the interval of an observation.
            A Gaussian or gamma model defaults to its weights column, or else to the mean
            fitted weight; other families default to one.
        """
        table = None if data is None else Table(data)
        rows = self._rows(table, random_effects, offset, exposure)
        if table is None:
            refuse_unused("the fitted rows; pass data too", weights=weights)
            given = self._fitted.problem.weights
        else:
            given = new_weights(self._fitted, table, rows, weights)
        scale_at = partial(self.noise._scale_at, table, rows)
        return predict_with_errors(self._fitted, rows, given, scale_at)

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        return summary_parts(self, alpha)

    def plot(self, terms: Any = None, *, alpha: float = 0.05, simultaneous: bool = False) -> Figure:
        """Plot each curve with its band, a rug of the index, and a line at zero.

        Parameters
        ----------
        terms, alpha, simultaneous
            As in `bands`. A simultaneous band is drawn around the pointwise one.
        """
        return plot_curves(self, terms, alpha, simultaneous)

    def plot_diagnostics(self) -> Figure:
        """Plot the residuals against the fit and each index, and their normal quantiles.

        Further panels show a variance that changes, and the autocorrelation of rows in time.
        """
        gaussian = self._fit.family.is_normal
        residuals = self.resid_pearson if gaussian else self.resid_deviance
        kind = "standardised residual" if gaussian else "deviance residual"
        scaled = residuals.to_numpy() / np.sqrt(self.noise.variance.to_numpy())
        more = noise_panels(self.noise)
        return plot_diagnostics(self.design, self.fittedvalues.to_numpy(), scaled, kind, more)

    def plot_random_effects(self, alpha: float = 0.05) -> Figure:
        """Plot the clusters' predicted effects in rank order, with intervals given the curves."""
        check_alpha(alpha)
        if (random := self._fitted.random) is None:
            raise SemivaryError(NO_EFFECTS)
        variances = self.scale * random.conditional.diagonal(axis1=1, axis2=2)
        return plot_effects(self.design, self.random_effects, np.sqrt(variances.clip(0)), alpha)
