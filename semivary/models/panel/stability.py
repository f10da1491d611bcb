"""How firm the groups are: the search again, on subsamples of the units' stretches of time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.models.panel import rounds, search, threshold
from semivary.models.panel.data import Panel
from semivary.models.panel.inference import PanelInference
from semivary.models.panel.outlook import ShrunkInference
from semivary.models.panel.procedure import Settings
from semivary.models.panel.unseen import runs_of_periods

#: A unit's membership counts as firm from this stability.
FIRM = 0.8


@dataclass(frozen=True, eq=False)
class Regrouping:
    """The searched rows. Under the default fit they keep its noise, already filtered out."""

    panel: Panel
    settings: Settings
    own_trends: bool

    @classmethod
    def of(cls, estimates: PanelInference, long: Array, settings: Settings) -> Regrouping:
        rows = long[estimates.panel.unit]
        if isinstance(estimates, ShrunkInference):
            panel = rounds.as_searched(estimates.fitter, rows)
            return cls(panel, settings, estimates.noise.own_trends)
        return cls(estimates.panel.take(rows), settings, False)

    @property
    def stretches(self) -> Array:
        """Number each row's unit and run of periods: what a subsample keeps or leaves out whole."""
        runs = runs_of_periods(self.panel)
        return np.unique(self.panel.unit * (runs.max() + 1) + runs, return_inverse=True)[1]

    def __call__(self, positions: Array) -> Array:
        """The labels that the rows at these positions give."""
        panel, settings = self.panel, self.settings
        kept = np.isin(np.arange(len(panel)), positions)
        if not np.bincount(panel.unit, kept).all():
            raise SemivaryError("A unit was left with no rows.")
        if panel.whitener is not None:  # leave out innovations, so that no gaps open in the series
            thinned = replace(panel, whitener=panel.whitener.multiply(kept[:, None]).tocsr())
            return rounds.find_groups(thinned, self.own_trends, settings, _quiet)[0].labels
        panel = panel.take(kept)
        if settings.method == "threshold":
            options = settings.n_basis, settings.n_groups, settings.max_groups, settings.folds
            return threshold.identify(panel, *options, _quiet)[0].labels
        sizes = settings.sizes(search.SIZES, panel)
        return search.search(panel, sizes, settings.max_groups, _quiet)[0].labels


def _quiet() -> None:
    """Subsamples have their own progress bar."""


def overlap(labels: Array, others: Array) -> Array:
    """By unit and slot: the units that share its group both times, over those that do either time."""
    shares = np.empty(labels.shape)
    for s, (first, second) in enumerate(zip(labels.T, others.T, strict=True)):
        pairs = first * (second.max() + 1) + second
        both, one, other = (np.bincount(codes)[codes] for codes in (pairs, first, second))
        shares[:, s] = both / (one + other - both)
    return shares
