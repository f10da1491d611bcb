"""From formula text to a `Formula`: which terms are constant, varying, smooth or random."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from semivary.errors import SemivaryError, listing
from semivary.formula import text as scan
from semivary.formula.algebra import SPECIALS, Product, Sum, expand, refuse_specials, tidy
from semivary.formula.distributed import CUMULATIVE, read_lags
from semivary.formula.foreign import refuse_bars, refuse_second_tilde, smooth_advice
from semivary.formula.pairs import codes_of, is_place, read_pair, unbracketed
from semivary.formula.surv import surv_of
from semivary.terms.spline import ORDER

_USAGE = {
    "vc": "vc(x1 + x2, by=u), where the coefficients of x1 and x2 vary with the index u. Its "
    "other options are period= and n_basis=",
    "s": "s(z), s(age, year) or s(place(east, north)), and perhaps period= or n_basis=",
    "cluster": "cluster(id), cluster(id, random=x1 + x2), cluster(id, random=s(u)) or "
    "cluster(id, time=t)",
    "subgroup": "subgroup(s(z) + x)",
    "absorb": "absorb(state + year), with columns of labels; absorb(state:year) crosses them",
    "instrument": "instrument(x1 + x2, using=z1 + z2), where x1 and x2 stand in the formula too",
    "survey": "survey(w), or survey(w, strata=h, psu=p, fpc=n) with any of those three",
}


@dataclass(frozen=True)
class Term:
    """One term of the mean. The intercept has no factors and no argument.

    Attributes
    ----------
    factors : tuple of str
        The expressions that multiply.
    by : str or None
        The index that the coefficient varies with.
    argument : str or None
        The z of ``s(z)``. With factors, the index of their second curve, which is centred.
    subgroup : bool
        Whether the term stands inside ``subgroup()``.
    """

    factors: Product = ()
    by: str | None = None
    argument: str | None = None
    subgroup: bool = False

    @property
    def is_lags(self) -> bool:
        """``lags()`` makes two terms: a centred curve, and the constant that is its sum."""
        return any(map(read_lags, (self.argument, *self.factors)))

    @property
    def name(self) -> str:
        if self.is_lags:
            return self.argument or self.factors[0] + CUMULATIVE
        smooth = [f"s({unbracketed(self.argument)})"] if self.argument else []
        return ":".join([*self.factors, *smooth]) or "Intercept"

    @property
    def is_intercept(self) -> bool:
        return not self.factors and not self.argument

    @property
    def index(self) -> str | None:
        """What this term's curve is a function of; None for a constant coefficient."""
        return self.by or self.argument

    @property
    def place(self) -> str:
        if self.by:
            return f"varying with {self.by}"
        return "inside subgroup()" if self.subgroup else "constant"


@dataclass(frozen=True)
class ClusterTerm:
    """The parts of ``cluster()``. `label` is None for a single series, ``cluster(time=t)``.

    `place` counts the formula's earlier ones.
    """

    text: str
    label: str | None
    random: tuple[Term, ...]
    time: str | None
    place: int = 0


@dataclass(frozen=True)
class SurveyTerm:
    """The expressions in ``survey()``."""

    text: str
    weights: str
    strata: str | None = None
    psu: str | None = None
    fpc: str | None = None


