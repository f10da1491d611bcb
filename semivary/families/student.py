"""Errors with heavy tails: Student's t, whose degrees of freedom are estimated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from semivary._arrays import Array
from semivary.families.base import Family
from semivary.families.shaped import Location, average_leverage, tied_share, typical_size

#: The degrees of freedom run from Cauchy's to where the errors are as good as normal.
_DF_RANGE = (1.0, 200.0)
#: The width stays above this share of the residuals' typical size, whatever the ties.
_NARROWEST = 1e-3
#: With this share of equal responses, the likelihood favours a spike on their value.
_MANY_TIES = 0.35


@dataclass(frozen=True, eq=False)
class StudentT(Location):
    """y = eta + width * t / sqrt(weight), where t has `df` degrees of freedom."""

    df: float = 4.0

    name, aliases, label = "t", ("student", "student_t", "scat"), "t"
    n_shapes = 1

    @property
    def dispersion(self) -> float:
        return self.width**2

    def _loss(self, residuals: Array) -> Array:
        return (self.df + 3) * self.dispersion * np.log1p((residuals / self.width) ** 2 / self.df)

    def _pull(self, residuals: Array) -> Array:
        return (self.df + 3) * residuals / (self.df + (residuals / self.width) ** 2)

    def refit_shape(self, y: Array, mean: Array, weights: Array, edf: float) -> Family:
        """Maximum likelihood, on residuals that are restored to the size of the errors."""
        errors = self._restored(np.sqrt(weights) * (y - mean), average_leverage(edf, len(y)), 0.5)
        unit = typical_size(errors, y)
        squares = (errors / unit) ** 2

        def misfit(logs: Array) -> tuple[float, Array]:
            df, ratios = np.exp(logs[0]), squares * np.exp(-2 * logs[1] - logs[0])
            tails, shares = np.log1p(ratios).mean(), (df + 1) * np.mean(ratios / (1 + ratios))
            value = (df + 1) * tails + logs[0] + 2 * logs[1] + 2 * special.betaln(df / 2, 0.5)
            gammas = special.digamma(df / 2) - special.digamma((df + 1) / 2)
            return value, np.array([df * (tails + gammas) - shares + 1, 2 - 2 * shares])

        found = optimize.minimize(
            misfit,
            np.log([self.df, self.width / unit or 0.5]),
            jac=True,
            method="L-BFGS-B",
            bounds=np.log([_DF_RANGE, (_NARROWEST, 10)]),
            options={"ftol": 1e-15, "gtol": 1e-9},
        )
        return self._with(df=np.exp(found.x[0]), width=unit * np.exp(found.x[1]))

    def statistics(self, y: Array, mean: Array, deviance: float) -> dict[str, float]:
        return {"Df of t": self.df, "Width of t": self.width}

    def caution(self, y: Array, mean: Array, edf: float, name: str) -> str | None:
        value, share = tied_share(y, 0.5)
        if share < _MANY_TIES:
            return None
        return (
            f"{name} is {value:g} in {np.mean(y == value):.0%} of the rows, so a t fit may take "
            "the others for outliers. Use family='gaussian'; or 'tweedie', for amounts with zeros."
        )

    def loglike(
        self, y: Array, mean: Array, weights: Array, scale: float, trials: Array | None = None
    ) -> float:
        tails = (self.df + 1) * np.log1p(weights * (y - mean) ** 2 / (scale * self.df))
        sizes = np.log(self.df * scale / weights) + 2 * special.betaln(self.df / 2, 0.5)
        return -0.5 * float(np.sum(tails + sizes))

    def cdf(self, value: Array, mean: Array, scale: float | Array, weights: Array) -> Array:
        return special.stdtr(self.df, (value - mean) * np.sqrt(weights / scale))
