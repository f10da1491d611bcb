"""A quantile of the response, by the smoothed check loss of Fasiolo and others (2021)."""

from __future__ import annotations

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.families.base import EDGE, Family
from semivary.families.shaped import Location, average_leverage, tied_share, typical_size

#: With this share of the responses equal to the quantile, it has no density there.
_MANY_TIES = 0.15
#: With fewer rows than this beyond the quantile, its errors cannot be estimated.
_FEWEST_BEYOND = 10
#: The share of rows below the fit is amiss if it is off by this much, and so many standard errors.
_NOTABLE, _CLEAR = 0.02, 3.0
#: The width stays above this share of the residuals' typical size, whatever the ties.
_NARROWEST = 1e-3
#: All rows together have at least this slope; one row that is on the fit has a quarter.
_FLATTEST = 0.01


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
    >>> family = sv.families.Quantile(0.9)
    >>> dear = sv.vcm("medv ~ vc(rm + nox, by=lstat) + ptratio", boston, family=family).fit()
    >>> round(float((dear.resid < 0).mean()), 1)
    0.9
    """

    q: float
    _: KW_ONLY
    density: float = 0.0

    name = "quantile"
    is_lumpy, has_distribution = True, False

    def __post_init__(self, link: Any) -> None:
        super().__post_init__(link)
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
        residuals = np.sqrt(weights) * (y - mean)
        leverage = average_leverage(max(edf, 1), len(y))
        width = self._best_width(self._restored(residuals, leverage, 1), leverage, y)
        return self._with(width=width, density=self._slope(residuals / width, leverage) / width)

    def _best_width(self, errors: Array, leverage: float, y: Array) -> float:
        """Fasiolo's width, (9 leverage f / (pi^4 f'^2))^(1/3), for a density f at the quantile.

        f is read off the errors' quantiles, short of the far end of each tail. f' / f^2 is a
        normal density's, kept off zero in the manner of Hall and Sheather (1988).
        """
        z = special.ndtri(self.q)
        share = (9 / np.pi**4 * leverage * np.exp(-(z**2)) / (2 * np.pi) / (z**2 + 1)) ** (1 / 3)
        levels = np.clip(self.q + np.array([-3, 3]) * share, self.q / 4, 1 - (1 - self.q) / 4)
        sparsity = np.ptp(np.quantile(errors, levels)) / np.ptp(levels)
        return float(max(share * sparsity, _NARROWEST * typical_size(errors, y)))

    def _slope(self, scaled: Array, leverage: float) -> float:
        """The mean slope of the pull, for residuals in widths.

        A fit draws the nearest rows onto itself, so their slopes s overstate it. They count as
        s / (1 + k s), where k makes their leverages add up (Donoho and Montanari 2016).
        """
        level = optimize.brentq(  # zero, once a fit with an intercept has converged
            lambda c: special.expit(c - scaled).mean() - self.q,
            scaled.min() - 40,
            scaled.max() + 40,
        )
        above = special.expit(scaled - level)
        slopes = above * (1 - above) + _FLATTEST / len(scaled)
        log_k = optimize.brentq(
            lambda log_k: special.expit(log_k + np.log(slopes)).mean() - leverage, -40, 40
        )
        return float(leverage / np.exp(log_k) / (1 - leverage))

    def shape_dof(self, n: int) -> float:
        """The density is a kernel estimate, whose log has a variance of 1 / (6 n width density)."""
        return max(3 * n * self.width * self.density, 2)

    def statistics(self, y: Array, mean: Array, deviance: float) -> dict[str, float]:
        return {
            "Mean check loss": deviance / len(y),
            "Share below the fit": float(np.mean(y < mean)),
        }

    def caution(self, y: Array, mean: Array, edf: float, name: str) -> str | None:
        value, share = tied_share(y, self.q)
        if share >= _MANY_TIES:
            return (
                f"{name} is {value:g} in {np.mean(y == value):.0%} of the rows, so its "
                f"{self.label} moves in steps, and errors and tests do not hold. Fit its mean: "
                "family='poisson' for counts, or 'tweedie' for amounts with zeros."
            )
        if (beyond := len(y) * min(self.q, 1 - self.q)) < _FEWEST_BEYOND - 1e-9:
            return (
                f"Only about {beyond:.2g} of the {len(y):,} rows lie beyond the {self.label}, too "
                "few for its errors and tests to hold. Choose a level nearer to 0.5."
            )
        below, error = np.mean(y < mean), np.sqrt(self.q * (1 - self.q) / len(y))
        on_fit = edf / len(y)  # these rows may fall on either side
        if abs(below - self.q) > max(_NOTABLE, _CLEAR * error) + on_fit / 2:
            return (
                f"{below:.0%} of the rows lie below the fitted {self.label}, so the model misses "
                f"some of its shape. Add curves, or fit a transform of {name} such as its log."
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
