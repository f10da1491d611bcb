"""Whether a split predicts periods that it has not seen.

The periods are dealt into folds, in runs. For each fold the slot's curves, and the units' choice
among them, are made again without it, while the other curves are held.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.models.panel.search.partitions import SlotEquations
from semivary.models.panel.solve.data import Panel
from semivary.models.panel.solve.solver import State

#: Each fold holds out this many runs of periods, so that no curve of time must span a long gap.
FOLDS, _RUNS = 5, 4
#: A split must gain on the runs at this one-sided significance, so that no few periods carry it.
_LEVEL = 0.01


def runs_of_periods(panel: Panel) -> Array:
    """Number each row's run: of time or, if the rows have none, of the index."""
    rank = np.unique(panel.index if panel.time is None else panel.time, return_inverse=True)[1]
    return rank * min(FOLDS * _RUNS, rank.max() + 1) // (rank.max() + 1)


def held_out_errors(state: State, s: int, equations: SlotEquations, runs: Array) -> Array:
    """Each run's sum of squared errors, with slot s regrouped and refitted without its fold."""
    splines, panel, slot = state.splines, state.splines.panel, state.splines.slots[s]
    white = panel.whiten(splines.linearise(state.local))
    rows = np.column_stack([white[:, slot], white[:, -1]])
    for nuisance, start, size in zip(state.nuisance, panel.starts, panel.sizes, strict=True):
        own = slice(start, start + size)
        trends = white[own, splines.trend] @ nuisance.T  # orthonormal
        rows[own] -= trends @ (trends.T @ rows[own])
    rows[:, -1] += np.sum(rows[:, :-1] * state.local[panel.unit, slot], axis=1)
    errors = np.empty(len(panel))
    for fold in range(FOLDS):
        held = runs % FOLDS == fold
        x, y, unit = rows[held, :-1], rows[held, -1], panel.unit[held]
        grams = splines.unit_grams(rows * held[:, None])
        matrices, rights = grams[:, :-1, :-1], grams[:, :-1, -1]
        seen = SlotEquations(
            equations.matrices - matrices, equations.rights - rights, equations.penalty
        )
        found = seen.reassign(seen.fit(state.labels[:, s]).curves)
        errors[held] = y - np.sum(x * found.curves[found.groups[unit]], axis=1)
    return np.bincount(runs, errors**2)


def gains_clearly(before: Array, after: Array) -> bool:
    """Whether the runs' errors fall by more than chance."""
    gains = before - after
    se = gains.std(ddof=1) / np.sqrt(len(gains))
    return bool(gains.mean() > -special.stdtrit(len(gains) - 1, _LEVEL) * se)
