"""A cycle in the residuals: a peak of their periodogram, above the frequencies beside it.

A fitted correlation cannot serve as the background, since it may have taken the cycle for its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from semivary._arrays import Array
from semivary.noise.tails import outlier_bound
from semivary.settings.noise import CYCLE_SHARE

#: The background is the mean of this many ordinates on each side, past the nearest one.
_BESIDE = 10
#: A peak is sought on a grid this many times as fine as the Fourier frequencies.
_FINER = 4
#: A Fourier frequency sees 4 / pi^2 of a sine's power at the least, so most series need no grid.
_LEAST_SEEN = 0.25
#: A period must recur this often; and the series must span no more than this many steps.
_FEWEST_CYCLES, _MOST_STEPS = 3, 2**20


@dataclass(frozen=True)
class Peak:
    """`period` is in steps, and `share` is that of the residuals' variance."""

    period: float
    share: float
    pvalue: float


def find_peaks(residuals: Array, steps: Array, expected: Sequence[float]) -> list[Peak] | None:
    """Test each `expected` period, and last the most prominent of all; None if too few steps.

    `steps` holds the rows' times from the first, and rows at one time are added up.
    """
    ticks = steps.round().astype(int)
    if not 4 * _BESIDE <= (length := int(ticks.max()) + 1) <= _MOST_STEPS or not residuals.any():
        return None
    bound = max(outlier_bound(residuals), 4 * residuals.std())
    residuals = residuals.clip(-bound, bound)
    residuals = residuals - residuals.mean()
    series, total = np.bincount(ticks, residuals), len(residuals) * (residuals @ residuals) / 2
    coarse = np.abs(fft.rfft(series, fft.next_fast_len(length, True))).max() ** 2
    if coarse < _LEAST_SEEN * CYCLE_SHARE * total:
        return [Peak(0, 0, 1)] * (len(expected) + 1)
    power = np.abs(fft.rfft(series, _FINER * length)) ** 2
    beside = np.zeros(2 * _FINER * (_BESIDE + 1) + 1)
    beside[::_FINER] = np.abs(np.arange(-_BESIDE - 1, _BESIDE + 2)) > 1
    present = np.arange(len(power)) >= _FINER
    sums, counts = (
        np.convolve(v, beside)[len(beside) // 2 :][: len(power)] for v in (power * present, present)
    )
    chances = special.fdtrc(2, 2 * counts, power * counts / sums.clip(1e-300))
    chances[: _FINER * _FEWEST_CYCLES] = 1

    def peak(place: int, trials: float) -> Peak:
        share = power[place] / total
        return Peak(_FINER * length / place, float(share), min(float(chances[place]) * trials, 1))

    places = (round(_FINER * length / period) for period in expected)
    named = [
        peak(place, len(expected)) if 0 < place < len(power) else Peak(0, 0, 1) for place in places
    ]
    return [*named, peak(max(int(chances.argmin()), 1), length)]
