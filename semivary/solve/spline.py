"""The penalised spline fit: iteratively reweighted least squares, with REML at every step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from semivary._arrays import Array, inverse
from semivary._blocks import congruent, inverted
from semivary.errors import SemivaryError
from semivary.families import Working
from semivary.solve.absorbed import FixedEffects
from semivary.solve.equations import Equations, weighed
from semivary.solve.first_stage import fit_first_stage
from semivary.solve.fit import Fit, estimate_scale
from semivary.solve.identify import check_identified, check_not_absorbed, check_size
from semivary.solve.layout import CURVATURE, Layout, Style
from semivary.solve.marginal import Marginal
from semivary.solve.matrix.instrumented import FirstStage, InstrumentedMatrix
from semivary.solve.matrix.linear import linear_model
from semivary.solve.matrix.products import Linear, SplineMatrix
from semivary.solve.mixed.gls import RandomEffects
from semivary.solve.mixed.laplace import cluster_blocks, laplace_correction
from semivary.solve.mixed.quadrature import can_integrate
from semivary.solve.mixed.reml import MixedSolution, solve_mixed
from semivary.solve.penalty.baseline import baseline_directions
from semivary.solve.penalty.centring import local_centrings
from semivary.solve.penalty.confounding import freed_directions
from semivary.solve.penalty.newton import Penalised
from semivary.solve.penalty.prior import Prior
from semivary.solve.penalty.reml import solve_penalised, solve_reml
from semivary.solve.penalty.shrinkage import Shrinkage
from semivary.solve.problem import Problem
from semivary.solve.reweighting import NEARLY_STILL, Solved, reweight
from semivary.solve.standardise import Standard, standardise

MAXITER = 100
#: Iteration ends when the fit moves by less than this many standard errors, all rows together.
#: A search for smoothing parameters or variances is less exact, and ends when nearly still.
_TOLERANCE = 1e-6
#: Smoothing can flip between two optima from step to step, so it is frozen after this many.
_MOST_TUNED_STEPS = 30
#: The first steps understate the signal and can flatten a real curve into a line, which is a
#: local optimum. So this many steps search afresh, rather than from the last solution.
_FRESH_STEPS = 4
#: The shrinkage spline settles the form of its prior at these steps, and then only tunes it.
_PRIOR_STEPS = (0, 2)
#: Up to this many rows, inference forms the Gram matrix anew, exactly as it does for a saved fit.
_MANY_ROWS = 50_000
#: Under instruments, the smoothing and the residuals are renewed in turn at most this often.
_MOST_INSTRUMENTED_STEPS = 8


@dataclass(frozen=True, eq=False)
class SplineFit(Fit):
    """`inverse` is H^-1: times the scale, the Bayesian covariance of `params`.

    `gram` is B'W times B and the residuals, where keeping it spares a pass over many rows.
    `weighting` is the K of `equations`, if they were weighed. H is then K G + S.
    """

    layout: Layout
    params: Array
    inverse: Array
    penalty: Array
    gram: Array | None = None
    weighting: Array | None = None
    first_stage: FirstStage | None = None

    @property
    def gain(self) -> Array:
        """How the parameters respond to the score B'V^-1 z."""
        return self.inverse if self.weighting is None else self.inverse @ self.weighting

    def coefficients(self, at: Array, chosen: Array) -> Array:
        """Evaluate the chosen columns' coefficients, which share an index, at `at`."""
        layout, user = self.layout, self.layout.to_user @ self.params
        values = np.empty((len(at), len(chosen)))
        for i in np.unique(layout.columns.index[chosen]):
            own = layout.columns.index[chosen] == i
            table = np.column_stack([user[layout.span(j)] for j in chosen[own]])
            values[:, own] = (
                table if i < 0 else layout.bases[i].combine(at, layout.naturals[i] @ table)
            )
        return values

    def predictor(self, x: Array, indexes: tuple[Array, ...]) -> Array:
        """The linear predictor for new rows, without offset or random effects."""
        return SplineMatrix(self.layout, x, indexes).dot(self.params)


