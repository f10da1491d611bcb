"""The plots of a panel model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary._arrays import one_thread
from semivary.errors import SemivaryError
from semivary.models.panel.curves import TREND
from semivary.models.panel.estimates import PanelEstimates
from semivary.models.panel.slots import is_a, term_of
from semivary.results import plots
from semivary.results.curves import grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: With more groups than colours, a panel shows thin lines and neither bands nor a legend.
_MOST_COLOURED = len(plots.COLOURS)

#: A unit's own curve is drawn between these quantiles of its rows, since its ends are wild.
_OWN_RANGE = (0.02, 0.98)


def _canvas(count: int, title: str, ax: Axes | None) -> tuple[Any, list[Axes]]:
    """A new figure, or the user's axes for a single panel."""
    if ax is None:
        return plots.panels(count, title, min(count, 2 if count < 9 else 4))
    if count > 1:
        raise SemivaryError(
            f"ax= holds one panel, but this plot has {count}. Choose one with terms= and by=."
        )
    return ax.figure, [ax]


def _panels(
    results: PanelEstimates, slots: list[int], title: str, ax: Axes | None = None
) -> tuple[Figure, list[Axes]]:
    """One labelled panel per slot; a term's a and g stand side by side where they can."""
    coding = results._coding
    title = plots.titled(results.design, title)
    figure, axes = _canvas(len(slots), title, ax)
    for panel, slot in zip(axes, slots, strict=True):
        name = "trend" if slot == TREND else coding.describe(slot)
        multiplier = slot != TREND and is_a(slot)
        height = "multiplier" if coding.smooth[term_of(max(slot, 0))] else "coefficient"
        response = results.design.response.name + " (log scale)" * coding.counts
        plots.label(panel, name, y=height if multiplier else response)
        plots.index_axis(panel, coding.axis(slot), coding.values(slot))
        if slot != TREND:
            plots.zero_line(panel)
    return figure, axes


def _group_name(results: PanelEstimates, slot: int, curve: int) -> str:
    count = int(results._estimates.members(slot, curve).sum())
    return f"group {results._curves.numbers[curve]} ({count:,} unit{'s' * (count > 1)})"


def plot_groups(
    results: PanelEstimates,
    slots: list[int],
    alpha: float,
    whole: bool,
    ax: Axes | None,
    style: dict[str, Any],
) -> Figure:
    curves = results._curves
    slots = sorted(slots, key=lambda slot: slot == TREND)
    bands = {
        s: {k: curves.band(s, k, curves.span(s, k), alpha, whole) for k in curves.curves_in(s)}
        for s in slots
    }
    kind = "simultaneous" if whole else "pointwise"
    title = f"Curves by group, with {100 * (1 - alpha):g}% {kind} bands"
    figure, axes = _panels(results, slots, title, ax)
    for panel, slot in zip(axes, slots, strict=True):
        few = len(bands[slot]) <= _MOST_COLOURED
        for k, (curve, band) in enumerate(bands[slot].items()):
            x = plots.positions(results._coding.axis(slot), curves.span(slot, curve))
            if few:
                name = None if slot == TREND else _group_name(results, slot, curve)
                plots.draw_band(panel, x, band, k, name)
            else:
                panel.plot(x, band["estimate"], color=plots.colour(0), linewidth=0.7, alpha=0.6)
            panel.lines[-1].set(**style)
            if few:
                panel.collections[-1].set_facecolor(panel.lines[-1].get_color())
        plots.frame_band(panel, pd.concat(bands[slot].values()))
        if few and slot != TREND:
            panel.legend(fontsize=8, frameon=False)
    return figure


def plot_units(results: PanelEstimates, terms: Any) -> Figure:
    coding, curves, estimates = results._coding, results._curves, results._estimates
    slots = [slot for slot in curves.slots(None, terms) if slot != TREND]
    if not slots:
        raise SemivaryError("The trend is common to all units. Choose a term inside vc().")
    figure, axes = _panels(results, slots, "Each unit's own curves, coloured by group")
    for panel, slot in zip(axes, slots, strict=True):
        axis, values, present = coding.axis(slot), coding.values(slot), curves.curves_in(slot)
        points = grid(values)
        with one_thread():
            own = coding.size(slot) * estimates.own_curves(slot, coding.scale(slot)(points))
        for unit, rows in enumerate(np.split(values, coding.panel.starts[1:])):
            low, high = np.quantile(rows, _OWN_RANGE)
            own[unit, (points < low) | (points > high)] = np.nan
        few = len(present) <= _MOST_COLOURED
        for k, curve in enumerate(present):
            lines = own[estimates.members(slot, curve)].T
            style: dict[str, Any] = {"color": plots.colour(k * few), "linewidth": 0.8, "alpha": 0.6}
            drawn = panel.plot(plots.positions(axis, points), lines, **style)
            drawn[0].set_label(_group_name(results, slot, curve))
        if few:
            panel.legend(fontsize=8, frameon=False)
    return figure


def plot_criterion(results: PanelEstimates, ax: Axes | None, style: dict[str, Any]) -> Figure:
    table = results.criterion
    if table is None:
        raise SemivaryError("No groups were searched for, so there is no criterion.")
    figure, (panel,) = _canvas(1, "", ax)
    if results.method == "search":
        for k, (stage, steps) in enumerate(table.groupby("stage", sort=False)):
            panel.plot(steps["bic"], steps.index, "o-", color=plots.colour(k), label=stage)
            panel.lines[-1].set(**style)
        panel.set_yticks(table.index, [plots.text(change, 28) for change in table["change"]])
        panel.invert_yaxis()
        plots.label(panel, "The search, step by step", "BIC")
    else:
        for k, (count, scores) in enumerate(table.groupby("a_groups")):
            look: dict[str, Any] = {"color": plots.colour(k), "marker": "os"[k >= _MOST_COLOURED]}
            panel.semilogy(scores["g_groups"], scores["cv"], label=f"{count} of a", **look)
            panel.lines[-1].set(**style)
        panel.set_xticks(np.unique(table["g_groups"]))
        plots.label(panel, "Cross-validation of the numbers of groups", "groups of g", "error")
    panel.legend(fontsize=8, frameon=False, ncols=1 + (results.method == "threshold"))
    return figure
