"""Covariates that change only once in time, as a policy does that reaches all rows at one date."""

from __future__ import annotations

import numpy as np

from semivary.models.vcm.fitted import Fitted

#: Most columns are ruled out on this many rows.
_GLANCE = 50


def single_changes(fitted: Fitted) -> list[int]:
    """The columns that have one value before some time, and another from then on."""
    times, x, found = fitted.noise.times, fitted.problem.x, []
    if times is None or not fitted.indexes:
        return []
    for j in range(x.shape[1]):
        if len(np.unique(x[:: max(len(x) // _GLANCE, 1), j])) <= 2:
            early = x[:, j] == x[times.argmin(), j]
            once = not early.all() and times[early].max() < times[~early].min()
            found += [j] * bool(once and np.ptp(x[~early, j]) == 0)
    return found
