"""The whole procedure: find or take the groups, place the short units, and make the final fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.models.panel import threshold
from semivary.models.panel.search import stepwise as search
from semivary.models.panel.shrunk.fit import ShrunkFit
from semivary.models.panel.solve import final
from semivary.models.panel.solve.data import Panel, Splines, by_slot, choose_bases
from semivary.models.panel.solve.final import PanelFit
from semivary.models.panel.solve.solver import State
from semivary.terms.spline import ORDER

#: To take part in the search a unit needs this many rows beyond those that its trend uses up.
_SPARE_ROWS = 12
#: In the default search, which unseen periods guard, a unit needs this many rows; and its trend
#: uses up at most this share of them.
_FEWEST_ROWS, _TREND_SHARE = 14, 0.4
#: Beyond this many rows per unit the bases of g grow, as the fifth root of the rows. A longer
#: series shows smaller errors of approximation, which would otherwise pass for groups.
_LONG_SERIES = 200


@dataclass(frozen=True)
class PanelSettings:
    """The user's choices, with the defaults filled in."""

    method: str
    n_basis: int | None
    n_groups: tuple[int, int] | None
    max_groups: int
    folds: int
    maxiter: int
    noise: str = "independent"
    shrunk: bool = False
    threshold: tuple[float, float] | None = None

    def sizes(self, default: tuple[int, int], panel: Panel) -> tuple[int, int]:
        """The numbers of basis functions for the index and for each g."""
        if self.n_basis:
            return self.n_basis, self.n_basis
        return default[0], round(default[1] * max(panel.sizes.mean() / _LONG_SERIES, 1) ** 0.2)

    def default_sizes(self, panel: Panel) -> tuple[int, int]:
        """Those of the default search, whose trends shrink to leave short series some rows."""
        index, g = self.sizes(search.SIZES, panel)
        return self.n_basis or min(index, int(_TREND_SHARE * np.median(panel.sizes))), g

    def searched_units(self, panel: Panel) -> Array:
        """Flag the units that are long enough to help find the groups."""
        return panel.sizes >= self.fewest_rows(panel.smooth, False)

    def fewest_rows(self, smooth: Array, alone: bool) -> int:
        """The rows that a unit needs to help find the groups or, if `alone`, for its own curves."""
        if self.shrunk and not alone:
            return self.n_basis + _SPARE_ROWS if self.n_basis else _FEWEST_ROWS
        rows = (self.n_basis or search.SIZES[0]) + _SPARE_ROWS
        if self.method == "threshold":
            return max(rows, threshold.unit_parameters(smooth, self.n_basis or ORDER + 1) + 1)
        return max(rows, threshold.unit_parameters(smooth, ORDER) + 1) if alone else rows


def _finish(
    source: Splines, guess: Array, panel: Panel, labels: Array, settings: PanelSettings
) -> PanelFit:
    if settings.method == "threshold":
        state = threshold.choose_knots(source, guess, panel, labels, settings.n_basis)
        return threshold.fit_weighted(state, settings.maxiter)
    splines = Splines(panel, choose_bases(panel, labels, settings.sizes(final.SIZES, panel)))
    return final.fit_smooth(splines, labels, splines.carry(source, guess), settings.maxiter)


def fit_given(panel: Panel, labels: Array, settings: PanelSettings) -> PanelFit:
    """Fit a stated grouping, starting from the pooled curves."""
    pooled = by_slot(np.zeros(panel.n_units, dtype=int), panel.smooth)
    splines = Splines(panel, choose_bases(panel, labels, settings.sizes(search.SIZES, panel)))
    long = np.median(panel.sizes) >= settings.fewest_rows(panel.smooth, False)
    nuisance = splines.own_trends if long else splines.unit_effects(1.0)
    state = search.fit_roughly(splines, pooled, splines.flat(), nuisance)
    state = search.fit_roughly(splines, labels, state.local, nuisance)
    return _finish(splines, state.local, panel, labels, settings)


def nearest_units(fit: PanelFit | ShrunkFit, short: Panel) -> Array:
    """For each short unit, a fitted unit whose curves give its rows the highest likelihood."""
    splines, sizes = Splines(short, fit.bases), short.sizes
    examples = np.unique(fit.labels, axis=0, return_index=True)[1]
    losses = []
    for unit in examples:
        residuals = short.y - splines.mean(np.tile(fit.local[unit], (short.n_units, 1)))
        level = short.means(residuals) ** 2 * sizes / (sizes + fit.ratio * (not short.absorbed))
        losses.append(short.means(residuals**2) - level)
    return examples[np.argmin(losses, axis=0)]


def fit_found(
    panel: Panel, long: Array, settings: PanelSettings, tick: Callable[[], object]
) -> tuple[PanelFit, list[search.Step] | list[threshold.ValidationScore]]:
    """Find the groups from the `long` units. Each other unit joins those that fit it best."""
    searched = panel.take(long[panel.unit])
    state: State
    path: list[search.Step] | list[threshold.ValidationScore]
    if settings.threshold:
        state, path = threshold.identify_at(searched, settings.n_basis, settings.threshold), []
    elif settings.method == "threshold":
        options = settings.n_basis, settings.n_groups, settings.max_groups, settings.folds
        state, path = threshold.identify(searched, *options, tick)
    else:
        state, path = search.search(
            searched, settings.sizes(search.SIZES, searched), settings.max_groups, tick
        )
    fit = _finish(state.splines, state.local, searched, state.labels, settings)
    if long.all():
        return fit, path
    like = np.cumsum(long) - 1
    like[~long] = nearest_units(fit, panel.take(~long[panel.unit]))
    return _finish(state.splines, state.local[like], panel, fit.labels[like], settings), path
