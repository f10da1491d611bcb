"""Searching for the bandwidth that minimises a cross-validation score."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from semivary._arrays import Array

#: The bandwidths scanned, as shares of the index's range. At 2 the fit is almost global.
GRID = np.geomspace(2, 0.004, 22)
#: The refinement stops when the bandwidth is known to this relative error.
_PRECISION = 0.02


@dataclass(frozen=True)
class BandwidthSearch:
    """The bandwidths tried, in increasing order, with their scores."""

    bandwidths: Array
    scores: Array

    @property
    def best(self) -> float:
        return float(self.bandwidths[self.scores.argmin()])


def grid_for(index: Array) -> Array:
    """`GRID`, continued until it is as fine for the bulk of a crowded index, which spans [0, 1]."""
    bulk = np.ptp(np.quantile(np.unique(index), [0.05, 0.95], method="nearest"))
    ratio = GRID[1] / GRID[0]
    return GRID[0] * ratio ** np.arange(len(GRID) + int(np.log(bulk) / np.log(ratio)))


def search_bandwidth(score: Callable[[float], float], grid: Array = GRID) -> BandwidthSearch | None:
    """Scan a falling grid, then refine around its best point; None if no bandwidth works.

    The score often has several minima and a long flat stretch, so a bare line search is lost.
    It is infinite where a window is singular, and smaller windows are then not tried.
    """
    tried: dict[float, float] = {}

    def record(log_bandwidth: float) -> float:
        value = score(float(np.exp(log_bandwidth)))
        if np.isfinite(value):
            tried[log_bandwidth] = value
        return value if np.isfinite(value) else 2 * abs(max(tried.values(), default=1.0))

    logs = np.log(grid)
    for value in logs:
        record(value)
        if value not in tried:
            break
    if not tried:
        return None
    best = int(np.argmin(list(tried.values())))
    if best > 0:
        bounds = logs[min(best + 1, len(logs) - 1)], logs[best - 1]
        optimize.minimize_scalar(
            record, bounds=bounds, method="bounded", options={"xatol": _PRECISION}
        )
    order = sorted(tried)
    return BandwidthSearch(np.exp(order), np.array([tried[key] for key in order]))