class _Steps:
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
        self.centres = True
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
            self._choose_prior(self._prior(working.weights), self.gram, working.weights)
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
                self._choose_prior(self._prior(working.weights), self.gram, working.weights)
            fixed = self._smooth(self.gram, afresh)
        self.fixed = fixed
        return fixed

    def _check(self, linear: Linear) -> None:
        """Refuse what cannot be estimated, and keep B'WB where `gram` holds less than that."""
        problem, layout, whole = self.problem, self.matrix.layout, self.gram
        if problem.absorbed or problem.instruments:
            self.whole = whole = self.matrix.gram(linear.weights, linear.response)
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
            self._choose_prior(self._prior(weights), gram, weights)
        crossed, within = cluster_blocks(linear)
        if self.mixed is not None and drift is not None:
            correction = laplace_correction(linear, self.mixed, crossed, weights * drift)
        smoothing = self.shrinkage or self.matrix.layout.penalty_of
        hidden = afresh and self._has_random_curves
        given = self.scale, self.mixed, correction, afresh, hidden, self.near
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
            prior = self._prior(linear.weights)
            if self._has_random_curves:
                prior = prior.behind_effects(gram[:-1, :-1], reduced[:-1, :-1])
            self._choose_prior(prior, moments, linear.weights)
        fixed = self._smooth(moments, afresh)
        if errors.stated:
            totals = crossed @ np.append(-fixed.params, 1)
            self.random = equations.conditional.effects(totals, errors.scale)
        return fixed

    def _smooth(self, gram: Array, afresh: bool) -> Penalised:
        """Choose the smoothing for a Gram matrix by REML."""
        penalty_of, n = self.matrix.layout.penalty_of, self.problem.free_rows
        if self.shrinkage is not None:
            start = self.fixed.log_smoothing if self.fixed and not afresh else None
            return self.shrinkage(gram, n, self.scale, start, self.count <= _MOST_TUNED_STEPS)
        if self.fixed is not None and self.count > _MOST_TUNED_STEPS:
            return solve_penalised(gram, penalty_of, self.fixed.log_smoothing, n, self.scale)
        start = self.fixed.log_smoothing if self.fixed and self.count > _FRESH_STEPS else None
        return solve_reml(gram, penalty_of, n, self.scale, start)

    @property
    def _has_random_curves(self) -> bool:
        """Clusters' own curves hide a curve in their index far more than the noise does."""
        return any(term.tied for term in self.problem.mixed)

    def _prior(self, weights: Array) -> Prior:
        prior = Prior.of(self.problem, self.matrix.layout, weights.sum())
        if self.whole is None:
            return prior
        return prior.behind_effects(self.whole[:-1, :-1], self.gram[:-1, :-1])

    def _choose_prior(self, prior: Prior, gram: Array, weights: Array) -> None:
        """Settle the form of the prior. `gram` is the one that will be smoothed."""
        n = self.problem.free_rows
        held = self.problem.instruments.endogenous if self.problem.instruments else None
        freed = freed_directions(self.matrix.layout, prior, gram, n, self.problem.n_sites, held)
        if self.problem.family.is_hazard:
            freed = np.hstack([freed, baseline_directions(self.problem, self.matrix.layout, gram)])
        ways = local_centrings(self.matrix.layout, self.gram, weights) if self.centres else []
        given = gram, n, self.scale
        self.shrinkage = Shrinkage(prior, freed).centred(ways, *given).pruned(*given)


def _shared_edf(fit: SplineFit, own: Array, covariance: Array, posterior: Array) -> Array:
    """Share the edf among the columns by how far each curve's prior variance has fallen.

    That is its part of the trace, unless the prior ties curves together, when a part of the trace
    can be negative. `covariance` and `posterior` are those of the parameters `own`.
    """
    column, size = fit.layout.column_of, len(fit.column_edf)
    learnt = np.zeros(size)
    for j in np.unique(column[own]):
        block = np.ix_(column[own] == j, column[own] == j)
        learnt[j] = np.sum(1 - np.linalg.solve(covariance[block], posterior[block]).diagonal())
    levels, learnt = (
        np.bincount(column, fit.layout.is_level),
        learnt.clip(1e-12 * (learnt != 0)),
    )
    return levels + learnt * (fit.column_edf.sum() - levels.sum()) / max(learnt.sum(), 1e-300)


def _diagonalised(fit: SplineFit) -> SplineFit:
    """Change to parameters in which the penalty is diagonal, by a pivoted LDL' of its inverse."""
    own = np.flatnonzero(fit.layout.is_shape)
    unit = np.sqrt(fit.inverse.diagonal()[own])
    covariance = inverted(fit.penalty[np.ix_(own, own)] * np.outer(unit, unit), inverse)
    posterior = fit.inverse[np.ix_(own, own)] / np.outer(unit, unit)
    fit = replace(fit, column_edf=_shared_edf(fit, own, covariance, posterior))
    root, pivots, _, _ = scipy.linalg.lapack.dpstrf(covariance, tol=0, lower=True)
    own, root = own[pivots - 1], np.tril(root) * unit[pivots - 1, None]
    reparameterisation, back, penalty = (
        np.eye(fit.layout.size),
        np.eye(fit.layout.size),
        np.zeros(fit.layout.size),
    )
    reparameterisation[np.ix_(own, own)], penalty[own] = (
        root / root.diagonal(),
        root.diagonal() ** -2.0,
    )
    back[np.ix_(own, own)] = scipy.linalg.lapack.dtrtri(root / root.diagonal(), lower=True)[0]
    return replace(
        fit,
        layout=replace(fit.layout, reparameterisation=reparameterisation),
        params=back @ fit.params,
        inverse=congruent(back, fit.inverse),
        penalty=penalty,
        gram=None
        if fit.gram is None
        else reparameterisation.T @ fit.gram @ scipy.linalg.block_diag(reparameterisation, 1),
        weighting=None if fit.weighting is None else reparameterisation.T @ fit.weighting @ back.T,
    )


