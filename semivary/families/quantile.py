"""A quantile of the response, by the smoothed check loss of Fasiolo and others (2021)."""

from __future__ import annotations

import numbers
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.families.base import EDGE, Family
from semivary.families.shaped import Location, tied_share

#: With this share of the responses equal to the quantile, it has no density there.
_MANY_TIES = 0.15
#: With fewer rows than this beyond the quantile, its errors cannot be estimated.
_FEWEST_BEYOND = 10
#: The width stays above this share of the residuals' typical size, whatever the ties.
_NARROWEST = 1e-3


@dataclass(frozen=True, eq=False)
class Quantile(Location):
    """The family that fits a quantile of the response in place of its mean.

    The check loss (q - [r < 0]) r is rounded, to (q - 1) r + width * log(1 + exp(r / width)).
    It is divided by the errors' `density` at the quantile, so that the smoothing and the bands
    see as much information as the rows hold. The fit estimates `width` and `density`.

    Parameters
    ----------
    q : float
        The share of responses that lie below the fit, such as 0.5 for the median.

    Examples
    --------
    >>> import semivary as sv
    >>> boston = sv.datasets.load("boston")
    >>> dear = sv.vcm("medv ~ vc(rm, by=lstat)", boston, family=sv.families.Quantile(0.9)).fit()
    >>> round(float((dear.resid < 0).mean()), 1)
    0.9
    """

    q: float
    _: KW_ONLY
    density: float = 0.0

    name = "quantile"
    is_lumpy, has_distribution = True, False

    def __post_init__(self) -> None:
        if not isinstance(self.q, numbers.Real) or not 0 < float(self.q) < 1:
            raise SemivaryError(
                f"A quantile's level is one number between 0 and 1, such as 0.9, not {self.q!r}. "
                "To draw several, use plot_quantiles()."
            )
        object.__setattr__(self, "q", float(self.q))

    @classmethod
    def default(cls) -> Family:
        raise SemivaryError(
            "Say which quantile, as in sv.families.Quantile(0.9) or 'quantile(0.9)'."
        )

    @classmethod
    def given(cls, number: float) -> Family:
        return cls(number)

    @property
    def label(self) -> str:  # type: ignore[override]
        return f"{self.q:g} quantile"

    @property
    def target(self) -> str:
        return self.label

    @property
    def dispersion(self) -> float:
        """The variance of a row's pull, were the loss not rounded."""
        return self.q * (1 - self.q) / self.density**2 if self.width else 0.0

    def _loss(self, residuals: Array) -> Array:
        rounded = (self.q - 1) * residuals + self.width * np.logaddexp(0, residuals / self.width)
        return 2 * rounded / self.density

    def _pull(self, residuals: Array) -> Array:
        return (self.q - special.expit(-residuals / self.width)) / self.density

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        """The check loss itself, by which fits of one quantile can be compared."""
        return (y - mean) * (self.q - (y < mean))

    def refit_shape(self, y: Array, mean: Array, weights: Array, edf: float) -> Family:
        """Estimate the width and the density from each row's residual, had it been left out.

        Fasiolo's width, (9 edf f / (pi^4 n f'^2))^(1/3), needs the density f and its slope. The
        slope is a normal density's, kept off zero in the manner of Hall and Sheather (1988).
        """
        errors, n = self._restored(np.sqrt(weights) * (y - mean), edf, 1), len(y)
        z = special.ndtri(self.q)
        squared = np.exp(-(z**2)) / (2 * np.pi)
        share = (9 / np.pi**4 * max(edf, 1) / n * squared / (z**2 + 1)) ** (1 / 3)
        levels = np.clip(self.q + 3 * share * np.array([-1, 0, 1]), *self._innermost)
        low, centre, high = np.quantile(errors, levels)
        typical = max(float(np.quantile(np.abs(errors), 0.9)), 1e-12 * float(np.std(y)))
        width = max(share * (high - low) / (levels[2] - levels[0]), _NARROWEST * typical)
        above = special.expit((errors - centre) / width)
        return self._with(width=width, density=max(np.mean(above * (1 - above)), 0.25 / n) / width)

    @property
    def _innermost(self) -> tuple[float, float]:
        """The levels that the width is read between leave out the far end of each tail."""
        return self.q / 4, 1 - (1 - self.q) / 4

    def statistics(self, y: Array, mean: Array, weights: Array) -> dict[str, float]:
        return {"Share of rows below the fit": float(np.mean(y < mean))}

    def caution(self, y: Array, name: str) -> str | None:
        value, share = tied_share(y, self.q)
        if share >= _MANY_TIES:
            return (
                f"{name} is {value:g} in {np.mean(y == value):.0%} of the rows, so its {self.label} "
                "moves in steps, and errors and tests do not hold. Fit its mean: family='poisson' "
                "for counts, or 'tweedie' for amounts with zeros."
            )
        if (beyond := len(y) * min(self.q, 1 - self.q)) < _FEWEST_BEYOND - 1e-9:
            return (
                f"Only about {beyond:.2g} of the {len(y):,} rows lie beyond the {self.label}, too "
                "few for its errors and tests to hold. Choose a level nearer to 0.5."
            )
        return None

    def loglike(
        self, y: Array, mean: Array, weights: Array, scale: float, trials: Array | None = None
    ) -> float:
        """That of the asymmetric Laplace distribution at its best scale, as in R's quantreg."""
        loss = max(self.deviance(y, mean, weights) / len(y), 1e-300)
        return float(
            len(y) * (np.log(self.q * (1 - self.q) / loss) - 1) + np.log(weights).sum() / 2
        )

    def normal_scores(
        self, y: Array, mean: Array, scale: float | Array, weights: Array, uniform: Array
    ) -> Array:
        """The model says only on which side of the fit a row should fall, and how often."""
        share = np.where(y < mean, uniform * self.q, 1 - uniform * (1 - self.q))
        return special.ndtri(share.clip(EDGE, 1 - EDGE))
