"""The plots of a panel model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_seed
from semivary.models.panel.curves import TREND
from semivary.models.panel.estimates import PanelEstimates
from semivary.models.panel.solve.slots import is_a, term_of
from semivary.results import plots
from semivary.results.curves import grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: With more groups than colours, a panel shows thin lines and neither bands nor a legend.
_MOST_COLOURED = len(plots.COLOURS)

#: A unit's own curve is drawn between these quantiles of its rows, since its ends are wild.
_OWN_RANGE = (0.02, 0.98)
_THIN = {"linewidth": 0.8, "alpha": 0.6}


def _is_multiplier(results: PanelEstimates, slot: int) -> bool:
    return slot != TREND and is_a(slot) and bool(results._coding.smooth[term_of(slot)])


def _panels(
    results: PanelEstimates,
    slots: list[int],
    title: str,
    ax: Any,
    style: dict[str, Any],
    ratios: bool = False,
    derivative: int = 0,
    reference: Any = None,
) -> tuple[Figure, list[Axes]]:
    """One labelled panel per slot; a term's a and g stand side by side where they can."""
    coding, count = results._coding, len(slots)
    columns = count if count < 4 else 2 if count < 9 else 4
    title, size = plots.titled(results.design, title), style.pop("figsize", None)
    figure, axes = plots.panels(count, title, columns, ax, size)
    for panel, slot in zip(axes, slots, strict=True):
        height = results.design.response.name + " (log scale)" * (coding.counts and not ratios)
        if _is_multiplier(results, slot):
            height = "multiplier"
        elif slot != TREND and ratios:
            height = f"{results._ratio_label()} ratio"
        elif slot != TREND and is_a(slot):
            height = "coefficient"
        if derivative:
            height = f"{('slope', 'curvature')[derivative - 1]} of {height}"
        elif reference is not None:
            height = f"{height}, against {reference}"
        plots.label(panel, "trend" if slot == TREND else coding.describe(slot), y=height)
        plots.index_axis(panel, coding.axis(slot), coding.values(slot))
        if derivative or reference is not None:
            plots.zero_line(panel, float(ratios and not _is_multiplier(results, slot)))
        elif slot != TREND:
            plots.zero_line(panel, float(ratios or _is_multiplier(results, slot)))
    return figure, axes


def _group_name(results: PanelEstimates, slot: int, curve: int) -> str:
    count = int(results._estimates.members(slot, curve).sum())
    return f"group {results._curves.numbers[curve]} ({count:,} unit{'s' * (count > 1)})"


def plot_groups(
    results: PanelEstimates,
    slots: list[int],
    alpha: float,
    whole: bool,
    ratios: bool,
    changes: tuple[int, Any],
    ax: Any,
    style: dict[str, Any],
) -> Figure:
    """`changes` are the derivative and the reference."""
    curves = results._curves
    slots = sorted(slots, key=lambda slot: slot == TREND)
    bands: dict[int, dict[int, pd.DataFrame]] = {slot: {} for slot in slots}
    for slot in slots:
        for curve in curves.curves_in(slot):
            band = curves.band(slot, curve, curves.span(slot, curve), alpha, whole, *changes)
            bands[slot][curve] = results._as_ratios(band, ratios)
    kind = "simultaneous" if whole else "pointwise"
    title = f"Curves by group, with {100 * (1 - alpha):g}% {kind} bands"
    figure, axes = _panels(results, slots, title, ax, style, ratios, *changes)
    for panel, slot in zip(axes, slots, strict=True):
        few = len(bands[slot]) <= _MOST_COLOURED
        for k, (curve, band) in enumerate(bands[slot].items()):
            x = plots.positions(results._coding.axis(slot), curves.span(slot, curve))
            if few:
                name = None if slot == TREND else _group_name(results, slot, curve)
                plots.draw_band(panel, x, band, k, name, **style)
            else:
                plots.draw_line(panel, x, band["estimate"], style=style, defaults=_THIN)
        logged = ratios and not _is_multiplier(results, slot)
        plots.frame_band(panel, pd.concat(bands[slot].values()), logged)
        if few and slot != TREND:
            plots.legend(panel)
    return figure


def plot_units(results: PanelEstimates, terms: Any, ax: Any, style: dict[str, Any]) -> Figure:
    coding, curves, estimates = results._coding, results._curves, results._estimates
    slots = [slot for slot in curves.slots(None, terms) if slot != TREND]
    if not slots:
        raise SemivaryError("The trend is common to all units. Choose a term inside vc().")
    figure, axes = _panels(results, slots, "Each unit's own curves, coloured by group", ax, style)
    for panel, slot in zip(axes, slots, strict=True):
        axis, values, present = coding.axis(slot), coding.values(slot), curves.curves_in(slot)
        points = grid(values)
        with one_thread():
            own = coding.size(slot) * estimates.own_curves(slot, coding.scale(slot)(points))
        for unit, rows in enumerate(np.split(values, coding.panel.starts[1:])):
            low, high = np.quantile(rows, _OWN_RANGE)
            own[unit, (points < low) | (points > high)] = np.nan
        few, x = len(present) <= _MOST_COLOURED, plots.positions(axis, points)
        for k, curve in enumerate(present):
            for i, line in enumerate(own[estimates.members(slot, curve)]):
                name = None if i else _group_name(results, slot, curve)
                plots.draw_line(panel, x, line, k * few, name, style, _THIN)
        if few:
            plots.legend(panel)
    return figure


def plot_criterion(results: PanelEstimates, ax: Any, style: dict[str, Any]) -> Figure:
    table = results.criterion
    if table is None:
        raise SemivaryError("No groups were searched for, so there is no criterion.")
    figure, (panel,) = plots.panels(1, ax=ax, figsize=style.pop("figsize", None))
    if results.method == "search":
        for k, (stage, steps) in enumerate(table.groupby("stage", sort=False)):
            plots.draw_line(panel, steps["bic"], steps.index, k, stage, style, {"marker": "o"})
        panel.set_yticks(table.index, [plots.text(change, 28) for change in table["change"]])
        panel.invert_yaxis()
        plots.label(panel, "The search, step by step", "BIC")
    else:
        for k, (count, scores) in enumerate(table.groupby("a_groups")):
            look, name = {"marker": "os"[k >= _MOST_COLOURED]}, f"{count} of a"
            plots.draw_line(panel, scores["g_groups"], scores["cv"], k, name, style, look)
        panel.set_yscale("log")
        panel.set_xticks(np.unique(table["g_groups"]))
        plots.label(panel, "Cross-validation of the numbers of groups", "groups of g", "error")
    panel.legend(fontsize=8, frameon=False, ncols=1 + (results.method == "threshold"))
    return figure


def plot_residuals(
    results: PanelEstimates, seed: int | None, ax: Any, style: dict[str, Any]
) -> Figure:
    check_seed(seed)
    coding, noise, mean = results._coding, results.noise, results.fittedvalues.to_numpy()
    back = np.argsort(coding.order)
    residuals, kind = noise._innovations[back], "standardised innovation"
    if coding.counts:
        y, uniform = coding.panel.y[back], np.random.default_rng(seed).random(len(mean))
        parts = noise.variance.to_numpy(), coding.panel.weight[back], uniform
        residuals, kind = results._family.normal_scores(y, mean, *parts), "quantile residual"
    more = [noise._draw_autocorrelation] * (noise.time is not None)
    return plots.plot_diagnostics(results.design, mean, residuals, kind, more, ax, **style)
