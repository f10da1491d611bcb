"""Semi-varying coefficient models: curves, honest uncertainty, and the structure in the data.

Names are imported on first use, so that importing the package, or asking the command for
help, is instant.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from semivary.errors import SemivaryError, SemivaryWarning

if TYPE_CHECKING:
    from semivary import datasets
    from semivary.formula.design import Design
    from semivary.models.validation import cross_validate
    from semivary.models.vcm import VCM, vcm
    from semivary.results.saving import load
    from semivary.results.vcm import VCMResults

__version__ = "0.1.0"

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
    "grouped_vcm": "models.grouped",
    "panel_vcam": "models.panel",
    "sparse_vcm": "models.sparse",
    "subgroup_aplm": "models.subgroup",
    "VCM": "models.vcm",
    "VCMResults": "results.vcm",
    "cross_validate": "models.validation",
    "load": "results.saving",
    "read_table": "cli.reader",
    "replicate": "replication.runner",
    "vcm": "models.vcm",
}

__all__ = [
    "VCM",
    "Design",
    "SemivaryError",
    "SemivaryWarning",
    "VCMResults",
    "cross_validate",
    "datasets",
    "load",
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
