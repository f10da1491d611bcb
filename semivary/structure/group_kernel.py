"""Homogeneity pursuit by kernel smoothing and hierarchical clustering (Chen et al. 2019).

Equation numbers are the paper's. Rows are sorted by an index that spans [0, 1].
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.smoothing.bandwidth import search_bandwidth
from semivary.smoothing.local import LocalFit, LocalSmoother, at_rows
from semivary.structure.group_penalty import (
    LocalLoss,
    local_windows,
    scad_weights,
    solve_groups,
)

#: The exponent in IC(K). The paper gives no value; this one reproduces its Tables 1, 4 and 7.
RHO = 0.9
#: A curve counts as this many constants per bandwidth, for the Epanechnikov kernel (4.2).
_CONSTANTS_PER_WINDOW = 1.028571
#: Rows within a bandwidth of either end are trimmed, so one of 0.5 would leave none.
_BANDWIDTHS = np.geomspace(0.45, 0.01, 16)
#: Added to each local Gram matrix, relative to its size. A dummy is often constant within a
#: window, and the distances between curves must not then depend on rounding error.
_RIDGE = 1e-6
#: Large samples are fitted at this many points per bandwidth, and interpolated.
_PER_BANDWIDTH = 20
#: The penalised fit is made at this many quantiles of the index, and interpolated.
_PENALISED_NODES = 100
#: Each penalty is tried at these shares of one that removes everything.
_PENALTY_SHARES = np.geomspace(1, 1e-3, 13)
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

    def residuals(self, curves: Curves) -> Array:
        return self.y - np.sum(self.x * curves(self.index), axis=1)

    @cached_property
    def _units(self) -> Array:
        size = np.sqrt(np.mean(self.x**2, axis=0))
        return np.where(size > 0, size, 1)

    @cached_property
    def _smoother(self) -> LocalSmoother:
        return LocalSmoother(self.index, self.x / self._units, 1.0, degree=0, strict=False)

    def _local(self, bandwidth: float, at: Array | None = None) -> LocalFit:
        smoother = self._smoother.using(bandwidth)
        nodes = smoother.nodes(_PER_BANDWIDTH) if at is None else at
        values = np.hstack([smoother.pairs, smoother.crossed(self.y[:, None])])
        squares = np.flatnonzero(np.equal(*np.triu_indices(self.x.shape[1])))

        def sums() -> Iterator[tuple[slice, Array]]:
            for points, part in smoother.sums(values * self.weights[:, None], nodes, 1):
                part[:, 0, squares] += _RIDGE * part[:, 0, squares].mean(axis=1, keepdims=True)
                yield points, part

        return smoother.solve(nodes, sums(), 1)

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
        """Minimise `cv_score`, over windows that hold more rows than columns on average."""

        def score(bandwidth: float) -> float:
            tick()
            usable = 2 * bandwidth * len(self.y) > self.x.shape[1] + 2
            return self.cv_score(bandwidth) if usable and self.inner(bandwidth).any() else np.inf

        grid = _BANDWIDTHS[[self.inner(width).any() for width in _BANDWIDTHS]]
        search = search_bandwidth(score, grid)
        if search is None:
            raise SemivaryError(
                "No bandwidth can be cross-validated: the rows are too few, or crowd at the ends "
                "of the index. Use method='search'."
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


def information(pooled: Sample, bandwidth: float) -> float:
    """IC(K) of (2.5), for a sample with one column per group."""
    squares = pooled.weights * pooled.residuals(pooled.smooth(bandwidth)) ** 2
    variance = max(squares[pooled.inner(bandwidth)].mean(), 1e-300)
    effective = len(pooled.y) * bandwidth
    return float(np.log(variance) + pooled.x.shape[1] * (np.log(effective) / effective) ** RHO)


@dataclass(frozen=True, eq=False)
class Penalised:
    """A minimiser of (2.7). `kinds` is 0, 1 or 2 for a zero, constant or varying column."""

    curves: Curves
    kinds: Array
    penalty: tuple[float, float]
    converged: bool


def penalise(
    pooled: Sample,
    clustered: Curves,
    penalised: Array,
    penalty: tuple[float, float] | None = None,
) -> Penalised:
    """Minimise (2.7), with the loss divided by n h as in the paper's section 4.2.

    `penalised` flags the columns that may become constant or zero. Without `penalty`, the pair
    minimises the GIC (4.2), with the RSS divided by the post-clustering fit's cross-validation
    score so that the units of y do not matter.
    """
    n, bandwidth = len(pooled.y), clustered.bandwidth
    count = min(n, _PENALISED_NODES)
    nodes = pooled.index[np.linspace(0, n - 1, count).round().astype(int)]
    distance, kernel = local_windows(pooled.index, nodes, bandwidth)
    loss = LocalLoss(pooled.x, distance, kernel * pooled.weights, pooled.y)
    levels = clustered(pooled.index)
    sizes = np.array([np.sqrt(np.mean(levels**2, axis=0)), levels.std(axis=0)])
    solved: dict[bytes, tuple[Curves, Array, bool]] = {}

    def solve(first: float, second: float) -> Penalised:
        # The solver halves the loss, and averages over the rows where the paper adds up.
        weights = penalised * scad_weights(sizes, np.array([[first], [second]]) / np.sqrt(n)) / 2
        if weights.tobytes() not in solved:
            lines = solve_groups(loss, weights)
            kinds = np.where(penalised, loss.kinds(lines), 2)
            values = np.where(penalised, loss.curves(lines), lines.levels)
            solved[weights.tobytes()] = Curves(nodes, values, bandwidth), kinds, lines.converged
        curves, kinds, converged = solved[weights.tobytes()]
        return Penalised(curves, kinds, (float(first), float(second)), converged)

    if penalty is not None:
        return solve(*penalty)
    variance, per_curve = pooled.cv_score(bandwidth), _CONSTANTS_PER_WINDOW / bandwidth
    price = 2 * np.log(np.log(n)) * np.log(per_curve) * np.array([0, 1, per_curve])

    def gic(fit: Penalised) -> float:
        rss = pooled.weights @ pooled.residuals(fit.curves) ** 2
        return float(rss / max(variance, 1e-300) + price[fit.kinds].sum())

    reach = sizes[0] * np.maximum(2 * loss.curvature[0], 1)
    grid = np.sqrt(n) * reach[penalised].max() * _PENALTY_SHARES
    best = solve(grid[-1], grid[-1])
    for _ in range(_PENALTY_ROUNDS):
        best = min((solve(best.penalty[0], second) for second in grid), key=gic)
        best = min((solve(first, best.penalty[1]) for first in grid), key=gic)
    return best
