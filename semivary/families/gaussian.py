"""Normal errors."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import special
from statsmodels.genmod import families

from semivary._arrays import Array
from semivary.families.base import Family


class Gaussian(Family):
    name, aliases, label, statsmodels = "gaussian", ("normal",), "Gaussian", families.Gaussian
    has_scale, is_normal, is_discrete = True, True, False
    multiplied: ClassVar = {"log": "mean"}

    def check_range(self, low: float, high: float, name: str) -> None:
        """Any number is possible."""

    def inside(self, mean: Array) -> Array:
        return mean

    def loglike(
        self, y: Array, mean: Array, weights: Array, scale: float, trials: Array | None = None
    ) -> float:
        squares = weights * (y - mean) ** 2 / scale
        return -0.5 * float(np.sum(squares + np.log(2 * np.pi * scale / weights)))

    def cdf(self, value: Array, mean: Array, scale: float | Array, weights: Array) -> Array:
        return special.ndtr((value - mean) * np.sqrt(weights / scale))
