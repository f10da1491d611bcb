"""The geometry of a map: coordinates that ignore its units and bearing, and groups of sites."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from semivary._arrays import Array
from semivary.settings.smoothing import NEAR_SHARE

#: Sites are compared to this many decimals of the map's radius, so rounding error decides no tie.
_DECIMALS = 7
#: Centres are found from at most this many sites, in so many of Lloyd's steps.
_MOST_SITES, _LLOYD_STEPS = 20_000, 10
#: No two sites have the same product with this.
_IRRATIONAL = np.sqrt([1.0, np.pi, 11.0, np.e])


def on_sphere(degrees: Array) -> Array:
    """Longitudes and latitudes as unit vectors."""
    lon, lat = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@dataclass(frozen=True)
class Frame:
    """Takes a map's coordinates to ones that no shift, turn, reflection or rescaling alters.

    The origin is the rows' centre, the unit their median distance from it, and each axis in turn
    points to the farthest site. On a `sphere` there are three axes, and distances are chords.

    Examples
    --------
    >>> sites = np.array([[0.0, 0.0], [4.0, 1.0], [1.0, 2.0], [2.0, 0.0]])
    >>> moved = 1e3 * sites[:, ::-1] + 50
    >>> np.allclose(Frame.of(sites)(sites), Frame.of(moved)(moved))
    True
    """

    sphere: bool = False
    centre: tuple[float, ...] = (0.0, 0.0)
    axes: tuple[float, ...] = (1.0, 0.0, 0.0, 1.0)

    @classmethod
    def of(cls, values: Array, sphere: bool = False, marks: Array | None = None) -> Frame:
        """On a symmetric map, such as a lattice, the rows' `marks` choose among equal sites."""
        points = on_sphere(values) if sphere else values
        centre = points.mean(axis=0)
        left = points - centre
        radii = np.linalg.norm(left, axis=1)
        unit = float(np.median(radii) or radii.max() or 1)
        lean = np.zeros(len(centre)) if marks is None else (marks - marks.mean()) @ left
        axes = np.zeros((len(centre), len(centre)))
        for k in range(len(centre)):
            radii = np.linalg.norm(left, axis=1)
            if radii.max() > unit / 10**_DECIMALS:
                farthest = left[radii > radii.max() - unit / 10**_DECIMALS]
                axis = farthest[np.argmax(farthest @ lean)]
                axes[k] = axis / np.linalg.norm(axis)
                left = left - np.outer(left @ axes[k], axes[k])
        # Sites along one line leave some axes open, which new sites may need.
        rank = int(axes.any(axis=1).sum())
        axes[rank:] = np.linalg.svd(axes)[2][rank:]
        return cls(sphere, tuple(centre.tolist()), tuple((axes / unit).ravel().tolist()))

    def __call__(self, values: Array) -> Array:
        points = on_sphere(values) if self.sphere else values
        return (points - self.centre) @ np.reshape(self.axes, (len(self.centre), -1)).T

    @property
    def unit(self) -> float:
        """One of its units in the map's own; on a sphere, in radii."""
        return float(1 / np.linalg.norm(self.axes[: len(self.centre)]))


def rounded(points: Array) -> Array:
    return points.round(_DECIMALS) + 0.0


def distinct_rows(points: Array, most: int | None = None) -> Array:
    """One row for each different point, in an order of their own; if too many, evenly thinned."""
    rows = np.unique(rounded(points) @ _IRRATIONAL[: points.shape[1]], return_index=True)[1]
    if most is None or len(rows) <= most:
        return rows
    return rows[np.linspace(0, len(rows) - 1, most).round().astype(int)]


def k_means(points: Array, count: int) -> Array:
    """At most `count` centres for the different points, seeded by Arthur and Vassilvitskii (2007).

    They do not depend on the order of the points, or on how often each is repeated.
    """
    sites = rounded(points[distinct_rows(points, _MOST_SITES)])
    if len(sites) <= count:
        return sites
    across, squares = np.ascontiguousarray(sites.T), np.full(len(sites), np.inf)
    chosen = [int(np.argmin(np.sum(sites**2, axis=1)))]
    for draw in np.random.default_rng(0).random(count - 1):
        np.minimum(squares, np.sum((across - sites[chosen[-1], :, None]) ** 2, axis=0), out=squares)
        running = np.cumsum(squares)
        chosen.append(int(running.searchsorted(draw * running[-1], "right")))
    centres = sites[chosen]
    for _ in range(_LLOYD_STEPS):
        nearest = KDTree(centres).query(sites)[1]
        sizes = np.bincount(nearest, minlength=count)[:, None]
        sums = np.column_stack([np.bincount(nearest, axis, count) for axis in across])
        centres = np.where(sizes, sums / sizes.clip(1), centres)
    return centres


def nearest_of(centres: Array, points: Array) -> Array:
    """The position of the centre that is nearest to each point."""
    return KDTree(centres).query(rounded(points))[1]


class Coverage:
    """How far any point lies from the fitted ones."""

    def __init__(self, points: Array) -> None:
        self.sites = points[distinct_rows(points)]
        self._tree = KDTree(self.sites)

    def distance(self, points: Array) -> Array:
        return self._tree.query(points)[0]

    @cached_property
    def width(self) -> float:
        """About the length of the map, whatever a few stray sites do."""
        radii = np.linalg.norm(self.sites - np.median(self.sites, axis=0), axis=1)
        return 2 * float(np.quantile(radii, 0.98))

    @cached_property
    def reach(self) -> float:
        """A point within this of a site is near the data: nearly all sites are as near to three."""
        some = self.sites[:: len(self.sites) // _MOST_SITES + 1]
        third = self._tree.query(some, [min(4, len(self.sites))])[0]
        return max(float(np.quantile(third, 0.9)), NEAR_SHARE * self.width)

    def is_far(self, points: Array) -> Array:
        return self.distance(points) > 2 * self.reach


def stray_sites(points: Array, times: float) -> Array:
    """Flags for the points that are so many `times` as far out as nine in ten different ones."""
    sites = points[distinct_rows(points, _MOST_SITES)]
    centre = np.median(sites, axis=0)
    usual = np.quantile(np.linalg.norm(sites - centre, axis=1), 0.9, method="lower")
    return np.linalg.norm(points - centre, axis=1) > times * usual
