"""Improving one mixture: its basis and its law of noise, at a fixed number of subgroups."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from semivary.errors import SemivaryError
from semivary.models.subgroup.mixture.columns import Expansion, SubgroupProblem
from semivary.models.subgroup.mixture.criterion import (
    FIRST_JOINT_SHAPE,
    FIRST_SHAPE,
    ROWS_FOR_FLEXIBLE_NOISE,
    Basis,
    Candidate,
    better,
)
from semivary.models.subgroup.mixture.knots import many_knots, more_knots, needed_knots
from semivary.models.subgroup.mixture.likelihood import Likelihood, evaluate
from semivary.models.subgroup.mixture.maximise import LEAST_SCALE, MAXITER, ROUGH, climb, moved_to
from semivary.models.subgroup.mixture.own_slopes import slope_scores
from semivary.models.subgroup.mixture.parameters import Mixture, MixtureData, MixtureNoise
from semivary.terms.spline import ORDER

#: The most subgroups considered, unless the user asks for more.
MAX_GROUPS = 5
#: The interior knots tried per curve, up to twice the cube root of the rows.
_KNOTS = (0, 1, 2, 3, 5, 8, 12, 20)
#: The bands' errors come from a basis this many times the size of the chosen one.
_FINER = 1.5
#: The smallest basis tried, a parabola. Charged for a cubic that it does not need, a real
#: subgroup with a simple curve would often be missed.
_PARABOLA = 3
#: A walk over knots, or over numbers of subgroups, ends after this many steps without a gain.
PATIENCE = 2
#: Where a climb with overdispersion starts: rates that vary by about a third.
FIRST_DISPERSION = 0.1
#: A noise slope is tried if its score statistic reaches this share of the criterion's price.
_PROMISING = 0.5
#: The same for a subject's own slope, whose statistic is far below the gain that it foretells.
_PROMISING_SLOPE = 0.1
#: One is plainly needed if, with nothing refitted, it gains this many times log(subjects).
_NEEDED = 10
#: The most slopes and bends of their own that subjects are given; and for counts, whose
#: quadrature grows with their power.
_MOST_EFFECTS, MOST_EFFECTS_OF_COUNTS = 5, 1


@dataclass(frozen=True)
class MixturePlan:
    """The options of ``fit`` that the mixture follows.

    If `may_tilt`, the shares may change along the arguments of the subgroups' curves.
    """

    n_groups: int | None = None
    max_groups: int = MAX_GROUPS
    n_basis: int | None = None
    noise: str = "auto"
    thorough: bool = True
    maxiter: int = MAXITER
    seed: int | None = 0
    may_tilt: bool = False


class Refiner:
    """Tries one change to a model at a time, and keeps those that lower the criterion."""

    def __init__(self, problem: SubgroupProblem, plan: MixturePlan) -> None:
        self.problem, self.plan = problem, plan
        self.noise_columns = problem.noise_columns(problem.values)
        self.expansion = lru_cache(self._expansion)
        self.ladder = self._ladder()
        self.sample = lru_cache(maxsize=1 + 2 * PATIENCE)(self._sample)
        self.smallest = self.ladder[0]
        family = problem.family
        self.always_dispersed = family is not None and family.alpha is not None
        self.may_nest = plan.n_groups is not None or plan.noise == "unequal"
        self.n_stated = 0 if problem.random is None else problem.random.shape[1]
        self.may_skew = family is None and problem.subjects is not None
        self.may_skew &= not problem.absorbed and plan.noise != "independent"
        # Repeated rows show each subject's spread, and would be counted in classes of that.
        counted = problem.subjects is None or plan.n_groups is not None
        self.may_differ = family is None and (
            plan.noise == "unequal" or (plan.noise == "auto" and counted)
        )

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

    def _sample(self, basis: Basis) -> MixtureData:
        return self.problem.sample(self.expansion(basis), self.noise_columns)

    def _climb(self, start: Likelihood, basis: Basis, rival: Candidate | None = None) -> Candidate:
        """Fit from a start, or give up once it plainly cannot beat a `rival`."""
        target = -np.inf
        if rival is not None and not any(rival.rank[:2]):
            gap = Candidate(start, basis).criterion - rival.criterion
            target = start.objective + gap / 2
        top = climb(start, ROUGH * len(self.problem.y), self.plan.maxiter, target=target)[0]
        return Candidate(top, basis, self.may_nest, self.may_skew)

    def _allows(self, mixture: Mixture) -> bool:
        flexible = mixture.n_groups > 1 and (mixture.noise.shape or mixture.noise.slopes)
        rows = len(self.problem.y)
        return not flexible or ROWS_FOR_FLEXIBLE_NOISE * mixture.n_parameters <= rows

    def _with_noise(self, old: Candidate, noise: MixtureNoise) -> Candidate:
        """Return the model with this noise if that is better, and otherwise the old one."""
        mixture = replace(old.fit.mixture, noise=noise)
        if not self._allows(mixture):
            return old
        return better(old, self._climb(evaluate(old.fit.sample, mixture), old.basis, old))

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

    def settled(self, chosen: Candidate) -> Candidate:
        """With the count decided, let subgroups have their own noise even if they then nest.

        Repeated rows may now be skewed.
        """
        self.may_nest, chosen = True, chosen.skewed
        self.may_differ = self.problem.family is None and self.plan.noise in ("auto", "unequal")
        if self.plan.noise != "auto" or not self.may_differ or chosen.n_groups == 1:
            return chosen
        rival = chosen if chosen.fit.mixture.noise.log_sds else self._try_unequal(chosen)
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

    def _improve(self, best: Candidate) -> Candidate:
        """Change the basis and each part of the noise in turn, until none helps."""
        moves: list[Callable[[Candidate], Candidate]] = [self._try_bases]
        if self.plan.noise != "independent":
            moves += self._noise_moves(best)
            if self.problem.random_columns is not None:  # first, since the rest depends on them
                moves.insert(0, self._try_effects)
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
        own = self.plan.noise == "auto" and self.may_differ and best.n_groups > 1
        return [self._try_unequal] * own + [self._try_slopes, self._try_shape]

    def _try_bases(self, start: Candidate, least: int = 0) -> Candidate:
        allowed = [basis for basis in self.ladder if basis.size >= least]
        return self._walk(start, allowed, PATIENCE)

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
                last = self._climb(moved, basis, best)
                best = better(best, last)
                misses = 0 if best is last else misses + 1
                if misses == patience:
                    break
        return best

    def _try_shape(self, best: Candidate) -> Candidate:
        """Repeated rows have an exact likelihood only if their errors are normal or jointly t."""
        noise = best.fit.mixture.noise
        shape = FIRST_SHAPE if self.problem.subjects is None else FIRST_JOINT_SHAPE
        return self._with_noise(best, replace(noise, shape=None if noise.shape else shape))

    def _try_effects(self, best: Candidate) -> Candidate:
        """Drop, and then add, slopes and bends that are each subject's own."""
        sample = best.fit.sample
        for column in list(best.fit.mixture.noise.effects)[self.n_stated :]:
            fewer = replace(best.fit.mixture, noise=best.fit.mixture.noise.without_effect(column))
            loss = best.fit.objective - evaluate(sample, fewer).objective
            if loss < _NEEDED * np.log(sample.n_subjects):
                best = self._with_noise(best, fewer.noise)
        assert sample.random is not None
        most = _MOST_EFFECTS if sample.counts is None else MOST_EFFECTS_OF_COUNTS
        most = min(most, len(sample.random), sample.sizes.max() + sample.absorbed - 2)
        while len((noise := best.fit.mixture.noise).effects) < most:
            statistics, ratios = slope_scores(best.fit)
            statistics[list(noise.effects)] = 0
            if statistics.max() < _PROMISING_SLOPE * np.log(sample.n_subjects):
                break
            column = int(statistics.argmax())
            rival = self._with_noise(best, noise.with_effect(column, float(ratios[column])))
            if rival is best:
                break
            best = rival
        return best

    def _try_unequal(self, best: Candidate) -> Candidate:
        noise = best.fit.mixture.noise
        log_sds = () if noise.log_sds else (0.0,) * best.n_groups
        return self._with_noise(best, replace(noise, log_sds=log_sds))

    def _try_dispersion(self, best: Candidate) -> Candidate:
        noise = best.fit.mixture.noise
        dispersion = None if noise.dispersion else FIRST_DISPERSION
        return self._with_noise(best, replace(noise, dispersion=dispersion))

    def _try_slopes(self, best: Candidate) -> Candidate:
        for column in best.fit.mixture.noise.slopes:
            noise = best.fit.mixture.noise
            fewer = {j: slope for j, slope in noise.slopes.items() if j != column}
            best = self._with_noise(best, replace(noise, slopes=fewer))
        while len(self.noise_columns):
            noise, scores = best.fit.mixture.noise, best.fit.gradient()[1]
            variance = self.noise_columns**2 @ scores**2
            statistics = (self.noise_columns @ scores) ** 2 / variance.clip(LEAST_SCALE)
            statistics[list(noise.slopes)] = 0
            if statistics.max() < _PROMISING * np.log(self.problem.n_subjects):
                break
            more = noise.slopes | {int(statistics.argmax()): 0.0}
            rival = self._with_noise(best, replace(noise, slopes=more))
            if rival is best:
                break
            best = rival
        return best
