"""The groups, constants and fit statistics of a panel model."""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_choice
from semivary.families import Family
from semivary.formula.axis import Axis
from semivary.formula.units import fixed_levels
from semivary.inference.ladder import CurveTest
from semivary.models.panel import threshold
from semivary.models.panel.coding import Coding
from semivary.models.panel.curves import TREND, PanelCurves
from semivary.models.panel.fitted_noise import FittedPanelNoise
from semivary.models.panel.forecast.rows import PanelPredictor
from semivary.models.panel.inference.base import PanelInference
from semivary.models.panel.inference.hypotheses import examine_curves, examine_trend
from semivary.models.panel.inference.shrunk import ShrunkInference
from semivary.models.panel.procedure import PanelSettings
from semivary.models.panel.rounds import fit_stated
from semivary.models.panel.search import stepwise as search
from semivary.models.panel.shrunk.fit import ShrunkFit
from semivary.models.panel.solve.final import MAXITER, PanelFit
from semivary.models.panel.solve.slots import A_SLOTS, G_SLOTS, is_a, is_g, term_of
from semivary.results.base import Constants, Results
from semivary.results.curves import exponentiated
from semivary.results.forecast.history import lags_response
from semivary.results.tidy import Row, constant_rows

TOO_SHORT = "with all units pooled: the series are too short to tell groups apart"


