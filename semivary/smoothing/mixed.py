"""REML for the covariance Psi of the random effects. The notation is that of `gls`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from semivary._arrays import Array, inverse_root
from semivary.errors import SemivaryError
from semivary.smoothing.gls import RandomEffects, conditional_covariance, predict_effects
from semivary.smoothing.reml import Penalised, solve_reml
from semivary.smoothing.shrinkage import Shrinkage

#: Bound on asinh(L): beyond a variance ratio of about 1e10 the GLS Gram matrix has no digits.
_LARGEST = 12.0
#: Entries of L below this are reported as zero: they explain under 1e-8 of a cluster's noise.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class MixedSolution:
    """`position` is where the search ended, to start the next one from."""

    fixed: Penalised
    random: RandomEffects
    position: Array
    converged: bool


def solve_mixed(
    gram: Array,
    crossed: Array,
    within: Array,
    smoothing: Array | Shrinkage,
    nobs: int,
    scale: float | None,
    start: MixedSolution | None = None,
    tilt: Array | None = None,
    afresh: bool = False,
) -> MixedSolution:
    """Minimise the REML criterion over Psi, and for each Psi over the smoothing parameters.

    `gram` is [B, z]'W[B, z], `crossed` holds each Z_i'W_i[B, z], and `within` each Z_i'W_iZ_i.
    `smoothing` is the `penalty_of` of `solve_reml`, or a solver to use in its place.
    `tilt`, of shape (clusters, q, 2), adds sum_i tilt_i0' C_i tilt_i1 to the criterion.
    With `afresh`, only Psi is taken from `start`.
    """
    count, q, width = crossed.shape
    # L = whiten @ sinh(lower triangle): free of units, log-like when large, and smooth at zero.
    whiten = inverse_root(within.mean(axis=0)).T
    triangle = np.tril_indices(q)
    flat = crossed.reshape(-1, width)
    latest = [start.fixed] if start and not afresh else []

    def root_at(position: Array) -> Array:
        lower = np.zeros((q, q))
        lower[triangle] = np.sinh(position)
        return whiten @ lower

    def criterion(position: Array) -> tuple[float, Array]:
        root = root_at(position)
        conditional, _, logdet = conditional_covariance(root, within)
        shrunk = conditional * crossed if q == 1 else conditional @ crossed
        reduced = gram - flat.T @ shrunk.reshape(-1, width)
        begin = latest[-1].log_smoothing if latest else None
        reduced = (reduced + reduced.T) / 2
        if isinstance(smoothing, Shrinkage):
            latest[:] = [smoothing(reduced, nobs, scale, begin)]
        else:
            latest[:] = [solve_reml(reduced, smoothing, nobs, scale, begin)]
        fixed = latest[0]
        # The derivative in Psi is the sum of Z'V^-1 (V - B H^-1 B' - rr' / scale) V^-1 Z.
        left = (crossed - (within * shrunk if q == 1 else within @ shrunk)).transpose(1, 0, 2)
        residual = np.append(-fixed.params, 1)
        spread = np.pad(fixed.inverse, (0, 1)) + np.outer(residual, residual) / fixed.scale
        derivative = (within - within @ conditional @ within).sum(axis=0)
        derivative -= (left @ spread).reshape(q, -1) @ left.reshape(q, -1).T
        if tilt is not None:
            logdet += np.einsum("ma,mab,mb->", tilt[..., 0], conditional, tilt[..., 1])
            rest = tilt - within @ conditional @ tilt
            derivative += (rest[..., 0].T @ rest[..., 1] + rest[..., 1].T @ rest[..., 0]) / 2
        gradient = 2 * (whiten.T @ derivative @ root)[triangle] * np.cosh(position)
        return (fixed.criterion + logdet) / count, gradient / count

    position = np.eye(q)[triangle]
    if start is not None:  # a zero on the diagonal is a stationary point, so begin clear of it
        position = np.where((position > 0) & (np.abs(start.position) < 0.05), 0.3, start.position)
    try:
        found = optimize.minimize(
            criterion,
            position,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-_LARGEST, _LARGEST)] * len(position),
            options={"ftol": 0, "gtol": 1e-7, "maxiter": 200, "maxls": 8},
        )
        gradient = criterion(found.x)[1]
    except np.linalg.LinAlgError:
        raise SemivaryError(
            "The random effects leave no noise within clusters, so the variances cannot be "
            "estimated. Check that the response varies within clusters, or use random=0."
        ) from None
    fixed, root = latest[0], root_at(np.where(np.abs(found.x) < _NEGLIGIBLE, 0, found.x))
    random = predict_effects(root, within, crossed @ np.append(-fixed.params, 1), fixed.scale)
    settled = np.abs(gradient).max() * np.sqrt(count) < 0.01
    return MixedSolution(fixed, random, found.x, bool(settled and fixed.converged))
