"""The default search for groups: propose a change to one slot, refit, and keep the best by BIC.

    BIC = (N - nuisance) log RSS + sum over curves (K - 1) log N + sum over slots 2 n log G

for N rows, n units, K basis functions in a curve and G groups in a slot. The last sum is the cost
of saying which unit is in which group.

At first every unit has a trend of its own, so that neither the unit effects nor the levels of
the g curves can mislead the search. Then, under the common trend, where those levels count, units
may change group and curves may merge across terms.

The default fit's search is *validated*: a split must also predict unseen periods better.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.models.panel.search.held_out import gains_clearly, held_out_errors, runs_of_periods
from semivary.models.panel.search.partitions import SlotEquations, UnitPartition
from semivary.models.panel.solve.data import Panel, Splines, by_slot, canonical, choose_bases
from semivary.models.panel.solve.slots import A_SLOTS, G_SLOTS, is_a, is_g, term_of
from semivary.models.panel.solve.solver import RIDGE, State, minimise, start

#: Basis functions for the index and for each g. With fewer for g, what the splines cannot fit
#: passes for a difference between units that cover different ranges.
SIZES = (8, 16)
#: Groups in one slot, unless the user allows more.
MOST_GROUPS = 6
#: Just enough smoothing to carry a curve across a range that its group does not cover.
SMOOTHING = 0.01
#: Fits stop when a step would move the BIC by less than this.
TOLERANCE = 1.0
MOST_STEPS = 30
#: Each round refits this many of the likeliest merges across terms.
_MERGES_TRIED = 4
#: Curves of different terms whose shapes correlate less than this are not tried as one.
_ALIKE = 0.8
#: A validated search merges two terms' curves only if they do not differ at this significance,
#: although a difference of this share of their size would have shown.
_SAME_CURVE, _RESOLUTION = 0.01, 0.05

#: Labels, and the a curves that go with them in some bases.
Begin = tuple[Array, Splines, Array]


@dataclass(frozen=True)
class Step:
    """One accepted change: the `slots` that it touched, the curves after it, and the BIC.

    `common_trend` is None for a split by the units' slopes, whose BIC is that of those slopes.
    """

    common_trend: bool | None
    slots: tuple[int, ...]
    a_groups: int
    g_groups: int
    bic: float


@dataclass(frozen=True, eq=False)
class _Proposal:
    slots: tuple[int, ...]
    splines: Splines
    labels: Array
    guess: Array


def complexity(splines: Splines, labels: Array) -> float:
    """The BIC's charge for the curves and the memberships."""
    slot_of = np.unique(labels.T, return_index=True)[1] // len(labels)
    coefficients = sum(splines.bases[s].size - 1 for s in slot_of)
    memberships = sum(np.log(len(np.unique(column))) for column in labels.T)
    return float(coefficients * np.log(len(splines.panel)) + 2 * len(labels) * memberships)


def _free_rows(state: State) -> int:
    return len(state.splines.panel) - int(state.nuisance.any(axis=2).sum())


def bic(state: State) -> float:
    rows = _free_rows(state)
    return float(rows * np.log(state.rss / rows)) + complexity(state.splines, state.labels)


def slot_equations(state: State, grams: Array, s: int) -> SlotEquations:
    """The units' normal equations for slot s, from their `grams`."""
    splines, slot = state.splines, state.splines.slots[s]
    matrices = grams[:, slot, slot]
    rights = grams[:, slot, -1] + np.einsum("nab,nb->na", matrices, state.local[:, slot])
    rough, strength = splines.penalties[s], state.penalty.strength[state.labels[:, s]].mean()
    floor = RIDGE**2 * np.abs(state.raw[:, slot, slot]).max()  # what removing the trends leaves
    ridge = (strength * RIDGE + len(matrices) * floor) * np.eye(len(rough))
    return SlotEquations(matrices, rights, strength * SMOOTHING * rough + ridge)


