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
    from semivary import datasets, replication
    from semivary.cli.reader import read_table
    from semivary.formula.design import Design
    from semivary.models.grouped import GroupedVCM, grouped_vcm
    from semivary.models.panel import PanelVCAM, panel_vcam
    from semivary.models.sparse import SparseVCM, sparse_vcm
    from semivary.models.subgroup import SubgroupAPLM, subgroup_aplm
    from semivary.models.validation import cross_validate
    from semivary.models.vcm import VCM, vcm
    from semivary.replication.runner import replicate
    from semivary.results.grouped import GroupedVCMResults
    from semivary.results.panel import PanelVCAMResults
    from semivary.results.saving import load
    from semivary.results.sparse import SparseVCMResults
    from semivary.results.subgroup import SubgroupAPLMResults
    from semivary.results.vcm import VCMResults

_HOMES = {
    "Design": "formula.design",
    "GroupedVCM": "models.grouped",
    "GroupedVCMResults": "results.grouped",
    "PanelVCAM": "models.panel",
    "PanelVCAMResults": "results.panel",
    "SparseVCM": "models.sparse",
    "SparseVCMResults": "results.sparse",
    "SubgroupAPLM": "models.subgroup",
    "SubgroupAPLMResults": "results.subgroup",
    "VCM": "models.vcm",
    "VCMResults": "results.vcm",
    "cross_validate": "models.validation",
    "grouped_vcm": "models.grouped",
    "load": "results.saving",
    "panel_vcam": "models.panel",
    "read_table": "cli.reader",
    "replicate": "replication.runner",
    "sparse_vcm": "models.sparse",
    "subgroup_aplm": "models.subgroup",
    "vcm": "models.vcm",
}

__all__ = [
    "VCM",
    "Design",
    "GroupedVCM",
    "GroupedVCMResults",
    "PanelVCAM",
    "PanelVCAMResults",
    "SemivaryError",
    "SemivaryWarning",
    "SparseVCM",
    "SparseVCMResults",
    "SubgroupAPLM",
    "SubgroupAPLMResults",
    "VCMResults",
    "cross_validate",
    "datasets",
    "grouped_vcm",
    "load",
    "panel_vcam",
    "read_table",
    "replicate",
    "replication",
    "sparse_vcm",
    "subgroup_aplm",
    "vcm",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"semivary.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"semivary.{name}")
    raise AttributeError(f"module 'semivary' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
