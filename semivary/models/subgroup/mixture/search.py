"""The search over numbers of subgroups, from many starts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semivary.errors import SemivaryError
from semivary.models.subgroup.mixture.columns import SubgroupProblem
from semivary.models.subgroup.mixture.criterion import (
    Basis,
    Candidate,
    better,
    choose,
    margins,
)
from semivary.models.subgroup.mixture.likelihood import evaluate
from semivary.models.subgroup.mixture.maximise import moved_to
from semivary.models.subgroup.mixture.parameters import MixtureNoise
from semivary.models.subgroup.mixture.refine import (
    FIRST_DISPERSION,
    FIRST_SHAPE,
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


class MixtureSearch(Refiner):
    """Finds the best model for each number of subgroups in turn."""

    def __init__(self, problem: SubgroupProblem, plan: MixturePlan) -> None:
        super().__init__(problem, plan)
        self.rng = np.random.default_rng(plan.seed)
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
        self.may_nest, tried = True, None
        while (k := choose(found).n_groups - 2) > 0 and k != tried:
            found[k], tried = self._afresh(found, k), k

    def _extend(self, found: list[Candidate], most: int, tick: Callable[[], object]) -> None:
        while len(found) < most and (self.plan.n_groups or choose(found) in found[-PATIENCE:]):
            found.append(self._improve(better(*self._following(found[-1]))))
            # A further subgroup often wins only because the search for fewer got stuck.
            for k in range(len(found) - 2, 0, -1) if choose(found) is found[-1] else ():
                found[k] = better(found[k], self._preceding(found[k + 1]))
            tick()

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
        rivals = [self._improve(start) for start in self._following(found[k - 1])]
        return better(found[k], *rivals, *map(self._preceding, found[k + 1 : k + 2]))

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
        starts = [tilted[1], *self._following(tilted[0])]
        return better(*(self._improve(s) if s.criterion < bar else s for s in starts))

    def _preceding(self, larger: Candidate) -> Candidate:
        """The best model that dropping a subgroup leads to."""
        noise = replace(larger.fit.mixture.noise, shape=None)
        start = find_start(larger.fit, -1, self.indexes, noise, self.rng)
        return self._improve(self._climb(evaluate(larger.fit.sample, start), larger.basis))

    def _first(self) -> Candidate:
        """The best model with one subgroup."""
        sample = self.sample(self.smallest)
        start = first_start(sample)
        if self.always_dispersed:
            start = replace(start, noise=replace(start.noise, dispersion=FIRST_DISPERSION))
        return self._improve(self._climb(evaluate(sample, start), self.smallest))

    def _following(self, previous: Candidate) -> list[Candidate]:
        """Models with one more subgroup, from several kinds of start.

        The earlier model's random intercept, dispersion and noise slopes may be real, or may stand
        in for the missing subgroup, so starts are sought both with and without them. Its basis may
        be too small for curves that cancel when pooled, so a large one is tried as well. If it
        has heavy tails, one start keeps them, or outliers would take the new subgroup.
        """
        old = replace(previous.fit.mixture.noise, log_sds=())
        plain = MixtureNoise(1.0, ratio=None if old.ratio is None else 0.0, has_scale=old.has_scale)
        if self.always_dispersed:
            plain = replace(plain, dispersion=FIRST_DISPERSION)
        usual, large = self._starting_bases(previous)
        settings = [(usual, plain)]
        settings += [(usual, replace(old, shape=None))] * bool(
            old.slopes or old.ratio or old.dispersion
        )
        settings += [(usual, replace(plain, shape=FIRST_SHAPE))] * bool(
            old.shape and self.plan.thorough
        )
        settings += [(large, plain)] * (large.size > usual.size)
        own = (0.0,) * (previous.n_groups + 1)
        if self.plan.noise == "unequal":
            settings = [(basis, replace(noise, log_sds=own)) for basis, noise in settings]
        elif self.may_differ:
            settings.append((usual, replace(plain, log_sds=own)))
        found = []
        for basis, noise in settings:
            base = moved_to(self.sample(basis), previous.fit)
            mixture = find_start(base, 1, self.indexes, noise, self.rng)
            if self._allows(mixture):
                found.append(self._climb(evaluate(base.sample, mixture), basis))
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
