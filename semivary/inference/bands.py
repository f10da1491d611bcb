"""Pointwise and simultaneous intervals from estimates and their covariance along a curve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from semivary._arrays import Array


@dataclass(frozen=True, eq=False)
class CurveEstimate:
    """Estimates at consecutive points; `neighbour` is each one's covariance with the next."""

    centre: Array
    variance: Array
    neighbour: Array
    dof: Array

    @classmethod
    def of(cls, centre: Array, rows: Array, product: Array, dof: Array | float) -> CurveEstimate:
        """For estimates read off by `rows`; `product` is those rows times the covariance."""
        variance, neighbour = np.sum(product * rows, axis=1), np.sum(product[1:] * rows[:-1], 1)
        return cls(centre, variance, neighbour, np.asarray(dof, dtype=float))

    @property
    def se(self) -> Array:
        return np.sqrt(self.variance.clip(0))

    @property
    def length(self) -> float:
        """The length of the path that the standardised estimate traces on the unit sphere."""
        product = self.se[1:] * self.se[:-1]
        correlation = np.divide(
            self.neighbour, product, out=np.ones_like(product), where=product > 0
        )
        return float(np.arccos(correlation.clip(-1, 1)).sum())

    def plus(self, variance: Array, sign: int = 1) -> CurveEstimate:
        """Add, or take away, an error that all the points share."""
        neighbour = self.neighbour + sign * np.sqrt(variance[1:] * variance[:-1])
        return replace(self, variance=self.variance + sign * variance, neighbour=neighbour)

    def interval(self, alpha: float, length: float = 0.0) -> tuple[Array, Array]:
        """Limits that hold pointwise, or along a whole path of the given length."""
        half = critical_value(alpha, self.dof, length) * self.se
        return self.centre - half, self.centre + half


class CurveInference(Protocol):
    """What reads combinations of curves off a fit, under either smoother."""

    def estimate(self, at: Array, contrast: Array, second: bool = False) -> CurveEstimate: ...

    def away(self, at: Array, contrast: Array) -> Array:
        """The part of that estimate's variance that is due to its distance from the data."""


def critical_value(alpha: float, dof: Array | float, length: float = 0.0) -> Array:
    """Solve the tube formula for c: alpha = P(|t| > c) + length / pi * (1 + c^2 / dof)^(-dof / 2).

    It bounds the chance that the standardised error exceeds c anywhere along the path.

    Examples
    --------
    >>> critical_value(0.05, np.inf).round(2), critical_value(0.05, np.inf, length=10).round(2)
    (np.float64(1.96), np.float64(2.91))
    """
    dof = np.where(np.equal(dof, 1), 1, np.clip(dof, 1.5, 1e15))  # only an exact one is kept
    low = -special.stdtrit(dof, alpha / 2)
    if not length:
        return low
    high = low + np.sqrt(dof * np.expm1(2 / dof * np.log1p(2 * (1 + length) / alpha)))
    for _ in range(45):
        middle = (low + high) / 2
        tail = 2 * special.stdtr(dof, -middle)
        tail += length / np.pi * np.exp(-dof / 2 * np.log1p(middle**2 / dof))
        low, high = np.where(tail > alpha, middle, low), np.where(tail > alpha, high, middle)
    return high
