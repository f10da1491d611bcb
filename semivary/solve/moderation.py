"""Many groups' variances, drawn together by empirical Bayes on the log scale (Smyth 2004)."""

from __future__ import annotations

import numpy as np
from scipy import special

from semivary._arrays import Array


def moderated_logs(variances: Array, dof: Array, present: Array) -> tuple[Array, Array]:
    """The groups' log variances about their mean, and the share of each that is no chance."""
    half = dof / 2
    logs, by_chance = (
        np.log(variances) - special.digamma(half) + np.log(half),
        special.polygamma(1, half),
    )
    weights = present / (by_chance + by_chance.min())
    logs -= np.average(logs, weights=weights)
    real = max(np.average(logs**2 - by_chance, weights=weights**2), 0)
    return logs, present * real / (real + by_chance)
