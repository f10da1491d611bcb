"""Between a design's terms and a grouping of its columns: what may share, and how it is written."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula import text as scan
from semivary.formula.bends import bent_columns
from semivary.formula.design import Design
from semivary.formula.terms import Term
from semivary.formula.write import write_formula
from semivary.models.grouped.procedure import Grouping, Plan, column_sds
from semivary.models.selection.kinds import KINDS, VARYING, ZERO
from semivary.models.vcm.curves import Coefficient


def inside_columns(design: Design) -> Array:
    """The columns inside ``vc()``."""
    return np.flatnonzero([term.by is not None for term in design.terms])


def member_columns(design: Design) -> Array:
    """The columns that may share a curve: those of plain numeric terms inside ``vc()``.

    The intercept depends on the origin of y, and a factor's curves on its reference level. So
    does the curve of x beside ``x:g``. Beside ``s(x)``, that of x holds the line of both.
    """
    factors = design.encoder.factors
    references = {
        frozenset(code for code in term.factors if factors[code].levels is None)
        for term in design.terms
        if any(factors[code].levels is not None for code in term.factors)
    }

    def may_share(term: Term) -> bool:
        plain = all(
            factors[code].levels is None and factors[code].axis is None and factors[code].width == 1
            for code in term.factors
        )
        return bool(term.by and term.factors and plain) and set(term.factors) not in references

    members = np.flatnonzero([may_share(term) for term in design.terms])
    return members[~np.isin(members, list(bent_columns(design).values()))]


def divisors(design: Design, plan: Plan) -> Array:
    """What each column is divided by before it is added to its group.

    Standard deviations are rounded, since the formula spells them out.
    """
    values = np.ones(len(design.names))
    if plan.standardize:
        exact = column_sds(design.rows.matrix[:, plan.members])
        values[plan.members] = [float(f"{value:.8g}") for value in exact]
    return values


def groups_of(plan: Plan, grouping: Grouping) -> list[tuple[Array, int]]:
    """Each group's columns and kind."""
    flags = (grouping.labels == k for k in range(grouping.labels.max() + 1))
    return [(plan.inside[own], int(grouping.kinds[own][0])) for own in flags]


def _product(term: Term, divisor: float) -> str:
    bare = (
        code if scan.NAME.fullmatch(code) or scan.as_call(code) else f"({code})"
        for code in term.factors
    )
    return " * ".join(bare) + (f" / {divisor:.8g}" if divisor != 1 else "")


def _spelling(design: Design, columns: Array, divide: Array) -> str:
    if len(columns) == 1:
        return design.terms[columns[0]].name
    return f"I({' + '.join(_product(design.terms[j], divide[j]) for j in columns)})"


def _formula(design: Design, varying: Sequence[str], constant: Sequence[str]) -> str:
    parsed = design.encoder.formula
    index = next(term.by for term in parsed.terms if term.by)
    outside = [term.name for term in parsed.terms if not term.by]
    return write_formula(parsed, {index: varying}, [*constant, *outside])


def selected_design(
    design: Design, plan: Plan, grouping: Grouping
) -> tuple[Design, tuple[Coefficient, ...]]:
    """Build the grouped design, and give each stated coefficient in terms of its columns."""
    divide, groups = divisors(design, plan), groups_of(plan, grouping)
    groups = [(columns, kind) for columns, kind in groups if kind != ZERO]
    spelt = [(_spelling(design, columns, divide), kind) for columns, kind in groups]
    varying = [name for name, kind in spelt if kind == VARYING]
    constant = [name for name, kind in spelt if kind != VARYING]
    selected = design.rebuild(_formula(design, varying, constant))

    outside = np.setdiff1d(np.arange(len(design.names)), plan.inside)
    kept = [(np.array([j]), 1 + bool(design.terms[j].index)) for j in outside]
    found = {}
    for columns, kind in (*groups, *kept):
        shares = 1 / divide[columns] if len(columns) > 1 else np.ones(1)
        position = _position(selected, design.rows.matrix[:, columns] * shares, design, columns[0])
        for j, share in zip(columns, shares, strict=True):
            found[j] = KINDS[kind], {position: float(share)}
    coefficients = []
    for j, (name, term) in enumerate(zip(design.names, design.terms, strict=True)):
        label, weights = found.get(j, ("zero", {}))
        coefficients.append(Coefficient(name, term.name, label, term.index, weights))
    return selected, tuple(coefficients)


def _position(selected: Design, parts: Array, design: Design, first: int) -> int:
    """Find the selected design's column that is the sum of `parts`."""
    name, total = design.names[first], parts.sum(axis=1)
    if parts.shape[1] == 1 and name in selected.names:
        candidates = [selected.names.index(name)]
    else:
        candidates = [j for j, other in enumerate(selected.names) if other not in design.names]
    for j in candidates:
        if np.abs(selected.rows.matrix[:, j] - total).max() <= 1e-13 * np.abs(parts).sum(1).max():
            return j
    raise SemivaryError(
        f"The group of {name} cannot be written as a sum of its terms. Put the terms' values in "
        "columns of the data, and name those in the formula."
    )
