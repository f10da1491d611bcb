"""Evaluating a subgroup fit: at its own rows, at new ones, and along its curves."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.encoder import Rows
from semivary.formula.problem import prior_weights
from semivary.formula.units import has_fixed_levels
from semivary.inference.bands import CurveEstimate
from semivary.models.subgroup.mixture.columns import SubgroupFit, SubgroupProblem
from semivary.models.subgroup.mixture.likelihood import Likelihood, evaluate
from semivary.results.curves import grid

#: Probabilities stay this far from zero and one, so that their normal quantiles are finite.
_EDGE = 1e-12


def covariates(design: Design, rows: Rows) -> Array:
    """One column per coefficient, in which that of ``s(z)`` holds z."""
    values = rows.matrix.copy()
    for j, term in enumerate(design.terms):
        if term.argument:
            values[:, j] = rows.indexes[term.argument]
    return values


def stated_slopes(rows: Rows) -> Array | None:
    return None if rows.random is None or rows.random.shape[1] < 2 else rows.random[:, 1:]


def subgroup_problem(
    design: Design, family: Family | None = None, membership: Design | None = None
) -> SubgroupProblem:
    """Describe a design in arrays. The family is Gaussian unless given."""
    rows, y = design.rows, design.response.values
    counts = None if family is None or family.is_linear else family
    weighted = design.weights is not None or design.response.trials is not None
    absorbed = has_fixed_levels(design)
    return SubgroupProblem(
        y if counts or rows.offset is None else y - rows.offset,
        covariates(design, rows),
        tuple(design.names),
        np.array([term.argument is not None for term in design.terms]),
        np.array([term.subgroup and not (absorbed and term.is_intercept) for term in design.terms]),
        rows.clusters,
        prior_weights(design) if weighted else None,
        counts,
        rows.offset if counts else None,
        None if membership is None else membership.rows.matrix[:, 1:],
        stated_slopes(rows),
        absorbed,
    )


def with_bias(variance: Array, finer_variance: Array, gap: Array) -> Array:
    """An estimate's squared error, given its `gap` from that on a larger basis.

    The gap shows a bias that the data reveal, and the larger basis's variance one that they hide.
    """
    return np.maximum(variance + gap**2, finer_variance)


class SubgroupFitted:
    """A fit joined to its design, and what is derived from the two."""

    def __init__(self, design: Design, problem: SubgroupProblem, fit: SubgroupFit) -> None:
        self.design, self.problem, self.fit, self.mixture = design, problem, fit, fit.mixture
        self.df_resid = design.nobs - fit.mixture.n_coefficients
        self.df_resid -= problem.absorbed * problem.n_subjects
        self.dof = self.df_resid if problem.family is None else np.inf
        if problem.absorbed:  # the errors are robust to the units
            self.dof = max(min(self.dof, problem.n_subjects - self.mixture.n_groups), 2)
        self.family = problem.family or Family.of("gaussian")

    @cached_property
    def finer(self) -> SubgroupFitted | None:
        """The fit on a larger basis."""
        finer = self.fit.finer
        return None if finer is None else SubgroupFitted(self.design, self.problem, finer)

    def likelihood_of(self, rows: SubgroupProblem) -> Likelihood:
        noise_columns = self.problem.noise_columns(rows.values)
        sample = self.problem.sample_of(rows, self.fit.expansion, noise_columns)
        return evaluate(sample, self.mixture)

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.likelihood_of(self.problem)

    @cached_property
    def shares(self) -> Array:
        """Each subgroup's chance before the response is seen, averaged over the subjects."""
        return np.exp(self.likelihood.log_chances).mean(axis=1)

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
        if not self.mixture.noise.has_scale:
            return 1.0
        squares = (self.likelihood.errors * self.mixture.noise.scale) ** 2
        if self.fit.labels is not None:
            return float(self.assigned(squares).sum() / self.df_resid)
        return float(np.vdot(self.posterior, squares) / self.df_resid)

    @cached_property
    def errors(self) -> Array:
        """The standardised errors, freed of the subject's spread and of a fixed level's loss."""
        fit, sample = self.likelihood, self.likelihood.sample
        stretch = fit.subject_weights * (sample.sizes + sample.absorbed) / sample.sizes.clip(1)
        return fit.errors * sample.repeat(np.sqrt(stretch))

    @cached_property
    def levels(self) -> tuple[Array, Array, Array]:
        """Each subgroup's average fixed level, their variance, and its members' mean columns."""
        fit, sample = self.likelihood, self.likelihood.sample
        shares = fit.posterior / fit.posterior.sum(axis=1, keepdims=True)
        own = fit.effects[..., 0] * sample.absorbed
        means, columns = (shares * own).sum(axis=1), shares @ sample.means(sample.columns).T
        return means, (shares * (own - means[:, None]) ** 2).sum(axis=1), columns * sample.absorbed

    def assigned(self, values: Array) -> Array:
        """From one value per subgroup and row, pick each row's own subgroup's."""
        return values[self.labels, np.arange(len(self.labels))]

    def present(self, group: int, z: Array) -> Array:
        """Flag the points of z's grid to show. If shares change, a subgroup may not reach all."""
        points, own = grid(z), z[self.labels == group]
        if self.mixture.tilts is None or not len(own):
            return np.full(len(points), True)
        step = points[1] - points[0]
        return (own.min() - step < points) & (points < own.max() + step)

    def normal_scores(self, uniform: Array) -> Array:
        """Each row's place in the mixture's distribution, as a normal quantile."""
        fit, noise = self.likelihood, self.mixture.noise
        if (law := fit.sample.counts) is None:
            skewed = noise.shape if noise.is_skew else None
            below = skewed.cdf(self.errors) if skewed else special.ndtr(self.errors)
        else:
            means = law.mean(fit.predictors + fit.row_effects)
            scale = law.scale(means, noise.dispersion)
            y = law.events / law.weights
            below = special.ndtr(self.family.normal_scores(y, means, scale, law.weights, uniform))
        return special.ndtri(self._mixed(below).clip(_EDGE, 1 - _EDGE))

    def zero_chances(self) -> Array:
        """Each row's chance of a count of zero under the mixture."""
        fit, law = self.likelihood, self.likelihood.sample.counts
        assert law is not None
        means = law.mean(fit.predictors + fit.row_effects)
        scale = law.scale(means, self.mixture.noise.dispersion)
        return self._mixed(self.family.cdf(0 * means, means, scale, law.weights))

    def _mixed(self, values: Array) -> Array:
        fit = self.likelihood
        chances = np.exp(fit.log_chances) if fit.sample.subjects is None else self.posterior
        return (chances * values).sum(axis=0)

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

    def curve_rows(self, column: int, at: Array, centred: bool, derivative: int = 0) -> Array:
        """Rows that give a curve. Unless centred, it includes the mean over all fitted rows."""
        rows = self.fit.expansion.curve(column, at, derivative)
        return rows if centred or derivative else rows + self.likelihood.sample.columns.mean(axis=1)

    def _readings(
        self, column: int, at: Array, group: int, centred: bool, derivative: int
    ) -> Array:
        """`curve_rows`, and last a column for the share of the subgroup's average fixed level."""
        rows = self.curve_rows(column, at, centred, derivative)
        level = float(self.problem.absorbed and not (centred or derivative))
        if level:
            rows = rows - self.levels[2][group]
        return np.column_stack([rows, np.full(len(rows), level)])

    def level(self, group: int) -> tuple[float, float]:
        """With fixed levels, the subgroup's mean at its members' mean columns, and its variance."""
        if not self.problem.absorbed:
            return 0.0, 0.0
        means, _, columns = self.levels
        rows = max(float(self.posterior[group].sum()), 1.0)
        return float(means[group] + self.estimate(columns[group], group)[0]), self.scale / rows

    def curve(
        self,
        column: int,
        at: Array,
        group: int,
        centred: bool,
        derivative: int = 0,
        read: Callable[[Array], Array] = np.asarray,
    ) -> CurveEstimate:
        """One subgroup's curve, with errors that allow for the choice of basis.

        `read` takes linear combinations of its values.
        """
        rows = read(self._readings(column, at, group, centred, derivative))
        (level, in_level), rows, share = self.level(group), rows[:, :-1], rows[:, -1]
        values, product = self.estimate(rows, group)
        values = values + share * level
        own = CurveEstimate.of(values, rows, product, self.dof).plus(share**2 * in_level)
        if self.finer is None:
            return own
        finer = self.finer.curve(column, at, group, centred, derivative, read)
        variance = with_bias(own.variance, finer.variance, values - finer.centre)
        stretch = np.sqrt(variance / finer.variance.clip(np.finfo(float).tiny))
        return CurveEstimate(
            values, variance, finer.neighbour * stretch[1:] * stretch[:-1], own.dof
        )

    def curve_covariance(self, column: int, at: Array, centred: bool) -> Array:
        """Of each subgroup's curve in turn: the finer fit's correlation, at `curve`'s errors."""
        source, count = self.finer or self, self.mixture.n_groups
        d, blocks = source.fit.expansion.n_own, []
        for k in range(count):
            rows = source._readings(column, at, k, centred, 0)
            pick = np.eye(count)[k]
            level = np.kron(pick, rows[:, -1:] * np.sqrt(source.level(k)[1]))
            blocks.append((np.hstack([np.kron(pick, rows[:, :d]), rows[:, d:-1]]), level))
        whole, levels = (np.vstack(part) for part in zip(*blocks, strict=True))
        size = whole.shape[1]
        covariance = whole @ source.fit.covariance[:size, :size] @ whole.T + levels @ levels.T
        wanted = [self.curve(column, at, k, centred).variance for k in range(count)]
        stretch = np.sqrt(np.ravel(wanted) / covariance.diagonal().clip(np.finfo(float).tiny))
        return covariance * np.outer(stretch, stretch)

    def odds(self) -> tuple[Array, Array]:
        """The coefficients of the log odds against the first subgroup, and their errors.

        There is one row for each further subgroup. The intercept comes first.
        """
        mixture, (centre, mix) = self.mixture, self.problem.trait_coding
        assert mixture.tilts is not None
        others, width = mixture.tilts[1:].shape
        uncode = np.eye(1 + width)
        uncode[:, 1:] = np.vstack([-mix @ centre, mix.T])
        coded = np.column_stack([np.log(mixture.shares / mixture.shares[0]), mixture.tilts])[1:]
        errors = np.zeros_like(coded)
        for k in range(others):
            place = mixture.n_coefficients + np.r_[k, others + k * width + np.arange(width)]
            errors[k] = np.diag(uncode @ self.fit.covariance[np.ix_(place, place)] @ uncode.T)
        return coded @ uncode.T, np.sqrt(errors.clip(0))
