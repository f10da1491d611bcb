"""Starting points for a mixture of regressions: many EM runs, advanced together."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.models.subgroup.mixture.likelihood import (
    BORROWED_ROWS,
    Likelihood,
    evaluate,
    normalise,
)
from semivary.models.subgroup.mixture.maximise import LEAST_SCALE, RIDGE, regress
from semivary.models.subgroup.mixture.parameters import Mixture, MixtureData, MixtureNoise
from semivary.models.subgroup.mixture.whitening import Whitener

#: Starts use about this many rows, but never fewer subjects than this. More only cost time.
_MOST_ROWS, _FEWEST_SUBJECTS = 2000, 200
#: How many starts there are of each random kind.
_RANDOM_STARTS = 5
#: Every start takes the first number of EM steps; the best few then take the second.
_TRIAL_STEPS, _FURTHER_STEPS, _FINALISTS = 12, 25, 3
#: Curves that cross are often joined up wrongly, so subgroups are swapped beyond these quantiles.
_SWAP_POINTS = (0.15, 0.3, 0.5, 0.7, 0.85)
#: Rounds of swaps, the EM steps that judge a swap, and the gain that earns another round.
_SWAP_ROUNDS, _SWAP_STEPS, _SWAP_GAIN = 3, 3, 0.5
#: A scoring step moves no row's predictor further than this, or sparse counts could overshoot.
_LONGEST_STEP = 3.0
#: The steps that fit the shares to the traits, within each EM step.
_ODDS_STEPS = 3
#: A start for t errors draws residuals in to this multiple of this quantile of their size.
_FARTHEST, _BULK = 1.5, 0.9
#: A subgroup needs this many rows per coefficient of its own, or it may just be fitting noise.
ROWS_PER_COEFFICIENT = 2


@dataclass(frozen=True, eq=False)
class _Runs:
    """EM runs. The first axis of every array numbers them; `merit` is their log-likelihood."""

    posterior: Array
    own: Array
    common: Array
    scales: Array
    odds: Array
    merit: Array

    def best(self, count: int) -> _Runs:
        order = np.argsort(-self.merit.round(6), kind="stable")[:count]
        return _Runs(*(part[order] for part in vars(self).values()))


class _EM(ABC):
    """Each run has its own posterior and common coefficients."""

    sample: MixtureData

    @abstractmethod
    def run(self, posterior: Array, common: Array, steps: int) -> _Runs: ...

    def race(self, posterior: Array, common: Array, steps: int) -> _Runs:
        """Try every start briefly, and return the best after running the leaders on."""
        leaders = self.run(posterior, common, steps).best(_FINALISTS)
        return self.run(leaders.posterior, leaders.common, _FURTHER_STEPS).best(1)

    def odds(self, posterior: Array, earlier: Array | None = None) -> tuple[Array, Array]:
        """Fit the shares: each subgroup's log odds and tilts, and each subject's log chances.

        The traits have unit covariance, so steps of twice the mean score never overshoot.
        """
        traits = self.sample.traits
        odds = np.log(posterior.mean(axis=2, keepdims=True).clip(RIDGE))
        if traits is None:
            return odds, odds
        columns = np.vstack([np.ones(traits.shape[1]), traits])
        odds = odds * np.eye(len(columns))[0] if earlier is None else earlier
        for _ in range(_ODDS_STEPS):
            scores = posterior - normalise(odds @ columns)[0]
            odds = odds + 2 * scores @ columns.T / columns.shape[1]
        return odds, np.log(normalise(odds @ columns)[0])

    def _demoted(self, merit: Array, posterior: Array) -> Array:
        """A run with a tiny subgroup ranks below every run without one."""
        sample = self.sample
        tiny = (posterior @ sample.sizes).min(axis=1) < ROWS_PER_COEFFICIENT * sample.n_own
        return merit - 100 * len(sample.y) * tiny


class _NormalEM(_EM):
    """For normal errors, on rows that one fixed `MixtureNoise` has whitened."""

    def __init__(self, sample: MixtureData, noise: MixtureNoise, precisions: Array) -> None:
        """`precisions` are the subjects', if their spreads differ."""
        self.unequal, weights = bool(noise.log_sds), np.exp(-noise.row_log_sd(sample.noise_columns))
        if sample.weights is not None:
            weights *= np.sqrt(sample.weights)
        both = np.vstack([sample.y, sample.columns])[:, None]
        both = Whitener(sample, noise, weights[None], both).white[:, 0]
        both *= sample.repeat(np.sqrt(precisions))
        self.sample = white = replace(sample, y=both[0], columns=both[1:])
        self.grams = np.concatenate([white.total(white.own * column) for column in white.own]).T
        self.to_common = np.linalg.pinv(white.common)

    def run(self, posterior: Array, common: Array, steps: int) -> _Runs:
        """Alternate subgroup coefficients, common ones, scales and posteriors, in every run."""
        sample, d, n = self.sample, self.sample.n_own, len(self.sample.y)
        runs, groups, _ = posterior.shape
        ridge = RIDGE * (1 + self.grams.sum(axis=0).max()) * np.eye(d)
        left, variances = (sample.y - common @ sample.common)[:, None], np.ones((runs, 1, 1))
        odds = self.odds(posterior)[0]
        for _ in range(steps):
            weights = sample.repeat(posterior)
            grams = (posterior.reshape(runs * groups, -1) @ self.grams).reshape(-1, d, d) + ridge
            right = (weights * left).reshape(-1, n) @ sample.own.T
            own = np.linalg.solve(grams, right[..., None])[..., 0]
            means = (own @ sample.own).reshape(runs, groups, n)
            if self.unequal:
                weights = weights / variances
                pulls = (weights * (sample.y - means)).sum(axis=1)
                common = _solve(sample.common, weights.sum(axis=1), pulls)
            else:
                common = (sample.y - np.einsum("rgn,rgn->rn", weights, means)) @ self.to_common
            left = (sample.y - common @ sample.common)[:, None]
            means -= left
            squares = sample.total(np.square(means, out=means))
            sums = np.einsum("rgs,rgs->rg", posterior, squares)[..., None]
            variances = (sums.sum(axis=1, keepdims=True) / sample.n_rows).clip(LEAST_SCALE**2)
            odds, logs = self.odds(posterior, odds)
            if self.unequal:
                rows = (posterior @ sample.sizes)[..., None]
                variances = (sums + BORROWED_ROWS * variances) / (rows + BORROWED_ROWS)
                logs = logs - sample.sizes * np.log(variances) / 2
            squares *= -0.5 / variances
            squares += logs
            posterior, merit = normalise(squares)
        merit = merit.sum(axis=1)
        if not self.unequal:
            merit -= sample.n_rows / 2 * np.log(variances[:, 0, 0])
        scales, merit = np.sqrt(variances[..., 0]), self._demoted(merit, posterior)
        return _Runs(posterior, own.reshape(runs, groups, d), common, scales, odds, merit)


