"""The search for the best basis and law of noise at each number of subgroups."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from semivary.errors import SemivaryError
from semivary.models.subgroup.climb import LEAST_SCALE, MAXITER, ROUGH, climb, moved_to
from semivary.models.subgroup.columns import Expansion, SubgroupProblem
from semivary.models.subgroup.criterion import (
    ROWS_FOR_FLEXIBLE_NOISE,
    Basis,
    Candidate,
    better,
    choose,
    margins,
)
from semivary.models.subgroup.knots import many_knots, more_knots, needed_knots
from semivary.models.subgroup.laws import SkewT
from semivary.models.subgroup.likelihood import Likelihood, evaluate
from semivary.models.subgroup.parameters import Mixture, Noise, Sample
from semivary.models.subgroup.starts import ROWS_PER_COEFFICIENT, find_start, first_start
from semivary.smoothing.basis import ORDER

#: The most subgroups considered, unless the user asks for more.
MAX_GROUPS = 5
#: The interior knots tried per curve, up to twice the cube root of the rows.
_KNOTS = (0, 1, 2, 3, 5, 8, 12, 20)
#: The bands' errors come from a basis this many times the size of the chosen one.
_FINER = 1.5
#: The smallest basis tried, a parabola. Charged for a cubic that it does not need, a real
#: subgroup with a simple curve would often be missed.
_PARABOLA = 3
#: The size of the large basis that starts also use, which can follow about three waves.
_LARGE_START = 12
#: A walk over knots, or over numbers of subgroups, ends after this many steps without a gain.
_PATIENCE = 2
#: Where a climb with t errors starts: symmetric, with 8 degrees of freedom.
_FIRST_SHAPE = SkewT(0.0, 1 / 8)
#: Where a climb with overdispersion starts: rates that vary by about a third.
_FIRST_DISPERSION = 0.1
#: A noise slope is tried if its score statistic reaches this share of the criterion's price.
_PROMISING = 0.5
#: A count gets fresh starts while it trails by less than the price of this many parameters.
_WITHIN_REACH = 2
#: The most rounds of fresh starts, and the fall in the criterion that earns another.
_ROUNDS, _PROGRESS = 4, 0.5


@dataclass(frozen=True)
class Plan:
    """The options of ``fit`` that the mixture follows."""

    n_groups: int | None = None
    max_groups: int = MAX_GROUPS
    n_basis: int | None = None
    noise: str = "auto"
    thorough: bool = True
    maxiter: int = MAXITER
    seed: int | None = 0


class Search:
    """Finds the best model for each number of subgroups in turn."""

    def __init__(self, problem: SubgroupProblem, plan: Plan) -> None:
        self.problem, self.plan, self.rng = problem, plan, np.random.default_rng(plan.seed)
        self.noise_columns = problem.noise_columns(problem.values)
        self.indexes = problem.values[:, problem.smooth & problem.own].T
        self.expansion = lru_cache(self._expansion)
        self.ladder = self._ladder()
        self.sample = lru_cache(maxsize=1 + 2 * _PATIENCE)(self._sample)
        self.smallest = self.ladder[0]
        family = problem.family
        self.always_dispersed = family is not None and family.alpha is not None
        self.may_nest = plan.n_groups is not None or plan.noise == "unequal"
        self.may_differ = family is None and plan.noise in ("auto", "unequal")

    def _ladder(self) -> list[Basis]:
        """The bases on quantile knots, from small to large."""
        if self.plan.n_basis is not None:
            return [Basis(self.plan.n_basis)]
        found = [Basis(ORDER)]
        if self._width(found[0]) > self._width(Basis(_PARABOLA)):
            found.insert(0, Basis(_PARABOLA))
        for knots in _KNOTS[1:]:
            basis = Basis(ORDER + knots)
            if (knots / 2) ** 3 > len(self.problem.y) or not self._carries(basis):
                break
            if self._width(basis) > self._width(found[-1]):
                found.append(basis)
        return found

    def _expansion(self, basis: Basis) -> Expansion:
        return self.problem.expand(basis.size, basis.knots)

    def _width(self, basis: Basis) -> int:
        return len(self.expansion(basis).mix)

    def _carries(self, basis: Basis) -> bool:
        """Whether the data can carry this basis, as they do a smaller one."""
        try:
            self.expansion(basis)
        except SemivaryError:
            return False
        return True

    def _sample(self, basis: Basis) -> Sample:
        return self.problem.sample(self.expansion(basis), self.noise_columns)

    def _climb(self, start: Likelihood, basis: Basis) -> Candidate:
        top = climb(start, ROUGH * len(self.problem.y), self.plan.maxiter)[0]
        return Candidate(top, basis, self.may_nest)

    def _allows(self, mixture: Mixture) -> bool:
        flexible = mixture.n_groups > 1 and (mixture.noise.shape or mixture.noise.slopes)
        rows = len(self.problem.y)
        return not flexible or ROWS_FOR_FLEXIBLE_NOISE * mixture.n_parameters <= rows

    def _with_noise(self, old: Candidate, noise: Noise) -> Candidate:
        """Return the model with this noise if that is better, and otherwise the old one."""
        mixture = replace(old.fit.mixture, noise=noise)
        if not self._allows(mixture):
            return old
        return better(old, self._climb(evaluate(old.fit.sample, mixture), old.basis))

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
        while len(found) < most and (self.plan.n_groups or choose(found) in found[-_PATIENCE:]):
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

    def _sweep(self, start: Candidate, beaten: bool) -> Candidate:
        """Try placing the knots and, for a model that is `beaten`, every size of basis.

        What a curve fails to follow would otherwise pass for a further subgroup.
        """
        if len(self.ladder) == 1:
            return start
        best = self._walk(start, self.ladder, len(self.ladder)) if beaten else start
        rich = Basis.on(many_knots(self.problem, start.n_groups))
        if any(rich.knots) and self._carries(rich):
            free = self._moved(best, rich)
            placed = Basis.on(needed_knots(self.problem, self.expansion(rich), free.fit))
            if any(placed.knots) and self._carries(placed):
                rival = self._moved(free, placed)
                best = better(best, rival) if self._allows(rival.fit.mixture) else best
        return start if best is start else self._improve(best)

    def _moved(self, old: Candidate, basis: Basis) -> Candidate:
        return self._climb(moved_to(self.sample(basis), old.fit), basis)

    def with_traits(self, found: list[Candidate]) -> Candidate:
        """Let the shares of the last of these models follow the traits, and start afresh too."""
        tilted = []
        for old in found[-2:]:
            sample = self.sample(old.basis)
            assert sample.traits is not None
            mixture = replace(old.fit.mixture, tilts=np.zeros((old.n_groups, len(sample.traits))))
            tilted.append(self._climb(evaluate(sample, mixture), old.basis))
        if len(tilted) == 1:
            return tilted[0]
        return self._afresh([tilted[0], self._improve(tilted[1])], 1)

    def settled(self, chosen: Candidate) -> Candidate:
        """With the count decided, let subgroups have their own noise even if they then nest."""
        self.may_nest = True
        if self.plan.noise != "auto" or not self.may_differ or chosen.n_groups == 1:
            return chosen
        rival = chosen if chosen.fit.mixture.noise.spreads else self._try_spreads(chosen)
        return chosen if rival is chosen else self._improve(rival)

    def at_least_cubic(self, chosen: Candidate) -> Candidate:
        """Swap parabolas for the best spline that the rows allow, or bands would ignore bias."""
        if chosen.basis.size >= ORDER:
            return chosen
        cubic = self._moved(chosen, Basis(ORDER))
        if not (cubic.large_enough and self._allows(cubic.fit.mixture)):
            return chosen
        return self._try_bases(cubic, least=ORDER)

    def finer(self, chosen: Candidate) -> Candidate | None:
        """The same subgroups on a larger basis, if there is one that the rows can carry."""
        old, size = chosen.basis, chosen.basis.size
        larger = [Basis(each) for each in range(int(np.ceil(_FINER * size)), size, -1)]
        if old.knots:
            larger = [Basis.on(more_knots(self.problem, self.expansion(old)))]
        for basis in larger if self.plan.n_basis is None else ():
            if self._carries(basis) and self._width(basis) > self._width(old):
                found = self._moved(chosen, basis)
                if found.large_enough:
                    return found
        return None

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
            start = replace(start, noise=replace(start.noise, dispersion=_FIRST_DISPERSION))
        return self._improve(self._climb(evaluate(sample, start), self.smallest))

    def _following(self, previous: Candidate) -> list[Candidate]:
        """Models with one more subgroup, from several kinds of start.

        The earlier model's random intercept, dispersion and noise slopes may be real, or may stand
        in for the missing subgroup, so starts are sought both with and without them. Its basis may
        be too small for curves that cancel when pooled, so a large one is tried as well. If it
        has heavy tails, one start keeps them, or outliers would take the new subgroup.
        """
        old = replace(previous.fit.mixture.noise, spreads=())
        plain = Noise(1.0, ratio=None if old.ratio is None else 0.0, has_scale=old.has_scale)
        if self.always_dispersed:
            plain = replace(plain, dispersion=_FIRST_DISPERSION)
        usual, large = self._starting_bases(previous)
        settings = [(usual, plain)]
        settings += [(usual, replace(old, shape=None))] * bool(
            old.slopes or old.ratio or old.dispersion
        )
        settings += [(usual, replace(plain, shape=_FIRST_SHAPE))] * bool(
            old.shape and self.plan.thorough
        )
        settings += [(large, plain)] * (large.size > usual.size)
        own = (0.0,) * (previous.n_groups + 1)
        if self.plan.noise == "unequal":
            settings = [(basis, replace(noise, spreads=own)) for basis, noise in settings]
        elif self.may_differ:
            settings.append((usual, replace(plain, spreads=own)))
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

    def _improve(self, best: Candidate) -> Candidate:
        """Change the basis and each part of the noise in turn, until none helps."""
        moves: list[Callable[[Candidate], Candidate]] = [self._try_bases]
        if self.plan.noise != "independent":
            moves += self._noise_moves(best)
        settled = turn = 0
        while settled < len(moves):
            rival = moves[turn % len(moves)](best)
            settled, turn = 1 if rival is not best else settled + 1, turn + 1
            best = rival
        return best

    def _noise_moves(self, best: Candidate) -> Sequence[Callable[[Candidate], Candidate]]:
        if (law := best.fit.sample.counts) is not None:
            return [self._try_dispersion] * (
                law.family.can_overdisperse(law.y) and not self.always_dispersed
            )
        own = self.plan.noise == "auto" and best.n_groups > 1
        return [self._try_spreads] * own + [self._try_slopes, self._try_shape]

    def _try_bases(self, start: Candidate, least: int = 0) -> Candidate:
        allowed = [basis for basis in self.ladder if basis.size >= least]
        return self._walk(start, allowed, _PATIENCE)

    def _walk(self, start: Candidate, allowed: list[Basis], patience: int) -> Candidate:
        """Step down through the smaller bases and up through the rest, each from the last."""
        best, others = start, [basis for basis in allowed if basis != start.basis]
        smaller = [basis for basis in others if basis.size < start.basis.size]
        for bases in (smaller[::-1], others[len(smaller) :]):
            last, misses = start, 0
            for basis in bases:
                moved = moved_to(self.sample(basis), last.fit)
                if not self._allows(moved.mixture):
                    break
                last = self._climb(moved, basis)
                best = better(best, last)
                misses = 0 if best is last else misses + 1
                if misses == patience:
                    break
        return best

    def _try_shape(self, best: Candidate) -> Candidate:
        noise = best.fit.mixture.noise
        return self._with_noise(best, replace(noise, shape=None if noise.shape else _FIRST_SHAPE))

    def _try_spreads(self, best: Candidate) -> Candidate:
        noise = best.fit.mixture.noise
        spreads = () if noise.spreads else (0.0,) * best.n_groups
        return self._with_noise(best, replace(noise, spreads=spreads))

    def _try_dispersion(self, best: Candidate) -> Candidate:
        noise = best.fit.mixture.noise
        dispersion = None if noise.dispersion else _FIRST_DISPERSION
        return self._with_noise(best, replace(noise, dispersion=dispersion))

    def _try_slopes(self, best: Candidate) -> Candidate:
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
