"""The covariance of the errors, one small class per ``cov_type``.

Every estimate here is, to first order, L'e: e holds the Pearson errors sqrt(w)(z - eta), and
the columns of L are the estimates' loadings. Its covariance is L' Omega L. Each class applies
its Omega to a block of loadings without forming it, and gives Satterthwaite's degrees of
freedom for the resulting variances, which are low where few rows or clusters carry an estimate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from scipy import ndimage, signal

from semivary._arrays import Array, group_sums, index_type, is_rising, ranks
from semivary.inference.components import Components
from semivary.smoothing.error_covariance import ErrorCovariance
from semivary.smoothing.filtering import Filter
from semivary.smoothing.gls import cluster_products

#: The covariances that allow for unequal variances alone.
WHITE = ("HC0", "HC1", "HC2", "HC3")
#: With fewer clusters than this, cluster-robust errors are unreliable.
FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class CovarianceSpec:
    """What the user asked for.

    Attributes
    ----------
    groups : ndarray or None
        Cluster codes; for "HAC", the series within which lags are taken.
    periods : ndarray or None
        For "HAC", each row's rank in time. Rows that share one are added up.
    doubt : float
        For "HAC", what an estimated serial filter adds to 1 / (degrees of freedom).
    learnt : bool
        Whether the fit adopted a noise model. Residuals are then always corrected for leverage.
    second : ndarray or None
        For two-way "cluster", the codes of the clusters that cross `groups`.
    """

    kind: str = "nonrobust"
    label: str = "nonrobust"
    groups: Array | None = None
    periods: Array | None = None
    maxlags: int = 0
    prewhiten: bool = False
    doubt: float = 0.0
    learnt: bool = False
    second: Array | None = None

    @property
    def n_clusters(self) -> float:
        """The clusters behind a "cluster" covariance; of two ways, the fewer. Else infinite."""
        codes = (self.groups, self.second) if self.kind == "cluster" else ()
        return min((int(own.max()) + 1 for own in codes if own is not None), default=np.inf)

    def one_way(self) -> list[CovarianceSpec]:
        """The parts of a two-way covariance: each clustering, and then their cells."""
        assert self.groups is not None and self.second is not None
        cells = np.unique(self.groups * (self.second.max() + 1) + self.second, return_inverse=True)
        return [replace(self, groups=g, second=None) for g in (self.groups, self.second, cells[1])]


class Errors(Protocol):
    def apply(self, loadings: Array) -> Array: ...

    def dof(self, loadings: Array) -> Array: ...


def _satterthwaite(shares: Array) -> Array:
    shares = shares / np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
    return 1 / np.maximum(np.sum(shares**2, axis=0), 1e-12)


@dataclass(frozen=True, eq=False)
class ModelBased:
    """Omega = scale * I + Z Sigma Z' within clusters. `random` holds sqrt(w) Z."""

    scale: float
    residual_dof: float
    random: Array | None = None
    clusters: Array | None = None
    covariance: Array | None = None
    components: Components | None = None

    def apply(self, loadings: Array) -> Array:
        applied = self.scale * loadings
        if self.random is not None and self.clusters is not None:
            count = int(self.clusters.max()) + 1
            for z, partner in zip(self.random.T, (self.random @ self.covariance).T, strict=True):
                totals = group_sums(z[:, None] * loadings, self.clusters, count)
                applied += partner[:, None] * totals[self.clusters]
        return applied

    def dof(self, loadings: Array) -> Array:
        if self.components is None or self.random is None or self.clusters is None:
            return np.full(loadings.shape[1], self.residual_dof)
        totals = cluster_products(self.random, np.ones(len(loadings)), loadings, self.clusters)
        variance = np.sum(loadings * self.apply(loadings), axis=0) / self.scale
        return self.components.dof(variance, [totals])


@dataclass(frozen=True, eq=False)
class Learnt:
    """Omega is the covariance that the fit learnt, for rows of these working `weights`."""

    errors: ErrorCovariance
    weights: Array
    stated: Errors

    def apply(self, loadings: Array) -> Array:
        return self.errors.scale * self.errors.apply(loadings, self.weights)

    def dof(self, loadings: Array) -> Array:
        return self.stated.dof(loadings)


