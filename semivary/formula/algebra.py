"""patsy's term algebra, applied one summand at a time so that a sum may be of any length."""

from __future__ import annotations

import tokenize
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import patsy

from semivary.errors import SemivaryError, warn
from semivary.formula import text as scan
from semivary.formula.foreign import refuse_operators

#: Calls that shape the model. They are read, never evaluated.
SPECIALS = ("vc", "s", "cluster", "subgroup", "absorb", "instrument", "survey")

#: patsy recurses once per summand, so longer sums reach it in brackets of this many.
_LONGEST_SUM = 50
#: Crossing this many terms gives 65,535, which is more than any fit can carry.
_MOST_CROSSED = 16

Product = tuple[str, ...]


@dataclass
class Sum:
    """The terms of a sum, in order. A special call is a product of that one call.

    `intercept` is True or False where the text says so, and otherwise None.
    """

    products: dict[frozenset[str], Product] = field(default_factory=dict)
    intercept: bool | None = None
    removed: list[Product] = field(default_factory=list)

    def add(self, other: Sum) -> None:
        for key, product in other.products.items():
            self.products.setdefault(key, product)
        self.removed += other.removed
        if other.intercept is not None:
            self.intercept = other.intercept

    def subtract(self, other: Sum) -> None:
        self.removed += [p for key, p in other.products.items() if not self.products.pop(key, None)]
        if other.intercept is not None:
            self.intercept = not other.intercept


def _of(products: Sequence[Product]) -> Sum:
    return Sum({frozenset(product): product for product in products})


def tidy(code: str) -> str:
    """Space an expression the way patsy does in its coefficient names."""
    if scan.NAME.fullmatch(code):
        return code
    try:
        return patsy.EvalFactor(code).code
    except Exception as error:
        raise SemivaryError(f"{code!r} is not a valid expression.") from error


def expand(text: str, dot: Sequence[str]) -> Sum:
    """Expand formula text into its terms; `dot` holds the columns that ``.`` stands for."""
    total, negative = Sum(), False
    pieces = scan.split(text, "+-")
    if not pieces[-1][1]:
        raise SemivaryError(f"A term is missing at the end of {scan.shorten(text.strip())!r}.")
    for sign, piece in pieces:
        negative ^= sign == "-"
        if piece:
            (total.subtract if negative else total.add)(_summand(piece, dot))
            negative = False
    return total


def has_dot(text: str) -> bool:
    """Whether a dot stands for columns anywhere in formula text.

    Examples
    --------
    >>> has_dot("a + b:."), has_dot("np.log(a + 1.) + b.abs() + c[..., 0]")
    (True, False)
    """
    words = [*(token[0] for token in scan.tokens(text.replace("...", "_"))), ""]
    return any(word == "." and not after.isidentifier() for word, after in pairwise(words))


def _summand(piece: str, dot: Sequence[str]) -> Sum:
    if piece in ("0", "1"):
        return Sum(intercept=piece == "1")
    if piece == ".":
        return _of([(scan.quote(column),) for column in dot])
    call = scan.as_call(piece)
    if scan.NAME.fullmatch(piece) or (call and call[0] in SPECIALS):
        return _of([(piece,)])
    if call and not call[0]:
        _refuse_in_group(call[1])
        return expand(call[1], dot)
    refuse_operators(piece)
    refuse_specials(piece)
    _check_size(piece)
    try:
        terms = patsy.ModelDesc.from_formula("0 + " + _spell_out(piece, dot)).rhs_termlist
    except patsy.PatsyError as error:
        raise SemivaryError(f"Cannot read {scan.shorten(piece)!r}: {error.message}.") from None
    except (AssertionError, tokenize.TokenError):
        raise SemivaryError(f"Cannot read {scan.shorten(piece)!r}.") from None
    products = [tuple(factor.code for factor in term.factors) for term in terms if term.factors]
    if len(products) == 1 and len(scan.split(piece, ("**",))) > 1:
        warn(f"In a formula {piece} means just {':'.join(products[0])}. Write I({piece}).")
    return _of(products)


def _spell_out(piece: str, dot: Sequence[str]) -> str:
    """Replace dots and long sums among a product's operands by shallow bracketed sums."""
    spelt = []
    for operator, operand in scan.split(piece, ("*", ":", "/", "**")):
        call = scan.as_call(operand)
        grouped = call is not None and not call[0]
        if grouped and call:
            _refuse_in_group(call[1])
        if operand == "." or (grouped and ("." in operand or operand.count("+") > _LONGEST_SUM)):
            names = [":".join(p) for p in _summand(operand, dot).products.values()]
            if not names:
                raise SemivaryError(f"{operand!r} leaves no terms in {scan.shorten(piece)!r}.")
            while len(names) > 1:
                starts = range(0, len(names), _LONGEST_SUM)
                names = [f"({' + '.join(names[i : i + _LONGEST_SUM])})" for i in starts]
            operand = f"({names[0]})"
        spelt.append(f"{operator} {operand}")
    return " ".join(spelt).strip()


def _refuse_in_group(text: str) -> None:
    """A bar binds more loosely than a plus, and R's other operators more tightly."""
    barred = len(scan.split(text, "|")) > 1
    for piece in [text] if barred else [piece for _, piece in scan.split(text, "+-")]:
        refuse_operators(piece)


def _check_size(piece: str) -> None:
    """Refuse a product such as a*b*c*..., whose terms double with each factor."""
    crossed = {operand for _, operand in scan.split(piece, ("*",))}
    if len(crossed) > _MOST_CROSSED:
        raise SemivaryError(
            f"{scan.shorten(piece)} crosses {len(crossed):,} terms, over the limit of "
            f"{_MOST_CROSSED}. For their pairs alone, write (a + b + ...)**2."
        )


def refuse_specials(code: str, specials: Collection[str] = SPECIALS) -> None:
    """Refuse a special call that is buried in a product or an expression."""
    words = ["", *(token[0] for token in scan.tokens(code))]
    for before, word, after in zip(words, words[1:], words[2:], strict=False):
        if word in specials and after == "(" and before != ".":
            raise SemivaryError(
                f"{word}() must be a term of its own, but it is part of {scan.shorten(code)!r}. "
                "Interactions go inside, as in vc(x1 + x1:z, by=u)."
            )
