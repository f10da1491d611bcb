"""Starting points for a mixture of regressions: many EM runs, advanced together."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array
from semivary.models.subgroup.climb import LEAST_SCALE, RIDGE
from semivary.models.subgroup.likelihood import (
    Likelihood,
    Mixture,
    Noise,
    Sample,
    Whitener,
    normalise,
)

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
#: A subgroup needs this many rows per coefficient of its own, or it may just be fitting noise.
ROWS_PER_COEFFICIENT = 2


@dataclass(frozen=True, eq=False)
class _Runs:
    """EM runs. The first axis of every array numbers them; `merit` is their log-likelihood."""

    posterior: Array
    own: Array
    common: Array
    scale: Array
    merit: Array

    def best(self, count: int) -> _Runs:
        order = np.argsort(-self.merit.round(6), kind="stable")[:count]
        return _Runs(*(part[order] for part in vars(self).values()))


class _EM:
    """EM for normal errors, on rows that one fixed `Noise` has whitened."""

    def __init__(self, sample: Sample, noise: Noise) -> None:
        whiten = Whitener(sample, noise)
        self.sample = white = replace(sample, y=whiten(sample.y), columns=whiten(sample.columns))
        self.grams = np.concatenate([white.total(white.own * column) for column in white.own]).T
        self.to_common = np.linalg.pinv(white.common)
        self.sizes = white.total(np.ones(len(white.y)))

    def run(self, posterior: Array, common: Array, steps: int) -> _Runs:
        """Alternate subgroup coefficients, common ones, scale and posteriors, in every run."""
        sample, d, n = self.sample, self.sample.n_own, len(self.sample.y)
        runs, groups, _ = posterior.shape
        ridge = RIDGE * (1 + self.grams.sum(axis=0).max()) * np.eye(d)
        left = (sample.y - common @ sample.common)[:, None]
        for _ in range(steps):
            weights = sample.repeat(posterior)
            grams = (posterior.reshape(runs * groups, -1) @ self.grams).reshape(-1, d, d) + ridge
            right = (weights * left).reshape(-1, n) @ sample.own.T
            own = np.linalg.solve(grams, right[..., None])[..., 0]
            means = (own @ sample.own).reshape(runs, groups, n)
            common = (sample.y - (weights * means).sum(axis=1)) @ self.to_common
            left = (sample.y - common @ sample.common)[:, None]
            squares = sample.total((left - means) ** 2)
            variance = ((posterior * squares).sum(axis=(1, 2)) / n).clip(LEAST_SCALE**2)
            shares = posterior.mean(axis=2, keepdims=True).clip(RIDGE)
            posterior, merit = normalise(np.log(shares) - squares / (2 * variance[:, None, None]))
        merit -= n / 2 * np.log(variance)
        # A run with a tiny subgroup ranks below every run without one.
        merit -= 100 * n * ((posterior @ self.sizes).min(axis=1) < ROWS_PER_COEFFICIENT * d)
        return _Runs(posterior, own.reshape(runs, groups, d), common, np.sqrt(variance), merit)

    def race(self, posterior: Array, common: Array, steps: int) -> _Runs:
        """Try every start briefly, and return the best after running the leaders on."""
        leaders = self.run(posterior, common, steps).best(_FINALISTS)
        return self.run(leaders.posterior, leaders.common, _FURTHER_STEPS).best(1)


def find_start(
    previous: Likelihood, change: int, indexes: Array, noise: Noise, rng: np.random.Generator
) -> Mixture:
    """Find a mixture with normal errors, and one subgroup more (`change` 1) or fewer (-1).

    `indexes` holds one row per variable that the subgroups' curves may cross along. The
    slopes and ratio of `noise` are held fixed.
    """
    sample, indexes = _thinned(previous.sample, indexes, rng)
    em, previous = _EM(sample, noise), Likelihood(sample, previous.mixture)
    count = previous.mixture.n_groups
    if change > 0:
        starts = 1.0 * (_partitions(previous, rng)[:, None] == np.arange(count + 1)[:, None])
    else:  # the subjects of a dropped subgroup go to their next most probable one
        starts = np.array([np.delete(previous.posterior, k, axis=0) for k in range(count)])
        starts /= starts.sum(axis=1, keepdims=True)
    best = em.race(starts, previous.mixture.common[None], _TRIAL_STEPS)
    places = sample.total(indexes) / em.sizes
    for _ in range(_SWAP_ROUNDS if len(places) else 0):
        rival = em.race(_swaps(best.posterior[0], places), best.common, _SWAP_STEPS)
        gain = rival.merit[0] - best.merit[0]
        best = rival if gain > 0 else best
        if gain < _SWAP_GAIN:
            break
    shares = best.posterior[0].mean(axis=1).clip(RIDGE)
    noise = replace(noise, scale=float(best.scale[0]), shape=None)
    return Mixture(best.own[0], best.common[0], shares / shares.sum(), noise)


def _thinned(sample: Sample, indexes: Array, rng: np.random.Generator) -> tuple[Sample, Array]:
    rows = max(_MOST_ROWS, 20 * len(sample.columns))
    count = max(rows * sample.n_subjects // len(sample.y), _FEWEST_SUBJECTS)
    if count >= sample.n_subjects:
        return sample, indexes
    kept = sample.repeat(rng.permutation(sample.n_subjects) < count)
    subjects = sample.subjects
    if subjects is not None:
        subjects = np.unique(subjects[kept], return_inverse=True)[1]
    columns, noise_columns = sample.columns[:, kept], sample.noise_columns[:, kept]
    return Sample(sample.y[kept], columns, sample.n_own, noise_columns, subjects), indexes[:, kept]


def _partitions(previous: Likelihood, rng: np.random.Generator) -> Array:
    """Label the subjects in many ways: shape (starts, subjects).

    By quantiles of the residual; by splitting each subgroup on the residual's sign; by splitting
    one on the sign of the residual times a random curve, which finds crossings; and at random.
    """
    sample, new = previous.sample, previous.mixture.n_groups
    old = previous.posterior.argmax(axis=0)
    residuals = previous.residuals[sample.repeat(old), np.arange(len(sample.y))]
    pooled = sample.total(previous.mixture.shares @ previous.residuals)
    starts = [pooled.argsort().argsort() * (new + 1) // len(old)]
    starts += [np.where((old == k) & (sample.total(residuals) > 0), new, old) for k in range(new)]
    curves = rng.standard_normal((_RANDOM_STARTS, sample.n_own)) @ sample.own
    if sample.n_own > 1:
        curves -= curves.mean(axis=1, keepdims=True)
    for number, score in enumerate(sample.total(curves * residuals)):
        starts.append(np.where((old == number % new) & (score > 0), new, old))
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
