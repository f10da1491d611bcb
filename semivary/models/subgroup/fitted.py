"""Evaluating a subgroup fit: at its own rows, at new ones, and along its curves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import check_alpha
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.encoder import Rows
from semivary.inference.bands import Spread, critical_value
from semivary.models.subgroup.columns import SubgroupFit, SubgroupProblem
from semivary.models.subgroup.likelihood import Likelihood, Sample, SkewT
from semivary.results.curves import warn_if_outside
from semivary.results.prediction import Prediction

#: Halvings that find a quantile of a mixture, to about twelve digits.
_HALVINGS = 40


def covariates(design: Design, rows: Rows) -> Array:
    """One column per coefficient, in which that of ``s(z)`` holds z."""
    values = rows.matrix.copy()
    for j, term in enumerate(design.terms):
        if term.argument:
            values[:, j] = rows.indexes[term.argument]
    return values


def less_offset(y: Array, rows: Rows) -> Array:
    return y if rows.offset is None else y - rows.offset


def subgroup_problem(design: Design) -> SubgroupProblem:
    """Describe a design in arrays."""
    return SubgroupProblem(
        less_offset(design.response.values, design.rows),
        covariates(design, design.rows),
        tuple(design.names),
        np.array([term.argument is not None for term in design.terms]),
        np.array([term.subgroup for term in design.terms]),
        design.rows.clusters,
    )


@dataclass(frozen=True, eq=False, repr=False)
class MixturePrediction(Prediction):
    """Predictions whose interval for a new value spans the subgroups that it may come from.

    The further arrays have one row per subgroup.
    """

    _chances: Array
    _centres: Array
    _widths: Array
    _shape: SkewT | None

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the mean or, with `obs`, for a new observation."""
        if not obs:
            return super().conf_int(False, alpha)
        check_alpha(alpha)
        limits = np.column_stack([self._quantile(p) for p in (alpha / 2, 1 - alpha / 2)])
        return pd.DataFrame(self._rows.spread(limits), self._rows.labels)

    def _quantile(self, level: float) -> Array:
        # No law of the errors has heavier tails than this multiple of the t with two degrees.
        reach = 10 * critical_value(min(level, 1 - level), 2.0) * self._widths
        low, high = (self._centres - reach).min(axis=0), (self._centres + reach).max(axis=0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            errors = (middle - self._centres) / self._widths
            below = self._shape.cdf(errors) if self._shape else special.stdtr(self._dof, errors)
            reached = (self._chances * below).sum(axis=0) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high


class SubgroupFitted:
    """A fit joined to its design, and what is derived from the two."""

    def __init__(self, design: Design, fit: SubgroupFit) -> None:
        self.design, self.fit, self.mixture = design, fit, fit.mixture
        self.problem = subgroup_problem(design)
        self.dof = design.nobs - fit.mixture.n_coefficients

    def likelihood_of(self, y: Array, values: Array, subjects: Array | None) -> Likelihood:
        expansion = self.fit.expansion
        noise_columns = self.problem.noise_columns(values)
        sample = Sample(y, expansion(values), expansion.n_own, noise_columns, subjects)
        return Likelihood(sample, self.mixture)

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.likelihood_of(self.problem.y, self.problem.values, self.problem.subjects)

    @cached_property
    def posterior(self) -> Array:
        """Each row's chance of each subgroup: shape (subgroups, rows)."""
        return self.likelihood.sample.repeat(self.likelihood.posterior)

    @cached_property
    def labels(self) -> Array:
        return self.posterior.argmax(axis=0) if self.fit.labels is None else self.fit.labels

    @cached_property
    def scale(self) -> float:
        """The variance of a typical row's noise, from the residuals, whatever their law."""
        squares = (self.likelihood.errors * self.mixture.noise.scale) ** 2
        if self.fit.labels is not None:
            return float(self.assigned(squares).sum() / self.dof)
        return float(np.vdot(self.posterior, squares) / self.dof)

    def assigned(self, values: Array) -> Array:
        """From one value per subgroup and row, pick each row's own subgroup's."""
        return values[self.labels, np.arange(len(self.labels))]

    def _shrunk_means(self, values: Array) -> Array:
        """Each subject's intercept, as predicted from these residuals."""
        whitener, ratio = self.likelihood.whitener, self.mixture.noise.ratio or 0.0
        return ratio / whitener.growth * whitener.sample.total(values * whitener.weights**2)

    @cached_property
    def effects(self) -> Array:
        """Each subject's intercept if it belongs to each subgroup."""
        return self._shrunk_means(self.likelihood.residuals)

    def estimate(self, rows: Array, group: int) -> tuple[Array, Array]:
        """Multiply rows by a subgroup's coefficients; also return them times the covariance."""
        d, count = self.fit.expansion.n_own, self.mixture.n_coefficients
        place = np.r_[group * d : (group + 1) * d, self.mixture.own.size : count]
        coefficients = np.append(self.mixture.own[group], self.mixture.common)
        return rows @ coefficients, rows @ self.fit.covariance[np.ix_(place, place)]

    def linear(self, columns: Array, group: int) -> tuple[Array, Array]:
        """A subgroup's coefficients of the flagged linear columns, and their covariance."""
        expansion = self.fit.expansion
        rows = expansion.mix[columns[expansion.column_of]]
        values, product = self.estimate(rows, group)
        return values, product @ rows.T

    def curve(self, column: int, at: Array, group: int, centred: bool) -> Spread:
        """One curve. Unless centred, it includes the subgroup's mean over all fitted rows."""
        rows = self.fit.expansion.curve(column, at)
        if not centred:
            rows = rows + self.likelihood.sample.columns.mean(axis=1)
        values, product = self.estimate(rows, group)
        return Spread.of(values, rows, product, self.dof)

    def _components(self, rows: Rows, group: int | None) -> tuple[Array, Array, Array, Array]:
        """The rows' columns, which are of known subjects, and each subgroup's chance and mean.

        `group` is the user's label, from 1.
        """
        warn_if_outside(self.design, rows.indexes)
        columns = self.fit.expansion(covariates(self.design, rows))
        means = self.mixture.means(columns) + (0 if rows.offset is None else rows.offset)
        shares = self.mixture.shares if group is None else np.eye(len(means))[group - 1]
        chances = np.repeat(shares[:, None], len(rows), axis=1)
        known = np.zeros(len(rows), dtype=bool) if rows.clusters is None else rows.clusters >= 0
        if rows.clusters is not None:
            chances[:, known] = self.likelihood.posterior[:, rows.clusters[known]]
            means[:, known] += self.effects[:, rows.clusters[known]]
        return columns, known, chances, means

    def mean(self, rows: Rows, group: int | None = None) -> Array:
        *_, chances, means = self._components(rows, group)
        return (chances * means).sum(axis=0)

    def prediction(self, rows: Rows, group: int | None) -> MixturePrediction:
        """Predict by the delta method. A known subject adds its own uncertainty."""
        columns, known, chances, means = self._components(rows, group)
        noise, d = self.mixture.noise, self.fit.expansion.n_own
        mean, intercept = (chances * means).sum(axis=0), np.full(len(rows), noise.ratio or 0.0)
        if rows.clusters is not None:
            subjects = rows.clusters[known]
            columns[:, known] -= self._shrunk_means(self.likelihood.sample.columns)[:, subjects]
            intercept[known] /= self.likelihood.whitener.growth[subjects]
        in_shares = (chances * (means - mean))[1:] * ~known
        slopes = np.vstack([*(chance * columns[:d] for chance in chances), columns[d:], in_shares])
        variance = (self.fit.covariance @ slopes * slopes).sum(axis=0)
        variance += known * (self.scale * intercept + (chances * (means - mean) ** 2).sum(axis=0))
        logs = noise.log_spread(self.problem.noise_columns(covariates(self.design, rows)))
        unit = noise.scale**2 if noise.shape else self.scale
        doubts = [
            (self.estimate(columns.T, k)[1] * columns.T).sum(axis=1) for k in range(len(means))
        ]
        widths = np.sqrt(unit * (np.exp(2 * logs) + intercept) + np.clip(doubts, 0, None))
        plain = (
            Family.of("gaussian"),
            mean,
            variance.clip(0),
            0 * mean,
            self.scale,
            np.ones(len(rows)),
        )
        return MixturePrediction(rows, *plain, self.dof, chances, means, widths, noise.shape)
