"""Comparing mixtures: the criterion, and the rule that picks the number of subgroups."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from semivary.models.subgroup.mixture.columns import Knots
from semivary.models.subgroup.mixture.likelihood import Likelihood, evaluate
from semivary.models.subgroup.mixture.maximise import MAXITER, ROUGH, climb
from semivary.models.subgroup.mixture.starts import ROWS_PER_COEFFICIENT
from semivary.terms.spline import ORDER

#: A further subgroup must raise the log-likelihood by this much per subject. Otherwise any
#: small flaw in the errors' law would turn into subgroups once the sample is large.
_LEAST_GAIN = 0.01
#: With several subgroups, t errors, noise slopes or a subgroup's own noise need this many rows per
#: parameter. With fewer, the curves can pass through some rows while the noise excuses the others.
ROWS_FOR_FLEXIBLE_NOISE = 5
#: One subgroup is nested in another if these quantiles of its rows lie between the other's.
_CENTRAL = np.array([0.1, 0.9])
#: Two counts are a toss-up if they lie within this on the criterion's scale: odds under 7 to 1.
TOSS_UP = 4.0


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
    """A fitted model. It `may_nest` once nothing about the number of subgroups rests on it."""

    fit: Likelihood
    basis: Basis
    may_nest: bool = False

    @property
    def n_groups(self) -> int:
        return self.fit.mixture.n_groups

    @cached_property
    def criterion(self) -> float:
        """BIC plus the small-sample term of AICc, without which many subgroups fit noise.

        That term counts only past half a parameter's price; BIC is strict enough until then.
        As in the extended BIC, a noise slope also pays for being the best of several columns,
        and a knot that was placed by the data pays for its place. A subgroup with its own noise is
        a regression of its own, so it pays that term for its own rows too.
        """
        sample, k = self.fit.sample, self.fit.mixture.n_parameters
        extra = max(_small_sample(k, len(sample.y)) - np.log(len(sample.y)) / 2, 0)
        if self.fit.mixture.noise.log_sds:
            sizes = self.fit.posterior @ sample.sizes
            extra += sum(_small_sample(sample.n_own + 1, rows) for rows in sizes)
        if slopes := self.fit.mixture.noise.slopes:
            extra += 2 * len(slopes) * np.log(len(sample.noise_columns))
        k += sum(map(len, self.basis.knots))
        return -2 * self.fit.objective + k * np.log(sample.n_subjects) + extra

    @cached_property
    def exact_criterion(self) -> float:
        """The criterion; but with random intercepts, that of these curves under normal errors.

        With t errors that likelihood is approximate, and if they are skewed it gains from
        cutting the intercepts' distribution into subgroups. The normal one is exact and does not.
        It has one spread, or the subjects with a row in the tail would pass for a noisier subgroup.
        """
        sample, mixture = self.fit.sample, self.fit.mixture
        if mixture.noise.shape is None or mixture.noise.ratio is None:
            return self.criterion
        normal = replace(mixture.noise, shape=None, log_sds=())
        start = evaluate(sample, replace(mixture, noise=normal))
        top = climb(start, ROUGH * len(sample.y), MAXITER, noise_only=True)[0]
        return Candidate(top, self.basis).criterion

    @cached_property
    def large_enough(self) -> bool:
        """Whether the rows can carry the model, and each subgroup's rows its coefficients."""
        sample, mixture = self.fit.sample, self.fit.mixture
        smallest = (self.fit.posterior @ sample.sizes).min()
        carried = ROWS_PER_COEFFICIENT * mixture.n_parameters <= len(sample.y)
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
    def rank(self) -> tuple[bool, bool, float]:
        return not self.large_enough, self.nested and not self.may_nest, self.criterion


def _small_sample(parameters: int, rows: float) -> float:
    return 2 * parameters * (parameters + 1) / max(rows - parameters - 1, 1)


def better(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.rank)


def lead(more: Candidate, fewer: Candidate) -> float:
    """By how much a model with more subgroups passes its hardest test, on the criterion's scale."""
    if any(more.rank[:2]):
        return -np.inf
    asked = _LEAST_GAIN * more.fit.sample.n_subjects * (more.n_groups - fewer.n_groups)
    least = min(fewer.criterion - more.criterion, 2 * (more.fit.value - fewer.fit.value - asked))
    if least < -TOSS_UP:  # the last test takes a climb, and could only confirm this
        return least
    return min(least, fewer.exact_criterion - more.exact_criterion)


def choose(found: list[Candidate]) -> Candidate:
    """Of models with 1, 2, ... subgroups, the best one whose further subgroups gain enough."""
    chosen = found[0]
    for rival in found[1:]:
        if lead(rival, chosen) > 0:
            chosen = rival
    return chosen


def margins(found: list[Candidate]) -> list[float]:
    """How far each model falls short of the chosen one, which itself has zero."""
    chosen = choose(found)
    fewer = [lead(chosen, rival) for rival in found[: chosen.n_groups - 1]]
    return [*fewer, 0.0, *(_shortfall(rival, chosen) for rival in found[chosen.n_groups :])]


def _shortfall(more: Candidate, chosen: Candidate) -> float:
    """A model that wins with fewer parameters is close, however little likelihood it gains."""
    simpler = more.fit.mixture.n_parameters <= chosen.fit.mixture.n_parameters
    if simpler and not any(more.rank[:2]):
        return more.criterion - chosen.criterion
    return -lead(more, chosen)