class _CountEM(_EM):
    """For counts, with one scoring step in each M step. Subjects keep any earlier effects."""

    def __init__(self, previous: Likelihood, noise: MixtureNoise) -> None:
        self.sample, self.dispersion = previous.sample, noise.dispersion
        law, chances = self.sample.counts, self.sample.repeat(previous.posterior)
        assert law is not None
        effects = (chances * previous.row_effects).sum(axis=0)
        self.law = replace(law, offset=law.offset + effects * noise.decomposed[1].any())

    def run(self, posterior: Array, common: Array, steps: int) -> _Runs:
        sample, law = self.sample, self.law
        near = law.family.start(law.y, law.weights) - law.offset
        means = (near - common @ sample.common)[:, None]
        odds = self.odds(posterior)[0]
        for _ in range(steps):
            chances, shared = sample.repeat(posterior), (common @ sample.common)[:, None]
            scores, weights = law.working(means + shared, self.dispersion)
            pulls = scores.clip(-_LONGEST_STEP * weights, None)
            own = _solve(sample.own, chances * weights, chances * (weights * means + pulls))
            means, before = own @ sample.own, means
            pulls = (chances * (pulls + weights * (before - means))).sum(axis=1)
            common = common + _solve(sample.common, (chances * weights).sum(axis=1), pulls)
            logs = law.log_density(means + (common @ sample.common)[:, None], self.dispersion)
            odds, log_chances = self.odds(posterior, odds)
            posterior, merit = normalise(log_chances + sample.total(logs))
        scales, merit = np.ones((len(own), 1)), self._demoted(merit.sum(axis=1), posterior)
        return _Runs(posterior, own, common, scales, odds, merit)


def _solve(columns: Array, weights: Array, pulls: Array) -> Array:
    """Weighted least squares for each leading index. `pulls` are weights times targets."""
    grams = (columns * weights[..., None, :]) @ columns.T
    grams += RIDGE * (1 + grams.max(initial=0)) * np.eye(len(columns))
    return np.linalg.solve(grams, (pulls @ columns.T)[..., None])[..., 0]


def first_start(sample: MixtureData) -> Mixture:
    """One subgroup, fitted as if its rows were independent and of the plainest law."""
    ratio = None if sample.subjects is None or sample.absorbed else 0.5
    everyone = np.ones((1, len(sample.y)))
    if sample.counts is None:
        weights = everyone if sample.weights is None else sample.weights[None]
        pooled = Mixture(*regress(sample, sample.y, weights), np.ones(1), MixtureNoise(1.0))
        scale = np.std(np.sqrt(weights) * (sample.y - pooled.means(sample.columns)))
        return replace(pooled, noise=MixtureNoise(max(float(scale), LEAST_SCALE), ratio=ratio))
    law = sample.counts
    near = law.family.start(law.y, law.weights) - law.offset
    own, common = regress(sample, near, everyone * law.working(near, None)[1])
    return Mixture(own, common, np.ones(1), MixtureNoise(1.0, ratio=ratio, has_scale=False))


