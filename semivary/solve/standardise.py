"""Centring and scaling the columns, so that no fit depends on units, origins or contrasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from semivary._arrays import Array, blocks
from semivary.errors import SemivaryError, listing
from semivary.solve.problem import Columns, Problem

#: A column is collinear if other columns leave less than this share of its spread...
_COLLINEAR = 3e-7
#: ...or less than this share of its size, which is rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Standard:
    """``x @ mix`` are the standardised columns. `anchor` is a rough constant fit on them.

    Fits work on what the anchor leaves over, so a response with a large mean keeps its digits.
    """

    mix: Array
    anchor: Array


def triangle(x: Array, weights: Array, last: Array | None = None) -> Array:
    """Return R of the QR decomposition of sqrt(w) [x, last], with w scaled to sum to one."""
    width = x.shape[1] + (last is not None)
    total = np.sum(weights)
    upper = np.zeros((width, width))
    for rows in blocks(len(x), max(8192, 4 * width)):
        stack = np.empty((width + rows.stop - rows.start, width), order="F")
        root = np.sqrt(weights[rows] / total)
        stack[:width] = upper
        np.multiply(x[rows], root[:, None], out=stack[width:, : x.shape[1]])
        if last is not None:
            stack[width:, -1] = last[rows] * root
        upper = np.triu(scipy.linalg.lapack.dgeqrf(stack, overwrite_a=True)[0][:width])
    return upper


def standardise(problem: Problem) -> Standard:
    """Orthonormalise each varying term against its margins, and the constants against all.

    Both steps leave the model as it is. They put the roughness penalty on the intercept at
    the covariates' mean, rather than at an arbitrary zero.
    """
    columns = problem.columns
    start = problem.family.start(problem.y, problem.weights) - problem.offset
    upper = triangle(problem.x, problem.weights, start)
    upper, response = upper[:, :-1], upper[:, -1]
    levels = np.flatnonzero(~columns.centred)
    check_rank(upper[:, levels], [columns.names[j] for j in levels], columns.intercept is not None)

    mix = np.eye(len(columns.names))
    for term in np.unique(columns.term[columns.varies & ~(columns.centred & columns.is_additive)]):
        _orthonormalise(mix, upper, np.flatnonzero(columns.term == term), _margins(columns, term))
    if len(columns.constants):
        _orthonormalise(mix, upper, columns.constants, levels[columns.varies[levels]])
    anchor = np.zeros(len(mix))
    anchor[levels] = np.linalg.lstsq((upper @ mix)[:, levels], response, rcond=None)[0]
    return Standard(mix, anchor)


def _margins(columns: Columns, term: int) -> Array:
    inside = np.isin(columns.term, columns.margins[term])
    return np.flatnonzero(inside & (~columns.centred | (columns.intercept is not None)))


def _orthonormalise(mix: Array, upper: Array, own: Array, against: Array) -> None:
    order = np.concatenate([against, own])
    factor = np.asarray(np.linalg.qr(upper[:, order], mode="r"))
    factor *= np.sign(factor.diagonal())[:, None]
    inverse = scipy.linalg.solve_triangular(factor, np.eye(len(order)))
    mix[np.ix_(order, own)] = inverse[:, len(against) :]


def check_rank(upper: Array, names: Sequence[str], intercept: bool) -> None:
    """Name the first column that the earlier ones reproduce. `upper` comes from `triangle`."""
    if not len(names):
        return
    factor = np.asarray(np.linalg.qr(upper, mode="r"))
    size = np.linalg.norm(factor, axis=0)
    sd = np.linalg.norm(factor[1:], axis=0) if intercept else _ROUNDING / _COLLINEAR * size
    bad = np.abs(factor.diagonal()) <= np.maximum(_COLLINEAR * sd, _ROUNDING * size)
    if not bad.any():
        return
    j = int(bad.argmax())
    if size[j] == 0:
        raise SemivaryError(f"{names[j]} is zero in every row used. Remove it.")
    shares = np.abs(scipy.linalg.solve_triangular(factor[:j, :j], factor[:j, j])) * size[:j]
    partners = [names[i] for i in range(j) if shares[i] > 1e-6 * shares.max()]
    if partners == ["Intercept"]:
        raise SemivaryError(
            f"{names[j]} has one value in every row used, so it is collinear with the "
            "Intercept. Remove it."
        )
    raise SemivaryError(
        f"{names[j]} is collinear with {listing(dict.fromkeys(partners))}: their "
        "effects cannot be told "
        "apart. Remove one of them."
    )
