"""An AR(1) filter for the errors, estimated together with the curves.

Curves in time absorb slow-moving errors, so their residuals understate the serial
correlation. Choosing rho by REML, jointly with the smoothing, allows for that.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from semivary._arrays import (
    Array,
    blocks,
)
from semivary.inference.covariance.timeline import Timeline
from semivary.settings.inference import LARGEST_RHO
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.penalty.newton import Penalised
from semivary.solve.penalty.reml import solve_reml


def prewhiten(
    line: Timeline, matrix: SplineMatrix, root_weights: Array, response: Array
) -> tuple[Array, float]:
    """Return the innovations, and rho. `response` is the working one, less any fitted levels."""
    size, n = matrix.layout.size, len(response)
    follows = line.previous(np.ones(n)) > 0
    # The filtered Gram matrix is plain - rho * lagged + rho^2 * inner.
    inner_rows = (line.following(np.ones(n)) > 0) * 1.0 - ~follows
    plain = matrix.gram(root_weights**2, response)
    lagged, inner = np.zeros((2, size + 1, size + 1))
    for part in blocks(size + 1, 2**22 // n):
        unit = np.eye(size + 1)[:, part]
        columns = (matrix.dot(unit[:-1]) + response[:, None] * unit[-1]) * root_weights[:, None]
        for gram, applied in (
            (lagged, line.previous(columns)),
            (inner, columns * inner_rows[:, None]),
        ):
            applied *= root_weights[:, None]
            gram[:-1, part], gram[-1, part] = matrix.transpose_dot(applied), response @ applied

    def solve(rho: float) -> Penalised:
        gram = plain - rho * (lagged + lagged.T) + rho**2 * inner
        return solve_reml(gram, matrix.layout.penalty_of, n, None)

    rho = optimize.minimize_scalar(
        lambda rho: solve(rho).criterion - (~follows).sum() * np.log1p(-(rho**2)),
        bounds=(-LARGEST_RHO, LARGEST_RHO),
        method="bounded",
        options={"xatol": 1e-3},
    ).x
    fit = solve(rho)
    residuals = root_weights * (response - matrix.dot(fit.params))
    innovations = residuals - rho * line.previous(residuals)
    return innovations * np.sqrt(n / (n - fit.edf.sum())), float(rho)
