"""Normal errors."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import special
from statsmodels.genmod import families

from semivary._arrays import Array, are_ones, sum_of_squares
from semivary.families.base import Family


class Gaussian(Family):
    name, aliases, label, statsmodels = "gaussian", ("normal",), "Gaussian", families.Gaussian
    has_scale, is_normal, is_discrete = True, True, False
    multiplied: ClassVar = {"log": "mean"}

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
