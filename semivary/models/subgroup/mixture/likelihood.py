"""The likelihood of a mixture of regressions, and its gradient.

For row i of subject j in subgroup k, the linear predictor is x_i' common + b_i' own_k + a_j. A
continuous response adds

    scale * exp(spread_k + v_i' slopes) * e_i / sqrt(weight_i),

and a_j has `ratio` times the variance of scale * e_i. A subject's residuals are whitened, and the
results are taken as independent normal or two-piece t errors with mean zero. For counts, a_j is
normal with variance `ratio`, and is integrated out by adaptive Gauss-Hermite quadrature.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.models.subgroup.mixture.parameters import Mixture, MixtureData, MixtureNoise
from semivary.solve.mixed.gls import Precision

#: A subgroup's own noise is fitted as if it had this many more rows, at the common scale. Without
#: them the likelihood is unbounded: a curve through a few rows could give them no noise at all.
BORROWED_ROWS = 1.0
#: The sd of a normal prior on the log odds per sd of a trait. It is too weak to move an ordinary
#: estimate, but keeps that of a trait which separates the subgroups finite.
_TILT_SD = 10.0
#: Nine nodes give a subject's log-likelihood to about three digits, even for a few 0/1 rows.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
#: The search for each intercept's mode: its most steps, its longest, and the one that ends it.
_MODE_STEPS, _LONGEST_STEP, _SHORTEST_STEP = 30, 1.0, 1e-3
#: Added to the intercepts' variance for counts, so that the gradient exists at zero.
_LEAST_VARIANCE = 1e-10


class Whitener:
    """Makes a subject's residuals uncorrelated, with one variance.

    With w the inverse of the rows' spreads and u = w * residuals, the covariance of u is
    proportional to I + ratio w w'. Its inverse root is I - pull w w'. The log Jacobian is
    `log_jacobian` for the spreads, less half the log of each subject's `growth`.
    """

    def __init__(self, sample: MixtureData, noise: MixtureNoise) -> None:
        self.sample, self.noise = sample, noise
        self.weights = np.ones(len(sample.y))
        self.log_jacobian = 0.0
        self.uneven = bool(noise.slopes) or sample.weights is not None
        if self.uneven:
            logs = noise.row_log_sd(sample.noise_columns)
            if sample.weights is not None:
                logs = logs - np.log(sample.weights) / 2
            self.weights, self.log_jacobian = np.exp(-logs), -logs.sum()
        if noise.ratio is not None:
            ones, root = np.ones((len(sample.y), 1)), np.sqrt([[max(noise.ratio, 0)]])
            self.precision = Precision(self.weights**2, sample.subjects, ones, root)
            self.mass = self.precision.within[:, 0, 0]
            self.growth = 1 + noise.ratio * self.mass
            self.pull = noise.ratio * self.precision.shrink[:, 0, 0]

    def __call__(self, residuals: Array) -> Array:
        if self.noise.ratio is not None:
            columns = residuals.reshape(-1, residuals.shape[-1]).T
            return self.precision.whiten(columns).T.reshape(residuals.shape)
        return residuals * self.weights if self.uneven else residuals

    def undo(self, errors: Array) -> Array:
        """The residuals that whiten to these errors."""
        if self.noise.ratio is None:
            return errors / self.weights
        shared = self.pull * np.sqrt(self.growth) * self.sample.total(errors * self.weights)
        return errors / self.weights + self.sample.repeat(shared)

    def chain(self, residuals: Array, outer: Array, chance: Array) -> tuple[Array, Array, float]:
        """Carry a gradient in the whitened residuals back, adding that of the subjects' growth.

        `chance` is each subject's posterior for the subgroups that this whitener serves. Returns
        the gradients in the residuals, in each row's log spread, and in the ratio.
        """
        w, sample, ratio = self.weights, self.sample, self.noise.ratio
        if ratio is None:
            inner = outer * w
            return inner, -(inner * residuals).sum(axis=0), 0.0
        scaled = residuals * w
        sums, outer_sums = sample.total(scaled * w), sample.total(outer * w)
        shared, outer_shared = (sample.repeat(self.pull * s) for s in (sums, outer_sums))
        inner = outer - w * outer_shared
        in_pull, bend = -(sums * outer_sums).sum(axis=0), self.growth**-1.5 / 2
        in_growth = -chance / self.growth / 2
        in_ratio = in_pull @ bend + self.mass @ in_growth
        in_mass = in_pull * (ratio * bend - self.pull) / self.mass + ratio * in_growth
        in_weights = (residuals * inner - outer * shared - outer_shared * scaled).sum(axis=0)
        in_weights += 2 * w * sample.repeat(in_mass)
        return inner * w, -w * in_weights, in_ratio


def normalise(logs: Array) -> tuple[Array, Array]:
    """Turn joint log densities (..., subgroups, subjects) into posteriors and log-likelihoods."""
    top = logs.max(axis=-2, keepdims=True)
    joint = logs - top
    np.maximum(joint, -200, out=joint)  # smaller numbers only slow the arithmetic
    np.exp(joint, out=joint)
    total = joint.sum(axis=-2, keepdims=True)
    joint /= total
    return joint, (top + np.log(total)).sum(axis=(-2, -1))


class Likelihood(ABC):
    """The log-likelihood `value` and the subjects' `posterior` at one set of parameters.

    `predictors`, `residuals` and the standardised `errors` have shape (subgroups, rows).
    """

    def __init__(self, sample: MixtureData, mixture: Mixture) -> None:
        self.sample, self.mixture = sample, mixture
        self.predictors = mixture.means(sample.columns)
        self.log_chances = mixture.log_chances(sample.traits)
        logs, shared = self._log_densities()
        self.posterior, value = normalise(logs + self.log_chances)
        self.value = float(value + shared)

    @abstractmethod
    def _log_densities(self) -> tuple[Array, float]:
        """Each subject's log density in each subgroup, and a total that no subgroup changes."""

    @abstractmethod
    def _slopes(self) -> tuple[Array, Array, Array]:
        """The gradients in `predictors`, in the noise's parameters and in each row's log spread."""

    @property
    @abstractmethod
    def residuals(self) -> Array:
        """The response less `predictors`; for counts, the working residuals."""

    @property
    @abstractmethod
    def errors(self) -> Array:
        """The residuals freed of the subject's intercept, over their scale."""

    @property
    @abstractmethod
    def precisions(self) -> Array:
        """Each row's information about its predictor in each subgroup, times the scale squared."""

    @property
    @abstractmethod
    def effects(self) -> Array:
        """Each subject's intercept if it belongs to each subgroup."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """New responses from the first subgroup, for new subjects."""

    @property
    def objective(self) -> float:
        """What is maximised: `value`, with the priors on the subgroups' noise and the tilts."""
        total, log_sds, tilts = self.value, self.mixture.noise.log_sds, self.mixture.tilts
        if log_sds:
            total -= BORROWED_ROWS * np.expm1(-2 * np.array(log_sds)).sum() / 2
        if tilts is not None:
            total -= np.sum((tilts - tilts.mean(axis=0)) ** 2) / _TILT_SD**2
        return float(total)

    @cached_property
    def unexplained(self) -> Array:
        """The variance of each of `effects` given the data, over the scale squared."""
        ratio = self.mixture.noise.ratio or 0.0
        return ratio / (1 + ratio * self.sample.total(self.precisions))

    def whitened_columns(self) -> list[Array]:
        """For each subgroup, columns whose Gram matrix is the information, in `precisions`."""
        sample, ratio = self.sample, self.mixture.noise.ratio
        root = None if ratio is None else np.sqrt([[max(ratio, 0)]])
        ones = np.ones((len(sample.y), 1))
        return [
            Precision(row, sample.subjects, ones, root).whiten(sample.columns.T).T
            for row in self.precisions
        ]

    def gradient(self) -> tuple[Array, Array]:
        """The gradient of `objective` in the order of `pack`, and that in each row's log spread."""
        sample, tilts = self.sample, self.mixture.tilts
        in_predictors, in_noise, in_log_sd = self._slopes()
        in_odds = self.posterior - np.exp(self.log_chances)
        parts = [
            (in_predictors @ sample.own.T).ravel(),
            sample.common @ in_predictors.sum(axis=0),
            in_odds[1:].sum(axis=1),
        ]
        if tilts is not None and sample.traits is not None:
            in_tilts = in_odds @ sample.traits.T - 2 * (tilts - tilts.mean(axis=0)) / _TILT_SD**2
            parts.append(in_tilts[1:].ravel())
        return np.concatenate([*parts, in_noise]), in_log_sd


