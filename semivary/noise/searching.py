"""The rows as a search should see them, once their noise is known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.families import Family
from semivary.noise.learning import error_sizes
from semivary.noise.model import Noise, Request, reader
from semivary.noise.residuals import Residuals
from semivary.noise.robust import robust_residuals
from semivary.noise.serial import Correlation
from semivary.noise.slopes import direction
from semivary.noise.spatial import with_fine_detail
from semivary.noise.survey import DesignEffects
from semivary.noise.tails import find_outliers
from semivary.noise.variance import MEAN
from semivary.settings.noise import CURVE_LEVERAGE, LARGEST_CORRELATION, ROW_EVIDENCE
from semivary.solve.problem import Columns, Problem
from semivary.solve.spline import SplineFit, fit_spline

#: Where an ARMA's two parts all but cancel, the standard error means little. It is cut to this.
_LONGEST_STEP = 0.25


def misleads_search(noise: Noise, problem: Problem) -> bool:
    """Whether a search that knew nothing of the noise must be run again."""
    family, variance = problem.family, noise.variance
    if problem.sample is not None:
        return True
    if not noise.filtered:  # a first search weights rows by its own dispersion and cluster levels
        linearised = family.is_shaped or (problem.absorbed is not None and not family.is_linear)
        mapped = noise.mode == "auto" and any(own.is_surface for own in problem.smooths)
        return noise.adopted or linearised or mapped or problem.for_selection() is not problem
    if variance and family.is_discrete and all(piece.key == MEAN for piece in variance.pieces):
        variance = None
    return bool(noise.correlation or variance or noise.slopes or noise.tails or family.is_shaped)


def has_influential_outlier(stated: Problem, pilot: Problem, fit: SplineFit, noise: Noise) -> bool:
    """Whether one row could have had a term selected, in a `fit` to the `pilot`'s columns."""
    if noise.filtered or noise.mode != "auto":
        return False
    return _own_variances(stated, Residuals(noise.apply(pilot), fit), noise) is not None


def first_search(problem: Problem) -> Problem:
    """A family whose shape is yet to be fitted begins with least squares, on the link's scale."""
    if problem.absorbed:
        return _about_fixed_effects(problem)
    if not problem.family.is_shaped:
        return problem
    start = problem.family.start(problem.y, problem.weights)
    return replace(problem, y=start, family=Family.of("gaussian"))


def _about_fixed_effects(problem: Problem) -> Problem:
    """Without the clusters, and in the working model of the fixed effects and a constant."""
    problem = replace(problem, clusters=None, others=())
    if problem.family.is_linear:
        return problem
    level = Columns(("Intercept",), np.array([-1]), np.zeros(1, int), np.zeros(1, bool), 0, ((),))
    null = replace(problem, x=problem.x[:, :1], columns=level, indexes=(), smooths=())
    fit = fit_spline(null, scale=problem.family.known_scale)
    working = null.working(fit.family, fit.eta)
    linear = replace(problem, family=Family.of("gaussian"), trials=None)
    return replace(linear, y=fit.eta + working.residual, weights=working.weights)


def search_problem(
    stated: Problem, pilot: Problem, fit: SplineFit, noise: Noise, request: Request
) -> Problem:
    """The stated columns, in the Gaussian working model of a `fit` to the `pilot`'s columns."""
    if pilot.sample is not None:
        return _under_design(stated, pilot, fit, request)
    noisy, wider = noise.apply(pilot), _with_slopes(pilot.for_selection(), fit, noise, request)
    residuals = Residuals(noisy, fit)
    linear = replace(stated, family=Family.of("gaussian"), trials=None)
    if noise.filtered:
        return _reweighted(linear, wider, residuals, noise, request)
    working = fit.working(noisy)
    linear = replace(linear, y=fit.eta + working.residual, weights=working.weights)
    noise = with_fine_detail(noise, noisy, fit, request.sites)
    own = _own_variances(stated, residuals, noise)
    if wider is pilot and not noise.only_smooths and own is None:
        return linear
    if noise.correlation:
        pairs = noise.timeline(pilot.clusters).n_pairs
        noise = replace(noise, correlation=_more_persistent(noise.correlation, pairs))
    sizes, factor = error_sizes(residuals, noise, fit, None, wider), 1 / working.weights.mean()
    errors = noise.error_covariance(pilot, sizes, wider.mixed)
    errors = replace(errors, sensitivity=None, absorbed=stated.absorbed)
    if own is not None:
        shared = 1.0 if errors.relative_variance is None else errors.relative_variance
        errors = replace(errors, relative_variance=shared * own)
    return replace(
        linear,
        weights=working.weights * factor,
        random=None,
        others=(),
        errors=errors.at_weights_times(factor),
    )


