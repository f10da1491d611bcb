"""The constants, fitted values, residuals and fit statistics of a semi-varying model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from semivary._arrays import Array, are_ones, sum_of_squares
from semivary._threads import one_thread
from semivary.errors import check_seed, listing
from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.noise import find_time
from semivary.inference.concurvity import concurvity
from semivary.inference.covariance.base import Covariance
from semivary.inference.influence import leverages
from semivary.io.design import DesignReader
from semivary.kernel.fit import KernelFit
from semivary.models.vcm import absorbed, clusters, stored
from semivary.models.vcm.bends import Doubt, find_doubts
from semivary.models.vcm.curves import Coefficient, CurveTables, stated_coefficients
from semivary.models.vcm.cycles import cycle_check
from semivary.models.vcm.fitted import Fitted
from semivary.models.vcm.instruments import InstrumentReport
from semivary.models.vcm.noise import FittedNoise
from semivary.models.vcm.timing import Timing
from semivary.noise.model import Noise
from semivary.results.base import Constants, Results
from semivary.results.checks import Check
from semivary.results.influence import Influence
from semivary.results.inputs import Inputs
from semivary.results.levels import levels_check
from semivary.solve.spline import SplineFit


@dataclass(eq=False, repr=False)
class VCMEstimates(Results):
    """The state of a `VCMResults`, and the figures that its summary and plots draw on."""

    _fit: SplineFit | KernelFit

    _spec: Covariance
    _noise: Noise
    _variance_design: Design | None

    _is_selected: ClassVar[bool] = False

    @cached_property
    def _fitted(self) -> Fitted:
        return Fitted(self.design, self._fit, self._spec, self._noise)

    def _reported(self) -> tuple[Design, Sequence[Coefficient]]:
        """The design that the user wrote, and its coefficients in terms of the fitted ones."""
        return self.design, stated_coefficients(self.design)

    @property
    def _stated_design(self) -> Design:
        return self._reported()[0]

    @cached_property
    def _tables(self) -> CurveTables:
        return CurveTables(self._fitted, *self._reported())

    @property
    def _constants(self) -> Constants:
        return absorbed.without_intercept(self.design, self._fitted.constants)

    @cached_property
    def _inputs(self) -> Inputs:
        return absorbed.LabelledInputs(
            list(self._designs.values()), self._columns, self._case_counts
        )

    @cached_property
    def _timing(self) -> Timing | None:
        """Like `_columns`, it outlives the caller's frame in a file."""
        name = self._noise.time_name or (find_time(self._stated_design) or (None, ""))[1]
        return Timing.of(self.design, self._stated_design, name)

    def _time_axis(self) -> Axis | None:
        if axis := self._stated_design.encoder.axes.get(self._noise.time_name):
            return axis
        return self._timing.axis if self._timing else None

    @cached_property
    def _cycle_check(self) -> Check | None:
        with one_thread():
            return cycle_check(self._fitted, self._timing if self._noise.time_name else None)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_timing": self._timing}

    @classmethod
    def _restore(cls, saved: dict[str, Any], reader: DesignReader) -> Self:
        results = super()._restore(saved, reader)
        vars(results)["_timing"] = stored.read_timing(saved)
        return results

    @cached_property
    def _instruments(self) -> InstrumentReport:
        return InstrumentReport(self._fitted)

    @cached_property
    def _levels_check(self) -> Check | None:
        """Whether the levels of any random intercepts follow a covariate."""
        fit, problem = self._fitted.pilot, self._fitted.problem
        if fit.random is None or fit.separated:
            return None
        working = fit.working(problem)
        coded = (term for term in self.design.encoder.labelled if term.blocks)
        terms = [
            (
                str(coding.labels.name),
                term.clusters,
                working.residual + own.predictor(term.random, term.clusters),
                float(own.covariance[0, 0] / fit.scale),
            )
            for coding, term, own in zip(coded, problem.mixed, fit.random.terms, strict=True)
            if coding.names[0] == "Intercept"
        ]
        if absorbed.takes_small_levels(fit.family):
            return levels_check(self.design, terms, working.weights)
        way_out = "Add each such covariate's mean in its {} as a term,"
        return levels_check(self.design, terms, working.weights, way_out)

    @property
    def fixed_effects(self) -> pd.Series:
        """The effects of ``absorb()``, by term and level. Each term's average zero."""
        return absorbed.effects_series(self.design, self._fit)

    @property
    def _variance_holder(self) -> Design:
        """The design whose columns and indexes the variance reads."""
        return self._variance_design or self._stated_design

    @cached_property
    def noise(self) -> FittedNoise:
        """The noise model: what was stated or found. It prints as one line."""
        return FittedNoise(self._fitted, self._variance_holder, self._time_axis)

    @property
    def cov_type(self) -> str:
        """The covariance that the constants, bands and tests follow."""
        return self._spec.kind

    @property
    def structure(self) -> pd.DataFrame:
        """Each coefficient's `kind`: "zero", "constant" or "varying"."""
        coefficients = self._tables.coefficients
        return pd.DataFrame(
            {"kind": [c.kind for c in coefficients]}, [c.name for c in coefficients]
        )

    @property
    def family(self) -> Any:
        """The statsmodels family, with a negative binomial's `alpha`; or else our own.

        A t has its `df` and `width`, a beta its `precision`, and a Tweedie its `power` and `phi`.
        """
        return self._fit.family.public

    @property
    def converged(self) -> bool:
        """Whether every iteration reached its tolerance."""
        return self._fit.converged

    @property
    def scale(self) -> float:
        """The residual variance, or the family's dispersion: that of the working residuals."""
        return self._fit.scale

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the constants and curves together."""
        return self._fit.edf

    @property
    def df_resid(self) -> float:
        """The rows less the effective degrees of freedom, the random effects' included."""
        return 0.0 if self._fit.is_saturated else self._fit.residual_dof

    @property
    def _mean(self) -> Array:
        return self._fit.family.mean(self._fitted.eta)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means of the rows used, with their clusters' effects."""
        return self._per_row(self._mean)

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted mean."""
        return self._per_row(self.design.response.values - self._mean)

    @property
    def resid_pearson(self) -> pd.Series:
        """The residuals over the root of the family's variance.

        For least squares they are divided by the root of the scale too, as in statsmodels' OLS.
        """
        return self._pearson / np.sqrt(self.scale if self._fit.family.is_linear else 1)

    @property
    def _pearson(self) -> pd.Series:
        family = self._fit.family
        return self.resid * np.sqrt(
            self._fitted.problem.own_weights / family.variance(family.inside(self._mean))
        )

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared residuals over the family's variance, whatever the scale."""
        return float(np.sum(self._pearson**2))

    def quantile_residuals(self, seed: int | None = 0) -> pd.Series:
        """Return residuals that are standard normal under the model, whatever its family.

        Each is the normal quantile of the response's place in its fitted distribution (Dunn and
        Smyth 1996). Within the step of a count or an event that place is random, from `seed`.
        """
        check_seed(seed)
        problem, family = self._fitted.problem, self._fitted.distribution
        weights = problem.own_weights if problem.trials is None else problem.trials
        if problem.trials is None and family.is_binary(problem.y):
            weights = np.ones(self.nobs)
        uniform, scale = np.random.default_rng(seed).random(self.nobs), self.noise.variance
        scores = family.normal_scores(problem.y, self._mean, scale.to_numpy(), weights, uniform)
        return self._per_row(scores)

    def get_influence(self) -> Influence:
        """Return each row's leverage, studentised residual and Cook's distance.

        They come from the spline fit, whichever smoother was chosen.
        """
        pilot = self._fitted.pilot
        with one_thread():
            leverage, residuals = leverages(self._fitted._spline_inference)
        rows = map(self._per_row, (leverage, residuals / np.sqrt(pilot.scale)))
        return Influence(next(rows), next(rows), float(leverage.sum()), pilot.residual_dof)

    @cached_property
    def _concurvity(self) -> pd.Series:
        """The share of each covariate that other terms' curves reproduce, largest first."""
        if not self._fitted.indexes:
            return pd.Series(dtype=float)
        with one_thread():
            shares = concurvity(self._fitted._spline_inference)
        return pd.Series(shares, self._fitted_names).dropna().sort_values(ascending=False)

    @cached_property
    def _doubts(self) -> list[Doubt] | None:
        """The curves whose variation a bend in their own covariate would explain."""
        return find_doubts(self._tables, self._is_selected, others=False)

    def _ratio_label(self) -> str:
        return self._fit.family.ratio_label()

    @cached_property
    def _fitted_names(self) -> list[str]:
        """A name for each fitted column: a short one, where it sums several covariates."""
        names, sharing = list(self.design.names), defaultdict(list)
        for coefficient in self._tables.coefficients:
            for j in coefficient.weights:
                sharing[j].append(coefficient.name)
        for j, members in sharing.items():
            if names[j] not in self._tables.stated.names:
                names[j] = listing(members, 4)
        return names

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed roots of the rows' deviances."""
        problem = self._fitted.problem
        deviances = self._fit.family.deviances(problem.y, self._mean, problem.weights)
        return np.sign(self.resid) * np.sqrt(deviances.clip(0))

    @cached_property
    def deviance(self) -> float:
        """The deviance; for a Gaussian model, the weighted residual sum of squares."""
        problem = self._fitted.problem
        return self._fit.family.deviance(problem.y, self._mean, problem.weights)

    @cached_property
    def _has_level(self) -> bool:
        """Whether the model holds a constant, as an intercept or as dummies that add up to one."""
        problem = self._fitted.problem
        if problem.columns.intercept is not None:
            return True
        x = problem.x[:, ~problem.columns.centred]
        x = x / np.linalg.norm(x, axis=0)
        return np.allclose(x @ np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0], 1, rtol=1e-9)

    @property
    def rsquared(self) -> float:
        """R-squared of `fittedvalues`: uncentred if the model has no constant, as in statsmodels.

        It is NaN with an offset, and unless the model is Gaussian with the identity link.
        """
        problem = self._fitted.problem
        if not self._fit.family.is_linear or problem.offset.any():
            return np.nan
        level = np.average(
            problem.y, weights=None if are_ones(problem.weights) else problem.weights
        )
        total = np.float64(sum_of_squares(problem.weights, problem.y - self._has_level * level))
        return float(1 - self.deviance / total)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the estimates; with random effects, the marginal one.

        A fit with instruments or a survey's weights has none, so it is NaN.
        """
        if self.design.instruments or self.design.sample:
            return np.nan
        kernel = isinstance(self._fit, KernelFit)
        return self._fit.loglike(self._fitted.problem if kernel else self._fitted.noisy)

    def _likelihood_statistics(self) -> list[tuple[str, str]]:
        return [] if np.isnan(self.llf) else super()._likelihood_statistics()

    @property
    def _n_parameters(self) -> float:
        effects = sum(term.n_parameters for term in clusters.effect_terms(self._fitted))
        family, spline = self._fit.family, not isinstance(self._fit, KernelFit)
        noise = self._noise.n_parameters * (spline and family.has_scale)
        mean = self.edf
        if spline and self._fitted.pilot.weighting is not None:  # Takeuchi's count, tr(H^-1 G)
            information = self._fitted._spline_inference.stated_information
            mean = float(np.sum(self._fitted.pilot.inverse * information))
        mean += self._fit.absorbed.dof if self._fit.absorbed else 0
        return mean + family.estimate_alpha + family.n_shapes + effects + noise

    @property
    def bandwidth(self) -> Any:
        """A kernel fit's half-width in the index's units (a Timedelta for dates); else None."""
        if not isinstance(self._fit, KernelFit):
            return None
        return self.design.encoder.axes[self._fitted.indexes[0]].width_label(self._fit.bandwidth)

    @property
    def cv_score(self) -> float | None:
        """A kernel fit's mean held-out deviance (squared error, if Gaussian); else None."""
        return self._fit.cv_score if isinstance(self._fit, KernelFit) else None

    @property
    def _effects(self) -> tuple[Array, Array] | None:
        fitted, predicted = self._fit.random, self._fitted.random
        return (fitted.covariance, predicted.effects) if fitted and predicted else None

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects. Several terms add a first level to both axes."""
        terms = clusters.effect_terms(self._fitted)
        return clusters.stacked_covariance(terms) if len(terms) > 1 else super().cov_re

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted effects, a row per cluster. Several terms add a first level to the rows."""
        terms = clusters.effect_terms(self._fitted)
        return clusters.stacked_effects(terms) if len(terms) > 1 else super().random_effects