class _Continuous(Likelihood):
    @cached_property
    def residuals(self) -> Array:
        return self.sample.y - self.predictors

    @cached_property
    def errors(self) -> Array:
        whitened = [whiten(self.residuals[groups]) for groups, whiten in self.parts]
        return np.concatenate(whitened) / self.scales

    def _log_densities(self) -> tuple[Array, float]:
        sample, noise = self.sample, self.mixture.noise
        self.scales = noise.scale * noise.factors
        if noise.log_sds and noise.ratio is not None:  # the intercepts' variance is common
            self.parts = [
                (slice(k, k + 1), Whitener(sample, replace(noise, ratio=noise.ratio / factor**2)))
                for k, factor in enumerate(noise.factors[:, 0])
            ]
        else:
            self.parts = [(slice(None), Whitener(sample, noise))]
        if noise.shape is None:
            logs = sample.total(-(self.errors**2 + np.log(2 * np.pi)) / 2)
        else:
            logs = sample.total(noise.shape.log_density(self.errors))
        if noise.log_sds:
            logs -= np.outer(noise.log_sds, sample.sizes)
        if noise.ratio is not None:
            logs -= np.log([whiten.growth for _, whiten in self.parts]) / 2
        return logs, self.parts[0][1].log_jacobian - len(sample.y) * np.log(noise.scale)

    def _slopes(self) -> tuple[Array, Array, Array]:
        sample, noise = self.sample, self.mixture.noise
        weights = sample.repeat(self.posterior)
        in_shape: list[float] = []
        if noise.shape is None:
            in_errors = -weights * self.errors
        else:
            in_errors, in_shape = noise.shape.slopes(self.errors, weights)
        outer = in_errors / self.scales
        inner, in_log_sds, in_ratios = zip(
            *(
                whiten.chain(self.residuals[groups], outer[groups], self.posterior[groups].sum(0))
                for groups, whiten in self.parts
            ),
            strict=True,
        )
        in_log_sd = np.sum(in_log_sds, axis=0) - 1
        parts = [-np.vdot(in_errors, self.errors) - len(sample.y)]
        if noise.log_sds:
            inverse = noise.factors[:, 0] ** -2
            in_ratios = inverse * in_ratios
            in_own = BORROWED_ROWS * inverse - (in_errors * self.errors + weights).sum(axis=1)
            in_own -= 2 * (noise.ratio or 0) * in_ratios
            parts += list(in_own[1:] - in_own.mean())
        if noise.slopes:
            parts += list(sample.noise_columns[list(noise.slopes)] @ in_log_sd)
        if noise.ratio is not None:
            parts.append(sum(in_ratios) * (1 + noise.ratio))
        return -np.concatenate(inner), np.array(parts + in_shape), in_log_sd

    @cached_property
    def precisions(self) -> Array:
        each = (self.parts[0][1].weights / self.mixture.noise.factors) ** 2
        return np.broadcast_to(each, self.residuals.shape)

    @cached_property
    def effects(self) -> Array:
        return self.unexplained * self.sample.total(self.residuals * self.precisions)

    def draw(self, rng: np.random.Generator) -> Array:
        shape, count = self.mixture.noise.shape, len(self.sample.y)
        errors = rng.standard_normal(count) if shape is None else shape.quantile(rng.random(count))
        return self.predictors[0] + self.parts[0][1].undo(errors) * self.scales[0]


