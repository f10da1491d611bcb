"""Comparing mixtures: the criterion, and the rule that picks the number of subgroups."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from semivary.models.subgroup.mixture.columns import Knots
from semivary.models.subgroup.mixture.laws import SkewT
from semivary.models.subgroup.mixture.likelihood import Likelihood, evaluate
from semivary.models.subgroup.mixture.maximise import MAXITER, ROUGH, climb
from semivary.models.subgroup.mixture.starts import ROWS_PER_COEFFICIENT
from semivary.terms.spline import ORDER

#: A further subgroup costs at least this much log-likelihood per subject. Otherwise any small
#: flaw in the errors' law would turn into subgroups once the sample is large.
LEAST_GAIN = 0.01
#: The parameters of a plain subgroup, a parabola and a share, whose price counts towards that.
_PLAIN_SUBGROUP = 4
#: With several subgroups, t errors, noise slopes or a subgroup's own noise need this many rows per
#: parameter. With fewer, the curves can pass through some rows while the noise excuses the others.
ROWS_FOR_FLEXIBLE_NOISE = 5
#: One subgroup is nested in another if these quantiles of its rows lie between the other's.
_CENTRAL = np.array([0.1, 0.9])
#: Two counts are a toss-up if they lie within this on the criterion's scale: odds under 7 to 1.
TOSS_UP = 4.0
#: Where a climb with t errors starts: symmetric, with 8 degrees of freedom.
FIRST_SHAPE = SkewT(0.0, 1 / 8)
FIRST_JOINT_SHAPE = SkewT(0.0, 1 / 8, True)


@dataclass(frozen=True)
class Basis:
    """The size that each curve's basis was asked for, and its knots unless they are quantiles."""

    size: int
    knots: Knots = ()

    @classmethod
    def on(cls, knots: Knots) -> Basis:
        return cls(ORDER + max(map(len, knots)), knots)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted model. It `may_nest` once nothing about the number of subgroups rests on it.

    If it `may_skew`, it must also win as `skewed`.
    """

    fit: Likelihood
    basis: Basis
    may_nest: bool = False
    may_skew: bool = False

    @property
    def n_groups(self) -> int:
        return self.fit.mixture.n_groups

    @cached_property
    def criterion(self) -> float:
        """BIC plus the small-sample term of AICc, without which many subgroups fit noise.

        That term counts only past half a parameter's price; BIC is strict enough until then.
        As in the extended BIC, a noise slope also pays for being the best of several columns,
        and a knot that was placed by the data pays for its place. A subgroup with its own noise is
        a regression of its own, so it pays that term for its own rows too. Repeated rows are
        divided by subject, so there the further subgroups also pay it for the number of subjects.
        """
        sample, k = self.fit.sample, self.fit.mixture.n_parameters
        extra = max(_small_sample(k, sample.n_rows) - np.log(sample.n_rows) / 2, 0)
        if self.fit.mixture.noise.log_sds:
            sizes = self.fit.posterior @ sample.sizes
            extra += sum(_small_sample(sample.n_own + 1, rows) for rows in sizes)
        if sample.subjects is not None:
            own = min(sample.n_own + 1, _PLAIN_SUBGROUP)
            one, all_ = (
                _small_sample(own * count - 1, sample.n_subjects) for count in (1, self.n_groups)
            )
            extra += all_ - one
        if slopes := self.fit.mixture.noise.slopes:
            extra += 2 * len(slopes) * np.log(len(sample.noise_columns))
        k += sum(map(len, self.basis.knots))
        paid = min(sample.n_own + 1, _PLAIN_SUBGROUP) * np.log(sample.n_subjects)
        extra += (self.n_groups - 1) * max(2 * LEAST_GAIN * sample.n_subjects - paid, 0)
        return -2 * self.fit.objective + k * np.log(sample.n_subjects) + extra

    @cached_property
    def skewed(self) -> Candidate:
        """With random effects, the same model under independent skew t errors, if that is better.

        That likelihood is approximate, and gains from cutting the effects' distribution into
        subgroups, so the search does not use it. But the exact ones take skewness for subgroups.
        """
        sample, mixture = self.fit.sample, self.fit.mixture
        if not self.may_skew or mixture.noise.is_skew:
            return self
        start = evaluate(sample, replace(mixture, noise=replace(mixture.noise, shape=FIRST_SHAPE)))
        target = start.objective + (Candidate(start, self.basis).criterion - self.criterion) / 2
        rival = replace(self, fit=climb(start, ROUGH * len(sample.y), MAXITER, target)[0])
        return rival if rival.criterion < self.criterion else self

    @cached_property
    def large_enough(self) -> bool:
        """Whether the rows can carry the model, and each subgroup's rows its coefficients."""
        sample, mixture = self.fit.sample, self.fit.mixture
        smallest = (self.fit.posterior @ sample.sizes).min()
        carried = ROWS_PER_COEFFICIENT * mixture.n_parameters <= sample.n_rows
        each = ROWS_FOR_FLEXIBLE_NOISE if mixture.noise.log_sds else ROWS_PER_COEFFICIENT
        return bool(carried and smallest >= each * sample.n_own)

    @cached_property
    def nested(self) -> bool:
        """Whether a subgroup with less noise typically lies inside one with more.

        Such a pair may be no more than a peak or a tail in one subgroup's noise.
        """
        fit = self.fit
        if not fit.mixture.noise.log_sds:
            return False
        noise, chances = fit.mixture.noise, fit.sample.repeat(fit.posterior)
        ends = special.ndtri(_CENTRAL) if noise.shape is None else noise.shape.quantile(_CENTRAL)
        low, high = fit.predictors + ends[:, None, None] * noise.scale / np.sqrt(fit.precisions)
        return any(
            chances[j] @ ((low[k] < low[j]) & (high[j] < high[k])) > chances[j].sum() / 2
            for j, k in itertools.permutations(range(self.n_groups), 2)
        )

    @property
    def integrated(self) -> float:
        """The criterion plus twice the posterior's entropy: Biernacki, Celeux and Govaert's ICL."""
        return self.criterion + 2 * float(special.entr(self.fit.posterior).sum())

    @property
    def rank(self) -> tuple[bool, bool, float]:
        return not self.large_enough, self.nested and not self.may_nest, self.criterion


