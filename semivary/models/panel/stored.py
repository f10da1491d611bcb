"""What a saved panel model holds, beside its design."""

from __future__ import annotations

from typing import Any

from semivary.formula.design import Design
from semivary.io.design import DesignReader
from semivary.io.smoothing import BASIS
from semivary.io.values import Record
from semivary.models.panel.data import LineBasis
from semivary.models.panel.final import PanelFit
from semivary.models.panel.solver import Penalty
from semivary.smoothing.basis import SplineBasis

_FIT = Record(
    PanelFit,
    "labels local anchors scale effect_variance converged",
    penalty=Record(Penalty, "smoothing strength ridge"),
)
_REST = Record(
    dict, method="_method", grouping="_grouping", criterion="_criterion", history="_history"
)


def write(results: Any) -> dict[str, Any]:
    """The basis of a plain term's g, which is a line, has no breaks."""
    bases: list[Any] = [
        BASIS.write(b) if isinstance(b, SplineBasis) else {} for b in results._fit.bases
    ]
    return {"fit": {**_FIT.write(results._fit), "bases": bases}, **_REST.write(results)}


def read(saved: dict[str, Any], design: Design, reader: DesignReader) -> dict[str, Any]:
    bases: Any = tuple(
        BASIS.read(basis) if basis else LineBasis() for basis in saved["fit"]["bases"]
    )
    return _REST.read(saved, _fit=_FIT.read(saved["fit"], bases=bases))
