"""Reading the left side of a formula: numbers, two levels, or successes and failures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.formula.encoder import finite
from semivary.formula.factors import as_numbers, refuse_damaged_numbers, sorted_levels
from semivary.formula.table import Values


@dataclass(frozen=True, eq=False)
class Response:
    """The response as floats.

    `levels` holds the two labels of a categorical response, the event second. With `trials`,
    `values` is the share of successes.
    """

    name: str
    values: Array
    levels: tuple[object, ...] | None = None
    trials: Array | None = None


def read_response(
    codes: Sequence[str], values: Sequence[Values], levels: Sequence[object] | None = None
) -> Response:
    """Code the evaluated left side. Pass the fitted `levels` when reading new rows."""
    name = " + ".join(codes)
    if len(values) == 1 and values[0].ndim == 2:
        values = list(values[0].T)
        codes = [name] * len(values)
    if len(values) > 2:
        raise SemivaryError(f"The response {name} has {len(values)} columns; it needs one or two.")
    if len(values) == 2:
        successes, failures = (
            finite(as_numbers(v, c), c) for v, c in zip(values, codes, strict=True)
        )
        if min(successes.min(), failures.min()) < 0:
            raise SemivaryError(f"Successes and failures cannot be negative, but {name} has some.")
        trials = successes + failures
        return Response(name, successes / np.where(trials > 0, trials, 1), trials=trials)
    (column,) = values
    if isinstance(column, np.ndarray):
        return Response(name, finite(column, name).copy())
    if column.dtype == object:
        refuse_damaged_numbers(column, name)
    seen = sorted_levels(column)
    levels = levels or ([False, True] if column.dtype.kind == "b" else seen)
    if len(levels) != 2 or not set(seen) <= set(levels):
        raise SemivaryError(
            f"The response {name} must be numeric or have exactly two levels, but it has "
            f"{listing(map(repr, seen))}."
        )
    return Response(name, (column == levels[1]).to_numpy(dtype=float), tuple(levels))