def find_start(
    previous: Likelihood, change: int, indexes: Array, noise: MixtureNoise, rng: np.random.Generator
) -> Mixture:
    """Find a mixture with one subgroup more (`change` 1) or fewer (-1).

    `indexes` holds one row per variable that the subgroups' curves may cross along. The slopes,
    effects, dispersion and shape of `noise` are held fixed. If it has spreads, so has the start.
    """
    sample, indexes = _thinned(previous.sample, indexes, rng)
    previous = evaluate(sample, previous.mixture)
    if noise.is_skew:
        typical = previous.mixture.shares @ previous.residuals
        reach = _FARTHEST * np.quantile(np.abs(typical), _BULK)
        sample = replace(sample, y=sample.y - typical + typical.clip(-reach, reach))
    precisions = (previous.posterior * previous.subject_weights).sum(axis=0)
    em = (
        _NormalEM(sample, noise, precisions) if sample.counts is None else _CountEM(previous, noise)
    )
    count = previous.mixture.n_groups
    if change > 0:
        starts = 1.0 * (_partitions(previous, rng)[:, None] == np.arange(count + 1)[:, None])
    else:  # the subjects of a dropped subgroup go to their next most probable one
        starts = np.array([np.delete(previous.posterior, k, axis=0) for k in range(count)])
        starts /= starts.sum(axis=1, keepdims=True)
    best = em.race(starts, previous.mixture.common[None], _TRIAL_STEPS)
    places = sample.means(indexes)
    for _ in range(_SWAP_ROUNDS if len(places) else 0):
        rival = em.race(_swaps(best.posterior[0], places), best.common, _SWAP_STEPS)
        gain = rival.merit[0] - best.merit[0]
        best = rival if gain > 0 else best
        if gain < _SWAP_GAIN:
            break
    shares, logs = best.posterior[0].mean(axis=1).clip(RIDGE), np.log(best.scales[0])
    log_sds = tuple((logs - logs.mean()).tolist()) if noise.log_sds else ()
    noise = replace(noise, scale=float(np.exp(logs.mean())), log_sds=log_sds)
    tilts, odds = None, best.odds[0] - best.odds[0, 0]
    if sample.traits is not None:
        shares, tilts = special.softmax(odds[:, 0]).clip(RIDGE), odds[:, 1:]
    return Mixture(best.own[0], best.common[0], shares / shares.sum(), noise, tilts)


def _thinned(
    sample: MixtureData, indexes: Array, rng: np.random.Generator
) -> tuple[MixtureData, Array]:
    rows = max(_MOST_ROWS, 20 * len(sample.columns))
    count = max(rows * sample.n_subjects // len(sample.y), _FEWEST_SUBJECTS)
    if count >= sample.n_subjects:
        return sample, indexes
    chosen = rng.permutation(sample.n_subjects) < count
    return sample.of_subjects(chosen), indexes[:, sample.repeat(chosen)]


def _partitions(previous: Likelihood, rng: np.random.Generator) -> Array:
    """Label the subjects in many ways: shape (starts, subjects).

    By quantiles of the residual; by splitting each subgroup on the residual's sign; by splitting
    one on the sign of the residual times a random curve, which finds crossings; by each trait;
    and at random.
    """
    sample, new = previous.sample, previous.mixture.n_groups
    old = previous.posterior.argmax(axis=0)
    residuals = previous.residuals[sample.repeat(old), np.arange(len(sample.y))]
    pooled = previous.mixture.shares @ previous.residuals
    starts = []
    # Fixed levels leave no mean residual, so there the subjects are ranked by their slopes.
    for column in sample.own[:_RANDOM_STARTS] if sample.absorbed else [np.ones(1)]:
        starts.append(sample.total(pooled * column).argsort().argsort() * (new + 1) // len(old))
        above = sample.total(residuals * column) > 0
        starts += [np.where((old == k) & above, new, old) for k in range(new)]
    curves = rng.standard_normal((_RANDOM_STARTS, sample.n_own)) @ sample.own
    if sample.n_own > 1:
        curves -= curves.mean(axis=1, keepdims=True)
    for number, score in enumerate(sample.total(curves * residuals)):
        starts.append(np.where((old == number % new) & (score > 0), new, old))
    for trait in () if sample.traits is None else sample.traits[:_RANDOM_STARTS]:
        starts += [np.where((old == k) & (trait > 0), new, old) for k in range(new)]
    return np.vstack([starts, rng.integers(new + 1, size=(_RANDOM_STARTS, len(old)))])


def _swaps(posterior: Array, places: Array) -> Array:
    beyond = (places > np.quantile(places, _SWAP_POINTS, axis=1)[..., None]).reshape(
        -1, 1, places.shape[1]
    )
    swapped = []
    for first, second in itertools.combinations(range(len(posterior)), 2):
        order = np.arange(len(posterior))
        order[[first, second]] = second, first
        swapped.append(np.where(beyond, posterior[order], posterior))
    return np.concatenate(swapped)
