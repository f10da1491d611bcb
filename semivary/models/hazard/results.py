"""The results of a hazard model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_choice, refuse_unused
from semivary.inference.ladder import CurveTest
from semivary.models.hazard import predictions
from semivary.models.hazard.estimates import HazardEstimates, absent
from semivary.models.hazard.plots import plot_residuals, plot_survival
from semivary.models.hazard.predictions import SurvivalPrediction
from semivary.models.hazard.stored import Stored
from semivary.models.hazard.summary import hazard_checks, hazard_summary, ratio_table
from semivary.models.vcm import stored
from semivary.results.base import Results
from semivary.results.checks import Check, Checks, fit_check
from semivary.results.summary import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SURVIVAL = "See survival(), plot_survival() and restricted_mean()."
_RESIDUALS = "See resid, which holds the martingale residuals, and resid_deviance."


class HazardResults(HazardEstimates):
    """A fitted hazard model, as `vcm` gives for a ``Surv()`` response.

    `params`, `curves` and `bands` are log hazard ratios, and the Intercept's curve is the log of
    the baseline hazard. Along time, `test_constant` is the test of proportional hazards.
    """

    _tag = "hazard"
    _stored: ClassVar[Any] = Stored(stored)

    get_margeff = absent("get_margeff", _SURVIVAL)
    plot_prediction = absent("plot_prediction", _SURVIVAL)
    forecast = absent("forecast", _SURVIVAL)
    get_forecast = absent("get_forecast", _SURVIVAL)
    plot_forecast = absent("plot_forecast", _SURVIVAL)
    plot_clusters = absent("plot_clusters", "See plot_random_effects() and cluster_effects().")
    get_influence = absent("get_influence", _RESIDUALS)
    quantile_residuals = absent("quantile_residuals", _RESIDUALS)
    resid_pearson = absent("resid_pearson", _RESIDUALS)
    pearson_chi2 = absent("pearson_chi2", _RESIDUALS)
    ssr = absent("ssr", _RESIDUALS)

    def survival(
        self,
        data: Any = None,
        at: Any = None,
        alpha: float = 0.05,
        *,
        start: Any = None,
        random_effects: bool | str = True,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Return the chance of no event so far: columns row, at, estimate, lower and upper.

        Each row keeps its covariates throughout. The bands are pointwise.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Rows of covariates, which need no times or events; by default the fitted ones.
        at : array_like, optional
            The times. By default 100 that span follow-up.
        alpha : float
            One minus the coverage.
        start : a time, optional
            Give survival among those who reach it. By default, the start of follow-up.
        random_effects : bool or "average"
            Whether clusters that the fit saw get their frailties. "average" gives the mean over
            all frailties, which is the survival of the population.
        offset : str or array_like, optional
            Needed if the model was given one as an array.
        """
        hazards = predictions.hazards_of(self, data, random_effects, offset)
        return predictions.survival_frame(self, hazards, at, alpha, start)

    def restricted_mean(
        self,
        data: Any = None,
        *,
        until: Any,
        by: str | None = None,
        alpha: float = 0.05,
        start: Any = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Return the mean time without an event up to `until`: the area under survival.

        The columns are estimate, se, lower and upper. Several rows also get their `difference`
        from the first, with its error, limits and `pvalue`. Frailties are averaged over.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Rows of covariates to compare. By default the mean is over the fitted subjects, each
            with the covariates of its first row; with `start`, over those followed beyond it.
        until : a time
            The horizon, within follow-up.
        by : str, optional
            A covariate, such as the treatment. Each level is in turn given to every subject.
        alpha, start, offset
            As in `survival`.
        """
        return predictions.restricted_means(self, data, until, by, alpha, start, offset)

    def predict(  # type: ignore[override]
        self,
        data: Any = None,
        *,
        at: Any = None,
        which: str = "survival",
        random_effects: bool | str = True,
        offset: Any = None,
    ) -> pd.Series:
        """Predict each row's chance of surviving from the start of follow-up to one time.

        Parameters
        ----------
        data, random_effects, offset
            As in `survival`.
        at : a time, optional
            By default each row's own: that at which its follow-up stops.
        which : {"survival", "cumulative_hazard", "hazard", "linear"}
            What to give at that time. "linear" is the log of the hazard.
        """
        check_choice("which", which, ("survival", "cumulative_hazard", "hazard", "linear"))
        return SurvivalPrediction.of(self, data, at, random_effects, offset)._values(which)

    def get_prediction(  # type: ignore[override]
        self,
        data: Any = None,
        *,
        at: Any = None,
        random_effects: bool | str = True,
        offset: Any = None,
    ) -> SurvivalPrediction:
        """Predict survival as `predict` does. The result's `summary_frame` adds the limits."""
        return SurvivalPrediction.of(self, data, at, random_effects, offset)

    @property
    def _averaged_counts(self) -> Array:
        return self._weights * self._follow_up.event

    def plot(self, terms: Any = None, *, exponentiate: bool = True, **options: Any) -> Figure:
        """Plot the baseline hazard and the varying hazard ratios, as `VCMResults.plot` does.

        With ``exponentiate=False``, their logs.
        """
        context = "a hazard model. See plot_diagnostics()"
        refuse_unused(context, residuals=options.get("residuals") or None)
        return super().plot(terms, exponentiate=exponentiate, **options)

    def plot_survival(
        self,
        data: Any = None,
        *,
        by: str | None = None,
        alpha: float = 0.05,
        start: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Figure:
        """Plot fitted survival with its band, beside the estimate of Kaplan and Meier.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Draw `survival` for each of these rows, averaged over any frailties.
        by : str, optional
            Otherwise draw each level of this covariate; by default the first that has levels. Its
            curve follows the mean fitted hazard of its subjects at risk, so if the model fits, it
            runs along their Kaplan-Meier steps.
        alpha, start
            As in `survival`.
        ax, **style
            As in `plot`.
        """
        return plot_survival(self, data, by, alpha, start, ax, style)

    def plot_diagnostics(self, *, ax: Any = None, **style: Any) -> Figure:
        """Plot the events seen and fitted, and the martingale residuals against each covariate."""
        return plot_residuals(self, ax, style)

    def check(self) -> Checks:
        """Return the assumptions: for each, whether it is `ok`, the `evidence`, and `advice`."""
        checks = self._checks()
        return Checks.of([fit_check(self.converged, self._cautions, checks), *checks])

    def _checks(self) -> list[Check]:
        return hazard_checks(self)

    def _constants_table(self, alpha: float, title: str = "") -> Table:
        return ratio_table(self, alpha)

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        return hazard_summary(self, super()._summary_parts(alpha))

    def _test_against(self, smaller: Results) -> CurveTest | str | None:
        theirs = getattr(smaller, "_follow_up", None)
        if theirs is None:
            return "no test: the families differ"
        if not self._follow_up.has_same_times(theirs):
            raise SemivaryError("A hazard model compares only with another of the same times.")
        if not self._follow_up.has_same_pieces(theirs):
            return "no test: the rows are in another order, or n_basis differs"
        return super()._test_against(smaller)
