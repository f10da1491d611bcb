"""Leaving clusters out of a kernel fit, and the variances of Sun, Li and Zhang (2012)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array, group_sums, inverse_root
from semivary.errors import SemivaryError
from semivary.kernel.local import LocalFit, LocalSmoother, at_rows
from semivary.kernel.profile import SingularWindow
from semivary.kernel.windows import kernel_weights, reach, window_sums
from semivary.solve.mixed.gls import Precision, cluster_products

#: In clusters of up to this many rows, going through all pairs beats the general window sums.
_MOST_PAIRED = 150


@dataclass(frozen=True, eq=False)
class Variances:
    """The noise variance, and a root L of the random effects' covariance over it."""

    noise: float
    root: Array
    clipped: bool = False


def root_of(variances: Variances | None) -> Array | None:
    return variances.root if variances else None


def _spaced_out(smoother: LocalSmoother, clusters: Array) -> tuple[Array, Array, Array | float]:
    """The rows by cluster, their places on an index where no window spans two, and their widths."""
    order = np.argsort(clusters, kind="stable")
    widths = smoother.widths(smoother.index[order])
    return (
        order,
        smoother.index[order] + clusters[order] * (1.5 + 2 * smoother.cyclic + np.max(widths)),
        widths,
    )


def _own_sums(smoother: LocalSmoother, values: Array, clusters: Array, n_powers: int) -> Array:
    """The sums of `values` over each row's window, but only within its own cluster."""
    order, apart, widths = _spaced_out(smoother, clusters)
    rows, places = order, apart
    if smoother.cyclic:
        places = np.concatenate([apart - 1, apart, apart + 1])
        rows, places = np.tile(order, 3)[places.argsort(kind="stable")], np.sort(places)
    own = np.empty((len(order), n_powers, values.shape[1]))
    for points, sums in window_sums(places, values[rows], apart, widths, smoother.power, n_powers):
        own[order[points]] = sums
    return own


def own_pull(smoother: LocalSmoother, local: LocalFit, weighted: Array, clusters: Array) -> Array:
    """What each row's smooth owes to its own cluster, given the rows' `weighted` residuals."""
    terms, n, largest = smoother.degree + 1, len(clusters), np.bincount(clusters).max()
    readers = at_rows(local.nodes, local.inverse, smoother.index, smoother.x).reshape(n, terms, -1)
    values = smoother.x * weighted[:, None]
    if largest > _MOST_PAIRED or smoother.cyclic:
        return np.einsum("itj,itj->i", readers, _own_sums(smoother, values, clusters, terms))
    order, apart, widths = _spaced_out(smoother, clusters)
    readers, values = readers[order].transpose(1, 2, 0).copy(), values[order].T.copy()
    pull = np.einsum("ji,ji->i", readers[0], values)
    widths, units = (np.broadcast_to(each, n) for each in (widths, reach(widths)))
    for lag in range(1, largest):
        early, late = slice(-lag), slice(lag, None)
        gap = apart[late] - apart[early]
        if gap.min() >= widths.max():
            break
        for here, there, sign in ((early, late, 1), (late, early, -1)):
            parts = np.einsum("tji,ji->ti", readers[..., here], values[:, there])
            line = parts[0] + sign * gap / units[here] * parts[1] if terms > 1 else parts[0]
            pull[here] += kernel_weights(gap / widths[here], smoother.power) * line
    pull[order] = pull.copy()
    return pull


def leave_cluster_out(
    smoother: LocalSmoother, weights: Array, responses: Array, clusters: Array
) -> Array:
    """Return each response less its local fit from the other clusters' rows."""
    values = np.hstack([smoother.pairs, smoother.crossed(responses)]) * weights[:, None]
    n_powers = 2 * smoother.degree + 1
    own = _own_sums(smoother, values, clusters, n_powers)

    def others() -> Iterator[tuple[slice, Array]]:
        for points, sums in smoother.sums(values, smoother.index, n_powers):
            left = sums - own[points]
            left[left[:, 0, 0] <= 1e-9 * sums[:, 0, 0]] = 0  # only rounding error remains
            yield points, left

    local = smoother.solve(smoother.index, others(), responses.shape[1])
    if local.singular.any():
        raise SingularWindow(smoother.index[local.singular])
    return responses - np.einsum("ij,ijk->ik", smoother.x, local.levels)


def held_out_residuals(left: Array, precision: Precision) -> Array:
    """Profile out the constants, each cluster's from the other clusters' normal equations.

    `left` holds the response and then the constant columns, each less its held-out smooth.
    """
    if left.shape[1] == 1:
        return left[:, 0]
    adjusted, clusters = left[:, 1:], precision.clusters
    count, weighted = int(clusters.max()) + 1, precision(adjusted)
    own = np.stack([group_sums(w[:, None] * left, clusters, count) for w in weighted.T], axis=1)
    rest = own.sum(axis=0) - own
    # A column that only one cluster informs has no held-out estimate; the ridge sets it to zero.
    ridge = 1e-10 * np.diag(own.sum(axis=0)[:, 1:].diagonal())
    constants = np.linalg.solve(rest[:, :, 1:] + ridge, rest[:, :, :1])[:, :, 0]
    return left[:, 0] - np.einsum("ij,ij->i", adjusted, constants[clusters])


def moment_variances(residuals: Array, weights: Array, clusters: Array, random: Array) -> Variances:
    """Estimate the variances from each cluster's own regression of the residuals on Z_i.

    The noise variance is the pooled residual sum of squares over the sum of n_i - rank(Z_i).
    The covariance is mean(e_i e_i' - noise * (Z_i'Z_i)^-1) over the clusters of full rank,
    with any negative eigenvalue set to zero.
    """
    whiten = inverse_root((random.T * weights) @ random / len(random)).T
    random = random @ whiten
    both = cluster_products(random, weights, np.column_stack([random, residuals]), clusters)
    within, totals = both[:, :, :-1], both[:, :, -1]
    rank = np.linalg.matrix_rank(within, tol=1e-9, hermitian=True)
    inverse = np.linalg.pinv(within, 1e-9, hermitian=True)
    effects = np.einsum("mab,mb->ma", inverse, totals)
    full, dof = rank == random.shape[1], len(residuals) - rank.sum()
    if dof < 1 or full.sum() < 2:
        raise SemivaryError(
            "The kernel smoother estimates the variances from each cluster's own regression, "
            "which needs clusters with more rows than random effects, and random slopes' "
            "covariates that vary within them. Use smoother='spline'."
        )
    noise = max(float(weights @ residuals**2 - np.sum(effects * totals)) / dof, 1e-300)
    covariance = effects[full].T @ effects[full] / full.sum() - noise * inverse[full].mean(axis=0)
    values, vectors = np.linalg.eigh(covariance / noise)
    return Variances(noise, whiten @ vectors * np.sqrt(values.clip(0)), bool(values[0] < 0))