@dataclass(frozen=True, eq=False)
class Heteroscedastic:
    """Omega = diag(e_i^2): White's estimator. The residuals carry any small-sample correction."""

    residuals: Array

    def apply(self, loadings: Array) -> Array:
        return self.residuals[:, None] ** 2 * loadings

    def dof(self, loadings: Array) -> Array:
        return _satterthwaite(loadings**2)


@dataclass(frozen=True, eq=False)
class Clustered:
    """Omega = blockdiag(e_g e_g'). The residuals carry any small-sample correction."""

    residuals: Array
    groups: Array

    def apply(self, loadings: Array) -> Array:
        count = int(self.groups.max()) + 1
        totals = group_sums(self.residuals[:, None] * loadings, self.groups, count)
        return self.residuals[:, None] * totals[self.groups]

    def dof(self, loadings: Array) -> Array:
        count = int(self.groups.max()) + 1
        # Each cluster's share of the variance, if its errors had one common correlation.
        totals, sizes = np.bincount(self.groups, self.residuals), np.bincount(self.groups)
        squares, pairs = float(self.residuals @ self.residuals), max(int(sizes @ (sizes - 1)), 1)
        correlation = np.clip(
            (totals @ totals / max(squares, 1e-300) - 1) * sizes.sum() / pairs, 0, 1
        )
        shares = (1 - correlation) * group_sums(loadings**2, self.groups, count)
        shares += correlation * group_sums(loadings, self.groups, count) ** 2
        return np.minimum(_satterthwaite(shares), count - 1)


@dataclass(frozen=True, eq=False)
class TwoWay:
    """Omega = first + second - cells, each clustered one way (Cameron, Gelbach and Miller 2011).

    With random effects the residuals are those from the mean, and `less_effects` puts V^-1 on both
    sides of Omega.
    """

    first: Errors
    second: Errors
    cells: Errors
    less_effects: Callable[[Array], Array]

    def apply(self, loadings: Array) -> Array:
        loadings = self.less_effects(loadings)
        applied = self.first.apply(loadings) + self.second.apply(loadings)
        return self.less_effects(applied - self.cells.apply(loadings))

    def dof(self, loadings: Array) -> Array:
        loadings = self.less_effects(loadings)
        return np.minimum(self.first.dof(loadings), self.second.dof(loadings))


