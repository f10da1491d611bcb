"""Whether one fit's mean is a special case of another's, and the test of that."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.inference.ladder import CurveTest
from semivary.inference.restrictions import examine_restriction, parameter_sizes
from semivary.inference.smooth_test import smooth_test
from semivary.models.vcm.fitted import Fitted
from semivary.solve.clustering import lies_within
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.problem import Problem

#: A column lies in the larger model if that leaves less than this share of its spread.
_INSIDE = 1e-4
#: A combination of the larger model's columns under this share of the largest is no column.
_EMPTY = 1e-13


def nested_test(larger: Fitted, smaller: Fitted) -> CurveTest | str | None:
    """Test the smaller mean within the larger fit, or say why not. None if it is not within it."""
    mine, theirs = larger.problem, smaller.problem
    families = [(each.family.label, each.family.link_name) for each in (mine, theirs)]
    if families[0] != families[1]:
        return "no test: the families differ"
    if not (np.allclose(mine.offset, theirs.offset) and np.allclose(mine.weights, theirs.weights)):
        return "no test: the offsets or weights differ"
    if not _same_effects(mine, theirs):
        return "no test: the fixed effects differ"
    if larger.design.encoder.formula.instruments != smaller.design.encoder.formula.instruments:
        return "no test: the instruments differ"
    if larger.design.supports and larger.pilot.layout.size >= len(mine):
        return "no test: the surfaces have a function for every row; see test_zero()"
    with one_thread():
        rows = _restriction(larger, smaller)
        if rows is None:
            return None
        if not len(rows):
            return "no test: the means have one form"
        if mine.family.is_hazard:
            return smooth_test(larger._spline_inference, rows)
        return examine_restriction(larger._spline_inference, rows, larger._textbook_dof)


def _same_effects(first: Problem, second: Problem) -> bool:
    mine, theirs = (each.absorbed.codes if each.absorbed else () for each in (first, second))
    pairs = (mine, theirs), (theirs, mine)
    return all(any(lies_within(a, b) for a in own) for own, other in pairs for b in other)


def _restriction(larger: Fitted, smaller: Fitted) -> Array | None:
    """Rows C, such that the larger model's parameters give a smaller model if C theta = 0."""
    problem, size = larger.problem, parameter_sizes(larger._spline_inference)
    matrix = SplineMatrix(larger.pilot.layout, problem.x, problem.indexes, True)
    gram = matrix.gram(np.ones(len(problem)), np.zeros(len(problem)))[:-1, :-1]
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    real = values > _EMPTY * values.max()
    solver = vectors[:, real] / values[real] @ vectors[:, real].T
    reached = [vectors[:, ~real]]
    for columns in _columns(larger, smaller):
        if columns is None:
            return None
        found, left = np.zeros((len(size), columns.shape[1])), columns
        for _ in range(2):  # the second pass restores the digits that the Gram matrix loses
            found += solver @ (matrix.transpose_dot(left) / size[:, None])
            left = columns - matrix.dot(found / size[:, None])
        if np.any(left.std(axis=0) > _INSIDE * columns.std(axis=0) + 1e-9 * np.abs(columns).max()):
            return None
        if np.abs(left.mean(axis=0)).max() > _INSIDE * np.abs(columns).max():
            return None
        reached.append(found / np.linalg.norm(found, axis=0).clip(1e-300))
    return scipy.linalg.null_space(np.hstack(reached).T, 1e-7).T * size


def _columns(larger: Fitted, smaller: Fitted) -> Iterator[Array | None]:
    """The smaller model's columns, with its curves in the larger one's bases.

    None stands for a curve in an index that the larger model lacks.
    """
    problem, layout = smaller.problem, smaller.pilot.layout
    x, bases = problem.x @ layout.mix, larger.pilot.layout.bases
    if len(problem.columns.constants):
        yield x[:, problem.columns.constants]
    for i, index in enumerate(problem.indexes):
        same = [k for k, own in enumerate(larger.problem.indexes) if np.array_equal(own, index)]
        if not same or bases[same[0]].period != problem.smooth(i).period:
            yield None
            return
        basis = bases[same[0]](index)
        if problem.smooth(i).has_line and not bases[same[0]].has_line:
            basis = np.column_stack([basis, index - index.mean()])
        for j in problem.columns.along(i):
            weights = problem.weights / problem.weights.sum()
            own = basis[:, : layout.sizes[j]] if problem.smooth(i).is_surface else basis
            yield x[:, j, None] * (own - problem.columns.centred[j] * (weights @ own))
