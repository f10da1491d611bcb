"""Where a band excludes zero."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.results.curves import each_curve

_UNITS = ("D", "h", "min", "s", "ms")


def find_regions(bands: pd.DataFrame) -> pd.DataFrame:
    """One row for each stretch of each curve in a frame from ``bands()`` that is clear of zero."""
    keys, curves = each_curve(bands)
    rows = []
    for place, band in curves:
        at = band["at"].tolist()
        found = [
            (start, end, sign)
            for sign, limit in ((1, band["lower"]), (-1, band["upper"]))
            for start, end in _positive(at, sign * limit.to_numpy(dtype=float))
        ]
        rows += [(*place, *stretch) for stretch in sorted(found)]
    return pd.DataFrame(rows, columns=[*keys, "start", "end", "sign"]).astype({"sign": int})


def _positive(at: list[Any], margin: Array) -> Iterator[tuple[Any, Any]]:
    """The stretches where `margin`, joined by straight lines, is above zero."""

    def crossing(k: int) -> Any:
        if k in (0, len(at)):
            return at[min(k, len(at) - 1)]
        share = np.nan_to_num(margin[k - 1] / (margin[k - 1] - margin[k]), nan=margin[k] > 0)
        step = at[k] - at[k - 1]
        place = at[k - 1] + float(share) * step
        if isinstance(step, pd.Timedelta):  # no finer than the grid can tell
            unit = next((unit for unit in _UNITS if pd.Timedelta(1, unit) <= step), "us")
            return min(at[0] + (place - at[0]).round(unit), at[-1])
        return place

    edges = np.flatnonzero(np.diff(margin > 0, prepend=False, append=False))
    return ((crossing(start), crossing(stop)) for start, stop in edges.reshape(-1, 2))
