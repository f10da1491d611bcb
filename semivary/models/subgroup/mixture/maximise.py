"""Maximising a mixture's likelihood from a start, and the covariance at the top."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import optimize

from semivary._arrays import Array, inverse_root
from semivary.models.subgroup.mixture.likelihood import Likelihood, evaluate
from semivary.models.subgroup.mixture.parameters import Mixture, MixtureData, pack, unpack
from semivary.models.subgroup.mixture.whitening import Whitener

#: The most steps in one climb. Most take under 50.
MAXITER = 500
#: While searching, a climb stops at this gain in log-likelihood per row.
ROUGH = 1e-5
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
#: A subgroup's noise may be up to about 150 times the first one's, or that much smaller.
_LOG_SDS = (-5.0, 5.0)
#: From a dispersion that only counts in the millions would show, to one of almost all or nothing.
_DISPERSIONS = (np.log(1e-7), np.log(1e3))
#: Logs of shares and of variance ratios stay within this, short of overflow.
_LARGEST_LOG = 25.0
#: The step for differencing the gradient, in standard errors with known subgroups.
_STEP = 1e-3
#: Newton steps that finish the climb; each gains several digits.
_NEWTON_STEPS = 4
#: A climb is given up when this many steps as good as its latest would still miss its target.
_HOPE = 8


def gram(each: Sequence[Array] | Array, n_own: int, weights: Array) -> Array:
    """The Gram matrix of all coefficients, given each subgroup's columns and rows' weights."""
    size = len(weights) * n_own + len(each[0]) - n_own
    total = np.zeros((size, size))
    for k, (columns, weight) in enumerate(zip(each, weights, strict=True)):
        place = np.r_[k * n_own : (k + 1) * n_own, len(weights) * n_own : size]
        total[np.ix_(place, place)] += (columns * weight) @ columns.T
    return total + RIDGE * np.eye(size)


def regress(sample: MixtureData, targets: Array, weights: Array) -> tuple[Array, Array]:
    """Fit each subgroup's targets by weighted least squares: own and common coefficients."""
    weighted = weights * targets
    right = np.append(weighted @ sample.own.T, sample.common @ weighted.sum(axis=0))
    solution = np.linalg.solve(gram([sample.columns] * len(weights), sample.n_own, weights), right)
    split = len(weights) * sample.n_own
    return solution[:split].reshape(len(weights), -1), solution[split:]


def _effect_parameters(start: Likelihood, whitener: Whitener) -> list[tuple[float, float, float]]:
    found, earlier = [], list[Array]()
    for step in whitener.steps[start.sample.absorbed :]:
        mass, growth = step.sums[0], step.growth
        for each in earlier:
            found.append((np.sum(start.posterior * each * mass / growth) + RIDGE, -1e6, 1e6))
        own = (mass * (1 + step.ratio) / growth) ** 2
        found.append((np.sum(start.posterior * own) / 2 + RIDGE, 0.0, _LARGEST_LOG))
        ratio = max(step.ratio, 1 / (mass.mean() + RIDGE))  # one that is nil may not stay so
        earlier.append(ratio**2 * mass / (1 + ratio * mass))
    return found


def _other_parameters(start: Likelihood, whitener: Whitener) -> list[tuple[float, float, float]]:
    """The rough information and the limits of each parameter that follows the coefficients."""
    sample, mixture, noise = start.sample, start.mixture, start.mixture.noise
    n, odds = sample.n_rows, 1 + sample.n_subjects * mixture.shares * (1 - mixture.shares)
    tilts = np.repeat(odds[1:], 0 if mixture.tilts is None else mixture.tilts.shape[1])
    found = [(each, -_LARGEST_LOG, _LARGEST_LOG) for each in (*odds[1:], *tilts)]
    if noise.shape is not None and noise.shape.joint:  # each subject has a scale of its own
        about_scale = float(np.sum(sample.sizes / (1 + noise.shape.tail * sample.sizes)))
    else:
        about_scale = n
    found += [(2 * about_scale, np.log(LEAST_SCALE), 5.0)] * noise.has_scale
    found += [
        (2 * about_scale / sample.n_subjects * each, *_LOG_SDS)
        for each in odds[1 : len(noise.log_sds)]
    ]
    found += [(n / 6, *_SLOPES)] * len(noise.slopes)
    found += _effect_parameters(start, whitener)
    if noise.dispersion is not None and sample.counts is not None:
        inflation = sample.counts.inflation(sample.counts.mean(start.predictors), noise.dispersion)
        extra = np.sum(sample.repeat(start.posterior) * (1 - 1 / inflation) ** 2)
        found.append((1 + extra / 2, *_DISPERSIONS))
    if noise.shape is not None and noise.shape.joint:
        return [
            *found,
            (
                np.sum((2 + sample.sizes) ** 2 / (2 + noise.shape.tail * sample.sizes) ** 2) * 2,
                *_TAILS,
            ),
        ]
    return found + [(n, *_SKEWS), (2 * n, *_TAILS)] * (noise.shape is not None)


