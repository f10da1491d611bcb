"""Priors that are wider than a shrinkage spline's fitted one.

The fitted prior is an estimate. Where it has flattened a real curve, a band or a test that took it
as known would be too sure of that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array, inverse_root
from semivary.smoothing.layout import Layout
from semivary.smoothing.spline import SplineFit


@dataclass(frozen=True)
class Widening:
    """The fitted prior covariance is multiplied by `times`, and a floor is added to each curve's.

    That is a line and a smooth part. The slope, and the wiggle numbered `last`, gain `floor` times
    their sampling variance. A periodic curve has one more wiggle in place of the slope.
    """

    times: float
    floor: float
    last: int

    def penalty(self, fit: SplineFit, information: Array, free: Array | None = None) -> Array:
        """S as a matrix. `information` is `own_information`; the `free` coordinates get none."""
        layout, shapes = fit.layout, fit.layout.order_of > 0
        assert layout.turn is not None
        kept = shapes if free is None else shapes & ~free
        if not kept.any():
            return np.zeros_like(layout.turn)
        prior = (
            self.times * (layout.turn[:, shapes] / fit.penalty[shapes]) @ layout.turn[:, shapes].T
        )
        for places in layout.places.T:
            own = places[places >= 0]
            slope, wiggles = own[layout.order_of[own] == 1], own[layout.order_of[own] > 1]
            prior[slope, slope] += self.floor / information[slope]
            prior[wiggles, wiggles] += self.floor / information[own[: self.last + 1][-1]]
        root = inverse_root(prior[np.ix_(kept, kept)]) @ layout.turn[kept]
        return root.T @ root


# These were set by simulation, to give the narrowest bands that cover each curve of the
# calibration study.
#: Standard errors are those of this prior, which also holds the other curves in a test...
WARY = Widening(1.5, 0.3, 1)
#: ...plus the square of how far the estimate moves under this one.
DOUBTING = Widening(6, 2, 2)
#: Simultaneous bands come from a fit that is so lightly smoothed as to have little bias...
LIGHT = Widening(4, 1, 4)
#: ...and so they keep only this share of the Bayesian allowance for it.
LIGHT_BIAS = 0.3


def own_information(layout: Layout, information: Array) -> Array:
    """The diagonal of the information before the layout's turn, shared evenly within each term."""
    if layout.turn is None:
        return information.diagonal()
    back = np.linalg.inv(layout.turn)
    each = layout.floored(np.sum(back * (information @ back), axis=0))
    key = layout.columns.term[layout.column_of] * layout.size + layout.order_of
    same = np.unique(key, return_inverse=True)[1]
    return (np.bincount(same, each) / np.bincount(same))[same]
