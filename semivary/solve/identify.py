"""Checks, made before any fit, that the data can tell the model's parts apart."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from semivary._arrays import Array, blocks, group_sums
from semivary.errors import SemivaryError, listing
from semivary.solve.layout import Layout
from semivary.solve.problem import Problem

#: A column counts as reproduced when less than this share of its sum of squares is left.
_REPRODUCED = 1e-10
#: The same for a constant term set against a whole curve, which fits log(u) only this closely.
_REPRODUCED_BY_CURVE = 1e-7


def check_size(problem: Problem, scale: float | None = None) -> None:
    """Refuse more unpenalised parameters than rows. A known `scale` needs no row to spare."""
    columns = problem.columns
    needed = len(columns.names) + int((~columns.centred[columns.curves]).sum())
    needed += len(problem) - problem.free_rows
    plain = not (len(columns.curves) or problem.mixed or problem.family.estimate_alpha)
    if needed + (scale is None or not plain) > len(problem):
        effects = " and fixed effect" * bool(problem.absorbed)
        raise SemivaryError(
            f"The model has more parameters than {len(problem):,} rows can carry: it needs over "
            f"{needed:,}, one for each constant{effects} and two "
            "for each curve. Remove terms, or let sparse_vcm choose among them."
        )


def check_identified(problem: Problem, layout: Layout, gram: Array) -> None:
    """Refuse curves whose straight-line parts are collinear, and constants that a curve fits."""
    columns = layout.columns
    if not len(columns.curves):
        return
    for j in columns.curves:
        if np.any(gram.diagonal()[:-1][(layout.column_of == j) & (layout.order_of < 2)] <= 0):
            raise _only_one_value(columns.names[j])
    plain = np.flatnonzero(layout.penalty_of < 0)
    size = np.sqrt(gram.diagonal()[plain])
    values, vectors = np.linalg.eigh(gram[np.ix_(plain, plain)] / np.outer(size, size))
    if values[0] < _REPRODUCED:
        # Name the user's columns, whose coefficients this direction would leave undetermined.
        direction = np.abs(layout.to_user[:, plain] @ (vectors[:, 0] / size))
        shares = np.add.reduceat(direction, layout.starts[:-1]) * np.abs(problem.x).mean(axis=0)
        names = [columns.names[j] for j in np.flatnonzero(shares > 1e-4 * shares.max())]
        if len(names) == 1:
            raise _only_one_value(names[0])
        raise _collinear(names)
    for j in columns.curves:
        # A map can reproduce any feature of its sites, whose effect then rests on the prior.
        if columns.is_additive[j] and layout.basis_of(j).kind != "place":
            _check_against_curve(layout, gram, j, len(problem))


def check_not_absorbed(problem: Problem, layout: Layout, gram: Array, whole: Array) -> None:
    """Refuse levels and lines that the fixed effects reproduce. `whole` is `gram` before those."""
    assert problem.absorbed is not None
    plain = np.flatnonzero(layout.penalty_of < 0)
    if not len(plain):
        return
    shares, vectors = scipy.linalg.eigh(gram[np.ix_(plain, plain)], whole[np.ix_(plain, plain)])
    if shares[0] < _REPRODUCED:
        direction = np.abs(layout.to_user[:, plain] @ vectors[:, 0])
        if layout.columns.intercept is not None:
            direction[layout.starts[layout.columns.intercept]] = 0
        sizes = np.add.reduceat(direction, layout.starts[:-1]) * np.abs(problem.x).mean(axis=0)
        names = [layout.columns.names[j] for j in np.flatnonzero(sizes > 1e-4 * sizes.max())]
        raise SemivaryError(
            f"absorb({' + '.join(problem.absorbed.names)}) reproduces "
            f"{'a combination of ' * (len(names) > 1)}{listing(names)}, or a straight line in its "
            "index, as units and years do age. Remove one such term; for the intercept's curve, "
            "write vc(0 + ...)."
        )


def check_columns_not_absorbed(problem: Problem) -> None:
    """Name the columns that the fixed effects leave nothing of."""
    absorbed, columns, weights = problem.absorbed, problem.columns, problem.weights
    assert absorbed is not None
    lost: list[str] = []
    for part in blocks(len(columns.names), max(2**22 // len(problem), 1)):
        x = problem.x[:, part] - np.average(problem.x[:, part], 0, weights)
        flags = weights @ absorbed.at(weights)(x) ** 2 < _REPRODUCED * (weights @ x**2)
        lost += np.compress(flags & (np.ptp(x, axis=0) > 0), columns.names[part]).tolist()
    if lost:
        many = len(lost) > 1
        raise SemivaryError(
            f"{listing(lost)} {'are' if many else 'is'} absorbed by "
            f"absorb({' + '.join(absorbed.names)}): the fixed effects leave no variation to "
            f"estimate an effect from. Remove {'them' if many else 'it'}, or absorb less. Such a "
            "column can still be the index, or enter an interaction."
        )


def _check_against_curve(layout: Layout, gram: Array, curve: int, nobs: int) -> None:
    """Refuse a constant term that only the penalty separates from a curve, such as u**2."""
    columns = layout.columns
    constant = ~columns.varies[layout.column_of]
    is_intercept = layout.column_of == columns.intercept
    own = (layout.column_of == curve) | layout.is_level & (~constant | is_intercept)
    tested = np.flatnonzero(constant & ~is_intercept)
    if not len(tested) or own.sum() + len(tested) + 2 >= nobs:
        return
    size = np.sqrt(layout.floored(gram.diagonal()[:-1]))
    scaled = gram[:-1, :-1] / np.outer(size, size)
    cross = scaled[np.ix_(own, tested)]
    fitted = np.linalg.lstsq(scaled[np.ix_(own, own)], cross, rcond=1e-12)[0]
    values, vectors = np.linalg.eigh(scaled[np.ix_(tested, tested)] - cross.T @ fitted)
    if values[0] < _REPRODUCED_BY_CURVE:
        # Each constant was standardised against the earlier ones, so the last involved is at fault.
        last = tested[np.flatnonzero(np.abs(vectors[:, 0]) > 0.01)[-1]]
        raise _collinear([columns.names[curve], columns.names[layout.column_of[last]]])


def _collinear(names: list[str]) -> SemivaryError:
    return SemivaryError(
        f"{listing(names)} are collinear once the curves can change with their index. A curve "
        "already includes any function of its index, such as u beside a varying intercept. "
        "Remove that term, or keep the intercept constant with vc(0 + ...)."
    )


def _only_one_value(name: str) -> SemivaryError:
    return SemivaryError(
        f"{name} is non-zero at only one value of its index, so it cannot vary with it. "
        "Move it out of vc()."
    )


def check_random(problem: Problem, name: str) -> None:
    """Refuse random effects that cannot be told from each other or from the noise."""
    if problem.random is None or problem.clusters is None:
        return
    sizes, q = np.bincount(problem.clusters), problem.random.shape[1]
    if len(sizes) <= q:
        raise SemivaryError(
            f"{name} has {len(sizes)} cluster{'s' * (len(sizes) > 1)}, too few to estimate the "
            "variance between them. Use C() for fixed effects, or remove cluster()."
        )
    if sizes.max() == 1 and (problem.family.has_scale or problem.family.is_binary(problem.y)):
        raise SemivaryError(
            f"Every value of {name} occurs once, so random effects cannot be told from the "
            "noise. Check the column, or remove cluster()."
        )
    if len(sizes) <= len(problem.columns.names):
        _check_not_fixed(problem, name, len(sizes))


def _check_not_fixed(problem: Problem, name: str, count: int) -> None:
    assert problem.random is not None and problem.clusters is not None
    vectors, strength, _ = np.linalg.svd(
        problem.x / np.abs(problem.x).max(axis=0).clip(1e-300), False
    )
    span = vectors[:, strength > 1e-10 * strength[0]]
    for z in problem.random.T:
        explained = np.sum(group_sums(span * z[:, None], problem.clusters, count) ** 2)
        if explained > (1 - 1e-9) * (z @ z):
            raise SemivaryError(
                f"The fixed terms already give every {name} its own effect, which leaves "
                "nothing for the random ones. Remove those terms, or use random=0."
            )
