"""The plots of a model with shared curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.cluster import hierarchy

from semivary.models.grouped.estimates import GroupedEstimates
from semivary.models.grouped.terms import groups_of
from semivary.models.vcm.summary import describe
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_groups(results: GroupedEstimates, alpha: float, simultaneous: bool) -> Figure:
    """Draw one panel per group and smooth term; zero groups only if there is nothing else."""
    view = results._by_group
    curves = [c for c in view._coefficients if c.index]
    shown = [c for c in curves if c.kind != "zero"] or curves
    figure = view.plot([c.name for c in shown], alpha=alpha, simultaneous=simultaneous)
    plan = results._plan
    groups = zip(view._coefficients, groups_of(plan, results._grouping), strict=False)
    scaled = [c for c, (columns, _) in groups if plan.standardize and columns[0] in plan.members]
    for panel, coefficient in zip(figure.axes, shown, strict=True):
        panel.set_title(plots.text(describe(coefficient), 36), fontsize=10)
        if coefficient in scaled:
            panel.set_ylabel(f"{panel.get_ylabel()}, per std dev", fontsize=9)
    return figure


def plot_dendrogram(results: GroupedEstimates) -> Figure:
    """Draw the tree. A branch whose covariates end in one group takes that group's colour."""
    plan, linkage = results._plan, results._grouping.linkage
    groups = results._grouping.labels[np.isin(plan.inside, plan.members)].tolist()
    count = len(groups)
    for first, second in linkage[:, :2].astype(int):
        groups.append(groups[first] if groups[first] == groups[second] else -1)
    figure, (panel,) = plots.panels(1, plots.titled(results.design, "Merges of the curves"))
    figure.set_size_inches(6.4, 1.2 + 0.2 * max(count, 8))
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


def plot_criterion(results: GroupedEstimates) -> Figure:
    """Draw the criterion against the number of groups, and mark the choice."""
    values, chosen = results.criterion["criterion"], results.n_groups
    figure, (panel,) = plots.panels(
        1, plots.titled(results.design, "Choice of the number of groups")
    )
    panel.plot(values.index, values, marker="o", markersize=4, color=plots.colour(0))
    panel.plot(chosen, values[chosen], "o", color=plots.colour(1), label=f"chosen: {chosen}")
    plots.count_axis(panel)
    panel.legend(fontsize=8, frameon=False)
    name = "lowest criterion met" if results.method == "search" else "IC(K)"
    plots.label(panel, x="number of groups", y=name)
    return figure
