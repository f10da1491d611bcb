"""What a `GroupedVCMResults` shows: the parts of its summary, and its plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.cluster import hierarchy

from semivary.results import plots
from semivary.results.grouped_terms import groups_of
from semivary.results.summary import Table, number
from semivary.results.vcm_report import describe
from semivary.structure.grouped.procedure import MOST_COVARIATES
from semivary.structure.kinds import KINDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from semivary.results.grouped import GroupedVCMResults


def summary_parts(results: GroupedVCMResults, alpha: float) -> dict[str, Any]:
    """Return the arguments of `ModelSummary`: the refit's, with one curve per group."""
    parts, plan, names = (
        results._by_group._summary_parts(alpha),
        results._plan,
        results._stated.names,
    )
    rows = [
        [str(k), KINDS[kind], ", ".join(names[j] for j in columns)]
        for k, (columns, kind) in enumerate(groups_of(plan, results._grouping), start=1)
    ]
    header = ["group", "kind", "members"]
    parts["title"] = "Varying coefficient model with shared curves"
    parts["facts"][2:2] = _method_facts(results)
    parts["tables"].insert(0, Table("Groups", header, rows, (0, 1, 2), MOST_COVARIATES))
    parts["statistics"].insert(0, ("Groups", str(results.n_groups)))
    if plan.standardize:
        parts["notes"].append(
            "The covariates of a group share an effect per standard deviation, which is what a "
            "group's curve shows. curves() gives each effect per unit."
        )
    return parts


def _method_facts(results: GroupedVCMResults) -> list[tuple[str, str]]:
    plan, grouping = results._plan, results._grouping
    count = "; number of groups fixed" * (plan.fewest == plan.most)
    if plan.method == "search":
        return [("Method", f"search over groups and kinds, {grouping.n_basis} splines each{count}")]
    assert grouping.penalty is not None
    show = results._stated.encoder.axes[results._tables.pick_index(None)].show_width
    before, after = (show(grouping.stages[stage].bandwidth) for stage in ("pilot", "clustered"))
    widths = f"{before} before clustering and {after} after, by cross-validation"
    penalties = " and ".join(number(value, 3) for value in grouping.penalty)
    return [
        ("Method", f"hierarchical clustering of kernel estimates{count}"),
        ("Windows", f"bandwidth {f'{before}, fixed' if plan.bandwidth else widths}"),
        ("Penalties", f"{penalties}, {'fixed' if plan.penalty else 'by GIC'}"),
    ]


def plot_groups(results: GroupedVCMResults, alpha: float, simultaneous: bool) -> Figure:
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


def plot_dendrogram(results: GroupedVCMResults) -> Figure:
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


def plot_criterion(results: GroupedVCMResults) -> Figure:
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
