"""The curves of a factor's levels, whatever contrasts code them."""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.solve.problem import Problem


def level_directions(problem: Problem, mix: Array, term: int) -> Array:
    """One row per level: the standardised columns' coefficients that move that level alone.

    The term may be a factor or a covariate times one. Any other term has no rows.
    """
    columns = problem.columns
    own = np.flatnonzero(columns.term == term)
    margins = [np.flatnonzero(columns.term == margin) for margin in columns.margins[term]]
    moves = np.zeros((0, len(mix)))
    if len(own) > 1 and np.count_nonzero(problem.x[:, own], axis=1).max() == 1:
        used, table = own, np.eye(len(own))  # one column per level, unless one is the reference
    else:
        used, table = own, np.zeros((0, len(own)))
    for base in (margin[0] for margin in margins if len(margin) == 1):
        codes = _codes(problem.x[:, own], problem.x[:, base])
        if codes is not None:
            used, table = np.append(base, own), np.linalg.inv(np.insert(codes, 0, 1, axis=1)).T
            break
    if not len(table):
        return moves
    moves = np.zeros((len(table), len(mix)))
    moves[:, used] = table
    # What a level's curve would add to the other margins depends on the covariate's origin.
    moves = np.linalg.solve(mix, moves.T).T * np.isin(np.arange(len(mix)), used)
    return moves / np.linalg.norm(moves, axis=1, keepdims=True)


def _codes(coded: Array, base: Array) -> Array | None:
    """The contrast matrix, if the columns are `base` times a coding of one level more than them."""
    rows = np.flatnonzero(base)
    if np.any(coded[base == 0]):
        return None
    left = coded[rows] / base[rows, None]
    codes: list[Array] = []
    key = left @ np.sqrt(np.arange(2, left.shape[1] + 2) + np.pi)  # tells different rows apart
    unseen = np.ones(len(rows), bool)
    while unseen.any() and len(codes) <= left.shape[1]:
        first = unseen.argmax()
        codes.append(left[first])
        unseen &= np.abs(key - key[first]) > 1e-9 * np.abs(left[first]).sum()
    return np.array(codes) if not unseen.any() and len(codes) > left.shape[1] else None
