"""The summary of a model with shared curves."""

from __future__ import annotations

from typing import Any

from semivary.models.grouped.estimates import GroupedEstimates
from semivary.models.grouped.procedure import MOST_COVARIATES
from semivary.models.grouped.terms import groups_of
from semivary.models.selection.kinds import KINDS
from semivary.results.summary import Table, number


def summary_parts(results: GroupedEstimates, alpha: float) -> dict[str, Any]:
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
    if results._is_selective:
        header.append("least firm")
        for row, (columns, _) in zip(rows, groups_of(plan, results._grouping), strict=True):
            firmness = results.structure["firmness"].iloc[columns]
            row.append(f"{firmness.idxmin()}: " * (len(columns) > 1) + f"{firmness.min():.2f}")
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


def _method_facts(results: GroupedEstimates) -> list[tuple[str, str]]:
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
