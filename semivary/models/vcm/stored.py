"""What a saved semi-varying model holds, beside its design."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.problem import to_problem
from semivary.inference.covariance.base import Covariance
from semivary.io.design import DesignReader, write_design
from semivary.io.families import read_family, write_family
from semivary.io.noise import NOISE_PARTS
from semivary.io.terms import BASIS
from semivary.io.values import Record
from semivary.kernel.bandwidth import BandwidthSearch
from semivary.kernel.clustered import Variances
from semivary.kernel.fit import KernelFit, Window
from semivary.kernel.local import LeastWidths
from semivary.models.vcm.timing import Timing
from semivary.noise.model import Noise, Sizes
from semivary.solve.absorbed import FixedEffects
from semivary.solve.layout import Layout
from semivary.solve.matrix.instrumented import FirstStage
from semivary.solve.mixed.gls import RandomEffects
from semivary.solve.spline import SplineFit

_SHARED = "eta column_edf scale free_scale converged separated"
_EFFECTS = "covariance effects conditional edf marginal_gap"
_RANDOM = Record(RandomEffects, _EFFECTS, others=Record(RandomEffects, _EFFECTS))
_SPLINE = Record(
    SplineFit,
    f"{_SHARED} inverse penalty weighting integrated",
    coefficients="params",
    random=_RANDOM,
    absorbed=Record(FixedEffects, "effects dof"),
    first_stage=Record(FirstStage, "fitted excluded"),
)
_LAYOUT = Record(Layout, "naturals mix shrinks counts", turn="reparameterisation", bases=BASIS)
_KERNEL = Record(
    KernelFit,
    f"{_SHARED} constants cv_score",
    random=_RANDOM,
    window=Record(Window, "bandwidth degree kernel adaptive flat"),
    least=Record(LeastWidths, "at widths"),
    search=Record(BandwidthSearch, "bandwidths scores"),
    variances=Record(Variances, "noise root clipped"),
)
_NOISE = Record(
    Noise,
    "mode times time_name ties overdispersed slopes weighted filtered sensitivity bursts",
    spread="relative_variance",
    sizes=Record(Sizes, "scale level stated effects"),
    levels=_RANDOM,
    **NOISE_PARTS,
)
_TIMING = Record(Timing, "times last history", axis=Record(Axis, "name kind origin"))


def _write_fit(fit: SplineFit | KernelFit) -> dict[str, Any]:
    family = {"family": write_family(fit.family)}
    if isinstance(fit, KernelFit):
        return {**family, **_KERNEL.write(fit), "pilot": _write_fit(fit.pilot)}
    return {**family, **_SPLINE.write(fit), **_LAYOUT.write(fit.layout)}


def _read_fit(saved: dict[str, Any], design: Design) -> Any:
    family = read_family(saved["family"])
    if "pilot" in saved:
        return _KERNEL.read(saved, family=family, pilot=_read_fit(saved["pilot"], design))
    layout = _LAYOUT.read(saved, columns=to_problem(design, family).columns)
    return _SPLINE.read(saved, family=family, layout=layout)


def write(results: Any) -> dict[str, Any]:
    stated, noise = results._variance_design, results._noise
    return {
        "fit": _write_fit(results._fit),
        "covariance": asdict(results._spec),
        "noise": _NOISE.write(noise) | {"family": noise.family and write_family(noise.family)},
        "variance": stated and write_design(stated),
        "timing": results._timing and _TIMING.write(results._timing),
    }


def read_timing(saved: dict[str, Any]) -> Timing | None:
    return _TIMING.read(saved["timing"]) if saved.get("timing") else None


def read(saved: dict[str, Any], design: Design, reader: DesignReader) -> dict[str, Any]:
    noise = saved.get("noise", {})
    return {
        "_fit": _read_fit(saved["fit"], design),
        "_spec": Covariance.restored(**saved["covariance"]),
        "_noise": _NOISE.read(noise, family=noise.get("family") and read_family(noise["family"])),
        "_variance_design": reader(saved["variance"]) if saved.get("variance") else None,
    }
