"""Kernel fits at one bandwidth, with the constants by profile least squares or likelihood.

With S the local smoother and F the constant columns, the constants minimise the weighted
squares of (I - S)(z - F b). For other families they maximise the likelihood in which the
curves are the local fits given b.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array, invert
from semivary.families import Family
from semivary.kernel.local import LocalFit, LocalSmoother, at_rows

#: Local scoring ends when no coefficient of a standardised column moves by more than this.
TOLERANCE = 1e-8
#: A scoring step changes a local predictor by at most this much, which keeps it from diverging.
_LONGEST_STEP = 3.0
#: A local logit or log-mean of this size means that the window is separated.
_SEPARATED = 200.0
#: Scoring swings to and fro where a window's observed information is over twice the expected, as
#: under a gamma's long tail. Newton's method takes over once a step is this share of the last.
_SLOW, _FREE_STEPS = 0.7, 4


@dataclass(frozen=True, eq=False)
class Sorted:
    """A problem with its rows sorted by the index and its columns standardised.

    `offset` includes the anchor. `order` holds the rows' positions in the problem.
    """

    y: Array
    constant: Array
    weights: Array
    offset: Array
    order: Array
    clusters: Array | None
    random: Array | None


@dataclass(frozen=True, eq=False)
class Profile:
    """The fit at one bandwidth.

    Attributes
    ----------
    local : LocalFit
        Its first response is the curves, and the others are the smooths of the constant columns.
    adjusted : ndarray
        (I - S) F.
    leverage : ndarray, (rows, curves)
        Each curve's share of the diagonal of S.
    """

    local: LocalFit
    constants: Array
    eta: Array
    adjusted: Array
    leverage: Array
    weights: Array
    converged: bool = True

    def leave_one_out(self) -> Array:
        """The factor by which leaving a row out inflates its working residual."""
        kept = 1 - self.leverage.sum(axis=1)
        if self.adjusted.shape[1]:
            weighted = self.adjusted * self.weights[:, None]
            solved = self.adjusted @ invert(self.adjusted.T @ weighted)[0]
            kept *= 1 - np.einsum("ij,ij->i", solved, weighted)
        return 1 / np.where(kept > 1e-9, kept, np.nan)


class SingularWindow(Exception):
    """A window cannot determine the curves. `at` is where, or None if the constants fail."""

    def __init__(self, at: Array | None) -> None:
        self.at = at


def smooth_rows(smoother: LocalSmoother, local: LocalFit, weights: Array) -> tuple[Array, Array]:
    """Return the responses' smooths at every row, and each curve's leverage there."""
    if local.singular.any():
        raise SingularWindow(local.nodes[local.singular])
    p = smoother.x.shape[1]
    table = np.concatenate([local.inverse[:, :, :p], local.levels], axis=2)
    both = at_rows(local.nodes, table, smoother.index, smoother.x)
    return both[:, p:], both[:, :p] * smoother.x * weights[:, None]


def least_squares(adjusted: Array, weighted: Array, response: Array, strict: bool = True) -> Array:
    """Solve weighted' adjusted b = weighted' response for the constants."""
    if not adjusted.shape[1]:
        return np.zeros(0)
    gram = adjusted.T @ weighted
    if not strict:  # leave alone any direction in which the weights have all but vanished
        return np.linalg.lstsq(gram, weighted.T @ response, rcond=1e-6)[0]
    if np.linalg.eigvalsh(gram)[0] <= 1e-12 * np.abs(gram).max():
        raise SingularWindow(None)
    return np.linalg.solve(gram, weighted.T @ response)


def profile_linear(smoother: LocalSmoother, data: Sorted, nodes: Array) -> Profile:
    """Profile least squares, for a Gaussian response with the identity link."""
    responses = np.column_stack([data.y - data.offset, data.constant])
    local = smoother.fit(nodes, data.weights, responses)
    smooths, leverage = smooth_rows(smoother, local, data.weights)
    left = responses - smooths
    adjusted = left[:, 1:]
    constants = least_squares(adjusted, adjusted * data.weights[:, None], left[:, 0])
    local.coefficients[:, :, 0] -= local.coefficients[:, :, 1:] @ constants
    eta = data.y - (left[:, 0] - adjusted @ constants)
    return Profile(local, constants, eta, adjusted, leverage, data.weights)


def limited(step: Array, smoother: LocalSmoother, family: Family) -> Array:
    """Shorten the nodes' scoring steps where they are long enough to overshoot."""
    if not family.is_unitless:
        return step.copy()  # callers overwrite the array that it is a part of
    size = np.sqrt(np.sum(step**2, axis=1, keepdims=True))
    return step * (_LONGEST_STEP / np.maximum(size, _LONGEST_STEP))


def profile_likelihood(
    smoother: LocalSmoother,
    data: Sorted,
    family: Family,
    nodes: Array,
    start: tuple[Array, Array],
    tolerance: float,
    maxiter: int,
    persist: bool,
) -> Profile:
    """Local likelihood for the curves and profile likelihood for the constants, together.

    `start` holds the nodes' local coefficients and the constants to begin from. With `persist`,
    Newton's method takes over where scoring is slow.
    """
    coefficients, constants = start
    p, converged = smoother.x.shape[1], False
    newton, last = False, np.inf
    for iteration in range(maxiter):
        offset = data.offset + data.constant @ constants
        local = smoother.scoring_step(
            nodes, coefficients, family, data.y, data.weights, offset, data.constant
        )
        if local.singular.any():
            raise SingularWindow(nodes[local.singular])
        step = local.coefficients[:, :, 0]
        if persist and family.has_scale and not family.is_location:
            size = np.abs(step).max()
            newton, last = newton or (iteration >= _FREE_STEPS and size > _SLOW * last), size
        if newton:  # the same solution; the smooths of the constants keep their expected weights
            given = data.y, data.weights, offset, data.constant[:, :0]
            step = smoother.scoring_step(nodes, coefficients, family, *given, True).coefficients[
                ..., 0
            ]
        step = limited(step, smoother, family)
        local.coefficients[:, :, 0] = coefficients = coefficients + step
        change = np.zeros(0)
        if len(constants):
            smooths = at_rows(nodes, local.levels, smoother.index, smoother.x)
            working = family.working(data.y, offset + smooths[:, 0], data.weights)
            adjusted = data.constant - smooths[:, 1:]
            if not np.isfinite(working.weights).all():
                raise SingularWindow(None)
            change = least_squares(
                adjusted, adjusted * working.weights[:, None], working.residual, smoother.strict
            )
            change = limited(change[None], smoother, family)[0]
            constants = constants + change
            local.coefficients[:, :, 0] -= local.coefficients[:, :, 1:] @ change
            coefficients = local.coefficients[:, :, 0].copy()
        if max(np.abs(step).max(), np.abs(change).max(initial=0)) < family.least_step(tolerance):
            converged = True
            break
        if family.takes_trials and np.abs(coefficients[:, :p]).max() > _SEPARATED:
            break
    smooths, leverage = smooth_rows(smoother, local, data.weights)
    eta = data.offset + data.constant @ constants + smooths[:, 0]
    weights = family.working(data.y, eta, data.weights).weights
    leverage *= (weights / data.weights)[:, None]
    adjusted = data.constant - smooths[:, 1:]
    return Profile(local, constants, eta, adjusted, leverage, weights, converged)
