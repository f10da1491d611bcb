"""The score B'Wz of a spline fit: its covariance, and how well that is known.

Where the fit weighed its equations by K, as in `smoothing.equations`, the information, the score
and its covariance are those of the weighed equations: K G, K s and K M K'.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from semivary._arrays import Array, are_ones, blocks, invert, rooted
from semivary.inference.components import Components
from semivary.inference.covariance import (
    WHITE,
    Clustered,
    Coloured,
    CovarianceSpec,
    Errors,
    Heteroscedastic,
    Serial,
    TwoWay,
    sandwich_errors,
)
from semivary.inference.prewhiten import prewhitened_errors
from semivary.smoothing.clustering import Clustering, RandomDesign, members
from semivary.smoothing.laplace import Coupling
from semivary.smoothing.matrix import Linear, SplineMatrix
from semivary.smoothing.problem import Problem
from semivary.smoothing.spline import SplineFit

#: Terms kept of the series in the leverage; the error is at most 3% up to a leverage of a half.
_LEVERAGE_TERMS = 4
#: Loadings are handled this many cells at a time.
BLOCK_CELLS = 2**22
#: In a long table, the degrees of freedom of robust errors are judged from about this many rows.
_SAMPLED_ROWS = 5000
#: In a long table, leverages known to be under this are not worked out one by one.
_SLIGHT_LEVERAGE = 0.01
#: A correlated series with this many runs of maxlags + 1 periods needs no overlapping ones.
_MANY_RUNS = 5000
#: Every estimate must then rest on so many runs. Within a single one, its scores would cancel.
_FEWEST_RUNS = 10


class Score:
    """The working linear model of a fit. Each part is computed when first used."""

    def __init__(self, problem: Problem, fit: SplineFit, spec: CovarianceSpec) -> None:
        self.problem, self.fit, self.spec = problem, fit, spec
        self.robust, self._is_long = spec.kind != "nonrobust", len(problem) > 10 * _SAMPLED_ROWS

    @cached_property
    def linear(self) -> Linear:
        """The working linear model, whose response is the residuals."""
        problem, fit = self.problem, self.fit
        keep = self.robust and (self.spec.kind == "cluster" or not self._is_long)
        matrix = SplineMatrix(fit.layout, problem.x, problem.indexes, keep)
        working = problem.working(fit.family, fit.eta)
        return Linear.of(problem, matrix, working.weights, working.residual)

    @property
    def _root(self) -> Array:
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
        return Components(self.coupling, self._stated_inverse, self._hessian, dof)

    @cached_property
    def gram(self) -> Array:
        """B'W times B and the residuals."""
        return self.linear.gram[:-1] if self.fit.gram is None else self.fit.gram

    @cached_property
    def stated_information(self) -> Array:
        """G = B'V^-1 B, where V includes any random effects."""
        if self.fit.random is None:
            return self.gram[:, :-1]
        return self.gram[:, :-1] - self.coupling.crossed.T @ self.coupling.shrunk

    @cached_property
    def information(self) -> Array:
        weighed = self._weighed(self.stated_information)
        return weighed if self.fit.weighting is None else (weighed + weighed.T) / 2

    def _weighed(self, equations: Array) -> Array:
        return equations if self.fit.weighting is None else self.fit.weighting @ equations

    @property
    def _hessian(self) -> Array:
        return self.stated_information + np.diag(self.fit.penalty)

    @cached_property
    def _stated_inverse(self) -> Array:
        """H^-1, had the equations not been weighed."""
        return self.fit.inverse if self.fit.weighting is None else invert(self._hessian)[0]

    def random_rows(self, terms: Sequence[Clustering]) -> Any:
        """Z for new rows."""
        assert self.fit.random is not None
        return RandomDesign.of(terms, [len(term.effects) for term in self.fit.random.terms]).matrix

    @property
    def score(self) -> Array:
        """B'W times the residuals."""
        return self._weighed(self.gram[:, -1])

    @cached_property
    def errors(self) -> Errors:
        """The robust covariance of the errors."""
        fit, spec, learnt = self.fit, self.spec, self.problem.errors
        if spec.prewhiten and not self.problem.is_serial:
            curved = self.matrix.dot(np.where(fit.layout.order_of > 0, fit.params, 0))
            return prewhitened_errors(spec, self.matrix, self._root, curved + self.linear.response)
        # Clusters that hold whole series, and enough lags, allow for serial errors by themselves.
        whole = self.problem.clusters is not None if spec.kind == "cluster" else spec.kind == "HAC"
        if learnt is None or learnt.filter is None or (whole and not spec.prewhiten):
            return self._of_residuals(rooted(self.linear.weights, self.linear.response))
        return Coloured(self._of_residuals(self.innovations), learnt.spread, learnt.filter())

    @cached_property
    def innovations(self) -> Array:
        """The Pearson residuals, made uncorrelated and of one variance."""
        residuals, learnt = rooted(self.linear.weights, self.linear.response), self.problem.errors
        if learnt is not None and learnt.spread is not None:
            residuals = residuals / np.sqrt(learnt.spread)
        return learnt.filter()(residuals) if learnt and learnt.filter else residuals

    def _of_residuals(self, residuals: Array) -> Errors:
        fit, root = self.fit, self._root
        plain = not len(fit.layout.columns.curves)
        if self.spec.kind in WHITE and (
            self.spec.kind != "HC1" or (plain and not self.spec.learnt)
        ):
            return Heteroscedastic(residuals * self._white_factor(root, plain))
        if self.spec.second is not None:
            return self._two_way(residuals, root, plain)
        if not self.spec.learnt and (plain or fit.random is not None):
            return sandwich_errors(self.spec, residuals, fit.edf)
        return sandwich_errors(self.spec, self._without_leverage(self.spec, residuals, root), None)

    def _two_way(self, residuals: Array, root: Array, plain: bool) -> TwoWay:
        fit, z = self.fit, self.linear.z
        if fit.random is not None and z is not None:
            effects = np.concatenate([term.effects.ravel() for term in fit.random.terms])
            residuals = residuals + root * (z.matrix @ effects)
        first, second, cells = (
            sandwich_errors(spec, residuals, fit.edf)
            if plain or fit.random is not None
            else sandwich_errors(spec, self._without_leverage(spec, residuals, root), None)
            for spec in self.spec.one_way()
        )
        return TwoWay(first, second, cells, self._less_effects)

    def _white_factor(self, root: Array, plain: bool) -> Array | float:
        """The corrections of statsmodels' OLS. Its GLM, which has no curves, makes none."""
        kind, n = self.spec.kind, len(root)
        if kind == "HC0" or (plain and not self.fit.family.is_linear):
            return 1.0
        if kind == "HC1":
            return np.sqrt(n / (n - self.fit.edf))
        return (1 - self._leverage).clip(1e-8) ** (-0.5 if kind == "HC2" else -1)

    @cached_property
    def _leverage(self) -> Array:
        weights, inverse = self.linear.weights, self._stated_inverse
        if not self._is_long or self.spec.kind in ("HC2", "HC3"):
            return weights * self.matrix.quadratic(self.fit.gain)
        total = float(np.sum(inverse * self.gram[:, :-1]))
        return self.matrix.leverages(inverse, weights, total, _SLIGHT_LEVERAGE)

    def _without_leverage(self, spec: CovarianceSpec, residuals: Array, root: Array) -> Array:
        """Divide each row's residual by 1 - leverage, or a cluster's by the root of I - H_gg.

        Curves shrink the residuals most where data are thin, so one factor for all rows is
        not enough. These are the HC3 and CR2 corrections, as power series that are cut short
        to stay finite at a leverage of one.
        """
        if spec.kind != "cluster" or spec.groups is None:
            series = 1 + self._leverage
            for _ in range(_LEVERAGE_TERMS - 1):
                series *= self._leverage
                series += 1
            series *= residuals
            return series
        ones, total, term = members(spec.groups), residuals.copy(), residuals
        # Weights that a cluster's own residuals have set call for the whole of I - H_gg.
        short = 0.5 if self.problem.spread is None else 0.0
        for k in range(1, _LEVERAGE_TERMS + 1):
            sums = self.matrix.crossed(ones.weighted(root * term))
            fitted = root * self.matrix.paired_products(ones.matrix, sums @ self.fit.gain.T)
            term = (k - short) / k * self._less_effects(fitted[:, None])[:, 0]
            total += term
        return total

    def _less_effects(self, values: Array) -> Array:
        """What the random effects leave of columns of Pearson residuals."""
        if self.fit.random is None or self.linear.z is None:
            return values
        z = self.linear.z.weighted(np.sqrt(self.linear.weights))
        return values - z @ (self.coupling.conditional @ (z.T @ values))

    @cached_property
    def meat(self) -> Array:
        """M, the covariance of the score."""
        if not self.robust:
            return self.fit.scale * self.information
        return self._weighed(self._weighed(self._stated_meat).T)

    @property
    def _stated_meat(self) -> Array:
        errors, root = self.errors, self._root
        if isinstance(errors, Heteroscedastic):
            return self.matrix.gram((root * errors.residuals) ** 2, root)[:-1, :-1]
        if isinstance(errors, Clustered):
            totals = self.matrix.crossed(members(errors.groups).weighted(root * errors.residuals))
            return totals.T @ totals
        if isinstance(errors, Serial) and not errors.rho:
            # Bartlett's weights count the runs of maxlags + 1 periods that hold both rows.
            scores, span = rooted(self.linear.weights, errors.innovations), errors.maxlags + 1
            if self._has_many_runs(errors):
                return self.matrix.moving_gram(errors.timeline.adder(scores, span), 1)
            return self.matrix.moving_gram(errors.timeline.adder(scores), span) / span
        size, root = self.fit.layout.size, root[:, None]
        meat = np.empty((size, size))
        for part in blocks(size, BLOCK_CELLS // len(root)):
            applied = self.errors.apply(root * self.matrix.dot(np.eye(size)[:, part]))
            meat[:, part] = self.matrix.transpose_dot(root * applied)
        meat = (meat + meat.T) / 2
        if self.spec.second is None:
            return meat
        # A two-way estimate can have negative eigenvalues. Those relative to H are set to zero.
        values, vectors = scipy.linalg.eigh(meat, self._hessian)
        negative = self._hessian @ vectors * np.sqrt(-values.clip(max=0))
        return meat + negative @ negative.T

    def _has_many_runs(self, errors: Serial) -> bool:
        """Whether runs that do not overlap will do. On average they give Bartlett's weights too."""
        line, span = errors.timeline, errors.maxlags + 1
        many = line.length >= _MANY_RUNS * span and self.problem.is_serial
        return many and not line.tied and self._largest_leverage * span * _FEWEST_RUNS < 1

    @cached_property
    def _largest_leverage(self) -> float:
        return float(self._leverage.max())

    def dof(self, loadings: Array) -> Array:
        """The degrees of freedom of the variances of ``loadings' @ score``."""
        if self.fit.weighting is not None:
            loadings = self.fit.weighting.T @ loadings
        return np.minimum(self._dof(loadings), self.fit.shape_dof)

    def _dof(self, loadings: Array) -> Array:
        if not self.robust and self.fit.random is None:
            return np.full(loadings.shape[1], self.fit.scale_dof)
        if not self.robust:
            assert self.linear.z is not None
            variance = np.sum(loadings * (self._hessian @ loadings), axis=0)
            return self.components.dof(variance, self.linear.z.split(self.coupling.left @ loadings))
        errors = self.errors
        serial = isinstance(errors, Serial) and not (errors.rho or errors.timeline.tied)
        if self._is_long and (serial or isinstance(errors, Heteroscedastic)):
            carrying = self._carrying_rows(loadings)
            if isinstance(errors, Serial):
                return errors.dof_of(carrying, overlap=not self._has_many_runs(errors))
            return carrying
        root = np.sqrt(self.linear.weights)[:, None]
        parts = blocks(loadings.shape[1], BLOCK_CELLS // len(root))
        return np.concatenate(
            [self.errors.dof(root * self.matrix.dot(loadings[:, p])) for p in parts]
        )

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        """Some weighted rows of B, as columns, and how many rows each stands for.

        No row's share of an estimate exceeds its leverage. So rows are drawn in proportion to that,
        and any that could carry an estimate are certain to be there.
        """
        chance = self._leverage.clip(0)
        chance *= _SAMPLED_ROWS / 2 / max(chance.sum(), 1e-300)
        chance += _SAMPLED_ROWS / 2 / len(chance)
        rows = np.flatnonzero(np.random.default_rng(0).random(len(chance), np.float32) < chance)
        values = np.sqrt(self.linear.weights[rows, None]) * self.matrix.take(rows)
        return np.ascontiguousarray(values.T), 1 / chance[rows].clip(max=1)

    def _carrying_rows(self, loadings: Array) -> Array:
        """The number of rows that carry each estimate, in effect, as the sample shows it."""
        values, counts = self._sample
        shares = loadings.T @ values
        shares *= shares
        shares /= (shares @ counts).clip(np.finfo(float).tiny)[:, None]
        return 1 / (shares**2 @ counts).clip(1e-12)
