"""The summary of a sparse model."""

from __future__ import annotations

from typing import Any

import numpy as np

from semivary.models.selection.kinds import KINDS
from semivary.models.sparse.estimates import SparseEstimates
from semivary.results.summary import Table, number

#: Each method in words, and the name of its criterion.
WORDING = {
    "search": ("stepwise search for the most probable model", "-2 log posterior"),
    "scad": ("group SCAD", "GIC"),
    "adaptive_lasso": ("adaptive group LASSO", "GIC"),
    "cv": ("backward elimination by cross-validation", "CV score"),
}
#: The summary lists this many runners-up, and names this many dropped terms.
_LISTED, _DROPPED = 3, 3


def extend_summary(results: SparseEstimates, parts: dict[str, Any]) -> dict[str, Any]:
    """Add the method, the counts of each kind and the runners-up to a refit's summary."""
    selection, criterion = results._selection, WORDING[results.method][1]
    counts = np.bincount(selection.kinds[results._inside], minlength=len(KINDS))
    tally = ", ".join(f"{count:,} {kind}" for count, kind in zip(counts, KINDS, strict=True))
    parts["title"] = "Sparse semi-varying coefficient model"
    parts["facts"][2:2] = [("Inside vc()", tally), ("Method", _method(results))]
    if results._is_selective:
        parts["tables"].append(_firmness_table(results))
    rows = [[change, number(gap, 3)] for change, gap in results.runners_up.head(_LISTED).to_numpy()]
    parts["tables"].append(Table("Runner-up models", ["change", f"rise in {criterion}"], rows))
    if rows and results.method == "search":
        parts["notes"].append("A runner-up within 2 is a toss-up; one beyond 10 is ruled out.")
    return parts


def _firmness_table(results: SparseEstimates) -> Table:
    """Every term that was kept, and the dropped ones that came nearest to being kept."""
    terms = results.structure.set_axis([c.term for c in results._coefficients]).dropna()
    terms = terms[~terms.index.duplicated()]
    dropped = terms[terms["kind"] == "zero"].sort_values("firmness", kind="stable")
    others = dropped["firmness"].iloc[_DROPPED if len(dropped) > _DROPPED + 1 else len(dropped) :]
    shown = [*terms[terms["kind"] != "zero"].itertuples(), *dropped.drop(others.index).itertuples()]
    rows = [[name, kind, f"{firmness:.2f}"] for name, kind, firmness in shown]
    if len(others):
        rows.append(
            [f"{len(others):,} others", "zero", f"{others.min():.2f} to {others.max():.2f}"]
        )
    return Table("How firm each kind is", ["", "kind", "firmness"], rows, (0, 1))


def _method(results: SparseEstimates) -> str:
    selection, words = results._selection, [WORDING[results.method][0]]
    if results.penalty is not None:
        source = "by GIC" if results._settings.penalty is None else "as given"
        words.append("penalties {:.3g} and {:.3g} ".format(*results.penalty) + source)
    if selection.bandwidth is not None:
        axis = results._stated.encoder.axes[results._tables.pick_index(None)]
        words.append(f"bandwidth {axis.show_width(selection.bandwidth)}")
    if selection.overdispersed or (results.method == "search" and results._noise.overdispersed):
        words.append("allowing for overdispersion")
    return ", ".join(words)
