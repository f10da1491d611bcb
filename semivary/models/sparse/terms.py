"""What every method of `sparse_vcm` shares: the terms' roles, their scaling, and the outcome."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.models.selection.kinds import CONSTANT, VARYING, ZERO
from semivary.solve.problem import Columns, Problem

#: Runner-up structures, one per row, and their gaps in the criterion.
Rivals = tuple[Array, Array]

#: The outcome keeps this many runner-up models.
MOST_RIVALS = 10
#: A column is empty when centring leaves less than this share of it, which is rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Selection:
    """A chosen structure. A structure is one position in `KINDS` for each term.

    Attributes
    ----------
    path, criteria : ndarray
        The structures passed through, one per row, and their criteria.
    chosen : int
        The row of `path` that was selected.
    rivals, gaps : ndarray
        The runner-up structures, and by how much their criteria were worse.
    penalties : ndarray or None
        For each row of `path`, the penalties on levels and on slopes.
    bandwidth : float or None
        In the index's units.
    overdispersed : bool
        Whether the criterion allowed more variance than the family does.
    crowded : bool
        Whether the model could not grow for lack of rows.
    """

    path: Array
    criteria: Array
    chosen: int
    rivals: Array
    gaps: Array
    penalties: Array | None = None
    bandwidth: float | None = None
    overdispersed: bool = False
    crowded: bool = False
    converged: bool = True

    @property
    def kinds(self) -> Array:
        return self.path[self.chosen]


class Terms:
    """The kinds that each term may take.

    `columns.margins` lists, for each term, those that its coding leans on, as x:g does on x
    for a categorical g. A term is never of a higher kind than they are.
    """

    def __init__(self, columns: Columns) -> None:
        starts = np.flatnonzero(np.diff(columns.term, prepend=-1))
        self.members = np.split(np.arange(len(columns.term)), starts[1:])
        self.widths, self.index = np.bincount(columns.term), columns.index[starts]
        self.smooth, self.intercept = columns.centred[starts], columns.intercept
        self.needs = {term: needed for term, needed in enumerate(columns.margins) if needed}
        self.highest = np.where(self.index < 0, CONSTANT, VARYING).astype(np.int8)
        lowest = np.where((self.index < 0) | self.smooth, self.highest, ZERO).astype(np.int8)
        lowest = np.maximum(lowest, CONSTANT * columns.is_bent[starts]).astype(np.int8)
        if self.intercept is not None:
            lowest[self.intercept] = CONSTANT
        #: Each lags() term's curve and cumulative effect. They are kept or dropped together, last.
        self.lags = columns.term[np.add.outer(np.array(columns.lags, int), [0, 1])]
        lowest[self.lags] = ZERO
        self.lowest = self.lift(lowest)
        self.n_candidates = int(np.sum(self.lowest == ZERO)) - len(self.lags)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def intercept_is_open(self) -> bool:
        """Whether the intercept stands inside vc()."""
        return self.intercept is not None and bool(self.index[self.intercept] >= 0)

    @property
    def first(self) -> Array:
        """Each term's lowest kind during a search, before the terms that are decided last."""
        kinds = self.lowest.copy()
        kinds[self.lags] = self.highest[self.lags]
        if self.intercept_is_open:
            kinds[self.intercept] = VARYING
        return kinds

    def lift(self, kinds: Array) -> Array:
        """Raise terms to the kind of whatever leans on them."""
        while True:
            lifted = kinds.copy()
            for term, needed in self.needs.items():
                lifted[list(needed)] = lifted[list(needed)].clip(kinds[term])
            if np.array_equal(lifted, kinds):
                return lifted
            kinds = lifted

    def changed(self, kinds: Array, term: int, kind: int) -> Array | None:
        """The structure with one term changed; None if another term leans on it as it is."""
        result = kinds.copy()
        result[term] = kind
        result = self.lift(result)
        return result if result[term] == kind >= self.lowest[term] else None

    def with_flat_intercept(self, kinds: Array) -> Array | None:
        """The structure with its varying intercept made constant, if that is allowed.

        Every method decides the intercept last. Until then it varies, which makes the other
        terms' kinds independent of the covariates' origins.
        """
        if self.intercept is None or not self.intercept_is_open:
            return None
        return self.changed(kinds, self.intercept, CONSTANT)

    def rivals(self, best: Array, tried: Sequence[tuple[Array, float]], flat: float) -> Rivals:
        """The nearest structures to the final choice.

        `best` is the choice before the intercept was decided, and `tried` holds structures with
        their gaps from it. `flat` is the gap with a constant intercept, which wins if negative.
        """
        level = self.with_flat_intercept(best)
        if level is None:
            return _nearest(best, tried)
        if not flat < 0:
            return _nearest(best, [*tried, (level, flat)])
        levelled = [(self.with_flat_intercept(kinds), kinds, gap) for kinds, gap in tried]
        others = [(kinds if new is None else new, gap) for new, kinds, gap in levelled]
        return _nearest(level, [*others, (best, -flat)])


def standardised(problem: Problem, terms: Terms, centred: Array) -> Array:
    """Return the columns, with each term orthonormal and clear of those that it leans on.

    Terms flagged in `centred` are cleared of the intercept too. The result depends on neither
    units nor contrasts, and a column with nothing left becomes zero.
    """
    shares = problem.weights / problem.weights.sum()
    flags = (centred & ~terms.smooth)[problem.columns.term]
    if terms.intercept is not None:
        flags[terms.intercept] = False
    means = (shares @ problem.x) * flags
    x = problem.x - means
    sd = np.sqrt(np.einsum("i,ij,ij->j", shares, x, x))
    x /= np.where(sd > _ROUNDING * np.abs(means), sd, np.inf)
    root = np.sqrt(shares)[:, None]
    blocks = {}
    for term in {*np.flatnonzero(terms.widths > 1).tolist(), *terms.needs}:
        block = root * x[:, terms.members[term]]
        margins = [t for t in terms.needs.get(term, ()) if terms.index[t] == terms.index[term]]
        if margins:
            against = root * x[:, np.concatenate([terms.members[t] for t in margins])]
            block = block - against @ np.linalg.lstsq(against, block, rcond=1e-10)[0]
        vectors, strengths, _ = np.linalg.svd(block, full_matrices=False)
        blocks[term] = np.zeros_like(block)
        blocks[term][:, : len(strengths)] = vectors * (strengths > 1e-8) / root
    for term, block in blocks.items():
        x[:, terms.members[term]] = block
    return x


def anchored_offset(problem: Problem, x: Array) -> Array:
    """The offset plus a rough fit on `x`, so that a response with a large mean keeps its digits."""
    root = np.sqrt(problem.weights)
    start = problem.family.start(problem.y, problem.weights) - problem.offset
    return problem.offset + x @ np.linalg.lstsq(root[:, None] * x, root * start, rcond=1e-10)[0]


def _nearest(best: Array, tried: Sequence[tuple[Array, float]]) -> Rivals:
    """Keep the distinct structures other than `best` that have the smallest gaps."""
    distinct: dict[bytes, tuple[Array, float]] = {}
    for kinds, gap in sorted(tried, key=lambda pair: pair[1]):
        if np.isfinite(gap) and not np.array_equal(kinds, best):
            distinct.setdefault(kinds.tobytes(), (kinds, max(gap, 0.0)))
    kept = list(distinct.values())[:MOST_RIVALS]
    structures = np.array([kinds for kinds, _ in kept], np.int8).reshape(len(kept), len(best))
    return structures, np.array([gap for _, gap in kept], float)
