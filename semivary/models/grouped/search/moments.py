"""The sums of squares from which every grouping of spline coefficients is scored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from semivary._arrays import Array, blocks, check_memory, matrix_root
from semivary.settings.smoothing import SEARCH_SIZE
from semivary.solve.equations import EquationPrecision, Equations
from semivary.solve.mixed.precision import precision_of
from semivary.solve.problem import Problem

#: Added to the Gram matrix's diagonal, relative to it, so that a covariate that is zero over
#: part of the index does no harm.
_RIDGE = 1e-9
#: A direction counts as absent when it is this much shorter than the longest.
_ABSENT = 1e-10
#: Rows are expanded into spline columns this many at a time.
_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class Moments:
    """Z'Z, Z'y and y'y, for Z the covariates times a basis, with the other terms projected out.

    Attributes
    ----------
    gram : ndarray, (covariates, size, covariates, size)
    right : ndarray, (covariates, size)
    kept : int
        The degrees of freedom of the other terms.
    favours_zero : bool
        Whether the criterion gives the zero group its head start.
    """

    gram: Array
    right: Array
    total: float
    nobs: int
    kept: int
    favours_zero: bool = True

    @property
    def size(self) -> int:
        """Basis functions per curve. The first is the constant."""
        return self.right.shape[1]


def _bases(problem: Problem, size: int) -> list[Array]:
    """A surface gets twice the shapes of a curve."""
    each = enumerate(problem.indexes)
    return [problem.smooth(i).orthonormal(u, (size - 1) * u.ndim + 1) for i, u in each]


def _expansion(problem: Problem, order: Array, bases: list[Array]) -> Callable[[Any], Array]:
    """What gives some rows of the columns in this `order`, each times its basis; and then y."""
    columns, x = problem.columns, problem.x
    own = {j: bases[i] for j, i in enumerate(columns.index) if i >= 0}
    for j in np.flatnonzero(columns.is_additive & columns.varies).tolist():
        if (index := problem.indexes[columns.index[j]]).ndim == 2:  # it holds what the rest leave
            size = max(min(SEARCH_SIZE, len(problem) // 4), own[j].shape[1])
            own[j] = problem.smooth(columns.index[j]).orthonormal(index, size)

    def expand(rows: Any) -> Array:
        parts = [
            x[rows, j, None] * (own[j][rows, int(columns.centred[j]) :] if j in own else 1)
            for j in order
        ]
        return np.column_stack([*parts, problem.y[rows]])

    return expand


def equation_precision(problem: Problem, size: int) -> EquationPrecision | None:
    """The equations of the ungrouped model, on which all groupings are scored under `errors`."""
    if problem.errors is None:
        return None
    check_memory(
        len(problem) * problem.x.shape[1] * size,
        "Grouping under correlated or uneven noise",
        "Group a sample of the rows, or pass reweight=True.",
        copies=4,
    )
    expand = _expansion(problem, np.arange(problem.x.shape[1]), _bases(problem, size))
    return EquationPrecision(
        Equations(problem.errors, problem.weights), expand(slice(None))[:, :-1]
    )


def spline_moments(
    problem: Problem,
    members: Array,
    size: int,
    covariance: Array | None = None,
    equations: EquationPrecision | None = None,
) -> Moments:
    """Expand the columns in `members`, which share an index, and project out all others.

    The problem is taken as linear and without offset. `covariance` is that of the random
    effects, over the scale. With `equations`, the sums are theirs.
    """
    others = np.setdiff1d(np.arange(problem.x.shape[1]), members)
    bases = _bases(problem, size)
    plain = _expansion(problem, np.append(others, members), bases)
    if equations is None:
        upper = _triangle(problem, plain, covariance)
    else:
        parts = blocks(len(problem), _BLOCK)
        upper = np.sum([equations.loadings[rows].T @ plain(rows) for rows in parts], axis=0)
        upper = np.vstack([upper, np.sqrt(equations.rest) * np.eye(upper.shape[1])[-1]])

    shape = (len(members), bases[problem.columns.index[members[0]]].shape[1])
    split = upper.shape[1] - shape[0] * shape[1] - 1
    span, rest = _span(upper[:, :split]), upper[:, split:]
    rest = rest - span @ (span.T @ rest)
    sums = rest.T @ rest
    gram = sums[:-1, :-1] + np.diag(_RIDGE * sums.diagonal()[:-1])
    right, total = sums[-1, :-1].reshape(shape), float(sums[-1, -1])
    return Moments(gram.reshape(*shape, *shape), right, total, problem.free_rows, span.shape[1])


def _triangle(problem: Problem, plain: Callable[[Any], Array], covariance: Array | None) -> Array:
    """R of the QR decomposition of the whitened rows."""
    expand = plain
    if problem.filter is not None:
        white = problem.filter.after(problem.weights)

        def expand(rows: Any) -> Array:
            part, read = white.part(rows)
            return part @ plain(read)

    root = None if covariance is None else matrix_root(covariance)
    precision = precision_of(problem, problem.weights, root)
    upper, parts = expand(slice(0, 0)), list(blocks(len(problem), _BLOCK))
    shared = root is not None or problem.absorbed
    totals = precision.totals_in_parts(expand, parts) if shared else None
    for rows in parts:
        stack = np.vstack([upper, precision.whiten(expand(rows), totals, rows)])
        upper = scipy.linalg.qr(stack, mode="r", check_finite=False)[0][: stack.shape[1]]
    return upper


def _span(matrix: Array) -> Array:
    if not matrix.shape[1]:
        return matrix
    lengths = np.linalg.norm(matrix, axis=0)
    return scipy.linalg.orth(matrix / np.where(lengths > 0, lengths, 1), _ABSENT)
