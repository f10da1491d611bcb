"""The kernel fit: choosing the bandwidth, then the curves and constants at it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array
from semivary.smoothing.bandwidth import GRID, BandwidthSearch, search_bandwidth
from semivary.smoothing.clustered import (
    Variances,
    held_out_residuals,
    leave_cluster_out,
    moment_variances,
    root_of,
)
from semivary.smoothing.fit import Fit, estimate_scale
from semivary.smoothing.gls import Precision, RandomEffects
from semivary.smoothing.local import LocalSmoother
from semivary.smoothing.problem import Problem
from semivary.smoothing.profile import (
    TOLERANCE,
    Profile,
    SingularWindow,
    Sorted,
    least_squares,
    profile_likelihood,
    profile_linear,
)
from semivary.smoothing.spline import MAXITER, SplineFit
from semivary.smoothing.windows import KERNELS, reach

#: With random effects the curves use a bandwidth this much larger than the constants'.
CURVE_FACTOR = 1.25
#: Nodes per bandwidth, where fits are interpolated: in the search, and in a final local likelihood.
_SEARCH_NODES, FINAL_NODES = 8, 40
#: The search for a bandwidth needs only this accuracy from a local likelihood, in so many steps.
_SEARCH_TOLERANCE, _SEARCH_STEPS = 0.02, 12


@dataclass(frozen=True)
class Window:
    """The user's choice of local fit. `bandwidth` is in the index's units; None to search."""

    bandwidth: float | None = None
    degree: int = 1
    kernel: str = "epanechnikov"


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
    """

    window: Window
    pilot: SplineFit
    constants: Array
    cv_score: float
    search: BandwidthSearch | None
    variances: Variances | None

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


class KernelProblem:
    """A problem laid out for local fits, on an index rescaled to [0, 1].

    The pilot's levels go into the offset, so the local fits work on small numbers. With
    `all_varying`, every column gets a curve.
    """

    def __init__(
        self, problem: Problem, pilot: SplineFit, window: Window, all_varying: bool = False
    ) -> None:
        (index,) = problem.indexes
        layout, columns = pilot.layout, problem.columns
        self.pilot, self.family = pilot, pilot.family
        self.low, self.range = index.min(), np.ptp(index)
        self.curves = np.arange(problem.x.shape[1]) if all_varying else columns.curves
        self.constants = np.setdiff1d(columns.constants, self.curves)
        self.anchor = pilot.params[layout.order_of == 0]
        order = np.argsort(index, kind="stable")
        x = problem.x[order] @ layout.mix
        unit = (index[order] - self.low) / self.range
        varying = np.ascontiguousarray(x[:, self.curves])
        self.smoother = LocalSmoother(
            unit, varying, 1.0, window.degree, KERNELS[window.kernel], strict=not pilot.separated
        )
        self.data = Sorted(
            y=problem.y[order],
            constant=x[:, self.constants],
            weights=problem.weights[order],
            offset=problem.offset[order] + x @ self.anchor,
            order=order,
            clusters=None if problem.clusters is None else problem.clusters[order],
            random=None if problem.random is None else problem.random[order],
        )
        self._kept: dict[float, Array] = {}

    def start(self, smoother: LocalSmoother, nodes: Array) -> Array:
        """Local coefficients to begin from: the pilot's curves, projected on each window."""
        layout = self.pilot.layout
        params = np.where(layout.order_of > 0, self.pilot.params, 0)
        table = np.column_stack([params[layout.column_of == j] for j in self.curves])
        # The pilot's mean and slope over three points across the window.
        points = np.clip(nodes[:, None] + smoother.bandwidth * np.array([-0.55, 0, 0.55]), 0, 1)
        values = (
            layout.bases[0](self.low + self.range * points.ravel()) @ layout.naturals[0] @ table
        )
        values = values.reshape(len(nodes), 3, -1)
        if not smoother.degree:
            return values.mean(axis=1)
        slope = (values[:, 2] - values[:, 0]) / (points[:, 2:] - points[:, :1])
        level = values.mean(axis=1) - slope * (points.mean(axis=1) - nodes)[:, None]
        return np.hstack([level, slope * reach(smoother.bandwidth)])

    def profile(self, bandwidth: float, maxiter: int | None = None) -> Profile:
        """Fit at one bandwidth: in full if `maxiter` is given, else well enough to score it."""
        smoother = self.smoother.using(bandwidth)
        if self.family.is_linear:
            nodes = smoother.distinct if maxiter else smoother.nodes(_SEARCH_NODES, 300_000)
            return profile_linear(smoother, self.data, nodes)
        nodes = smoother.nodes(FINAL_NODES) if maxiter else smoother.nodes(_SEARCH_NODES, 0)
        start = self.start(smoother, nodes), np.zeros(len(self.constants))
        effort = (TOLERANCE, maxiter) if maxiter else (_SEARCH_TOLERANCE, _SEARCH_STEPS)
        return profile_likelihood(smoother, self.data, self.family, nodes, start, *effort)

    def score(
        self, bandwidth: float, variances: Variances | None = None, fit: Profile | None = None
    ) -> float:
        """The mean held-out deviance, leaving out each row or each cluster.

        With `variances` it is the clusters' mean Mahalanobis distance instead.
        """
        data, family = self.data, self.family
        try:
            if fit is None and not (family.is_linear and data.clusters is not None):
                fit = self.profile(bandwidth)
                if not fit.converged:
                    return np.inf
            eta = data.offset if fit is None else fit.eta
            working = family.working(data.y, eta, data.weights)
            if data.clusters is None:
                assert fit is not None
                held_out = working.residual * fit.leave_one_out()
            else:
                left = self._left(bandwidth, eta + working.residual, working.weights)
                precision = Precision(
                    working.weights, data.clusters, data.random, root_of(variances)
                )
                held_out = held_out_residuals(left, precision)
                if variances:
                    distance = held_out @ precision(held_out[:, None])[:, 0]
                    return float(distance / variances.noise / (data.clusters.max() + 1))
        except (SingularWindow, np.linalg.LinAlgError):
            return np.inf
        mean = family.mean(eta + working.residual - held_out)
        return family.deviance(data.y, mean, data.weights) / float(data.weights.sum())

    def _left(self, bandwidth: float, response: Array, weights: Array) -> Array:
        """The working response and the constant columns, less their fits from other clusters.

        With random effects the grid is scanned twice, so the first scan's results are kept.
        """
        if bandwidth in self._kept:
            return self._kept[bandwidth]
        data = self.data
        assert data.clusters is not None
        responses = np.column_stack([response - data.offset, data.constant])
        left = leave_cluster_out(self.smoother.using(bandwidth), weights, responses, data.clusters)
        if self.family.is_linear and data.random is not None and not data.constant.size:
            self._kept[bandwidth] = left
        return left

    def smallest_working(self, bandwidth: float) -> float | None:
        """A bandwidth a little above `bandwidth` at which no window is singular."""
        while bandwidth < GRID[0]:
            bandwidth *= 1.1
            try:
                self.profile(bandwidth, MAXITER)
            except SingularWindow:
                continue
            return bandwidth
        return None


