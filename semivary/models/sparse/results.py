"""The results of a search for the zero, constant and varying coefficients."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from semivary.formula.candidates import to_candidates
from semivary.models.selection.kinds import KINDS
from semivary.models.sparse import stored
from semivary.models.sparse.estimates import SparseEstimates
from semivary.models.sparse.plots import plot_criterion, plot_nothing
from semivary.models.sparse.procedure import kinds_of
from semivary.models.sparse.summary import extend_summary
from semivary.models.vcm.plots.curves import Look

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SparseVCMResults(SparseEstimates):
    """The structure that `SparseVCM.fit` chose, and the refit of that model.

    `structure`, `curves` and `bands` cover every stated coefficient. `params` are the refit's
    constants, and `predict` needs only the selected columns.
    """

    _tag = "sparse"
    _stored: ClassVar = stored

    def stability(
        self,
        *,
        n_resamples: int = 100,
        n_jobs: int | None = None,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return the share of subsamples in which each coefficient is of each kind.

        The frame is indexed as `structure` is, with columns `zero`, `constant` and `varying`.
        Each subsample holds 80% of the rows, of the clusters or, under serial errors, of blocks of
        time. It keeps the noise of the fit, and is put through the same
        selection as the fit.

        Parameters
        ----------
        n_resamples : int
        n_jobs : int, optional
            Workers, as in joblib: -1 is one per core. The result does not depend on it.
        seed : int, optional
        progress : bool, optional
            Show a bar; by default, at a terminal after two seconds.
        """
        problem = to_candidates(self._stated, self._fit.family)
        found = self._resample(
            partial(kinds_of, self._settings),
            problem,
            self.method == "search",
            n_resamples=n_resamples,
            n_jobs=n_jobs,
            seed=seed,
            progress=progress,
        )
        kinds = found[:, problem.columns.term]
        shares = {name: np.mean(kinds == kind, axis=0) for kind, name in enumerate(KINDS)}
        return pd.DataFrame(shares, self._stated.names)

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        return extend_summary(self, super()._summary_parts(alpha))

    def _plot(self, terms: Any, look: Look, ax: Any, style: dict[str, Any]) -> Figure:
        if terms is None and not any(c.index and c.weights for c in self._coefficients):
            return plot_nothing(self, look.exponentiate, ax, style)
        if terms is None:
            terms = [c.name for c in self._coefficients if c.kind == "varying"] or None
        return super()._plot(terms, look, ax, style)

    def plot_criterion(self, *, ax: Any = None) -> Figure:
        """Plot the criterion along the selection's path, and the gaps of the runners-up."""
        return plot_criterion(self, ax)
