"""A hazard model's survival beside Kaplan and Meier's, and its residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_alpha, refuse_unused
from semivary.formula.axis import Axis
from semivary.models.hazard.estimates import HazardEstimates
from semivary.models.hazard.pieces import kaplan_meier, time_within
from semivary.models.hazard.predictions import hazards_of, levels_of, read_start, survival_frame
from semivary.models.hazard.survival import among_those_at_risk
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Survival is drawn at this many times, and residuals against at most this many covariates.
_POINTS, _MOST_COVARIATES = 200, 8


def _groups(results: HazardEstimates, by: Any) -> tuple[str, dict[str, Array]]:
    """The column that divides the rows, by default the first that can; and each level's flags."""
    inputs, encoder = results._inputs, results.design.encoder
    if by is None:
        names = (str(g) for code in encoder.factors for g in encoder.expressions[code].inputs)
        by = next((n for n in names if 0 < len(inputs.levels(n) or ()) <= len(plots.COLOURS)), None)
    if by is None:
        return "", {"fitted": np.ones(results.nobs, bool)}
    name, levels = levels_of(results, by)
    _check_count(len(levels))
    shown = (f"{v:g}" if isinstance(v, float) else str(v) for v in levels)
    return name, {
        k: (inputs.frame[name] == v).to_numpy() for k, v in zip(shown, levels, strict=True)
    }


def _check_count(count: int) -> None:
    if count > len(plots.COLOURS):
        raise SemivaryError(
            f"{count:,} curves are too many for one plot, which holds {len(plots.COLOURS)}. Pass "
            "a few rows as data."
        )


def _draw_steps(
    panel: Axes, results: HazardEstimates, own: Array, start: float, shade: Any
) -> None:
    follow_up = results._follow_up
    entry, stop = follow_up.start[own].clip(start), follow_up.stop[own]
    times, steps = kaplan_meier(entry, stop, follow_up.event[own], results._weights[own])
    shown = plots.thinned(len(times))
    panel.step([start, *times[shown]], [1, *steps[shown]], where="post", color=shade, linewidth=0.8)


def _group_band(
    results: HazardEstimates, own: Array, start: float, alpha: float
) -> tuple[Array, pd.DataFrame]:
    follow_up, pieces = results._follow_up, results._follow_up.pieces
    times = np.linspace(start, follow_up.stop[own].max(), _POINTS)
    weights = (own * results._weights)[pieces.row]
    sums = weights * results._expected, weights * pieces.exposure
    with one_thread():
        spans = time_within(follow_up.cuts, start, times)
        logs = among_those_at_risk(results._fitted, pieces.interval, *sums, spans)
    values = np.exp(-np.exp(np.clip([logs.centre, *logs.interval(alpha)], None, 300)))
    return times, pd.DataFrame(values.T, columns=["estimate", "upper", "lower"])


def plot_survival(
    results: HazardEstimates,
    data: Any,
    by: Any,
    alpha: float,
    start: Any,
    ax: Any,
    style: dict[str, Any],
) -> Figure:
    check_alpha(alpha)
    origin, follow_up = read_start(results, start), results._follow_up
    later, curves = follow_up.stop > origin, {}
    if data is None:
        heading, groups = _groups(results, by)
        groups = {name: own & later for name, own in groups.items() if (own & later).any()}
        curves = {name: _group_band(results, own, origin, alpha) for name, own in groups.items()}
    else:
        refuse_unused("a plot of the rows of data", by=by)
        hazards = hazards_of(results, data, "average" if results._has_effects else False)
        _check_count(len(hazards.rows.labels))
        times = np.linspace(origin, follow_up.cuts[-1], _POINTS)
        frame = survival_frame(results, hazards, results._time.labels(times), alpha, start)
        heading, groups = "row", {}
        for k, label in enumerate(hazards.rows.labels):
            name = f"{label} ({k + 1})" if str(label) in curves else str(label)
            curves[name] = times, frame.iloc[k * _POINTS : (k + 1) * _POINTS]
    title = plots.titled(results.design, f"Survival, with {100 * (1 - alpha):g}% pointwise bands")
    size = style.pop("figsize", None if ax is not None else (6.0, 4.0))
    figure, (panel,) = plots.panels(1, title, ax=ax, figsize=size)
    for k, (name, (times, band)) in enumerate(curves.items()):
        shade = plots.draw_band(panel, times, band, k, name, **style).get_color()
        if name in groups:
            _draw_steps(panel, results, groups[name], origin, shade)
    if not groups:
        _draw_steps(panel, results, later, origin, "0.3")
    panel.plot([], [], color="0.3", linewidth=0.8, label="Kaplan-Meier" + ", all" * (not groups))
    plots.label(panel, y="share without the event")
    plots.index_axis(panel, results._time)
    plots.legend(panel, heading)
    panel.set_ylim(0, 1.02)
    return figure


def plot_residuals(results: HazardEstimates, ax: Any, style: dict[str, Any]) -> Figure:
    """Martingale residuals against each numeric covariate; and the cumulative hazard's fit."""
    inputs, encoder = results._inputs, results._without_time(results.design.encoder)
    read = (encoder.expressions[code].inputs for code in (*encoder.factors, *encoder.index_codes))
    names = [n for n in dict.fromkeys(str(g) for each in read for g in each) if n in inputs.frame]
    names = [n for n in names if inputs.levels(n) is None and inputs.frame[n].dtype.kind == "f"]
    names, residuals = names[:_MOST_COVARIATES], results.resid.to_numpy()
    title = plots.titled(results.design, "Martingale residuals")
    figure, panels = plots.panels(1 + len(names), title, ax=ax, figsize=style.pop("figsize", None))
    pieces, weights = results._follow_up.pieces, results._weights
    for k, (words, events) in enumerate(
        {"fitted": results._expected, "seen": pieces.events}.items()
    ):
        totals = np.append(0, np.cumsum(pieces.by_interval(weights[pieces.row] * events)))
        plots.draw_line(panels[0], pieces.cuts, totals, k, words, defaults={"linewidth": 1.2})
    plots.label(panels[0], "Events so far", y="events")
    plots.index_axis(panels[0], results._time)
    plots.legend(panels[0])
    for panel, name in zip(panels[1:], names, strict=True):
        x = inputs.frame[name].to_numpy()
        plots.scatter(panel, x, residuals, **style)
        bins = np.array_split(np.argsort(x, kind="stable"), int(np.clip(len(x) // 30, 1, 20)))
        means = [
            [np.average(v[rows], weights=weights[rows]) for rows in bins] for v in (x, residuals)
        ]
        panel.plot(*means, color=plots.colour(1), label="binned mean")
        plots.zero_line(panel)
        plots.label(panel, f"Against {name}", y="residual")
        plots.index_axis(panel, Axis(name))
    if names:
        plots.legend(panels[1])
    return figure
