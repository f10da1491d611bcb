"""A design whose terms inside vc() are candidates, and the formula for a choice among them."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from semivary.formula.design import Design
from semivary.formula.parse import Term
from semivary.formula.problem import index_names, prior_weights
from semivary.smoothing.families import Family
from semivary.smoothing.problem import Columns, Problem


def distinct_terms(design: Design) -> list[Term]:
    return list(dict.fromkeys(design.terms))


def to_candidates(design: Design, family: Family) -> Problem:
    """The design as a `Problem` whose margins are the terms that each term's coding leans on."""
    rows, terms, indexes = design.rows, design.terms, index_names(design)
    number = {term: i for i, term in enumerate(distinct_terms(design))}
    columns = Columns(
        names=tuple(design.names),
        index=np.array([indexes.index(term.index) if term.index else -1 for term in terms]),
        term=np.array([number[term] for term in terms]),
        centred=np.array([term.argument is not None for term in terms]),
        intercept=0 if terms[0].is_intercept else None,
        margins=_leanings(design),
    )
    return Problem(
        y=design.response.values,
        x=rows.matrix,
        columns=columns,
        indexes=tuple(rows.indexes[name] for name in indexes),
        family=family,
        weights=prior_weights(design),
        offset=np.zeros(design.nobs) if rows.offset is None else rows.offset,
        trials=design.response.trials,
        clusters=rows.clusters,
        random=rows.random,
    )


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


def write_formula(design: Design, kinds: Mapping[Term, str]) -> str:
    """Write the model in which each term is "zero", "constant" or "varying".

    Examples
    --------
    >>> design = Design.from_arrays([1, 2, 4], varying=[[0, 1], [1, 3], [0, 2]], index=[1, 2, 3])
    >>> write_formula(design, dict(zip(design.terms, ["constant", "varying", "constant"])))
    'y ~ vc(0 + x1, by=u) + x2'
    """
    formula = design.encoder.formula
    curves: dict[str, list[Term]] = defaultdict(list)
    plain = []
    # Terms that were inside vc() stay ahead of the others, which keeps the coding as it was.
    for term in sorted(kinds, key=lambda term: term.by is None):
        if term.by and kinds[term] == "varying":
            curves[term.by].append(term)
        elif kinds[term] != "zero" and not term.is_intercept:
            plain.append(term.name)
    has_intercept = any(term.is_intercept for term in kinds)
    parts = [] if has_intercept else ["0"]
    for index, inside in curves.items():
        names = [term.name for term in inside if not term.is_intercept]
        names[:0] = ["0"] * (has_intercept and not inside[0].is_intercept)
        parts.append(f"vc({' + '.join(names) or 1}, by={index})")
    parts = [*parts, *plain] or ["1"]
    if formula.cluster:
        parts.append(formula.cluster.text)
    return f"{' + '.join(formula.response)} ~ {' + '.join(parts)}"
