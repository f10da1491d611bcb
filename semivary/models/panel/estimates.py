"""The groups, constants and fit statistics of a panel model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from semivary._arrays import Array, one_thread
from semivary.models.panel.coding import Coding
from semivary.models.panel.curves import PanelCurves
from semivary.models.panel.final import PanelFit
from semivary.models.panel.inference import PanelInference
from semivary.models.panel.slots import A_SLOTS, G_SLOTS
from semivary.results.base import Constants, Results


@dataclass(eq=False, repr=False)
class PanelEstimates(Results):
    """The state of a `PanelVCAMResults`, and the figures that its summary and plots draw on."""

    _fit: PanelFit

    _method: str

    _grouping: str

    _criterion: pd.DataFrame | None

    _history: pd.DataFrame | None

    @cached_property
    def _coding(self) -> Coding:
        return Coding(self.design)

    @cached_property
    def _estimates(self) -> PanelInference:
        with one_thread():
            return PanelInference(self._coding.panel, self._fit)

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

    @property
    def converged(self) -> bool:
        """Whether the final fit reached its tolerance."""
        return self._fit.converged

    @property
    def scale(self) -> float:
        """The variance of the noise."""
        return float(self._fit.scale * self._coding.y.width**2)

    @property
    def rsquared(self) -> float:
        """The share of the response's variance that `fittedvalues` explain."""
        return float(1 - np.mean(self.resid**2) / np.var(self.design.response.values))

    @property
    def _effects(self) -> tuple[float, Array]:
        width, effects = float(self._coding.y.width), self._estimates.posterior.effects
        return self._fit.effect_variance * width**2, effects[:, None] * width

    @property
    def _n_parameters(self) -> float:
        """Nothing is charged for finding the groups."""
        return self.edf + 1

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the constants and curves together."""
        return self._estimates.posterior.edf

    @property
    def df_resid(self) -> float:
        """The rows less the effective degrees of freedom, the unit effects' included."""
        return self._estimates.posterior.residual_dof

    @property
    def llf(self) -> float:
        """The marginal log-likelihood at the estimates."""
        return float(self._estimates.loglike - self.nobs * np.log(self._coding.y.width))

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted mean."""
        coding, residuals = self._coding, np.empty(self.nobs)
        residuals[coding.order] = (coding.panel.y - self._estimates.fitted) * coding.y.width
        return self._per_row(residuals)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means of the rows used, with their units' effects."""
        return self.design.response.values - self.resid
