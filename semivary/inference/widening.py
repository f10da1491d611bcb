"""Priors that are wider than a shrinkage spline's fitted one.

The fitted prior is an estimate. Where it has flattened a real curve, a band or a test that took it
as known would be too sure of that.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from semivary._arrays import Array, inverse
from semivary._blocks import congruent, inverted, product
from semivary.settings.inference import POINTWISE_PRIOR, SENSITIVITY_PRIOR, UNDERSMOOTHED_PRIOR
from semivary.solve.layout import Layout
from semivary.solve.spline import SplineFit


@dataclass(frozen=True)
class Widening:
    """The fitted prior covariance is multiplied by `times`, and a floor is added to each curve's.

    That is a line and a smooth part. The slope, and the wiggle numbered `last`, gain `floor` times
    their sampling variance. A periodic curve has one more wiggle in place of the slope.
    """

    times: float
    floor: float
    last: int

    def penalty(
        self, fit: SplineFit, information: Array, free: Array | None = None, more: Any = 0.0
    ) -> Array:
        """S as a matrix. `information` is `own_information`; the `free` coordinates get none.

        `more` is a further prior covariance, to add to the fitted one.
        """
        layout, shapes = fit.layout, fit.layout.is_shape
        forward, kept = layout.coordinate_maps[0], shapes if free is None else shapes & ~free
        if not kept.any():
            return np.zeros_like(forward)
        root = forward[:, shapes] / np.sqrt(fit.penalty[shapes])
        prior = self.times * (product(root, root.T) + more)
        for places, j in zip(layout.places.T, layout.columns.curves, strict=True):
            own, last = places[places >= 0], layout.basis_of(j).shapes_within(self.last)
            slope, wiggles = own[layout.order_of[own] == 1], own[layout.order_of[own] > 1]
            prior[slope, slope] += self.floor / information[slope]
            prior[wiggles, wiggles] += self.floor / information[own[: last + 1][-1]]
        return congruent(forward[kept].T, inverted(prior[np.ix_(kept, kept)], inverse))


POINTWISE, SENSITIVITY = Widening(*POINTWISE_PRIOR), Widening(*SENSITIVITY_PRIOR)
UNDERSMOOTHED = Widening(*UNDERSMOOTHED_PRIOR)
#: Beside surfaces, the other curves' prior is most of a test's variance, and is well estimated.
AS_FITTED = Widening(1.0, 0.0, 1)


def own_information(layout: Layout, information: Array) -> Array:
    """The diagonal of the information before reparameterisation, shared evenly within each term."""
    if layout.reparameterisation is None:
        return information.diagonal()
    back = layout.coordinate_maps[1]
    each = layout.floored(np.sum(back.T * product(back.T, information), axis=1))
    key = layout.columns.term[layout.column_of] * layout.size + layout.order_of
    same = np.unique(key, return_inverse=True)[1]
    return (np.bincount(same, each) / np.bincount(same))[same]
