"""The results of a search for the zero, proportional and changing effects on a hazard."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.formula.candidates import distinct_terms
from semivary.inference.resampling import resample
from semivary.models.hazard.results import HazardResults
from semivary.models.hazard.split import SplitDesign, over_follow_up
from semivary.models.hazard.stored import Stored
from semivary.models.hazard.tables import HazardNames, HazardTables
from semivary.models.selection.chosen import Chosen
from semivary.models.selection.firmness import Firmness
from semivary.models.selection.tables import SelectionTables
from semivary.models.selection.wider import Wider
from semivary.models.sparse import stored
from semivary.models.sparse.results import SparseVCMResults
from semivary.models.vcm.curves import CurveTables
from semivary.solve.problem import Problem


class _WiderTables(HazardNames, SelectionTables):
    def _wider_tables(self, freed: frozenset[int], raised: frozenset[int]) -> CurveTables | None:
        fitted = self.wider.with_curves(freed, raised)
        return HazardTables(fitted, self.stated, ()) if fitted else None


@dataclass(eq=False, repr=False)
class SparseHazardResults(HazardResults, SparseVCMResults):  # type: ignore[misc]
    """A `HazardResults` with the members of `SparseVCMResults`. Constant means proportional."""

    _tag = "sparse_hazard"
    _stored: ClassVar[Any] = Stored(stored)

    @cached_property
    def _wider(self) -> Wider:
        stated = SplitDesign.of(self._stated, self._follow_up)
        return Wider(Chosen(self._fitted, stated, self._coefficients, stated))

    @cached_property
    def _firmness(self) -> Firmness:
        """Its priors count events, and a piece's Pearson residual says nothing of the scale."""
        with one_thread():
            firmness = Firmness(self._wider.chosen)
        firmness.unit *= self._follow_up.pieces.events.mean()
        firmness.scale = firmness.scale if firmness.equations else 1.0
        return firmness

    @cached_property
    def _tables(self) -> CurveTables:
        stated = over_follow_up(self._stated, self._follow_up)
        if not self._is_selective:
            return HazardTables(self._fitted, stated, self._coefficients)
        tables = _WiderTables(self._wider, self._coefficients)
        tables.stated = stated
        return tables

    @cached_property
    def _inside(self) -> Array:
        """Flags for the candidates, of which the baseline is none."""
        return np.array([bool(term.by and term.factors) for term in distinct_terms(self._stated)])

    @property
    def structure(self) -> pd.DataFrame:
        """As `SparseVCMResults.structure`. The baseline always varies, so it has no firmness."""
        frame = super().structure
        if "firmness" in frame:
            frame.loc["Intercept", "firmness"] = np.nan
        return frame

    def _resample(
        self, select: Callable[[Problem], Array], stated: Problem, searched: bool, **options: Any
    ) -> Array:
        """Subsamples hold whole subjects, clusters or PSUs."""
        chosen = self._wider.chosen
        problem = chosen.problem
        units = problem.sample.psus if problem.sample else problem.clusters
        if units is None:
            units = self._follow_up.units[self._follow_up.pieces.row]
        with one_thread():
            problem = self._split.for_search(chosen.working if problem.sample else problem)
        return np.array(resample(partial(_on_rows, select, problem), units, **options))


def _on_rows(select: Callable[[Problem], Array], whole: Problem, rows: Array) -> Array:
    return select(whole.take(rows))
