"""Ranking the changes to a model without refitting it.

In the working linear model, let S be a term's information and s its score, both clear of the other
terms. Under prior variances v the term lowers the penalised deviance by s'(S + 1/v)^-1 s, and adds
log|I + vS| to the criterion. For a Gaussian response that is exact.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semivary._arrays import Array, blocks, invert
from semivary.models.selection.kinds import VARYING, ZERO
from semivary.models.sparse.search.evidence import (
    FLAT,
    VARYING_COST,
    Evidence,
    Scored,
    TermPrior,
    wiggle_shares,
)

#: The variances that a curve's wiggles may share. A curve under the smallest passes as constant.
WIGGLE_VARIANCES = 10 ** np.arange(-0.5, 7.5, 0.5)
#: The numbers of wiggles that a curve may use, besides all that the basis has.
SIZES = (2, 4, 8)
#: Of the terms outside the model, this many get the full calculation after a cheap screen.
SHORTLIST = 20


class Move(NamedTuple):
    """Giving a term another prior, or None to drop it, and the expected change in the criterion."""

    change: float
    term: int
    prior: TermPrior | None

    @property
    def kind(self) -> int:
        return ZERO if self.prior is None else self.prior.kind


class _View(NamedTuple):
    """One term given the rest: S, s, the deviance without it, and its present log|I + vS|."""

    term: int
    information: Array
    score: Array
    deviance: float
    logdet: float


def _sizes(limit: int) -> list[int]:
    return [size for size in SIZES if size < limit] + [limit] * (limit > 0)


def rank_moves(evidence: Evidence, fit: Scored, outside: bool = True) -> list[Move]:
    """The best prior of each kind for each term of the model, and for promising ones `outside`."""
    weighted = fit.precision(evidence.matrix(fit.priors))
    spans, start = {}, 0
    for term, prior in fit.priors.items():
        spans[term] = slice(start, start := start + evidence.terms.widths[term] * (1 + prior.size))
    alike = defaultdict(list)
    for term in [*fit.priors, *(shortlist(evidence, fit, weighted) if outside else ())]:
        shape = evidence.terms.widths[term], evidence.size_limit(term)
        if shape[1]:
            alike[shape].append(_view(evidence, fit, weighted, term, spans))
    moves = [m for shape, views in alike.items() for m in _moves(evidence, fit, views, *shape)]
    return sorted(moves, key=lambda move: move.change)


def shortlist(evidence: Evidence, fit: Scored, weighted: Array, most: int = SHORTLIST) -> list[int]:
    """Screen the terms outside the model, treating all their columns as uncorrelated."""
    terms, columns = evidence.terms, evidence.problem.columns
    outside = np.flatnonzero(fit.kinds == ZERO)
    if len(outside) <= most:
        return outside.tolist()
    weights, scale, pull = fit.weights, evidence.scale(fit.deviance), evidence.by_row(fit.pull)
    change = np.zeros(len(columns.term))
    for part in blocks(len(change), 2**19 // evidence.n):
        level, seen = evidence.levels[:, part], evidence.seen_levels[:, part]
        crossed, clear = weighted.T @ seen, np.einsum("ij,ij->j", seen, fit.precision(seen))
        clear = (clear - np.einsum("kj,kj->j", crossed, fit.inverse @ crossed)).clip(0)
        flat = _diagonal_change(fit.pull @ seen, clear, fit.unit, scale)
        # The wiggles are taken to lose the same share of their information as the level does.
        share = clear / (weights @ level**2).clip(np.finfo(float).tiny)
        for i, basis in enumerate(evidence.bases):
            own = columns.index[part] == i
            carrier = evidence.carriers[:, part][:, own]
            score = carrier.T @ (basis * pull[:, None])
            information = share[own, None] * ((carrier**2).T @ (basis**2 * weights[:, None]))
            shares = fit.unit * wiggle_shares(basis.shape[1])
            curved = [
                _diagonal_change(score, information, s * shares, scale)
                for s in WIGGLE_VARIANCES[:4:2]
            ]
            flat[own] += np.minimum(np.sum(curved, axis=2).min(axis=0) + VARYING_COST, 0)
        change[part] = flat
    by_term = np.bincount(columns.term, change, len(terms))
    return outside[np.argsort(by_term[outside], kind="stable")[:most]].tolist()


def _diagonal_change(
    score: Array, information: Array, variance: Array | float, scale: float
) -> Array:
    return np.log1p(variance * information) - score**2 / (information + 1 / variance) / scale


def _products(
    evidence: Evidence, fit: Scored, weighted: Array, term: int, spans: dict[int, slice]
) -> tuple[Array, Array, Array]:
    """A term's columns C, with C'V^-1 C, and B'V^-1 C for the model's columns B."""
    if (known := evidence.known_products) is None:
        columns = evidence.columns(term, evidence.size_limit(term))
        return columns, columns.T @ fit.precision(columns), weighted.T @ columns
    if term not in known:
        columns = evidence.columns(term, evidence.size_limit(term))
        known[term] = columns, columns.T @ fit.precision(columns), {}
    known[term] = columns, own, crossed = known.pop(term)
    if len(known) > len(spans) + 2 * SHORTLIST:
        del known[next(iter(known))]  # the one that was used longest ago
    parts = [np.zeros((0, columns.shape[1]))]
    for other, span in spans.items():
        if len(crossed.get(other, ())) < span.stop - span.start:
            crossed[other] = weighted[:, span].T @ columns
        parts.append(crossed[other][: span.stop - span.start])
    return columns, own, np.concatenate(parts)


def _view(
    evidence: Evidence, fit: Scored, weighted: Array, term: int, spans: dict[int, slice]
) -> _View:
    columns, own, crossed = _products(evidence, fit, weighted, term, spans)
    solved = fit.inverse @ crossed
    information, score = own - crossed.T @ solved, fit.pull @ columns
    if (span := spans.get(term)) is None:
        return _View(term, information, score, fit.deviance, 0.0)
    # Put back what the term's present columns took.
    own, logdet = invert(fit.inverse[span, span])
    params, back = fit.params[span], solved[span].T @ own
    return _View(
        term,
        information + back @ solved[span],
        score + back @ params,
        fit.deviance + params @ own @ params,
        np.log(fit.variances[span]).sum() - logdet,
    )


def _moves(
    evidence: Evidence, fit: Scored, views: Sequence[_View], width: int, limit: int
) -> list[Move]:
    """The moves of terms that have the same shape, calculated together."""
    terms, information, score, deviance, logdet = map(np.array, zip(*views, strict=True))
    information, score = information * fit.unit, score * np.sqrt(fit.unit)
    lowest, kinds = evidence.terms.lowest[terms], fit.kinds[terms]
    entry = evidence.entry_cost * (lowest == ZERO)
    now = evidence.misfit(fit.deviance) + logdet + entry * (kinds > ZERO)
    now += VARYING_COST * (kinds == VARYING)
    dropped = evidence.misfit(deviance) - now

    values, vectors = np.linalg.eigh(information[:, :width, :width])
    values, along = values.clip(0), np.einsum("ta,tab->tb", score[:, :width], vectors)
    # A level's variance is one, or its estimated square if that is larger, to a power of ten.
    square = np.mean((along / (values + 1)) ** 2, axis=1) / evidence.scale(fit.deviance)
    level = np.where(lowest == ZERO, 10 ** np.log10(square.clip(1, FLAT)).round(), FLAT)
    divisor = values + 1 / level[:, None]
    deviance = deviance - np.sum(along**2 / divisor, axis=1)
    base = np.log1p(level[:, None] * values).sum(axis=1) + entry - now
    constant = evidence.misfit(deviance) + base

    cross = information[:, width:, :width] @ vectors
    score = score[:, width:] - np.einsum("tab,tb->ta", cross, along / divisor)
    information = information[:, width:, width:] - (cross / divisor[:, None]) @ cross.swapaxes(1, 2)
    sizes = _sizes(limit)
    curves = np.hstack([_curve(evidence, information, score, deviance, s, width) for s in sizes])
    curves += base[:, None] + VARYING_COST

    moves = []
    for k, term in enumerate(terms.tolist()):
        size, wiggle_variance = divmod(int(curves[k].argmin()), len(WIGGLE_VARIANCES))
        moves.append(
            Move(
                curves[k].min(),
                term,
                TermPrior(level[k], sizes[size], WIGGLE_VARIANCES[wiggle_variance]),
            )
        )
        if lowest[k] < VARYING:
            moves.append(Move(constant[k], term, TermPrior(level[k])))
        if lowest[k] == ZERO < kinds[k]:
            moves.append(Move(dropped[k], term, None))
    return moves


def _curve(
    evidence: Evidence, information: Array, score: Array, deviance: Array, size: int, width: int
) -> Array:
    """The misfit plus log|I + vS| of `size` wiggles, by term and by `WIGGLE_VARIANCES`."""
    root, used = np.repeat(np.sqrt(wiggle_shares(size)), width), size * width
    values, vectors = np.linalg.eigh(information[:, :used, :used] * root * root[:, None])
    values = values.clip(0)[:, None]
    along = np.einsum("ta,tab->tb", score[:, :used] * root, vectors)[:, None]
    gain = np.sum(along**2 / (values + 1 / WIGGLE_VARIANCES[:, None]), axis=2)
    left = deviance[:, None] - gain
    return evidence.misfit(left) + np.log1p(values * WIGGLE_VARIANCES[:, None]).sum(axis=2)