def _known_gram(problem: Problem, earlier: SplineFit | None) -> Array | None:
    """The Gram matrix of an `earlier` fit at the same weights, about that fit's levels.

    Its last entry, which weighed equations do not use, is left out.
    """
    if earlier is None or earlier.gram is None or problem.errors is None:
        return None
    if problem.relative_variance is not None:
        return None
    layout, square, side = earlier.layout, earlier.gram[:, :-1], earlier.gram[:, -1]
    back = layout.coordinate_maps[1]
    side = back.T @ (side + square @ (earlier.params * layout.is_shape))
    return np.block([[back.T @ square @ back, side[:, None]], [side, 0]])


def fit_spline(
    problem: Problem,
    *,
    scale: float | None,
    n_basis: int | None = None,
    maxiter: int = MAXITER,
    start: Array | None = None,
    style: Style = CURVATURE,
    earlier: SplineFit | None = None,
    near: SplineFit | None = None,
) -> SplineFit:
    """Fit curves, constants and random effects. `scale` is None if it is to be estimated.

    For a non-Gaussian family, REML is applied to each step's working linear model. One random
    effect is integrated out by quadrature where it can be, and others by Laplace's method. `start`
    is a linear predictor to begin from. An `earlier` fit, to the same rows under another noise,
    gives both that and the layout. The variances of random effects begin at those of that fit, or
    of one that is `near`.
    """
    if earlier is None:
        check_size(problem, scale)
        standard = standardise(problem)
        layout = Layout.of(problem, standard.mix, n_basis, style)
    else:
        layout, start = replace(earlier.layout, reparameterisation=None), earlier.eta
        levels = np.bincount(layout.column_of, earlier.params * layout.is_level)
        standard = Standard(layout.mix, levels)
    linear = problem.family.is_linear
    keep = not linear or problem.random is not None or bool(problem.absorbed)
    base = problem.x @ (standard.mix @ standard.anchor)
    base += problem.offset
    matrix = SplineMatrix(layout, problem.x, problem.indexes, keep)
    steps = _Steps(problem, matrix, base, scale, _known_gram(problem, earlier))
    steps.centres = style.centres
    if (near := near or earlier) and near.random:
        steps.near = [term.covariance / near.scale for term in near.random.terms]
    if problem.instruments:
        first = partial(fit_spline, scale=None, n_basis=n_basis, style=style)
        steps.first_stage = (
            earlier.first_stage if earlier else fit_first_stage(problem, layout, first)
        )
    start = problem.family.start(problem.y, problem.weights) if start is None else start
    integrated, tolerance = (
        can_integrate(problem, scale),
        NEARLY_STILL if steps.tuned else _TOLERANCE,
    )
    try:
        if integrated:
            marginal = Marginal(problem, matrix, base, steps.given_sd)
            end, posterior = marginal.maximise(start, tolerance, maxiter)
            steps.random = posterior.effects
        else:
            end = reweight(problem, start, steps, tolerance, maxiter)
    except np.linalg.LinAlgError:
        raise SemivaryError(
            "The terms are too nearly collinear to be fitted. Remove or combine some."
        ) from None
    family, eta, fixed, separated = end.family, end.eta, steps.fixed, end.separated
    assert fixed is not None
    if not end.converged:
        eta = steps.predictor(end.params)
        mean = family.inside(family.mean(eta))
        if np.isnan(mean).any():
            raise family.impossible_means()
        separated |= not family.has_scale and bool(family.variance(mean).min() < 1e-10)

    column_edf, estimate = np.bincount(layout.column_of, fixed.edf), fixed.scale
    if steps.scale is None and steps.random is None:
        estimate = estimate_scale(problem, family, eta, column_edf.sum())
    fit = SplineFit(
        family=family,
        eta=eta,
        column_edf=column_edf,
        scale=float(estimate),
        free_scale=scale is None,
        random=steps.random,
        converged=bool(end.converged and (steps.mixed or fixed).converged),
        separated=separated,
        layout=layout,
        params=end.params + np.where(layout.is_level, standard.anchor[layout.column_of], 0),
        inverse=fixed.inverse,
        penalty=fixed.penalty,
        weighting=steps.weighting,
        first_stage=steps.first_stage,
        absorbed=steps.absorbed,
        integrated=integrated,
    )
    if linear and steps.random is None and steps.whole is None and len(problem) > _MANY_ROWS:
        square, side = steps.gram[:-1, :-1], steps.gram[:-1, -1]
        fit = replace(fit, gram=np.column_stack([square, side - square @ end.params]))
    return _diagonalised(fit) if steps.shrinkage else fit