class _Discrete(Likelihood):
    """Arrays over the nodes have those on a first axis. Without intercepts there is one node."""

    def _log_densities(self) -> tuple[Array, float]:
        sample, noise = self.sample, self.mixture.noise
        assert sample.counts is not None
        self.law, self.at_nodes = sample.counts, self.predictors[None]
        if noise.ratio is None:
            self.node_chances = np.ones((1, 1, sample.n_subjects))
            return sample.total(self.law.log_density(self.predictors, noise.dispersion)), 0.0
        self.variance = max(noise.ratio, 0) + _LEAST_VARIANCE
        modes, widths = self._modes()
        self.nodes = modes + widths * _NODES[:, None, None]
        self.at_nodes = self.predictors + sample.repeat(self.nodes)
        logs = sample.total(self.law.log_density(self.at_nodes, noise.dispersion))
        logs += (np.log(_NODE_WEIGHTS) + _NODES**2 / 2)[:, None, None]
        logs -= self.nodes**2 / (2 * self.variance)
        total = special.logsumexp(logs, axis=0)
        self.node_chances = np.exp(logs - total)
        return total + np.log(widths / np.sqrt(2 * np.pi * self.variance)), 0.0

    def _modes(self) -> tuple[Array, Array]:
        """Where each subject's intercept is most probable in each subgroup, and its sd there."""
        sample, dispersion = self.sample, self.mixture.noise.dispersion
        modes = np.zeros((self.mixture.n_groups, sample.n_subjects))
        for _ in range(_MODE_STEPS):
            scores, weights = self.law.working(self.predictors + sample.repeat(modes), dispersion)
            curvature = sample.total(weights) + 1 / self.variance
            step = (sample.total(scores) - modes / self.variance) / curvature
            modes += step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            if np.abs(step).max() < _SHORTEST_STEP:
                break
        return modes, curvature**-0.5

    def _slopes(self) -> tuple[Array, Array, Array]:
        noise, chances = self.mixture.noise, self.node_chances * self.posterior
        weights = self.sample.repeat(chances)
        scores, in_dispersion = self.law.slopes(self.at_nodes, noise.dispersion)
        scores, parts = weights * scores, []
        if noise.ratio is not None:
            # Each form of this gradient is precise where its own source of information is weak.
            by_rows = self.nodes * self.sample.total(scores)
            by_prior = chances * (self.nodes**2 / self.variance - 1)
            trust = self.unexplained / self.variance if noise.ratio > _LEAST_VARIANCE else 1.0
            both = np.sum(trust * by_rows + (1 - trust) * by_prior)
            parts.append(both / (2 * self.variance) * (1 + noise.ratio))
        if in_dispersion is not None:
            parts.append(np.sum(weights * in_dispersion))
        return scores.sum(axis=0), np.array(parts), np.zeros(len(self.sample.y))

    @cached_property
    def effects(self) -> Array:
        if self.mixture.noise.ratio is None:
            return np.zeros_like(self.posterior)
        return (self.node_chances * self.nodes).sum(axis=0)

    @cached_property
    def _working(self) -> tuple[Array, Array]:
        whole = self.predictors + self.sample.repeat(self.effects)
        return self.law.working(whole, self.mixture.noise.dispersion)

    @property
    def precisions(self) -> Array:
        return self._working[1]

    @cached_property
    def errors(self) -> Array:
        return self._working[0] / np.sqrt(self.precisions)

    @cached_property
    def residuals(self) -> Array:
        return self._working[0] / self.precisions + self.sample.repeat(self.effects)

    def draw(self, rng: np.random.Generator) -> Array:
        sample, noise = self.sample, self.mixture.noise
        effects = np.sqrt(noise.ratio or 0) * rng.standard_normal(sample.n_subjects)
        return self.law.draw(self.predictors[0] + sample.repeat(effects), noise.dispersion, rng)


def evaluate(sample: MixtureData, mixture: Mixture) -> Likelihood:
    """The likelihood that suits the sample's response."""
    return (_Continuous if sample.counts is None else _Discrete)(sample, mixture)
