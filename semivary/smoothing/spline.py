"""The penalised spline fit: iteratively reweighted least squares, with REML at every step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from semivary._arrays import Array, invert
from semivary.errors import SemivaryError
from semivary.families import Working
from semivary.smoothing.confounding import freed_directions
from semivary.smoothing.fit import Fit, estimate_scale
from semivary.smoothing.gls import RandomEffects
from semivary.smoothing.identify import check_identified, check_size
from semivary.smoothing.laplace import cluster_blocks, laplace_tilt
from semivary.smoothing.layout import CURVATURE, Layout, Style
from semivary.smoothing.matrix import Linear, SplineMatrix
from semivary.smoothing.mixed import MixedSolution, solve_mixed
from semivary.smoothing.prior import Prior
from semivary.smoothing.problem import Problem
from semivary.smoothing.reml import Penalised, solve_penalised, solve_reml
from semivary.smoothing.reweighting import NEARLY_STILL, Solved, reweight
from semivary.smoothing.shrinkage import Shrinkage
from semivary.smoothing.standardise import Standard, standardise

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


@dataclass(frozen=True, eq=False)
class SplineFit(Fit):
    """`inverse` is H^-1: times the scale, the Bayesian covariance of `params`.

    `gram` is B'W times B and the residuals, where keeping it spares a pass over many rows.
    """

    layout: Layout
    params: Array
    inverse: Array
    penalty: Array
    gram: Array | None = None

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
        self.shrinkage: Shrinkage | None = None
        self.count, self.gram = 0, np.zeros((0, 0))
        self.tuned = bool(len(problem.columns.curves)) or problem.random is not None

    def predictor(self, params: Array) -> Array:
        """The linear predictor; `base` holds the offset and the anchor."""
        eta = self.matrix.dot(params)
        eta += self.base
        if self.random is not None:
            eta += self.random.total(self.problem.mixed)
        return eta

    @property
    def random(self) -> RandomEffects | None:
        return self.mixed.random if self.mixed else None

    def __call__(self, working: Working, eta: Array) -> Solved:
        problem = self.problem
        linear = problem.family.is_linear
        response = (problem.y if linear else eta + working.residual) - self.base
        laplace = self.count > 1 and problem.random is not None and problem.filter is None
        drift = working.family.drift(eta) if laplace else None
        self.fixed = fixed = self._solve(working.weights, response, drift)
        edf = fixed.edf.sum() + (self.random.edf if self.random else 0) if self.tuned else 0
        edf = edf or problem.family.is_location * len(fixed.params)
        return Solved(self.predictor(fixed.params), fixed.params, fixed.penalty, fixed.scale, edf)

    def _solve(self, weights: Array, response: Array, drift: Array | None) -> Penalised:
        layout, n = self.matrix.layout, len(self.problem)
        linear = Linear.of(self.problem, self.matrix, weights, response)
        self.gram = gram = linear.gram
        if not self.count:
            check_identified(self.problem, layout, gram)
        afresh = layout.shrinks and len(layout.columns.curves) > 0 and self.count in _PRIOR_STEPS
        if afresh:
            self.shrinkage = self._shrinkage(weights, gram)
        self.count += 1
        if self.problem.random is not None:
            crossed, within = cluster_blocks(linear)
            tilt = None
            if self.mixed is not None and drift is not None:
                tilt = laplace_tilt(linear, self.mixed, crossed, weights * drift)
            smoothing = self.shrinkage or layout.penalty_of
            hidden = afresh and any(term.tied for term in self.problem.mixed)
            self.mixed = solve_mixed(
                gram, crossed, within, smoothing, n, self.scale, self.mixed, tilt, afresh, hidden
            )
            if hidden and self.shrinkage:
                # Clusters' own curves hide a curve in their index far more than the noise does.
                reduced = gram - crossed.T @ (self.mixed.conditional @ crossed)
                prior = self.shrinkage.prior.behind_effects(gram[:-1, :-1], reduced[:-1, :-1])
                self.shrinkage = replace(self.shrinkage, prior=prior, start=None)
                self.mixed = solve_mixed(
                    gram, crossed, within, self.shrinkage, n, self.scale, self.mixed, tilt, True
                )
            return self.mixed.fixed
        if self.shrinkage is not None:
            start = self.fixed.log_smoothing if self.fixed and not afresh else None
            return self.shrinkage(gram, n, self.scale, start, self.count <= _MOST_TUNED_STEPS)
        if self.fixed is not None and self.count > _MOST_TUNED_STEPS:
            return solve_penalised(gram, layout.penalty_of, self.fixed.log_smoothing, n, self.scale)
        start = self.fixed.log_smoothing if self.fixed and self.count > _FRESH_STEPS else None
        return solve_reml(gram, layout.penalty_of, n, self.scale, start)

    def _shrinkage(self, weights: Array, gram: Array) -> Shrinkage:
        problem, layout = self.problem, self.matrix.layout
        prior = Prior.of(problem, layout, weights.sum())
        return Shrinkage(prior, freed_directions(layout, prior, gram, len(problem))).pruned(
            gram, len(problem), self.scale
        )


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
        np.bincount(column, fit.layout.order_of == 0),
        learnt.clip(1e-12 * (learnt != 0)),
    )
    return levels + learnt * (fit.column_edf.sum() - levels.sum()) / max(learnt.sum(), 1e-300)


def _diagonalised(fit: SplineFit) -> SplineFit:
    """Change to parameters in which the penalty is diagonal, by a pivoted LDL' of its inverse."""
    own = np.flatnonzero(fit.layout.order_of > 0)
    unit = np.sqrt(fit.inverse.diagonal()[own])
    covariance = invert(fit.penalty[np.ix_(own, own)] * np.outer(unit, unit))[0]
    posterior = fit.inverse[np.ix_(own, own)] / np.outer(unit, unit)
    fit = replace(fit, column_edf=_shared_edf(fit, own, covariance, posterior))
    root, pivots, _, _ = scipy.linalg.lapack.dpstrf(covariance, tol=0, lower=True)
    own, root = own[pivots - 1], np.tril(root) * unit[pivots - 1, None]
    turn, back, penalty = (
        np.eye(fit.layout.size),
        np.eye(fit.layout.size),
        np.zeros(fit.layout.size),
    )
    turn[np.ix_(own, own)], penalty[own] = root / root.diagonal(), root.diagonal() ** -2.0
    back[np.ix_(own, own)] = scipy.linalg.lapack.dtrtri(root / root.diagonal(), lower=True)[0]
    return replace(
        fit,
        layout=replace(fit.layout, turn=turn),
        params=back @ fit.params,
        inverse=back @ fit.inverse @ back.T,
        penalty=penalty,
        gram=None if fit.gram is None else turn.T @ fit.gram @ scipy.linalg.block_diag(turn, 1),
    )


