"""Events, and shares of a number of trials."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.families.base import EDGE, Family


class Binomial(Family):
    name, label, statsmodels = "binomial", "binomial", "Binomial"
    unbounded_link, canonical_link, limits, takes_trials = "logit", "logit", (EDGE, 1.0), True
    multiplied: ClassVar = {"logit": "odds", "log": "risk", "cloglog": "hazard"}
    links = ("Logit", "Probit", "CLogLog", "LogLog", "Cauchy", "Log", "Identity")
    concave_links = ("logit", "probit", "cloglog", "loglog")

    def check_range(self, low: float, high: float, name: str) -> None:
        if low < 0 or high > 1:
            raise SemivaryError(
                f"A binomial response must lie in [0, 1], but {name} runs from {low:g} to "
                f"{high:g}. Use a 0/1 column, two labels, or successes + failures ~ ..."
            )

    def measure(self, y: Array) -> str:
        return "a probability"

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def loglike(
        self, y: Array, mean: Array, weights: Array, scale: float, trials: Array | None = None
    ) -> float:
        """As in statsmodels, only successes and failures count the ways to order their trials."""
        trials = np.ones(len(y)) if trials is None else trials
        mean, wins, losses = self.inside(mean), y * trials, (1 - y) * trials
        ways = special.gammaln(trials + 1) - special.gammaln(wins + 1) - special.gammaln(losses + 1)
        each = ways + special.xlogy(wins, mean) + special.xlog1py(losses, -mean)
        return float(np.sum(weights / trials * each))

    def cdf(self, value: Array, mean: Array, scale: float | Array, weights: Array) -> Array:
        """An estimated scale makes each trial count for less, as if they came in clumps."""
        clump = np.clip(scale, 1, weights)
        left = np.maximum(weights - value, 1e-9) / clump
        return np.where(value >= weights, 1, special.betainc(left, value / clump + 1, 1 - mean))
