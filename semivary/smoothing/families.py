"""Response distributions, on top of statsmodels' families and links."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special
from statsmodels.genmod import families

from semivary._arrays import Array
from semivary.errors import SemivaryError, suggestion

_CLASSES = {
    "gaussian": families.Gaussian,
    "poisson": families.Poisson,
    "binomial": families.Binomial,
    "gamma": families.Gamma,
    "negative_binomial": families.NegativeBinomial,
}
_ALIASES = {
    "normal": "gaussian",
    "negativebinomial": "negative_binomial",
    "nb": "negative_binomial",
}

#: Means stay this far from 0 (and from 1 for proportions), so that weights stay positive.
EDGE = 1e-13
#: The range searched for the negative binomial's alpha. At the lower end it is Poisson.
_ALPHA_RANGE = (1e-6, 1e3)


@dataclass(frozen=True, eq=False)
class Working:
    """The linear model that approximates a likelihood at one linear predictor."""

    mean: Array
    residual: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Family:
    """A statsmodels family, with what the fits need beyond it.

    Examples
    --------
    >>> Family.of("gamma").link_name
    'log'
    """

    name: str
    base: Any
    estimate_alpha: bool = False

    @classmethod
    def of(cls, family: Any) -> Family:
        """Read a name or a statsmodels family.

        "gamma" has the log link, since the inverse link lets means go negative.
        "negative_binomial" estimates alpha; a statsmodels object keeps its own.
        """
        if isinstance(family, Family):
            return family
        if isinstance(family, str):
            name = family.lower().replace("-", "_").replace(" ", "_")
            name = _ALIASES.get(name, name)
            if name not in _CLASSES:
                raise SemivaryError(f"There is no family {family!r}. {suggestion(name, _CLASSES)}")
            if name == "negative_binomial":
                return cls(name, families.NegativeBinomial(alpha=1.0), estimate_alpha=True)
            return cls(name, _CLASSES[name](*[families.links.Log()] * (name == "gamma")))
        for name, kind in _CLASSES.items():
            if family is kind:
                raise SemivaryError(f"Pass a family object, {kind.__name__}(), or {name!r}.")
            if type(family) is kind:
                base = copy.deepcopy(family)
                if name == "binomial":  # statsmodels leaves an earlier fit's trials in the object
                    base = kind(base.link)
                return cls(name, base)
        raise SemivaryError(
            f"family must be one of {', '.join(map(repr, _CLASSES))}, or the statsmodels "
            f"family object for one of them, not {type(family).__name__}."
        )

    @property
    def link_name(self) -> str:
        return type(self.base.link).__name__.lower()

    @property
    def label(self) -> str:
        proper = self.name in ("gaussian", "poisson")
        return self.name.title() if proper else self.name.replace("_", " ")

    @property
    def is_linear(self) -> bool:
        """Whether one least-squares fit is the whole fit."""
        return self.name == "gaussian" and self.link_name == "identity"

    @property
    def is_canonical(self) -> bool:
        """Whether the observed and expected information agree, for the usual count links."""
        return (self.name, self.link_name) in (("poisson", "log"), ("binomial", "logit"))

    @property
    def is_unbounded(self) -> bool:
        """Whether the link is a log or logit that gives a possible mean for every predictor."""
        return self.link_name == ("logit" if self.name == "binomial" else "log")

    @property
    def has_scale(self) -> bool:
        """Whether the variance has a free scale, rather than a scale of one."""
        return self.name in ("gaussian", "gamma")

    @property
    def known_scale(self) -> float | None:
        """The scale if the family fixes it; None if it is to be estimated."""
        return None if self.has_scale else 1.0

    @property
    def alpha(self) -> float | None:
        """The negative binomial's dispersion: the variance is mean + alpha * mean**2."""
        return float(self.base.alpha) if self.name == "negative_binomial" else None

    def with_alpha(self, alpha: float) -> Family:
        return replace(self, base=families.NegativeBinomial(self.base.link, alpha=alpha))

    def check_response(self, y: Array, name: str) -> None:
        """Refuse values that the family cannot produce, or that leave nothing to estimate."""
        low, high = y.min(), y.max()
        if self.name == "binomial" and (low < 0 or high > 1):
            raise SemivaryError(
                f"A binomial response must lie in [0, 1], but {name} runs from {low:g} to "
                f"{high:g}. Use a 0/1 column, two labels, or successes + failures ~ ..."
            )
        if self.name in ("poisson", "negative_binomial") and low < 0:
            raise SemivaryError(f"Counts cannot be negative, but {name} goes down to {low:g}.")
        if self.name == "gamma" and low <= 0:
            raise SemivaryError(f"A gamma response must be positive, but {name} has {low:g}.")
        if low == high and len(y) > 1:
            raise SemivaryError(f"The response {name} is {low:g} in every row used.")

    def start(self, y: Array, weights: Array) -> Array:
        """A linear predictor near the data, to begin the iterations from."""
        if self.is_linear:
            return y
        centre = np.average(y, weights=weights)
        with np.errstate(all="ignore"):
            eta = self.base.link((y + centre) / 2)
            eta = np.where(np.isfinite(eta), eta, self.base.link(centre))
        if not np.isfinite(eta).all():
            raise SemivaryError(f"The {self.link_name} link cannot reach a mean of {centre:g}.")
        return eta

    def mean(self, eta: Array) -> Array:
        """Invert the link."""
        if self.link_name == "logit":
            return special.expit(eta)
        with np.errstate(all="ignore"):
            return self.base.link.inverse(eta)

    def inside(self, mean: Array) -> Array:
        """Pull means off the edge of their range; those beyond it become NaN."""
        if self.name == "gaussian":
            return mean
        top = 1.0 if self.name == "binomial" else np.inf
        pulled = np.clip(mean, 0 if self.name == "gamma" else EDGE, top - EDGE)
        if self.is_unbounded:
            return pulled
        return np.where((mean < 0) | (mean > top), np.nan, pulled)

    def impossible_means(self) -> SemivaryError:
        return SemivaryError(
            f"The {self.link_name} link gives impossible means for a {self.label} response "
            "here. Use the log link, or the logit for proportions."
        )

    def slope(self, mean: Array) -> Array:
        """d mean / d eta."""
        if self.link_name == "log":
            return mean
        if self.link_name == "logit":
            return mean * (1 - mean)
        return 1 / self.base.link.deriv(mean)

    def variance(self, mean: Array) -> Array:
        """The variance function."""
        if self.name == "binomial":
            return mean * (1 - mean)
        return mean if self.name == "poisson" else self.base.variance(mean)

    def working(self, y: Array, eta: Array, weights: Array) -> Working:
        """Linearise: residual (y - mu) / mu' and weight w mu'^2 / V(mu)."""
        if self.is_linear:
            return Working(eta, y - eta, weights)
        mean = self.inside(self.mean(eta))
        with np.errstate(all="ignore"):
            slope = self.slope(mean)
            return Working(
                mean, (y - mean) / slope, weights * slope * (slope / self.variance(mean))
            )

    def drift(self, eta: Array) -> Array:
        """d log(working weight) / d eta."""
        step, ones = 1e-5 * (np.abs(eta) + 1e-3), np.ones(1)
        below, above = (self.working(ones, eta + sign * step, ones).weights for sign in (-1, 1))
        return np.nan_to_num(np.log(above / below) / (2 * step))

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        """Each row's deviance at weight one; NaN for an impossible mean."""
        with np.errstate(all="ignore"):
            return self.base._resid_dev(y, self.inside(mean))

    def deviance(self, y: Array, mean: Array, weights: Array) -> float:
        total = float(np.sum(weights * self.unit_deviance(y, mean)))
        return total if np.isfinite(total) else np.inf

    def loglike(
        self, y: Array, mean: Array, weights: Array, scale: float, trials: Array | None = None
    ) -> float:
        """The log-likelihood. For the binomial, `weights` includes the `trials`."""
        mean = self.inside(mean)
        if self.name != "binomial":
            return float(self.base.loglike(y, mean, weights, scale=scale if self.has_scale else 1))
        if trials is None:  # proportions weighted by their trials, or weighted 0/1 rows
            trials = np.where((y > 0) & (y < 1), weights, 1.0)
        wins, losses = y * trials, (1 - y) * trials
        ways = special.gammaln(trials + 1) - special.gammaln(wins + 1) - special.gammaln(losses + 1)
        each = ways + special.xlogy(wins, mean) + special.xlog1py(losses, -mean)
        return float(np.sum(weights / trials * each))

    def refit_alpha(self, y: Array, mean: Array, weights: Array, smooth_edf: float = 0) -> Family:
        """Estimate the negative binomial's alpha by likelihood, given the means.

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
