"""Heavy tails and outliers: finding them, and bounding their influence."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.settings.noise import OUTLIER_LEVEL, TAIL_DOFS


@dataclass(frozen=True)
class Tails:
    """The t distribution that fits standardised residuals best."""

    dof: float
    centre: float
    width: float

    def pseudo_residuals(self, residuals: Array) -> Array:
        """Cox's (1983) pseudo-residuals: least squares on them is a step of the robust fit.

        They average zero, so under skewed errors the fit stays near the mean, not the mode.
        """
        z = (residuals - self.centre) / self.width
        score, slope = z / (self.dof + z**2), (self.dof - z**2) / (self.dof + z**2) ** 2
        return self.width * (score - score.mean()) / max(slope.mean(), 0.1 / self.dof)


def find_tails(residuals: Array) -> Tails | None:
    """A t distribution, if it beats the normal by more than the BIC charges, with a margin."""
    if (n := len(residuals)) < 20:
        return None
    variance, centred = float(residuals.var()), residuals - residuals.mean()
    if not np.mean((centred**2) ** 2) > variance**2 * (3 + np.sqrt(24 / n)):
        return None
    best, gain, centre, square = None, np.log(n) + 2, float(np.median(residuals)), variance
    for dof in reversed(TAIL_DOFS):
        for _ in range(6):
            weights = 1 / (dof + (residuals - centre) ** 2 / square)
            weights /= weights.sum()
            centre = float(weights @ residuals)
            square = max(float(weights @ (residuals - centre) ** 2), 1e-4 * variance)
        misfit = (dof + 1) * np.log1p((residuals - centre) ** 2 / square / dof).mean()
        misfit += np.log(square * dof) + 2 * special.betaln(dof / 2, 0.5)
        if (value := n * (np.log(2 * np.pi * variance) + 1 - misfit)) > gain:
            best, gain = Tails(dof, centre, float(np.sqrt(square))), value
    return best


def find_outliers(residuals: Array) -> Array:
    """The positions of residuals that normal errors like the bulk of them would not give."""
    return np.flatnonzero(np.abs(residuals - np.median(residuals)) > outlier_bound(residuals))


def bulk_sd(residuals: Array) -> float:
    """The standard deviation, were all like the middle three quarters."""
    return float(np.quantile(np.abs(residuals - np.median(residuals)), 0.75) / special.ndtri(0.875))


def outlier_bound(residuals: Array) -> float:
    return float(-special.ndtri(OUTLIER_LEVEL / 2 / len(residuals))) * bulk_sd(residuals)
