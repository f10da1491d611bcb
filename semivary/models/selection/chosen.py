"""A refit beside the candidates that it was chosen from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from semivary._arrays import Array
from semivary.formula.candidates import to_candidates
from semivary.formula.design import Design
from semivary.formula.noise import framed_sites, source_values, variance_sources
from semivary.formula.problem import index_names
from semivary.models.selection.kinds import KINDS, VARYING
from semivary.models.vcm.curves import Coefficient
from semivary.models.vcm.fitted import Fitted
from semivary.noise.model import Request
from semivary.noise.searching import search_problem
from semivary.settings.smoothing import DEFAULT_SIZE
from semivary.solve.mixed.gls import Precision
from semivary.solve.mixed.precision import estimate_root, precision_of, stated_precision
from semivary.solve.problem import Problem

#: A curve of the refit is stood in for by its smoothest functions: its edf, and this many more.
_SPARE = 2
#: Stand-ins are made identifiable by a ridge of this share of each column's sum of squares.
RIDGE = 1e-9


def column_kinds(coefficients: Sequence[Coefficient]) -> Array:
    """Each one's position in `KINDS`."""
    return np.array([KINDS.index(c.kind) for c in coefficients], np.int8)


class Chosen:
    """The stated columns and the refit's, in a working model whose rows are independent.

    `problem` holds the stated columns, and `sums[k]` says which of them add up, with what
    factors, to the refit's column k. `holder` is the design that the variance reads.
    """

    def __init__(
        self, fitted: Fitted, stated: Design, coefficients: Sequence[Coefficient], holder: Design
    ) -> None:
        self.fitted, self.stated, self.holder = fitted, stated, holder
        self.problem = to_candidates(stated, fitted.fit.family)
        self.sums: list[dict[int, float]] = [{} for _ in fitted.design.names]
        for j, coefficient in enumerate(coefficients):
            for k, weight in coefficient.weights.items():
                self.sums[k][j] = weight
        #: Flags for the stated columns whose kinds were chosen.
        self.open = np.array([term.by is not None for term in stated.terms])
        #: The refit's column that holds each stated one; -1 if it was dropped.
        self.home = np.array([min(c.weights, default=-1) for c in coefficients])
        #: Flags for the stated columns that are columns of the refit.
        self.alone = np.array([k >= 0 and len(self.sums[k]) == 1 for k in self.home])
        self.kinds = column_kinds(coefficients)
        self.varies = self.kinds == VARYING

    @cached_property
    def n_candidates(self) -> int:
        terms = {term for term in self.stated.terms if term.by and not term.is_intercept}
        return max(len(terms), 1)

    def under_noise(self, problem: Problem) -> Problem:
        """Some of the stated columns as a search sees them, under the noise of the refit."""
        fitted, holder = self.fitted, self.holder
        sources = variance_sources(holder, False) if holder.sample else ()
        request = Request(fitted.noise.mode, sources, *source_values(holder, holder.rows))
        sited = fitted.noise.mode == "auto"
        request = replace(request, sites=framed_sites(self.stated) if sited else None)
        seen = search_problem(problem, fitted.problem, fitted.pilot, fitted.noise, request)
        return replace(seen, held=self.kinds)

    @cached_property
    def working(self) -> Problem:
        return self.under_noise(self.problem)

    @cached_property
    def bases(self) -> list[Array]:
        """For each stated index, ones and then ever rougher wiggles."""
        size = max([DEFAULT_SIZE, *(basis.size for basis in self.fitted.pilot.layout.bases)])
        return [
            self.problem.smooth(i).orthonormal(u, size, self.working.weights)
            for i, u in enumerate(self.problem.indexes)
        ]

    def centred(self, x: Array) -> Array:
        """Columns of mean square one, about their means if the model has an intercept."""
        shares = self.working.weights / self.working.weights.sum()
        size = np.sqrt(shares @ x**2)
        if self.problem.columns.intercept is not None:
            x = x - shares @ x
        sd = np.sqrt(shares @ x**2)
        return x / np.where(sd > 1e-13 * size, sd, np.inf)

    @cached_property
    def stand_in(self) -> tuple[Array, Array]:
        """The refit's columns with their curves, then the response; and each one's column."""
        fitted, names = self.fitted, index_names(self.stated)
        parts, room = [], len(self.problem) / 2 / max(len(fitted.problem.columns.curves), 1)
        for k, term in enumerate(fitted.design.terms):
            part = fitted.problem.x[:, [k]]
            level = self.centred(part) if term.factors else part
            if term.index:
                size = int(max(min(np.ceil(fitted.pilot.column_edf[k]) + _SPARE, room), 2))
                wiggles = self.bases[names.index(term.index)][:, 1:size]
                part = level if self._intercept_varies(term.index) else part
                level = np.hstack([level] * (not term.argument) + [part * wiggles])
            parts.append(level)
        owner = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        response = (self.working.y - self.working.offset)[:, None]
        if self.problem.columns.intercept is not None:
            response = response - response.mean()
        return np.hstack([*parts, response]), owner

    def _intercept_varies(self, index: str) -> bool:
        return any(not term.factors and term.index == index for term in self.fitted.design.terms)

    @cached_property
    def _precision(self) -> Precision:
        """REML for the random effects, among them any that only a search gives the clusters."""
        working, both, root = self.working, self.stand_in[0], None
        if working.errors is not None:
            return stated_precision(working)
        if working.mixed:
            root = estimate_root(
                working, working.weights, both, lambda own: RIDGE * own, len(both), None
            )
        return precision_of(working, working.weights, root)

    def whiten(self, values: Array) -> Array:
        weights, filter = self.working.weights, self.working.filter
        return self._precision.whiten(filter.after(weights)(values) if filter else values)

    @cached_property
    def base(self) -> tuple[Array, Array, Array]:
        """The whitened stand-ins for the refit, the column that each is for, and the response."""
        both = self.whiten(self.stand_in[0])
        return both[:, :-1], self.stand_in[1], both[:, -1]
