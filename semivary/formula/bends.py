"""Which ``s(x)`` terms stand beside a term that gives x a slope, and so have no linear part."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.formula.design import Design

#: A column is the same quantity if a line in the argument leaves less than this share of it.
_SAME = 1e-10
#: Most columns are ruled out on this many rows.
_GLANCE = 200


def bent_columns(design: Design) -> dict[str, int]:
    """The argument of each such term, and the column that holds its slope."""
    found, matrix = {}, design.rows.matrix
    carried = {term.by for term in design.terms}
    for name in (term.argument for term in design.terms if term.argument and not term.factors):
        axis = design.encoder.axes[name]
        if name not in carried and not axis.period and not axis.shape:
            values, step = design.rows.indexes[name], max(len(matrix) // _GLANCE, 1)
            near = np.flatnonzero(_unexplained(matrix[::step], values[::step]) < _SAME)
            same = near[_unexplained(matrix[:, near], values) < _SAME]
            if slopes := [int(j) for j in same if np.ptp(matrix[:, j])]:
                found[name] = slopes[0]
    return found


def _unexplained(columns: Array, values: Array) -> Array:
    """The share of each column's variance that a line in the values leaves; zero if it has none."""
    columns, values = columns - columns.mean(axis=0), values - values.mean()
    left = columns - np.outer(values, values @ columns / max(values @ values, 1e-300))
    return np.sum(left**2, axis=0) / np.sum(columns**2, axis=0).clip(1e-300)
