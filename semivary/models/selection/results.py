"""Results of a model whose structure was chosen from the data, then refitted as a `VCM`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from semivary._arrays import Array, one_thread
from semivary.formula.design import Design
from semivary.formula.noise import source_values
from semivary.inference.resampling import resample
from semivary.models.vcm.curves import Coefficient
from semivary.models.vcm.results import VCMResults
from semivary.noise.model import Noise, Request
from semivary.noise.searching import misleads_search, search_problem
from semivary.noise.times import time_blocks
from semivary.smoothing.problem import Problem

#: A series is cut into at least this many blocks for subsampling.
_FEWEST_BLOCKS = 20
CONDITIONAL = (
    "Standard errors, bands and p-values are conditional on the selected structure, so they are "
    "optimistic. stability() shows how firm the selection is."
)


@dataclass(eq=False, repr=False)
class SelectedResults(VCMResults):
    """`design` is the refitted model, and `_stated` the one that the user wrote.

    `_coefficients` gives each stated coefficient in terms of the refitted ones.
    """

    _stated: Design
    _coefficients: tuple[Coefficient, ...]

    def _reported(self) -> tuple[Design, Sequence[Coefficient]]:
        return self._stated, self._coefficients

    @property
    def selected_formula(self) -> str:
        """The chosen model, as a formula that `vcm` accepts."""
        return self.design.formula

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        """The arguments of `ModelSummary`, which each selecting model adds to."""
        parts = super()._summary_parts(alpha)
        parts["facts"][:1] = [
            ("Formula", self._stated.formula),
            ("Selected", self.selected_formula),
        ]
        parts["notes"].insert(0, CONDITIONAL)
        return parts

    def _resample(
        self, select: Callable[[Problem], Array], stated: Problem, **options: Any
    ) -> Array:
        """Stack what `select` finds in subsamples, under the noise of the fit."""
        noise, fitted = self._noise, self._fitted
        units = np.arange(self.nobs) if stated.clusters is None else stated.clusters
        if noise.correlation and stated.clusters is None:
            units = time_blocks(noise.timeline(None), noise.correlation.long_run, _FEWEST_BLOCKS)
        if misleads_search(noise, stated.family):
            holder = self._variance_holder
            request = Request(noise.mode, (), *source_values(holder, holder.rows))
            with one_thread():
                stated = search_problem(stated, fitted.problem, fitted.pilot, noise, request)
        return np.array(resample(partial(_on_rows, select, stated, noise), units, **options))


def _on_rows(
    select: Callable[[Problem], Array], whole: Problem, noise: Noise, rows: Array
) -> Array:
    problem = whole.take(rows)
    if noise.correlation:
        times = noise.timeline(whole.clusters).take(rows)
        problem = replace(problem, filter=noise.correlation.filter(times))
    return select(problem)
