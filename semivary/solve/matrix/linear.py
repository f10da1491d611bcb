"""The least squares problem of one step, whatever the rows must first be cleared of."""

from __future__ import annotations

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.solve.matrix.instrumented import FirstStage, InstrumentedMatrix
from semivary.solve.matrix.products import Linear, SplineMatrix
from semivary.solve.matrix.swept import SweptMatrix
from semivary.solve.problem import Problem


def linear_model(
    problem: Problem,
    matrix: SplineMatrix,
    weights: Array,
    response: Array,
    first_stage: FirstStage | None = None,
) -> Linear:
    """`Linear.of`, with any fixed effects swept out, and any instruments in the place of B."""
    if problem.filter is not None and (problem.absorbed or problem.instruments):
        raise SemivaryError("Rows with fixed effects or instruments cannot be filtered.")
    if problem.absorbed:
        sweep = problem.absorbed.at(weights)
        weights, matrix, response = sweep.weights, SweptMatrix.of(matrix, sweep), sweep(response)
    if first_stage is not None:
        matrix = InstrumentedMatrix(matrix, problem, first_stage, weights)
    return Linear.of(problem, matrix, weights, response)
