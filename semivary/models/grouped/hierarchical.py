"""Homogeneity pursuit by kernel smoothing and hierarchical clustering (Chen et al. 2019).

Equation numbers are the paper's. Rows are sorted by an index that spans [0, 1].
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.kernel.bandwidth import search_bandwidth
from semivary.kernel.local import LocalFit, LocalSmoother, at_rows
from semivary.models.selection.group_penalty import (
    PER_CURVE,
    LocalLoss,
    local_windows,
    scad_weights,
    solve_groups,
)
from semivary.models.selection.kinds import CONSTANT, VARYING, ZERO

#: The exponent in IC(K). The paper gives no value; this one reproduces its Tables 1, 4 and 7.
RHO = 0.9
#: Rows within a bandwidth of either end are trimmed, so one of 0.5 would leave none.
_BANDWIDTHS = np.geomspace(0.45, 0.01, 16)
#: A window must reach this many typical gaps of the index, or no slope could be seen in it.
_FEWEST_GAPS = 1.5
#: Added to each local Gram matrix, relative to its size. A dummy is often constant within a
#: window, and the distances between curves must not then depend on rounding error.
_RIDGE = 1e-6
#: Large samples are fitted at this many points per bandwidth, and interpolated.
_PER_BANDWIDTH = 20
#: The penalised fit is made at this many quantiles of the index, and interpolated.
_PENALISED_NODES = 100
#: Each penalty is tried at these shares of one that would about remove everything.
_PENALTY_SHARES = np.append(np.geomspace(2, 2e-3, 19), 0)
#: The two penalties are scanned in turn, this many times each. They hardly interact.
_PENALTY_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Curves:
    """Coefficients of shape (nodes, columns): linear between the nodes, and level beyond."""

    nodes: Array
    values: Array
    bandwidth: float

    def __call__(self, at: Array) -> Array:
        return np.column_stack([np.interp(at, self.nodes, column) for column in self.values.T])


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows sorted by `index`, with weights that average one."""

    index: Array
    x: Array
    y: Array
    weights: Array

    def pooled(self, labels: Array) -> Sample:
        """Add up the columns of each group."""
        sums = self.x @ (labels[:, None] == np.arange(labels.max() + 1))
        return Sample(self.index, sums, self.y, self.weights)

    def inner(self, bandwidth: float) -> Array:
        """Flag the rows that are at least a bandwidth from both ends."""
        return (self.index >= bandwidth) & (self.index <= 1 - bandwidth)

    def obstacle(self, bandwidth: float) -> str | None:
        """Why this bandwidth cannot be used, if it cannot."""
        rows = 2 * bandwidth * len(self.y)
        if not self.inner(bandwidth).any():
            return "no row is a bandwidth from both ends of the index, and the rest are left out"
        if rows <= self.x.shape[1] + 2:
            return f"a window holds about {rows:.0f} rows, too few for {self.x.shape[1]} curves"
        if bandwidth < _FEWEST_GAPS * np.median(np.diff(self._smoother.distinct)):
            return "a window holds too few different values of the index to show a slope"
        return None

    def residuals(self, curves: Curves) -> Array:
        return self.y - np.sum(self.x * curves(self.index), axis=1)

    @cached_property
    def _units(self) -> Array:
        size = np.sqrt(np.mean(self.x**2, axis=0))
        return np.where(size > 0, size, 1)

    @cached_property
    def _smoother(self) -> LocalSmoother:
        return LocalSmoother(
            self.index, self.x / self._units, 1.0, degree=0, strict=False, ridge=_RIDGE
        )

    def _local(self, bandwidth: float, at: Array | None = None) -> LocalFit:
        smoother = self._smoother.using(bandwidth)
        nodes = smoother.nodes(_PER_BANDWIDTH) if at is None else at
        return smoother.fit(nodes, self.weights, self.y[:, None])

    def smooth(self, bandwidth: float, at: Array | None = None) -> Curves:
        """The local constant estimate, (2.1) and (2.4), at the rows or at the sorted `at`."""
        local = self._local(bandwidth, at)
        return Curves(local.nodes, local.levels[:, :, 0] / self._units, bandwidth)

    def cv_score(self, bandwidth: float) -> float:
        """The leave-one-out score (4.1)."""
        local, x = self._local(bandwidth), self._smoother.x
        read = at_rows(local.nodes, np.dstack([local.levels, local.inverse]), self.index, x)
        spare = 1 - self.weights * np.sum(read[:, 1:] * x, axis=1)
        if not spare.min() > 0:
            return np.inf
        return float(np.mean(self.weights * ((self.y - read[:, 0]) / spare) ** 2))

    def cv_bandwidth(self, tick: Callable[[], object] = lambda: None) -> float:
        """Minimise `cv_score` over the bandwidths that can be used."""

        def score(bandwidth: float) -> float:
            tick()
            return np.inf if self.obstacle(bandwidth) else self.cv_score(bandwidth)

        grid = _BANDWIDTHS[[self.inner(width).any() for width in _BANDWIDTHS]]
        search = search_bandwidth(score, grid)
        if search is None:
            raise SemivaryError(
                "No bandwidth can be cross-validated: the rows, or the values of the index, are "
                "too few. Use method='search'."
            )
        return search.best


