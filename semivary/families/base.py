"""What every family answers for, on top of statsmodels' families and links."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing, suggestion
from semivary.families.library import library

#: Means stay this far from 0 (and from 1 for proportions), so that weights stay positive.
EDGE = 1e-13
#: A row's observed information is taken to be at least this share of its expected one.
_LEAST_INFORMATION = 0.01


@dataclass(frozen=True, eq=False)
class Working:
    """The linear model that approximates a likelihood at one linear predictor."""

    family: Family
    residual: Array
    weights: Array


#: Every family, by its name. A subclass enters itself.
FAMILIES: dict[str, type[Family]] = {}


@dataclass(frozen=True, eq=False)
class Family:
    """A statsmodels family, with what the fits need beyond it. The defaults here suit counts.

    Examples
    --------
    >>> Family.of("gamma").link_name
    'log'
    """

    base: Any
    estimate_alpha: bool = False

    #: The name that users write and saved files hold, its other spellings, and its form in prose.
    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    label: ClassVar[str]
    #: The name of statsmodels' class for it, if there is one.
    statsmodels: ClassVar[str]
    #: The link that gives a possible mean for every predictor, and the range of those means.
    unbounded_link: ClassVar[str] = "log"
    limits: ClassVar[tuple[float, float]] = (EDGE, np.inf)
    #: The statsmodels links that can be asked for by name.
    links: ClassVar[tuple[str, ...]] = ("Log", "Identity", "Sqrt", "InversePower")
    #: The link under which the observed and expected information agree, for counts.
    canonical_link: ClassVar[str] = ""
    concave_links: ClassVar[tuple[str, ...]] = ()
    #: Whether the variance has a free scale, rather than a scale of one.
    has_scale: ClassVar[bool] = False
    #: Whether errors are normal; whether weights count trials; whether responses are whole.
    is_normal: ClassVar[bool] = False
    takes_trials: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = True
    #: For each link that makes effects multiply, what they are the ratios of.
    multiplied: ClassVar[dict[str, str]] = {"log": "rate"}
    #: Whether it is a `Shaped` family, or a `Location`; and its parameters besides alpha and scale.
    is_shaped: ClassVar[bool] = False
    is_location: ClassVar[bool] = False
    n_shapes: ClassVar[int] = 0
    #: Whether a row's weight changes its working residual, and not only what that counts for.
    weights_reshape: ClassVar[bool] = False
    #: For a continuous response: whether it can be exactly zero; whether working residuals bunch.
    has_zeros: ClassVar[bool] = False
    is_lumpy: ClassVar[bool] = False
    #: Whether the rows are pieces of follow-up, and the intercept is a baseline hazard.
    is_hazard: ClassVar[bool] = False
    #: Whether it has a `cdf`, and at how many values of an uncertain mean that is worth averaging.
    has_distribution: ClassVar[bool] = True
    n_nodes: ClassVar[int] = 40

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    @classmethod
    def default(cls) -> Family:
        """The family that its name alone means."""
        return cls(getattr(library(), cls.statsmodels)())

    @classmethod
    def linked(cls, link: Any, alpha: float | None, estimate_alpha: bool = False) -> Family:
        """The family with a given link, and with its alpha if it has one."""
        extra = {} if alpha is None else {"alpha": alpha}
        base = getattr(library(), cls.statsmodels)(link, check_link=False, **extra)
        return cls(base, estimate_alpha)

    @classmethod
    def given(cls, number: float) -> Family:
        """The family that its name means with a number after it, as in "quantile(0.9)"."""
        raise SemivaryError(f"The family {cls.name!r} takes no number. Leave out ({number:g}).")

    @classmethod
    def adopted(cls, family: Any) -> Family:
        """A copy of a statsmodels family, since a fit leaves its trials in the original."""
        return cls.linked(copy.deepcopy(family.link), getattr(family, "alpha", None))

    @classmethod
    def restored(cls, link: Any, saved: Mapping[str, Any]) -> Family:
        """The family that a saved file describes."""
        return cls.linked(link, saved["alpha"], saved["estimate_alpha"])

    @staticmethod
    def of(family: Any) -> Family:
        """Read a name or a statsmodels family, which keeps its own link and alpha."""
        if isinstance(family, Family):
            return family
        if isinstance(family, str):
            linked = re.fullmatch(
                r"(\w+)\(\s*(?:link\s*=\s*)?['\"]?([A-Za-z]\w*)['\"]?\s*\)", family
            )
            if linked:
                return Family.of(linked[1]).with_link(linked[2])
            called = re.fullmatch(r"(\w+)\(\s*(\d*\.?\d+)\s*\)", family)
            name = (called[1] if called else family).lower().replace("-", "_").replace(" ", "_")
            for kind in FAMILIES.values():
                if name in (kind.name, *kind.aliases):
                    return kind.given(float(called[2])) if called else kind.default()
            raise SemivaryError(f"There is no family {family!r}. {suggestion(name, FAMILIES)}")
        for name, kind in FAMILIES.items():
            if family is kind:
                return kind.default()
            theirs = getattr(library(), kind.statsmodels, None)
            if family is theirs is not None:
                raise SemivaryError(f"Pass a family object, {kind.statsmodels}(), or {name!r}.")
            if type(family) is theirs:
                return kind.adopted(family)
        raise SemivaryError(
            f"family must be one of {', '.join(map(repr, FAMILIES))}, or the statsmodels "
            f"family object for one of them, not {type(family).__name__}."
        )

    def with_link(self, link: Any) -> Family:
        """The same family with another link: a name, or a statsmodels link."""
        return self.linked(self.read_link(link), self.alpha, self.estimate_alpha)

    @classmethod
    def read_link(cls, link: Any) -> Any:
        """A statsmodels link, if it is one of the family's `links`."""
        name = link.lower() if isinstance(link, str) else type(link).__name__.lower()
        name = {"inverse": "inversepower", "cauchit": "cauchy"}.get(name, name)
        known = {each.lower(): each for each in cls.links}
        if name not in known:
            raise SemivaryError(
                f"The {cls.name} family has no link {name!r}. Its links are {listing(known, 9)}."
            )
        named = isinstance(link, str)
        return getattr(library().links, known[name])() if named else copy.deepcopy(link)

    @property
    def link_name(self) -> str:
        return type(self.base.link).__name__.lower()

    @property
    def is_linear(self) -> bool:
        """Whether one least-squares fit is the whole fit."""
        return self.is_normal and self.link_name == "identity"

    @property
    def is_canonical(self) -> bool:
        return self.link_name == self.canonical_link

    @property
    def is_log_concave(self) -> bool:
        """Whether its one parameter is the mean, and its log-likelihood is concave in eta."""
        return self.link_name in self.concave_links

    @property
    def is_unbounded(self) -> bool:
        return self.link_name == self.unbounded_link

    @property
    def takes_exposure(self) -> bool:
        return self.link_name == "log"

    @property
    def is_unitless(self) -> bool:
        """Whether the link is like a log or a logit, so that a step is long or short of itself."""
        return self.link_name not in ("identity", "inversepower", "inverse_power", "sqrt", "power")

    @property
    def scale_label(self) -> str:
        """What the coefficients are measured in, such as "log scale"; empty for the response."""
        return "" if self.link_name == "identity" else f"{self.link_name} scale"

    def ratio_label(self) -> str:
        """What the exponential of the linear predictor is, such as "odds"."""
        if self.link_name not in self.multiplied:
            raise SemivaryError(
                f"exponentiate needs a log or logit link, but this model's is {self.link_name}. "
                "For effects on the response's scale use get_margeff() or plot_prediction()."
            )
        return self.multiplied[self.link_name]

    @property
    def known_scale(self) -> float | None:
        """The scale if the family fixes it; None if it is to be estimated."""
        return None if self.has_scale else 1.0

    @property
    def alpha(self) -> float | None:
        """A dispersion besides the scale, as in a variance of mean + alpha * mean**2."""
        return getattr(self.base, "alpha", None)

    def with_alpha(self, alpha: float) -> Family:
        return self.linked(self.base.link, alpha, self.estimate_alpha)

    def refit_alpha(self, y: Array, mean: Array, weights: Array, smooth_edf: float = 0) -> Family:
        """The family with its alpha estimated from these means, if it estimates one."""
        return self

    @property
    def public(self) -> Any:
        """What results show as their family."""
        return self.base

    @property
    def target(self) -> str:
        """What of the response is fitted, if not its mean or centre."""
        return ""

    def measure(self, y: Array) -> str:
        """What the likelihood of these responses is. AIC compares only likelihoods of one kind."""
        if not self.has_distribution:
            return f"the loss of a {self.label}"
        if self.is_discrete:
            return f"a {self.label} likelihood of fractions" if (y % 1).any() else "a probability"
        return "a density with a mass at zero" if self.has_zeros and not y.all() else "a density"

    @property
    def shape(self) -> dict[str, Any]:
        """The fields that a `Shaped` family adds."""
        return {}

    @property
    def dispersion(self) -> float | None:
        """The scale that `loglike` and `cdf` take, if the family estimates its own."""
        return None

    def refit_shape(self, y: Array, mean: Array, weights: Array, edf: float) -> Family:
        """The family with all that it estimates refitted, given means with this many df."""
        return self.refit_alpha(y, mean, weights, edf)

    def least_step(self, tolerance: float) -> float:
        """The change in a linear predictor that a `tolerance` without units stands for."""
        return tolerance

    def shape_dof(self, n: int) -> float:
        """The degrees of freedom of what a shape from `n` rows does to the standard errors."""
        return np.inf

    def statistics(self, y: Array, mean: Array, deviance: float) -> dict[str, float]:
        """What a summary says of a fitted shape."""
        return {}

    def for_scoring(self, fitted: Sequence[Family]) -> Family:
        """One shape for all of several fits, or the worst fit's would make it look best."""
        return self

    def saturated_gain(self, y: Array, weights: Array) -> float:
        """The part of -2 log-likelihood that changes with alpha, which the deviance leaves out."""
        return 0.0

    def overdispersed(self) -> Family | None:
        """A family that is this one with an estimated extra variance, if there is one."""
        return None

    def can_overdisperse(self, y: Array) -> bool:
        """Whether these responses could vary more than the family says. Single events cannot."""
        return not self.has_scale and bool(np.any((y != 0) & (y != 1)))

    def is_binary(self, y: Array) -> bool:
        """Whether each response is one trial, whose mean then fixes its whole distribution."""
        return self.takes_trials and not self.can_overdisperse(y)

    def skewness_correction(self, y: Array, mean: Array) -> float:
        """What Pearson's estimate of the scale is divided by, under a flexible mean."""
        return 1.0

    def check_range(self, low: float, high: float, name: str) -> None:
        """Refuse values that the family cannot produce."""
        if low < 0:
            raise SemivaryError(f"Counts cannot be negative, but {name} goes down to {low:g}.")

    def outside(self, y: Array) -> Array:
        """Flag the values that `check_range` refuses."""
        return (y < 0) | (y > self.limits[1])

    def caution(self, y: Array, mean: Array, edf: float, name: str) -> str | None:
        """What to say of responses, or their fitted means, that do not suit the family."""
        return None

    def check_response(self, y: Array, name: str, labels: Any = None) -> None:
        """Refuse impossible values, by their rows' `labels`, and a response that never changes."""
        low, high = y.min(), y.max()
        try:
            self.check_range(low, high, name)
        except SemivaryError as error:
            if labels is None:
                raise
            rows = labels[self.outside(y)]
            raise SemivaryError(
                f"{error} See row{'s' * (len(rows) > 1)} {listing(rows)}."
            ) from None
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
        low, high = self.limits
        pulled = np.clip(mean, low, high - EDGE)
        return pulled if self.is_unbounded else np.where((mean < 0) | (mean > high), np.nan, pulled)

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
        return self.base.variance(mean)

    def working(self, y: Array, eta: Array, weights: Array) -> Working:
        """Linearise: residual (y - mu) / mu' and weight w mu'^2 / V(mu)."""
        if self.is_linear:
            return Working(self, y - eta, weights)
        mean = self.inside(self.mean(eta))
        with np.errstate(all="ignore"):
            slope = self.slope(mean)
            return Working(
                self, (y - mean) / slope, weights * slope * (slope / self.variance(mean))
            )

    def observed(self, y: Array, eta: Array, weights: Array) -> Working:
        """As `working`, with the observed information for the expected, kept positive."""
        here, step = self.working(y, eta, weights), 1e-6 * (np.abs(eta) + self.is_unitless + 1e-100)
        near = self.working(y, eta + step, weights)
        with np.errstate(all="ignore"):
            ratio = (here.residual - near.residual * near.weights / here.weights) / step
        ratio = np.where(np.isfinite(ratio), ratio.clip(_LEAST_INFORMATION), 1)
        return Working(self, here.residual / ratio, here.weights * ratio)

    def drift(self, eta: Array) -> Array:
        """d log(working weight) / d eta."""
        step, ones = 1e-5 * (np.abs(eta) + 1e-3), np.ones(1)
        below, above = (self.working(ones, eta + sign * step, ones).weights for sign in (-1, 1))
        return np.nan_to_num(np.log(above / below) / (2 * step))

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        """Each row's deviance at weight one; NaN for an impossible mean."""
        with np.errstate(all="ignore"):
            return self.base._resid_dev(y, self.inside(mean))

    def deviances(self, y: Array, mean: Array, weights: Array) -> Array:
        return weights * self.unit_deviance(y, mean)

    def deviance(self, y: Array, mean: Array, weights: Array) -> float:
        total = float(np.sum(self.deviances(y, mean, weights)))
        return total if np.isfinite(total) else np.inf

    def loss(self, y: Array, mean: Array, weights: Array) -> float:
        """What the working model's weighted sum of squares approximates."""
        return self.deviance(y, mean, weights)

    def dispersion_residuals(self, y: Array, eta: Array, weights: Array) -> Array:
        """If `is_shaped`: values whose squares grow in step with a row's dispersion."""
        raise NotImplementedError

    def under_variances(
        self, errors: Array, relative_variance: Array
    ) -> tuple[Array, Array | None]:
        """For errors of these relative variances: those of the Pearson residuals, and their slopes.

        The slopes, in the errors and relative to each other, are None if they do not change.
        """
        return relative_variance, None

    def loglike(
        self, y: Array, mean: Array, weights: Array, scale: float, trials: Array | None = None
    ) -> float:
        """The log-likelihood. `weights` includes any `trials`."""
        scale = scale if self.has_scale else 1
        return float(self.base.loglike(y, self.inside(mean), weights, scale=scale))

    def cdf(self, value: Array, mean: Array, scale: float | Array, weights: Array) -> Array:
        """The distribution function of a response or, if discrete, of weights * response.

        Counts are negative binomial with the family's variance, and Poisson in the limit.
        """
        excess = np.maximum(scale * self.variance(mean) / mean - 1, 1e-7)
        return special.betainc(weights * mean / excess, value + 1, 1 / (1 + excess))

    def normal_scores(
        self, y: Array, mean: Array, scale: float | Array, weights: Array, uniform: Array
    ) -> Array:
        """Dunn and Smyth's (1996) quantile residuals; `uniform` spreads out a count's step."""
        if self.is_normal:
            return (y - mean) * np.sqrt(weights / scale)
        mean, value = self.inside(mean), y * weights if self.is_discrete else y
        share = self.cdf(value, mean, scale, weights)
        if self.is_discrete:
            below = self.cdf((value - 1).clip(0), mean, scale, weights) * (value > 1 - 1e-9)
            share = below + uniform * (share - below)
        elif self.has_zeros:
            share = np.where(y > 0, share, uniform * share)
        return special.ndtri(share.clip(EDGE, 1 - EDGE))
