"""The part of a plane that an index with two columns covers."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from semivary._arrays import Array, different
from semivary.formula.pair_axis import PairAxis
from semivary.settings.smoothing import STRAY_SITE
from semivary.terms.sites import Coverage, distinct_rows, nearest_of, stray_sites

#: A map is reported at no more than this many of its sites, and two indexes on a grid this long.
_MOST_SITES, _GRID = 1000, 30
#: A mean over more sites than this gathers them at as many.
_MOST_NODES = 3000


class Support:
    """Where the fitted `values` lie."""

    def __init__(self, axis: PairAxis, values: Array) -> None:
        self.axis, self.values = axis, values
        self.smooth = axis.smooth if axis.frame else axis.smooth.place(values, 4)

    @cached_property
    def coverage(self) -> Coverage:
        return self.smooth.coverage(self.values)

    @cached_property
    def strays(self) -> Array:
        """Flags for the rows whose sites are far from all the others."""
        return stray_sites(self.smooth.points(self.values), STRAY_SITE)

    def is_far(self, at: Array) -> Array:
        return self.coverage.is_far(self.smooth.points(at))

    def is_near(self, at: Array) -> Array:
        return self.coverage.distance(self.smooth.points(at)) <= 1.25 * self.coverage.reach

    @cached_property
    def points(self) -> Array:
        """Where surfaces are reported by default: a map's sites, or else a grid near the data."""
        if self.axis.frame:
            return self.values[np.sort(distinct_rows(self.smooth.points(self.values), _MOST_SITES))]
        lines = [
            distinct if len(distinct := different(own)) <= _GRID else np.linspace(*ends, _GRID)
            for part, own in zip(self.axis.parts, self.values.T, strict=True)
            for ends in [part.extent(own)]
        ]
        grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 2)
        return grid[self.is_near(grid)]

    def nodes(self, counts: Array | None = None) -> tuple[Array, Array]:
        """Points, and weights that give a surface's mean over rows of so many cases."""
        points = self.smooth.points(self.values)
        rows = distinct_rows(points, _MOST_NODES)
        weights = np.bincount(nearest_of(points[rows], points), counts, len(rows))
        return self.values[rows], weights / weights.sum()
