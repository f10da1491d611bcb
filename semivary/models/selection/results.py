"""Results of a model whose structure was chosen from the data, then refitted as a `VCM`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.formula.design import Design
from semivary.inference.resampling import resample
from semivary.models.selection.chosen import Chosen
from semivary.models.selection.firmness import Firmness
from semivary.models.selection.margins import SelectionMargins
from semivary.models.selection.tables import SelectionTables
from semivary.models.selection.wider import Wider
from semivary.models.vcm.absorbed import without_intercept
from semivary.models.vcm.curves import Coefficient, CurveTables
from semivary.models.vcm.results import VCMResults
from semivary.models.vcm.surface import VCMSurface
from semivary.noise.model import Noise
from semivary.noise.searching import misleads_search
from semivary.noise.times import time_blocks
from semivary.results.base import Constants
from semivary.results.effects import Margins
from semivary.results.prediction import Prediction
from semivary.solve.problem import Problem

#: A series is cut into at least this many blocks for subsampling.
_FEWEST_BLOCKS = 20
#: What `fit(inference=...)` takes, and what the summary says of each.
INFERENCE = {
    "selective": (
        "Standard errors, bands and p-values allow for the selection. Firmness is the probability "
        "of a kind, given the other terms. A zero is an effect too small to detect, not one proven "
        "absent: bands(terms=...) shows how large it could be."
    ),
    "conditional": (
        "Standard errors, bands and p-values are conditional on the selected structure, so they "
        "are optimistic. stability() shows how firm the selection is."
    ),
}


@dataclass(eq=False, repr=False)
class SelectedResults(VCMResults):
    """`design` is the refitted model, and `_stated` the one that the user wrote.

    `_coefficients` gives each stated coefficient in terms of the refitted ones.
    """

    _stated: Design
    _coefficients: tuple[Coefficient, ...]
    _inference: str
    _centres: bool = field(default=True, kw_only=True)

    _is_selected: ClassVar[bool] = True

    def _reported(self) -> tuple[Design, Sequence[Coefficient]]:
        return self._stated, self._coefficients

    @property
    def inference(self) -> str:
        """ "selective" if errors, bands and tests allow for the selection; else "conditional"."""
        return self._inference

    @property
    def _is_selective(self) -> bool:
        return self._inference == "selective"

    @cached_property
    def _wider(self) -> Wider:
        chosen = Chosen(self._fitted, self._stated, self._coefficients, self._variance_holder)
        return Wider(chosen, self._centres)

    @cached_property
    def _firmness(self) -> Firmness:
        with one_thread():
            return Firmness(self._wider.chosen)

    @cached_property
    def _tables(self) -> CurveTables:
        if self._is_selective:
            return SelectionTables(self._wider, self._coefficients)
        return CurveTables(self._fitted, *self._reported())

    @property
    def _constants(self) -> Constants:
        with one_thread():
            own = self._wider.constants if self._is_selective else self._fitted.constants
        return without_intercept(self.design, own)

    def regions(
        self, terms: Any = None, alpha: float = 0.05, derivative: int = 0, **options: Any
    ) -> pd.DataFrame:
        """As `VCMResults.regions`."""
        if terms is None and not options.get("pairs"):  # a band about zero excludes nothing
            chosen = self._tables.select(None, options.get("by"))
            changes = derivative or options.get("reference") is not None
            kept = [c for c in chosen if (c.kind == "varying" if changes else c.weights)]
            terms = [c.name for c in kept]
        return super().regions(terms, alpha, derivative, **options)

    def _margins(self, surface: type[VCMSurface], *options: Any) -> Margins:
        if self._is_selective:
            return SelectionMargins(self._wider, surface, *options)
        return super()._margins(surface, *options)

    @property
    def structure(self) -> pd.DataFrame:
        """Each coefficient's `kind`, and its `firmness`: the probability that the kind is right.

        Firmness takes the other terms as they were selected. It is missing outside ``vc()``, and
        left out under ``inference="conditional"``.
        """
        frame = super().structure
        if not self._is_selective:
            return frame
        with one_thread():
            return frame.assign(firmness=self._firmness.of_columns.round(2))

    def get_prediction(
        self,
        data: Any = None,
        *,
        random_effects: bool | str = True,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
    ) -> Prediction:
        """As `VCMResults.get_prediction`. The errors include what the selection may have missed."""
        prediction = super().get_prediction(
            data, random_effects=random_effects, offset=offset, exposure=exposure, weights=weights
        )
        if not self._is_selective:
            return prediction
        with one_thread():
            return prediction._widened(self._firmness.omitted)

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
        parts["notes"].insert(0, INFERENCE[self._inference])
        return parts

    def _resample(
        self, select: Callable[[Problem], Array], stated: Problem, searched: bool, **options: Any
    ) -> Array:
        """Stack what `select` finds in subsamples, under the noise of the fit if `searched`."""
        noise = self._noise
        units = np.arange(self.nobs) if stated.clusters is None else stated.clusters
        if stated.sample is not None:
            units = stated.sample.psus
        elif noise.correlation and stated.clusters is None:
            units = time_blocks(noise.timeline(None), noise.correlation.long_run, _FEWEST_BLOCKS)
        if searched and misleads_search(noise, stated):
            with one_thread():
                stated = self._wider.chosen.under_noise(stated)
        return np.array(resample(partial(_on_rows, select, stated, noise), units, **options))


def _on_rows(
    select: Callable[[Problem], Array], whole: Problem, noise: Noise, rows: Array
) -> Array:
    problem = whole.take(rows)
    if noise.correlation:
        filter = partial(noise.correlation.filter, noise.timeline(whole.clusters).take(rows))
        if problem.errors is None:
            return select(replace(problem, filter=filter()))
        problem = replace(problem, errors=replace(problem.errors, filter=filter))
    return select(problem)
