"""The results of a search for covariates that share a curve."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from semivary.formula.problem import to_problem
from semivary.models.grouped import stored
from semivary.models.grouped.estimates import GroupedEstimates
from semivary.models.grouped.plots import plot_criterion, plot_dendrogram, plot_groups
from semivary.models.grouped.procedure import labels_of
from semivary.models.grouped.summary import summary_parts
from semivary.models.vcm.plots.curves import Look

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GroupedVCMResults(GroupedEstimates):
    """The groups that `GroupedVCM.fit` found, and the refit of that model.

    `curves` and `bands` have one entry per covariate, in its own units. `params` are the refit's
    constants, so a constant group appears once, under the name of its sum.
    """

    _tag = "grouped"
    _stored: ClassVar = stored

    def stability(
        self,
        *,
        n_resamples: int = 100,
        n_jobs: int | None = None,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return the share of subsamples in which each two covariates fall in one group.

        Each subsample holds 80% of the rows, of the clusters or, under serial errors, of blocks of
        time. It keeps the noise of the fit, and is grouped with the
        options of the fit.

        Parameters
        ----------
        n_resamples : int
        n_jobs : int, optional
            Workers, as in joblib: -1 is one per core. The result does not depend on it.
        seed : int, optional
        progress : bool, optional
            Show a bar; by default, at a terminal after two seconds.
        """
        plan, problem = self._plan, to_problem(self._stated, self._fit.family)
        found = self._resample(
            partial(labels_of, plan),
            problem,
            self.method == "search",
            n_resamples=n_resamples,
            n_jobs=n_jobs,
            seed=seed,
            progress=progress,
        )
        labels = found[:, np.isin(plan.inside, plan.members)]
        names = [self._stated.names[j] for j in plan.members]
        return pd.DataFrame(np.mean(labels[:, :, None] == labels[:, None], axis=0), names, names)

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        return summary_parts(self, alpha)

    def _plot(self, terms: Any, look: Look, ax: Any, style: dict[str, Any]) -> Figure:
        if terms is not None:
            return super()._plot(terms, look, ax, style)
        return plot_groups(self, look, ax, style)

    def plot_dendrogram(self, *, ax: Any = None) -> Figure:
        """Plot the tree of merges, with the covariates coloured by their final group.

        The search starts from its tree but may then move covariates between branches.
        """
        return plot_dendrogram(self, ax)

    def plot_criterion(self, *, ax: Any = None) -> Figure:
        """Plot the criterion against the number of groups."""
        return plot_criterion(self, ax)
