"""Taking from a sum the terms that state the study's design, and are no part of the mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from semivary.errors import SemivaryError, listing
from semivary.formula import text as scan
from semivary.formula.algebra import Product, Sum, expand, has_dot, tidy
from semivary.formula.calls import misuse, read_expression, read_index, read_labels, special_call
from semivary.formula.pairs import is_place
from semivary.formula.terms import ClusterTerm, SurveyTerm, Term


def _taken(outer: Sum, function: str) -> list[tuple[str, list[str], dict[str, str]]]:
    """Remove the calls of one function from a sum; give the text and the arguments of each."""
    calls = []
    for key, product in list(outer.products.items()):
        if (special := special_call(product)) and special[0] == function:
            calls.append((outer.products.pop(key)[0], *special[1:]))
    return calls


def _products(text: str, code: str, function: str) -> list[Product]:
    inner = expand(text, ()) if text else Sum()
    if has_dot(text) or not inner.products or inner.intercept is not None or inner.removed:
        raise misuse(code, function)
    for product in inner.products.values():
        if special := special_call(product):
            raise SemivaryError(f"{special[0]}() cannot stand inside {function}().")
    return list(inner.products.values())


def _once(products: Sequence[Product]) -> tuple[Product, ...]:
    return tuple({frozenset(product): product for product in products}.values())


def take_absorbed(outer: Sum) -> tuple[Product, ...]:
    found: list[Product] = []
    for code, positional, named in _taken(outer, "absorb"):
        if len(positional) != 1 or named or "[" in positional[0] or "^" in positional[0]:
            raise misuse(code, "absorb")
        found += (tuple(map(_label, each)) for each in _products(positional[0], code, "absorb"))
    return _once(found)


def _label(code: str) -> str:
    """Every column inside absorb() holds labels, so C() says nothing more."""
    call = scan.as_call(code)
    return tidy(scan.arguments(call[1])[0][0]) if call and call[0] == "C" and call[1] else code


def take_instruments(outer: Sum) -> tuple[tuple[Product, ...], tuple[Product, ...]]:
    calls = _taken(outer, "instrument")
    if not calls:
        return (), ()
    if len(calls) > 1:
        raise SemivaryError(
            "Every instrument serves every endogenous term, so write them in one call, as in "
            "instrument(x1 + x2, using=z1 + z2)."
        )
    code, positional, named = calls[0]
    if len(positional) != 1 or set(named) != {"using"}:
        raise misuse(code, "instrument")
    own, using = (_products(text, code, "instrument") for text in (positional[0], named["using"]))
    return tuple(own), tuple(using)


def take_survey(outer: Sum) -> SurveyTerm | None:
    if not (calls := _taken(outer, "survey")):
        return None
    code, positional, named = calls[0]
    if len(calls) > 1 or len(positional) != 1 or set(named) - {"strata", "psu", "fpc"}:
        raise misuse(code, "survey")
    if not all(parts := [*positional, *named.values()]) or any("+" in part for part in parts):
        raise SemivaryError(
            f"Each part of {scan.shorten(code)} takes one column. Of a design in several stages, "
            "give the first stage's strata and PSUs."
        )
    labels = {
        key: (read_expression if key == "fpc" else read_labels)(text) for key, text in named.items()
    }
    return SurveyTerm(code, read_expression(positional[0]), **labels)


def take_place(outer: Sum) -> str | None:
    """Remove a ``place()`` term from a sum, and give its name."""
    names = []
    for key, product in list(outer.products.items()):
        if len(product) == 1 and is_place(product[0]):
            names.append(read_index(outer.products.pop(key)[0]))
    if len(set(names)) > 1:
        raise SemivaryError(f"The errors are correlated over one map, not {listing(names)}.")
    return names[0] if names else None


def with_clusters(survey: SurveyTerm, clusters: Sequence[ClusterTerm]) -> SurveyTerm:
    """Without ``psu=``, any clusters are the PSUs."""
    labels = [cluster.label for cluster in clusters if cluster.label]
    if len(labels) > 1:
        raise SemivaryError("survey() takes one clustering. Name the outermost as its psu=.")
    return replace(survey, psu=labels[0]) if labels and not survey.psu else survey


def check_instrumented(
    terms: Sequence[Term], endogenous: Sequence[Product], instruments: Sequence[Product]
) -> None:
    stated = {frozenset(term.factors) for term in terms}
    for product in endogenous:
        if frozenset(product) not in stated:
            raise SemivaryError(
                f"instrument() names {':'.join(product)}, which is not a term of the formula. Add "
                "it too, inside vc() if its effect varies."
            )
    for product in instruments:
        if frozenset(product) in stated:
            raise SemivaryError(
                f"{':'.join(product)} is both a term and an instrument. using= takes only the "
                "excluded instruments: exogenous terms are their own."
            )
