"""The formula for the subgroups' shares."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.formula.design import Design
from semivary.formula.encoder import Rows
from semivary.formula.expression import references
from semivary.formula.parse import parse
from semivary.formula.table import DataTable
from semivary.models.subgroup.mixture.columns import first_rows
from semivary.solve.standardise import check_rank, triangle


def is_constant(formula: Any) -> bool:
    return isinstance(formula, str) and formula.strip("~ ") == "1"


def membership_design(design: Design, formula: Any) -> tuple[Design, Design]:
    """Return the model's design and the formula's, on the rows that are complete in both."""
    if not isinstance(formula, str) or "~" in formula.strip()[1:] or not formula.strip("~ "):
        raise SemivaryError(
            f"membership must be the right side of a formula, such as 'age + sex', not {formula!r}."
        )
    parsed, right = design.encoder.formula, formula.strip().removeprefix("~").strip()
    whole = f"{' + '.join(parsed.response)} ~ {right}"
    asked = parse(whole)
    if asked.cluster or any(term.index or term.subgroup for term in asked.terms):
        raise SemivaryError(
            f"membership takes ordinary terms, as in 'age + sex', not {formula!r}. For a curve, "
            "write bs(age, df=3)."
        )
    if len(asked.terms) < 2 or not asked.terms[0].is_intercept:
        raise SemivaryError(
            f"membership needs named terms, and keeps its intercept, so it cannot be {formula!r}. "
            "For constant shares, write '1'."
        )
    lagged = parsed.cluster and any(r.name == "lag" and r.called for r in references(right))
    built = design.rebuild(
        whole + (f" + {parsed.cluster.text}" if lagged and parsed.cluster else ""), design.used
    )
    _refuse_response(built)
    if built.nobs < design.nobs:
        dropped = {
            why: design.dropped.get(why, 0) + built.dropped.get(why, 0)
            for why in design.dropped | built.dropped
        }
        design = replace(design.rebuild(only=built.used), dropped=dropped)
    _check_columns(built, design)
    return design, replace(built, encoder=replace(built.encoder, arguments={}))


def _refuse_response(built: Design) -> None:
    def columns(codes: Any) -> set[str]:
        inputs = (built.encoder.expressions[code].inputs for code in codes)
        return {name for each in inputs for name in each if isinstance(name, str)}

    response, traits = columns(built.encoder.formula.response), columns(built.encoder.factors)
    if response <= traits:
        raise SemivaryError(
            f"membership cannot use the response, {listing(sorted(response))}: the shares are the "
            "chances of each subgroup before the response is seen."
        )


def _check_columns(built: Design, design: Design) -> None:
    matrix, subjects = built.rows.matrix, design.rows.clusters
    check_constant(matrix[:, 1:], subjects, built)
    matrix = matrix[first_rows(subjects)]
    if 2 * matrix.shape[1] > len(matrix):
        raise SemivaryError(
            f"membership has {matrix.shape[1]:,} coefficients for each subgroup, more than "
            f"{len(matrix):,} subjects can carry. Remove terms."
        )
    try:
        check_rank(triangle(matrix, np.ones(len(matrix))), built.names, True)
    except SemivaryError as error:
        raise SemivaryError(f"In membership, {error}") from None


def check_constant(traits: Array, subjects: Array | None, membership: Design) -> None:
    """Refuse a trait that changes within a subject."""
    if subjects is None:
        return
    gaps = np.abs(traits - traits[first_rows(subjects)][subjects]).max(axis=0)
    changing = np.flatnonzero(gaps > 1e-9 * np.abs(traits).max(axis=0))
    if len(changing):
        names = dict.fromkeys(membership.terms[j + 1].name for j in changing)
        raise SemivaryError(
            f"A subject stays in one subgroup, so the terms of membership cannot change between "
            f"its rows, but {listing(names)} do{'es' * (len(names) == 1)}. Use each subject's "
            "first or mean value."
        )


def membership_text(membership: Design) -> str:
    """The formula's terms, for the summary."""
    return " + ".join(dict.fromkeys(term.name for term in membership.terms[1:]))


def new_traits(membership: Design, table: DataTable, rows: Rows) -> Array:
    """The traits of rows that have been coded for the mean; NaN where one is missing."""
    used = ~np.isnan(rows.scatter(np.zeros(len(rows))))
    coded = membership.encoder.encode(table, clusters=False, only=used)
    return coded.scatter(coded.matrix)[used, 1:]
