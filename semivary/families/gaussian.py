"""Normal errors."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from semivary._arrays import Array, are_ones, sum_of_squares
from semivary.families.base import Family
from semivary.families.library import library


class Gaussian(Family):
    name, aliases, label, statsmodels = "gaussian", ("normal",), "Gaussian", "Gaussian"
    has_scale, is_normal, is_discrete = True, True, False
    multiplied: ClassVar = {"log": "mean"}

    @classmethod
    def default(cls) -> Family:
        return _LeastSquares()

    def check_range(self, low: float, high: float, name: str) -> None:
        """Any number is possible."""

    def inside(self, mean: Array) -> Array:
        return mean

    def deviance(self, y: Array, mean: Array, weights: Array) -> float:
        with np.errstate(all="ignore"):
            total = sum_of_squares(weights, y - mean)
        return total if np.isfinite(total) else np.inf

    def loglike(
        self, y: Array, mean: Array, weights: Array, scale: float, trials: Array | None = None
    ) -> float:
        logdet = len(y) * np.log(2 * np.pi * scale)
        logdet -= 0 if are_ones(weights) else np.log(weights).sum()
        return -0.5 * float(self.deviance(y, mean, weights) / scale + logdet)

    def cdf(self, value: Array, mean: Array, scale: float | Array, weights: Array) -> Array:
        return special.ndtr((value - mean) * np.sqrt(weights / scale))


class _LeastSquares(Gaussian):
    """With the identity link. A fit and its summary never ask for the statsmodels family."""

    link_name, alpha = "identity", None

    def __init__(self) -> None:
        pass

    @cached_property
    def base(self) -> Any:
        return library().Gaussian()

    @classmethod
    def linked(cls, link: Any, alpha: float | None, estimate_alpha: bool = False) -> Family:
        return Gaussian.linked(link, alpha, estimate_alpha)

    def mean(self, eta: Array) -> Array:
        return eta

    def slope(self, mean: Array) -> Array:
        return np.ones(np.shape(mean))

    variance = slope

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        with np.errstate(all="ignore"):
            return (y - mean) ** 2
