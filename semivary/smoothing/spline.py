"""The penalised spline fit: iteratively reweighted least squares, with REML at every step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.smoothing.families import Family
from semivary.smoothing.fit import Fit, estimate_scale
from semivary.smoothing.identify import check_identified, check_size
from semivary.smoothing.laplace import cluster_blocks, laplace_tilt
from semivary.smoothing.layout import Layout
from semivary.smoothing.matrix import SplineMatrix
from semivary.smoothing.mixed import MixedSolution, RandomEffects, solve_mixed
from semivary.smoothing.problem import Problem
from semivary.smoothing.reml import Penalised, solve_penalised, solve_reml
from semivary.smoothing.standardise import standardise
from semivary.smoothing.steps import Step, step_length

MAXITER = 100
#: Iteration ends when the fit moves by less than this many standard errors, all rows together.
_TOLERANCE = 1e-6
#: The same when smoothing parameters or variances are searched for, which is less exact.
_TUNED_TOLERANCE = 1e-3
#: Smoothing can flip between two optima from step to step, so it is frozen after this many.
_MOST_TUNED_STEPS = 30
#: The first steps understate the signal and can flatten a real curve into a line, which is a
#: local optimum. So this many steps search afresh, rather than from the last solution.
_FRESH_STEPS = 4


@dataclass(frozen=True, eq=False)
class SplineFit(Fit):
    """`inverse` is H^-1: times the scale, the Bayesian covariance of `params`."""

    layout: Layout
    params: Array
    inverse: Array
    penalty: Array

    def coefficients(self, at: Array, chosen: Array) -> Array:
        """Evaluate the chosen columns' coefficients, which share an index, at `at`."""
        layout, user = self.layout, self.layout.to_user @ self.params
        values = np.empty((len(at), len(chosen)))
        for i in np.unique(layout.columns.index[chosen]):
            own = layout.columns.index[chosen] == i
            table = np.column_stack([user[layout.span(j)] for j in chosen[own]])
            values[:, own] = table if i < 0 else layout.bases[i](at) @ (layout.naturals[i] @ table)
        return values

    def predictor(self, x: Array, indexes: tuple[Array, ...]) -> Array:
        """The linear predictor for new rows, without offset or random effects."""
        return SplineMatrix(self.layout, x, indexes).dot(self.params)


class _Steps:
    """Solves the working linear model, each time starting from the last solution."""

    def __init__(
        self, problem: Problem, matrix: SplineMatrix, base: Array, scale: float | None
    ) -> None:
        self.problem, self.matrix, self.base, self.scale = problem, matrix, base, scale
        self.fixed: Penalised | None = None
        self.mixed: MixedSolution | None = None
        self.count = 0

    def predictor(self, params: Array, random: RandomEffects | None) -> Array:
        """The linear predictor; `base` holds the offset and the anchor."""
        eta, problem = self.matrix.dot(params), self.problem
        eta += self.base
        if random is not None and problem.random is not None and problem.clusters is not None:
            eta += random.predictor(problem.random, problem.clusters)
        return eta

    def solve(
        self, weights: Array, response: Array, drift: Array | None
    ) -> tuple[Penalised, RandomEffects | None]:
        layout, n = self.matrix.layout, len(self.problem)
        gram = self.matrix.gram(weights, response)
        if not self.count:
            check_identified(self.problem, layout, gram)
        self.count += 1
        if self.problem.random is not None:
            crossed, within = cluster_blocks(self.problem, self.matrix, weights, response)
            tilt = None
            if self.mixed is not None and drift is not None:
                tilt = laplace_tilt(self.problem, self.matrix, self.mixed, crossed, weights * drift)
            self.mixed = solve_mixed(
                gram, crossed, within, layout.penalty_of, n, self.scale, self.mixed, tilt
            )
            return self.mixed.fixed, self.mixed.random
        if self.fixed is not None and self.count > _MOST_TUNED_STEPS:
            self.fixed = solve_penalised(
                gram, layout.penalty_of, self.fixed.log_smoothing, n, self.scale
            )
        else:
            start = self.fixed.log_smoothing if self.fixed and self.count > _FRESH_STEPS else None
            self.fixed = solve_reml(gram, layout.penalty_of, n, self.scale, start)
        return self.fixed, None


