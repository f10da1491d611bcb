"""Semi-varying coefficient models: curves, honest uncertainty, and the structure in the data.

Names are imported on first use, so that importing the package, or asking the command for
help, is instant.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from semivary._version import __version__ as __version__
from semivary.errors import SemivaryError, SemivaryWarning

if TYPE_CHECKING:
    from semivary import datasets, families, replication
    from semivary.formula.design import Design
    from semivary.io.reader import read_table
    from semivary.models.grouped.model import GroupedVCM, grouped_vcm
    from semivary.models.grouped.results import GroupedVCMResults
    from semivary.models.hazard.results import HazardResults
    from semivary.models.loading import load
    from semivary.models.panel.model import PanelVCAM, panel_vcam
    from semivary.models.panel.results import PanelVCAMResults
    from semivary.models.sparse.model import SparseVCM, sparse_vcm
    from semivary.models.sparse.results import SparseVCMResults
    from semivary.models.subgroup.model import SubgroupAPLM, subgroup_aplm
    from semivary.models.subgroup.results import SubgroupAPLMResults
    from semivary.models.validation import cross_validate
    from semivary.models.vcm.model import VCM, vcm
    from semivary.models.vcm.pooled import PooledResults, pool
    from semivary.models.vcm.quantiles import plot_quantiles
    from semivary.models.vcm.results import VCMResults
    from semivary.replication.runner import replicate
    from semivary.results.compare import compare
    from semivary.results.journal import side_by_side

_HOMES = {
    "Design": "formula.design",
    "GroupedVCM": "models.grouped.model",
    "GroupedVCMResults": "models.grouped.results",
    "HazardResults": "models.hazard.results",
    "PanelVCAM": "models.panel.model",
    "PanelVCAMResults": "models.panel.results",
    "PooledResults": "models.vcm.pooled",
    "SparseVCM": "models.sparse.model",
    "SparseVCMResults": "models.sparse.results",
    "SubgroupAPLM": "models.subgroup.model",
    "SubgroupAPLMResults": "models.subgroup.results",
    "VCM": "models.vcm.model",
    "VCMResults": "models.vcm.results",
    "compare": "results.compare",
    "cross_validate": "models.validation",
    "grouped_vcm": "models.grouped.model",
    "load": "models.loading",
    "panel_vcam": "models.panel.model",
    "plot_quantiles": "models.vcm.quantiles",
    "pool": "models.vcm.pooled",
    "read_table": "io.reader",
    "replicate": "replication.runner",
    "side_by_side": "results.journal",
    "sparse_vcm": "models.sparse.model",
    "subgroup_aplm": "models.subgroup.model",
    "vcm": "models.vcm.model",
}

__all__ = [
    "VCM",
    "Design",
    "GroupedVCM",
    "GroupedVCMResults",
    "HazardResults",
    "PanelVCAM",
    "PanelVCAMResults",
    "PooledResults",
    "SemivaryError",
    "SemivaryWarning",
    "SparseVCM",
    "SparseVCMResults",
    "SubgroupAPLM",
    "SubgroupAPLMResults",
    "VCMResults",
    "compare",
    "cross_validate",
    "datasets",
    "families",
    "grouped_vcm",
    "load",
    "panel_vcam",
    "plot_quantiles",
    "pool",
    "read_table",
    "replicate",
    "replication",
    "side_by_side",
    "sparse_vcm",
    "subgroup_aplm",
    "vcm",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"semivary.{_HOMES[name]}"), name)
    if name in (*__all__, "sklearn"):  # an extra, so "import *" leaves it out
        return importlib.import_module(f"semivary.{name}")
    raise AttributeError(f"module 'semivary' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
