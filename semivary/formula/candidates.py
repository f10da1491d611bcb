"""A design whose terms inside vc() are candidates, and the formula for a choice among them."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping

from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.problem import to_problem
from semivary.formula.terms import Term
from semivary.formula.write import write_formula
from semivary.solve.problem import Problem


def distinct_terms(design: Design) -> list[Term]:
    return list(dict.fromkeys(design.terms))


def to_candidates(design: Design, family: Family) -> Problem:
    """The design as a `Problem` whose margins are the terms that each term's coding leans on."""
    return to_problem(design, family, _leanings(design))


def _leanings(design: Design) -> tuple[tuple[int, ...], ...]:
    """For each term, the candidates without which patsy would code it differently.

    Among terms with the same numeric factors, each set of categorical factors is coded by the
    first term that holds it, lowest order first. So x:g has contrasts only while x is there.
    """
    terms, factors = distinct_terms(design), design.encoder.factors
    order = sorted(range(len(terms)), key=lambda t: (len(terms[t].factors), terms[t].by is None))
    owners: dict[frozenset[str], int] = {}
    leanings: list[tuple[int, ...]] = [()] * len(terms)
    for t in (t for t in order if not terms[t].argument):
        categorical = [code for code in terms[t].factors if factors[code].levels is not None]
        numeric = frozenset(terms[t].factors).difference(categorical)
        found = {
            owners.setdefault(numeric.union(subset), t)
            for size in range(len(categorical) + 1)
            for subset in itertools.combinations(categorical, size)
        }
        leanings[t] = tuple(sorted(other for other in found - {t} if terms[other].by))
    return tuple(leanings)


def formula_of_kinds(design: Design, kinds: Mapping[Term, str]) -> str:
    """Write the model in which each term is "zero", "constant" or "varying".

    Examples
    --------
    >>> design = Design.from_arrays([1, 2, 4], varying=[[0, 1], [1, 3], [0, 2]], index=[1, 2, 3])
    >>> formula_of_kinds(design, dict(zip(design.terms, ["constant", "varying", "constant"])))
    'y ~ vc(0 + x1, by=u) + x2'
    """
    varying: dict[str, list[str]] = defaultdict(list)
    plain: list[str] = []
    # Terms that were inside vc() stay ahead of the others, which keeps the coding as it was.
    for term in sorted(kinds, key=lambda term: term.by is None):
        if kinds[term] != "zero":
            (varying[term.by] if term.by and kinds[term] == "varying" else plain).append(term.name)
    return write_formula(design.encoder.formula, varying, plain)
