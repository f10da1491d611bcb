"""The results' tests of the subgroups, and their stability."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_choice, check_count
from semivary.inference.resampling import repeat, resample
from semivary.models.subgroup.estimates import SubgroupEstimates
from semivary.models.subgroup.evidence import Bootstrap, compare_curves, refound
from semivary.models.subgroup.mixture.refine import MixturePlan


class SubgroupHypotheses(SubgroupEstimates):
    """What `SubgroupAPLMResults` can say about how firm its subgroups are."""

    def _require_mixture(self, name: str) -> None:
        if self.method != "mixture":
            raise SemivaryError(
                f"{name}() rests on the mixture's likelihood. Fit with method='mixture'."
            )

    def _plan_to_repeat(self, name: str, seed: int | None) -> MixturePlan:
        self._require_mixture(name)
        if seed is not None:
            check_count("seed", seed, 0)
        if self._plan is None:
            raise SemivaryError(
                f"{name}() repeats the search, but this file was saved without its options. Fit "
                "the model again."
            )
        return self._plan

    def test_subgroups(
        self,
        *,
        n_resamples: int = 99,
        n_jobs: int | None = None,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> pd.Series:
        """Test one subgroup against more, by parametric bootstrap.

        The `statistic` is the fall in the criterion from one subgroup to the best model with
        more. Responses are drawn from the one-subgroup model, with its skewness, changing spread,
        overdispersion and random intercepts, and each draw gets the whole search. So the test
        costs `n_resamples` fits, and its `pvalue` is at least 1 / (`n_resamples` + 1).

        Parameters
        ----------
        n_resamples : int
        n_jobs : int, optional
            Workers, as in joblib: -1 is one per core. The result does not depend on it.
        seed : int, optional
        progress : bool, optional
            Show a bar; by default, at a terminal after two seconds.
        """
        plan = self._plan_to_repeat("test_subgroups", seed)
        with one_thread():
            bootstrap = Bootstrap(self._fitted.problem, plan)
        drawn = repeat(bootstrap, "bootstrap sample", n_resamples, n_jobs, seed, progress)
        pvalue = (1 + np.sum(np.array(drawn) >= bootstrap.statistic)) / (1 + len(drawn))
        found = {"statistic": bootstrap.statistic, "pvalue": pvalue, "n_resamples": len(drawn)}
        return pd.Series(found)

    def test_curves(self, terms: Any = None, *, centred: bool = True) -> pd.DataFrame:
        """Test that two subgroups have the same curve, for each pair and each curve of their own.

        The frame is indexed by `term`, `group` and `other`, with Wald's F `statistic` and its
        `df`. `pvalue` allows for the number of rows by Holm's method, and `pvalue_unadjusted` does
        not. The test takes the subgroups as real; `test_subgroups` asks whether they are.

        Parameters
        ----------
        terms : str or list of str, optional
            The curves wanted, such as ``"s(z)"``.
        centred : bool
            Compare shapes, so that parallel curves count as the same. With False, the subgroups'
            levels must agree as well.
        """
        from statsmodels.stats.multitest import multipletests

        self._require_mixture("test_curves")
        check_choice("centred", centred, (False, True))
        fitted, found = self._fitted, {}
        if fitted.problem.absorbed and not centred:
            raise SemivaryError(
                "Under absorb() the levels are the units' own, so only the curves' shapes can be "
                "compared. Leave out centred=False."
            )
        asked = self._curve_columns(None, False, terms)
        own = {index: j for index, j in asked.items() if fitted.problem.own[j]}
        if not own or (terms is not None and own != asked):
            raise SemivaryError("A curve outside subgroup() is the same in all subgroups.")
        if self.n_groups == 1:
            raise SemivaryError("There is one subgroup, so there are no curves to compare.")
        for index, column in own.items():
            rows = fitted.curve_rows(column, np.unique(self.design.rows.indexes[index]), centred)
            for j, k in itertools.combinations(range(self.n_groups), 2):
                test = compare_curves(self._fit, rows, j, k, fitted.dof)
                found[self.design.names[column], j + 1, k + 1] = test
        pairs = pd.MultiIndex.from_tuples(list(found), names=["term", "group", "other"])
        frame = pd.DataFrame(list(found.values()), pairs, ["statistic", "df", "pvalue"])
        alone = frame["pvalue"].to_numpy()
        return frame.assign(pvalue=multipletests(alone, method="holm")[1], pvalue_unadjusted=alone)

    def stability(
        self,
        *,
        n_resamples: int = 100,
        n_jobs: int | None = None,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Repeat the search on subsamples of 80% of the subjects.

        The frame is indexed by `n_groups`. `share` is the share of subsamples that chose that
        number, and `agreement` their mean adjusted Rand index with `groups`: one for the same
        partition, and about zero by chance. The options are as in `test_subgroups`.
        """
        plan, problem = self._plan_to_repeat("stability", seed), self._fitted.problem
        found = resample(
            partial(refound, problem, plan, self._fitted.labels),
            np.arange(self.nobs) if problem.subjects is None else problem.subjects,
            n_resamples=n_resamples,
            n_jobs=n_jobs,
            seed=seed,
            progress=progress,
        )
        by_count = pd.DataFrame(found, columns=["n_groups", "agreement"]).groupby("n_groups")
        table = {"share": by_count.size() / len(found), "agreement": by_count["agreement"].mean()}
        return pd.DataFrame(table)
