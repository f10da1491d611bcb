"""What a saved subgroup model holds, beside its design."""

from __future__ import annotations

from typing import Any

from semivary.formula.design import Design
from semivary.io.design import DesignReader, write_design
from semivary.io.families import read_family, write_family
from semivary.io.values import Keyed, Record
from semivary.models.subgroup.mixture.columns import Expansion, SubgroupFit
from semivary.models.subgroup.mixture.laws import SkewT
from semivary.models.subgroup.mixture.parameters import Mixture, MixtureNoise
from semivary.models.subgroup.mixture.refine import MixturePlan
from semivary.terms.spline import SplineBasis

_NOISE = Record(
    MixtureNoise,
    "scale slopes ratio has_scale dispersion effects",
    spreads="log_sds",
    shape=Record(SkewT, "skew tail joint"),
)
_PARTS = {
    "expansion": Record(
        Expansion, "loadings column_of mix n_own", bases=Keyed(SplineBasis, "breaks")
    ),
    "mixture": Record(Mixture, "own common shares tilts", noise=_NOISE),
}
_SAME = "covariance criterion converged labels placed"
_FIT = Record(SubgroupFit, _SAME, finer=Record(SubgroupFit, _SAME, **_PARTS), **_PARTS)
_PLAN = Record(MixturePlan, "n_groups max_groups n_basis noise thorough maxiter seed may_tilt")
_WHOLE = Record(
    dict, fit=("_fit", _FIT), concave="_concave", count_fixed="_count_fixed", plan=("_plan", _PLAN)
)


def write(results: Any) -> dict[str, Any]:
    family, membership = results._family, results._membership
    return _WHOLE.write(results) | {
        "family": family and write_family(family),
        "membership": membership and write_design(membership),
    }


def read(saved: dict[str, Any], design: Design, reader: DesignReader) -> dict[str, Any]:
    family, membership = saved.get("family"), saved.get("membership")
    return _WHOLE.read(
        saved, _family=family and read_family(family), _membership=membership and reader(membership)
    )
