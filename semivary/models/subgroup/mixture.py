"""Choosing a mixture of additive models: its subgroups, its basis and its errors' law."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from semivary.errors import SemivaryError
from semivary.models.subgroup.climb import LEAST_SCALE, climb, finish, moved_to, regress
from semivary.models.subgroup.columns import (
    Expansion,
    SubgroupFit,
    SubgroupProblem,
    by_level,
    in_response_units,
)
from semivary.models.subgroup.likelihood import Likelihood, Mixture, Noise, Sample, SkewT
from semivary.models.subgroup.starts import ROWS_PER_COEFFICIENT, find_start
from semivary.smoothing.basis import ORDER

#: The most subgroups considered, unless the user asks for more.
MAX_GROUPS = 5
#: The most steps in one climb. Most take under 50.
MAXITER = 500
#: The interior knots tried per curve, up to twice the cube root of the rows.
_KNOTS = (0, 1, 2, 3, 5, 8, 12, 20)
#: The smallest basis tried, a parabola. Charged for a cubic that it does not need, a real
#: subgroup with a simple curve would often be missed.
_PARABOLA = 3
#: The size of the large basis that starts also use, which can follow about three waves.
_LARGE_START = 12
#: A walk over knots, or over numbers of subgroups, ends after this many steps without a gain.
_PATIENCE = 2
#: A further subgroup must raise the log-likelihood by this much per subject. Otherwise any
#: small flaw in the errors' law would turn into subgroups once the sample is large.
_LEAST_GAIN = 0.01
#: Climbs stop at this gain in log-likelihood per row: while searching, and for the chosen model.
_ROUGH, _FINE = 1e-5, 1e-11
#: Where a climb with t errors starts: symmetric, with 8 degrees of freedom.
_FIRST_SHAPE = SkewT(0.0, 1 / 8)
#: With several subgroups, t errors or noise slopes need this many rows per parameter. With fewer,
#: the curves can pass through some rows exactly while the noise excuses the others.
_ROWS_FOR_FLEXIBLE_NOISE = 5
#: A noise slope is tried if its score statistic reaches this share of the criterion's price.
_PROMISING = 0.5


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A fitted model. `n_basis` is the size that its columns were asked for."""

    fit: Likelihood
    n_basis: int

    @property
    def criterion(self) -> float:
        """BIC plus the small-sample term of AICc, without which many subgroups fit noise.

        That term counts only past half a parameter's price; BIC is strict enough until then.
        As in the extended BIC, a noise slope also pays for being the best of several columns.
        """
        sample, k = self.fit.sample, self.fit.mixture.n_parameters
        small_sample = 2 * k * (k + 1) / max(len(sample.y) - k - 1, 1)
        extra = max(small_sample - np.log(len(sample.y)) / 2, 0)
        if slopes := self.fit.mixture.noise.slopes:
            extra += 2 * len(slopes) * np.log(len(sample.noise_columns))
        return -2 * self.fit.value + k * np.log(sample.n_subjects) + extra

    @cached_property
    def exact_criterion(self) -> float:
        """The criterion; but with random intercepts, that of these curves under normal errors.

        With t errors that likelihood is approximate, and if they are skewed it gains from
        cutting the intercepts' distribution into subgroups. The normal one is exact and does not.
        """
        sample, mixture = self.fit.sample, self.fit.mixture
        if mixture.noise.shape is None or mixture.noise.ratio is None:
            return self.criterion
        start = Likelihood(sample, replace(mixture, noise=replace(mixture.noise, shape=None)))
        top = climb(start, _ROUGH * len(sample.y), MAXITER, noise_only=True)[0]
        return _Candidate(top, self.n_basis).criterion

    @property
    def large_enough(self) -> bool:
        """Whether the rows can carry the model, and each subgroup's rows its coefficients."""
        sample = self.fit.sample
        smallest = sample.repeat(self.fit.posterior).sum(axis=1).min()
        carried = ROWS_PER_COEFFICIENT * self.fit.mixture.n_parameters <= len(sample.y)
        return bool(carried and smallest >= ROWS_PER_COEFFICIENT * sample.n_own)

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.large_enough, self.criterion


