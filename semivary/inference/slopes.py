"""The slope of a curve and its uncertainty, from the curve's own estimates a small step apart."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from semivary._arrays import Array
from semivary.inference.bands import CurveEstimate, CurveInference
from semivary.inference.functionals import STRIDE
from semivary.inference.spline import SplineInference
from semivary.inference.widening import UNDERSMOOTHED

#: The step, as a share of the index's range. A slope's variance is a difference of variances, and
#: loses twice as many digits as this has zeros.
_STEP = 1e-4


def either_side(
    points: Array, low: float, high: float, periodic: bool = False
) -> tuple[Array, Array]:
    """Step down and up from each point, but not across an end of the data, where curves bend."""
    step, inside = _STEP * (high - low), (points >= low) & (points <= high)
    if periodic:
        return points - step, points + step
    floor = np.where(inside, low, np.where(points > high, high, -np.inf))
    ceiling = np.where(inside, high, np.where(points < low, low, np.inf))
    return np.maximum(points - step, floor), np.minimum(points + step, ceiling)


def slope_estimate(
    read: Callable[[Array], CurveEstimate], below: Array, above: Array
) -> CurveEstimate:
    """The estimate of (f(above) - f(below)) / (above - below), given that of any run of f.

    A `CurveEstimate` has covariances only of consecutive points. So each slope's points, a and b,
    and the next one's, c and d, are visited in the order a b c a d b, which pairs all that matter.
    """
    next_below, next_above = np.roll(below, -1), np.roll(above, -1)
    walk = read(np.column_stack([below, above, next_below, below, next_above, above]).ravel())
    centre, variance = walk.centre.reshape(-1, 6).T, walk.variance.reshape(-1, 6).T
    ab, bc, ca, ad, db, _ = np.append(walk.neighbour, 0).reshape(-1, 6).T
    width = above - below
    return CurveEstimate(
        (centre[1] - centre[0]) / width,
        (variance[0] + variance[1] - 2 * ab) / width**2,
        (db - bc - ad + ca)[:-1] / (width[:-1] * width[1:]),
        np.broadcast_to(walk.dof, walk.centre.shape)[::6],
    )


def curve_slopes(
    inference: CurveInference,
    contrast: Array,
    ends: tuple[float, float, bool],
    at: Array,
    second: bool,
) -> CurveEstimate:
    """The estimate of the slope of one combination of curves, whose `ends` are as in `either_side`.

    Inside a long gap a curve's variance includes a random walk, which has no slope. It is taken
    out before differencing, and put back as a rate of change.
    """
    (low, high, periodic), width = ends, len(contrast)

    def beyond(points: Array) -> Array:
        return ((points < low) | (points > high)) & (not periodic)

    def wandering(points: Array) -> Array:
        return inference.away(points, np.broadcast_to(contrast, (len(points), width)))

    def smooth(points: Array) -> CurveEstimate:
        whole = inference.estimate(points, np.broadcast_to(contrast, (len(points), width)), second)
        away = wandering(points)
        return whole.plus(away, -1).plus(away * beyond(points))

    gaps = wandering(at) * ~beyond(at) / (STRIDE * (high - low)) ** 2
    return slope_estimate(smooth, *either_side(at, *ends)).plus(gaps)


def unshrunk_variance(inference: SplineInference, rows: Array) -> Array:
    """The mean square error of ``rows @ params``, by a light fit with unshrunk lines.

    An average slope rests on a curve's line and on its ends, where the default spline's shrinkage
    tells the most. The classical spline gets zeros.
    """
    fit = inference.fit
    if fit.layout.reparameterisation is None or not len(rows):
        return np.zeros(len(rows))
    penalty = UNDERSMOOTHED.penalty(fit, inference.own_information, fit.layout.is_line)
    params, inverse = inference.refit(penalty)
    variance = np.sum(rows @ inference._sandwich(inverse, penalty) * rows, axis=1)
    return variance + (rows @ (params - fit.params)) ** 2
