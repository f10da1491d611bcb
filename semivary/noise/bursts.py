"""Bursts: a few extreme rows in a run, as in a heat wave or a lockdown.

A stationary noise would spread their variance and their correlation over the whole series, and then
take a real season or trend for more of the same. So they get variances of their own.
"""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.noise.tails import bulk_sd, find_outliers
from semivary.noise.times import FAR, Times
from semivary.settings.noise import BURST_ROWS, BURST_SHARE

#: A burst takes in its neighbours while they stay this many standard deviations out.
_EDGE = 2.5


def burst_variances(errors: Array, times: Times, least_sd: float) -> Array | None:
    """Each row's variance over that of the bulk; None unless bursts hold much of the variance."""
    if len(outliers := find_outliers(errors)) < 2:
        return None
    sizes = (errors - np.median(errors)) / max(bulk_sd(errors), least_sd, 1e-300)
    sides = (np.sign(sizes) * (np.abs(sizes) > _EDGE))[times.order]
    runs = np.empty(len(errors), int)
    runs[times.order] = np.cumsum((np.diff(sides, prepend=0) != 0) | (times.gaps >= FAR))
    outliers = outliers[np.abs(sizes[outliers]) > _EDGE]
    inside = (np.bincount(runs[outliers], minlength=runs.max() + 1) > 1)[runs]
    if inside.mean() > BURST_ROWS or sizes[inside] @ sizes[inside] < BURST_SHARE * sizes @ sizes:
        return None
    return np.where(inside, sizes**2, 1.0)
