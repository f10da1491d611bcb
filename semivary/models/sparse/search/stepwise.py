"""The default selection: a stepwise descent of the criterion in `evidence`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.models.selection.kinds import CONSTANT, VARYING, ZERO
from semivary.models.sparse.search.evidence import FLAT, Evidence, Scored, TermPrior, Variation
from semivary.models.sparse.search.instruments import evidence_for
from semivary.models.sparse.search.moves import SIZES, WIGGLE_VARIANCES, Move, rank_moves
from semivary.models.sparse.terms import MOST_RIVALS, Selection
from semivary.solve.problem import Problem

#: Each step refits this many of the moves that look best.
_REFITS = 3
#: To leave a local minimum, this many terms are added whatever they cost. Terms that hide one
#: another show their worth only together.
_FORCED = 3
#: A step must lower the criterion by this much. Less is within the error of the fits.
_LEAST_GAIN = 0.01
#: The model stops growing at this many parameters per row, with three counted for a curve.
_MOST_PER_ROW, _PER_CURVE = 0.5, 3


def search_structure(
    problem: Problem, n_basis: int | None = None, tick: Callable[[], object] = lambda: None
) -> Selection:
    """Find the structure with the lowest criterion. `tick` is called at each step."""
    problem = problem.for_selection()
    evidence = evidence_for(problem, n_basis)
    search = _Search(evidence(True), tick)
    best, path = search.run()
    best = search.without_idle_lags(best, path)
    tried = [(kinds, criterion - best.criterion) for kinds, criterion in search.tried]
    overdispersed = search.evidence.is_overdispersed(best)

    flat, gap = search.terms.with_flat_intercept(best.kinds), np.inf
    if flat is not None and problem.events_per_row is None:
        search.evidence = evidence(False)
        trial = search.score(best, search.priors_for(flat, best.priors))
        gap = search.retuned(trial).criterion - best.criterion if trial else np.inf
        if gap < 0:
            path.append((flat, best.criterion + gap))
    steps, criteria = map(np.array, zip(*path, strict=True))
    return Selection(
        steps,
        criteria - criteria[0],
        len(path) - 1,
        *search.terms.rivals(best.kinds, tried, gap),
        overdispersed=overdispersed,
        crowded=search.crowded,
    )


Path = list[tuple[Array, float]]


class _Search:
    """`tried` holds every structure that was scored, and `floor` each term's lowest kind."""

    def __init__(self, evidence: Evidence, tick: Callable[[], object]) -> None:
        self.evidence, self.terms, self.tick = evidence, evidence.terms, tick
        self.floor = self.terms.first
        self.tried: Path = []
        self.crowded = False
        #: A minimum's moves are wanted again, after those of a few of its neighbours.
        self._ranked = lru_cache(_REFITS + 1)(rank_moves)

    def moves(self, fit: Scored) -> list[Move]:
        return self._ranked(self.evidence, fit)

    def run(self) -> tuple[Scored, Path]:
        problem = self.evidence.problem
        start = problem.family.start(problem.y, problem.weights)
        first = self.evidence.score(
            self.priors_for(self.floor, {}), Variation(problem.family), start
        )
        if first is None:
            raise SemivaryError(
                "The terms that are always kept cannot be fitted with this family and link."
            )
        path: Path = []
        best = self.descend(self.retuned(first), path)
        while True:
            detour: Path = []
            other = self.best_neighbour(best)
            if other.criterion > best.criterion - _LEAST_GAIN:
                other = self.escape(best, detour)
            if other.criterion > best.criterion - _LEAST_GAIN:
                return best, path
            for kinds, criterion in detour:
                _extend(path, kinds, criterion)
            best = self.descend(other, path)

    def without_idle_lags(self, best: Scored, path: Path) -> Scored:
        """Drop each lags() term that does not pay for itself, the least useful first."""
        while kept := [pair for pair in self.terms.lags.tolist() if best.kinds[pair[0]]]:
            rests = ({t: p for t, p in best.priors.items() if t not in pair} for pair in kept)
            trials = [self.retuned(found) for rest in rests if (found := self.score(best, rest))]
            if (lowest := _lowest([best, *trials])) is best:
                break
            _extend(path, (best := lowest).kinds, best.criterion)
        return best

    def priors_for(self, kinds: Array, known: Mapping[int, TermPrior]) -> dict[int, TermPrior]:
        """Priors for a structure: the known one where it is of the right kind, else a mild one."""
        priors = {}
        for term in np.flatnonzero(kinds).tolist():
            prior = known.get(term, TermPrior(FLAT if self.terms.lowest[term] else 1.0))
            if prior.kind != kinds[term]:
                size = min(SIZES[1], self.evidence.size_limit(term))
                curve = (size, WIGGLE_VARIANCES[0]) if kinds[term] == VARYING else (0, 0.0)
                prior = TermPrior(prior.level, *curve)
            priors[term] = prior
        return priors

    def score(self, fit: Scored, priors: Mapping[int, TermPrior]) -> Scored | None:
        trial = self.evidence.score(priors, fit.noise, fit.eta)
        if trial is not None:
            self.tried.append((trial.kinds, trial.criterion))
        return trial

    def apply(self, fit: Scored, move: Move) -> Scored | None:
        """Refit after a move; None if it is not allowed."""
        kinds = self.terms.changed(fit.kinds, move.term, move.kind)
        if kinds is None or move.kind < self.floor[move.term]:
            return None
        size = self.terms.widths @ np.where(kinds == VARYING, _PER_CURVE, kinds)
        kept = self.terms.widths @ np.where(self.floor == VARYING, _PER_CURVE, self.floor)
        if size - kept > _MOST_PER_ROW * (self.evidence.n - kept):
            self.crowded |= bool(move.change < 0 or move.kind == CONSTANT)
            return None
        known = {**fit.priors, move.term: move.prior} if move.prior else fit.priors
        return self.score(fit, self.priors_for(kinds, known))

    def refits(self, fit: Scored, moves: Iterable[Move], count: int) -> list[Scored]:
        """Refit the first `count` moves that are allowed."""
        trials: list[Scored] = []
        for move in moves:
            if len(trials) == count:
                break
            trials += filter(None, [self.apply(fit, move)])
        return trials

    def settle(self, fit: Scored) -> Scored:
        fit = self.evidence.with_best_noise(fit)
        self.tried.append((fit.kinds, fit.criterion))
        return fit

    def retuning(self, fit: Scored, moves: list[Move]) -> list[Scored]:
        """Refit with better priors of the same kinds: for every term, and for the best one."""
        same = [m for m in moves if m.kind == fit.kinds[m.term] and m.change < -_LEAST_GAIN]
        changes = [{m.term: m.prior for m in some if m.prior} for some in (same, same[:1])]
        trials = [self.score(fit, {**fit.priors, **change}) for change in changes[: len(same)]]
        return [trial for trial in trials if trial]

    def retuned(self, fit: Scored) -> Scored:
        """The best priors and noise for a given structure."""
        while True:
            trials = self.retuning(fit, rank_moves(self.evidence, fit, outside=False))
            best = self.settle(_lowest([fit, *trials]))
            if best.criterion > fit.criterion - _LEAST_GAIN:
                return best
            fit = best

    def descend(self, fit: Scored, path: Path, known: Array | None = None) -> Scored:
        """Take the best step while one helps, or until the structure `known` is reached."""
        while True:
            self.tick()
            _extend(path, fit.kinds, fit.criterion)
            if known is not None and np.array_equal(fit.kinds, known):
                return fit
            moves = self.moves(fit)
            changes = (move for move in moves if move.kind != fit.kinds[move.term])
            trials = [*self.retuning(fit, moves), *self.refits(fit, changes, _REFITS)]
            best = self.settle(_lowest([fit, *trials]))
            if best.criterion > fit.criterion - _LEAST_GAIN:
                return fit
            fit = best

    def best_neighbour(self, fit: Scored) -> Scored:
        """Look harder at a minimum: try many moves and swaps, and go on from the nearest."""
        self.crowded = False
        moves = [m for m in self.moves(fit) if m.kind != fit.kinds[m.term]]
        trials = self.refits(fit, moves, MOST_RIVALS) + self.swaps(fit)
        found = [fit]
        for trial in sorted(trials, key=lambda trial: trial.criterion)[:_REFITS]:
            near = self.retuned(trial)
            onward = (
                move
                for move in self.moves(near)
                if move.kind != near.kinds[move.term] == fit.kinds[move.term] and move.change < 0
            )
            found += [near, *map(self.retuned, self.refits(near, onward, 1))]
        return _lowest(found)

    def swaps(self, fit: Scored) -> list[Scored]:
        """Replace each selected column by the unselected one that is most like it."""
        terms, levels = self.terms, self.evidence.levels
        single = (terms.widths == 1) & (terms.lowest == ZERO)
        first = np.array([members[0] for members in terms.members])
        trials = []
        for term in np.flatnonzero(single & (fit.kinds > ZERO)).tolist():
            likeness = np.abs((self.evidence.weights * levels[:, first[term]]) @ levels)[first]
            likeness *= single & (fit.kinds == ZERO) & (terms.index == terms.index[term])
            other = int(likeness.argmax())
            priors = {other if t == term else t: prior for t, prior in fit.priors.items()}
            kinds = self.evidence.kinds(priors)
            if likeness[other] > 0 and np.array_equal(terms.lift(kinds), kinds):
                trials.append(self.score(fit, priors))
        return [trial for trial in trials if trial]

    def escape(self, best: Scored, path: Path) -> Scored:
        """Force some terms in, and descend again."""
        fit, crowded = best, self.crowded
        for _ in range(_FORCED):
            moves = self.moves(fit)
            additions = (m for m in moves if fit.kinds[m.term] < CONSTANT <= m.kind)
            trials = self.refits(fit, additions, 1)
            if not trials:
                break
            fit = self.settle(trials[0])
            _extend(path, fit.kinds, fit.criterion)
        fit = self.descend(fit, path, best.kinds)
        self.crowded = crowded
        return fit


def _lowest(fits: Iterable[Scored]) -> Scored:
    return min(fits, key=lambda fit: fit.criterion)


def _extend(path: Path, kinds: Array, criterion: float) -> None:
    """Add a step; one that only changed the priors updates the step before."""
    if path and np.array_equal(path[-1][0], kinds):
        path.pop()
    path.append((kinds, criterion))
