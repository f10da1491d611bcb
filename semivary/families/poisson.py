"""Counts whose variance is their mean."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.families.base import Family
from semivary.families.negative_binomial import NegativeBinomial


class Poisson(Family):
    name, label, statsmodels, canonical_link = "poisson", "Poisson", "Poisson", "log"
    concave_links = ("log",)

    def variance(self, mean: Array) -> Array:
        return mean

    def overdispersed(self) -> Family | None:
        return NegativeBinomial.default() if self.is_canonical else None

    def skewness_correction(self, y: Array, mean: Array) -> float:
        """Fletcher's (2012)."""
        return max(float(np.mean(y / self.inside(mean))), 0.1)
