"""Residuals that heavy tails and outliers have not distorted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semivary._arrays import Array
from semivary.noise.residuals import MOST_REML_ROWS, Residuals
from semivary.noise.tails import Tails, find_tails
from semivary.solve.spline import fit_spline

#: A fit takes this many robust steps, after which it no longer bends towards an outlier.
_STEPS = 3


@dataclass(frozen=True, eq=False)
class Robust:
    """The residuals of a robust fit; and their Pearson values with the `tails` drawn in."""

    residuals: Residuals
    tails: Tails | None
    pseudo_residuals: Array


def robust_residuals(residuals: Residuals, variances: Array | float) -> Robust:
    """Start from the `residuals` of a fit whose rows of weight one have these `variances`."""
    noisy, fit, tails = residuals.problem, residuals.fit, None
    deviations = np.broadcast_to(np.sqrt(variances), len(noisy))
    if fit.family.is_linear:
        tails = find_tails(residuals.within[residuals.sample] / deviations[residuals.sample])
    if tails and residuals.clusters is not None:
        # Small clusters' residuals are narrow, so beside them large clusters' look like tails.
        rows, corrected, _ = residuals.corrected
        even = corrected / deviations[rows]
        tails = tails if 2 * len(rows) < len(noisy) or find_tails(even) else None
    if tails is None:
        return Robust(residuals, None, residuals.pearson)

    def pseudo_residuals(residuals: Residuals, tails: Tails) -> Array:
        shared = residuals.pearson - residuals.within
        return shared + deviations * tails.pseudo_residuals(residuals.within / deviations)

    # A surface's many shapes are too costly to fit again, and outliers are judged beside them.
    quick = len(noisy) <= MOST_REML_ROWS and not any(b.is_surface for b in fit.layout.bases)
    for step in range(_STEPS if quick else 0):
        y = fit.eta + pseudo_residuals(residuals, tails) / np.sqrt(noisy.weights)
        errors = noisy.errors
        if errors is not None:  # the errors' level does not adjust itself to the new response
            share = np.mean((pseudo_residuals(residuals, tails) / deviations) ** 2)
            share /= np.mean((residuals.pearson / deviations) ** 2)
            errors = replace(errors, level=errors.level * float(share))
        robust = replace(noisy, y=y, errors=errors)
        size, earlier = fit.layout.usual_size, fit if step else None
        fit = fit_spline(robust, scale=None, n_basis=size, start=fit.eta, earlier=earlier, near=fit)
        residuals = Residuals(noisy, fit)
        tails = find_tails(residuals.within / deviations) or tails
    return Robust(residuals, tails, pseudo_residuals(residuals, tails))
