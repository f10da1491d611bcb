"""A spline in follow-up time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from semivary._arrays import Array, different
from semivary.terms.spline import ORDER, SplineBasis


@dataclass(frozen=True, eq=False)
class FollowUpBasis(SplineBasis):
    """Its values are the midpoints of intervals that cover all follow-up, and follow the events.

    So it keeps the ends that it is given, puts as many values between any two knots, and has no
    gaps.
    """

    kind = "follow_up"

    def place(self, values: Array, size: int, shrinks: bool = False, flat: bool = False) -> Self:
        middles = different(values)
        count = max(min(size, len(middles)), ORDER) - 2
        ranks = np.concatenate([[0], np.arange(len(middles)) + 0.5, [len(middles)]])
        times = np.concatenate([self.breaks[:1], middles, self.breaks[-1:]])
        return type(self)(np.interp(np.linspace(0, len(middles), count), ranks, times), flat)

    def gaps(self, values: Array) -> Array:
        return np.zeros((0, 2))
