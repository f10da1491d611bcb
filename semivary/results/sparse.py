"""The results of a search for the zero, constant and varying coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import listing
from semivary.formula.candidates import distinct_terms, to_candidates
from semivary.results import sparse_report
from semivary.results.selected import SelectedResults
from semivary.structure.kinds import CONSTANT, KINDS, VARYING
from semivary.structure.resampling import resample
from semivary.structure.sparse.procedure import Settings, kinds_on
from semivary.structure.sparse.terms import Selection

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class SparseVCMResults(SelectedResults):
    """The structure that `SparseVCM.fit` chose, and the refit of that model.

    `structure`, `curves` and `bands` cover every stated coefficient. `params` are the refit's
    constants, and `predict` needs only the selected columns.
    """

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

    def stability(
        self,
        *,
        n_resamples: int = 100,
        n_jobs: int = 1,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return the share of subsamples in which each coefficient is of each kind.

        The frame is indexed as `structure` is, with columns `zero`, `constant` and `varying`.
        Each subsample holds 80% of the rows, or of the clusters, and is put through the same
        selection as the fit.

        Parameters
        ----------
        n_resamples : int
        n_jobs : int
            Worker processes, or -1 for one per core. The result does not depend on it.
        seed : int, optional
        progress : bool, optional
            Show a bar; by default, at a terminal after two seconds.
        """
        problem = to_candidates(self._stated, self._fit.family)
        found = resample(
            partial(kinds_on, problem, self._settings),
            self.nobs,
            problem.clusters,
            n_resamples=n_resamples,
            n_jobs=n_jobs,
            seed=seed,
            progress=progress,
        )
        kinds = np.array(found)[:, problem.columns.term]
        shares = {name: np.mean(kinds == kind, axis=0) for kind, name in enumerate(KINDS)}
        return pd.DataFrame(shares, self._stated.names)

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        return sparse_report.extend_summary(self, super()._summary_parts(alpha))

    def plot(self, terms: Any = None, *, alpha: float = 0.05, simultaneous: bool = False) -> Figure:
        """Plot the varying coefficients with their bands; if there are none, the constant ones.

        Parameters
        ----------
        terms, alpha, simultaneous
            As in `bands`. A simultaneous band is drawn around the pointwise one.
        """
        if terms is None and not any(c.index and c.weights for c in self._coefficients):
            return sparse_report.plot_nothing(self)
        if terms is None:
            terms = [c.name for c in self._coefficients if c.kind == "varying"] or None
        return super().plot(terms, alpha=alpha, simultaneous=simultaneous)

    def plot_criterion(self) -> Figure:
        """Plot the criterion along the selection's path, and the gaps of the runners-up."""
        return sparse_report.plot_criterion(self)