@dataclass(eq=False, repr=False)
class PanelEstimates(Results):
    """The state of a `PanelVCAMResults`, and the figures that its summary and plots draw on."""

    _fit: PanelFit | ShrunkFit

    _method: str

    _grouping: str

    _criterion: pd.DataFrame | None

    _history: pd.DataFrame | None

    _clock: Axis | None = None

    _settings: PanelSettings | None = None

    _detectable: dict[str, float] | None = None

    @property
    def _family(self) -> Family:
        return self._fit.family if isinstance(self._fit, ShrunkFit) else Family.of("gaussian")

    @cached_property
    def _predictor(self) -> PanelPredictor:
        return PanelPredictor(self._coding, self._estimates, self._family, self._clock)

    @cached_property
    def _coding(self) -> Coding:
        return Coding(self.design, not self._family.is_linear)

    @cached_property
    def _estimates(self) -> PanelInference:
        with one_thread():
            if isinstance(self._fit, ShrunkFit):
                return ShrunkInference(self._coding.panel, self._fit, lags_response(self.design))
            return PanelInference(self._coding.panel, self._fit)

    @property
    def _options(self) -> PanelSettings:
        """Those of the fit; the defaults, for a file that holds none."""
        most = (search if self._method == "search" else threshold).MOST_GROUPS
        return self._settings or PanelSettings(
            self._method, None, None, most, threshold.FOLDS, MAXITER
        )

    @cached_property
    def _tested(self) -> ShrunkInference:
        """What the curve tests read: the default fit of these groups, under this fit's noise."""
        if isinstance(self._estimates, ShrunkInference):
            return self._estimates
        panel, settings = self._coding.panel, replace(self._options, n_basis=None)
        return ShrunkInference(panel, fit_stated(panel, self._fit.labels, settings, self._family))

    @property
    def _searched(self) -> bool:
        return self._grouping.startswith(("found", TOO_SHORT))

    @cached_property
    def _known_tests(self) -> dict[int, dict[int, CurveTest]]:
        return {}

    def _slot_tests(self, slot: int) -> dict[int, CurveTest]:
        """Test each of a slot's curves against a constant, which for a g means no effect."""
        if slot not in self._known_tests:
            present, tested = self._curves.curves_in(slot), self._tested
            with one_thread():
                found = (
                    [examine_trend(tested)]
                    if slot == TREND
                    else examine_curves(tested, slot, present)
                )
            if slot != TREND and is_a(slot):  # a term with no effect has a constant a too
                least = min(test.pvalue for test in self._slot_tests(slot + 1).values())
                found = [replace(test, pvalue=max(test.pvalue, least)) for test in found]
            self._known_tests[slot] = dict(zip(present, found, strict=True))
        return self._known_tests[slot]

    def _tests(self, zero: bool, terms: Any) -> pd.DataFrame:
        """Against zero each g is tested; against a constant, the trend and each a."""
        curves = self._curves
        slots = curves.slots(self._coding.index, terms)
        if zero and slots == [TREND]:
            raise SemivaryError("The trend holds the intercept. Test it with test_constant().")
        rows = [
            [curves.term(slot), curves.number(slot, curve), *astuple(test)]
            for slot in ([s + 1 for s in slots if s != TREND] if zero else slots)
            for curve, test in self._slot_tests(slot).items()
        ]
        table = pd.DataFrame(rows, columns=["term", "group", "statistic", "pvalue"])
        return table.set_index("term")

    def _tidy_rows(self, alpha: float) -> list[Row]:
        """A g is tested against zero and an a against a constant; a plain term's a against both."""
        coding, curves, rows = self._coding, self._curves, []
        for slot in curves.slots(None, None):
            for curve, test in self._slot_tests(slot).items():
                values = curves.estimate(slot, curve, curves.span(slot, curve)).centre
                row = {**curves.place(slot, curve), "kind": "varying", "by": coding.axis(slot).name}
                row["pvalue" if is_g(slot) else "pvalue_constant"] = test.pvalue
                if slot != TREND and is_a(slot) and not coding.smooth[term_of(slot)]:
                    (line,) = self._slot_tests(slot + 1).values()
                    row["pvalue"] = line.pvalue if len(curves.curves_in(slot)) == 1 else np.nan
                rows.append(row | {"min": values.min(), "max": values.max()})
        return [*rows, *constant_rows(self, alpha).values()]

    def _ratio_label(self) -> str:
        return self._family.ratio_label()

    def _as_ratios(self, table: pd.DataFrame, exponentiate: bool) -> pd.DataFrame:
        """Exponentiate what is on the log scale, which the a of an ``s()`` term is not."""
        check_choice("exponentiate", exponentiate, (False, True))
        if not exponentiate:
            return table
        self._ratio_label()
        smooth = np.compress(self._coding.smooth, self._coding.names)
        kept = table["curve"].isin(["a"]) & table["term"].isin(smooth)
        return pd.concat([table[kept], exponentiated(table[~kept])]).sort_index()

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
    def detectable(self) -> pd.Series:
        """For each term that the default search left whole, the difference that it could miss.

        Two halves of the units whose slopes differ by this much are found four times in five.
        """
        return pd.Series(self._detectable or {}, dtype=float, name="detectable").rename_axis("term")

    @property
    def criterion(self) -> pd.DataFrame | None:
        """The search's BIC after each change, or the threshold method's cross-validated error
        for each pair of numbers of groups. None if the groups or their numbers were given."""
        return None if self._criterion is None else self._criterion.copy()

    @cached_property
    def noise(self) -> FittedPanelNoise:
        """The noise that was found or stated. It prints as one line."""
        return FittedPanelNoise(self._coding, self._estimates, self._family)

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
        """The share of the response's variance that `fittedvalues` explain.

        For a Gaussian response it is weighted, and NaN with an offset, as in `vcm`.
        """
        y, weights, offset = self.design.response.values, None, self.design.rows.offset
        if not self._coding.counts:
            if offset is not None and offset.any():
                return np.nan
            weights = self.design.weights
        total = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
        return float(1 - np.average(self.resid**2, weights=weights) / total)

    @property
    def _effects(self) -> tuple[float, Array] | None:
        if self._coding.panel.absorbed:
            return None
        width, effects = float(self._coding.y.width), self._estimates.effects
        return self._fit.effect_variance * width**2, effects[:, None] * width

    @property
    def fixed_effects(self) -> pd.Series:
        """The levels of ``absorb()``, by term and level. They average zero."""
        return fixed_levels(self.design, self._estimates.effects * self._coding.y.width)

    @property
    def _n_parameters(self) -> float:
        """Nothing is charged for finding the groups."""
        fit = self._fit
        more = (
            fit.noise.n_parameters + fit.family.estimate_alpha if isinstance(fit, ShrunkFit) else 0
        )
        levels = self._coding.panel.n_units - 2 if self._coding.panel.absorbed else 0
        return self.edf + 1 + more + levels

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
        """The marginal log-likelihood; NaN for counts with overdispersed or serial errors."""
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
