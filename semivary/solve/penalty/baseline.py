"""Keeping the smoothing of a baseline hazard out of the hazard ratios.

Those at risk change as time passes, so every covariate follows time a little, and picks up what
smoothing leaves of the baseline. As in `confounding`, the baseline is therefore left unpenalised in
the shape of each covariate's mean among those at risk. A constant ratio then rests on comparisons
within risk sets, as Cox's does. A shape that explains next to nothing stays smoothed.
"""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array, inverse_root
from semivary.solve.layout import Layout

#: Relative to its information, each coordinate gets this ridge, so that no shape rests on nothing.
RIDGE = 1e-3


def risk_set_directions(layout: Layout, gram: Array) -> Array:
    """As columns. Each has the information of the share of a covariate that time explains."""
    baseline = layout.column_of == layout.columns.intercept
    covariates = np.flatnonzero(~layout.columns.varies[layout.column_of])
    if not len(covariates):
        return np.zeros((layout.size, 0))
    own, whole = np.flatnonzero(baseline), gram[np.ix_(covariates, covariates)]
    ridge = RIDGE * (layout.floored(gram.diagonal()[:-1]) * layout.is_shape)[own]
    across, level = gram[np.ix_(own, covariates)], gram[own[0], covariates]
    shapes = np.linalg.solve(gram[np.ix_(own, own)] + np.diag(ridge), across)
    whole = whole - np.outer(level, level) / gram[own[0], own[0]]
    directions = np.zeros((layout.size, len(covariates)))
    directions[own[1:]] = shapes[1:] @ inverse_root(whole).T
    return directions
