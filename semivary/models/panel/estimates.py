"""The groups, constants and fit statistics of a panel model."""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, one_thread
from semivary.errors import SemivaryError
from semivary.families import Family
from semivary.formula.axis import Axis
from semivary.models.panel import search, threshold
from semivary.models.panel.coding import Coding
from semivary.models.panel.curves import TREND, PanelCurves
from semivary.models.panel.final import MAXITER, PanelFit
from semivary.models.panel.fitted_noise import FittedPanelNoise
from semivary.models.panel.hypotheses import examine_curves, examine_trend
from semivary.models.panel.inference import PanelInference
from semivary.models.panel.outlook import ShrunkInference
from semivary.models.panel.predicting import Predictor
from semivary.models.panel.procedure import Settings
from semivary.models.panel.rounds import fit_stated
from semivary.models.panel.shrunk import ShrunkFit
from semivary.models.panel.slots import A_SLOTS, G_SLOTS
from semivary.results.base import Constants, Results


@dataclass(eq=False, repr=False)
class PanelEstimates(Results):
    """The state of a `PanelVCAMResults`, and the figures that its summary and plots draw on."""

    _fit: PanelFit | ShrunkFit

    _method: str

    _grouping: str

    _criterion: pd.DataFrame | None

    _history: pd.DataFrame | None

    _clock: Axis | None = None

    _settings: Settings | None = None

    @property
    def _family(self) -> Family:
        return self._fit.family if isinstance(self._fit, ShrunkFit) else Family.of("gaussian")

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._coding, self._estimates, self._family, self._clock)

    @cached_property
    def _coding(self) -> Coding:
        return Coding(self.design, not self._family.is_linear)

    @cached_property
    def _estimates(self) -> PanelInference:
        with one_thread():
            if isinstance(self._fit, ShrunkFit):
                return ShrunkInference(self._coding.panel, self._fit)
            return PanelInference(self._coding.panel, self._fit)

    @property
    def _options(self) -> Settings:
        """Those of the fit; the defaults, for a file that holds none."""
        most = (search if self._method == "search" else threshold).MOST_GROUPS
        return self._settings or Settings(self._method, None, None, most, threshold.FOLDS, MAXITER)

    @cached_property
    def _tested(self) -> ShrunkInference:
        """What the curve tests read: the default fit of these groups, under this fit's noise."""
        if isinstance(self._estimates, ShrunkInference):
            return self._estimates
        panel, settings = self._coding.panel, replace(self._options, n_basis=None)
        return ShrunkInference(panel, fit_stated(panel, self._fit.labels, settings, self._family))

    def _tests(self, zero: bool, terms: Any) -> pd.DataFrame:
        """Against zero each g is tested; against a constant, the trend and each a."""
        curves, rows = self._curves, []
        slots = curves.slots(self._coding.index, terms)
        if zero and slots == [TREND]:
            raise SemivaryError("The trend holds the intercept. Test it with test_constant().")
        with one_thread():
            if TREND in slots and not zero:
                rows.append(["Intercept", 0, *astuple(examine_trend(self._tested))])
            for slot in (s + zero for s in slots if s != TREND):
                present = curves.curves_in(slot)
                for curve, test in zip(present, examine_curves(self._tested, present), strict=True):
                    rows.append([curves.term(slot), curves.numbers[curve], *astuple(test)])
        return pd.DataFrame(rows, columns=["term", "group", "statistic", "pvalue"]).set_index(
            "term"
        )

    @cached_property
    def _curves(self) -> PanelCurves:
        return PanelCurves(self._coding, self._estimates)

    @cached_property
    def _constants(self) -> Constants:
        coding, estimates = self._coding, self._estimates
        factors = np.diag(coding.y.width / coding.z.width)
        contrasts = np.zeros((len(factors), estimates.layout.size))
        contrasts[:, estimates.splines.trend.stop : estimates.splines.common.stop] = factors
        values = contrasts @ estimates.params
        return Constants(coding.constant_names, values, estimates.covariance(contrasts))

    @property
    def method(self) -> str:
        """The method of the fit: "search" or "threshold"."""
        return self._method

    @property
    def groups(self) -> pd.DataFrame:
        """Each unit's `a_group` and `g_group` in each `term`.

        Groups are numbered from 1 over all terms, so a number that appears in two terms is one
        curve that they share.
        """
        coding, numbers = self._coding, self._curves.numbers[self._fit.labels]
        return pd.DataFrame(
            {
                "unit": coding.units.repeat(len(coding.names)),
                "term": coding.names * len(coding.units),
                "a_group": numbers[:, A_SLOTS].ravel(),
                "g_group": numbers[:, G_SLOTS].ravel(),
            }
        )

    @property
    def n_groups(self) -> tuple[int, int]:
        """The numbers of distinct a curves and of distinct g curves: the paper's H and m."""
        labels = self._fit.labels
        return len(np.unique(labels[:, A_SLOTS])), len(np.unique(labels[:, G_SLOTS]))

    @property
    def structure(self) -> pd.DataFrame:
        """Each coefficient's `kind`, and how many `a_groups` and `g_groups` its term has."""
        table = pd.DataFrame(
            {"kind": ["varying" if term.by else "constant" for term in self.design.terms]},
            self.design.names,
        )
        counts = self.groups.groupby("term")[["a_group", "g_group"]].nunique().add_suffix("s")
        return table.join(counts.astype("Int64"))

    @property
    def criterion(self) -> pd.DataFrame | None:
        """The search's BIC after each change, or the threshold method's cross-validated error
        for each pair of numbers of groups. None if the groups or their numbers were given."""
        return None if self._criterion is None else self._criterion.copy()

    @cached_property
    def noise(self) -> FittedPanelNoise:
        """The noise that was found or stated. It prints as one line."""
        return FittedPanelNoise(self._coding, self._estimates)

    @property
    def converged(self) -> bool:
        """Whether the final fit reached its tolerance."""
        return self._fit.converged

    @property
    def scale(self) -> float:
        """The errors' average variance at a weight of one; for counts, their dispersion."""
        return float(self._fit.scale * self._coding.y.width**2 * self._coding.mean_weight)

    @property
    def rsquared(self) -> float:
        """The share of the response's variance that `fittedvalues` explain."""
        return float(1 - np.mean(self.resid**2) / np.var(self.design.response.values))

    @property
    def _effects(self) -> tuple[float, Array]:
        width, effects = float(self._coding.y.width), self._estimates.effects
        return self._fit.effect_variance * width**2, effects[:, None] * width

    @property
    def _n_parameters(self) -> float:
        """Nothing is charged for finding the groups."""
        fit = self._fit
        more = (
            fit.noise.n_parameters + fit.family.estimate_alpha if isinstance(fit, ShrunkFit) else 0
        )
        return self.edf + 1 + more

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the constants and curves together."""
        return self._estimates.edf

    @property
    def df_resid(self) -> float:
        """The rows less the effective degrees of freedom, the unit effects' included."""
        return self._estimates.residual_dof

    @property
    def llf(self) -> float:
        """The marginal log-likelihood at the estimates."""
        return float(self._estimates.loglike - self.nobs * np.log(self._coding.y.width))

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted mean."""
        coding, residuals = self._coding, np.empty(self.nobs)
        mean = self._estimates.fitted + coding.panel.shift
        residuals[coding.order] = (coding.panel.y - self._family.mean(mean)) * coding.y.width
        return self._per_row(residuals)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means of the rows used, with their units' effects and periods' shocks."""
        return self.design.response.values - self.resid