def fit_kernel(
    problem: Problem,
    pilot: SplineFit,
    window: Window,
    *,
    scale: float | None,
    maxiter: int = MAXITER,
    tick: Callable[[], object] = lambda: None,
) -> KernelFit:
    """Fit by local polynomials. `tick` is called once for each bandwidth tried."""
    local = KernelProblem(problem, pilot, window)
    given = None if window.bandwidth is None else window.bandwidth / local.range
    variances = search = None
    if problem.random is not None:
        variances, search = _variances(problem, local, window, given, tick)
    elif given is None and problem.filter is not None and problem.clusters is None:
        search = _search_nearest(local, tick)
    elif given is None:
        search = _search(local, None, tick)
    if given is None and search is None:
        if local.family.is_linear or problem.clusters is not None:
            raise WindowError
        given = GRID[0]  # separated in every window; the final fit will say so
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
    data, random, converged = local.data, None, fit.converged and not pilot.separated
    cv_score = local.score(bandwidth, variances, fit)
    if variances is not None:
        fit, random = _with_random_effects(local, fit, bandwidth, variances)
    column_edf = np.ones(problem.x.shape[1])
    column_edf[local.curves] = fit.leverage.sum(axis=0)
    eta = np.empty(len(problem))
    eta[data.order] = fit.eta
    if variances is not None:
        estimate = variances.noise
    else:
        plain = replace(problem, spread=None, filter=None)
        estimate = scale or estimate_scale(plain, local.family, eta, column_edf.sum())
    return KernelFit(
        family=local.family,
        eta=eta,
        column_edf=column_edf,
        scale=estimate,
        free_scale=scale is None,
        random=random,
        converged=converged,
        separated=not converged
        and (pilot.separated or np.abs(fit.local.levels[:, :, 0]).max() > 15),
        window=replace(window, bandwidth=window.bandwidth or float(bandwidth * local.range)),
        pilot=pilot,
        constants=fit.constants,
        cv_score=cv_score,
        search=search and BandwidthSearch(search.bandwidths * local.range, search.scores),
        variances=variances,
    )


def _candidates(search: BandwidthSearch) -> Array:
    """The best bandwidth, then the larger ones: a window between two nodes may be singular."""
    return search.bandwidths[search.scores.argmin() :]


def _search(
    local: KernelProblem, variances: Variances | None, tick: Callable[[], object]
) -> BandwidthSearch | None:
    def score(bandwidth: float) -> float:
        tick()
        return local.score(bandwidth, variances)

    return search_bandwidth(score)


def _search_nearest(local: KernelProblem, tick: Callable[[], object]) -> BandwidthSearch | None:
    """Find the local fit that is nearest the pilot, whose smoothing allows for serial errors.

    Cross-validation cannot: a narrow window predicts a row's error from its neighbours'.
    """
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

    return search_bandwidth(distance)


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
