"""Amounts that may be exactly zero: a Poisson number of gamma amounts, added up."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.families.base import EDGE, Family
from semivary.families.library import library
from semivary.families.shaped import Shaped

#: The range searched for the power. At 1 the response is a multiple of a count, and at 2 gamma.
_POWER_RANGE = (1.02, 1.98)
#: The part of the likelihood that is free of the means is averaged over at most this many rows.
_MOST_ROWS = 1000
#: The density's series is summed over this many terms either side of its largest.
_TERMS = 14
#: Beyond this mean number of amounts, a saddlepoint gives the distribution function to 1e-4.
_MANY_AMOUNTS = 12.0


def _deviance(y: Array, mean: Array, power: float) -> Array:
    one, two = 1 - power, 2 - power
    return 2 * (y**two / (one * two) - mean**one * (y / one - mean / two))


def _saturated(y: Array, power: float, scale: Array) -> Array:
    """The log density of a positive y at a mean of y, by the series of Dunn and Smyth (2005).

    Its terms form a bell. Where that is wide, evenly spaced ones give the same sum.
    """
    rate, shape = y ** (2 - power) / (scale * (2 - power)), (2 - power) / (power - 1)
    rate, limit = rate.clip(max=1e7), rate  # beyond that the terms lose their digits
    stride = np.floor(0.8 * np.sqrt(rate / (1 + shape))).clip(1)
    first = np.maximum(np.round(rate) - _TERMS * stride, 1)
    counts = first + stride * np.arange(2 * _TERMS + 1)[:, None]
    terms = counts * (np.log(rate) + shape * np.log(shape * rate))
    terms -= special.gammaln(counts + 1) + special.gammaln(shape * counts)
    peak = terms.max(axis=0)
    total = np.log(np.exp(terms - peak).sum(axis=0) * stride * np.sqrt(limit / rate) / y)
    return total + (peak - rate * (1 + shape))


@dataclass(frozen=True, eq=False)
class Tweedie(Shaped):
    """The variance is phi * mean**power / weight, with a power between 1 and 2.

    Parameters
    ----------
    link : str or statsmodels link, optional
        "log" by default; or "identity", "sqrt" or "inverse".
    """

    base: Any = field(default_factory=lambda: library().Tweedie(), kw_only=True, repr=False)
    power: float = 1.5
    phi: float = 0.0
    estimate_power: bool = True

    name, aliases, label = "tweedie", ("tw",), "Tweedie"
    statsmodels: ClassVar = "Tweedie"
    limits, is_lumpy, has_zeros, n_nodes = (1e-100, np.inf), True, True, 10
    multiplied: ClassVar = {"log": "mean"}

    @classmethod
    def adopted(cls, family: Any) -> Family:
        if not 1 < family.var_power < 2:
            raise SemivaryError(
                f"A Tweedie's var_power must lie between 1 and 2, not {family.var_power:g}. "
                "Pass family='tweedie' to estimate it; 1 is 'poisson', and 2 is 'gamma'."
            )
        shape = {"power": float(family.var_power), "estimate_power": False}
        return cls.restored(copy.deepcopy(family.link), {"shape": shape})

    @classmethod
    def restored(cls, link: Any, saved: Mapping[str, Any]) -> Family:
        return cls(**saved["shape"], base=library().Tweedie(link, check_link=False))

    @property
    def n_shapes(self) -> int:  # type: ignore[override]
        return int(self.estimate_power)

    @property
    def dispersion(self) -> float:
        return self.phi

    def check_range(self, low: float, high: float, name: str) -> None:
        if low < 0:
            raise SemivaryError(
                f"A Tweedie response cannot be negative, but {name} goes down to {low:g}."
            )

    def variance(self, mean: Array) -> Array:
        return mean**self.power

    def skewness_correction(self, y: Array, mean: Array) -> float:
        """Fletcher's (2012)."""
        return max(1 + self.power * float(np.mean(y / self.inside(mean) - 1)), 0.1)

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        with np.errstate(all="ignore"):
            return _deviance(y, self.inside(mean), self.power)

    def dispersion_residuals(self, y: Array, eta: Array, weights: Array) -> Array:
        """Normal scores, since Pearson's residuals are too skewed to show a change in variance.

        A zero gets the root mean square of the scores that it stands for.
        """
        share = self.cdf(y, self.inside(self.mean(eta)), self.phi, weights).clip(EDGE, 1 - EDGE)
        z = special.ndtri(share)
        squares = np.where(y > 0, z**2, 1 - z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / share)
        return np.sqrt(self.phi * squares)

    def refit_shape(self, y: Array, mean: Array, weights: Array, edf: float) -> Family:
        """Estimate phi and the power by likelihood, charging for the mean's `edf` as REML does."""
        unit = float(np.exp(np.log(mean).clip(np.log(y.mean()) - 10).mean()))
        y, mean = y / unit, mean / unit  # which leaves the two estimates nearly uncorrelated
        positive = np.flatnonzero(y)[np.lexsort([weights[y > 0], y[y > 0]])]
        count = min(len(positive), _MOST_ROWS)
        some = positive[((np.arange(count) + 0.5) * len(positive) / count).astype(int)]

        def misfit(values: Array) -> float:
            power, phi = values[0], np.exp(values[1])
            saturated = len(positive) * _saturated(y[some], power, phi / weights[some]).mean()
            deviance = max(weights @ _deviance(y, mean, power), 0)
            return float(deviance / phi - 2 * saturated - edf * values[1]) / len(y)

        rough = max(np.mean(weights * _deviance(y, mean, self.power)), 1e-14 * weights.mean())
        found = optimize.minimize(
            misfit,
            [self.power, np.log(self.phi / unit ** (2 - self.power) or rough)],
            jac="3-point",
            method="L-BFGS-B",
            bounds=[
                _POWER_RANGE if self.estimate_power else (self.power, self.power),
                np.log(rough) + np.array([-5, 5]),
            ],
            options={"ftol": 1e-12, "gtol": 1e-6},
        )
        power = found.x[0]
        return self._with(power=power, phi=np.exp(found.x[1]) * unit ** (2 - power))

    def statistics(self, y: Array, mean: Array, deviance: float) -> dict[str, float]:
        power = f"Power ({'estimated' if self.estimate_power else 'fixed'})"
        return {power: self.power, "Dispersion": self.phi}

    def loglike(
        self, y: Array, mean: Array, weights: Array, scale: float, trials: Array | None = None
    ) -> float:
        saturated = _saturated(y[y > 0], self.power, scale / weights[y > 0]).sum()
        return float(saturated - self.deviance(y, mean, weights) / (2 * scale))

    def cdf(self, value: Array, mean: Array, scale: float | Array, weights: Array) -> Array:
        value, mean, scale = np.broadcast_arrays(value, mean, scale / weights)
        rate = mean ** (2 - self.power) / (scale * (2 - self.power))
        ratio, share, many = value / mean, np.exp(-rate), (rate > _MANY_AMOUNTS) & (value > 0)
        share[many] = self._saddlepoint(ratio[many], rate[many])
        few = ~many & (value > 0)
        share[few] = self._mixture(ratio[few], rate[few])
        return share

    def _mixture(self, ratio: Array, rate: Array) -> Array:
        """The chance of at most `ratio` times the mean, summed over the number of amounts."""
        shape, chance = (2 - self.power) / (self.power - 1), np.exp(-rate)
        total, rows = chance.copy(), np.arange(len(rate))
        for count in range(1, 60):
            chance = chance * rate[rows] / count
            below = special.gammainc(shape * count, shape * rate[rows] * ratio[rows])
            total[rows] += chance * below
            going = np.where(count > rate[rows], chance * below, below) > 1e-9
            rows, chance = rows[going], chance[going]
        return total

    def _saddlepoint(self, ratio: Array, rate: Array) -> Array:
        """Barndorff-Nielsen's r*, which is 0 / 0 at the mean and is read just beside it."""
        power, information = self.power, rate * (2 - self.power)
        ratio = np.where(np.abs(ratio - 1) < 1e-4, 1 + np.copysign(1e-4, ratio - 1), ratio)
        root = np.sign(ratio - 1) * np.sqrt(_deviance(ratio, np.ones(1), power) * information)
        wald = (ratio ** (1 - power) - 1) / (1 - power) * np.sqrt(ratio**power * information)
        return special.ndtr(root + np.log(wald / root) / root)
