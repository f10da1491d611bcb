"""The results of a search for covariates that share a curve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary.errors import SemivaryError, check_choice, listing
from semivary.formula.problem import to_problem
from semivary.results import grouped_report
from semivary.results.grouped_terms import divisors, groups_of
from semivary.results.selected import SelectedResults
from semivary.structure.grouped.procedure import Grouping, Plan, labels_on
from semivary.structure.resampling import resample

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class GroupedVCMResults(SelectedResults):
    """The groups that `GroupedVCM.fit` found, and the refit of that model.

    `curves` and `bands` have one entry per covariate, in its own units. `params` are the refit's
    constants, so a constant group appears once, under the name of its sum.
    """

    _plan: Plan
    _grouping: Grouping

    @property
    def method(self) -> str:
        """How the groups were found: "search" or "hierarchical"."""
        return self._plan.method

    @property
    def converged(self) -> bool:
        """Whether every iteration reached its tolerance."""
        return self._fit.converged and self._grouping.converged

    @property
    def n_groups(self) -> int:
        """The number of groups, with the zero group and the intercept's."""
        return int(self._grouping.labels.max()) + 1

    @property
    def structure(self) -> pd.DataFrame:
        """Each coefficient's `group`, from 1 and missing outside ``vc()``, and its `kind`."""
        frame = super().structure
        groups = pd.Series(self._grouping.labels + 1, self._plan.inside, dtype="Int64")
        frame.insert(0, "group", groups.reindex(range(len(frame))).array)
        return frame

    @property
    def criterion(self) -> pd.DataFrame:
        """The `criterion` by number of groups: the lowest that the search met, or IC(K)."""
        counts = pd.RangeIndex(self._plan.fewest, self._plan.most + 1, name="n_groups")
        frame = pd.DataFrame({"criterion": self._grouping.criterion}, counts)
        return frame[np.isfinite(frame["criterion"])]

    @property
    def penalty(self) -> tuple[float, float] | None:
        """The hierarchical method's two penalties; None for the search."""
        return self._grouping.penalty

    @cached_property
    def _by_group(self) -> SelectedResults:
        """The same fit, with one coefficient per group followed by those outside ``vc()``."""
        stated, divide, named = self._coefficients, divisors(self._stated, self._plan), []
        for number, (columns, _) in enumerate(groups_of(self._plan, self._grouping), start=1):
            first = stated[columns[0]]
            name = f"group {number} ({listing((stated[j].name for j in columns), 4)})"
            weights = {j: share * divide[columns[0]] for j, share in first.weights.items()}
            term = name if columns[0] in self._plan.members else first.term
            named.append(replace(first, name=name, term=term, weights=weights))
        named += [c for j, c in enumerate(stated) if j not in self._plan.inside]
        return SelectedResults(
            self.design, self._cautions, self._fit, self._spec, self._stated, tuple(named)
        )

    def group_curves(self, at: Any = None) -> pd.DataFrame:
        """Return one curve per group, in columns named by the groups' numbers.

        With ``standardize=True`` they are effects per standard deviation.

        Parameters
        ----------
        at : array_like, optional
            As in `curves`.
        """
        view = self._by_group
        frame = view.curves(at)[[c.name for c in view._coefficients[: self.n_groups]]]
        return frame.set_axis(pd.RangeIndex(1, self.n_groups + 1, name="group"), axis=1)

    def stage_curves(self, stage: str, at: Any = None) -> pd.DataFrame:
        """Return the curves of one stage of the hierarchical method, laid out as in `curves`.

        Parameters
        ----------
        stage : {"pilot", "clustered", "penalised"}
            The kernel estimate before clustering, the one after it, or the penalised local
            linear estimate. Penalties that the GIC chose only select the kinds in the last;
            penalties that you gave also shrink it.
        at : array_like, optional
            As in `curves`. These curves are held level beyond the data.
        """
        if not self._grouping.stages:
            raise SemivaryError("Only method='hierarchical' has stages. See curves().")
        check_choice("stage", stage, self._grouping.stages)
        index = self._tables.pick_index(None)
        points = self._tables.points(index, at)
        labels = self._stated.encoder.axes[index].labels(points)
        names = [self._stated.names[j] for j in self._plan.inside]
        return pd.DataFrame(self._grouping.stages[stage](points), labels, names)

    def stability(
        self,
        *,
        n_resamples: int = 100,
        n_jobs: int = 1,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return the share of subsamples in which each two covariates fall in one group.

        Each subsample holds 80% of the rows, or of the clusters, and is grouped with the
        options of the fit.

        Parameters
        ----------
        n_resamples : int
        n_jobs : int
            Worker processes, or -1 for one per core. The result does not depend on it.
        seed : int, optional
        progress : bool, optional
            Show a bar; by default, at a terminal after two seconds.
        """
        plan, problem = self._plan, to_problem(self._stated, self._fit.family)
        found = resample(
            partial(labels_on, problem, plan),
            self.nobs,
            problem.clusters,
            n_resamples=n_resamples,
            n_jobs=n_jobs,
            seed=seed,
            progress=progress,
        )
        labels = np.array(found)[:, np.isin(plan.inside, plan.members)]
        names = [self._stated.names[j] for j in plan.members]
        return pd.DataFrame(np.mean(labels[:, :, None] == labels[:, None], axis=0), names, names)

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        return grouped_report.summary_parts(self, alpha)

    def plot(self, terms: Any = None, *, alpha: float = 0.05, simultaneous: bool = False) -> Figure:
        """Plot each group's curve with its band, or the curves of the covariates in `terms`.

        Parameters
        ----------
        terms, alpha, simultaneous
            As in `bands`. A simultaneous band is drawn around the pointwise one.
        """
        if terms is not None:
            return super().plot(terms, alpha=alpha, simultaneous=simultaneous)
        return grouped_report.plot_groups(self, alpha, simultaneous)

    def plot_dendrogram(self) -> Figure:
        """Plot the tree of merges, with the covariates coloured by their final group.

        The search starts from its tree but may then move covariates between branches.
        """
        return grouped_report.plot_dendrogram(self)

    def plot_criterion(self) -> Figure:
        """Plot the criterion against the number of groups."""
        return grouped_report.plot_criterion(self)
