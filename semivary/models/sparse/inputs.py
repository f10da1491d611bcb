"""What `sparse_vcm` refuses before it selects, and what it warns of afterwards."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.problem import index_names
from semivary.models.sparse.procedure import PENALISED
from semivary.models.sparse.published.elimination import MOST_CURVES
from semivary.models.sparse.terms import Terms
from semivary.solve.problem import Problem
from semivary.solve.standardise import check_rank, triangle

#: All columns are checked for collinearity up to this many, and up to half the rows. Beyond that
#: it is slow or bound to occur, and only twins of the selected columns are looked for.
_MOST_CHECKED = 200
#: Two columns are twins when their correlation is this close to one.
_TWINS = 1e-10
#: With fewer rows than this, no criterion can tell a curve from noise.
_FEWEST_ROWS = 10


def check_method(design: Design, family: Family, method: str, smoother: str) -> None:
    """Refuse a model that a kernel method, or a kernel refit, cannot honour."""
    if method == "search" and smoother == "spline":
        return
    curves = sum(term.by is not None for term in design.terms)
    standard = family.is_linear or bool(family.canonical_link)
    reasons = {
        "works within windows of one index, so it cannot fit s() or several vc()": (
            len(index_names(design)) > 1 or any(term.argument for term in design.terms)
        ),
        "fits random effects for a Gaussian response only": (
            method not in PENALISED and design.rows.random is not None and not family.is_linear
        ),
        "takes rows to be independent, so it cannot fit cluster()": (
            method in PENALISED and design.rows.clusters is not None
        ),
        "leaves out whole clusters, so it takes one cluster()": (
            method not in PENALISED and bool(design.rows.others)
        ),
        "fits no random curves": method == "cv" and bool(design.encoder.curves),
        "has windows that do not wrap, so it cannot fit period=": (
            method in PENALISED and bool(design.encoder.formula.cycles)
        ),
        "is for linear Gaussian, Poisson and binomial models": method in PENALISED and not standard,
        f"starts with every candidate varying, so it takes at most {MOST_CURVES}, and one for "
        f"every four rows; this model has {curves:,}": (
            method == "cv" and curves > min(MOST_CURVES, design.nobs / 4)
        ),
    }
    for reason, applies in reasons.items():
        if applies and method == "search":
            raise SemivaryError(f"The kernel smoother {reason}. Use smoother='spline'.")
        if applies:
            raise SemivaryError(f"method={method!r} {reason}. Use method='search'.")


def check_columns(design: Design, problem: Problem) -> None:
    """Refuse too few rows, and collinear terms, between which any choice would be arbitrary."""
    columns, n = problem.columns, len(problem)
    checked = Terms(columns).lowest[columns.term] > 0
    if n < _FEWEST_ROWS + checked.sum():
        raise SemivaryError(
            f"{n:,} rows are too few to select from: sparse_vcm needs {_FEWEST_ROWS}, and one more "
            f"for each of the {checked.sum():,} coefficients that are always kept."
        )
    if len(checked) <= min(_MOST_CHECKED, n / 2):
        checked[:] = True
    chosen = np.flatnonzero(checked & ~columns.centred)
    x, names = problem.x[:, chosen], [columns.names[j] for j in chosen]
    if (
        columns.intercept is not None
        and columns.varies[0]
        and problem.smooth(columns.index[0]).has_line
    ):
        index = problem.indexes[columns.index[0]]
        x = np.insert(x, 1, index - index.mean(), axis=1)
        names.insert(1, f"the Intercept's curve in {index_names(design)[columns.index[0]]}")
    check_rank(triangle(x, problem.weights), names, columns.intercept is not None)


def twin_cautions(problem: Problem, kinds: Array) -> list[str]:
    """Name the selected columns that an unselected one reproduces."""
    columns = problem.columns
    selected = kinds[columns.term] > 0
    x = problem.x - (problem.x.mean(axis=0) if columns.intercept is not None else 0)
    x /= np.sqrt(np.einsum("ij,ij->j", x, x)).clip(np.finfo(float).tiny)
    alike = (np.abs(x[:, selected].T @ x) > 1 - _TWINS) & ~selected
    return [
        f"{columns.names[j]} is collinear with {listing(np.take(columns.names, twins))}, so the "
        "choice between them is arbitrary. Remove all but one."
        for j, row in zip(np.flatnonzero(selected), alike, strict=True)
        if len(twins := np.flatnonzero(row))
    ]