def cluster_tree(sample: Sample, pilot: Curves, members: Array) -> Array:
    """Complete linkage on the L1 distances (2.2) between the curves of `members`."""
    values = pilot(sample.index[sample.inner(pilot.bandwidth)])[:, members]
    return hierarchy.linkage(pdist(values.T, "cityblock") / len(sample.y), "complete")


def cuts(linkage: Array) -> list[Array]:
    """The labels for 1, 2, ..., p groups, which are distinct even where heights tie."""
    p = len(linkage) + 1
    nodes, labels = np.arange(p), [np.arange(p)]
    for step, pair in enumerate(linkage[:, :2]):
        nodes = np.where(np.isin(nodes, pair), p + step, nodes)
        labels.append(np.unique(nodes, return_inverse=True)[1])
    return labels[::-1]


def information(pooled: Sample, bandwidth: float, rho: float = RHO) -> float:
    """IC(K) of (2.5), for a sample with one column per group."""
    squares = pooled.weights * pooled.residuals(pooled.smooth(bandwidth)) ** 2
    variance = max(squares[pooled.inner(bandwidth)].mean(), 1e-300)
    effective = len(pooled.y) * bandwidth
    return float(np.log(variance) + pooled.x.shape[1] * (np.log(effective) / effective) ** rho)


@dataclass(frozen=True, eq=False)
class PenalisedCurves:
    """A minimiser of (2.7). `kinds` is 0, 1 or 2 for a zero, constant or varying column."""

    curves: Curves
    kinds: Array
    rss: float
    converged: bool
    penalty: tuple[float, float] = (0.0, 0.0)


class _Path:
    """The minimisers of (2.7), with the loss divided by n h as in the paper's section 4.2."""

    def __init__(self, pooled: Sample, clustered: Curves, penalised: Array) -> None:
        self.pooled, self.bandwidth, self.penalised = pooled, clustered.bandwidth, penalised
        n, levels = len(pooled.y), clustered(pooled.index)
        ranks = np.linspace(0, n - 1, min(n, _PENALISED_NODES)).round()
        self.nodes = pooled.index[ranks.astype(int)]
        distance, kernel = local_windows(pooled.index, self.nodes, self.bandwidth)
        self.loss = LocalLoss(pooled.x, distance, kernel * pooled.weights, pooled.y)
        self.sizes = np.array([np.sqrt(np.mean(levels**2, axis=0)), levels.std(axis=0)])
        self._solved: dict[bytes, PenalisedCurves] = {}

    def _solve(self, weights: Array) -> PenalisedCurves:
        key = weights.tobytes()
        if key not in self._solved:
            lines = solve_groups(self.loss, weights)
            kinds = np.where(self.penalised, self.loss.kinds(lines), VARYING)
            values = np.where(self.penalised, self.loss.curves(lines), lines.levels)
            curves = Curves(self.nodes, values, self.bandwidth)
            rss = float(self.pooled.weights @ self.pooled.residuals(curves) ** 2)
            self._solved[key] = PenalisedCurves(curves, kinds, rss, lines.converged)
        return self._solved[key]

    def at(self, first: float, second: float) -> PenalisedCurves:
        # The solver halves the loss, and averages over the rows where the paper adds up.
        scaled = np.array([[first], [second]]) / np.sqrt(len(self.pooled.y))
        fit = self._solve(self.penalised * scad_weights(self.sizes, scaled) / 2)
        return replace(fit, penalty=(float(first), float(second)))

    def refit(self, kinds: Array) -> PenalisedCurves:
        """Fit these kinds without shrinkage."""
        return self._solve(np.where(kinds > np.array([[ZERO], [CONSTANT]]), 0, np.inf))

    def grid(self) -> Array:
        reach = self.sizes[0] * np.maximum(2 * self.loss.curvature[0], 1)
        return np.sqrt(len(self.pooled.y)) * reach[self.penalised].max() * _PENALTY_SHARES


def penalise(
    pooled: Sample,
    clustered: Curves,
    penalised: Array,
    penalty: tuple[float, float] | None = None,
) -> PenalisedCurves:
    """Minimise (2.7). `penalised` flags the columns that may become constant or zero.

    Without `penalty`, the pair minimises the GIC (4.2) with two changes. The RSS is divided by
    the post-clustering cross-validation score, so that the units of y do not matter. And it is
    that of the chosen kinds without shrinkage, or else a zero is hardly ever found: the penalty
    that removes one group also shrinks the others. Ties go to the pair that fits best. The fit
    returned is the one that was scored, so it too is free of shrinkage.
    """
    path = _Path(pooled, clustered, penalised)
    if penalty is not None:
        return path.at(*penalty)
    variance = max(pooled.cv_score(clustered.bandwidth), 1e-300)
    per_curve = PER_CURVE / clustered.bandwidth
    price = 2 * np.log(np.log(len(pooled.y))) * np.log(per_curve) * np.array([0, 1, per_curve])

    def gic(fit: PenalisedCurves) -> tuple[float, float]:
        return path.refit(fit.kinds).rss / variance + price[fit.kinds].sum(), fit.rss

    grid = path.grid()
    best = path.at(grid[-1], grid[-1])
    for _ in range(_PENALTY_ROUNDS):
        best = min((path.at(best.penalty[0], second) for second in grid), key=gic)
        best = min((path.at(first, best.penalty[1]) for first in grid), key=gic)
    return replace(path.refit(best.kinds), penalty=best.penalty)
