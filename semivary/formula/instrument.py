"""``instrument()``: which columns are endogenous, and the columns of their instruments."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from semivary.errors import SemivaryError, listing
from semivary.formula.coding import choose_blocks, fill
from semivary.formula.encoder import Encoder, finite
from semivary.formula.expression import Expression
from semivary.formula.factors import Factor
from semivary.formula.pairs import codes_of
from semivary.formula.terms import Formula, Term
from semivary.solve.problem import Instruments


def code_instruments(
    encoder: Encoder,
    factors: Mapping[str, Factor],
    contrasts: Mapping[str, Any],
    values: Mapping[str, Any],
    length: int,
) -> Instruments | None:
    """Code the instruments as if they stood beside the exogenous terms."""
    formula = encoder.formula
    if not formula.endogenous:
        return None
    _check_exogenous(formula, encoder.expressions)
    using = [Term(product) for product in formula.instruments]
    exogenous = [Term(t.factors) for t in formula.terms if not t.argument]
    exogenous = [term for term in exogenous if not formula.is_endogenous(term)]
    blocks = choose_blocks([*exogenous, *using], factors, contrasts, length)
    blocks = tuple(block for block in blocks if block.term in using)
    codes = dict.fromkeys(code for term in using for code in term.factors)
    encoded = {code: finite(factors[code].encode(values[code]), code) for code in codes}
    names = tuple(name for block in blocks for name in block.names)
    columns = [(name, block.term) for block in encoder.blocks for name in block.names]
    own = [j for j, (_, term) in enumerate(columns) if formula.is_endogenous(term)]
    if len(names) < len(own):
        raise SemivaryError(
            f"The {len(own)} endogenous columns {listing(columns[j][0] for j in own)} need as many "
            f"instruments, but using= gives {len(names)}. Add instruments, such as their products "
            "with the exogenous part of an interaction."
        )
    return Instruments(np.array(own), fill(blocks, encoded, length), names)


def _check_exogenous(formula: Formula, expressions: Mapping[str, Expression]) -> None:
    """Refuse a term that is made from an endogenous one, yet is not listed as endogenous."""

    def reads(*codes: str) -> set[Any]:
        inputs = (given for code in codes for given in expressions[code].inputs)
        return {g if isinstance(g, str) else (g.expression.code, g.steps) for g in inputs}

    for product in formula.endogenous:
        name, columns = ":".join(product), reads(*product)
        for term in formula.terms:
            for index in filter(None, (term.by, term.argument)):
                if columns <= reads(*codes_of(formula.code_of(index))):
                    raise SemivaryError(
                        f"{name} is endogenous, so no curve can be a function of {index}. For a "
                        f"bend, instrument a term such as I({name}**2) as well."
                    )
            if not formula.is_endogenous(term) and columns <= reads(*term.factors):
                raise SemivaryError(
                    f"{term.name} is made from the endogenous {name}, so it is endogenous too. "
                    f"Write instrument({name} + {term.name}, using=...), with an instrument more."
                )
        for instrument in formula.instruments:
            if columns <= reads(*instrument):
                raise SemivaryError(
                    f"{':'.join(instrument)} is made from the endogenous {name}, so it cannot be "
                    "an instrument. Remove it from using=."
                )
