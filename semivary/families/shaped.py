"""What the families share whose shape and dispersion are estimated along with the fit.

Their working residual is the score over its expected slope. Pearson's scale of such residuals
makes the usual covariance a sandwich, so errors and smoothing hold if the shape is only roughly
right. The likelihood and the intervals for new rows use the family's own `dispersion`.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.families.base import Family, Working
from semivary.families.library import library

#: A value is far out if it lies beyond the middle nine tenths by this many times their span.
_FURTHEST = 2.0
#: No row's leverage is taken to be larger.
_MOST_LEVERAGE = 0.5
#: Scoring closes in slowly on a bounded loss, so a local fit ends at steps of this many widths.
_FINEST = 1e-4
#: Expectations under normal errors are taken at this many quantiles.
_NODES = 100


@dataclass(frozen=True, eq=False)
class Shaped(Family):
    """A continuous response. The fields that a subclass adds are its shape, and are saved."""

    base: Any = field(kw_only=True, repr=False)
    estimate_alpha: bool = field(default=False, kw_only=True, repr=False)
    link: InitVar[Any] = field(default=None, kw_only=True)

    statsmodels: ClassVar = ""
    has_scale: ClassVar = True
    is_discrete: ClassVar = False
    is_shaped: ClassVar = True

    def __post_init__(self, link: Any) -> None:
        if link is not None:
            base = copy.copy(self.base)
            base._link = self.read_link(link)
            object.__setattr__(self, "base", base)

    def with_link(self, link: Any) -> Family:
        return replace(self, link=link)

    @classmethod
    def default(cls) -> Family:
        return cls()  # type: ignore[call-arg]

    @classmethod
    def restored(cls, link: Any, saved: Mapping[str, Any]) -> Family:
        return cls(**saved["shape"], link=link)

    @property
    def shape(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}

    @property
    def public(self) -> Any:
        return self

    def for_scoring(self, fitted: Sequence[Family]) -> Family:
        peers = [each for each in fitted if each.label == self.label]
        return min(peers, key=lambda each: each.dispersion or 0)

    def _with(self, **shape: float) -> Self:
        return replace(self, **{name: float(value) for name, value in shape.items()})  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Location(Shaped):
    """Any number, fitted by a loss of sqrt(weight) * (y - eta) whose slope is bounded.

    A subclass gives `_loss`, scaled to curve like a square on average, and `_pull`, half its slope.
    """

    base: Any = field(default_factory=lambda: library().Gaussian(), kw_only=True, repr=False)
    #: The loss's unit, in those of the response; zero until a first fit has left residuals.
    width: float = field(default=0.0, kw_only=True)

    links: ClassVar = ("Identity",)
    is_location: ClassVar = True
    weights_reshape: ClassVar = True
    multiplied: ClassVar[dict[str, str]] = {}

    def _loss(self, residuals: Array) -> Array:
        raise NotImplementedError

    def _pull(self, residuals: Array) -> Array:
        raise NotImplementedError

    def _restored(self, residuals: Array, leverage: float, power: float) -> Array:
        """Undo each row's pull on its own fit: wholly if `power` is one."""
        if not self.width:
            return residuals / (1 - leverage) ** power
        return residuals + ((1 - leverage) ** -power - 1) * self._pull(residuals)

    def outside(self, y: Array) -> Array:
        return np.zeros(len(y), bool)

    def check_range(self, low: float, high: float, name: str) -> None:
        """Any number is possible."""

    def inside(self, mean: Array) -> Array:
        return mean

    def impossible_means(self) -> SemivaryError:
        return SemivaryError(f"The response is too large for a {self.label} fit. Rescale it.")

    def start(self, y: Array, weights: Array) -> Array:
        return drawn_in(y)

    def working(self, y: Array, eta: Array, weights: Array) -> Working:
        if not self.width:
            return Working(self, self.start(y, weights) - eta, weights)
        root = np.sqrt(weights)
        return Working(self, self._pull(root * (y - eta)) / root, weights)

    def least_step(self, tolerance: float) -> float:
        return max(tolerance, _FINEST) * self.width

    def drift(self, eta: Array) -> Array:
        return np.zeros(len(eta))

    def dispersion_residuals(self, y: Array, eta: Array, weights: Array) -> Array:
        """Drawn in at the far ends, so that their mean square is not one row's."""
        sizes = np.sqrt(weights) * np.abs(y - eta)
        return sizes.clip(max=np.quantile(sizes, 0.99))

    def under_variances(
        self, errors: Array, relative_variance: Array
    ) -> tuple[Array, Array | None]:
        """A bounded pull grows less than the errors do, and follows a noisy row's error less.

        Both are worked out for normal errors as wide as the bulk of these. Then the mean slope
        of the pull is E[e pull(e)] / var(e).
        """
        normal = special.ndtri((np.arange(_NODES) + 0.5) / _NODES)
        quartiles = np.quantile(errors / np.sqrt(relative_variance), [0.25, 0.75])
        bulk = np.ptp(quartiles) / 2 / special.ndtri(0.75)
        logs = np.linspace(np.log(relative_variance.min()), np.log(relative_variance.max()), _NODES)
        sizes = max(bulk, self.width / 100) * np.exp(logs / 2)
        pulls = self._pull(sizes[:, None] * normal)
        variance, slope = (
            np.exp(np.interp(np.log(relative_variance), logs, np.log(each)))
            for each in (pulls.var(axis=1), pulls @ normal / sizes)
        )
        return variance / variance.mean(), slope / slope.mean()

    def deviances(self, y: Array, mean: Array, weights: Array) -> Array:
        return self.unit_deviance(np.sqrt(weights) * (y - mean), np.zeros(1))

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return self._loss(y - mean) if self.width else (y - mean) ** 2

    def loss(self, y: Array, mean: Array, weights: Array) -> float:
        residuals = np.sqrt(weights) * (y - mean)
        return float(np.sum(self._loss(residuals) if self.width else residuals**2))


def drawn_in(values: Array) -> Array:
    """The values, with those that lie far beyond the rest brought nearer."""
    low, high = np.quantile(values, [0.05, 0.95])
    reach = _FURTHEST * (high - low) or np.inf
    return values.clip(low - reach, high + reach)


def average_leverage(edf: float, n: int) -> float:
    return min(edf / n, _MOST_LEVERAGE)


def typical_size(errors: Array, y: Array) -> float:
    """A size that few errors exceed, and that is not lost in rounding the responses."""
    return max(float(np.quantile(np.abs(errors), 0.9)), 1e-12 * float(np.std(y)))


def tied_share(y: Array, level: float) -> tuple[float, float]:
    """A quantile of the responses, and the share of the other rows that have the same value."""
    value = float(np.quantile(y, level, method="nearest")) + 0.0  # not -0
    return value, float(np.sum(y == value) - 1) / len(y)
