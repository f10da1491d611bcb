"""Whether an index's rows are too crowded into part of its range.

The measure is the span of the middle 90% of the values. How much crowding is too much depends on
the smoother: a spline can move its knots, but one bandwidth must serve every row.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from semivary._arrays import Array

#: The middle must span this share of the range, or rounding hides a spline's curve...
_FOR_SPLINES = 5e-4
#: ...and this share, for one bandwidth to serve.
_FOR_WINDOWS = 0.1
#: Unpenalised splines on quantile knots are lost to rounding beyond this condition number.
_WORST_CONDITION = 3e6


def _middle(values: Array, method: Any = "linear") -> Array:
    return np.quantile(values, [0.05, 0.95], method=method)


def stray_value(index: Array) -> float | None:
    """The far end of an index whose other values are too crowded for a curve; else None."""
    low, high = index.min(), index.max()
    least = _FOR_SPLINES * (high - low)
    for values, margin in ((index[:: len(index) // 1000 + 1], 10), (index, 1)):  # spares a sort
        first, last = _middle(np.unique(values), "nearest")
        if last - first > margin * least:
            return None
    return float(low if first - low > high - last else high)


def defeats_windows(index: Array) -> bool:
    return bool(np.ptp(_middle(index)) < _FOR_WINDOWS * np.ptp(index))


def defeats_columns(splines: Array) -> bool:
    return bool(np.linalg.cond(splines / np.linalg.norm(splines, axis=0)) > _WORST_CONDITION)
