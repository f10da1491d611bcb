"""What a saved panel model holds, beside its design."""

from __future__ import annotations

from typing import Any

from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.io.design import DesignReader
from semivary.io.families import read_family, write_family
from semivary.io.noise import NOISE_PARTS
from semivary.io.terms import BASIS
from semivary.io.values import Record
from semivary.models.panel.procedure import PanelSettings
from semivary.models.panel.shrunk.fit import ShrunkFit
from semivary.models.panel.shrunk.noise import PanelNoise
from semivary.models.panel.solve.data import LineBasis
from semivary.models.panel.solve.final import PanelFit
from semivary.models.panel.solve.solver import Penalty
from semivary.terms.spline import SplineBasis

_SHARED = "labels local anchors scale converged"
_PLAIN = Record(
    PanelFit, f"{_SHARED} effect_variance", penalty=Record(Penalty, "smoothing strength ridge")
)
_NOISE = Record(
    PanelNoise,
    "mode own shock excess overdispersed weighted resistant",
    spread="relative_variance",
    **NOISE_PARTS,
)
_SHRUNK = Record(ShrunkFit, f"{_SHARED} variances eta", noise=_NOISE)
_REST = Record(
    dict,
    method="_method",
    grouping="_grouping",
    criterion="_criterion",
    history="_history",
    detectable="_detectable",
    clock=("_clock", Record(Axis, "name kind origin")),
    options=(
        "_settings",
        Record(
            PanelSettings, "method n_basis n_groups max_groups folds maxiter noise shrunk threshold"
        ),
    ),
)


def write(results: Any) -> dict[str, Any]:
    """The basis of a plain term's g, which is a line, has no breaks."""
    fit = results._fit
    if isinstance(fit, ShrunkFit):
        saved = {**_SHRUNK.write(fit), "family": write_family(fit.family)}
    else:
        saved = _PLAIN.write(fit)
    saved["bases"] = [BASIS.write(b) if isinstance(b, SplineBasis) else {} for b in fit.bases]
    return {"fit": saved, **_REST.write(results)}


def read(saved: dict[str, Any], design: Design, reader: DesignReader) -> dict[str, Any]:
    fit = saved["fit"]
    bases: Any = tuple(BASIS.read(basis) if basis else LineBasis() for basis in fit["bases"])
    if "noise" in fit:
        return _REST.read(
            saved, _fit=_SHRUNK.read(fit, bases=bases, family=read_family(fit["family"]))
        )
    return _REST.read(saved, _fit=_PLAIN.read(fit, bases=bases))
