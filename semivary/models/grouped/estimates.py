"""The groups of covariates that were found, and their curves."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semivary.errors import SemivaryError, check_choice, listing
from semivary.models.grouped.procedure import Grouping, Plan
from semivary.models.grouped.terms import divisors, groups_of
from semivary.models.selection.results import SelectedResults


@dataclass(eq=False, repr=False)
class GroupedEstimates(SelectedResults):
    """The state of a `GroupedVCMResults`, and the figures that its summary and plots draw on."""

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
        """Each coefficient's `group`, from 1 and missing outside ``vc()``, `kind` and `firmness`.

        Firmness is the probability that the kind is right and the covariate belongs to its group,
        given the other terms. It is left out under ``inference="conditional"``.
        """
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
            summed = weights and len(columns) > 1  # else its first covariate stands for a group
            parts = {} if summed else {first.name: divide[columns[0]]}
            named.append(replace(first, name=name, term=term, weights=weights, parts=parts))
        named += [c for j, c in enumerate(stated) if j not in self._plan.inside]
        shared = {each.name: getattr(self, each.name) for each in fields(SelectedResults)}
        shared["_coefficients"] = tuple(named)
        view = SelectedResults(**shared)
        view._wider, view._doubts = self._wider, self._doubts
        return view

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
