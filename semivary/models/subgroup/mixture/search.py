"""The search over numbers of subgroups, from many starts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.models.subgroup.mixture.columns import SubgroupProblem
from semivary.models.subgroup.mixture.criterion import (
    FIRST_SHAPE,
    Basis,
    Candidate,
    better,
    choose,
    margins,
)
from semivary.models.subgroup.mixture.likelihood import Likelihood, evaluate
from semivary.models.subgroup.mixture.maximise import moved_to
from semivary.models.subgroup.mixture.parameters import MixtureNoise
from semivary.models.subgroup.mixture.refine import (
    FIRST_DISPERSION,
    PATIENCE,
    MixturePlan,
    Refiner,
)
from semivary.models.subgroup.mixture.starts import ROWS_PER_COEFFICIENT, find_start, first_start
from semivary.terms.spline import ORDER

#: The size of the large basis that starts also use, which can follow about three waves.
_LARGE_START = 12
#: A count gets fresh starts while it trails by less than the price of this many parameters.
_WITHIN_REACH = 2
#: The most rounds of fresh starts, and the fall in the criterion that earns another.
_ROUNDS, _PROGRESS = 4, 0.5
#: Two fits are the same subgroups if no more than this share of the subjects would have to move.
_SAME = 0.05
#: Where the variance of a stated random slope starts.
_FIRST_RATIO = 0.1


def _distance(first: Array, second: Array) -> float:
    """The share of the subjects by which two posteriors differ, whatever the subgroups' order."""
    if first.shape != second.shape:
        return 1.0
    gaps = np.abs(first[:, None] - second).mean(axis=2) / 2
    return float(gaps[linear_sum_assignment(gaps)].sum())


def _with_effects(start: Likelihood, old: MixtureNoise) -> Likelihood:
    """A start that had no random effects, with the earlier model's if they fit it better."""
    noise = replace(start.mixture.noise, scale=old.scale, ratio=old.ratio, effects=old.effects)
    other = evaluate(start.sample, replace(start.mixture, noise=noise))
    return max(start, other, key=lambda fit: fit.objective)


def _without_skew(noise: MixtureNoise) -> MixtureNoise:
    return replace(noise, shape=None) if noise.is_skew else noise


