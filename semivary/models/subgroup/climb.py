"""Maximising a mixture's likelihood from a start, and the covariance at the top."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from semivary._arrays import Array, inverse_root
from semivary.models.subgroup.likelihood import (
    Likelihood,
    Mixture,
    Sample,
    Whitener,
    pack,
    unpack,
)

#: The least noise, as a share of the response's spread. It keeps an exact fit's likelihood finite.
LEAST_SCALE = 1e-6
#: Added to a Gram matrix of orthonormal columns, so that a subgroup with few rows can be solved.
RIDGE = 1e-8
#: The noise may change about 150-fold along one column.
_SLOPES = (-5.0, 5.0)
#: The halves of the t may differ tenfold in width.
_SKEWS = (-np.log(10) / 2, np.log(10) / 2)
#: From 50 degrees of freedom, which is all but normal, to 2, which still has a mean.
_TAILS = (1 / 50, 1 / 2)
#: Logs of shares and of variance ratios stay within this, short of overflow.
_LARGEST_LOG = 25.0
#: The step for differencing the gradient, in standard errors with known subgroups.
_STEP = 1e-3
#: Newton steps that finish the climb; each gains several digits.
_NEWTON_STEPS = 4


def gram(columns: Array, n_own: int, weights: Array) -> Array:
    """The Gram matrix of all coefficients, given each row's weight in each subgroup."""
    size = len(weights) * n_own + len(columns) - n_own
    total = np.zeros((size, size))
    for k, weight in enumerate(weights):
        place = np.r_[k * n_own : (k + 1) * n_own, len(weights) * n_own : size]
        total[np.ix_(place, place)] += (columns * weight) @ columns.T
    return total + RIDGE * np.eye(size)


def regress(sample: Sample, targets: Array, weights: Array) -> tuple[Array, Array]:
    """Fit each subgroup's targets by weighted least squares: own and common coefficients."""
    weighted = weights * targets
    right = np.append(weighted @ sample.own.T, sample.common @ weighted.sum(axis=0))
    solution = np.linalg.solve(gram(sample.columns, sample.n_own, weights), right)
    split = len(weights) * sample.n_own
    return solution[:split].reshape(len(weights), -1), solution[split:]


class _Frame:
    """Coordinates around a start in which the likelihood is nearly round.

    The coefficients are scaled by their information with known subgroups, which makes the first
    step an EM step. The other parameters are scaled singly, so that their limits stay a box.
    """

    def __init__(self, start: Likelihood) -> None:
        sample, mixture, noise = start.sample, start.mixture, start.mixture.noise
        self.sample, self.like, self.origin = sample, mixture, pack(mixture)
        whitener: Whitener = start.whitener
        matrix = gram(whitener(sample.columns), sample.n_own, sample.repeat(start.posterior))
        matrix[np.diag_indices_from(matrix)] += RIDGE * matrix.diagonal().max()
        root = inverse_root(matrix)
        n, shares = len(sample.y), mixture.shares[1:]
        information = [*(1 + sample.n_subjects * shares * (1 - shares)), 2 * n]
        limits = [(-_LARGEST_LOG, _LARGEST_LOG)] * len(shares) + [(np.log(LEAST_SCALE), 5.0)]
        information += [n / 6] * len(noise.slopes)
        limits += [_SLOPES] * len(noise.slopes)
        if noise.ratio is not None:
            information.append(
                np.sum((whitener.mass * (1 + noise.ratio) / whitener.growth) ** 2) / 2
            )
            limits.append((0.0, _LARGEST_LOG))
        if noise.shape is not None:
            information += [n, 2 * n]
            limits += [_SKEWS, _TAILS]
        steps, count = np.array(information) ** -0.5, mixture.n_coefficients
        self.axes = np.diag(np.append(np.zeros(count), steps))
        self.axes[:count, :count] = noise.scale * root.T
        self.lower, self.upper = np.outer([-1, 1], np.full(len(self.origin), np.inf))
        self.lower[count:], self.upper[count:] = (np.array(limits).T - self.origin[count:]) / steps

    def at(self, point: Array) -> Likelihood:
        return Likelihood(self.sample, unpack(self.origin + self.axes @ point, self.like))

    def loss(self, point: Array) -> tuple[float, Array]:
        """The negative log-likelihood and its gradient."""
        likelihood = self.at(point)
        return -likelihood.value, -likelihood.gradient()[0] @ self.axes


def climb(
    start: Likelihood, tolerance: float, maxiter: int, noise_only: bool = False
) -> tuple[Likelihood, bool]:
    """Run L-BFGS until a step gains under `tolerance`. Also says whether that was reached."""
    frame = _Frame(start)
    if noise_only:
        held = slice(-start.mixture.noise.n_parameters)
        frame.lower[held] = frame.upper[held] = 0
    # L-BFGS-B measures gains against the loss's size, so the loss is given a known size.
    size = 1e3 * len(start.sample.y)

    def loss(point: Array) -> tuple[float, Array]:
        value, gradient = frame.loss(point)
        return value + start.value + size, gradient

    found = optimize.minimize(
        loss,
        np.zeros(len(frame.origin)).clip(frame.lower, frame.upper),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(frame.lower, frame.upper),
        options={"maxiter": maxiter, "ftol": tolerance / size, "gtol": tolerance, "maxcor": 20},
    )
    return frame.at(found.x), found.status != 1


def finish(top: Likelihood) -> tuple[Mixture, Array]:
    """Polish a maximum, and invert the observed information there.

    The information is that of the mixture, so it allows for unknown subgroups (it equals
    Louis's). A noise parameter at its limit is held fixed, and a direction that the data do
    not determine gets a huge variance. Returns the covariance of coefficients and log shares.
    """
    frame = _Frame(top)
    kept = top.mixture.n_coefficients + top.mixture.n_groups - 1
    free = (frame.lower < -_STEP) & (frame.upper > _STEP)
    point = np.zeros(len(free))
    value, gradient = frame.loss(point)
    moves = _STEP * np.eye(len(free))[free]
    information = np.array([frame.loss(move)[1] - frame.loss(-move)[1] for move in moves])[:, free]
    values, vectors = np.linalg.eigh((information + information.T) / (4 * _STEP))
    inverse = (vectors / np.abs(values).clip(RIDGE)) @ vectors.T
    for _ in range(_NEWTON_STEPS):
        trial = point.copy()
        trial[free] -= inverse @ gradient[free]
        if np.abs(trial).max() > 1:  # a flat direction, along which Newton's method would bolt
            break
        trial = trial.clip(frame.lower, frame.upper)
        new_value, gradient = frame.loss(trial)
        if new_value > value + 1e-9:
            break
        point, value = trial, new_value
    axes = frame.axes[:kept, free]
    return frame.at(point).mixture, axes @ inverse @ axes.T


def moved_to(sample: Sample, fit: Likelihood) -> Likelihood:
    """Carry a fit over to other columns, matching its means as closely as they allow."""
    own, common = regress(sample, sample.y - fit.residuals, sample.repeat(fit.posterior))
    return Likelihood(sample, replace(fit.mixture, own=own, common=common))
