"""What a selection of zero, constant and varying terms found, and how it got there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import listing
from semivary.formula.candidates import distinct_terms
from semivary.models.selection.kinds import CONSTANT, KINDS, VARYING
from semivary.models.selection.results import SelectedResults
from semivary.models.sparse.procedure import Settings
from semivary.models.sparse.terms import Selection


@dataclass(eq=False, repr=False)
class SparseEstimates(SelectedResults):
    """The state of a `SparseVCMResults`, and the figures that its summary and plots draw on."""

    _settings: Settings

    _selection: Selection

    @property
    def method(self) -> str:
        """How the structure was chosen: "search", "scad", "adaptive_lasso" or "cv"."""
        return self._settings.method

    @property
    def converged(self) -> bool:
        """Whether every iteration reached its tolerance."""
        return self._fit.converged and self._selection.converged

    @property
    def penalty(self) -> tuple[float, float] | None:
        """A penalised method's penalties on levels and on slopes; else None."""
        if self._selection.penalties is None:
            return None
        levels, slopes = self._selection.penalties[self._selection.chosen]
        return float(levels), float(slopes)

    @cached_property
    def _term_names(self) -> list[str]:
        return [term.name for term in distinct_terms(self._stated)]

    @cached_property
    def _inside(self) -> Array:
        """Flags for the terms inside vc()."""
        return np.array([term.by is not None for term in distinct_terms(self._stated)])

    def _change(self, before: Array, after: Array) -> str:
        changed = np.flatnonzero(before != after)
        return listing((f"{self._term_names[t]} {KINDS[after[t]]}" for t in changed), 4)

    @property
    def criterion(self) -> pd.DataFrame:
        """The `criterion` along the selection's path; lower is better.

        Each row counts the `constant` and `varying` terms inside ``vc()``, and flags whether it
        was `selected`. The search and "cv" give each step's `change`; the penalised methods give
        each pair of `level_penalty` and `slope_penalty` that was tried.
        """
        selection, path = self._selection, self._selection.path
        if selection.penalties is None:
            frame = pd.DataFrame({"change": ["start", *map(self._change, path[:-1], path[1:])]})
        else:
            frame = pd.DataFrame(selection.penalties, columns=["level_penalty", "slope_penalty"])
        return frame.rename_axis("step").assign(
            constant=np.sum(path[:, self._inside] == CONSTANT, axis=1),
            varying=np.sum(path[:, self._inside] == VARYING, axis=1),
            criterion=selection.criteria.copy(),
            selected=np.arange(len(path)) == selection.chosen,
        )

    @property
    def runners_up(self) -> pd.DataFrame:
        """The nearest other models met: each one's `change`, and its `gap` in the criterion.

        For the search a gap is twice the log of the odds against that model, so one under 2 is a
        toss-up and one over 10 is decisive.
        """
        selection = self._selection
        changes = [self._change(selection.kinds, rival) for rival in selection.rivals]
        ranks = pd.RangeIndex(1, len(changes) + 1, name="rank")
        return pd.DataFrame({"change": changes, "gap": selection.gaps.copy()}, ranks)