@dataclass(frozen=True)
class Cycle:
    """A periodic index: the texts of its expression and of its period."""

    code: str
    period: str

    @property
    def long_name(self) -> str:
        """What it is called in a formula that uses its expression as another index too."""
        return f"{self.code} mod " + self.period.strip("'\"")


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `response` has two entries for successes and failures.

    Terms know an index by name. That is its expression, unless `cycles` says otherwise.
    `cluster` is the main cluster() term, which lags and serial errors stay within.
    `absorbed` holds the terms of absorb(); `endogenous` and `instruments`, those of instrument().
    """

    text: str
    response: tuple[str, ...]
    terms: tuple[Term, ...]
    cluster: ClusterTerm | None
    cycles: dict[str, Cycle] = field(default_factory=dict)
    others: tuple[ClusterTerm, ...] = ()
    absorbed: tuple[Product, ...] = ()
    endogenous: tuple[Product, ...] = ()
    instruments: tuple[Product, ...] = ()
    #: Each ``n_basis=``, by the name of its term.
    sizes: dict[str, int] = field(default_factory=dict)
    survey: SurveyTerm | None = None
    #: The ``place()`` that stands as a term.
    place: str | None = None

    def is_endogenous(self, term: Term) -> bool:
        return any(set(term.factors) == set(product) for product in self.endogenous)

    @property
    def clusters(self) -> tuple[ClusterTerm, ...]:
        """All cluster() terms, the main one first."""
        return (self.cluster, *self.others) if self.cluster else ()

    def led_by(self, main: ClusterTerm) -> Formula:
        """The same formula with another main cluster() term."""
        return replace(self, cluster=main, others=tuple(c for c in self.clusters if c != main))

    @property
    def map(self) -> str | None:
        """The place over which errors may be correlated: the term's, or else the first index's."""
        places = (t.index for t in self.terms if t.index and is_place(self.code_of(t.index)))
        return self.place or next(places, None)

    def code_of(self, index: str) -> str:
        """The expression of an index."""
        return self.cycles[index].code if index in self.cycles else index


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
    absorbed, (endogenous, instruments) = _absorbed(outer), _instrumented(outer)
    survey, place = _surveyed(outer), _placed(outer)
    sized: dict[Term, int] = {}
    terms, clusters = _right_side(outer, dot, cycles, sized)
    _check_instrumented(terms, endogenous, instruments)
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
    survey = survey and _with_clusters(survey, clusters)
    parts = main, cycles, tuple(clusters[1:]), absorbed, endogenous, instruments, sizes, survey
    return Formula(" ".join(formula.split()), response, terms, *parts, place)


def _taken(outer: Sum, function: str) -> list[tuple[str, list[str], dict[str, str]]]:
    """Remove the calls of one function from a sum; give the text and the arguments of each."""
    calls = []
    for key, product in list(outer.products.items()):
        if (special := _special(product)) and special[0] == function:
            calls.append((outer.products.pop(key)[0], *special[1:]))
    return calls


def _products(text: str, code: str, function: str) -> list[Product]:
    inner = expand(text, ()) if text else Sum()
    if not inner.products or inner.intercept is not None or inner.removed:
        raise _misuse(code, function)
    for product in inner.products.values():
        if special := _special(product):
            raise SemivaryError(f"{special[0]}() cannot stand inside {function}().")
    return list(inner.products.values())


def _once(products: Sequence[Product]) -> tuple[Product, ...]:
    return tuple({frozenset(product): product for product in products}.values())


def _absorbed(outer: Sum) -> tuple[Product, ...]:
    found: list[Product] = []
    for code, positional, named in _taken(outer, "absorb"):
        if len(positional) != 1 or named or "[" in positional[0] or "^" in positional[0]:
            raise _misuse(code, "absorb")
        found += (tuple(map(_label, each)) for each in _products(positional[0], code, "absorb"))
    return _once(found)


def _label(code: str) -> str:
    """Every column inside absorb() holds labels, so C() says nothing more."""
    call = scan.as_call(code)
    return tidy(scan.arguments(call[1])[0][0]) if call and call[0] == "C" and call[1] else code


def _instrumented(outer: Sum) -> tuple[tuple[Product, ...], tuple[Product, ...]]:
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
        raise _misuse(code, "instrument")
    own, using = (_products(text, code, "instrument") for text in (positional[0], named["using"]))
    return tuple(own), tuple(using)


def _surveyed(outer: Sum) -> SurveyTerm | None:
    if not (calls := _taken(outer, "survey")):
        return None
    code, positional, named = calls[0]
    if len(calls) > 1 or len(positional) != 1 or set(named) - {"strata", "psu", "fpc"}:
        raise _misuse(code, "survey")
    if not all(parts := [*positional, *named.values()]) or any("+" in part for part in parts):
        raise SemivaryError(
            f"Each part of {scan.shorten(code)} takes one column. Of a design in several stages, "
            "give the first stage's strata and PSUs."
        )
    labels = {key: (_single if key == "fpc" else _crossed)(text) for key, text in named.items()}
    return SurveyTerm(code, _single(positional[0]), **labels)


def _placed(outer: Sum) -> str | None:
    """Remove a ``place()`` term from a sum, and give its name."""
    names = []
    for key, product in list(outer.products.items()):
        if len(product) == 1 and is_place(product[0]):
            names.append(_index(outer.products.pop(key)[0]))
    if len(set(names)) > 1:
        raise SemivaryError(f"The errors are correlated over one map, not {listing(names)}.")
    return names[0] if names else None


def _with_clusters(survey: SurveyTerm, clusters: Sequence[ClusterTerm]) -> SurveyTerm:
    """Without ``psu=``, any clusters are the PSUs."""
    labels = [cluster.label for cluster in clusters if cluster.label]
    if len(labels) > 1:
        raise SemivaryError("survey() takes one clustering. Name the outermost as its psu=.")
    return replace(survey, psu=labels[0]) if labels and not survey.psu else survey


def _check_instrumented(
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


def _special(product: Product) -> tuple[str, list[str], dict[str, str]] | None:
    call = scan.as_call(product[0]) if len(product) == 1 and product[0][-1] == ")" else None
    if call is None or call[0] not in SPECIALS:
        return None
    return call[0], *scan.arguments(call[1])


def _misuse(code: str, function: str) -> SemivaryError:
    return SemivaryError(f"Cannot read {scan.shorten(code)!r}. Write {_USAGE[function]}.")


def _single(code: str) -> str:
    refuse_specials(code)
    return tidy(code)


def _plain(product: Product, inside: str, cycles: dict[str, Cycle]) -> Term:
    """Read an ordinary term or ``s(z)``."""
    special = _special(product)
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
        raise _misuse(product[0], "s")
    if inside and "n_basis" in named:
        raise SemivaryError(f"s() takes no n_basis= inside {inside}(). Pass n_basis= to fit().")
    if inside and read_pair(positional[0]):
        raise SemivaryError(f"Inside {inside}(), s() takes one variable. For a surface, use vcm.")
    return Term(argument=_periodic(_index(positional[0]), named, cycles))


def _right_side(
    outer: Sum, dot: Sequence[str], cycles: dict[str, Cycle], sizes: dict[Term, int]
) -> tuple[tuple[Term, ...], list[ClusterTerm]]:
    """Also enter any periodic indexes in `cycles`, and any ``n_basis=`` in `sizes`."""
    terms: list[Term] = []
    intercepts: list[Term] = []
    clusters: list[ClusterTerm] = []
    for product in outer.products.values():
        function, positional, named = _special(product) or ("", [], {})
        before = len(terms), len(intercepts)
        size = _size(named.pop("n_basis", None)) if function in ("vc", "s") else 0
        if function == "cluster":
            clusters.append(
                replace(_cluster(product[0], positional, named, dot, cycles), place=len(clusters))
            )
        elif function in ("vc", "subgroup"):
            options = [{"by"}, {"by", "period"}] if function == "vc" else [set()]
            if len(positional) != 1 or set(named) not in options:
                raise _misuse(product[0], function)
            place = Term(subgroup=True)
            if function == "vc":
                place = Term(by=_periodic(_index(named["by"]), named, cycles))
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


def _index(code: str) -> str:
    if read_lags(code):
        raise SemivaryError(f"{code} is a curve already. Write it as a term of its own.")
    if pair := read_pair(code):
        return pair.name
    if not code or len(scan.split(code, "+")) > 1:
        raise SemivaryError(
            f"by= takes one index, not {code!r}. Use one vc() per index, by=(a, b) or "
            "by=place(east, north) for a surface, or by=I(...) for a sum."
        )
    return _single(code)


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
        raise _misuse(code, "cluster")
    time = _single(named["time"]) if "time" in named else None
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
    return ClusterTerm(code, _crossed(positional[0]), (*intercept, *slopes), time)


def _crossed(label: str) -> str:
    if not all(parts := [part for _, part in scan.split(label, ":")]):
        raise _misuse(f"cluster({label})", "cluster")
    return ":".join(map(_single, parts))
