"""Results of a model whose structure was chosen from the data, then refitted as a `VCM`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from semivary.formula.design import Design
from semivary.models.vcm.curves import Coefficient
from semivary.models.vcm.results import VCMResults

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
