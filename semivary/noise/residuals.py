"""The residuals of a spline fit, in the forms that each part of the noise is learnt from."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from semivary._arrays import Array, blocks, matrix_root, rooted
from semivary.noise.serial_fit import SerialModel
from semivary.noise.times import Times
from semivary.noise.variance import leave_one_out_eta
from semivary.solve.matrix.linear import linear_model
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.mixed.precision import estimate_variances
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit

#: The variance and the serial correlation are learnt from at most this many rows.
_MOST_ROWS = 20_000
#: Beyond this many rows, curves absorb too little of the noise for REML to be worth its cost.
MOST_REML_ROWS = 5000
#: A row with a higher leverage says little of its own variance.
_MOST_LEVERAGE = 0.8
#: A parameter with fewer degrees of freedom than this absorbs no noise.
_IDLE = 0.003


class Residuals:
    """`pearson` holds the Pearson residuals at the user's own weights, given the random effects."""

    def __init__(self, problem: Problem, fit: SplineFit) -> None:
        self.problem, self.fit, self.relative_variance = (
            problem,
            fit,
            (relative_variance := problem.relative_variance),
        )
        self.working = fit.family.working(problem.y, fit.eta, problem.weights)
        if fit.integrated or problem.sample:
            self.working = fit.working(problem)
        if fit.family.weights_reshape and relative_variance is not None:
            fitted = fit.family.working(problem.y, fit.eta, problem.weights / relative_variance)
            self.working = replace(fitted, weights=fitted.weights * relative_variance)
        self.pearson = rooted(self.working.weights, self.working.residual)
        shared = problem.clusters is not None and 1 < problem.clusters.max() + 1 < len(problem)
        self.clusters = problem.clusters if shared else None

    @cached_property
    def _has_absorbed_levels(self) -> bool:
        absorbed = self.problem.absorbed
        return bool(absorbed and self.clusters is not None and absorbed.holds(self.clusters))

    @cached_property
    def within(self) -> Array:
        """`pearson`, less what each cluster shares even if the model has no effect for it."""
        if self.clusters is None or self.fit.random is not None or self._has_absorbed_levels:
            return self.pearson
        weights, sums = self.working.weights, partial(np.bincount, self.clusters)
        means = sums(weights * self.working.residual) / sums(weights)
        return self.pearson - np.sqrt(weights) * means[self.clusters]

    @cached_property
    def sample(self) -> Array:
        """All rows, or some picked by their residuals' late digits, which ignores their order."""
        n, whole = len(self.pearson), self.problem.absorbed or self.problem.instruments
        if n <= _MOST_ROWS or self.clusters is not None or whole:
            return np.arange(n)
        unit, picked = 1e4 / np.sqrt(self.pearson @ self.pearson / n), np.empty(n, bool)
        for part in blocks(n, _MOST_ROWS):
            digits = np.abs(self.pearson[part]) * unit
            picked[part] = digits - np.floor(digits) < _MOST_ROWS / n
        rows = np.flatnonzero(picked)
        few_values = not 0.9 < len(rows) / _MOST_ROWS < 1.1
        return np.arange(n) if few_values else rows

    def _matrix(self, rows: Array) -> SplineMatrix:
        problem, fit = self.problem, self.fit
        if problem.absorbed or problem.instruments:
            whole = SplineMatrix(fit.layout, problem.x, problem.indexes)
            weights, residuals = self.working.weights, self.working.residual
            stated = replace(problem, filter=None)
            return linear_model(stated, whole, weights, residuals, fit.first_stage).matrix
        indexes = tuple(values[rows] for values in self.problem.indexes)
        return SplineMatrix(self.fit.layout, self.problem.x[rows], indexes)

    def whole_matrix(self) -> SplineMatrix:
        return self._matrix(np.arange(len(self.problem)))

    @cached_property
    def leverage(self) -> Array:
        """That of each row in `sample`."""
        rows, fit, clusters = self.sample, self.fit, self.clusters
        variance, weights = self._matrix(rows).quadratic(fit.gain), self.working.weights[rows]
        weights = (
            weights if self.relative_variance is None else weights / self.relative_variance[rows]
        )
        if self.problem.errors and self.problem.errors.sensitivity is not None:
            weights = weights * self.problem.errors.sensitivity[rows]
        if clusters is not None and fit.random is not None and self.problem.random is not None:
            z, conditional = self.problem.random, fit.random.conditional
            own = np.einsum("ia,iab,ib->i", z, conditional[clusters], z)
            variance = own + variance * (
                1 - (own * np.bincount(clusters, weights)[clusters]).clip(0, 0.5)
            )
        elif clusters is not None and not self._has_absorbed_levels:
            variance += 1 / np.bincount(clusters, weights)[clusters]
        leverage = (weights * variance).clip(0)
        if self.problem.absorbed:
            leverage += self.problem.absorbed.at(self.working.weights).leverage
        return leverage

    @cached_property
    def corrected(self) -> tuple[Array, Array, Array]:
        """Informative rows of `sample`, their residuals over root(1 - leverage), and leverages."""
        rows, leverage = self.sample, self.leverage
        kept = leverage < _MOST_LEVERAGE
        return rows[kept], self.sizes[rows[kept]] / np.sqrt(1 - leverage[kept]), leverage[kept]

    @property
    def leave_one_out(self) -> Array:
        """The linear predictor, without each row's pull on its cluster's effects."""
        if (self.clusters is None or self.fit.random is None) and not self.fit.absorbed:
            return self.fit.eta
        (rows, _, leverage), eta = self.corrected, self.fit.eta.copy()
        eta[rows] = leave_one_out_eta(eta[rows], self.working.residual[rows], leverage)
        return eta

    @property
    def sizes(self) -> Array:
        """What shows the variance. A bounded working residual would hide it."""
        problem, family = self.problem, self.fit.family
        if not family.is_shaped:
            return self.within
        relative_variance = 1.0 if self.relative_variance is None else self.relative_variance
        sizes = family.dispersion_residuals(
            problem.y, self.fit.eta, problem.weights / relative_variance
        )
        return sizes * np.sqrt(relative_variance)

    @cached_property
    def _giving_way(self) -> tuple[Array, Array, Array]:
        """The columns that can absorb noise, their penalties, and their penalised coefficients."""
        fit, n = self.fit, len(self.problem)
        if n > MOST_REML_ROWS:
            return np.zeros((n, 0)), np.zeros(0), np.zeros(0)
        active = 1 - fit.penalty * fit.inverse.diagonal() > _IDLE
        columns = self._matrix(np.arange(n)).dot(np.eye(len(active))[:, active])
        return columns, fit.penalty[active], (fit.params * (fit.penalty > 0))[active]

    def components(self, reweighted: Problem, scale: float | None) -> tuple[float, list[Array]]:
        """REML for the errors' scale, and for the covariance of each term's effects.

        `reweighted` holds those terms, and the relative variances and the filter of the errors.
        """
        fit, (columns, ridge, penalised) = self.fit, self._giving_way
        weights, response = self.working.weights, self.working.residual + columns @ penalised
        weights = (
            weights
            if reweighted.relative_variance is None
            else weights / reweighted.relative_variance
        )
        if fit.random is not None:
            response += fit.random.total(self.problem.mixed)
        both = np.column_stack([columns, response])
        nobs = self.problem.free_rows + int(np.sum(ridge > 0))
        added = np.append(ridge, 0)
        return estimate_variances(reweighted, weights, both, lambda _: added, nobs, scale)

    def serial_model(self, times: Times, errors: Array, scales: Array | float) -> SerialModel:
        """The working model whose residuals are `errors`, which are `pearson` over `scales`."""
        problem, fit = self.problem, self.fit
        rows, times = times.stretches(_MOST_ROWS)
        root_weights = np.sqrt(self.working.weights[rows, None])
        root_weights /= np.broadcast_to(scales, len(errors))[rows, None]
        columns, ridge, penalised = self._giving_way
        columns = root_weights * columns[rows]
        response = errors[rows] + columns @ penalised
        latent = fit.family.is_discrete or fit.family.is_lumpy
        if self.clusters is None:
            return SerialModel(times, response, columns, ridge, latent=latent)
        random, root = root_weights, np.eye(1) / np.sqrt(np.mean(root_weights**2))
        if fit.random is not None and problem.random is not None:
            random = root_weights * problem.random[rows]
            shared = fit.random.predictor(problem.random[rows], self.clusters[rows])
            response = response + root_weights[:, 0] * shared
            # Effects that the fit found to be nil must be able to come back.
            least = 0.01 * np.linalg.inv(random.T @ random / len(rows))
            root = matrix_root(fit.random.covariance / fit.scale + least)
        elif self._has_absorbed_levels and problem.absorbed and fit.absorbed:
            # Without their levels, a cluster's residuals would seem negatively correlated.
            effects, weights = (
                problem.absorbed.design.matrix @ fit.absorbed.effects,
                self.working.weights,
            )
            levels = np.bincount(self.clusters, weights * effects) / np.bincount(
                self.clusters, weights
            )
            shared = levels[self.clusters[rows]]
            response = response + root_weights[:, 0] * shared
            root = np.sqrt(root**2 / 100 + np.mean(shared**2) / np.mean(errors**2))
        clusters = np.unique(self.clusters[rows], return_inverse=True)[1]
        return SerialModel(times, response, columns, ridge, clusters, random, root, latent)
