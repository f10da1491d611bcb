"""The plots of a model with shared curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.cluster import hierarchy

from semivary.models.grouped.estimates import GroupedEstimates
from semivary.models.grouped.terms import groups_of
from semivary.models.vcm.plots.curves import Look, plot_curves
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_groups(results: GroupedEstimates, look: Look, ax: Any, style: dict[str, Any]) -> Figure:
    """Draw one panel per group and smooth term; zero groups only if there is nothing else."""
    plan, curves = results._plan, [c for c in results._by_group._coefficients if c.index]
    groups = zip(curves, groups_of(plan, results._grouping), strict=False)
    scaled = {c.name for c, (own, _) in groups if plan.standardize and own[0] in plan.members}
    shown = [c for c in curves if c.kind != "zero"] or curves
    figure = plot_curves(results, shown, look, ax, style)
    for panel, curve in zip(figure.axes if ax is None else np.ravel(ax), shown, strict=False):
        if curve.name in scaled and curve.index in results._stated.supports:
            panel.set_title(f"{panel.get_title()}, per std dev", fontsize=10)
        elif curve.name in scaled:
            panel.set_ylabel(f"{panel.get_ylabel()}, per std dev", fontsize=9)
    return figure


def plot_dendrogram(results: GroupedEstimates, ax: Any = None) -> Figure:
    """Draw the tree. A branch whose covariates end in one group takes that group's colour."""
    plan, linkage = results._plan, results._grouping.linkage
    groups = results._grouping.labels[np.isin(plan.inside, plan.members)].tolist()
    count = len(groups)
    for first, second in linkage[:, :2].astype(int):
        groups.append(groups[first] if groups[first] == groups[second] else -1)
    size = (6.4, 1.2 + 0.2 * max(count, 8)) if ax is None else None
    title = plots.titled(results.design, "Merges of the curves")
    figure, (panel,) = plots.panels(1, title, ax=ax, figsize=size)
    tree = hierarchy.dendrogram(
        linkage,
        orientation="right",
        labels=[
            plots.text(f"{results._stated.names[j]} [{group + 1}]")
            for j, group in zip(plan.members, groups, strict=False)
        ],
        link_color_func=lambda node: "#bbbbbb" if groups[node] < 0 else plots.colour(groups[node]),
        leaf_font_size=9,
        leaf_rotation=0,
        ax=panel,
    )
    for tick, leaf in zip(panel.get_yticklabels(), tree["leaves"], strict=True):
        tick.set_color(plots.colour(groups[leaf]))
    height = "root mean square change in the fit so far"
    if plan.method == "hierarchical":
        height = "largest L1 distance between curves"
    plots.label(panel, x=height, y="covariate [group]")
    return figure


def plot_criterion(results: GroupedEstimates, ax: Any = None) -> Figure:
    """Draw the criterion against the number of groups, and mark the choice."""
    values, chosen = results.criterion["criterion"], results.n_groups
    figure, (panel,) = plots.panels(
        1, plots.titled(results.design, "Choice of the number of groups"), ax=ax
    )
    panel.plot(values.index, values, marker="o", markersize=4, color=plots.colour(0))
    panel.plot(chosen, values[chosen], "o", color=plots.colour(1), label=f"chosen: {chosen}")
    plots.count_axis(panel)
    panel.legend(fontsize=8, frameon=False)
    name = "lowest criterion met" if results.method == "search" else "IC(K)"
    plots.label(panel, x="number of groups", y=name)
    return figure
