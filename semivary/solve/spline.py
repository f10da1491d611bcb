"""The penalised spline fit: iteratively reweighted least squares, with REML at every step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from semivary._arrays import Array, inverse
from semivary._blocks import congruent, inverted
from semivary.errors import SemivaryError
from semivary.solve.first_stage import fit_first_stage
from semivary.solve.fit import Fit, estimate_scale
from semivary.solve.identify import check_size
from semivary.solve.layout import CURVATURE, Layout, Style
from semivary.solve.marginal import Marginal
from semivary.solve.matrix.instrumented import FirstStage
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.mixed.quadrature import can_integrate
from semivary.solve.problem import Problem
from semivary.solve.reweighting import NEARLY_STILL, reweight
from semivary.solve.standardise import Standard, standardise
from semivary.solve.steps import Steps

MAXITER = 100
#: Iteration ends when the fit moves by less than this many standard errors, all rows together.
#: A search for smoothing parameters or variances is less exact, and ends when nearly still.
_TOLERANCE = 1e-6
#: Up to this many rows, inference forms the Gram matrix anew, exactly as it does for a saved fit.
_MANY_ROWS = 50_000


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
        layout = self.layout
        values = np.empty((len(at), len(chosen)))
        for i in np.unique(layout.columns.index[chosen]):
            own = layout.columns.index[chosen] == i
            table = np.column_stack(
                [layout.to_user[layout.span(j)] @ self.params for j in chosen[own]]
            )
            values[:, own] = (
                table if i < 0 else layout.bases[i].combine(at, layout.naturals[i] @ table)
            )
        return values

    def predictor(self, x: Array, indexes: tuple[Array, ...]) -> Array:
        """The linear predictor for new rows, without offset or random effects."""
        return SplineMatrix(self.layout, x, indexes).dot(self.params)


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
    if np.count_nonzero(fit.penalty) == len(own):  # it is so already
        layout = replace(fit.layout, reparameterisation=np.eye(fit.layout.size))
        return replace(fit, layout=layout, penalty=fit.penalty.diagonal().copy())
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
    is a linear predictor to begin from. An `earlier` fit, to the same rows under another noise or
    with outliers drawn in, gives both that and the layout. The variances of random effects begin
    at those of that fit, or of one that is `near`.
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
    steps = Steps(problem, matrix, base, scale, _known_gram(problem, earlier))
    steps.centres, steps.identified = style.centres, earlier is not None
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
