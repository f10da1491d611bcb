"""The kernel fit: choosing the bandwidth, then the curves and constants at it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array
from semivary.kernel.bandwidth import BandwidthSearch, search_bandwidth
from semivary.kernel.clustered import (
    Variances,
    moment_variances,
)
from semivary.kernel.local import LeastWidths
from semivary.kernel.problem import KernelProblem, Window, given_effects
from semivary.kernel.profile import (
    Profile,
    SingularWindow,
    least_squares,
    profile_linear,
)
from semivary.noise.learning import effects_about
from semivary.solve.fit import Fit, estimate_scale
from semivary.solve.mixed.gls import Precision, RandomEffects
from semivary.solve.problem import Problem
from semivary.solve.spline import MAXITER, SplineFit, fit_spline

#: With random effects the curves use a bandwidth this much larger than the constants'.
CURVE_FACTOR = 1.25


@dataclass(frozen=True, eq=False)
class KernelFit(Fit):
    """A kernel fit. The curves are not stored: they are local fits to the rows, made on demand.

    Attributes
    ----------
    pilot : SplineFit
        Supplies the standardisation, the starting values, and the tests.
    constants : ndarray
        The coefficients of the standardised constant columns, less the pilot's.
    search : BandwidthSearch or None
        In the index's units.
    variances : Variances or None
        The moment estimates, if the random effects were treated as by Sun, Li and Zhang (2012).
    least : LeastWidths or None
        For an adaptive fit, on the index rescaled to [0, 1].
    """

    window: Window
    pilot: SplineFit
    constants: Array
    cv_score: float
    search: BandwidthSearch | None
    variances: Variances | None
    least: LeastWidths | None = None

    @property
    def given_effects(self) -> RandomEffects | None:
        """The random effects that were taken from the response before it was smoothed."""
        return None if self.variances else self.random

    def widths(self, index: Array) -> Array:
        """The half-width of each fitted row's window, in the units of `index`, their own."""
        span = self.pilot.layout.bases[0].period or np.ptp(index)
        least = 0 * index if self.least is None else span * self.least((index - index.min()) / span)
        return np.maximum(least, self.bandwidth)

    @property
    def bandwidth(self) -> float:
        assert self.window.bandwidth is not None
        return self.window.bandwidth

    @property
    def curve_bandwidth(self) -> float:
        return self.bandwidth * (CURVE_FACTOR if self.variances else 1)


class WindowError(Exception):
    """No fit exists. `at` is where it fails and `enough` a bandwidth that works, if known."""

    def __init__(self, at: Array | None = None, enough: float | None = None) -> None:
        self.at, self.enough = at, enough


def fit_kernel(
    problem: Problem,
    pilot: SplineFit,
    window: Window,
    *,
    scale: float | None,
    maxiter: int = MAXITER,
    tick: Callable[[], object] = lambda: None,
) -> KernelFit:
    """Fit by local polynomials. `tick` is called once for each bandwidth tried.

    An adaptive fit smooths the response less the clusters' predicted effects. A plain one treats
    them as Sun, Li and Zhang (2012) do: its constants allow for them, but its curves do not.
    """
    random = noise = None
    if window.adaptive and problem.random is not None:
        random, noise = predicted_effects(problem, pilot)
    local = KernelProblem(given_effects(problem, random), pilot, window)
    if window.adaptive:
        local.widen(local.support.least_widths())
    given = None if window.bandwidth is None else window.bandwidth / local.range
    variances = search = None
    if local.data.random is not None:
        variances, search = _variances(problem, local, window, given, tick)
    elif given is None and problem.clusters is None and _misleads_validation(problem):
        search = _search_nearest(local, tick)
    elif given is None:
        search = _search(local, None, tick)
    if given is None and search is None:
        if local.family.is_linear or problem.clusters is not None:
            raise WindowError
        given = local.grid[0]  # separated in every window; the final fit will say so
    for bandwidth in np.array([given]) if search is None else _candidates(search):
        try:
            fit = local.profile(bandwidth, maxiter)
            break
        except SingularWindow as error:
            at = None if error.at is None else local.low + local.range * error.at
    else:
        enough = local.smallest_working(bandwidth)
        raise WindowError(at, enough and enough * local.range)

    if np.isnan(local.family.inside(local.family.mean(fit.eta))).any():
        raise local.family.impossible_means()
    data, converged = local.data, fit.converged and not pilot.separated
    cv_score = local.score(bandwidth, variances, fit)
    if variances is not None:
        fit, random = _with_random_effects(local, fit, bandwidth, variances)
        noise = variances.noise
    column_edf = np.ones(problem.x.shape[1])
    column_edf[local.curves] = fit.leverage.sum(axis=0)
    eta = np.empty(len(problem))
    eta[data.order] = fit.eta
    if noise is not None:
        estimate = noise
    else:
        plain = replace(problem, relative_variance=None, filter=None)
        estimate = scale or estimate_scale(plain, local.family, eta, column_edf.sum())
    return KernelFit(
        family=local.family,
        eta=eta,
        column_edf=column_edf,
        scale=estimate,
        free_scale=scale is None,
        random=random,
        converged=converged,
        separated=not (converged or local.family.is_location)
        and (pilot.separated or np.abs(fit.local.levels[:, :, 0]).max() > 15),
        window=replace(window, bandwidth=window.bandwidth or float(bandwidth * local.range)),
        pilot=pilot,
        constants=fit.constants,
        cv_score=cv_score,
        search=search and BandwidthSearch(search.bandwidths * local.range, search.scores),
        variances=variances,
        least=local.smoother.least,
    )


