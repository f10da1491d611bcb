"""The plots of a sparse model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from semivary.models.sparse.estimates import SparseEstimates
from semivary.models.sparse.summary import WORDING
from semivary.results import maps, plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The plot draws this many runners-up, and labels this many steps.
_DRAWN, _LABELLED = 6, 16


def plot_nothing(results: SparseEstimates, ratios: bool, ax: Any, style: dict[str, Any]) -> Figure:
    """Draw the one curve that all candidates share when none is selected."""
    title = plots.titled(results.design, f"Effects on {results.design.response.name}")
    figure, (panel,) = plots.panels(1, title, ax=ax, figsize=style.pop("figsize", None))
    index = results._tables.indexes[0]
    axis, points = results._stated.encoder.axes[index], results._tables.points(index, None)
    name = f"{results._ratio_label()} ratio" if ratios else "coefficient"
    if support := results._stated.supports.get(index):
        mesh = maps.Mesh(support)
        level = np.full(len(mesh.points), float(ratios))
        maps.draw_surface(panel, mesh, level, level < 0, ratios, name, style)
        plots.label(panel, "every coefficient inside vc() is zero")
        maps.map_axes(panel, mesh)
        return figure
    level = np.full(len(points), float(ratios))
    plots.draw_line(panel, plots.positions(axis, points), level, style=style)
    plots.label(panel, "every coefficient inside vc() is zero", y=name)
    plots.index_axis(panel, axis, results._stated.rows.indexes[index])
    return figure


def plot_criterion(results: SparseEstimates, ax: Any = None) -> Figure:
    """Draw the path beside the runners-up."""
    method, criterion = WORDING[results.method]
    rivals = results.runners_up.head(_DRAWN)
    figure, panels = plots.panels(
        1 + bool(len(rivals)), plots.titled(results.design, f"Selection by {method}"), ax=ax
    )
    if ax is None:
        figure.set_figheight(4.0)
    (_draw_steps if results.penalty is None else _draw_sizes)(results, panels[0], criterion)
    panels[0].legend(fontsize=8, frameon=False)
    if len(rivals):
        panels[1].barh(rivals.index, rivals["gap"], color=plots.colour(0), height=0.6)
        panels[1].set_yticks(
            rivals.index, [plots.text(c, 26) for c in rivals["change"]], fontsize=8
        )
        panels[1].invert_yaxis()
        plots.label(panels[1], "Runner-up models", f"rise in {criterion}")
    return figure


def _draw_steps(results: SparseEstimates, panel: Axes, criterion: str) -> None:
    path = results.criterion
    panel.plot(path["criterion"], path.index, marker="o", markersize=4, color=plots.colour(0))
    chosen = path[path["selected"]]
    panel.plot(chosen["criterion"], chosen.index, "o", color=plots.colour(1), label="selected")
    if len(path) <= _LABELLED:
        panel.set_yticks(path.index, [plots.text(c, 26) for c in path["change"]], fontsize=8)
    panel.invert_yaxis()
    plots.label(panel, "Steps", criterion, "step" * (len(path) > _LABELLED))


def _draw_sizes(results: SparseEstimates, panel: Axes, criterion: str) -> None:
    path = results.criterion
    size, chosen = path["constant"] + path["varying"], path["selected"]
    lowest = path["criterion"].groupby(size).min()
    panel.plot(size, path["criterion"], ".", color="0.7", label="a pair of penalties")
    panel.plot(lowest.index, lowest, color=plots.colour(0))
    panel.plot(
        size[chosen], path["criterion"][chosen], "o", color=plots.colour(1), label="selected"
    )
    plots.count_axis(panel)
    plots.label(panel, "Models tried", "terms selected", criterion)
