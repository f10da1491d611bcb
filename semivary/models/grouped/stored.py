"""What a saved model with shared curves holds, beside what every selecting model does."""

from __future__ import annotations

from semivary.io.values import Keyed, Record
from semivary.models.grouped.hierarchical import Curves
from semivary.models.grouped.procedure import Grouping, Plan
from semivary.models.selection.stored import Stored

_PLAN = Record(Plan, "method members inside standardize fewest most bandwidth penalty refine rho")
_GROUPING = Record(
    Grouping,
    "labels kinds linkage criterion n_basis penalty converged",
    stages=Keyed(Curves, "nodes values bandwidth"),
)
_STORED = Stored(Record(dict, plan=("_plan", _PLAN), grouping=("_grouping", _GROUPING)))
write, read = _STORED.write, _STORED.read