def _own_variances(stated: Problem, residuals: Residuals, noise: Noise) -> Array | None:
    """How much each row's variance is raised, so that no one row is evidence for a term.

    A row with the standardised deleted residual z, the leverage h on a term and the variance v adds
    z^2 h / (1 - h + v h) to that term's score statistic. This is the least v that holds it to
    `ROW_EVIDENCE`. Raising the variance of every outlier would drop an effect that is large in a
    few rows, and matters on average.
    """
    fit = residuals.fit
    if fit.family.is_shaped or not fit.free_scale:
        return None
    variances = 1.0 if noise.relative_variance is None else noise.relative_variance
    squares, rest = residuals.within**2, (1 - residuals.leverage).clip(0.01)
    studentised = (residuals.within / np.sqrt(variances))[residuals.sample] / np.sqrt(rest)
    if not len(find_outliers(studentised)):
        return None
    level = np.mean(squares / variances)
    squares[residuals.sample] /= rest**2
    squares /= variances * level * ROW_EVIDENCE
    weights, x = residuals.working.weights / variances, stated.x
    rows, means = np.flatnonzero(squares > 1), weights @ x / weights.sum()
    totals = np.einsum("i,ij,ij->j", weights, x, x) - weights.sum() * means**2
    shares = (x[rows] - means) ** 2 / np.where(totals > 0, totals, np.inf)
    leverage = CURVE_LEVERAGE * weights[rows] * shares.max(axis=1, initial=1 / weights.sum())
    own = np.ones(len(squares))
    own[rows] += (squares[rows] - 1 / leverage.clip(max=1)).clip(0)
    return own if own.max() > 1 else None


def _under_design(stated: Problem, pilot: Problem, fit: SplineFit, request: Request) -> Problem:
    working = fit.working(pilot)
    errors = replace(DesignEffects(pilot, fit, request).for_search(), absorbed=stated.absorbed)
    factor = 1 / working.weights.mean()
    return replace(
        stated,
        family=Family.of("gaussian"),
        trials=None,
        y=fit.eta + working.residual,
        weights=working.weights * factor,
        errors=errors.at_weights_times(factor),
    )


def _more_persistent(correlation: Correlation, pairs: int) -> Correlation:
    """Raise each partial autocorrelation by its standard error.

    The evidence for a slow curve is inversely proportional to the errors' long-run variance, which
    is poorly known, and is understated most when slow errors have passed for a curve.
    """
    partial = np.array(correlation.partial)
    steps = (max(pairs, 1) * (1 - partial**2)) ** -0.5
    if (ma := correlation.ma) is not None and len(partial):
        steps *= (1 + ma * partial[0]) / max(abs(ma + partial[0]), 1e-6)
    raised = np.tanh(np.arctanh(partial) + steps.clip(max=_LONGEST_STEP)).clip(
        max=LARGEST_CORRELATION
    )
    return replace(correlation, partial=tuple(raised.tolist()))


def _with_slopes(problem: Problem, fit: SplineFit, noise: Noise, request: Request) -> Problem:
    """Give the clusters the slopes that they showed."""
    random = problem.random
    if random is None and problem.absorbed:
        random = np.ones((len(problem), 1))
    if not noise.slopes or random is None:
        return problem
    read = reader(request.x, request.indexes, fit.eta)
    for name in noise.slopes:
        wider = np.column_stack([random, direction(read, *name)])
        random = wider if np.linalg.cond(wider / np.linalg.norm(wider, axis=0)) < 1e3 else random
    return replace(problem, random=random)


def _reweighted(
    linear: Problem, wider: Problem, residuals: Residuals, noise: Noise, request: Request
) -> Problem:
    """For generalised least squares, which draws heavy tails in too."""
    variances: Array | float = noise.variances(request, residuals.fit, wider.clusters)
    robust = robust_residuals(residuals, variances)
    weights = robust.residuals.working.weights
    return replace(
        linear,
        y=robust.residuals.fit.eta + robust.pseudo_residuals / np.sqrt(weights),
        weights=weights if noise.relative_variance is None else weights / noise.relative_variance,
        random=wider.random,
        others=wider.others,
        filter=residuals.problem.filter,
    )