def _small_sample(parameters: int, rows: float) -> float:
    return 2 * parameters * (parameters + 1) / max(rows - parameters - 1, 1)


def better(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.rank)


def lead(more: Candidate, fewer: Candidate) -> float:
    """By how much a model with more subgroups wins, on the number that favours it least.

    Single rows must also fit several subgroups better than one: a mixture that only describes
    them with fewer parameters does not show that there are subgroups.
    """
    if any(more.rank[:2]):
        return -np.inf
    least = fewer.criterion - more.criterion
    if fewer.n_groups == 1 and more.fit.sample.subjects is None:
        asked = LEAST_GAIN * more.fit.sample.n_subjects * (more.n_groups - 1)
        least = min(least, 2 * (more.fit.value - fewer.fit.value - asked))
    if least < -TOSS_UP:  # the other takes a climb, and could only confirm this
        return least
    return min(least, fewer.skewed.criterion - more.skewed.criterion)


def _least_lead(found: list[Candidate], k: int) -> float:
    """That of the k-th model over all the admissible ones before it."""
    rivals = [found[0], *(each for each in found[1:k] if not any(each.rank[:2]))]
    return min(lead(found[k], rival) for rival in rivals)


def choose(found: list[Candidate]) -> Candidate:
    """Of models with 1, 2, ... subgroups, the last that beats every one before it."""
    return found[next((k for k in range(len(found) - 1, 0, -1) if _least_lead(found, k) > 0), 0)]


def margins(found: list[Candidate]) -> list[float]:
    """How far each model falls short of the chosen one, which itself has zero."""
    chosen = choose(found)
    fewer = [
        lead(chosen, rival) if rival.n_groups == 1 or not any(rival.rank[:2]) else np.inf
        for rival in found[: chosen.n_groups - 1]
    ]
    return [*fewer, 0.0, *(-_least_lead(found, k) for k in range(chosen.n_groups, len(found)))]
