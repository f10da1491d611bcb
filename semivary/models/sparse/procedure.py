"""Choosing which terms are zero, constant and varying, by any of `sparse_vcm`'s methods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.models.sparse.published.elimination import eliminate_curves
from semivary.models.sparse.published.penalised import penalised_structure
from semivary.models.sparse.search.stepwise import search_structure
from semivary.models.sparse.terms import Selection
from semivary.solve.problem import Problem

PENALISED = ("scad", "adaptive_lasso")
METHODS = ("search", *PENALISED, "cv")


@dataclass(frozen=True)
class Settings:
    """The user's options for the selection. `bandwidth` is in the index's units."""

    method: str = "search"
    n_basis: int | None = None
    bandwidth: float | None = None
    penalty: tuple[float, float] | None = None
    kappa: int = 1


def select_structure(
    problem: Problem, settings: Settings, tick: Callable[[], object] = lambda: None
) -> Selection:
    """Run the selection. `tick` is called now and then, for a progress bar."""
    try:
        if settings.method == "search":
            return search_structure(problem, settings.n_basis, tick)
        if settings.method == "cv":
            return eliminate_curves(problem, settings.bandwidth, tick)
        return penalised_structure(
            problem, settings.method, settings.bandwidth, settings.penalty, tick, settings.kappa
        )
    except np.linalg.LinAlgError:
        raise SemivaryError(
            "The selection met terms too nearly collinear to be fitted. Remove or combine some."
        ) from None


def kinds_of(settings: Settings, problem: Problem) -> Array:
    return select_structure(problem, settings).kinds
