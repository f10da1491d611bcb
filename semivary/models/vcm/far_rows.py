"""New rows that are unlike any fitted row near their value of the index.

Each covariate may lie inside its range while their combination does not. The variance of the
row's prediction, which is its leverage, shows it.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from semivary._arrays import Array
from semivary.errors import listing, warn
from semivary.formula.encoder import Rows
from semivary.formula.support import Support
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.problem import Problem
from semivary.solve.spline import SplineFit

#: A row is far at this many times the largest variance of a fitted row, and of the 99th percentile.
#: The second keeps the warning rare where the covariates have long tails.
_BEYOND_ALL, _BEYOND_MOST = 2.0, 6.0


class FarRows:
    """Knows how uncertain the fitted rows' own predictions are."""

    def __init__(self, problem: Problem, fit: SplineFit, supports: Mapping[str, Support]) -> None:
        self.fit, self.supports = fit, supports
        self.ranges = [  # a cycle has no ends to lie beyond
            (-np.inf, np.inf) if problem.smooth(i).period else (u.min(axis=0), u.max(axis=0))
            for i, u in enumerate(problem.indexes)
        ]
        own = self._variance(problem.x, problem.indexes)
        self.limit = max(_BEYOND_ALL * own.max(), _BEYOND_MOST * np.quantile(own, 0.99))

    def _variance(self, x: Array, indexes: tuple[Array, ...]) -> Array:
        return SplineMatrix(self.fit.layout, x, indexes).quadratic(self.fit.inverse)

    def warn(self, rows: Rows, indexes: tuple[Array, ...], names: list[str]) -> None:
        """Rows beyond the range of an index have a warning of their own."""
        far = self._variance(rows.matrix, indexes) > self.limit
        for values, (low, high) in zip(indexes, self.ranges, strict=True):
            far &= ((low <= values) & (values <= high)).reshape(len(far), -1).all(axis=1)
        for name, support in self.supports.items():
            far[far] = ~support.is_far(rows.indexes[name][far])
        if count := int(far.sum()):
            labels = listing(map(str, rows.used_labels[far]), 5)
            warn(
                f"{f'Rows {labels} lie' if count > 1 else f'Row {labels} lies'} far from the data: "
                f"no fitted row has such covariates at a similar {listing(names)}. The prediction "
                "is an extrapolation there; get_prediction() shows how uncertain it is."
            )
