"""The working linear model of a spline fit, from which every covariance is estimated."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from semivary._arrays import (
    Array,
    are_ones,
    invert,
    matrix_root,
    rooted,
)
from semivary._blocks import congruent
from semivary.inference.components import Components
from semivary.solve.clustering import Clustering, RandomDesign
from semivary.solve.matrix.instrumented import InstrumentedMatrix
from semivary.solve.matrix.linear import linear_model
from semivary.solve.matrix.products import Linear, SplineMatrix
from semivary.solve.mixed.laplace import Coupling
from semivary.solve.mixed.quadrature import Posterior
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit

#: Terms kept of the series in the leverage; the error is at most 3% up to a leverage of a half.
LEVERAGE_TERMS = 4
#: Loadings are handled this many cells at a time.
BLOCK_CELLS = 2**22
#: In a long table, the degrees of freedom of robust errors are judged from about this many rows.
_SAMPLED_ROWS = 5000
#: In a long table, leverages known to be under this are not worked out one by one.
_SLIGHT_LEVERAGE = 0.01


class WorkingModel:
    """Each part is computed when first used.

    If `_revisited`, the rows are passed over many times, and their columns are worth keeping.
    """

    def __init__(self, problem: Problem, fit: SplineFit) -> None:
        self.problem, self.fit, self._revisited = problem, fit, False

    @property
    def is_long(self) -> bool:
        """Whether leverages and degrees of freedom are approximated."""
        return len(self.problem) > 10 * _SAMPLED_ROWS

    @property
    def has_curves(self) -> bool:
        return bool(self.fit.layout.columns.varies.any())

    @cached_property
    def linear(self) -> Linear:
        """The working linear model, whose response is the residuals."""
        problem, fit = self.problem, self.fit
        matrix = SplineMatrix(fit.layout, problem.x, problem.indexes, self._revisited)
        working = self.posterior.working if self.posterior else fit.working(problem)
        return linear_model(problem, matrix, working.weights, working.residual, fit.first_stage)

    @cached_property
    def posterior(self) -> Posterior | None:
        return self.fit.posterior(self.problem)

    @cached_property
    def sd_error(self) -> tuple[Array, float]:
        """How the parameters follow the log of an integrated effect's sd; and that log's variance.

        In a nonlinear model a wider spread of the effects makes every coefficient larger.
        """
        if self.posterior is None:
            return np.zeros(self.fit.layout.size), 0.0
        _, information, rows = self.posterior.in_sd
        crossed, sd = self.matrix.transpose_dot(rows), self.posterior.sd
        information -= float(crossed @ np.linalg.lstsq(self.hessian, crossed, rcond=1e-14)[0])
        follows = self.weighed(crossed)
        follows = np.linalg.lstsq(self.information + np.diag(self.fit.penalty), follows, 1e-14)[0]
        return -sd * follows, 1 / max(information * sd**2, 1.0)

    @property
    def root(self) -> Array:
        weights = self.linear.weights
        return weights if are_ones(weights) else np.sqrt(weights)

    @property
    def matrix(self) -> SplineMatrix:
        return self.linear.matrix

    @cached_property
    def coupling(self) -> Coupling:
        assert self.fit.random is not None
        return Coupling.of(self.linear, self.fit.random, self.fit.scale)

    @cached_property
    def components(self) -> Components:
        """What is known of the random effects' covariance and the scale."""
        fit = self.fit
        dof = len(fit.eta) - fit.edf if fit.free_scale else np.inf
        return Components(self.coupling, self._stated_inverse, self.hessian, dof)

    @cached_property
    def gram(self) -> Array:
        """B'W times B and the residuals."""
        return self.linear.gram[:-1] if self.fit.gram is None else self.fit.gram

    @cached_property
    def unmixed(self) -> Array:
        """B'WB before any reparameterisation, so that each coordinate belongs to one curve."""
        mixing, gram = self.fit.layout.reparameterisation, self.gram[:, :-1]
        if isinstance(matrix := self.matrix, InstrumentedMatrix):  # of the covariates themselves
            gram = matrix.plain.gram(self.linear.weights, self.linear.response)[:-1, :-1]
        if mixing is None:
            return gram
        return congruent(self.fit.layout.coordinate_maps[1].T, gram)

    @cached_property
    def stated_information(self) -> Array:
        """G = B'V^-1 B, where V includes any random effects."""
        if self.fit.random is None:
            return self.gram[:, :-1]
        if self.posterior and self.fit.weighting is None:
            return self.posterior.information(self.matrix)
        return self.gram[:, :-1] - self.coupling.crossed.T @ self.coupling.shrunk

    @cached_property
    def information(self) -> Array:
        weighed = self.weighed(self.stated_information)
        if self.fit.weighting is None:
            return weighed
        sizes = np.sqrt(np.abs(weighed.diagonal()).clip(1e-14 * weighed.max()))[:, None]
        root = sizes * matrix_root((weighed + weighed.T) / 2 / sizes / sizes.T)
        return root @ root.T  # rounding in K can leave K G slightly indefinite

    def weighed(self, equations: Array) -> Array:
        """K times them, where the fit weighed its equations as in `solve.equations`."""
        return equations if self.fit.weighting is None else self.fit.weighting @ equations

    def instrumented(self, inverse: Array, penalty: Array) -> Array | None:
        """J, for which H^-1 J times the score is the parameters' error; None without instruments.

        The information is that of the instruments alone, but the equations move by their
        `sensitivity`. Without curves the two are equal. `inverse` is H^-1 under `penalty`.
        """
        if not isinstance(self.matrix, InstrumentedMatrix):
            return None
        return np.linalg.inv((self.weighed(self.matrix.sensitivity) + penalty) @ inverse)

    @cached_property
    def absorbed_leverage(self) -> Array | float:
        """Each row's weight in its own fixed effects, which `leverage` leaves out."""
        absorbed = self.problem.absorbed
        return absorbed.at(self.linear.weights).leverage if absorbed else 0.0

    @property
    def hessian(self) -> Array:
        return self.stated_information + np.diag(self.fit.penalty)

    @cached_property
    def _stated_inverse(self) -> Array:
        """H^-1, had the equations not been weighed."""
        return self.fit.inverse if self.fit.weighting is None else invert(self.hessian)[0]

    def random_rows(self, terms: Sequence[Clustering]) -> Any:
        """Z for new rows."""
        assert self.fit.random is not None
        return RandomDesign.of(terms, [len(term.effects) for term in self.fit.random.terms]).matrix

    @property
    def score(self) -> Array:
        """B'W times the residuals."""
        return self.weighed(self.gram[:, -1])

    @property
    def pearson(self) -> Array:
        return rooted(self.linear.weights, self.linear.response)

    @cached_property
    def innovations(self) -> Array:
        """The Pearson residuals, made uncorrelated and of one variance."""
        residuals, learnt = self.pearson, self.problem.errors
        if learnt is not None and learnt.relative_variance is not None:
            residuals = residuals / np.sqrt(learnt.relative_variance)
        return learnt.filter()(residuals) if learnt and learnt.filter else residuals

    @cached_property
    def exact_leverage(self) -> Array:
        return self.linear.weights * self.matrix.quadratic(self.fit.gain)

    @cached_property
    def leverage(self) -> Array:
        """In a long table, the slight ones are approximate."""
        if not self.is_long:
            return self.exact_leverage
        weights, inverse = self.linear.weights, self._stated_inverse
        total = float(np.sum(inverse * self.gram[:, :-1]))
        return self.matrix.leverages(inverse, weights, total, _SLIGHT_LEVERAGE)

    @cached_property
    def largest_leverage(self) -> float:
        return float(self.leverage.max())

    def deleted(self, residuals: Array) -> Array:
        """The residuals over 1 - leverage, as a power series that stays finite at one."""
        series = 1 + self.leverage
        for _ in range(LEVERAGE_TERMS - 1):
            series *= self.leverage
            series += 1
        series *= residuals
        return series

    def less_effects(self, values: Array) -> Array:
        """What the random effects leave of columns of Pearson residuals."""
        if self.fit.random is None or self.linear.z is None:
            return values
        z = self.linear.z.weighted(np.sqrt(self.linear.weights))
        return values - z @ (self.coupling.conditional @ (z.T @ values))

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        """Some weighted rows of B, as columns, and how many rows each stands for.

        No row's share of an estimate exceeds its leverage. So rows are drawn in proportion to that,
        and any that could carry an estimate are certain to be there.
        """
        chance = self.leverage.clip(0)
        chance *= _SAMPLED_ROWS / 2 / max(chance.sum(), 1e-300)
        chance += _SAMPLED_ROWS / 2 / len(chance)
        rows = np.flatnonzero(np.random.default_rng(0).random(len(chance), np.float32) < chance)
        values = np.sqrt(self.linear.weights[rows, None]) * self.matrix.take(rows)
        return np.ascontiguousarray(values.T), 1 / chance[rows].clip(max=1)

    def carrying_rows(self, loadings: Array) -> Array:
        """The number of rows that carry each estimate, in effect, as the sample shows it."""
        values, counts = self._sample
        shares = loadings.T @ values
        shares *= shares
        shares /= (shares @ counts).clip(np.finfo(float).tiny)[:, None]
        return 1 / (shares**2 @ counts).clip(1e-12)
