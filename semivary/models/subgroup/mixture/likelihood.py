"""The likelihood of a mixture of regressions, and its gradient.

For row i of subject j in subgroup k, the linear predictor is x_i' common + b_i' own_k + z_i' a_j,
where a_j is the subject's level and any slopes of its own. A continuous response adds

    scale * exp(spread_k + v_i' slopes) * e_i / sqrt(weight_i),

and the covariance of a_j is relative to that of scale * e_i. A subject's residuals are whitened,
and the results are normal, jointly t, or independent two-piece t. With a fixed level, the
likelihood is that of the contrasts within the subject. For counts, a_j is normal, and is integrated
out by adaptive Gauss-Hermite quadrature.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.models.subgroup.mixture.parameters import Mixture, MixtureData
from semivary.models.subgroup.mixture.whitening import Whitener, packed, random_columns
from semivary.solve.mixed.gls import conditional_covariance
from semivary.solve.mixed.quadrature import adaptive_nodes, adaptive_pairs

#: A subgroup's own noise is fitted as if it had this many more rows, at the common scale. Without
#: them the likelihood is unbounded: a curve through a few rows could give them no noise at all.
BORROWED_ROWS = 1.0
#: The sd of a normal prior on the log odds per sd of a trait. It is too weak to move an ordinary
#: estimate, but keeps that of a trait which separates the subgroups finite.
_TILT_SD = 10.0
#: Nine nodes give a subject's log-likelihood to about three digits, even for a few 0/1 rows. With
#: a slope, each of the two effects has the second number.
_NODES, _NODES_IN_PAIRS = 9, 5
#: The step that ends the search for the effects' modes, in their standard deviations.
_SHORTEST_STEP = 1e-3
#: Added to the effects' variances for counts, so that the gradient exists at zero.
_LEAST_VARIANCE = 1e-10
#: A fixed level is predicted as a random one with this ratio.
_FIXED = 1e13


def normalise(logs: Array) -> tuple[Array, Array]:
    """From joint log densities (..., subgroups, subjects): posteriors, and each subject's total."""
    top = logs.max(axis=-2, keepdims=True)
    joint = logs - top
    np.maximum(joint, -200, out=joint)  # smaller numbers only slow the arithmetic
    np.exp(joint, out=joint)
    total = joint.sum(axis=-2, keepdims=True)
    joint /= total
    return joint, (top + np.log(total))[..., 0, :]


