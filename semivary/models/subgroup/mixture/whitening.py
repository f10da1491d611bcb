"""Freeing a subject's rows of its own level and slopes, and the gradient of doing so.

With the effects' covariance T diag(d) T', a subject's weighted rows have a covariance proportional
to I + sum_j d_j u_j u_j', where u_j is the weights times the j-th column of Z T. The inverse root
of one such term is I - pull u u', with pull = (1 - growth^-1/2) / u'u and growth = 1 + d u'u. The
terms are taken in turn, and each root also acts on the later u. A fixed level has an infinite d.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.models.subgroup.mixture.parameters import MixtureData, MixtureNoise


def random_columns(sample: MixtureData, noise: MixtureNoise) -> Array:
    """Z': a row of ones, and a row for each of the subjects' own slopes."""
    ones = np.ones((1, len(sample.y)))
    return ones if sample.random is None else np.vstack([ones, sample.random[list(noise.effects)]])


@dataclass(eq=False)
class _Step:
    """One term. `before` stacks its u, the later ones and the values; `sums` is u' times each."""

    before: Array
    sums: Array
    ratio: float
    growth: Array
    pull: Array
    shared: Array


class Whitener:
    """Makes `values`, of shape (any, groups or 1, rows), uncorrelated and of one variance.

    `weights` are the inverses of the rows' spreads: one row, or one for each subgroup. Beyond
    theirs, the log Jacobian is minus half of `log_growth`, which has a column for each subject.
    """

    def __init__(
        self, sample: MixtureData, noise: MixtureNoise, weights: Array, values: Array
    ) -> None:
        self.sample, self.noise, self.weights = sample, noise, weights
        self.steps: list[_Step] = []
        self.log_growth: Array | float = 0.0
        if noise.ratio is None and not sample.absorbed:
            self.white = self.weighted = values * weights
            return
        loadings, ratios = noise.decomposed
        self.random = random_columns(sample, noise)
        stack = np.empty((len(ratios) + len(values), *weights.shape))
        np.multiply((loadings.T @ self.random)[:, None], weights, out=stack[: len(ratios)])
        np.multiply(values, weights, out=stack[len(ratios) :])
        self.weighted = stack
        for k, ratio in enumerate(ratios.tolist()):
            sums = sample.total(stack * stack[0])
            if sample.absorbed and not k:
                ratio, growth, pull = np.inf, sums[0] / (sample.sizes + 1), 1 / sums[0]
            else:
                growth = 1 + ratio * sums[0]
                pull = ratio / (growth + np.sqrt(growth))
            shared = sample.repeat(pull * sums[1:])
            self.steps.append(_Step(stack, sums, ratio, growth, pull, shared))
            stack = stack[1:] - stack[0] * shared
            self.log_growth = self.log_growth + np.log(growth)
        self.white = stack

    def undo(self, errors: Array) -> Array:
        """Residuals of the first subgroup that whiten to these errors. A fixed level is zero."""
        sample = self.sample
        for step in self.steps[sample.absorbed :][::-1]:
            u, stretch = step.before[0, 0], step.pull[0] * np.sqrt(step.growth[0])
            errors = errors + u * sample.repeat(stretch * sample.total(u * errors))
        return errors / self.weights[0]

    def chain(self, outer: Array, chances: Array) -> tuple[Array, Array, list[float]]:
        """Carry a gradient in `white` back, and add that of the growth times the `chances`.

        Returns the gradients in the values, in the logs of the weights, and in the effects'
        parameters as `pack` lists them.
        """
        sample, count = self.sample, len(self.steps)
        in_ratios = np.zeros(count)
        for k, step in reversed(list(enumerate(self.steps))):
            u, mass, pull = step.before[0], step.sums[0], step.pull
            totals = sample.total(outer * u)
            in_pull, pulled = -(totals * step.sums[1:]).sum(axis=0), sample.repeat(pull * totals)
            if step.ratio == np.inf:
                in_mass = -in_pull * pull**2 - chances / mass / 2
            else:
                root, in_growth = np.sqrt(step.growth), -chances / step.growth / 2
                in_ratios[k] = np.sum(in_pull / (2 * root * step.growth) + mass * in_growth)
                in_mass = step.ratio * in_growth - in_pull * pull**2 * (1 + 0.5 / root)
            inner = np.empty_like(step.before)
            inner[0] = u * sample.repeat(2 * in_mass)
            inner[0] -= np.einsum("agn,agn->gn", outer, step.shared)
            inner[0] -= np.einsum("agn,agn->gn", step.before[1:], pulled)
            np.subtract(outer, u * pulled, out=inner[1:])
            outer = inner
        in_log_weights = np.einsum("agn,agn->gn", outer, self.weighted)
        outer = outer * self.weights
        if not count:
            return outer, in_log_weights, []
        in_loadings = self.random @ outer[:count].sum(axis=1).T
        return outer[count:], in_log_weights, packed(self.noise, in_loadings, in_ratios)


def packed(noise: MixtureNoise, in_loadings: Array, in_ratios: Array) -> list[float]:
    """From gradients in T and d, those in the effects' parameters as `pack` lists them."""
    first, ratios = int(noise.ratio is None), noise.decomposed[1]
    return [
        each
        for k in range(first, len(ratios))
        for each in (*in_loadings[k, first:k], in_ratios[k] * (1 + ratios[k]))
    ]
