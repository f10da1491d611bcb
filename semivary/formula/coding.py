"""From terms to columns. patsy picks the contrasts once; they are kept as plain arrays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from semivary._arrays import Array, check_memory
from semivary.errors import SemivaryError
from semivary.formula import text as scan
from semivary.formula.factors import Factor
from semivary.formula.terms import Term

#: A fit holds at least this many copies of its columns, and of a square of its parameters...
_COPIES, _SQUARES = 2, 12
#: ...of which a curve has at least this many by default.
_CURVE = 6


@dataclass(frozen=True)
class TermColumns:
    """Columns that multiply some factors; a categorical one has a contrast matrix."""

    term: Term
    names: tuple[str, ...]
    factors: tuple[str, ...] = ()
    contrasts: tuple[Array | None, ...] = ()


class _Sample:
    """A patsy factor that shows patsy the type of a `Factor`, and none of its data."""

    origin = None

    def __init__(self, factor: Factor, contrast: Any) -> None:
        self.factor, self.contrast = factor, contrast

    def name(self) -> str:
        return self.factor.code

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        levels = self.factor.levels
        if levels is None:
            return np.zeros((1, self.factor.width))
        return patsy.builtins.C(list(levels[:1]), self.contrast, list(levels))


def choose_blocks(
    terms: Sequence[Term], factors: Mapping[str, Factor], contrasts: Mapping[str, Any], length: int
) -> tuple[TermColumns, ...]:
    """Code all terms as one design, so that constant and varying parts never overlap."""

    def numeric_part(term: Term) -> frozenset[str]:
        return frozenset(code for code in term.factors if factors[code].levels is None)

    for term in terms:
        _check_levels(term, factors, length)
        plain = all(factors[c].levels is None and factors[c].width == 1 for c in term.factors)
        if term.argument and not (term.by or plain):
            raise SemivaryError(
                f"{':'.join(term.factors)} varies with two indexes, which only a single column of "
                "numbers can. Code its levels as 0/1 columns, or keep it in one vc()."
            )
    categorical = {numeric_part(t) for t in terms if len(numeric_part(t)) < len(t.factors)}
    shared = [t for t in terms if not t.argument and numeric_part(t) in categorical]
    coded = _ask_patsy(sorted(shared, key=lambda term: term.by is None), factors, contrasts)
    for term, term_blocks in coded.items():
        _check_coding(term, term_blocks, shared)
    return tuple(
        block for term in terms for block in coded.get(term) or [_numeric_block(term, factors)]
    )


_LABELS = "For labels of units, use cluster() instead."


def _check_levels(term: Term, factors: Mapping[str, Factor], length: int) -> None:
    """Refuse a term with more levels than a fit could hold, before any of them is coded."""
    sizes = {code: len(levels) for code in term.factors if (levels := factors[code].levels)}
    if not sizes:
        return
    width = math.prod(sizes.get(code, factors[code].width) for code in term.factors)
    most = max(sizes, key=sizes.__getitem__)
    call = scan.as_call(most)
    label = scan.arguments(call[1])[0][0] if call and call[0] == "C" else most
    others = ":".join(code for code in term.factors if code != most)
    what = f"{term.name} has {math.prod(sizes.values()):,} levels. "
    what += f"{'A curve' if term.by else 'A coefficient'} for each"
    way_out = (
        f"If {label} labels units, write cluster({label}{f', random={others}' * bool(others)}) "
        "for a random effect each. If it is a quantity, leave it a number."
    )
    check_memory(_SQUARES * (width * (_CURVE if term.by else 1)) ** 2, what, way_out)
    check_memory(length * width, what, way_out, _COPIES)


def _numeric_block(term: Term, factors: Mapping[str, Factor]) -> TermColumns:
    parts = [
        [code] if factors[code].width == 1 else [f"{code}[{i}]" for i in range(factors[code].width)]
        for code in reversed(term.factors)
    ]
    names = tuple(":".join(reversed(name)) or term.name for name in itertools.product(*parts))
    return TermColumns(
        term,
        (term.name,) if term.argument or term.is_lags else names,
        term.factors,
        (None,) * len(term.factors),
    )


def _ask_patsy(
    terms: Sequence[Term], factors: Mapping[str, Factor], contrasts: Mapping[str, Any]
) -> dict[Term, list[TermColumns]]:
    if not terms:
        return {}
    codes = {code for term in terms for code in term.factors}
    samples = {code: _Sample(factors[code], contrasts.get(code)) for code in codes}
    asked = {term: patsy.Term([samples[code] for code in term.factors]) for term in terms}
    try:
        (info,) = patsy.design_matrix_builders([list(asked.values())], lambda: iter([{}]), 0)
    except patsy.PatsyError as error:
        raise SemivaryError(f"Cannot code the categorical terms: {error.message}.") from None
    coded: dict[Term, list[TermColumns]] = {}
    for term, theirs in asked.items():
        names = iter(info.column_names[info.term_slices[theirs]])
        coded[term] = [
            TermColumns(
                term,
                tuple(itertools.islice(names, part.num_columns)),
                tuple(sample.name() for sample in part.factors),
                tuple(getattr(part.contrast_matrices.get(s), "matrix", None) for s in part.factors),
            )
            for part in info.term_codings[theirs]
        ]
    return coded


def _check_coding(term: Term, blocks: Sequence[TermColumns], terms: Sequence[Term]) -> None:
    if not any(block.names for block in blocks):
        raise SemivaryError(
            f"{term.name} has only one level in the rows used, or repeats other terms, so it has "
            "no effect to estimate. Remove it."
        )
    if term.by is None:
        return
    reduced = {
        code
        for block in blocks
        for code, contrast in zip(block.factors, block.contrasts, strict=True)
        if contrast is not None and contrast.shape[1] < contrast.shape[0]
    }
    for other in terms:
        extra = set(term.factors) - set(other.factors)
        inside = set(other.factors) < set(term.factors) and extra <= reduced
        if inside and other.by is None:
            raise SemivaryError(
                f"{term.name} varies but {other.name} is constant, so the fit would depend on "
                f"which level is the reference. Move {other.name} inside vc(), remove it to give "
                "each level its own curve, or code the levels as 0/1 columns."
            )


def fill(blocks: Sequence[TermColumns], encoded: Mapping[str, Array], length: int) -> Array:
    """Build the matrix of all blocks from the factors' codes and numbers."""
    width = sum(len(block.names) for block in blocks)
    check_memory(length * width, f"A design of {length:,} rows and {width:,} columns", _LABELS)
    matrix, start = np.empty((length, width), order="F"), 0
    for block in blocks:
        columns = np.ones((1, 1))
        for i, (code, contrast) in enumerate(zip(block.factors, block.contrasts, strict=True)):
            part = encoded[code] if contrast is None else contrast[encoded[code]]
            if i:  # as in patsy, the leftmost factor changes fastest
                part = (part[:, :, None] * columns[:, None, :]).reshape(length, -1)
            columns = part
        matrix[:, start : start + len(block.names)] = columns
        start += len(block.names)
    return matrix
