"""A curve's shape in words, for the papers' tables that describe one."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array

#: A turn counts once the curve has gone back by this share of its range.
_TURN = 0.15


def describe_shape(values: Array) -> str:
    """Say how a curve moves from left to right, and where it starts and ends.

    Examples
    --------
    >>> describe_shape(np.sin(np.linspace(0, 4, 50)))
    'rises, then falls: from 0 to -0.76'
    """
    least = _TURN * np.ptp(values)
    if least <= 1e-3 * np.abs(values).max():
        return f"level at {values.mean():.2g}"
    moves: list[str] = []
    low = high = values[0]
    for value in values:
        low, high = min(low, value), max(high, value)
        for move, gone in (("rises", value - low), ("falls", high - value)):
            if gone > least and moves[-1:] != [move]:
                moves.append(move)
                low = high = value
                break
    return f"{', then '.join(moves)}: from {values[0]:.2g} to {values[-1]:.2g}"