def _slot_proposals(state: State, grams: Array, s: int, most: int) -> Iterator[_Proposal]:
    """The slot's best other partition with at most one more group, and its best with fewer."""
    splines, equations = state.splines, slot_equations(state, grams, s)
    current = equations.fit(state.labels[:, s])
    rss, rows = state.rss, _free_rows(state)

    def relabel(partition: UnitPartition) -> Array:
        labels = state.labels.copy()
        labels[:, s] = labels.max() + 1 + partition.groups
        return canonical(labels)

    def score(partition: UnitPartition) -> float:
        left = max(rss + current.gain - partition.gain, RIDGE * rss)
        return float(rows * np.log(left)) + complexity(splines, relabel(partition))

    found = equations.candidates(current, min(current.count + 1, most))
    others = sorted((p for p in found if not np.array_equal(relabel(p), state.labels)), key=score)
    fewer = [p for p in others if p.count < current.count]
    for partition in dict.fromkeys(others[:1] + fewer[:1]):
        guess = state.local.copy()
        guess[:, splines.slots[s]] = partition.curves[partition.groups]
        yield _Proposal((s,), splines, relabel(partition), guess)


def _within_terms(state: State, most: int) -> Iterator[_Proposal]:
    grams, panel = state.grams, state.splines.panel
    for s in range(panel.n_slots):
        if is_a(s) or panel.smooth[term_of(s)]:
            yield from _slot_proposals(state, grams, s, most)


def _moves(state: State) -> Iterator[_Proposal]:
    """For each slot, every unit moved to the one of its curves that fits the unit best."""
    grams, splines = state.grams, state.splines
    for s, slot in enumerate(splines.slots):
        curves, examples = np.unique(state.labels[:, s], return_index=True)
        best = slot_equations(state, grams, s).losses(state.local[examples, slot]).argmin(axis=1)
        if not np.array_equal(curves[best], state.labels[:, s]):
            labels, guess = state.labels.copy(), state.local.copy()
            labels[:, s], guess[:, slot] = curves[best], state.local[examples[best], slot]
            yield _Proposal((s,), splines, labels, guess)


def _likeness(state: State, first: int, second: int) -> tuple[float, float]:
    """How two curves correlate, and the multiple of the first that is nearest the second."""
    layout, splines, panel = state.layout, state.splines, state.splines.panel
    slots = layout.slot_of[[first, second]]
    samples = [
        panel.values(s)[state.labels[panel.unit, s] == k]
        for k, s in zip((first, second), slots, strict=True)
    ]
    ends = np.quantile(samples[0], [0.05, 0.95]), np.quantile(samples[1], [0.05, 0.95])
    low, high = max(ends[0][0], ends[1][0]), min(ends[0][1], ends[1][1])
    if low >= high:
        return 0.0, 1.0
    grid = np.linspace(low, high, 25)
    one, other = (
        splines.bases[s](grid) @ state.local[layout.unit_of[k], splines.slots[s]]
        for k, s in zip((first, second), slots, strict=True)
    )
    if is_g(slots[0]):
        one, other = one - one.mean(), other - other.mean()
    if not one @ other:
        return 0.0, 1.0
    return abs(one @ other) / np.sqrt((one @ one) * (other @ other)), one @ other / (one @ one)


def _is_sharp(state: State, curve: int) -> bool:
    """Whether the data would show a small difference between this curve and another."""
    splines, s = state.splines, state.layout.slot_of[curve]
    members, slot = state.labels[:, s] == curve, splines.slots[s]
    grams = splines.remove(state.raw[members], splines.own_trends[members])[:, slot, slot]
    coefficients = state.local[members][0, slot]
    signal = coefficients @ grams.sum(axis=0) @ coefficients * _free_rows(state) / state.rss
    return bool(_RESOLUTION**2 * signal > special.chdtri(len(coefficients) - 1, _SAME_CURVE))


