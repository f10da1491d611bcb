"""Linear functionals of a curve: its change from a reference, its mean, and its curvature.

Each is A f(t), for some points t and a matrix of weights A. If the curve's values there have the
covariance C, the functionals have A C A'.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from semivary._arrays import Array
from semivary.inference.bands import CurveEstimate

#: The step of a second difference, as a share of the index's range.
_STEP = 1e-4
#: How far a curve may have wandered in a gap, it may have gone within this share of the range.
STRIDE = 0.1
#: A mean over more distinct values than this is taken at as many nodes, by linear binning.
_MOST_NODES = 1000
#: Simpson's rule uses this many points.
_SIMPSON = 401


@dataclass(frozen=True, eq=False)
class Joint:
    """Estimates with their whole covariance, and the degrees of freedom of each variance."""

    centre: Array
    covariance: Array
    dof: Array

    @classmethod
    def of(cls, rows: Array, params: Array, covariance: Array, dof: Array | float) -> Joint:
        """For estimates that `rows` read off some parameters."""
        return cls(rows @ params, rows @ covariance @ rows.T, np.asarray(dof, dtype=float))

    def plus(self, covariance: Array) -> Joint:
        return replace(self, covariance=self.covariance + covariance)

    def along(self) -> CurveEstimate:
        """As consecutive points of a band, which a change of sign does not lengthen."""
        neighbour = np.abs(self.covariance.diagonal(1))
        return CurveEstimate(self.centre, self.covariance.diagonal().copy(), neighbour, self.dof)


@dataclass(frozen=True, eq=False)
class Functional:
    """``weights @ f(at)``. `curvature` is the index's range, if these are second derivatives."""

    at: Array
    weights: Array
    curvature: float = 0.0

    @classmethod
    def values(cls, points: Array) -> Functional:
        return cls(points, np.eye(len(points)))

    @classmethod
    def second_derivatives(
        cls, points: Array, low: float, high: float, periodic: bool = False, share: float = _STEP
    ) -> Functional:
        """Second differences, at steps of this `share` of the range.

        None reaches across an end of the data, where curves bend.
        """
        least, steps = _STEP * (high - low), np.full(len(points), share * (high - low))
        if not periodic:
            outside = np.where(
                points < low, points.clip(max=low - least), points.clip(high + least)
            )
            inside = (points >= low) & (points <= high)
            points = np.where(inside, points.clip(low + least, high - least), outside)
            steps = np.minimum(steps, np.minimum(np.abs(points - low), np.abs(high - points)))
        weights = np.kron([1.0, -2.0, 1.0], np.diag(steps**-2.0))
        return cls(np.concatenate([points - steps, points, points + steps]), weights, high - low)

    @classmethod
    def mean_between(cls, start: float, end: float) -> Functional:
        """
        Examples
        --------
        >>> mean = Functional.mean_between(0, 3)
        >>> mean(mean.at**2).round(9)
        array([3.])
        """
        weights = np.where(np.arange(_SIMPSON) % 2, 4.0, 2.0)
        weights[[0, -1]] = 1
        return cls(np.linspace(start, end, _SIMPSON), weights[None] / weights.sum())

    @classmethod
    def mean_over(cls, values: Array, counts: Array | None) -> Functional:
        """The mean at some rows' `values`, each of which stands for so many cases."""
        nodes = np.unique(values)
        if len(nodes) > _MOST_NODES:
            even = np.linspace(0, 1, _MOST_NODES // 2)
            nodes = np.union1d(np.quantile(nodes, even), nodes[0] + even * np.ptp(nodes))
        counts = np.ones(len(values)) if counts is None else counts
        place = np.interp(values, nodes, np.arange(len(nodes)))
        below = place.astype(int).clip(max=len(nodes) - 2)
        weights = np.bincount(below, counts * (below + 1 - place), len(nodes))
        weights += np.bincount(below + 1, counts * (place - below), len(nodes))
        return cls(nodes[weights > 0], weights[None, weights > 0] / counts.sum())

    def less(self, reference: float | None) -> Functional:
        """The same, of the curve less its value at `reference`."""
        if reference is None:
            return self
        at, same = np.unique(np.append(self.at, [reference], 0), return_inverse=True, axis=0)
        weights = np.zeros((len(at), len(self.weights)))
        np.add.at(weights, same.ravel(), np.vstack([self.weights.T, -self.weights.sum(axis=1)]))
        return Functional(at, weights.T)

    def times(self, factor: float) -> Functional:
        return replace(self, weights=factor * self.weights)

    def __call__(self, values: Array) -> Array:
        """Apply it to curves' values at `at`."""
        return self.weights @ values

    def unseen(self, variance: Array, stretch: Array) -> Array:
        """The covariance that they gain where a curve has this `variance` for want of data.

        The curve wanders there as a random walk, independently in each `stretch`.
        """
        if self.curvature:
            root = np.sqrt(variance.reshape(3, -1)[1]) / (STRIDE * self.curvature) ** 2
            return np.outer(root, root)
        own = np.flatnonzero(variance > 0)
        shared = np.minimum.outer(variance[own], variance[own])
        shared *= stretch[own, None] == stretch[own]
        return self.weights[:, own] @ shared @ self.weights[:, own].T


class JointInference(Protocol):
    """What reads functionals off a fit, under either smoother."""

    def joint(self, at: Array, contrast: Array, weights: Array, second: bool = False) -> Joint:
        """``weights @`` the estimates of `CurveInference.estimate`, apart from `unseen`."""

    def unseen(self, at: Array, contrast: Array) -> Array:
        """The variance that those estimates gain in gaps, and beyond the data."""


def estimate_jointly(
    inference: JointInference,
    functional: Functional,
    contrasts: Array,
    fitted: Array,
    second: bool = False,
) -> Joint:
    """The functionals of each of several combinations of curves in turn.

    `fitted` holds the rows' values of their index.
    """
    count, at = len(contrasts), functional.at
    each = np.repeat(contrasts, len(at), axis=0)
    weights = np.kron(np.eye(count), functional.weights)
    found = inference.joint(np.concatenate([at] * count), each, weights, second)
    unseen = inference.unseen(np.concatenate([at] * count), each).reshape(count, -1)
    if not unseen.any():
        return found
    stretch = np.sort(fitted).searchsorted(at) if at.ndim == 1 else np.zeros(len(at))
    size = len(functional.weights)
    added = np.zeros((count, size, count, size))
    for k, variance in enumerate(unseen):
        added[k, :, k] = functional.unseen(variance, stretch)
    return found.plus(added.reshape(count * size, -1))