class Likelihood(ABC):
    """The log-likelihood `value` and the subjects' `posterior` at one set of parameters.

    `predictors`, `residuals` and the standardised `errors` have shape (subgroups, rows).
    """

    def __init__(self, sample: MixtureData, mixture: Mixture) -> None:
        self.sample, self.mixture = sample, mixture
        self.predictors = mixture.means(sample.columns)
        self.log_chances = mixture.log_chances(sample.traits)
        self.posterior, self.by_subject = normalise(self._log_densities() + self.log_chances)
        self.value = float(self.by_subject.sum())

    @abstractmethod
    def _log_densities(self) -> Array:
        """Each subject's log density in each subgroup."""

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
        """The residuals freed of the subject's effects, over their scale."""

    @property
    @abstractmethod
    def roots(self) -> Array:
        """The roots of `precisions`; one row, if the subgroups share them."""

    @property
    @abstractmethod
    def effects(self) -> Array:
        """Each subject's effects if it belongs to each subgroup: (subgroups, subjects, effects)."""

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
    def precisions(self) -> Array:
        """Each row's information about its predictor in each subgroup, times the scale squared."""
        return np.broadcast_to(self.roots**2, self.predictors.shape)

    @property
    def subject_weights(self) -> Array:
        """What a subject's spread multiplies its precision by, in each subgroup."""
        return np.ones_like(self.posterior)

    @cached_property
    def random(self) -> Array:
        return random_columns(self.sample, self.mixture.noise)

    def crossed(self, values: Array) -> Array:
        """Z' W values: from (any, subgroups or 1, rows) to (subgroups, subjects, effects, any)."""
        totals = [self.sample.total(z * self.precisions * values) for z in self.random]
        return np.transpose(totals, (2, 3, 0, 1))

    @cached_property
    def unexplained(self) -> Array:
        """The covariance of each of `effects` given the data, over the scale squared."""
        loadings, ratios = self.mixture.noise.decomposed
        root = loadings * np.sqrt(ratios)
        root[0, 0] += self.sample.absorbed * np.sqrt(_FIXED)
        within = self.crossed(self.random[:, None])
        return conditional_covariance(root, within.reshape(-1, *root.shape))[0].reshape(
            within.shape
        )

    @cached_property
    def row_effects(self) -> Array:
        """What `effects` add to each row in each subgroup."""
        return (self.sample.repeat(self.effects.mT) * self.random).sum(axis=1)

    def whitener(self, values: Array) -> Whitener:
        return Whitener(self.sample, self.mixture.noise, self.roots, values)

    def whitened_columns(self, whitener: Whitener | None = None) -> Array:
        """For each subgroup, columns whose Gram matrix is the information, in `precisions`."""
        white = (whitener or self.whitener(self.sample.columns[:, None])).white.swapaxes(0, 1)
        return np.broadcast_to(white, (len(self.posterior), *white.shape[1:]))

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

    @property
    def errors(self) -> Array:
        return self._errors

    @property
    def roots(self) -> Array:
        return self._roots

    def _log_densities(self) -> Array:
        sample, noise, n = self.sample, self.mixture.noise, len(self.sample.y)
        logs = -noise.row_log_sd(sample.noise_columns)
        if sample.weights is not None:
            logs += np.log(sample.weights) / 2
        self._roots = np.exp(logs)[None] / noise.factors if noise.log_sds else np.exp(logs)[None]
        self._whitener = self.whitener(self.residuals.reshape(-1, len(self._roots), n))
        self._errors = self._whitener.white.reshape(-1, n) / noise.scale
        logs = sample.total(logs) - sample.sizes * np.log(noise.scale)
        if noise.log_sds:
            logs = logs - np.outer(noise.log_sds, sample.sizes + sample.absorbed)
        logs = logs - self._whitener.log_growth / 2
        if noise.shape is not None and not noise.shape.joint:
            return logs + sample.total(noise.shape.log_density(self._errors))
        self._squares = sample.total(self._errors**2)
        if noise.shape is not None:
            return logs + noise.shape.joint_log_density(self._squares, sample.sizes)
        return logs - (self._squares + sample.sizes * np.log(2 * np.pi)) / 2

    @property
    def subject_weights(self) -> Array:
        if (shape := self.mixture.noise.shape) is None or not shape.joint:
            return super().subject_weights
        return shape.joint_slopes(self._squares, self.sample.sizes)[0]

    def _slopes(self) -> tuple[Array, Array, Array]:
        sample, noise, errors, posterior = (
            self.sample,
            self.mixture.noise,
            self._errors,
            self.posterior,
        )
        in_shape: list[float] = []
        if noise.shape is None:
            in_errors = -sample.repeat(posterior) * errors
        elif noise.shape.joint:
            precision, in_tail = noise.shape.joint_slopes(self._squares, sample.sizes)
            in_errors = -sample.repeat(posterior * precision) * errors
            in_shape = [float(np.vdot(posterior, in_tail))]
        else:
            in_errors, in_shape = noise.shape.slopes(errors, sample.repeat(posterior))
        outer = (in_errors / noise.scale).reshape(self._whitener.white.shape)
        chances = posterior if noise.log_sds else np.ones(1)
        inner, in_log_weights, in_effects = self._whitener.chain(outer, chances)
        in_log_sd = -in_log_weights.sum(axis=0) - 1
        parts = [-np.vdot(in_errors, errors) - sample.n_rows]
        if noise.log_sds:
            in_own = BORROWED_ROWS * noise.factors[:, 0] ** -2 - in_log_weights.sum(axis=1)
            in_own -= posterior @ (sample.sizes + sample.absorbed)
            parts += list(in_own[1:] - in_own.mean())
        if noise.slopes:
            parts += list(sample.noise_columns[list(noise.slopes)] @ in_log_sd)
        return -inner.reshape(errors.shape), np.array(parts + in_effects + in_shape), in_log_sd

    @cached_property
    def effects(self) -> Array:
        return (self.unexplained @ self.crossed(self.residuals[None]))[..., 0]

    def draw(self, rng: np.random.Generator) -> Array:
        sample, noise = self.sample, self.mixture.noise
        shape, count = noise.shape, len(sample.y)
        if shape is not None and not shape.joint:
            errors = shape.quantile(rng.random(count))
        else:
            errors = rng.standard_normal(count)
        if shape is not None and shape.joint:
            precisions = shape.tail * rng.chisquare(1 / shape.tail, sample.n_subjects)
            errors /= sample.repeat(np.sqrt(precisions))
        return self.predictors[0] + self._whitener.undo(errors) * noise.scale