def fit_spline(
    problem: Problem,
    *,
    scale: float | None,
    n_basis: int | None = None,
    maxiter: int = MAXITER,
    start: Array | None = None,
    style: Style = CURVATURE,
    earlier: SplineFit | None = None,
) -> SplineFit:
    """Fit curves, constants and random effects. `scale` is None if it is to be estimated.

    For a non-Gaussian family, REML is applied to each step's working linear model; the
    random effects' covariance gets the further term of the Laplace approximation. `start` is a
    linear predictor to begin from. An `earlier` fit, to the same rows under another noise, gives
    both that and the layout.
    """
    if earlier is None:
        check_size(problem)
        standard = standardise(problem)
        layout = Layout.of(problem, standard.mix, n_basis, style)
    else:
        layout, start = replace(earlier.layout, turn=None), earlier.eta
        levels = np.bincount(layout.column_of, earlier.params * (layout.order_of == 0))
        standard = Standard(layout.mix, levels)
    linear = problem.family.is_linear
    keep = not linear or problem.random is not None
    base = problem.x @ (standard.mix @ standard.anchor)
    base += problem.offset
    steps = _Steps(problem, SplineMatrix(layout, problem.x, problem.indexes, keep), base, scale)
    start = problem.family.start(problem.y, problem.weights) if start is None else start
    try:
        end = reweight(problem, start, steps, NEARLY_STILL if steps.tuned else _TOLERANCE, maxiter)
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
    if scale is None and steps.random is None:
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
        params=end.params + np.where(layout.order_of == 0, standard.anchor[layout.column_of], 0),
        inverse=fixed.inverse,
        penalty=fixed.penalty,
    )
    if linear and steps.random is None and len(problem) > _MANY_ROWS:
        square, side = steps.gram[:-1, :-1], steps.gram[:-1, -1]
        fit = replace(fit, gram=np.column_stack([square, side - square @ end.params]))
    return _diagonalised(fit) if steps.shrinkage else fit
