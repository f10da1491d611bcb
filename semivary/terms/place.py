"""A surface over a map.

With K Matern's correlation (1 + d / r) exp(-d / r) among some knots, less its means, and
K = V diag(lambda) V', the shapes are K(sites, knots) V / lambda: the principal components of a
random field, from the broadest to the finest. r is a third of the knots' median distance.
A smooth K holds a plane closely, even at the map's edge. Prior variances that are functions of
lambda give a surface of any roughness, as in Murakami and Griffith (2015). The prior is a sum of
three such parts, each with its own size.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform

from semivary._arrays import Array, blocks
from semivary.settings import smoothing
from semivary.terms.sites import Coverage, Frame, k_means
from semivary.terms.surface import Bivariate

#: The correlations with the knots are formed for this many rows at a time, which stay in cache.
_BLOCK_ROWS = 256
#: A search takes its few shapes from at least this many knots, so that they are smooth.
_FEWEST_KNOTS = 100


@dataclass(frozen=True, eq=False)
class Place(Bivariate):
    """`sphere`, `centre` and `axes` are those of a `Frame`, in which the `knots` are held.

    The functions are K @ `loadings` + `levels`. `eigenvalues` are (lambda / lambda_1)^(3/5), which
    fall as those of an exponential correlation do.

    Examples
    --------
    >>> sites = np.random.default_rng(0).random((50, 2))
    >>> Place.over(Frame.of(sites)).place(sites, 10)(sites).shape
    (50, 10)
    """

    kind = "place"

    sphere: bool = False
    centre: tuple[float, ...] = Frame.centre
    axes: tuple[float, ...] = Frame.axes
    knots: Array = field(default_factory=lambda: np.zeros((1, 2)))
    radius: float = 1.0
    loadings: Array = field(default_factory=lambda: np.zeros((1, 1)))
    levels: Array = field(default_factory=lambda: np.ones(1))
    eigenvalues: Array = field(default_factory=lambda: np.zeros(0))
    ends: Array = field(default_factory=lambda: np.zeros((2, 2)))
    flat: bool = False

    @classmethod
    def over(cls, frame: Frame) -> Self:
        return cls(frame.sphere, frame.centre, frame.axes)

    def points(self, values: Array) -> Array:
        return Frame(self.sphere, tuple(self.centre), tuple(self.axes))(values)

    def usual_size(self, rows: int, slopes: int, additive: bool) -> int:
        """What the covariates leave is far rougher than their effects can be seen to be."""
        if additive:
            return int(np.clip(rows, 10, smoothing.MOST_KNOTS))
        room = min(rows, smoothing.SLOPE_FUNCTIONS) / slopes
        return int(np.clip(room, 10, smoothing.SURFACE_SIZE))

    def shapes_within(self, wiggle: int) -> int:
        return wiggle**2

    def place(self, values: Array, size: int, shrinks: bool = False, flat: bool = False) -> Self:
        points = self.points(values)
        knots = k_means(points, max(size, _FEWEST_KNOTS))
        distances = pdist(knots)
        radius = float(np.median(distances)) / 3
        kernel = _matern(squareform(distances), radius)
        means = kernel.mean(axis=0)
        eigenvalues, vectors = np.linalg.eigh(kernel - means - means[:, None] + means.mean())
        kept = np.flatnonzero(eigenvalues > 1e-10 * eigenvalues[-1])[::-1][: size - 1]
        vectors = vectors[:, kept] * np.where(np.arange(len(knots)) @ vectors[:, kept] < 0, -1, 1)
        loadings = np.insert(vectors * np.sqrt(len(knots)) / eigenvalues[kept], 0, 0, axis=1)
        levels = np.append(1, -means @ loadings[:, 1:])
        # The ends of a line across the map, in the rows nearest to two knots far apart.
        pair = knots[[knots[:, 0].argmin(), knots[:, 0].argmax()]]
        ends = values[[np.argmin(np.sum((points - end) ** 2, axis=1).round(9)) for end in pair]]
        return replace(
            self,
            knots=knots,
            radius=radius,
            loadings=loadings,
            levels=levels,
            eigenvalues=(eigenvalues[kept] / eigenvalues[-1]) ** 0.6,
            ends=ends,
            flat=flat,
        )

    def __call__(self, values: Array) -> Array:
        return self._times(values, self.loadings, self.levels)

    def combine(self, values: Array, table: Array) -> Array:
        return self._times(values, self.loadings @ table, self.levels @ table)

    def _times(self, values: Array, loadings: Array, levels: Array) -> Array:
        points, product = self.points(values), np.empty((len(values), *loadings.shape[1:]))
        for rows in blocks(len(values), _BLOCK_ROWS):
            kernel = _matern(cdist(points[rows], self.knots), self.radius)
            np.dot(kernel, loadings, out=product[rows])
        product += levels
        return product

    @cached_property
    def variances(self) -> Array:
        return self.eigenvalues ** (4 / 3)  # as a thin plate spline's fall

    def spectra(self, orders: int) -> Array:
        """A broad trend; and two fields of shorter ranges, whose first shapes are all as likely."""
        values = self.eigenvalues
        knees = values.take(smoothing.FIELD_SHAPES, mode="clip")[:, None]
        return self.in_parts(orders, np.vstack([values**2, values / (values + knees)]))

    @property
    def is_flat(self) -> bool:
        return self.flat

    def grid(self, count: int) -> Array:
        step = self.ends[1] - self.ends[0]
        if self.sphere:
            step[0] = (step[0] + 180) % 360 - 180
        return self.ends[0] + np.outer(np.linspace(0, 1, count), step)

    @cached_property
    def _knot_coverage(self) -> Coverage:
        return Coverage(self.knots)

    def beyond(self, at: Array) -> Array:
        near = self._knot_coverage
        return (near.distance(self.points(at)) - near.reach).clip(0) / near.width


def _matern(distances: Array, radius: float) -> Array:
    """It overwrites the distances."""
    distances *= -1 / radius
    kernel = np.exp(distances)
    kernel *= np.subtract(1, distances, out=distances)
    return kernel
