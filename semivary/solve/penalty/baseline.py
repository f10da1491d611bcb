"""The shapes in which a baseline hazard is left unpenalised.

One is the log of time. It is the shape of every Weibull hazard, and near zero it is too steep for
any prior of smooth curves.

Those at risk change as time passes, so every covariate follows time a little, and picks up what
smoothing leaves of the baseline. As in `confounding`, the baseline is therefore freed too in
the shape of each covariate's mean among those at risk. A constant ratio then rests on comparisons
within risk sets, as Cox's does. A shape that explains next to nothing stays smoothed.
"""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array, different, inverse_root
from semivary.solve.layout import Layout
from semivary.solve.problem import Problem

#: Relative to its information, each coordinate gets this ridge, so that no shape rests on nothing.
RIDGE = 1e-3


def baseline_directions(problem: Problem, layout: Layout, gram: Array) -> Array:
    """Directions among the parameters, as columns. The intercept is the first column."""
    return np.column_stack([_log_time(problem, layout, gram), _risk_set_means(layout, gram)])


def _log_time(problem: Problem, layout: Layout, gram: Array) -> Array:
    """With an information of one. It is matched between the rows too, and cut off near zero."""
    i, own = layout.columns.index[0], np.flatnonzero(layout.column_of == 0)
    middles, basis = different(problem.indexes[i]), layout.bases[i]
    ends = basis.grid(2)
    known, origin = np.concatenate([ends[:1], middles, ends[1:]]), min(ends[0], 0)
    times = np.interp(np.arange(4 * len(known) - 3) / 4, np.arange(len(known)), known)
    logs = np.log((times - origin).clip((middles[0] - origin) / np.e))
    functions = basis(times) @ layout.naturals[i][:, : len(own)]
    sizes = np.linalg.norm(functions, axis=0)
    shape = np.linalg.lstsq(functions / sizes, logs, rcond=1e-6)[0] / sizes
    square = gram[np.ix_(own, own)]
    shape[0] -= square[0] @ shape / square[0, 0]
    direction = np.zeros(layout.size)
    direction[own[1:]] = shape[1:] / np.sqrt(shape @ square @ shape)
    return direction


def _risk_set_means(layout: Layout, gram: Array) -> Array:
    """Each has the information of the share of a covariate that time explains."""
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