def _better(*candidates: _Candidate) -> _Candidate:
    return min(candidates, key=lambda candidate: candidate.rank)


def _choose(found: list[_Candidate]) -> _Candidate:
    """Of models with 1, 2, ... subgroups, the best one whose further subgroups gain enough."""
    chosen = found[0]
    for rival in found[1:]:
        added = rival.fit.mixture.n_groups - chosen.fit.mixture.n_groups
        gain = (rival.fit.value - chosen.fit.value) / rival.fit.sample.n_subjects
        if (
            rival.large_enough
            and rival.criterion < chosen.criterion
            and gain >= _LEAST_GAIN * added
            and rival.exact_criterion < chosen.exact_criterion
        ):
            chosen = rival
    return chosen


class _Search:
    """Finds the best model for each number of subgroups in turn."""

    def __init__(self, problem: SubgroupProblem, n_basis: int | None, maxiter: int) -> None:
        self.problem, self.maxiter = problem, maxiter
        self.noise_columns = problem.noise_columns(problem.values)
        self.indexes = problem.values[:, problem.smooth & problem.own].T
        self.expansions = self._expansions(n_basis)
        self.sizes = list(self.expansions)
        self.sample = lru_cache(maxsize=1 + 2 * _PATIENCE)(self._sample)

    def _expansions(self, n_basis: int | None) -> dict[int, Expansion]:
        problem = self.problem
        if n_basis is not None:
            return {n_basis: problem.expand(n_basis)}
        expansions = {ORDER: problem.expand(ORDER)}
        if len((smallest := problem.expand(_PARABOLA)).mix) < len(expansions[ORDER].mix):
            expansions = {_PARABOLA: smallest} | expansions
        for knots in _KNOTS[1:]:
            if (knots / 2) ** 3 > len(problem.y):
                break
            try:
                expansion = problem.expand(ORDER + knots)
            except SemivaryError:  # the data cannot carry this basis, though they do a smaller
                break
            if len(expansion.mix) > len(expansions[max(expansions)].mix):
                expansions[ORDER + knots] = expansion
        return expansions

    def _sample(self, n_basis: int) -> Sample:
        return self.problem.sample(self.expansions[n_basis], self.noise_columns)

    def _climb(self, start: Likelihood, n_basis: int) -> _Candidate:
        return _Candidate(climb(start, _ROUGH * len(self.problem.y), self.maxiter)[0], n_basis)

    def _allows(self, mixture: Mixture) -> bool:
        flexible = mixture.n_groups > 1 and (mixture.noise.shape or mixture.noise.slopes)
        rows = len(self.problem.y)
        return not flexible or _ROWS_FOR_FLEXIBLE_NOISE * mixture.n_parameters <= rows

    def _with_noise(self, old: _Candidate, noise: Noise) -> _Candidate:
        """Return the model with this noise if that is better, and otherwise the old one."""
        mixture = replace(old.fit.mixture, noise=noise)
        if not self._allows(mixture):
            return old
        return _better(old, self._climb(Likelihood(old.fit.sample, mixture), old.n_basis))

    def run(
        self, most: int, fixed: bool, rng: np.random.Generator, tick: Callable[[], object]
    ) -> list[_Candidate]:
        """Add subgroups up to `most` or, unless that number is fixed, until they stop helping."""
        found = [self._first()]
        tick()
        while len(found) < most and (fixed or _choose(found) in found[-_PATIENCE:]):
            found.append(self._following(found[-1], rng))
            # A further subgroup often wins only because the search for fewer got stuck.
            for k in range(len(found) - 2, 0, -1) if _choose(found) is found[-1] else ():
                found[k] = _better(found[k], self._preceding(found[k + 1], rng))
            tick()
        return found

    def at_least_cubic(self, chosen: _Candidate) -> _Candidate:
        """Swap parabolas for the best spline that the rows allow, or bands would ignore bias."""
        if chosen.n_basis >= ORDER:
            return chosen
        cubic = self._climb(moved_to(self.sample(ORDER), chosen.fit), ORDER)
        if not (cubic.large_enough and self._allows(cubic.fit.mixture)):
            return chosen
        return self._try_bases(cubic, least=ORDER)

    def _preceding(self, larger: _Candidate, rng: np.random.Generator) -> _Candidate:
        """The best model that dropping a subgroup leads to."""
        start = find_start(larger.fit, -1, self.indexes, larger.fit.mixture.noise, rng)
        return self._improve(self._climb(Likelihood(larger.fit.sample, start), larger.n_basis))

    def _first(self) -> _Candidate:
        """The best model with one subgroup."""
        sample = self.sample(self.sizes[0])
        own, common = regress(sample, sample.y, np.ones((1, len(sample.y))))
        noise = Noise(1.0, ratio=None if sample.subjects is None else 0.5)
        pooled = Mixture(own, common, np.ones(1), noise)
        scale = max(float(np.std(sample.y - pooled.means(sample.columns))), LEAST_SCALE)
        start = Likelihood(sample, replace(pooled, noise=noise.rescaled(scale)))
        return self._improve(self._climb(start, self.sizes[0]))

    def _following(self, previous: _Candidate, rng: np.random.Generator) -> _Candidate:
        """The best model with one more subgroup.

        The earlier model's random intercept and noise slopes may be real, or may stand in for
        the missing subgroup, so starts are sought both with and without them. Its basis may be
        too small for curves that cancel when pooled, so a large one is tried as well.
        """
        old = previous.fit.mixture.noise
        plain = Noise(1.0, ratio=None if old.ratio is None else 0.0)
        usual, large = self._starting_sizes(previous)
        settings = [(usual, plain)]
        settings += [(usual, old)] * bool(old.slopes or old.ratio) + [(large, plain)] * (
            large > usual
        )
        found = []
        for size, noise in settings:
            base = moved_to(self.sample(size), previous.fit)
            mixture = find_start(base, 1, self.indexes, noise, rng)
            if self._allows(mixture):
                found.append(self._climb(Likelihood(base.sample, mixture), size))
        return self._improve(_better(*found))

    def _starting_sizes(self, previous: _Candidate) -> tuple[int, int]:
        """The earlier basis, with a knot at least, and a large one, as far as the rows allow."""
        rows = len(self.problem.y) / (previous.fit.mixture.n_groups + 1)
        roomy = self.sizes[:1] + [
            size
            for size, expansion in self.expansions.items()
            if 2 * ROWS_PER_COEFFICIENT * expansion.n_own <= rows
        ]
        wanted = max(previous.n_basis, ORDER + 1), _LARGE_START
        usual, large = (max((s for s in roomy if s <= w), default=roomy[0]) for w in wanted)
        return usual, large

    def _improve(self, best: _Candidate) -> _Candidate:
        """Change the basis, the noise slopes and the errors' law in turn, until none helps."""
        moves = (self._try_bases, self._try_slopes, self._try_shape)
        settled = turn = 0
        while settled < len(moves):
            rival = moves[turn % len(moves)](best)
            settled, turn = 1 if rival is not best else settled + 1, turn + 1
            best = rival
        return best

    def _try_bases(self, start: _Candidate, least: int = 0) -> _Candidate:
        allowed = [size for size in self.sizes if size >= least]
        best, place = start, allowed.index(start.n_basis)
        for sizes in (allowed[:place][::-1], allowed[place + 1 :]):
            last, misses = start, 0
            for size in sizes:
                moved = moved_to(self.sample(size), last.fit)
                if not self._allows(moved.mixture):
                    break
                last = self._climb(moved, size)
                best = _better(best, last)
                misses = 0 if best is last else misses + 1
                if misses == _PATIENCE:
                    break
        return best

    def _try_shape(self, best: _Candidate) -> _Candidate:
        noise = best.fit.mixture.noise
        return self._with_noise(best, replace(noise, shape=None if noise.shape else _FIRST_SHAPE))

    def _try_slopes(self, best: _Candidate) -> _Candidate:
        for column in best.fit.mixture.noise.slopes:
            noise = best.fit.mixture.noise
            fewer = {j: slope for j, slope in noise.slopes.items() if j != column}
            best = self._with_noise(best, replace(noise, slopes=fewer))
        while len(self.noise_columns):
            noise, scores = best.fit.mixture.noise, best.fit.gradient()[1]
            spread = self.noise_columns**2 @ scores**2
            statistics = (self.noise_columns @ scores) ** 2 / spread.clip(LEAST_SCALE)
            statistics[list(noise.slopes)] = 0
            if statistics.max() < _PROMISING * np.log(self.problem.n_subjects):
                break
            more = noise.slopes | {int(statistics.argmax()): 0.0}
            rival = self._with_noise(best, replace(noise, slopes=more))
            if rival is best:
                break
            best = rival
        return best


