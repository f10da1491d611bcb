"""The check for a cycle that the formula leaves in the errors."""

from __future__ import annotations

import numpy as np

from semivary.models.vcm.fitted import Fitted
from semivary.models.vcm.timing import Timing
from semivary.noise.cycles import find_peaks
from semivary.noise.residuals import Residuals
from semivary.noise.times import Times
from semivary.results.checks import Check
from semivary.results.summary import pvalue
from semivary.settings.noise import CYCLE_LEVEL, CYCLE_SHARE

_DAYS = {"year": 365.2425, "week": 7.0, "day": 1.0}


def cycle_check(fitted: Fitted, timing: Timing | None) -> Check | None:
    if timing is None or fitted.fit.separated or fitted.fit.is_saturated:
        return None
    axis, step = timing.axis, Times.of(timing.times, fitted.problem.clusters).step
    dated = axis.kind == "date"
    calendar = {name: days / step for name, days in _DAYS.items() if dated and days > 2 * step}
    residuals = Residuals(fitted.noisy, fitted.pilot).within
    peaks = find_peaks(residuals, (timing.times - timing.times.min()) / step, [*calendar.values()])
    if peaks is None:
        return None
    stated = [
        own.period / step for own in fitted.design.encoder.axes.values() if own.name == axis.name
    ]
    clear = [
        (name, peak)
        for name, peak in zip([*calendar, None], peaks, strict=True)
        if peak.pvalue < CYCLE_LEVEL and peak.share > CYCLE_SHARE
        if not np.isclose(stated, peak.period, 0.02).any()
    ]
    if not clear:
        return Check("cycles", True, f"no cycle along {axis.name} stands out in the residuals")
    name, peak = (
        clear[0] if clear[0][0] is None else max(clear, key=lambda p: (bool(p[0]), p[1].share))
    )
    period = peak.period
    whole = (
        round(period)
        if abs(period - round(period)) < period**2 * step / np.ptp(timing.times) / 4
        else period
    )
    width = float(f"{whole * step:.4g}")
    length, spelt = (f"one {name}", repr(name)) if name else (axis.show_width(width), f"{width:g}")
    return Check(
        "cycles",
        False,
        f"the residuals hold a cycle of {length} along {axis.name}, which is {peak.share:.0%} of "
        f"their variance (p {pvalue(peak.pvalue)})",
        "It passes for noise, and may confound any covariate that shares it. Add "
        f"s({axis.name}, period={spelt}).",
    )
