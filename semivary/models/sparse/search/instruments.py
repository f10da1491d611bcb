"""The estimating equations that a search is shown, where the errors' covariance was learnt.

All models are scored on the same equations. Those of every candidate would outnumber the rows, and
weighing them would then be generalised least squares. So they are the equations of the terms last
selected, and of the most promising others.
"""

from __future__ import annotations

import numpy as np

from semivary._arrays import Array
from semivary.models.selection.kinds import VARYING
from semivary.models.sparse.search.evidence import FLAT, Evidence, TermPrior, Variation
from semivary.models.sparse.search.moves import SHORTLIST, SIZES, WIGGLE_VARIANCES, shortlist
from semivary.solve.equations import EquationPrecision, Equations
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
    kinds = np.maximum(terms.lowest, [problem.held[members[0]] for members in terms.members])
    if terms.intercept_is_open:
        kinds[terms.intercept] = VARYING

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
