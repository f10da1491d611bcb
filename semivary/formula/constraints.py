"""Reading linear combinations of coefficients, such as ``"x + x:g[T.b]"`` or ``"a = 2 * b"``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import patsy

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing, suggestion


def read_constraints(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R and q of the hypothesis R b = q, from text, a matrix, or the pair itself."""
    if not names:
        raise SemivaryError(
            "The model has no constant coefficients to test. For curves use test_constant() "
            "and test_zero()."
        )
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        reason = str(getattr(error, "message", error)).rstrip(".")
        raise SemivaryError(
            f"Cannot read {given!r}: {reason}. "
            f"The coefficients it can use are {listing(names, 12)}."
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def read_combination(given: Any, names: Sequence[str]) -> tuple[str, Array]:
    """Return a label and one weight per name, from text or a mapping of names to weights."""
    if isinstance(given, Mapping) and given:
        for name in given:
            if name not in names:
                raise SemivaryError(f"There is no coefficient {name!r}. {suggestion(name, names)}")
        parts = [name if weight == 1 else f"{weight:g} * {name}" for name, weight in given.items()]
        label = " + ".join(parts).replace("+ -", "- ").replace("- 1 * ", "- ")
        return label, np.array([given.get(name, 0) for name in names], dtype=float)
    if isinstance(given, str):
        weights, constants = read_constraints(given, names)
        if len(weights) == 1 and not constants.any():
            return given, weights[0]
    raise SemivaryError(
        f"A combination is one sum of coefficients, such as 'x + 2 * z' or {{'x': 1, 'z': 2}}, "
        f"not {given!r}."
    )
