"""Wider models than the selected one, whose errors do not depend on the selection being right.

A term's estimate suffers from the selection in two ways: the term itself may have been flattened
or dropped, and so may a covariate that stands in for it. So the term gets a curve of its own, and
so does each covariate that predicts it (Belloni, Chernozhukov and Hansen 2014).
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula.coding import TermColumns
from semivary.formula.design import Design
from semivary.formula.problem import to_problem
from semivary.models.selection.chosen import Chosen
from semivary.models.vcm.fitted import Fitted
from semivary.results.base import Constants
from semivary.settings.smoothing import DEFAULT_SIZE
from semivary.solve.spline import fit_spline

#: A covariate that explains less than this share of another can hide too little in it to matter.
_LEAST_SHARE = 0.01
#: A term has at most one partner for this many rows, and at most so many in all.
_ROWS_A_PARTNER, _MOST_PARTNERS = 40, 8
#: A covariate with less than this share of its own left repeats the others.
_REPEATED = 1e-8

#: The stated terms to give curves of their own, and the refit's sums to let vary.
Plan = tuple[frozenset[int], frozenset[int]]


class Wider:
    """Builds and fits the wider models, under the noise and the covariance of the refit."""

    def __init__(self, chosen: Chosen, centres: bool = True) -> None:
        self.chosen, self.term, self.centres = chosen, chosen.problem.columns.term, centres

    @cached_property
    def _white(self) -> Array:
        return self.chosen.whiten(self.chosen.centred(self.chosen.problem.x))

    def partners(self, own: Sequence[int], x: Array, given: Array) -> list[int]:
        """The stated columns that predict any column of `x`, by a forward search.

        `x` is made of the stated columns `own`, and `given` flags the refit's columns that are
        allowed for already.
        """
        chosen, white = self.chosen, self._white
        base, owner, _ = chosen.base
        given = given & np.array([set(own).isdisjoint(members) for members in chosen.sums], bool)
        levels = (np.diff(owner, prepend=-1) > 0) & given[owner]
        levels[:1] |= chosen.problem.columns.intercept is not None
        start = np.linalg.qr(base[:, levels])[0]
        whole = np.einsum("ij,ij->j", white, white)
        clear = whole - np.sum((start.T @ white) ** 2, axis=0)
        allowed = chosen.open & ~np.isin(self.term, self.term[list(own)])
        n, found = len(white), []
        needed = max(-np.expm1(-(2 * np.log(chosen.n_candidates) + 2) / n), _LEAST_SHARE)
        for target in chosen.whiten(chosen.centred(x)).T:
            span, left, size = start, clear.copy(), target @ target
            for _ in range(int(np.clip(n // _ROWS_A_PARTNER, 2, _MOST_PARTNERS))):
                target = target - span @ (target @ span)
                usable = allowed & (left > _REPEATED * whole)
                gains = usable * (target @ white) ** 2 / np.where(usable, left, 1)
                best, unexplained = int(gains.argmax()), target @ target
                if gains[best] <= needed * unexplained or unexplained < _REPEATED * size:
                    break
                found.append(best)
                new = white[:, best] - span @ (white[:, best] @ span)
                span = np.column_stack([span, new / np.linalg.norm(new)])
                left -= (span[:, -1] @ white) ** 2
        return list(dict.fromkeys(found))

    def _whole_terms(self, columns: Iterable[int]) -> frozenset[int]:
        """The columns' terms, with those that their coding leans on."""
        terms, margins = {int(self.term[j]) for j in columns}, self.chosen.problem.columns.margins
        while more := {other for term in terms for other in margins[term]} - terms:
            terms |= more
        return frozenset(terms)

    def plans(self, own: Sequence[int], groups: Sequence[int]) -> Iterable[Plan]:
        """What to try in turn, for the stated columns `own` and the refit's sums `groups`."""
        chosen, refit = self.chosen, self.chosen.fitted.problem
        freed = [j for j in own if chosen.open[j] or chosen.home[j] < 0]
        freed += [j - 1 for j in freed if j - 1 in chosen.problem.columns.lags]
        whole = np.isin(self.term, self.term[list(own)])
        x = np.hstack([chosen.problem.x[:, whole], refit.x[:, list(groups)]])
        own = [*own, *(j for k in groups for j in chosen.sums[k])]
        settled = refit.columns.varies | ~chosen.open[[min(s) for s in chosen.sums]]
        partners = self.partners(own, x, settled)
        intercept = chosen.problem.columns.intercept
        level = [intercept] if intercept is not None and chosen.open[intercept] else []
        raised = frozenset(k for k in groups if ~refit.columns.varies[k])
        extras = [[*level, *partners[:count]] for count in range(len(partners), -1, -1)]
        for extra in (*extras, []):
            needed = (j for j in (*freed, *extra) if not (chosen.alone[j] and chosen.varies[j]))
            yield self._whole_terms(needed), raised

    def with_curves(self, freed: frozenset[int], raised: frozenset[int]) -> Fitted | None:
        """Fit a `Plan`; None if the data cannot carry it."""
        chosen, refit = self.chosen, self.chosen.fitted
        if not freed and not raised:
            return refit
        stated, leaving = chosen.stated, np.isin(self.term, list(freed))
        index = next((term.by for term in stated.terms if term.by), None)
        parts = {
            j: (stated.terms[j], stated.names[j], stated.rows.matrix[:, j])
            for j in np.flatnonzero(leaving).tolist()
        }
        for k, members in enumerate(chosen.sums):
            if staying := [j for j in members if not leaving[j]]:
                term, column = refit.design.terms[k], refit.problem.x[:, k]
                if len(staying) < len(members):
                    column = stated.rows.matrix[:, staying] @ [members[j] for j in staying]
                term = replace(term, by=index) if k in raised else term
                parts[staying[0]] = term, refit.design.names[k], column
        return self._fit([parts[j] for j in sorted(parts)])

    def _fit(self, parts: Sequence[tuple]) -> Fitted | None:
        """Fit columns, each given with its term and name; None if the data cannot carry them."""
        stated, refit = self.chosen.stated, self.chosen.fitted
        blocks = tuple(TermColumns(term, (name,)) for term, name, _ in parts)
        design: Design = replace(
            stated,
            encoder=replace(stated.encoder, blocks=blocks),
            rows=replace(stated.rows, matrix=np.column_stack([column for *_, column in parts])),
        )
        pilot, problem = refit.pilot, refit.noise.apply(to_problem(design, refit.pilot.family))
        size = usual if (usual := pilot.layout.usual_size) and usual > DEFAULT_SIZE else None
        scale = None if pilot.free_scale else pilot.scale
        try:
            style = replace(pilot.layout.style, centres=self.centres)
            fit = fit_spline(
                problem, scale=scale, n_basis=size, start=pilot.eta, style=style, near=pilot
            )
        except SemivaryError:
            return None
        usable = pilot.separated or not fit.separated
        return Fitted(design, fit, refit.spec, refit.noise) if usable else None

    @cached_property
    def constants(self) -> Constants:
        """The refit's constants, with errors that allow for the selection.

        The covariance is that of a fit with each constant's partners added. To each variance is
        added the square of the distance to that fit's estimate, once that is corrected for having
        been picked as one of the largest.
        """
        chosen, refit = self.chosen, self.chosen.fitted
        own, columns = refit.constants, refit.problem.columns.constants
        every, partners = np.ones(len(chosen.sums), bool), []
        for k in columns[columns != refit.problem.columns.intercept]:
            partners += self.partners(list(chosen.sums[k]), refit.problem.x[:, [k]], every)
        most = max(len(refit.problem) // 10, 1)
        partners = [j for j in dict.fromkeys(partners) if not chosen.alone[j]][:most]
        wider = self._with_constants(partners)
        values, covariance, dof = own.values, own.covariance, own.dof
        if wider is not None:  # its change from the spline pilot serves a kernel refit too
            found, count = wider.constants, len(columns)
            values = values + found.values[:count] - refit._spline_inference.constants()[0]
            covariance = found.covariance[:count, :count]
            dof = np.broadcast_to(found.dof, len(found.values))[:count]
        errors = np.sqrt(covariance.diagonal().clip(1e-300))
        picked = [
            chosen.open[min(chosen.sums[k])] and bool(refit.design.terms[k].factors)
            for k in columns
        ]
        corrected = errors * unpicked(values / errors, np.sqrt(2 * np.log(chosen.n_candidates)))
        shift = own.values - np.where(picked, corrected, values)
        return Constants(own.names, own.values, covariance + np.diag(shift**2), dof)

    def _with_constants(self, partners: Sequence[int]) -> Fitted | None:
        """The refit with as many of these stated columns added as it can carry."""
        chosen, design = self.chosen, self.chosen.fitted.design
        parts = list(zip(design.terms, design.names, design.rows.matrix.T, strict=True))
        added = [
            (replace(chosen.stated.terms[j], by=None), chosen.stated.names[j], column)
            for j, column in zip(
                partners, chosen.centred(chosen.problem.x[:, partners]).T, strict=True
            )
        ]
        while added and (wider := self._fit([*parts, *added])) is None:
            added.pop()
        return wider if added else None


def unpicked(z: Array, cutoff: float) -> Array:
    """The most likely mean of a unit normal that is seen only when it lies beyond `cutoff`.

    Examples
    --------
    >>> unpicked(np.array([3.1, -4.0, 8.0]), 3.0).round(1)
    array([ 0.5, -3.5,  8. ])
    """
    size = np.abs(z)
    means = (size - np.minimum(size, cutoff) * np.linspace(0, 1, 201)[:, None]).clip(0)
    limit = np.minimum(size, cutoff)
    seen = special.ndtr(means - limit) + special.ndtr(-means - limit)
    best = np.argmin((size - means) ** 2 / 2 + np.log(seen), axis=0)
    return np.sign(z) * means[best, np.arange(len(z))]