class Timeline:
    """Rows laid out by series and then by period, with one empty slot between series per lag."""

    def __init__(self, spec: CovarianceSpec) -> None:
        assert spec.periods is not None
        self._series = series = spec.groups
        rank = self.slot = spec.periods
        if series is not None:
            rank = ranks(series * (spec.periods.max() + 1) + spec.periods)
            self.slot = rank + series * max(spec.maxlags, 1)
        self.tied, self.length = rank.max() + 1 < len(rank), int(self.slot.max()) + 1

    @cached_property
    def starts(self) -> Array:
        """The first slot of each series."""
        if self._series is None:
            return np.zeros(1, int)
        starts = np.full(self._series.max() + 1, self.length)
        np.minimum.at(starts, self._series, self.slot)
        return starts[starts < self.length]

    def adder(self, weights: Array, span: int = 1) -> Any:
        """The sparse matrix that weighs the rows, and adds them up by runs of `span` slots."""
        n = len(self.slot)
        small = index_type(self.length + n)
        rows, shape = np.arange(n + 1, dtype=small), (-(-self.length // span), n)
        if self.length == n and is_rising(self.slot):
            starts = np.append(rows[:n:span], rows[n])
            return scipy.sparse.csr_array((weights, rows[:n], starts), shape=shape)
        parts = weights, self.slot.astype(small) // span, rows
        return scipy.sparse.csc_array(parts, shape=shape).tocsr()

    def lay(self, values: Array) -> Array:
        return group_sums(values, self.slot, self.length)

    def previous(self, values: Array) -> Array:
        """Each row's predecessor's values; zero at the start of a series."""
        return np.concatenate([values[:1] * 0, self.lay(values)])[self.slot]

    def following(self, values: Array) -> Array:
        return np.concatenate([self.lay(values), values[:1] * 0])[self.slot + 1]

    def recur(self, values: Array, rho: float, backward: bool) -> Array:
        """Run v_t + rho * (the result at t - 1, or at t + 1) along each series."""
        direction = slice(None, None, -1 if backward else 1)
        laid = self.lay(values)
        for series in np.split(laid, self.starts[1:]):
            series[direction] = signal.lfilter([1], [1, -rho], series[direction], axis=0)
        return laid[self.slot]


@dataclass(frozen=True, eq=False)
class Serial:
    """Omega = A^-1 [v_s v_t (1 - |s - t| / (maxlags + 1))_+] A^-T: Newey and West's estimator.

    A is the AR(1) filter with coefficient `rho`, and v = A e are the `innovations`. Without
    prewhitening, rho is zero and v = e.
    """

    innovations: Array
    timeline: Timeline
    maxlags: int
    rho: float = 0.0
    doubt: float = 0.0

    def _recoloured(self, loadings: Array) -> Array:
        return self.timeline.recur(loadings, self.rho, backward=True) if self.rho else loadings

    def apply(self, loadings: Array) -> Array:
        line = self.timeline
        scores = line.lay(self.innovations[:, None] * self._recoloured(loadings))
        bartlett = np.bartlett(2 * self.maxlags + 3)[1:-1]
        smoothed = ndimage.convolve1d(scores, bartlett, axis=0, mode="constant")[line.slot]
        applied = self.innovations[:, None] * smoothed
        return line.recur(applied, self.rho, backward=False) if self.rho else applied

    def dof(self, loadings: Array) -> Array:
        return self.dof_of(_satterthwaite(self.timeline.lay(self._recoloured(loadings) ** 2)))

    def dof_of(self, periods: Array, overlap: bool = True) -> Array:
        """The degrees of freedom of estimates that rest on so many periods, in effect."""
        weights = np.bartlett(2 * self.maxlags + 3)
        noise = np.sum(weights**2 if overlap else weights) / periods
        if self.rho:  # the long-run variance, 1 / (1 - rho)^2, is uncertain too
            noise += 2 * (1 + self.rho) / (1 - self.rho) / len(self.innovations)
        return 1 / (noise + self.doubt)


class Coloured:
    """Omega = T^-1 Omega_v T^-T, for an estimate that ignores the spread and the filter.

    T whitens the errors, and Omega_v is the covariance of what that leaves.
    """

    def __init__(self, white: Errors, spread: Array | None, filter: Filter | None) -> None:
        self.white, self.root = white, 1.0 if spread is None else np.sqrt(spread)[:, None]
        self.filter = filter

    def _whitened(self, loadings: Array) -> Array:
        loadings = self.root * loadings
        return self.filter.solve(loadings, transposed=True) if self.filter else loadings

    def apply(self, loadings: Array) -> Array:
        applied = self.white.apply(self._whitened(loadings))
        return self.root * (self.filter.solve(applied) if self.filter else applied)

    def dof(self, loadings: Array) -> Array:
        return self.white.dof(self._whitened(loadings))


def sandwich_errors(spec: CovarianceSpec, residuals: Array, edf: float | None) -> Errors:
    """Build a robust covariance from Pearson residuals, without prewhitening.

    Given `edf`, statsmodels' corrections apply: n / (n - k) for "HC1", G / (G - 1) * (n - 1) /
    (n - k) for G clusters, and none for "HAC". Otherwise the residuals are already corrected.
    """
    n = len(residuals)
    if spec.kind in WHITE:
        return Heteroscedastic(residuals * np.sqrt(1 if edf is None else n / (n - edf)))
    if spec.kind == "cluster":
        assert spec.groups is not None
        count = spec.groups.max() + 1
        correction = 1 if edf is None else count / (count - 1) * (n - 1) / (n - edf)
        return Clustered(residuals * np.sqrt(correction), spec.groups)
    return Serial(residuals, Timeline(spec), spec.maxlags, doubt=spec.doubt)
