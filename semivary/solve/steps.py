"""One step of the spline fit: the working linear model, with its smoothing chosen by REML."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.families import Working
from semivary.solve.absorbed import FixedEffects
from semivary.solve.equations import Equations, weighed
from semivary.solve.identify import check_identified, check_not_absorbed
from semivary.solve.matrix.instrumented import FirstStage, InstrumentedMatrix
from semivary.solve.matrix.linear import linear_model
from semivary.solve.matrix.products import Linear, SplineMatrix
from semivary.solve.mixed.gls import RandomEffects
from semivary.solve.mixed.laplace import cluster_blocks, laplace_correction
from semivary.solve.mixed.reml import MixedSolution, solve_mixed
from semivary.solve.penalty.baseline import baseline_directions
from semivary.solve.penalty.centring import local_centrings
from semivary.solve.penalty.confounding import freed_directions
from semivary.solve.penalty.newton import Penalised
from semivary.solve.penalty.prior import Prior
from semivary.solve.penalty.reml import solve_penalised, solve_reml
from semivary.solve.penalty.shrinkage import Shrinkage
from semivary.solve.problem import Problem
from semivary.solve.reweighting import NEARLY_STILL, Solved

#: Smoothing can flip between two optima from step to step, so it is frozen after this many.
_MOST_TUNED_STEPS = 30
#: The first steps understate the signal and can flatten a real curve into a line, which is a
#: local optimum. So this many steps search afresh, rather than from the last solution.
_FRESH_STEPS = 4
#: The shrinkage spline settles the form of its prior at these steps, and then only tunes it.
_PRIOR_STEPS = (0, 2)
#: A step leaves this share of the variances' gradient to the next, whose weights will differ.
_LEFT_TO_NEXT = 0.1
#: Under instruments, the smoothing and the residuals are renewed in turn at most this often.
_MOST_INSTRUMENTED_STEPS = 8


class Steps:
    """Solves the working linear model, each time starting from the last solution."""

    def __init__(
        self,
        problem: Problem,
        matrix: SplineMatrix,
        base: Array,
        scale: float | None,
        known: Array | None = None,
    ) -> None:
        """`known` is the Gram matrix, if it is at hand and no step will change it."""
        self.problem, self.matrix, self.base, self.known = problem, matrix, base, known
        self.scale = scale if problem.errors is None else problem.errors.scale
        self.random: RandomEffects | None = None
        self.weighting: Array | None = None
        self.fixed: Penalised | None = None
        self.mixed: MixedSolution | None = None
        self.shrinkage: Shrinkage | None = None
        self.first_stage: FirstStage | None = None
        self.absorbed: FixedEffects | None = None
        self.whole: Array | None = None
        self.near: list[Array] = []
        self.centres, self.identified = True, False
        self.count, self.gram = 0, np.zeros((0, 0))
        self.tuned = bool(len(problem.columns.curves)) or problem.random is not None

    def predictor(self, params: Array) -> Array:
        """The linear predictor; `base` holds the offset and the anchor."""
        eta = self.matrix.dot(params)
        eta += self.base
        if self.random is not None:
            eta += self.random.total(self.problem.mixed)
        if self.absorbed is not None and self.problem.absorbed:
            eta += self.problem.absorbed.design.matrix @ self.absorbed.effects
        return eta

    def __call__(self, working: Working, eta: Array) -> Solved:
        problem = self.problem
        response = (problem.y if problem.family.is_linear else eta + working.residual) - self.base
        linear = linear_model(problem, self.matrix, working.weights, response, self.first_stage)
        if isinstance(linear.matrix, InstrumentedMatrix):
            fixed = self._solve_instrumented(linear, linear.matrix, working)
        else:
            fixed = self._solve(linear, working, eta)
        edf = fixed.edf.sum() + (self.random.edf if self.random else 0) if self.tuned else 0
        edf = edf or problem.family.is_location * len(fixed.params)
        if absorbed := problem.absorbed:
            sweep, left = absorbed.at(working.weights), response - self.matrix.dot(fixed.params)
            self.absorbed = FixedEffects(sweep.effects(sweep.weighted.T @ left), absorbed.dof)
            edf += absorbed.dof
        return Solved(self.predictor(fixed.params), fixed.params, fixed.penalty, fixed.scale, edf)

    def given_sd(self, working: Working, eta: Array, sd: float) -> tuple[Penalised, Array]:
        """Solve with the one random effect's standard deviation held. Return Z'V^-1 B too."""
        response = eta + working.residual - self.base
        linear = linear_model(self.problem, self.matrix, working.weights, response)
        if self.problem.errors is not None:
            return self._solve(linear, working, None), np.zeros(0)
        afresh, (crossed, within) = self._begin(linear), cluster_blocks(linear)
        if afresh:
            self._choose_prior(self.gram, working.weights)
        shrunk = within.given([np.array([[sd]])]) @ crossed
        self.fixed = self._smooth(self.gram - crossed.T @ shrunk, afresh)
        return self.fixed, (crossed - within @ shrunk)[:, :-1]

    def _solve_instrumented(
        self, linear: Linear, matrix: InstrumentedMatrix, working: Working
    ) -> Penalised:
        """Solve H'W(z - B theta) = S theta. REML sees H, and the response H theta + residuals."""
        score = matrix.transpose_dot(linear.weights * linear.response)
        params = np.zeros(len(score))
        for _ in range(_MOST_INSTRUMENTED_STEPS):
            response = linear.response + matrix.dot(params) - matrix.plain.dot(params)
            before, fixed = params, self._solve(replace(linear, response=response), working, None)
            weighting = np.eye(len(score)) if self.weighting is None else self.weighting
            penalty = fixed.penalty if fixed.penalty.ndim == 2 else np.diag(fixed.penalty)
            hessian = fixed.inverse @ (weighting @ matrix.sensitivity + penalty)
            params = np.linalg.solve(hessian, fixed.inverse @ weighting @ score)
            if self.count > _PRIOR_STEPS[-1]:
                moved = (params - before) @ self.gram[:-1, :-1] @ (params - before)
                if moved < NEARLY_STILL * fixed.scale:
                    break
        self.fixed = replace(fixed, params=params)
        return self.fixed

    def _begin(self, linear: Linear) -> bool:
        """Start a step, and say whether it settles the form of the prior."""
        self.gram = linear.gram if self.known is None else self.known
        if not self.count:
            self._check(linear)
        layout = self.matrix.layout
        afresh = layout.shrinks and len(layout.columns.curves) > 0 and self.count in _PRIOR_STEPS
        self.count += 1
        return afresh

    def _solve(self, linear: Linear, working: Working, eta: Array | None) -> Penalised:
        problem, afresh = self.problem, self._begin(linear)
        if problem.errors is not None:
            fixed = self._solve_weighed(linear, working.residual, afresh)
        elif problem.random is not None:
            laplace = self.count > 2 and problem.filter is None
            drift = working.family.drift(eta) if laplace and eta is not None else None
            fixed = self._solve_mixed(linear, working.weights, drift, afresh)
        else:
            if afresh:
                self._choose_prior(self.gram, working.weights)
            fixed = self._smooth(self.gram, afresh)
        self.fixed = fixed
        return fixed

    def _check(self, linear: Linear) -> None:
        """Refuse what cannot be estimated, and keep B'WB where `gram` holds less than that."""
        problem, layout, whole = self.problem, self.matrix.layout, self.gram
        if problem.absorbed or problem.instruments:
            self.whole = whole = self.matrix.gram(linear.weights, linear.response)
        if self.identified:
            return
        check_identified(problem, layout, whole)
        if problem.absorbed:
            swept = self.gram
            if isinstance(linear.matrix, InstrumentedMatrix):
                swept = linear.matrix.plain.gram(linear.weights, linear.response)
            check_not_absorbed(problem, layout, swept, whole)

    def _solve_mixed(
        self, linear: Linear, weights: Array, drift: Array | None, afresh: bool
    ) -> Penalised:
        gram, n, correction = self.gram, len(self.problem), None
        if afresh:
            self._choose_prior(gram, weights)
        crossed, within = cluster_blocks(linear)
        if self.mixed is not None and drift is not None:
            correction = laplace_correction(linear, self.mixed, crossed, weights * drift)
        smoothing = self.shrinkage or self.matrix.layout.penalty_of
        hidden = afresh and self._has_random_curves
        share = 0.0 if self.problem.family.is_linear else _LEFT_TO_NEXT
        given = self.scale, self.mixed, correction, afresh, hidden, self.near, share
        self.mixed = solve_mixed(gram, crossed, within, smoothing, n, *given)
        if hidden and self.shrinkage:
            reduced = gram - crossed.T @ (self.mixed.conditional @ crossed)
            prior = self.shrinkage.prior.behind_effects(gram[:-1, :-1], reduced[:-1, :-1])
            self.shrinkage = replace(self.shrinkage, prior=prior, start=None)
            self.mixed = solve_mixed(
                gram, crossed, within, self.shrinkage, n, self.scale, self.mixed, correction, True
            )
        self.random = self.mixed.random
        return self.mixed.fixed

    def _solve_weighed(self, linear: Linear, residuals: Array, afresh: bool) -> Penalised:
        """Smooth for the errors' covariance. The stated variances are held where they are."""
        errors, gram = self.problem.errors, self.gram
        assert errors is not None
        equations, reduced = Equations(errors, linear.weights), gram
        if errors.stated:
            crossed = cluster_blocks(linear)[0]
            reduced = gram - crossed.T @ (equations.conditional @ crossed)
        layout, variance = self.matrix.layout, equations.variance(linear, residuals)
        moments, self.weighting = weighed(reduced, variance, layout.constant_places)
        if afresh:
            self._choose_prior(
                moments, linear.weights, reduced if self._has_random_curves else None
            )
        fixed = self._smooth(moments, afresh)
        if errors.stated:
            totals = crossed @ np.append(-fixed.params, 1)
            self.random = equations.conditional.effects(totals, errors.scale)
        return fixed

    def _smooth(self, gram: Array, afresh: bool) -> Penalised:
        """Choose the smoothing for a Gram matrix by REML."""
        penalty_of, n = self.matrix.layout.penalty_of, self.problem.free_rows
        if self.shrinkage is not None:
            start = self.fixed.position if self.fixed and not afresh else None
            return self.shrinkage(gram, n, self.scale, start, self.count <= _MOST_TUNED_STEPS)
        if self.fixed is not None and self.count > _MOST_TUNED_STEPS:
            return solve_penalised(gram, penalty_of, self.fixed.position, n, self.scale)
        start = self.fixed.position if self.fixed and self.count > _FRESH_STEPS else None
        return solve_reml(gram, penalty_of, n, self.scale, start)

    @property
    def _has_random_curves(self) -> bool:
        """Clusters' own curves hide a curve in their index far more than the noise does."""
        return any(term.tied for term in self.problem.mixed)

    def _choose_prior(self, gram: Array, weights: Array, reduced: Array | None = None) -> None:
        """Settle the form of the prior. `gram` is the one that will be smoothed.

        `reduced` is what random curves leave of the rows' own.
        """
        prior, n = Prior.of(self.problem, self.matrix.layout, weights.sum()), self.problem.free_rows
        for whole, left in ((self.whole, self.gram), (self.gram, reduced)):
            if whole is not None and left is not None:
                prior = prior.behind_effects(whole[:-1, :-1], left[:-1, :-1])
        held = self.problem.instruments.endogenous if self.problem.instruments else None
        freed = freed_directions(self.matrix.layout, prior, gram, n, self.problem.n_sites, held)
        if self.problem.family.is_hazard:
            freed = np.hstack([freed, baseline_directions(self.problem, self.matrix.layout, gram)])
        ways = local_centrings(self.matrix.layout, self.gram, weights) if self.centres else []
        given = gram, n, self.scale
        self.shrinkage = Shrinkage(prior, freed).centred(ways, *given).pruned(*given)
