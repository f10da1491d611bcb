"""What a saved subgroup model holds, beside its design."""

from __future__ import annotations

from typing import Any

from semivary.formula.design import Design
from semivary.io.design import DesignReader
from semivary.io.values import Keyed, Record
from semivary.models.subgroup.columns import Expansion, SubgroupFit
from semivary.models.subgroup.likelihood import Mixture, Noise, SkewT
from semivary.smoothing.basis import SplineBasis

_NOISE = Record(Noise, "scale slopes ratio", shape=Record(SkewT, "skew tail"))
_FIT = Record(
    SubgroupFit,
    "covariance criterion converged labels",
    expansion=Record(Expansion, "loadings column_of mix n_own", bases=Keyed(SplineBasis, "breaks")),
    mixture=Record(Mixture, "own common shares", noise=_NOISE),
)
_WHOLE = Record(dict, fit=("_fit", _FIT), concave="_concave", count_fixed="_count_fixed")
write = _WHOLE.write


def read(saved: dict[str, Any], design: Design, reader: DesignReader) -> dict[str, Any]:
    return _WHOLE.read(saved)