class MixtureSearch(Refiner):
    """Finds the best model for each number of subgroups in turn."""

    def __init__(self, problem: SubgroupProblem, plan: MixturePlan) -> None:
        super().__init__(problem, plan)
        self.rng = np.random.default_rng(plan.seed)
        self._followed: list[Array] = []
        self.indexes = problem.values[:, problem.smooth & problem.own].T

    @property
    def most(self) -> int:
        """The most subgroups that the plan allows and the data can identify."""
        problem, asked = self.problem, self.plan.n_groups
        most = min(len(problem.y) // (self.expansion(self.smallest).n_own + 1), problem.n_subjects)
        if asked is not None and asked > most:
            raise SemivaryError(
                f"n_groups={asked} is more than the data can carry: at most {most} subgroups have "
                "a subject each, and more rows than coefficients. Lower it, or remove terms."
            )
        return min(asked or self.plan.max_groups, most)

    def run(self, tick: Callable[[], object]) -> list[Candidate]:
        """Add subgroups up to `most` or, unless their number is fixed, until they stop helping."""
        most, found = self.most, [self._first()]
        if self.plan.thorough and self.plan.n_groups in (None, 1):
            found[0] = self._sweep(found[0], beaten=False)
        tick()
        self._extend(found, most, tick)
        swept, settled = {(found[0], False)}, set[int]()
        for _ in range(_ROUNDS * self.plan.thorough):
            before = [candidate.criterion for candidate in found]
            chosen = len(found) - 1 if self.plan.n_groups else found.index(choose(found))
            for k in range(chosen if self.plan.n_groups else 0, chosen + 1):
                if (found[k], k < chosen) not in swept:
                    found[k] = self._sweep(found[k], k < chosen)
                    swept.add((found[k], k < chosen))
            for k in [k for k in self._in_doubt(found) if k not in settled]:
                found[k] = self._afresh(found, k)
                if found[k].criterion > before[k] - _PROGRESS:
                    settled.add(k)
            self._extend(found, most, tick)
            gains = [old - new.criterion for old, new in zip(before, found, strict=False)]
            if len(found) == len(before) and max(gains) < _PROGRESS:
                break
        if self.plan.thorough and self.may_differ and not self.may_nest:
            self._nest(found)
        return found

    def _nest(self, found: list[Candidate]) -> None:
        """Let fewer subgroups nest, if three or more have won.

        Nested subgroups cannot show that there are several. Once that is shown, they must have
        their chance, or a noisy one would be cut in two around the quiet one inside it.
        """
        self.may_nest, self._followed, tried = True, [], None
        while (k := choose(found).n_groups - 2) > 0 and k != tried:
            found[k], tried = self._afresh(found, k), k

    def _extend(self, found: list[Candidate], most: int, tick: Callable[[], object]) -> None:
        while len(found) < most and (self.plan.n_groups or choose(found) in found[-PATIENCE:]):
            found.append(self._follow(better(*self._following(found[-1]))))
            # A further subgroup often wins only because the search for fewer got stuck.
            for k in range(len(found) - 2, 0, -1) if choose(found) is found[-1] else ():
                found[k] = better(found[k], self._preceding(found[k + 1]))
            tick()

    def _follow(self, start: Candidate) -> Candidate:
        """Improve a start, unless the search has been at these subgroups before."""
        if any(_distance(start.fit.posterior, seen) < _SAME for seen in self._followed):
            return start
        best = self._improve(start)
        self._followed += [start.fit.posterior, best.fit.posterior]
        return best

    def _in_doubt(self, found: list[Candidate]) -> list[int]:
        """The places of the counts above one that better starts could make or break."""
        if self.plan.n_groups:
            return [len(found) - 1] * (len(found) > 1)
        reach = _WITHIN_REACH * np.log(self.problem.n_subjects)
        close = [k for k, margin in enumerate(margins(found)) if margin < reach]
        fewer = choose(found).n_groups - 2
        return sorted({*(close if len(close) > 1 else ()), fewer} - {0, -1})

    def _afresh(self, found: list[Candidate], k: int) -> Candidate:
        """Look again for `k` + 1 subgroups, from both sides, and follow up every start."""
        starts = sorted(self._following(found[k - 1]), key=lambda start: start.rank)
        rivals = [*map(self._follow, starts), *map(self._preceding, found[k + 1 : k + 2])]
        best = better(found[k], *rivals)
        return self._improve(best) if best in starts else best

    def with_traits(self, found: list[Candidate], bar: float = np.inf) -> Candidate:
        """Let the shares of the last of these models follow the traits, and start afresh too.

        Only the starts whose criterion is under `bar` are followed up.
        """
        tilted = []
        for old in found[-2:]:
            sample = self.sample(old.basis)
            assert sample.traits is not None
            mixture = replace(old.fit.mixture, tilts=np.zeros((old.n_groups, len(sample.traits))))
            tilted.append(self._climb(evaluate(sample, mixture), old.basis))
        if len(tilted) == 1:
            return tilted[0]
        starts = sorted([tilted[1], *self._following(tilted[0])], key=lambda start: start.rank)
        return better(*(self._follow(s) if s.criterion < bar else s for s in starts))

    def further(self, fewer: Candidate, bar: float) -> list[Candidate]:
        """Models with one more subgroup, from the starts that come within reach of `bar`."""
        reach = _WITHIN_REACH * np.log(self.problem.n_subjects)
        starts = sorted(self._following(fewer), key=lambda start: start.rank)
        return [self._follow(start) for start in starts if start.criterion < bar + reach]

    def _preceding(self, larger: Candidate) -> Candidate:
        """The best model that dropping a subgroup leads to."""
        noise = _without_skew(larger.fit.mixture.noise)
        start = find_start(larger.fit, -1, self.indexes, noise, self.rng)
        return self._follow(self._climb(evaluate(larger.fit.sample, start), larger.basis))

    def _first(self) -> Candidate:
        """The best model with one subgroup."""
        sample = self.sample(self.smallest)
        start = first_start(sample)
        for column in range(self.n_stated):
            start = replace(start, noise=start.noise.with_effect(column, _FIRST_RATIO))
        if self.always_dispersed:
            start = replace(start, noise=replace(start.noise, dispersion=FIRST_DISPERSION))
        return self._improve(self._climb(evaluate(sample, start), self.smallest))

    def _following(self, previous: Candidate) -> list[Candidate]:
        """Models with one more subgroup, from several kinds of start.

        The earlier model's random effects, dispersion and noise slopes may be real, or may stand
        in for the missing subgroup, so starts are sought both with and without them. Its basis may
        be too small for curves that cancel when pooled, so a large one is tried as well. If it
        has heavy tails, one start keeps them, or outliers would take the new subgroup.
        """
        old = replace(previous.fit.mixture.noise, log_sds=())
        plain = MixtureNoise(1.0, ratio=None if old.ratio is None else 0.0, has_scale=old.has_scale)
        effects = {column: (0.0,) * len(own) for column, own in old.effects.items()}
        plain = replace(plain, effects=effects, shape=_without_skew(old).shape)
        if self.always_dispersed:
            plain = replace(plain, dispersion=FIRST_DISPERSION)
        usual, large = self._starting_bases(previous)
        settings = [(usual, plain)]
        settings += [(usual, _without_skew(old))] * bool(
            old.slopes or old.ratio or old.dispersion or old.effects
        )
        settings += [(usual, replace(plain, shape=FIRST_SHAPE))] * bool(
            old.is_skew and self.plan.thorough
        )
        settings += [(large, plain)] * (large.size > usual.size)
        own = (0.0,) * (previous.n_groups + 1)
        if self.plan.noise == "unequal":
            settings = [(basis, replace(noise, log_sds=own)) for basis, noise in settings]
        elif self.may_differ:
            settings.append((usual, replace(plain, log_sds=own)))
        found, bases = (
            list[Candidate](),
            {b: moved_to(self.sample(b), previous.fit) for b in {usual, large}},
        )
        for basis, noise in settings:
            base = bases[basis]
            mixture = find_start(base, 1, self.indexes, noise, self.rng)
            if self._allows(mixture):
                start = evaluate(base.sample, mixture)
                if old.ratio is not None or old.effects:
                    start = _with_effects(start, old)
                found.append(self._climb(start, basis))
        return found

    def _starting_bases(self, previous: Candidate) -> tuple[Basis, Basis]:
        """The earlier basis, with a knot at least, and a large one, as far as the rows allow."""
        rows = len(self.problem.y) / (previous.n_groups + 1)
        known = [*self.ladder, *[previous.basis] * bool(previous.basis.knots)]
        roomy = [self.smallest] + [
            basis
            for basis in sorted(known, key=lambda basis: basis.size)
            if 2 * ROWS_PER_COEFFICIENT * self.expansion(basis).n_own <= rows
        ]
        wanted = max(previous.basis.size, ORDER + 1), _LARGE_START
        usual, large = ([roomy[0], *(b for b in roomy if b.size <= w)][-1] for w in wanted)
        return usual, large
