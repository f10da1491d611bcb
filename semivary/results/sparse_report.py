"""What a `SparseVCMResults` adds to the summary, and its plot of the criterion."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from semivary.results import plots
from semivary.results.summary import Table, number
from semivary.structure.kinds import KINDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from semivary.results.sparse import SparseVCMResults

#: Each method in words, and the name of its criterion.
_METHODS = {
    "search": ("stepwise search for the most probable model", "-2 log posterior"),
    "scad": ("group SCAD", "GIC"),
    "adaptive_lasso": ("adaptive group LASSO", "GIC"),
    "cv": ("backward elimination by cross-validation", "CV score"),
}
#: The summary lists this many runners-up. The plot draws this many, and labels this many steps.
_LISTED, _DRAWN, _LABELLED = 3, 6, 16


def extend_summary(results: SparseVCMResults, parts: dict[str, Any]) -> dict[str, Any]:
    """Add the method, the counts of each kind and the runners-up to a refit's summary."""
    selection, criterion = results._selection, _METHODS[results.method][1]
    counts = np.bincount(selection.kinds[results._inside], minlength=len(KINDS))
    tally = ", ".join(f"{count:,} {kind}" for count, kind in zip(counts, KINDS, strict=True))
    parts["title"] = "Sparse semi-varying coefficient model"
    parts["facts"][2:2] = [("Inside vc()", tally), ("Method", _method(results))]
    rows = [[change, number(gap, 3)] for change, gap in results.runners_up.head(_LISTED).to_numpy()]
    parts["tables"].append(Table("Runner-up models", ["change", f"rise in {criterion}"], rows))
    if rows and results.method == "search":
        parts["notes"].append("A runner-up within 2 is a toss-up; one beyond 10 is ruled out.")
    return parts


def _method(results: SparseVCMResults) -> str:
    selection, words = results._selection, [_METHODS[results.method][0]]
    if results.penalty is not None:
        source = "by GIC" if results._settings.penalty is None else "as given"
        words.append("penalties {:.3g} and {:.3g} ".format(*results.penalty) + source)
    if selection.bandwidth is not None:
        axis = results._stated.encoder.axes[results._tables.pick_index(None)]
        words.append(f"bandwidth {axis.show_width(selection.bandwidth)}")
    if selection.overdispersed:
        words.append("allowing for overdispersion")
    return ", ".join(words)


def plot_nothing(results: SparseVCMResults) -> Figure:
    """Draw the one curve that all candidates share when none is selected."""
    figure, (panel,) = plots.panels(
        1, plots.titled(results.design, f"Effects on {results.design.response.name}")
    )
    index = results._tables.indexes[0]
    axis, points = results._stated.encoder.axes[index], results._tables.points(index, None)
    panel.plot(plots.positions(axis, points), np.zeros(len(points)), color=plots.colour(0))
    plots.label(panel, "every coefficient inside vc() is zero", y="coefficient")
    plots.index_axis(panel, axis, results._stated.rows.indexes[index])
    return figure


def plot_criterion(results: SparseVCMResults) -> Figure:
    """Draw the path beside the runners-up."""
    method, criterion = _METHODS[results.method]
    rivals = results.runners_up.head(_DRAWN)
    figure, panels = plots.panels(
        1 + bool(len(rivals)), plots.titled(results.design, f"Selection by {method}")
    )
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


def _draw_steps(results: SparseVCMResults, panel: Axes, criterion: str) -> None:
    path = results.criterion
    panel.plot(path["criterion"], path.index, marker="o", markersize=4, color=plots.colour(0))
    chosen = path[path["selected"]]
    panel.plot(chosen["criterion"], chosen.index, "o", color=plots.colour(1), label="selected")
    if len(path) <= _LABELLED:
        panel.set_yticks(path.index, [plots.text(c, 26) for c in path["change"]], fontsize=8)
    panel.invert_yaxis()
    plots.label(panel, "Steps", criterion, "step" * (len(path) > _LABELLED))


def _draw_sizes(results: SparseVCMResults, panel: Axes, criterion: str) -> None:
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
