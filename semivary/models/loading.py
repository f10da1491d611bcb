"""Opening a saved model of any kind."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from semivary.errors import SemivaryError, listing
from semivary.io.archive import read_archive
from semivary.io.design import DesignReader
from semivary.models.grouped.results import GroupedVCMResults
from semivary.models.hazard.results import HazardResults
from semivary.models.hazard.sparse import SparseHazardResults
from semivary.models.panel.results import PanelVCAMResults
from semivary.models.sparse.results import SparseVCMResults
from semivary.models.subgroup.results import SubgroupAPLMResults
from semivary.models.vcm.results import VCMResults

_RESULTS = (
    VCMResults,
    SparseVCMResults,
    GroupedVCMResults,
    PanelVCAMResults,
    SubgroupAPLMResults,
    HazardResults,
    SparseHazardResults,
)


def load(path: str | os.PathLike[str], *, namespace: Mapping[str, Any] | None = None) -> Any:
    """Open results that were written by their ``save`` method.

    Loading and ``summary()`` run nothing from the file. Predicting runs the formula that the
    summary shows, which is Python code: read it first if you do not trust the file.

    Parameters
    ----------
    path : str or path
    namespace : dict, optional
        Your own functions that the formula calls, by name: ``{"my_log": my_log}``.
    """
    reader, kinds = DesignReader(namespace or {}), {kind._tag: kind for kind in _RESULTS}
    results = read_archive(path, lambda saved: kinds[saved["model"]]._restore(saved, reader))
    if reader.wanted:
        example = ", ".join(f"{name!r}: {name}" for name in sorted(reader.wanted))
        raise SemivaryError(
            f"The formula uses your own {listing(sorted(reader.wanted))}, which a saved file does "
            f"not hold. Pass it in Python: sv.load(path, namespace={{{example}}})."
        )
    return results
