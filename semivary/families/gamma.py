"""Positive amounts, whose spread is proportional to their mean."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.families.base import Family
from semivary.families.library import library


class Gamma(Family):
    name, label, statsmodels = "gamma", "gamma", "Gamma"
    has_scale, is_discrete, limits = True, False, (0.0, np.inf)
    multiplied: ClassVar = {"log": "mean"}

    @classmethod
    def default(cls) -> Family:
        """The log link, since the inverse link lets means go negative."""
        return cls(library().Gamma(library().links.Log()))

    def check_range(self, low: float, high: float, name: str) -> None:
        if low <= 0:
            remedy = " For amounts with zeros, use family='tweedie'." * bool(low == 0)
            raise SemivaryError(
                f"A gamma response must be positive, but {name} has {low:g}.{remedy}"
            )

    def outside(self, y: Array) -> Array:
        return y <= 0

    def cdf(self, value: Array, mean: Array, scale: float | Array, weights: Array) -> Array:
        return special.gammainc(weights / scale, value * weights / (scale * mean))
