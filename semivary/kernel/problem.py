"""A problem laid out for local fits, with its fit and its score at any one bandwidth."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array
from semivary.families import Working
from semivary.kernel.bandwidth import GRID, grid_for
from semivary.kernel.clustered import (
    Variances,
    held_out_residuals,
    leave_cluster_out,
    own_pull,
    root_of,
)
from semivary.kernel.least_widths import Support
from semivary.kernel.local import LeastWidths, LocalSmoother
from semivary.kernel.profile import (
    TOLERANCE,
    Profile,
    SingularWindow,
    Sorted,
    profile_likelihood,
    profile_linear,
)
from semivary.kernel.windows import KERNELS
from semivary.solve.mixed.gls import Precision, RandomEffects
from semivary.solve.problem import Problem
from semivary.solve.spline import MAXITER, SplineFit

#: Nodes per bandwidth, where fits are interpolated: in the search, and in a final local likelihood.
_SEARCH_NODES, FINAL_NODES = 8, 40
#: The search for a bandwidth needs only this accuracy from a local likelihood, in so many steps.
_SEARCH_TOLERANCE, _SEARCH_STEPS = 0.02, 12
#: Widened windows are seldom separated, so one that is slow to converge is worth this many steps.
_WIDENED_STEPS = 40
#: They start from the pilot's means, moved this share of the way to the family's own first guess.
_TEMPER = 0.1
#: Beyond this many rows, an adaptive fit leaves clusters out to first order...
_MOST_EXACT_ROWS = 2000
#: ...unless a cluster has more than this leverage on its own fit.
_MOST_PULL = 0.3
#: If more than this share of the rows need a window wider than the index, they are not strays.
_MOST_STRANDED = 0.05


@dataclass(frozen=True)
class Window:
    """The user's choice of local fit. `bandwidth` is in the index's units; None to search.

    If `adaptive`, thin windows are widened and the curves allow for the random effects. If `flat`,
    the curves keep their end values beyond the data.
    """

    bandwidth: float | None = None
    degree: int = 1
    kernel: str = "epanechnikov"
    adaptive: bool = False
    flat: bool = False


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
        self.low, self.range = index.min(), problem.smooth(0).period or np.ptp(index)
        self.curves = np.arange(problem.x.shape[1]) if all_varying else columns.curves
        self.constants = np.setdiff1d(columns.constants, self.curves)
        self.anchor = pilot.params[layout.is_level]
        order = np.argsort(index, kind="stable")
        x = problem.x[order] @ layout.mix
        unit = (index[order] - self.low) / self.range
        varying = np.ascontiguousarray(x[:, self.curves])
        self.smoother = LocalSmoother(
            unit,
            varying,
            1.0,
            window.degree,
            KERNELS[window.kernel],
            strict=not pilot.separated,
            cyclic=bool(problem.smooth(0).period),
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

    @cached_property
    def support(self) -> Support:
        """The rows' information at the pilot fit: on the link's own scale, if that has one."""
        data, family = self.data, self.family
        weights = family.working(data.y, self.pilot.eta[data.order], data.weights).weights
        if family.has_scale or not family.is_unitless:
            weights = weights / weights.mean()
        return Support(replace(self.smoother, strict=True), weights, data.clusters)

    def widen(self, least: LeastWidths | None) -> None:
        """From now on, make no window narrower than `least`."""
        self.smoother = self.smoother.no_narrower(least)

    @property
    def grid(self) -> Array:
        """The bandwidths to scan. With widening, they end where most rows' windows are widened."""
        index, least = self.smoother.index, self.smoother.least
        grid = GRID if least is None else grid_for(index)
        grid = grid * min(self.smoother.widest / grid[0], 1)
        if least is None:
            return grid
        return grid[: np.sum(grid > np.median(least(index))) + 1]

    @cached_property
    def counted(self) -> Array:
        """The rows' weights in a score. A row that no window can predict has no say in it."""
        least, weights = self.smoother.least, self.data.weights
        stranded = least is not None and least(self.smoother.index) > 1
        return weights if np.mean(stranded) > _MOST_STRANDED else np.where(stranded, 0, weights)

    @cached_property
    def _first_step(self) -> tuple[Array, Array]:
        """Working weights and responses near the pilot, whose own curves dive in zero counts."""
        data, family = self.data, self.family
        means = map(family.mean, (self.pilot.eta[data.order], family.start(data.y, data.weights)))
        eta = family.base.link(np.average(list(means), axis=0, weights=(1 - _TEMPER, _TEMPER)))
        working = family.working(data.y, eta, data.weights)
        return working.weights, eta + working.residual - data.offset

    def start(self, smoother: LocalSmoother, nodes: Array) -> Array:
        """Local coefficients to begin from: the pilot's curves, projected on each window."""
        if smoother.least is not None:
            weights, response = self._first_step
            return smoother.fit(nodes, weights, response[:, None]).coefficients[:, :, 0]
        layout = self.pilot.layout
        params = np.where(layout.is_shape, self.pilot.params, 0)
        table = np.column_stack([params[layout.column_of == j] for j in self.curves])
        # The pilot's mean and slope over three points across the window.
        points = nodes[:, None] + smoother.bandwidth * np.array([-0.55, 0, 0.55])
        points = points if smoother.cyclic else points.clip(0, 1)
        values = (
            layout.bases[0](self.low + self.range * points.ravel()) @ layout.naturals[0] @ table
        )
        values = values.reshape(len(nodes), 3, -1)
        if not smoother.degree:
            return values.mean(axis=1)
        slope = (values[:, 2] - values[:, 0]) / (points[:, 2:] - points[:, :1])
        level = values.mean(axis=1) - slope * (points.mean(axis=1) - nodes)[:, None]
        return np.hstack([level, slope * smoother.reaches(nodes)])

    def profile(
        self, bandwidth: float, maxiter: int | None = None, persist: bool = True
    ) -> Profile:
        """Fit at one bandwidth: in full if `maxiter` is given, else well enough to score it."""
        smoother = self.smoother.using(bandwidth)
        if self.family.is_linear:
            nodes = smoother.distinct if maxiter else smoother.nodes(_SEARCH_NODES, 300_000)
            return profile_linear(smoother, self.data, nodes)
        nodes = smoother.nodes(FINAL_NODES) if maxiter else smoother.nodes(_SEARCH_NODES, 0)
        start = self.start(smoother, nodes), np.zeros(len(self.constants))
        steps = _SEARCH_STEPS if smoother.least is None else _WIDENED_STEPS
        effort = (TOLERANCE, maxiter) if maxiter else (_SEARCH_TOLERANCE, steps)
        return profile_likelihood(smoother, self.data, self.family, nodes, start, *effort, persist)

    def score(
        self, bandwidth: float, variances: Variances | None = None, fit: Profile | None = None
    ) -> float:
        """The mean held-out deviance, leaving out each row or each cluster.

        With `variances` it is the clusters' mean Mahalanobis distance instead.
        """
        data, family = self.data, self.family
        try:
            quick = self.smoother.least is not None and len(data.y) > _MOST_EXACT_ROWS
            if fit is None and (quick or not family.is_linear or data.clusters is None):
                # Where scoring fails, single rows sway the fit, and leverages understate that.
                fit = self.profile(bandwidth, persist=False)
                if not fit.converged:
                    return np.inf
            eta = data.offset if fit is None else fit.eta
            working = family.working(data.y, eta, data.weights)
            if data.clusters is None:
                assert fit is not None
                held_out = working.residual * fit.leave_one_out()
            elif not (quick and fit and (held_out := self._pulled(bandwidth, fit, working)).size):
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
        rows, weights = self.counted > 0, self.counted
        return family.deviance(data.y[rows], mean[rows], weights[rows]) / float(weights.sum())

    def _pulled(self, bandwidth: float, fit: Profile, working: Working) -> Array:
        """Residuals without each cluster, to first order; none if clusters pull too hard for that.

        They are (I - S_gg)^-1 r, where S_gg is the smoother within a cluster. Beyond its first
        power, S_gg is taken as one number: the share of the pull that a further pass would add.
        """
        assert self.data.clusters is not None
        weighted = working.weights * working.residual
        pull = own_pull(self.smoother.using(bandwidth), fit.local, weighted, self.data.clusters)
        size, alike = (working.weights * pull) @ pull, weighted @ pull
        if not size < _MOST_PULL * alike:
            return np.zeros(0)
        return working.residual + pull / (1 - size / alike)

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


def given_effects(problem: Problem, random: RandomEffects | None) -> Problem:
    """The problem with its clusters' predicted effects moved into the offset."""
    if random is None or problem.random is None or problem.clusters is None:
        return problem
    offset = problem.offset + random.predictor(problem.random, problem.clusters)
    return replace(problem, offset=offset, random=None)
