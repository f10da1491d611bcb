"""From formula text to a `Formula`: which terms are constant, varying, smooth or random."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from semivary.errors import SemivaryError, listing
from semivary.formula import text as scan
from semivary.formula.algebra import Product, Sum, expand, refuse_specials, tidy
from semivary.formula.calls import misuse, read_expression, read_index, read_labels, special_call
from semivary.formula.design_terms import (
    check_instrumented,
    take_absorbed,
    take_instruments,
    take_place,
    take_survey,
    with_clusters,
)
from semivary.formula.distributed import read_lags
from semivary.formula.foreign import refuse_bars, refuse_second_tilde, smooth_advice
from semivary.formula.pairs import codes_of, is_place, read_pair
from semivary.formula.surv import surv_of
from semivary.formula.terms import ClusterTerm, Cycle, Formula, Term
from semivary.terms.spline import ORDER


def parse(
    formula: str,
    columns: Sequence[str] = (),
    reserved: Collection[str] = (),
    parent: Formula | None = None,
) -> Formula:
    """Parse a formula. ``.`` takes the `columns` that are neither `reserved` nor mentioned.

    One that was derived from a `parent` keeps its names for the indexes.

    Examples
    --------
    >>> [(term.name, term.by) for term in parse("y ~ vc(x, by=u) + z").terms]
    [('Intercept', 'u'), ('x', 'u'), ('z', None)]
    """
    if not isinstance(formula, str):
        raise SemivaryError(
            f"The formula comes first and is text such as 'y ~ vc(x, by=u)', "
            f"not a {type(formula).__name__}."
        )
    sides = [side for _, side in scan.split(scan.without_backticks(formula), "~")]
    refuse_second_tilde(sides)
    if len(sides) != 2 or not all(sides):
        raise SemivaryError(
            f"A formula is a response, one ~ and the terms, as in 'y ~ vc(x, by=u)'; "
            f"got {scan.shorten(formula)!r}."
        )
    left, right = sides
    refuse_bars(left, right)
    used = {each.name for each in scan.references(f"{left} ~ {right}") if not each.called}
    dot = [column for column in columns if column not in used and column not in reserved]

    call = scan.as_call(left)
    if call and call[0] == "cbind":
        counts = (c if scan.NAME.fullmatch(c) else f"I({c})" for c in scan.arguments(call[1])[0])
        raise SemivaryError(
            f"cbind() is R's spelling. For successes + failures, write {' + '.join(counts)} ~ ..."
        )
    refuse_specials(left)
    response = tuple(tidy(piece) for _, piece in scan.split(left, "+"))
    if len(response) > 2 or any(len(scan.split(code, "-*/:")) > 1 for code in response):
        raise SemivaryError(
            f"The response must be one expression, or successes + failures. For arithmetic "
            f"write I({left})."
        )
    if surv := surv_of(formula):
        response, right = (surv.event,), surv.with_baseline(right)
    cycles: dict[str, Cycle] = {}
    outer = expand(right, dot)
    absorbed, (endogenous, instruments) = take_absorbed(outer), take_instruments(outer)
    survey, place = take_survey(outer), take_place(outer)
    sized: dict[Term, int] = {}
    terms, clusters = _right_side(outer, dot, cycles, sized)
    check_instrumented(terms, endogenous, instruments)
    if absorbed and not (terms and terms[0].is_intercept):
        raise SemivaryError("absorb() holds an intercept, so leave out the 0 or the - 1.")
    explaining = (*terms, *(term for cluster in clusters for term in cluster.random))
    names = _short_names(explaining, cycles, parent.cycles if parent else {})
    sizes = {
        new.name: sized[t]
        for t, new in zip(terms, _renamed(terms, names), strict=True)
        if t in sized
    }
    terms = _renamed(terms, names)
    clusters = [replace(cluster, random=_renamed(cluster.random, names)) for cluster in clusters]
    cycles = {names.get(name, name): cycle for name, cycle in cycles.items()}
    used = {code for term in explaining for code in (*term.factors, term.by, term.argument) if code}
    used |= {cycle.code for cycle in cycles.values()}
    used |= {part for code in (*used, place) if code for part in codes_of(code)}
    used |= {code for product in (*absorbed, *instruments) for code in product}
    used |= {tidy(call.covariate) for call in map(read_lags, used) if call}
    if both := [code for code in response if code in used]:
        raise SemivaryError(
            f"{listing(both)} is the response, so it cannot be a term or an index as well. "
            f"For its earlier values write lag({both[0]})."
        )
    clusters.sort(key=lambda cluster: cluster.time is None)
    main = clusters[0] if clusters else None
    survey = survey and with_clusters(survey, clusters)
    parts = main, cycles, tuple(clusters[1:]), absorbed, endogenous, instruments, sizes, survey
    return Formula(" ".join(formula.split()), response, terms, *parts, place)


def _short_names(
    terms: Sequence[Term], cycles: Mapping[str, Cycle], kept: Collection[str]
) -> dict[str | None, str]:
    """Call a cycle by its expression, if no other index has that and its name is not `kept`."""
    names = {name for term in terms for name in (term.by, term.argument) if name}
    codes = [cycles[name].code if name in cycles else name for name in names]
    return {
        name: cycle.code
        for name, cycle in cycles.items()
        if name in names and codes.count(cycle.code) == 1 and name not in kept
    }


def _renamed(terms: Sequence[Term], names: Mapping[str | None, str]) -> tuple[Term, ...]:
    return tuple(
        replace(t, by=names.get(t.by, t.by), argument=names.get(t.argument, t.argument))
        for t in terms
    )


def _periodic(code: str, named: Mapping[str, str], cycles: dict[str, Cycle]) -> str:
    """The name of an index, which is entered in `cycles` if its call gives a period."""
    if "period" not in named:
        return code
    cycle = Cycle(code, tidy(named["period"]))
    cycles[cycle.long_name] = cycle
    return cycle.long_name


def _plain(product: Product, inside: str, cycles: dict[str, Cycle]) -> Term:
    """Read an ordinary term or ``s(z)``."""
    special = special_call(product)
    if lagged := list(filter(read_lags, product)):
        raise SemivaryError(
            f"{lagged[0]} must stand as a term of its own. For an effect in some rows only, take "
            "the lags of a product, as in lags(x * summer, 14)."
        )
    if maps := [code for code in product if is_place(code)]:
        raise SemivaryError(
            f"{maps[0]} is an index, or a term of its own. For an effect that varies over the "
            f"map, write vc(x, by={maps[0]})."
        )
    if special is None:  # a column called Intercept must not pass for the intercept
        return Term(('Q("Intercept")',) if product == ("Intercept",) else product)
    function, positional, named = special
    if function != "s":
        raise SemivaryError(f"{function}() cannot stand inside {inside}().")
    variables = [p for p in positional if p and not p[0].isdigit() and len(scan.split(p, "+")) == 1]
    if len(variables) == len(positional) == 2 and not set(named) - {"period", "n_basis"}:
        positional = [f"({', '.join(positional)})"]
    if (
        len(positional) != 1
        or set(named) - {"period", "n_basis"}
        or len(scan.split(positional[0], "+")) > 1
    ):
        if advice := smooth_advice(positional, named):
            raise SemivaryError(f"{scan.shorten(product[0])} is mgcv's spelling. {advice}")
        raise misuse(product[0], "s")
    if inside and "n_basis" in named:
        raise SemivaryError(f"s() takes no n_basis= inside {inside}(). Pass n_basis= to fit().")
    if inside and read_pair(positional[0]):
        raise SemivaryError(f"Inside {inside}(), s() takes one variable. For a surface, use vcm.")
    return Term(argument=_periodic(read_index(positional[0]), named, cycles))


def _right_side(
    outer: Sum, dot: Sequence[str], cycles: dict[str, Cycle], sizes: dict[Term, int]
) -> tuple[tuple[Term, ...], list[ClusterTerm]]:
    """Also enter any periodic indexes in `cycles`, and any ``n_basis=`` in `sizes`."""
    terms: list[Term] = []
    intercepts: list[Term] = []
    clusters: list[ClusterTerm] = []
    for product in outer.products.values():
        function, positional, named = special_call(product) or ("", [], {})
        before = len(terms), len(intercepts)
        size = _size(named.pop("n_basis", None)) if function in ("vc", "s") else 0
        if function == "cluster":
            clusters.append(
                replace(_cluster(product[0], positional, named, dot, cycles), place=len(clusters))
            )
        elif function in ("vc", "subgroup"):
            options = [{"by"}, {"by", "period"}] if function == "vc" else [set()]
            if len(positional) != 1 or set(named) not in options:
                raise misuse(product[0], function)
            place = Term(subgroup=True)
            if function == "vc":
                place = Term(by=_periodic(read_index(named["by"]), named, cycles))
            inner = expand(positional[0], dot)
            if inner.intercept and outer.intercept is False:
                raise SemivaryError(
                    f"The formula removes the intercept, but {scan.shorten(product[0])} asks for "
                    "it. Leave out the outer 0 to keep it, or the inner 1 to remove it."
                )
            if inner.intercept is not False and outer.intercept is not False:
                intercepts.append(place)
            elif not inner.products:
                raise SemivaryError(f"{scan.shorten(product[0])} holds no terms.")
            for inside in inner.products.values():
                term = replace(
                    _plain(inside, function, cycles), by=place.by, subgroup=place.subgroup
                )
                terms.append(_beside(term, terms))
        elif len(product) == 1 and read_lags(product[0]):
            terms += [Term(argument=product[0]), Term(product)]
        else:
            terms.append(_plain(product, "", cycles))
        own = terms[before[0] :]
        for term in intercepts[before[1] :]:  # the first vc() of an index sizes its intercept
            own += [term, Term(argument=term.by)] * (term not in intercepts[: before[1]])
        sizes |= dict.fromkeys(own, size) if size else {}
    if len(clusters) > 1:
        _check_together(clusters)
    if outer.intercept is not False:
        first, *later = intercepts or [Term()]
        # Only one curve can carry the level, so the intercept of a later vc() is centred.
        terms = [first, *terms, *(Term(argument=t.by) for t in later if t.by and t.by != first.by)]
    return _distinct(terms, outer.removed), clusters


def _beside(term: Term, earlier: Sequence[Term]) -> Term:
    """Only one curve of a covariate can carry its level, so that in a later index is centred."""
    same = (t for t in earlier if t.by and set(t.factors) == set(term.factors) and not t.argument)
    if term.by and term.factors and not term.argument and any(t.by != term.by for t in same):
        return Term(term.factors, argument=term.by)
    return term


def _size(text: str | None) -> int:
    if text is not None and not (text.isascii() and text.isdigit() and int(text) >= ORDER):
        raise SemivaryError(
            f"n_basis in a formula must be written as a whole number from {ORDER} up, not {text!r}."
        )
    return int(text or 0)


def _check_together(clusters: Sequence[ClusterTerm]) -> None:
    labels, timed = [c.label for c in clusters], [c for c in clusters if c.time]
    if None in labels or len(timed) > 1:
        raise SemivaryError(
            "Give time= to one cluster(), that whose rows form a series, as in "
            "cluster(school) + cluster(pupil, time=t)."
        )
    if twice := [label for k, label in enumerate(labels) if label in labels[:k]]:
        raise SemivaryError(
            f"{twice[0]} has more than one cluster(). Write all its effects in one, as in "
            f"cluster({twice[0]}, random=x1 + x2)."
        )
    mixed = any(c.random for c in clusters)
    if mixed and timed and not timed[0].random:
        raise SemivaryError(
            f"Beside random effects, the cluster() with time= needs some too. Leave random=0 out "
            f"of {scan.shorten(timed[0].text)}."
        )


def _distinct(terms: list[Term], removed: list[Product]) -> tuple[Term, ...]:
    """Drop repeats, and refuse a term that is given two roles."""
    seen: dict[tuple[frozenset[str], str | None], Term] = {}
    for term in terms:
        first = seen.setdefault((frozenset(term.factors), term.argument), term)
        if first.place != term.place:
            raise SemivaryError(
                f"{term.name} is both {first.place} and {term.place}. Keep one: a curve "
                "already includes its constant part."
            )
    for product in removed:
        kept = seen.get((frozenset(product), None))
        if kept and kept.place != "constant":
            raise SemivaryError(
                f"'- {kept.name}' does not reach inside the brackets. Subtract it there."
            )
    return tuple(seen.values())


def _cluster(
    code: str,
    positional: list[str],
    named: dict[str, str],
    dot: Sequence[str],
    cycles: dict[str, Cycle],
) -> ClusterTerm:
    series = not positional and set(named) == {"time"}
    if not series and (len(positional) != 1 or set(named) - {"random", "time"}):
        raise misuse(code, "cluster")
    time = read_expression(named["time"]) if "time" in named else None
    if series:
        return ClusterTerm(code, None, (), time)
    if len(scan.split(positional[0], "+-*/|")) > 1:
        raise SemivaryError(
            f"cluster() takes one column of labels, not {positional[0]!r}. For nested or crossed "
            "clusters write cluster(a) + cluster(b), where each label names one cluster in all the "
            "data."
        )
    random = expand(named.get("random", "1"), dot)
    slopes = [_plain(product, "cluster", cycles) for product in random.products.values()]
    intercept = [] if random.intercept is False else [Term()]
    return ClusterTerm(code, read_labels(positional[0]), (*intercept, *slopes), time)
