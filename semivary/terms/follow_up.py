"""A spline in follow-up time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from semivary._arrays import Array, different
from semivary.terms.spline import ORDER, SplineBasis

#: The share of the smooth part's mean square that is a line. It is that of a random walk.
LINE_SHARE = 0.5
_MOST_SHAPES = 9


@dataclass(frozen=True, eq=False)
class FollowUpBasis(SplineBasis):
    """Its values are the midpoints of intervals that cover all follow-up, so it has no gaps.

    Before it is placed, `breaks` holds many times, from which the knots are taken at even steps.
    """

    kind = "follow_up"

    def place(self, values: Array, size: int, shrinks: bool = False, flat: bool = False) -> Self:
        count = max(min(size, len(different(values))), ORDER) - 2
        taken = np.linspace(0, len(self.breaks) - 1, count).round().astype(int)
        return type(self)(np.unique(self.breaks[taken]), flat)

    def shapes(self, values: Array, size: int) -> Array:
        """For a search. Rougher ones than these would each rest on an event or two."""
        return self.modes[0][:, : min(size, _MOST_SHAPES, len(different(values)))]

    def spectra(self, orders: int) -> Array:
        """The smooth part brings a line with it.

        Wiggles end where they begin. Few events say where a curve ends, so without that line a
        ratio that fades would be drawn back to its first value.
        """
        spectra = super().spectra(orders)
        spectra[1] = LINE_SHARE * spectra[0] + (1 - LINE_SHARE) * spectra[1]
        return spectra

    def gaps(self, values: Array) -> Array:
        return np.zeros((0, 2))
