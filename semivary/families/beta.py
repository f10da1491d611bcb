"""Shares that lie strictly between 0 and 1, and are not counts out of a number of trials."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.families.base import EDGE, Family, Working
from semivary.families.binomial import Binomial
from semivary.families.library import library
from semivary.families.shaped import Shaped, drawn_in

#: The range searched for the precision of a row of average weight.
_PRECISION_RANGE = (1e-2, 1e12)
#: A first fit sees no share nearer than this to 0 or 1, as a multiple of their mean's distance.
_NEAREST = 0.02
#: A share looks like a nudged 0 or 1 if its logit is far from the rest, and it is a round number
#: away from one or else nearer than this.
_ROUNDING = 1e-11


def _trigamma(values: Array) -> Array:
    """By recurrence and Stirling's series, good to nine digits: scipy's is many times slower."""
    inverse = 1 / (values + 6)
    square = inverse * inverse
    series = (
        1 + inverse / 2 + square * (1 / 6 - square * (1 / 30 - square * (1 / 42 - square / 30)))
    )
    return inverse * series + sum(1 / (values + k) ** 2 for k in range(6))


def _log_density(y: Array, mean: Array, size: Array) -> Array:
    a, b = mean * size, (1 - mean) * size
    return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)


def _scoring(y: Array, mean: Array, size: Array) -> tuple[Array, Array]:
    """Fisher's step in the logit of the mean, and that logit's information over `size`."""
    a, b, slope = mean * size, (1 - mean) * size, mean * (1 - mean)
    gain = size * slope * (_trigamma(a) + _trigamma(b))
    return (special.logit(y) - special.digamma(a) + special.digamma(b)) / gain, gain * slope


@dataclass(frozen=True, eq=False)
class Beta(Shaped):
    """The variance is mean * (1 - mean) / (1 + weight * precision).

    Parameters
    ----------
    link : str or statsmodels link, optional
        "logit" by default; or "probit", "cloglog", "loglog", "cauchy", "log" or "identity".
    """

    base: Any = field(default_factory=lambda: library().Binomial(), kw_only=True, repr=False)
    precision: float = 10.0

    name, aliases, label = "beta", ("betar",), "beta"
    unbounded_link, limits, weights_reshape = "logit", (EDGE, 1.0), True
    multiplied: ClassVar = {"logit": "odds", "log": "mean"}
    links = Binomial.links

    @property
    def dispersion(self) -> float:
        return 1 / self.precision

    def outside(self, y: Array) -> Array:
        return (y <= 0) | (y >= 1)

    def check_range(self, low: float, high: float, name: str) -> None:
        if low <= 0 or high >= 1:
            remedy = "For shares that reach 0 or 1, use family='binomial' and fit(scale='X2')."
            raise SemivaryError(
                f"A beta response must lie strictly between 0 and 1, but {name} runs from {low:g} "
                f"to {high:g}. {'Divide percentages by 100.' if high > 1 else remedy}"
            )

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def start(self, y: Array, weights: Array) -> Array:
        centre = np.average(y, weights=weights)
        shares = y.clip(_NEAREST * centre, 1 - _NEAREST * (1 - centre))
        return special.logit(shares) if self.is_unbounded else self.base.link(shares)

    def working(self, y: Array, eta: Array, weights: Array) -> Working:
        with np.errstate(all="ignore"):
            mean = self.inside(self.mean(eta))
            step, information = _scoring(y, mean, self.precision * weights)
            rate = self.slope(mean) / self.variance(mean)  # of the logit, as eta changes
            return Working(self, step / rate, weights * information * rate**2)

    def deviances(self, y: Array, mean: Array, weights: Array) -> Array:
        """Measured from the mean that suits each row best, which is not quite its response."""
        size = self.precision * weights
        best = special.logit((y * size + 0.5) / (size + 1))
        for _ in range(40):
            step = _scoring(y, self.inside(special.expit(best)), size)[0]
            best = best + step.clip(-1, 1)
            if np.abs(step).max(initial=0) < 1e-7:
                break
        most, own = (_log_density(y, self.inside(m), size) for m in (special.expit(best), mean))
        return 2 * (most - own) / self.precision

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return self.deviances(y, mean, np.ones(len(y)))

    def dispersion_residuals(self, y: Array, eta: Array, weights: Array) -> Array:
        return np.sqrt(self.deviances(y, self.mean(eta), weights).clip(0))

    def refit_shape(self, y: Array, mean: Array, weights: Array, edf: float) -> Family:
        """Estimate the precision by likelihood, charging for the `edf` of the mean as REML does."""
        observed = mean * np.log(y) + (1 - mean) * np.log1p(-y)

        def score(log_precision: float) -> float:
            size = np.exp(log_precision) * weights
            parts = (share * special.digamma(share * size) for share in (mean, 1 - mean))
            return float(size @ (observed + special.digamma(size) - sum(parts)) - edf / 2)

        low, high = np.log(_PRECISION_RANGE) - np.log(weights.mean())
        near = np.clip(np.log(self.precision) + np.array([-0.2, 0.2]), low, high)
        for ends in (near, (low, high)):
            if score(ends[0]) > 0 > score(ends[1]):
                return self._with(precision=np.exp(optimize.brentq(score, *ends, xtol=1e-9)))
        return self._with(precision=np.exp(high if score(low) > 0 else low))

    def statistics(self, y: Array, mean: Array, deviance: float) -> dict[str, float]:
        return {"Precision": self.precision}

    def caution(self, y: Array, mean: Array, edf: float, name: str) -> str | None:
        logits = special.logit(y)
        gaps = np.minimum(y, 1 - y)[drawn_in(logits) != logits]
        digits = 10 ** (np.log10(gaps) % 1)
        count = int(np.sum((np.abs(digits - digits.round()) < 1e-4) | (gaps < _ROUNDING)))
        if not count:
            return None
        return (
            f"{name} looks nudged off 0 or 1 in {count:,} row{'s' * (count > 1)}, which sways a "
            "beta fit. For shares that reach 0 or 1, use family='binomial' and fit(scale='X2')."
        )

    def loglike(
        self, y: Array, mean: Array, weights: Array, scale: float, trials: Array | None = None
    ) -> float:
        return float(np.sum(_log_density(y, self.inside(mean), weights / scale)))

    def cdf(self, value: Array, mean: Array, scale: float | Array, weights: Array) -> Array:
        size = weights / scale
        return special.betainc(mean * size, (1 - mean) * size, np.clip(value, 0, 1))
