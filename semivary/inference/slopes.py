"""The slope of a curve and its uncertainty, from the curve's own estimates a small step apart."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from semivary._arrays import Array
from semivary.inference.bands import Spread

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


def slope_spread(spread: Callable[[Array], Spread], below: Array, above: Array) -> Spread:
    """The spread of (f(above) - f(below)) / (above - below), given that of any run of f.

    A `Spread` holds covariances only of consecutive points. So each slope's two points, a and b,
    and the next one's, c and d, are visited in the order a b c a d b, which pairs all that matter.
    """
    next_below, next_above = np.roll(below, -1), np.roll(above, -1)
    walk = spread(np.column_stack([below, above, next_below, below, next_above, above]).ravel())
    centre, variance = walk.centre.reshape(-1, 6).T, walk.variance.reshape(-1, 6).T
    ab, bc, ca, ad, db, _ = np.append(walk.neighbour, 0).reshape(-1, 6).T
    width = above - below
    return Spread(
        (centre[1] - centre[0]) / width,
        (variance[0] + variance[1] - 2 * ab) / width**2,
        (db - bc - ad + ca)[:-1] / (width[:-1] * width[1:]),
        np.broadcast_to(walk.dof, walk.centre.shape)[::6],
    )
