"""How firm the groups are: the whole procedure again, on subsamples of stretches of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.families import Family
from semivary.models.panel.procedure import PanelSettings, fit_found
from semivary.models.panel.rounds import regroup
from semivary.models.panel.search.held_out import runs_of_periods
from semivary.models.panel.solve.data import Panel

#: A unit's membership counts as firm from this stability.
FIRM = 0.8


@dataclass(frozen=True, eq=False)
class Regrouping:
    """The fitted rows and options. `family` is None for a fit without shrinkage."""

    panel: Panel
    settings: PanelSettings
    family: Family | None

    @property
    def stretches(self) -> Array:
        """Number each row's unit and run of periods: what a subsample keeps or leaves out whole."""
        runs = runs_of_periods(self.panel)
        return np.unique(self.panel.unit * (runs.max() + 1) + runs, return_inverse=True)[1]

    def __call__(self, positions: Array) -> Array:
        """The labels that the rows at these positions give. A unit that has none keeps one."""
        kept = np.isin(np.arange(len(self.panel)), positions)
        kept[self.panel.starts] |= np.bincount(self.panel.unit, kept) == 0
        panel = self.panel.take(kept)
        long = self.settings.searched_units(panel)
        if self.family is not None:
            return regroup(panel, long, self.settings, self.family, _quiet)[0].fit.labels
        if long.sum() < 2:
            raise SemivaryError("Too few rows were left to tell the units apart.")
        return fit_found(panel, long, self.settings, _quiet)[0].labels


def _quiet() -> None:
    """Subsamples have their own progress bar."""


def overlap(labels: Array, others: Array) -> Array:
    """By unit and slot: the units in its group both times, over those in it either time."""
    shares = np.empty(labels.shape)
    for s, (first, second) in enumerate(zip(labels.T, others.T, strict=True)):
        pairs = first * (second.max() + 1) + second
        both, one, other = (np.bincount(codes)[codes] for codes in (pairs, first, second))
        shares[:, s] = both / (one + other - both)
    return shares