@dataclass(frozen=True, eq=False)
class _Outcome:
    family: Family
    eta: Array
    params: Array
    fixed: Penalised
    random: RandomEffects | None
    converged: bool
    separated: bool = False


def fit_spline(
    problem: Problem, *, scale: float | None, n_basis: int | None = None, maxiter: int = MAXITER
) -> SplineFit:
    """Fit curves, constants and random effects. `scale` is None if it is to be estimated.

    For a non-Gaussian family, REML is applied to each step's working linear model; the
    random effects' covariance gets the further term of the Laplace approximation.
    """
    check_size(problem)
    standard = standardise(problem)
    layout, linear = Layout.of(problem, standard.mix, n_basis), problem.family.is_linear
    keep = not linear or problem.random is not None
    base = problem.x @ (standard.mix @ standard.anchor) + problem.offset
    steps = _Steps(problem, SplineMatrix(layout, problem.x, problem.indexes, keep), base, scale)
    try:
        if linear:
            fixed, random = steps.solve(problem.weights, problem.y - base, None)
            eta = steps.predictor(fixed.params, random)
            outcome = _Outcome(problem.family, eta, fixed.params, fixed, random, True)
        else:
            outcome = _reweight(problem, steps, maxiter)
    except np.linalg.LinAlgError:
        raise SemivaryError(
            "The terms are too nearly collinear to be fitted. Remove or combine some."
        ) from None
    fixed, column_edf = outcome.fixed, np.bincount(layout.column_of, outcome.fixed.edf)
    estimate = fixed.scale
    if scale is None and outcome.random is None:
        estimate = estimate_scale(problem, outcome.family, outcome.eta, column_edf.sum())
    return SplineFit(
        family=outcome.family,
        eta=outcome.eta,
        column_edf=column_edf,
        scale=float(estimate),
        free_scale=scale is None,
        random=outcome.random,
        converged=bool(outcome.converged and (steps.mixed or fixed).converged),
        separated=outcome.separated,
        layout=layout,
        params=outcome.params
        + np.where(layout.order_of == 0, standard.anchor[layout.column_of], 0),
        inverse=fixed.inverse,
        penalty=fixed.penalty,
    )


def _reweight(problem: Problem, steps: _Steps, maxiter: int) -> _Outcome:
    """Iterate Fisher scoring from a start near the data."""
    family, y, layout = problem.family, problem.y, steps.matrix.layout
    tuned = bool(len(layout.columns.curves)) or problem.random is not None
    eta, params = family.start(y, problem.weights), np.zeros(layout.size)
    on_model = separated = False  # until a whole step is taken, eta is no model's predictor
    for iteration in range(maxiter):
        working = family.working(y, eta, problem.weights)
        drift = family.drift(eta) if iteration > 1 and problem.random is not None else None
        try:
            fixed, random = steps.solve(working.weights, eta + working.residual - steps.base, drift)
        except np.linalg.LinAlgError:
            if not iteration:
                raise
            separated = not family.has_scale
            break
        change = steps.predictor(fixed.params, random) - eta
        moved = np.sqrt(working.weights @ change**2 / fixed.scale)
        step = Step(eta, change, params, fixed.params - params, fixed.penalty)
        length = step_length(problem, family, working, step, on_model)
        eta, params = eta + length * change, params + length * step.params_change
        on_model, before = on_model or length == 1, family.alpha or 0
        if family.estimate_alpha:
            edf = fixed.edf.sum() + (random.edf if random else 0) if tuned else 0
            family = family.refit_alpha(y, family.inside(family.mean(eta)), problem.weights, edf)
        if iteration and moved < _TUNED_TOLERANCE:
            # Under separation the predictor keeps moving where the weights have vanished.
            separated = not family.has_scale and bool(np.abs(change).max() > 0.05)
            steady = np.isclose(before, family.alpha or 0, rtol=1e-5, atol=1e-9)
            if steady and not separated and (tuned or moved < _TOLERANCE):
                return _Outcome(
                    family, eta + (1 - length) * change, fixed.params, fixed, random, True
                )
            if separated and moved < _TUNED_TOLERANCE / 30:
                break
    eta = steps.predictor(params, random)
    if np.isnan(family.inside(family.mean(eta))).any():
        raise family.impossible_means()
    if not family.has_scale and family.variance(family.inside(family.mean(eta))).min() < 1e-10:
        separated = True
    return _Outcome(family, eta, params, fixed, random, False, separated)
