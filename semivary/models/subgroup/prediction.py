"""Predictions from a subgroup fit, with their errors and intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import check_alpha
from semivary.formula.encoder import Rows
from semivary.inference.bands import critical_value
from semivary.models.subgroup.fitted import SubgroupFitted, covariates, stated_slopes, with_bias
from semivary.models.subgroup.mixture.laws import Counts
from semivary.results.prediction import Prediction

#: Halvings that find a quantile of a mixture, to about twelve digits.
_HALVINGS = 40
#: For counts, a predictor's normal error is represented by this many equally likely values.
_NODES = 20
#: The nodes that average a count's mean over the random effects, by the trapezium rule.
_EFFECTS = np.linspace(-9, 9, 121)


@dataclass(frozen=True, eq=False)
class SubgroupPredictor:
    """Each subgroup's chance and mean at some rows. `group` is the user's label, from 1."""

    fitted: SubgroupFitted
    rows: Rows
    traits: Array | None
    group: int | None

    @cached_property
    def values(self) -> Array:
        return covariates(self.fitted.design, self.rows)

    @cached_property
    def columns(self) -> Array:
        return self.fitted.fit.expansion(self.values)

    @cached_property
    def random(self) -> Array:
        """What multiplies each of a subject's effects at each row."""
        ones, columns = np.ones((1, len(self.rows))), self.fitted.problem.random_columns
        if columns is None or not (chosen := list(self.fitted.mixture.noise.effects)):
            return ones
        return np.vstack([ones, columns(self.values, stated_slopes(self.rows))[chosen]])

    @cached_property
    def known(self) -> Array:
        """Flags for the rows of subjects that the fit saw."""
        clusters = self.rows.clusters
        return np.zeros(len(self.rows), dtype=bool) if clusters is None else clusters >= 0

    def _for_known(self, values: Array, otherwise: Array | float) -> Array:
        """Give the rows of known subjects those subjects' values, along the last axis."""
        if self.rows.clusters is None:
            return np.broadcast_to(otherwise, (*values.shape[:-1], len(self.rows)))
        return np.where(self.known, values[..., self.rows.clusters], otherwise)

    @cached_property
    def chances(self) -> Array:
        mixture = self.fitted.mixture
        if self.group is None:
            before = np.exp(mixture.log_chances(self.fitted.problem.coded_traits(self.traits)))
        else:
            before = np.eye(mixture.n_groups)[:, [self.group - 1]]
        return self._for_known(self.fitted.likelihood.posterior, before)

    @cached_property
    def predictors(self) -> Array:
        whole = self.fitted.mixture.means(self.columns)
        if self.rows.clusters is not None:
            effects = self._for_known(self.fitted.likelihood.effects.mT, 0.0)
            whole += (effects * self.random).sum(axis=1)
        if self.fitted.problem.absorbed:
            whole += self.fitted.levels[0][:, None] * ~self.known
        return whole if self.rows.offset is None else whole + self.rows.offset

    @cached_property
    def means(self) -> Array:
        return self.fitted.family.mean(self.predictors)

    @cached_property
    def mean(self) -> Array:
        return (self.chances * self.means).sum(axis=0)

    @property
    def population_mean(self) -> Array:
        """`mean` over all subjects, with their random effects integrated out."""
        family, sds, shares = (
            self.fitted.family,
            np.sqrt(self._effect_variances),
            np.exp(-(_EFFECTS**2) / 2),
        )
        means = sum(
            share * family.mean(self.predictors + node * sds)
            for node, share in zip(_EFFECTS, shares / shares.sum(), strict=True)
        )
        return (self.chances * means).sum(axis=0)

    @cached_property
    def _shrunk_columns(self) -> Array:
        """How each subgroup's predictor moves with its coefficients; known effects give way."""
        fit = self.fitted.likelihood
        columns = np.tile(self.columns, (len(self.chances), 1, 1))
        if fit.sample.absorbed:
            columns -= self.fitted.levels[2][..., None] * ~self.known
        if self.rows.clusters is not None:
            pulls = fit.unexplained @ fit.crossed(fit.sample.columns[:, None])
            for z, pull in zip(self.random, pulls.transpose(2, 0, 3, 1), strict=True):
                columns -= z * self._for_known(pull, 0.0)
        return columns

    @cached_property
    def _effect_variances(self) -> Array:
        """Of what the effects add to each row in each subgroup, over the scale squared."""
        fitted, z = self.fitted, self.random
        loadings, ratios = fitted.mixture.noise.decomposed
        new = np.tile(ratios @ (loadings.T @ z) ** 2, (len(self.chances), 1))
        if fitted.problem.absorbed:
            new += fitted.levels[1][:, None] / fitted.scale
        if self.rows.clusters is None:
            return new
        left = fitted.likelihood.unexplained[:, self.rows.clusters]
        return np.where(self.known, np.einsum("an,gnab,bn->gn", z, left, z), new)

    @cached_property
    def gradient(self) -> Array:
        """Of `mean` in the coefficients and log odds: shape (parameters, rows)."""
        fitted, d = self.fitted, self.fitted.fit.expansion.n_own
        gaps, slopes = self.means - self.mean, fitted.family.slope(self.means)
        each = [c * s for c, s in zip(self._shrunk_columns, self.chances * slopes, strict=True)]
        in_odds = (self.chances * gaps)[1:] * ~self.known
        parts = [*(part[:d] for part in each), np.sum([part[d:] for part in each], 0), in_odds]
        if fitted.mixture.tilts is not None:
            traits = fitted.problem.coded_traits(self.traits)
            if traits is None:  # a named subgroup's mean does not depend on them
                traits = np.zeros((fitted.mixture.tilts.shape[1], 1))
            parts += [np.nan_to_num(traits) * row for row in in_odds]
        return np.vstack(parts)

    @cached_property
    def variance(self) -> Array:
        """Of `mean`, by the delta method. A known subject adds its own uncertainty."""
        fitted, whole = self.fitted, self.gradient
        own = fitted.scale * self._effect_variances * fitted.family.slope(self.means) ** 2
        own = own + (self.means - self.mean) ** 2
        variance = (fitted.fit.covariance @ whole * whole).sum(axis=0)
        levels = [fitted.level(k)[1] for k in range(len(self.chances))]
        variance += ~self.known * (levels @ self.chances**2)
        return (variance + self.known * (self.chances * own).sum(axis=0)).clip(0)

    def quantile(self, level: float, weights: Array) -> Array:
        """Of a new response of these weights, over all the subgroups that it may come from."""
        fitted, noise = self.fitted, self.fitted.mixture.noise
        unit: Array | float = noise.scale**2 if noise.shape else fitted.scale
        tail_dof: Array | float = 1 / noise.shape.tail if noise.shape else fitted.dof
        if noise.is_joint:  # a known subject's rows have shown its spread
            unit = unit / self._for_known(fitted.likelihood.subject_weights, 1.0)
            tail_dof = tail_dof + self._for_known(fitted.likelihood.sample.sizes, 0.0)
        mean_variances = [
            (fitted.estimate(columns.T, k)[1] * columns.T).sum(axis=1)
            for k, columns in enumerate(self._shrunk_columns)
        ]
        variances = np.clip(mean_variances, 0, None) + unit * self._effect_variances
        if not noise.has_scale:
            return self._count_quantile(level, weights, np.sqrt(variances))
        logs = noise.row_log_sd(fitted.problem.noise_columns(self.values))
        own = (noise.factors * np.exp(logs)) ** 2 * fitted.problem.typical_weight / weights
        widths = np.sqrt(variances + unit * own)

        def below(value: Array) -> Array:
            errors = (value - self.means) / widths
            if noise.shape and noise.is_skew:
                return noise.shape.cdf(errors)
            return special.stdtr(tail_dof, errors)

        # No law of the errors has heavier tails than this multiple of the t with two degrees.
        reach = 10 * critical_value(min(level, 1 - level), 2.0) * widths
        low, high = (self.means - reach).min(axis=0), (self.means + reach).max(axis=0)
        return self._bisect(below, level, low, high)

    def _count_quantile(self, level: float, weights: Array, widths: Array) -> Array:
        family, none = self.fitted.family, np.zeros(len(weights))
        nodes = special.ndtri((np.arange(_NODES) + 0.5) / _NODES)
        law = Counts(family, none, weights, none)
        means = law.mean(self.predictors + (nodes / nodes.std())[:, None, None] * widths)
        scale = law.scale(means, self.fitted.mixture.noise.dispersion)

        def below(log_events: Array) -> Array:
            return family.cdf(np.floor(np.expm1(log_events)), means, scale, weights).mean(axis=0)

        # By Markov's inequality, the quantile lies under this.
        high = np.log1p(weights * means.mean(axis=0).max(axis=0) / (1 - level) + 1)
        return np.floor(np.expm1(self._bisect(below, level, none, high))) / weights

    def _bisect(
        self, below: Callable[[Array], Array], level: float, low: Array, high: Array
    ) -> Array:
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            reached = (self.chances * below(middle)).sum(axis=0) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where(np.isnan(self.mean), np.nan, high)

    def prediction(self, weights: Array) -> MixturePrediction:
        fitted, family = self.fitted, self.fitted.family
        mean, variance = family.inside(self.mean), self.variance
        if fitted.finer is not None:
            finer = SubgroupPredictor(fitted.finer, self.rows, self.traits, self.group)
            variance = with_bias(variance, finer.variance, mean - finer.mean)
        eta, variance = family.base.link(mean), variance / family.slope(mean) ** 2
        return MixturePrediction(
            self.rows, family, eta, variance, 0 * mean, fitted.scale, weights, fitted.dof, self
        )


@dataclass(frozen=True, eq=False, repr=False)
class MixturePrediction(Prediction):
    """Predictions whose interval for a new value spans the subgroups that it may come from."""

    _predictor: SubgroupPredictor

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the mean or, with `obs`, for a new observation."""
        if obs != 1:
            return super().conf_int(obs, alpha)
        check_alpha(alpha)
        limits = [self._predictor.quantile(p, self._weights) for p in (alpha / 2, 1 - alpha / 2)]
        return pd.DataFrame(self._rows.scatter(np.column_stack(limits)), self._rows.labels)
