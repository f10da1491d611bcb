"""The priors that shrink each a to a constant, each g to a line, and groups to one another.

A curve is split into a level, a line and wiggles. Curves that are alternatives to one another, as
a slot's groups are, have one hierarchical prior: each is a parent plus a departure. The three parts
of the parent, and of the departures, are normal with variances that the data choose.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.models.panel.solve.data import LineBasis, joined, knot_grid
from semivary.models.panel.solve.slots import is_a
from semivary.models.panel.solve.system import PanelLayout
from semivary.terms.spline import SplineBasis

#: The two rows of a prior's variances, and their three columns.
PARENT, DEPARTURE = 0, 1
LEVEL, LINE, WIGGLES = range(3)
#: Each free standard deviation has a half-Cauchy prior, so that a part about which the data say
#: little stays small. Its scale for an a, and for the other curves in units of the noise.
_A_SIZE, _SIZE = 0.1, 0.2
#: The variance of a part that is not shrunk, and of one that another part makes redundant.
_FLAT, _PINNED = 1e8, 1e-8


@dataclass(frozen=True, eq=False)
class HierarchicalPrior:
    """Curves with one parent. A lone curve is its own.

    Attributes
    ----------
    places : list of (unit, slice)
        Where each curve first stands among the units' coefficients.
    columns : ndarray
        Each curve's positions among the distinct coefficients.
    reader : ndarray
        Turns a curve's coefficients into its level, its line and its wiggles, smoothest first.
    fixed : ndarray
        The variances that are not learnt; NaN for the others.
    """

    places: list[tuple[int, slice]]
    columns: Array
    reader: Array
    fixed: Array
    of_a: bool

    @property
    def grouped(self) -> bool:
        return len(self.places) > 1

    @property
    def parts(self) -> Array:
        return np.arange(len(self.reader)).clip(max=WIGGLES)

    def sizes(self, noise: float) -> Array:
        """The scales of the half-Cauchy priors, given the standard deviation of the noise."""
        return np.array([1.0, *[_A_SIZE if self.of_a else _SIZE * noise] * 2])

    def parent(self, params: Array, precisions: Array) -> tuple[Array, Array]:
        """The best parent for the curves in `params`, and what their own prior then acts on."""
        shapes = params[self.columns] @ self.reader.T
        if not self.grouped:
            return np.zeros(0), shapes
        top, below = precisions[:, self.parts]
        parent = below * shapes.sum(axis=0) / (top + len(shapes) * below)
        return parent, shapes - parent

    def cost(self, params: Array, precisions: Array) -> float:
        (parent, own), precisions = self.parent(params, precisions), precisions[:, self.parts]
        top = precisions[PARENT] @ parent**2 if self.grouped else 0
        return float(top + np.sum(precisions[int(self.grouped)] * own**2))


def shape_reader(basis: SplineBasis | LineBasis, rough: Array, means: Array) -> Array:
    """Read a level, about which the rows average zero; a line; and wiggles, each part of size one.

    `means` holds the rows' mean of each basis function, and `rough` is the roughness penalty.
    """
    grid = knot_grid(basis)
    values = basis(grid)
    line = np.linalg.lstsq(values, (grid - grid.mean()) / grid.std())[0]
    strength, directions = np.linalg.eigh(rough)
    wiggles = directions[:, 2:] / np.sqrt(strength[2:])
    straight = np.column_stack([np.ones(len(line)), line])
    wiggles = wiggles - straight @ np.linalg.lstsq(values @ straight, values @ wiggles)[0]
    _, sizes, turn = np.linalg.svd(values @ wiggles / np.sqrt(len(grid)), full_matrices=False)
    shapes = np.column_stack([line, wiggles @ turn.T / np.linalg.norm(sizes)])
    return np.linalg.inv(np.column_stack([straight[:, 0], shapes - means @ shapes]))


def find_priors(layout: PanelLayout) -> list[HierarchicalPrior]:
    """The trend, and then the curves of each set of slots that share any."""
    splines, labels, free = layout.splines, layout.labels, np.nan
    slots = np.broadcast_to(np.arange(labels.shape[1]), labels.shape)
    prior_of = joined(slots, labels.shape[1] + labels, labels.shape[1] + labels.max() + 1)
    readers = [
        shape_reader(basis, rough, columns.mean(axis=0))
        for basis, rough, columns in zip(
            splines.bases, splines.penalties, splines.columns, strict=True
        )
    ]
    level_alone = np.array([[_FLAT, free, free], [1.0, free, free]])
    trend = np.arange(splines.trend.stop)[None]
    priors = [HierarchicalPrior([(0, splines.trend)], trend, readers[0], level_alone, False)]
    for prior in np.unique(prior_of):
        own = np.flatnonzero(prior_of[: labels.shape[1]] == prior)
        curves, fixed = np.unique(labels[:, own]), level_alone
        if not is_a(own[0]):  # times an a that all units share, a level is part of the trend
            # Fixed levels hide its size, which could then grow without end as an a flattens.
            level = 1.0 if splines.panel.absorbed else free
            shared = level if np.ptp(labels[:, own - 1], axis=0).any() else _PINNED
            fixed = np.array([[shared, _FLAT, free], [level, free, free]])
        places = [(int(layout.unit_of[k]), splines.slots[layout.slot_of[k]]) for k in curves]
        columns = layout.starts[curves, None] + np.arange(len(readers[own[0]]))
        priors.append(HierarchicalPrior(places, columns, readers[own[0]], fixed, is_a(own[0])))
    return priors


def first_variances(priors: list[HierarchicalPrior]) -> Array:
    """Generous ones, since a curve that starts straight may stay so: shape (priors, 2, 3)."""
    return np.array(
        [np.nan_to_num(prior.fixed, nan=0.1 if prior.of_a else 1.0) for prior in priors]
    )


def next_variances(
    priors: list[HierarchicalPrior], variances: Array, squares: Array, edf: Array, noise: float
) -> Array:
    """Fellner and Schall's update, with the terms that the half-Cauchy prior adds."""
    sizes = np.array([prior.sizes(noise) for prior in priors])[:, None] ** 2
    wanted = (squares + variances) / (edf + 2 * variances / (sizes + variances))
    return np.where(np.isnan([prior.fixed for prior in priors]), wanted.clip(max=_FLAT), variances)