class _Discrete(Likelihood):
    """Arrays over the nodes have those on a first axis. Without effects there is one node.

    The `nodes` are values of independent standard normals, which `_root` turns into effects.
    """

    def _log_densities(self) -> Array:
        sample, noise = self.sample, self.mixture.noise
        assert sample.counts is not None
        self.law, self.at_nodes = sample.counts, self.predictors[None]
        if noise.ratio is None:
            self.node_chances = np.ones((1, 1, sample.n_subjects))
            return sample.total(self.law.log_density(self.predictors, noise.dispersion))
        loadings, ratios = noise.decomposed
        self._sds = np.sqrt(ratios + _LEAST_VARIANCE)
        self._root = loadings * self._sds
        self._moves = (self._root.T @ self.random)[:, None]
        self.nodes, logs = self._adapt()
        self.at_nodes = self.predictors + (self._moves * sample.repeat(self.nodes)).sum(axis=1)
        logs = logs + sample.total(self.law.log_density(self.at_nodes, noise.dispersion))
        total = special.logsumexp(logs, axis=0)
        self.node_chances = np.exp(logs - total)
        return total

    def _adapt(self) -> tuple[Array, Array]:
        """The nodes, (nodes, effects, subgroups, subjects), and the logs of their weights."""
        sample, moves = self.sample, self._moves

        def slopes(at: Array) -> tuple[Array, Array]:
            whole = self.predictors + (moves * sample.repeat(at)).sum(axis=0)
            scores, weights = self.law.working(whole, self.mixture.noise.dispersion)
            products = moves**2 if len(moves) == 1 else moves[:, None] * moves
            return sample.total(moves * scores), sample.total(products * weights)

        start = np.zeros((len(moves), self.mixture.n_groups, sample.n_subjects))
        sd = 2 * float(np.linalg.norm(self._root))
        if len(moves) == 2:
            return adaptive_pairs(slopes, start, sd, _NODES_IN_PAIRS, _SHORTEST_STEP)
        nodes, logs = adaptive_nodes(slopes, start, sd, _NODES, _SHORTEST_STEP)
        return nodes, logs[:, 0]

    def _slopes(self) -> tuple[Array, Array, Array]:
        noise, chances = self.mixture.noise, self.node_chances * self.posterior
        weights = self.sample.repeat(chances)
        scores, in_dispersion = self.law.slopes(self.at_nodes, noise.dispersion)
        scores = weights * scores
        parts = [] if noise.ratio is None else self._in_effects(scores, chances)
        if in_dispersion is not None:
            parts.append(np.sum(weights * in_dispersion))
        return scores.sum(axis=0), np.array(parts), np.zeros(len(self.sample.y))

    def _in_effects(self, scores: Array, chances: Array) -> list[float]:
        """Each form of a variance's gradient is precise where its own information is weak."""
        totals = self.sample.total(scores[:, None] * self.random[:, None])
        in_root = np.einsum("pags,pbgs->abgs", totals, self.nodes)
        by_rows = np.einsum("ab,abgs->bgs", self._root, in_root)
        by_prior = (chances[:, None] * (self.nodes**2 - 1)).sum(axis=0)
        trust = (
            (self.node_chances[:, None] * (self.nodes - self._means) ** 2).sum(axis=0).clip(0, 1)
        )
        in_ratios = (trust * by_rows + (1 - trust) * by_prior).sum(axis=(1, 2)) / (2 * self._sds**2)
        return packed(self.mixture.noise, in_root.sum(axis=(2, 3)) * self._sds, in_ratios)

    @cached_property
    def _means(self) -> Array:
        return (self.node_chances[:, None] * self.nodes).sum(axis=0)

    @cached_property
    def effects(self) -> Array:
        if self.mixture.noise.ratio is None:
            return np.zeros((*self.posterior.shape, 1))
        return np.einsum("ab,bgs->gsa", self._root, self._means)

    @cached_property
    def _working(self) -> tuple[Array, Array]:
        return self.law.working(self.predictors + self.row_effects, self.mixture.noise.dispersion)

    @cached_property
    def roots(self) -> Array:
        return np.sqrt(self._working[1])

    @cached_property
    def errors(self) -> Array:
        return self._working[0] / self.roots

    @cached_property
    def residuals(self) -> Array:
        return self._working[0] / self._working[1] + self.row_effects

    def draw(self, rng: np.random.Generator) -> Array:
        sample, noise = self.sample, self.mixture.noise
        loadings, ratios = noise.decomposed
        effects = loadings * np.sqrt(ratios) @ rng.standard_normal((len(ratios), sample.n_subjects))
        own = (self.random * sample.repeat(effects)).sum(axis=0)
        return self.law.draw(self.predictors[0] + own, noise.dispersion, rng)


def evaluate(sample: MixtureData, mixture: Mixture) -> Likelihood:
    """The likelihood that suits the sample's response."""
    return (_Continuous if sample.counts is None else _Discrete)(sample, mixture)
