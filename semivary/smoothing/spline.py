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

    def __init__(self, problem: Problem, matrix: SplineMatrix, scale: float | None) -> None:
        self.problem, self.matrix, self.scale = problem, matrix, scale
        self.fixed: Penalised | None = None
        self.mixed: MixedSolution | None = None
        self.count = 0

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


def fit_spline(
    problem: Problem, *, scale: float | None, n_basis: int | None = None, maxiter: int = MAXITER
) -> SplineFit:
    """Fit curves, constants and random effects. `scale` is None if it is to be estimated.

    For a non-Gaussian family, REML is applied to each step's working linear model; the
    random effects' covariance gets the further term of the Laplace approximation.
    """
    check_size(problem)
    standard = standardise(problem)
    layout = Layout.of(problem, standard.mix, n_basis)
    family, y = problem.family, problem.y
    keep = not family.is_linear or problem.random is not None or len(problem) < 2**18
    matrix = SplineMatrix(layout, problem.x, problem.indexes, keep)
    anchor = np.where(layout.order_of == 0, standard.anchor[layout.column_of], 0)
    base = problem.x @ (standard.mix @ standard.anchor) + problem.offset
    steps = _Steps(problem, matrix, scale)
    tuned = len(layout.columns.curves) or problem.random is not None
    eta, params = family.start(y, problem.weights), np.zeros(layout.size)
    converged = separated = False

    for iteration in range(maxiter):
        if family.is_linear:
            weights, response = problem.weights, y - base
        else:
            working = family.working(y, eta, problem.weights)
            weights, response = working.weights, eta + working.residual - base
        laplace = iteration > 1 and problem.random is not None
        try:
            fixed, random = steps.solve(weights, response, family.drift(eta) if laplace else None)
        except np.linalg.LinAlgError:
            if not iteration:
                raise SemivaryError(
                    "The terms are too nearly collinear to be fitted. Remove or combine some."
                ) from None
            separated = True
            break
        target = matrix.dot(fixed.params)
        target += base
        if random is not None:
            assert problem.random is not None and problem.clusters is not None
            target += random.predictor(problem.random, problem.clusters)
        if family.is_linear:
            eta, params, converged = target, fixed.params, True
            break
        change = target - eta
        moved = np.sqrt(weights @ change**2 / fixed.scale)
        length = _step_length(problem, family, eta, change, params, fixed, iteration, moved)
        eta, params = eta + length * change, params + length * (fixed.params - params)
        before = family.alpha
        smooth_edf = fixed.edf.sum() + (random.edf if random else 0) if tuned else 0
        family = family.refit_alpha(y, family.inside(family.mean(eta)), problem.weights, smooth_edf)
        steady = before is None or np.isclose(before, family.alpha or 0, rtol=1e-5, atol=1e-9)
        if iteration and moved < _TUNED_TOLERANCE:
            # Under separation the predictor keeps moving where the weights have vanished.
            separated = not family.has_scale and bool(np.abs(change).max() > 0.05)
            converged = bool(steady and not separated and (tuned or moved < _TOLERANCE))
            if converged or (separated and moved < _TUNED_TOLERANCE / 30):
                break

    if not converged and not family.has_scale:
        separated = separated or bool(
            family.variance(family.inside(family.mean(eta))).min() < 1e-10
        )
    if not family.is_linear and not converged:  # after shortened steps, restore eta = B params
        eta = base + matrix.dot(params)
        if random is not None and problem.random is not None and problem.clusters is not None:
            eta += random.predictor(problem.random, problem.clusters)
    column_edf = np.bincount(layout.column_of, fixed.edf)
    if scale is None and random is None:
        estimate = estimate_scale(problem, family, eta, column_edf.sum())
    else:
        estimate = fixed.scale
    return SplineFit(
        family=family,
        eta=eta,
        column_edf=column_edf,
        scale=float(estimate),
        free_scale=scale is None,
        random=random,
        converged=bool(converged and (steps.mixed or fixed).converged),
        separated=bool(separated),
        layout=layout,
        params=params + anchor,
        inverse=fixed.inverse,
        penalty=fixed.penalty,
    )


def _step_length(
    problem: Problem,
    family: Family,
    eta: Array,
    change: Array,
    params: Array,
    fixed: Penalised,
    iteration: int,
    moved: float,
) -> float:
    """Halve the step until the means are possible and the penalised deviance does not rise."""
    natural = family.link_name in ("log", "logit") and (family.name, family.link_name) != (
        "binomial",
        "log",
    )
    if natural and np.abs(change).max() < 0.5:  # the quadratic approximation holds this far
        return 1.0

    def objective(length: float) -> float:
        deviance = family.deviance(problem.y, family.mean(eta + length * change), problem.weights)
        return deviance + fixed.penalty @ (params + length * (fixed.params - params)) ** 2

    # The start fits the data too well to compare with, and the random effects' penalty moves.
    comparable = iteration > 0 and problem.random is None and moved > _TUNED_TOLERANCE
    ceiling = objective(0) * (1 + 1e-9) if comparable else np.inf
    for length in 0.5 ** np.arange(20):
        if objective(length) < ceiling:
            return float(length)
    if comparable:
        return 1.0 if np.isfinite(objective(1)) else 0.0
    raise SemivaryError(
        f"The {family.link_name} link gives impossible means for a {family.label} response "
        "here. Use the log link, or the logit for proportions."
    )
