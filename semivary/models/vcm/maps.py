"""What differs for a surface: its bands, a test of one of its indexes, and what it refuses."""

from __future__ import annotations

from typing import Any

import numpy as np

from semivary._arrays import Array, blocks
from semivary.errors import SemivaryError
from semivary.formula.design import Design
from semivary.inference.bands import CurveEstimate
from semivary.inference.maxima import equivalent_length
from semivary.inference.spline import SplineInference

#: A surface is read at this many points at a time.
_BLOCK = 2000


def surface_band(
    inference: SplineInference,
    contrast: Array,
    points: Array,
    alpha: float,
    region: Array | None,
    reference: Any,
) -> tuple[Array, tuple[Array, Array]]:
    """The standard errors and limits; simultaneous over the points `region`, if that is given."""

    def rows(at: Array) -> Array:
        read = inference.fit.layout.reader
        own = read(at, np.tile(contrast, (len(at), 1)))
        return own if reference is None else own - read(reference[None], contrast[None])

    def band(second: bool, length: float) -> Array:
        params, inverse, covariance = inference._source(second)
        parts = []
        for part in blocks(len(points), _BLOCK):
            own, at = rows(points[part]), points[part]
            away = inference.away(at, np.tile(contrast, (len(at), 1)))
            if reference is not None:
                away += inference.away(reference[None], contrast[None]) * own.any(axis=1)
            dof = inference.dof(inverse @ own.T)
            estimate = CurveEstimate.of(own @ params, own, own @ covariance, dof).plus(away)
            parts.append([estimate.se, *estimate.interval(alpha, length)])
        return np.hstack(parts)

    se, lower, upper = band(False, 0.0)
    if region is not None:
        length = equivalent_length(rows(region), inference._source(True)[2], alpha)
        _, low, high = band(True, length)
        lower, upper = np.minimum(lower, low), np.maximum(upper, high)
    return se, (lower, upper)


def check_map_options(design: Design, options: Any) -> None:
    """Refuse the options of ``fit`` that a surface, or a map's errors, cannot take."""
    formula, surfaces = design.encoder.formula, list(design.supports)
    if options.smoother == "kernel" and (surfaces or formula.place):
        raise SemivaryError(
            f"The kernel smoother has windows along one index, so it cannot fit "
            f"{surfaces[0] if surfaces else formula.place}. Use smoother='spline'."
        )
    if formula.map is None:
        return
    if options.extrapolate == "linear" and formula.map in surfaces:
        raise SemivaryError(
            f"A surface over {formula.map} levels off beyond the data. Leave out extrapolate."
        )
    if options.reweight or options.noise == "ar1":
        raise SemivaryError(
            f"{'reweight=True' if options.reweight else 'noise=' + repr('ar1')} is generalised "
            f"least squares, which cannot allow for errors correlated over {formula.map}. Leave it "
            "out: the default allows for those, and for serial errors."
        )
    if str(options.cov_type).lower() == "spatial" and options.noise == "independent":
        raise SemivaryError(
            "cov_type='spatial' rests on the noise that is learnt. Leave out noise."
        )
    if formula.place and (options.noise == "independent" or design.sample):
        other = "survey(), whose design sets the errors" if design.sample else "noise='independent'"
        raise SemivaryError(
            f"{formula.place} allows for correlated errors, so it does not go with {other}. Leave "
            "one of them out."
        )
