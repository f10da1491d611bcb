"""Counts whose variance is mean + alpha * mean**2."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from semivary._arrays import Array
from semivary.families.base import Family
from semivary.families.library import library

#: The range searched for the negative binomial's alpha. At the lower end it is Poisson.
_ALPHA_RANGE = (1e-6, 1e3)


class NegativeBinomial(Family):
    name, aliases = "negative_binomial", ("negativebinomial", "nb")
    label, statsmodels = "negative binomial", "NegativeBinomial"

    @classmethod
    def default(cls) -> Family:
        return cls(library().NegativeBinomial(alpha=1.0), estimate_alpha=True)

    def overdispersed(self) -> Family | None:
        return self.with_alpha(1.0) if self.estimate_alpha else None

    def saturated_gain(self, y: Array, weights: Array) -> float:
        size = 1 / self.base.alpha
        gain = special.gammaln(y + size) - special.gammaln(size) - special.xlogy(y, y + size)
        return -2 * float(weights @ (gain + y - size * np.log1p(y / size)))

    def refit_alpha(self, y: Array, mean: Array, weights: Array, smooth_edf: float = 0) -> Family:
        """Estimate alpha by likelihood, given the means.

        A flexible mean soaks up some of the spread. Its `smooth_edf` degrees of freedom are
        charged for, as REML does; with none this is maximum likelihood.
        """
        if not self.estimate_alpha:
            return self
        counts, position = np.unique(y, return_inverse=True)
        totals = np.bincount(position, weights)

        def score(log_alpha: float) -> float:
            size = np.exp(-log_alpha)
            gammas = totals @ (special.digamma(counts + size) - special.digamma(size))
            rest = np.sum(weights * (np.log1p(mean / size) + (y - mean) / (mean + size)))
            return float(size * (rest - gammas) + smooth_edf / 2 * np.mean(mean / (mean + size)))

        low, high = np.log(_ALPHA_RANGE)
        if score(low) <= 0 or score(high) >= 0:
            return self.with_alpha(_ALPHA_RANGE[int(score(low) > 0)])
        return self.with_alpha(float(np.exp(optimize.brentq(score, low, high, xtol=1e-10))))
