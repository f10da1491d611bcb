"""The estimating equations that a search is shown, where the errors' covariance was learnt.

All models are scored on the same equations. Those of every candidate would outnumber the rows, and
weighing them would then be generalised least squares. So they are the equations of the terms last
selected, and of the most promising others.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from semivary._arrays import Array, invert
from semivary.models.selection.kinds import VARYING
from semivary.models.sparse.search.evidence import FLAT, Evidence, Mode, TermPrior, Variation
from semivary.models.sparse.search.moves import SHORTLIST, SIZES, WIGGLE_VARIANCES, shortlist
from semivary.solve.equations import EquationPrecision, Equations
from semivary.solve.mixed.gls import Precision
from semivary.solve.mixed.precision import stated_precision
from semivary.solve.problem import Problem

#: A term that did not vary brings the equations of this many wiggles.
_WIGGLES = 4
#: Other terms are added while the equations number under this share of the rows; so many anyway.
_MOST_PER_ROW, _FEWEST_OTHERS = 1 / 3, 5


def equation_precision(problem: Problem, n_basis: int | None) -> EquationPrecision:
    """What takes the place of V^-1 for a problem that has `errors` and `held` kinds."""
    assert problem.errors is not None and problem.held is not None
    plain = Evidence(problem, n_basis, precision=stated_precision(problem))
    terms = plain.terms
    kinds = np.maximum(terms.first, [problem.held[members[0]] for members in terms.members])

    def columns(term: int) -> Array:
        limit = plain.size_limit(term)
        return plain.columns(term, limit if kinds[term] == VARYING else min(limit, _WIGGLES))

    held = [columns(term) for term in np.flatnonzero(kinds).tolist()]
    room = (_MOST_PER_ROW * len(problem) - sum(part.shape[1] for part in held)) / (1 + _WIGGLES)
    others = _promising(plain, kinds, int(np.clip(room, _FEWEST_OTHERS, SHORTLIST)))
    instruments = np.hstack([*held, *map(columns, others)])
    return EquationPrecision(Equations(problem.errors, plain.weights), instruments)


def _promising(plain: Evidence, kinds: Array, count: int) -> list[int]:
    """The terms outside the model that would add most, were the errors as stated."""
    priors = {
        term: TermPrior(
            FLAT, min(SIZES[-1], plain.size_limit(term)) * int(kind == VARYING), WIGGLE_VARIANCES[4]
        )
        for term, kind in enumerate(kinds.tolist())
        if kind
    }
    fit = plain.score(priors, Variation(plain.problem.family), plain.y)
    if fit is None:
        raise np.linalg.LinAlgError("the selected terms cannot be fitted")
    return shortlist(plain, fit, fit.precision(plain.matrix(priors)), count)


class EquationEvidence(Evidence):
    """Holds each column as its whitened equations, which are far fewer than the rows."""

    def __init__(
        self, problem: Problem, n_basis: int | None, centre: bool, equations: EquationPrecision
    ) -> None:
        self.loadings = equations.loadings
        identity = Precision(np.ones(self.loadings.shape[1]), None, None, None)
        identity.rest = equations.rest
        super().__init__(problem, n_basis, centre, identity)
        self.seen_levels = self.loadings.T @ self.levels
        self._response = (self.y - self.offset) @ self.loadings
        self._columns: dict[int, Array] = {}

    def columns(self, term: int, size: int) -> Array:
        if term not in self._columns:
            self._columns[term] = (super().columns(term, self.size_limit(term)).T @ self.loadings).T
        return self._columns[term][:, : self.terms.widths[term] * (1 + size)]

    def by_row(self, pull: Array) -> Array:
        return self.loadings @ pull

    def mode(self, noise: Variation, matrix: Array, variances: Array, start: Array) -> Mode:
        """The model is linear, so no search needs its predictor; `start` stands in."""
        assert self.given is not None
        inverse, logdet = invert(matrix.T @ matrix + np.diag(1 / variances))
        params = inverse @ (self._response @ matrix)
        pull = self._response - matrix @ params
        deviance = float(pull @ pull + params @ (params / variances) + self.given.rest)
        return Mode(deviance, logdet, start, params, inverse, self.given, self.weights, pull)


def evidence_for(problem: Problem, n_basis: int | None) -> Callable[[bool], Evidence]:
    """Makes the `Evidence` with centred covariates, or without. Both see the same equations."""
    if problem.errors is None:
        return partial(Evidence, problem, n_basis)
    return partial(
        EquationEvidence, problem, n_basis, equations=equation_precision(problem, n_basis)
    )