def fit_mixture(
    problem: SubgroupProblem,
    n_groups: int | None,
    max_groups: int,
    n_basis: int | None,
    maxiter: int,
    seed: int | None,
    tick: Callable[[], object],
) -> SubgroupFit:
    """Fit mixtures of one subgroup upwards, and return the chosen one."""
    problem, rng = problem.in_standard_order()[0], np.random.default_rng(seed)
    search = _Search(problem, n_basis, maxiter)
    most = min(len(problem.y) // (search.expansions[search.sizes[0]].n_own + 1), problem.n_subjects)
    if n_groups is not None and n_groups > most:
        raise SemivaryError(
            f"n_groups={n_groups} is more than the data can carry: at most {most} subgroups have "
            "a subject each, and more rows than coefficients. Lower it, or remove terms."
        )
    found = search.run(min(max_groups, most), n_groups is not None, rng, tick)
    best = found[-1] if n_groups else _choose(found)
    chosen = search.at_least_cubic(best)
    rows = [_describe(candidate) for candidate in found]
    top, converged = climb(chosen.fit, _FINE * len(problem.y), maxiter)
    sample = top.sample
    mixture, covariance = finish(
        Likelihood(sample, top.mixture.reordered(by_level(sample, top.mixture)))
    )
    final = Likelihood(sample, mixture)
    if chosen is best:  # otherwise the table keeps the model that won the comparison
        rows[mixture.n_groups - 1] = _describe(replace(chosen, fit=final))
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    table["llf"] -= len(problem.y) * np.log(problem.unit)
    table["criterion"] += 2 * len(problem.y) * np.log(problem.unit)
    covariance *= _small_sample_factor(final)
    restored = in_response_units(problem, sample, mixture, covariance)
    return SubgroupFit(search.expansions[chosen.n_basis], *restored, table, converged)


def _small_sample_factor(fit: Likelihood) -> float:
    """n / (n - p), times Huber's (1 + p / n * var(c) / mean(c)^2)^2 for errors that are not normal.

    c is each row's curvature. Where it is uneven, a few rows carry the fit, and the observed
    information overstates its precision.
    """
    share, shape = fit.mixture.n_coefficients / len(fit.sample.y), fit.mixture.noise.shape
    if shape is None:
        return 1 / (1 - share)
    below, here, above = (shape.log_density(fit.errors + step) for step in (-1e-3, 0, 1e-3))
    curvature, weights = 2 * here - below - above, fit.sample.repeat(fit.posterior)
    mean, square = (np.average(curvature**k, weights=weights) for k in (1, 2))
    return float((1 + share * (square / mean**2 - 1)) ** 2 / (1 - share))


def _describe(candidate: _Candidate) -> dict[str, object]:
    mixture = candidate.fit.mixture
    return {
        "n_groups": mixture.n_groups,
        "criterion": candidate.criterion,
        "llf": candidate.fit.value,
        "n_parameters": mixture.n_parameters,
        "n_basis": candidate.n_basis,
        "errors": "skew t" if mixture.noise.shape else "normal",
        "large_enough": candidate.large_enough,
    }
