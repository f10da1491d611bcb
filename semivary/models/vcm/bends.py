"""Curves whose variation a bend in a covariate would explain, and the words for that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import listing
from semivary.formula.bends import bent_columns
from semivary.inference.bends import BendScreen, curve_wins, with_bends
from semivary.inference.hypotheses import examine_term
from semivary.models.vcm.curves import CurveTables
from semivary.results.summary import pvalue

#: A curve is found to vary, and a bend to be there, at this level.
_LEVEL = 0.05


@dataclass(frozen=True)
class Doubt:
    """A curve that varies, but not beside bends in the `covariates`.

    `beside` is then its P(constant), and `bend` the smallest of their P(zero), times their number.
    """

    name: str
    index: str
    covariates: tuple[str, ...]
    beside: float
    bend: float

    def __str__(self) -> str:
        terms = " + ".join(f"s({name})" for name in self.covariates)
        bend = f"a bend in {' or '.join(self.covariates)}"
        found = f"beside {terms}, P(constant) is {pvalue(self.beside)}"
        if self.bend < _LEVEL:
            return (
                f"{self.name} need not vary with {self.index}: {bend} explains it "
                f"(p {pvalue(self.bend)}), and {found}"
            )
        return (
            f"the data cannot tell whether {self.name} varies with {self.index}, or there is "
            f"{bend}: {found}"
        )


def find_doubts(tables: CurveTables, selected: bool, others: bool) -> list[Doubt] | None:
    """Test each curve that varies again, beside a bend in its own covariate or, too, in `others`.

    If the curves were `selected`, all count as varying. None if no bend could pass for any.
    """
    fitted, covariates = tables.fitted, _covariates(tables)
    problem, columns, found = fitted.problem, fitted.problem.columns, []
    with one_thread():
        screen = BendScreen(problem)
        suspects: dict[int, list[str]] = {}
        for j in np.flatnonzero(columns.varies & ~columns.centred).tolist():
            # Beside other curves, the intercept's depends on where their covariates are zero.
            arbitrary = j == columns.intercept and len(columns.along(columns.index[j])) > 1
            if not arbitrary and (selected or fitted.tests(j)[0].pvalue < _LEVEL):
                own = [
                    name
                    for name, (k, values) in covariates.items()
                    if (others or k == j)
                    and screen.could_pass(values, problem.x[:, j], columns.index[j])
                ]
                suspects |= {j: own} if own else {}
        names = list(dict.fromkeys(name for own in suspects.values() for name in own))
        inference, values = fitted._spline_inference, [covariates[name][1] for name in names]
        if not names or not (wider := with_bends(inference, values, list(suspects))):
            return None
        for term in np.unique(columns.term[list(suspects)]):
            members = np.flatnonzero(columns.term == term)
            beside = examine_term(wider, members)[0].pvalue
            if beside < _LEVEL:
                continue
            own = list(dict.fromkeys(n for j in members.tolist() for n in suspects.get(j, ())))
            places = len(columns.names) + np.array([names.index(name) for name in own])
            bends = len(own) * np.array([examine_term(wider, j)[1].pvalue for j in places[:, None]])
            varied = fitted.tests(members[0])[0].pvalue < _LEVEL
            if bends.min() < _LEVEL or (varied and not curve_wins(wider, members, places)):
                shown = np.array(own)[bends < _LEVEL] if bends.min() < _LEVEL else own
                name, index = _name(tables, members), fitted.indexes[columns.index[members[0]]]
                found.append(Doubt(name, index, tuple(shown), beside, min(float(bends.min()), 1)))
    return found


def _name(tables: CurveTables, members: Array) -> str:
    own = (c.term for c in tables.coefficients if members[0] in c.weights)
    return listing(dict.fromkeys(own))


def _covariates(tables: CurveTables) -> dict[str, tuple[int, Array]]:
    """The plain numeric covariates that have no curve of their own: their columns, and values."""
    stated, found = tables.stated, {}
    curved = {term.index for term in tables.fitted.design.terms}
    bent = set(bent_columns(stated).values())
    for j, (term, coefficient) in enumerate(zip(stated.terms, tables.coefficients, strict=True)):
        factors = [stated.encoder.factors[code] for code in term.factors]
        plain = len(factors) == 1 and factors[0].levels is None and factors[0].width == 1
        if (
            plain
            and not term.argument
            and coefficient.weights
            and j not in bent
            and term.name not in curved
        ):
            found[term.name] = min(coefficient.weights), stated.rows.matrix[:, j]
    return found


def bend_advice(doubts: Sequence[Doubt]) -> str:
    names = dict.fromkeys(name for doubt in doubts for name in doubt.covariates)
    return f"Add {' + '.join(f's({name})' for name in names)} to the formula."