def _across_terms(state: State, sizes: tuple[int, int], validated: bool) -> Iterator[_Proposal]:
    """Merges of two a curves, or two g curves, that have no term in common."""
    layout, splines, panel = state.layout, state.splines, state.splines.panel
    curves = np.flatnonzero(panel.smooth[term_of(layout.slot_of)]).tolist()
    curves = [k for k in curves if not validated or _is_sharp(state, k)]
    held = {k: (state.labels == k).any(axis=0) for k in curves}
    pairs = [
        (*_likeness(state, k, m), k, m)
        for k, m in itertools.combinations(curves, 2)
        if is_g(layout.slot_of[k]) == is_g(layout.slot_of[m]) and not (held[k] & held[m]).any()
    ]
    for likeness, multiple, k, m in sorted(pairs, reverse=True)[:_MERGES_TRIED]:
        if likeness < _ALIKE:
            return
        guess, of_g = state.local.copy(), is_g(layout.slot_of[k])
        if layout.linked[k] != layout.linked[m]:  # bring m's set to k's scale
            for s, _ in panel.pairs:
                own = layout.linked[state.labels[:, s]] == layout.linked[m]
                guess[own, splines.slots[s]] *= multiple if of_g else 1 / multiple
        labels = np.where(state.labels == m, k, state.labels)
        merged = Splines(panel, choose_bases(panel, labels, sizes)) if of_g else splines
        slots = tuple(layout.slot_of[[k, m]].tolist())
        yield _Proposal(slots, merged, labels, merged.carry(splines, guess))


def _descend(
    state: State,
    propose: Callable[[State], Iterator[_Proposal]],
    common_trend: bool,
    tick: Callable[[], object],
    validated: bool = False,
) -> tuple[State, list[Step]]:
    """Accept the best proposal until none lowers the BIC. A `validated` one must predict too."""
    path, rows = [], _free_rows(state)
    slots: tuple[int, ...] = ()
    while True:
        counts = (len(np.unique(state.labels[:, kind])) for kind in (A_SLOTS, G_SLOTS))
        path.append(Step(common_trend, slots, next(counts), next(counts), bic(state)))
        best, bar = None, bic(state) - TOLERANCE
        for proposal in propose(state):
            splines, labels = proposal.splines, proposal.labels
            target = rows * np.exp(min((bar - complexity(splines, labels)) / rows, 50))
            trial = start(splines, labels, proposal.guess, state.nuisance, SMOOTHING)
            trial = minimise(trial, TOLERANCE, MOST_STEPS, target)
            if bic(trial) < bar and (
                not validated or _earns_its_place(state, trial, proposal.slots)
            ):
                best, bar, slots = trial, bic(trial), proposal.slots
            tick()
        if best is None:
            return state, path
        state = best


def fit_roughly(splines: Splines, labels: Array, guess: Array, nuisance: Array) -> State:
    """Fit a grouping with the search's light penalty and tolerance."""
    return minimise(start(splines, labels, guess, nuisance, SMOOTHING), TOLERANCE, MOST_STEPS)


def _earns_its_place(state: State, trial: State, slots: tuple[int, ...]) -> bool:
    """Whether a split gains on unseen periods, or a merge across terms loses only by chance."""
    s = slots[0]
    if len(slots) > 1:
        loss = _free_rows(state) * np.log(trial.rss / state.rss)
        return bool(loss < special.chdtri(state.splines.bases[s].size - 1, _SAME_CURVE))
    if len(np.unique(trial.labels[:, s])) <= len(np.unique(state.labels[:, s])):
        return True
    runs = runs_of_periods(state.splines.panel)
    errors = (held_out_errors(x, s, slot_equations(x, x.grams, s), runs) for x in (state, trial))
    return gains_clearly(*errors)


def search(
    panel: Panel,
    sizes: tuple[int, int],
    most: int,
    tick: Callable[[], object],
    validated: bool = False,
    common_trend: bool = True,
    begin: Begin | None = None,
) -> tuple[State, list[Step]]:
    """Find the groups, from where they `begin` or from one in each slot.

    The second stage is left out unless the units have a `common_trend`.
    """
    labels = begin[0] if begin else by_slot(np.zeros(panel.n_units, dtype=int), panel.smooth)
    splines = Splines(panel, choose_bases(panel, labels, sizes))
    guess = splines.carry(*begin[1:]) if begin else splines.flat()
    state = fit_roughly(splines, labels, guess, splines.own_trends)
    state, path = _descend(state, lambda now: _within_terms(now, most), False, tick, validated)
    if not common_trend:
        return state, path
    state = fit_roughly(splines, state.labels, state.local, splines.unit_effects(0.0))
    state, more = _descend(
        state,
        lambda now: itertools.chain(_moves(now), _across_terms(now, sizes, validated)),
        True,
        tick,
        validated,
    )
    return state, path + more * (len(more) > 1)