class _Frame:
    """Coordinates around a start in which the likelihood is nearly round.

    The coefficients are scaled by their information with known subgroups, which makes the first
    step an EM step. The other parameters are scaled singly, so that their limits stay a box.
    """

    def __init__(self, start: Likelihood) -> None:
        sample, mixture, noise = start.sample, start.mixture, start.mixture.noise
        self.sample, self.like, self.origin = sample, mixture, pack(mixture)
        whitener = start.whitener(sample.columns[:, None])
        weights = start.posterior * start.subject_weights
        matrix = gram(start.whitened_columns(whitener), sample.n_own, sample.repeat(weights))
        matrix[np.diag_indices_from(matrix)] += RIDGE * matrix.diagonal().max()
        root = inverse_root(matrix)
        others = np.reshape(_other_parameters(start, whitener), (-1, 3)).T
        steps, count = others[0] ** -0.5, mixture.n_coefficients
        self.axes = np.diag(np.append(np.zeros(count), steps))
        self.axes[:count, :count] = noise.scale * root.T
        self.lower, self.upper = np.outer([-1, 1], np.full(len(self.origin), np.inf))
        self.lower[count:], self.upper[count:] = (others[1:] - self.origin[count:]) / steps

    def at(self, point: Array) -> Likelihood:
        return evaluate(self.sample, unpack(self.origin + self.axes @ point, self.like))

    def slope(self, likelihood: Likelihood) -> Array:
        """The gradient of the negative log-likelihood."""
        return -likelihood.gradient()[0] @ self.axes


class _Hopeless(Exception):
    """Ends a climb early."""


def climb(
    start: Likelihood, tolerance: float, maxiter: int, target: float = -np.inf
) -> tuple[Likelihood, bool]:
    """Run L-BFGS until a step gains under `tolerance`. Also says whether that was reached.

    A climb that is plainly not going to raise the objective to `target` stops early.
    """
    frame = _Frame(start)
    # L-BFGS-B measures gains against the loss's size, so the loss is given a known size.
    size, best, gains = 1e3 * len(start.sample.y), start, [0.0]

    def loss(point: Array) -> tuple[float, Array]:
        nonlocal best
        here = frame.at(point) if point.any() else start
        gradient = frame.slope(here)
        if (gain := here.objective - best.objective) >= 0:
            best = here
            gains.append(gain)
            step = (point - gradient).clip(frame.lower, frame.upper) - point
            if target - here.objective > 1 + _HOPE * max(step @ step / 2, *gains[-2:]):
                raise _Hopeless
        return start.objective - here.objective + size, gradient

    with suppress(_Hopeless):
        found = optimize.minimize(
            loss,
            np.zeros(len(frame.origin)).clip(frame.lower, frame.upper),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(frame.lower, frame.upper),
            options={"maxiter": maxiter, "ftol": tolerance / size, "gtol": tolerance, "maxcor": 20},
        )
        return best, found.status != 1
    return best, False


def finish(top: Likelihood) -> tuple[Mixture, Array]:
    """Polish a maximum, and invert the observed information there.

    The information is that of the mixture, so it allows for unknown subgroups (it equals
    Louis's). A noise parameter at its limit is held fixed, and a direction that the data do
    not determine gets a huge variance. Returns the covariance of coefficients and log odds.

    With fixed levels it is the sandwich over subjects, in each direction where that is larger.
    """
    frame = _Frame(top)
    kept = top.mixture.n_coefficients + top.mixture.n_odds
    free = (frame.lower < -_STEP) & (frame.upper > _STEP)
    point, curvatures, scores = np.zeros(len(free)), [], []
    for move in _STEP * np.eye(len(free))[free]:
        ahead, behind = frame.at(move), frame.at(-move)
        curvatures.append((frame.slope(ahead) - frame.slope(behind))[free] / (2 * _STEP))
        if top.sample.absorbed:
            scores.append((ahead.by_subject - behind.by_subject) / (2 * _STEP))
    values, vectors = np.linalg.eigh((np.array(curvatures) + np.transpose(curvatures)) / 2)
    root = vectors / np.sqrt(np.abs(values).clip(RIDGE))
    for _ in range(_NEWTON_STEPS):
        trial = point.copy()
        trial[free] -= root @ (frame.slope(top)[free] @ root)
        if np.abs(trial).max() > 1:  # a flat direction, along which Newton's method would bolt
            break
        trial = trial.clip(frame.lower, frame.upper)
        if (moved := frame.at(trial)).objective < top.objective - 1e-9:
            break
        point, top = trial, moved
    axes = frame.axes[:kept, free] @ root
    covariance = axes @ axes.T
    if scores:
        inner = np.linalg.qr(axes.T)[0]
        loadings = inner.T @ root.T @ np.array(scores)
        values, vectors = np.linalg.eigh(loadings @ loadings.T)
        excess = axes @ inner @ vectors * np.sqrt((values - 1).clip(0))
        covariance += excess @ excess.T
    return top.mixture, covariance


def moved_to(sample: MixtureData, fit: Likelihood) -> Likelihood:
    """Carry a fit over to other columns, matching its means as closely as they allow."""
    weights = sample.repeat(fit.posterior)
    if sample.counts is not None or sample.weights is not None:
        weights = weights * fit.precisions
    own, common = regress(sample, fit.predictors, weights)
    return evaluate(sample, replace(fit.mixture, own=own, common=common))