def predicted_effects(problem: Problem, pilot: SplineFit) -> tuple[RandomEffects, float]:
    """Predict the clusters' effects about the pilot's mean; and return the noise variance.

    The variances are REML's under independent errors. Under serial ones the pilot's own effects
    leave out the part of a cluster's level that its slow errors can carry.
    """
    white = pilot
    if problem.relative_variance is not None or problem.filter is not None:
        white = fit_spline(
            replace(problem, relative_variance=None, filter=None, errors=None), scale=None
        )
    return effects_about(problem, pilot, white), white.scale


def _candidates(search: BandwidthSearch) -> Array:
    """The best bandwidth, then the larger ones: a window between two nodes may be singular."""
    return search.bandwidths[search.scores.argmin() :]


def _search(
    local: KernelProblem, variances: Variances | None, tick: Callable[[], object]
) -> BandwidthSearch | None:
    def score(bandwidth: float) -> float:
        tick()
        return local.score(bandwidth, variances)

    return search_bandwidth(score, local.grid)


def _misleads_validation(problem: Problem) -> bool:
    """Whether cross-validation would choose badly.

    Under serial errors, a narrow window predicts a row's error from its neighbours'. Under a gamma
    of uneven variance, a few huge values from the noisy rows make up the whole score.
    """
    family = problem.family
    skewed = family.has_scale and not (family.is_normal or family.is_shaped)
    uneven = problem.errors is not None or problem.relative_variance is not None
    return problem.is_serial or (skewed and uneven)


def _search_nearest(local: KernelProblem, tick: Callable[[], object]) -> BandwidthSearch | None:
    """Find the local fit that is nearest the pilot, whose smoothing allows for the noise."""
    data = local.data
    target = local.pilot.eta[data.order]
    weights = local.family.working(data.y, target, data.weights).weights

    def distance(bandwidth: float) -> float:
        tick()
        try:
            fit = local.profile(bandwidth)
        except (SingularWindow, np.linalg.LinAlgError):
            return np.inf
        return float(np.mean(weights * (fit.eta - target) ** 2)) if fit.converged else np.inf

    return search_bandwidth(distance, local.grid)


def _variances(
    problem: Problem,
    stated: KernelProblem,
    window: Window,
    given: float | None,
    tick: Callable[[], object],
) -> tuple[Variances, BandwidthSearch | None]:
    """Estimate the variances with every coefficient varying, and then choose the bandwidth.

    The variances stay frozen in that search. Re-estimated, they would absorb any bias and
    the widest window would win. If some column cannot vary, the stated model stands in.
    """
    at = None
    for local in (KernelProblem(problem, stated.pilot, window, all_varying=True), stated):
        first = None if given else _search(local, None, tick)
        bandwidth = first.best if first else given
        if bandwidth is None:
            continue
        try:
            residuals = local.data.y - local.profile(bandwidth, MAXITER).eta
        except SingularWindow as error:
            at = None if error.at is None else local.low + local.range * error.at
            continue
        data = local.data
        assert data.clusters is not None and data.random is not None
        variances = moment_variances(residuals, data.weights, data.clusters, data.random)
        return variances, None if given else _search(local, variances, tick)
    enough = given and stated.smallest_working(given)
    raise WindowError(at, enough and enough * stated.range)


def _with_random_effects(
    local: KernelProblem, fit: Profile, bandwidth: float, variances: Variances
) -> tuple[Profile, RandomEffects]:
    """Re-estimate the constants by GLS, refit the curves more widely, and predict the effects."""
    data = local.data
    assert data.clusters is not None and data.random is not None
    precision = Precision(data.weights, data.clusters, data.random, variances.root)
    constants = fit.constants + least_squares(
        fit.adjusted, precision(fit.adjusted), data.y - fit.eta
    )
    known = replace(
        data, constant=data.constant[:, :0], offset=data.offset + data.constant @ constants
    )
    smoother = local.smoother.using(CURVE_FACTOR * bandwidth)
    final = profile_linear(smoother, known, smoother.distinct)
    random = precision.effects(data.y - final.eta, variances.noise)
    eta = final.eta + random.predictor(data.random, data.clusters)
    return replace(final, constants=constants, eta=eta), random
