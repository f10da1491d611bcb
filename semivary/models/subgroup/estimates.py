"""The subgroups, coefficients, curves and fit statistics of a subgroup model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_choice, check_count, listing
from semivary.families import Family
from semivary.formula.design import Design
from semivary.inference.bands import critical_value
from semivary.models.subgroup.fitted import SubgroupFitted, subgroup_problem
from semivary.models.subgroup.mixture.columns import SubgroupFit, first_rows
from semivary.models.subgroup.mixture.refine import MixturePlan
from semivary.results.base import Constants, Results
from semivary.results.curves import (
    band_frame,
    check_band,
    check_derivative,
    exponentiated,
    find_name,
    grid,
    points_along,
)


@dataclass(eq=False, repr=False)
class SubgroupEstimates(Results):
    """The state of a `SubgroupAPLMResults`, and the figures that its summary and plots draw on."""

    _fit: SubgroupFit

    _concave: str | None

    _count_fixed: bool

    _plan: MixturePlan | None = None

    _family: Family | None = None

    _membership: Design | None = None

    @cached_property
    def _fitted(self) -> SubgroupFitted:
        problem = subgroup_problem(self.design, self._family, self._membership)
        return SubgroupFitted(self.design, problem.tilted() if self._tilted else problem, self._fit)

    @property
    def _tilted(self) -> bool:
        """Whether the search let the shares follow the arguments of the subgroups' curves."""
        return self._membership is None and self._fit.mixture.tilts is not None

    @property
    def _trait_names(self) -> list[str]:
        """The coefficients of the shares, apart from the intercept."""
        if self._membership is not None:
            return list(self._membership.names[1:])
        return [t.argument for t in self.design.terms if self._tilted and t.subgroup and t.argument]

    def _linear(self, own: bool, group: int) -> Constants:
        problem = self._fitted.problem
        flags = ~problem.smooth & (problem.own == own)
        names = [problem.names[j] for j in np.flatnonzero(flags)]
        return Constants(names, *self._fitted.linear(flags, group), self._fitted.dof)

    @cached_property
    def _constants(self) -> Constants:
        return self._linear(False, 0)

    @property
    def method(self) -> str:
        """The method that found the subgroups: "mixture" or "fusion"."""
        return "mixture" if self._concave is None else "fusion"

    @property
    def n_groups(self) -> int:
        """The number of subgroups."""
        return self._fit.mixture.n_groups

    @property
    def _labels(self) -> pd.Index:
        return pd.RangeIndex(1, self.n_groups + 1, name="group")

    @property
    def groups(self) -> pd.Series:
        """Each row's subgroup: the most probable one, or the one that fusion put it in."""
        return self._per_row(self._fitted.labels + 1).rename("group")

    @property
    def posterior(self) -> pd.DataFrame:
        """Each row's probability of each subgroup, given its subject's responses."""
        rows = self.design.rows.used_labels
        return pd.DataFrame(self._fitted.posterior.T, rows, self._labels, copy=True)

    @property
    def separation(self) -> pd.DataFrame:
        """How well the subgroups separate, one row each.

        `share` is the subgroup's estimated share of subjects, and `subjects` the count assigned
        to it. `certainty` is their mean probability of belonging to it; zero if there are none.
        """
        fitted = self._fitted
        first = first_rows(fitted.problem.subjects)
        labels, chances = fitted.labels[first], fitted.assigned(fitted.posterior)[first]
        counts = np.bincount(labels, minlength=self.n_groups)
        certainty = np.bincount(labels, chances, self.n_groups) / counts.clip(1)
        table = {"share": fitted.shares, "subjects": counts, "certainty": certainty}
        return pd.DataFrame(table, self._labels)

    @property
    def group_params(self) -> pd.DataFrame:
        """The intercept and linear terms inside ``subgroup()``: one column per subgroup."""
        parts = [self._linear(True, k) for k in range(self.n_groups)]
        return pd.DataFrame(np.array([p.values for p in parts]).T, parts[0].names, self._labels)

    @property
    def group_bse(self) -> pd.DataFrame:
        """The standard errors of `group_params`."""
        parts = [self._linear(True, k) for k in range(self.n_groups)]
        errors = np.sqrt([part.covariance.diagonal().clip(0) for part in parts])
        return pd.DataFrame(errors.T, parts[0].names, self._labels)

    @property
    def group_scale(self) -> pd.Series:
        """Each subgroup's noise variance, in the sense of `scale`. It is one for counts."""
        factors = np.broadcast_to(self._fit.mixture.noise.factors[:, 0], self.n_groups)
        return pd.Series(self.scale * factors**2, self._labels, name="scale")

    @property
    def membership(self) -> pd.DataFrame:
        """The coefficients of the shares, as log odds of each subgroup against the first.

        The frame is indexed by `group` and `term`. Its columns are `coef`, `se`, `pvalue`, and
        the 95% limits `lower` and `upper`.
        """
        return self._membership_table(0.05)

    def _membership_table(self, alpha: float) -> pd.DataFrame:
        if not self._trait_names:
            raise AttributeError(
                "The shares are constant; see separation. To relate them to covariates, pass "
                "membership='age + sex' to fit."
            )
        values, errors = (part.ravel() for part in self._fitted.odds())
        half = critical_value(alpha, np.inf) * errors
        table = {"coef": values, "se": errors, "pvalue": 2 * special.ndtr(-np.abs(values / errors))}
        names = [self._labels[1:], pd.Index(["Intercept", *self._trait_names], name="term")]
        limits = {"lower": values - half, "upper": values + half}
        return pd.DataFrame(table | limits, pd.MultiIndex.from_product(names))

    @property
    def _rival_counts(self) -> list[int]:
        """The other numbers of subgroups that the data support about as well."""
        close = np.flatnonzero(self._fit.criterion.get("toss_up", [])) + 1
        return [count for count in close.tolist() if count != self.n_groups]

    @property
    def criterion(self) -> pd.DataFrame:
        """The criterion by number of subgroups or, for fusion, along the path of lambda."""
        table = pd.DataFrame(self._fit.criterion)
        return table.set_index(table.columns[0])

    @property
    def structure(self) -> pd.DataFrame:
        """Each coefficient's `kind`, "constant" or "varying", and whether it is `by_subgroup`."""
        problem = self._fitted.problem
        kinds = np.where(problem.smooth, "varying", "constant")
        return pd.DataFrame({"kind": kinds, "by_subgroup": problem.own}, list(problem.names))

    @property
    def converged(self) -> bool:
        """Whether the chosen fit reached its tolerance."""
        return self._fit.converged

    @property
    def scale(self) -> float:
        """The variance of the noise within a subgroup, at weight one. It is one for counts.

        If it changes it is that of a typical row, and the geometric mean of `group_scale`.
        """
        problem = self._fitted.problem
        return 1.0 if problem.family else self._fitted.scale * problem.typical_weight

    @property
    def edf(self) -> float:
        """The number of coefficients, common and by subgroup. None is penalised."""
        return float(self._fit.mixture.n_coefficients)

    @property
    def df_resid(self) -> float:
        """The rows less `edf`."""
        return float(self._fitted.df_resid)

    @property
    def llf(self) -> float:
        """The mixture's log-likelihood at the estimates, which fusion does not maximise."""
        return self._fitted.likelihood.value

    @property
    def _effects(self) -> tuple[float, Array] | None:
        """A subject's intercept is averaged over the subgroups that it may be in."""
        ratio, fitted = self._fit.mixture.noise.ratio, self._fitted
        if ratio is None:
            return None
        effects = fitted.likelihood.posterior * fitted.likelihood.effects
        return ratio * fitted.scale, effects.sum(axis=0)[:, None]

    @property
    def _n_parameters(self) -> float:
        return self._fit.mixture.n_parameters

    @property
    def _n_independent(self) -> int:
        return self._fitted.problem.n_subjects

    def _curve_columns(self, by: str | None, one: bool, terms: Any = None) -> dict[str, int]:
        """The columns of the curves asked for, by their argument."""
        found = {t.argument: j for j, t in enumerate(self.design.terms) if t.argument}
        if not found:
            raise SemivaryError("The model has no s() term, so it has no curves. See group_params.")
        if terms is not None:
            named = {self.design.names[j]: index for index, j in found.items()}
            asked = terms if isinstance(terms, list | tuple) else [terms]
            wanted = [named[find_name(term, named, "There is no curve")] for term in asked]
            found = {index: found[index] for index in wanted}
        if by is not None:
            spelt = find_name(by, found)
            return {spelt: found[spelt]}
        if one and len(found) > 1:
            raise SemivaryError(f"The curves vary with {listing(found)}. Pick one with by=.")
        return found

    def curves(
        self, at: Any = None, *, by: str | None = None, centred: bool = True, derivative: int = 0
    ) -> pd.DataFrame:
        """Return one curve for every subgroup: columns `group` and ``s(z)``, indexed by z.

        Parameters
        ----------
        at : array_like, optional
            Values of z, in its own units. By default 100 that span the data.
        by : str, optional
            Which z, if the model has several.
        centred : bool
            Curves average zero over all fitted rows. With False they show the subgroup's mean
            response, with every other term at its average. Counts are on the link's scale.
        derivative : {0, 1}
            With 1, the slope of each curve along z; per day, for dates.
        """
        (index,) = self._curve_columns(by, True)
        band = self.bands(at, by=index, centred=centred, derivative=derivative)
        table = band.set_index("at").rename_axis(index)[["group", "estimate"]]
        return table.rename(columns={"estimate": band["term"].iloc[0]})

    def bands(
        self,
        at: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        by: str | None = None,
        terms: Any = None,
        centred: bool = True,
        derivative: int = 0,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return confidence bands: columns group, term, at, estimate, se, lower and upper.

        Parameters
        ----------
        at, by, centred, derivative
            As in `curves`. With neither `at` nor `by`, every curve is covered. A common curve
            is repeated for each subgroup.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Cover each whole curve over the range of the data, rather than each point.
        terms : str or list of str, optional
            The curves wanted, such as ``"s(z)"``.
        exponentiate : bool
            Give odds ratios or rate ratios, for binomial responses and counts.
        """
        check_band(alpha, simultaneous)
        check_choice("centred", centred, (False, True))
        check_choice("exponentiate", exponentiate, (False, True))
        check_derivative(derivative)
        if exponentiate:
            self._ratio_label()
        frames = []
        for index, column in self._curve_columns(by, at is not None, terms).items():
            axis, whole = self.design.encoder.axes[index], grid(self.design.rows.indexes[index])
            points = points_along(self.design, index, at)
            for k in range(self.n_groups):
                curve_estimate, length = (
                    self._fitted.curve(column, points, k, centred, derivative),
                    0.0,
                )
                if simultaneous:
                    length = self._fitted.curve(column, whole, k, centred, derivative).length
                place = {"group": k + 1, "term": self.design.names[column]}
                band = (
                    curve_estimate.centre,
                    curve_estimate.se,
                    curve_estimate.interval(alpha, length),
                )
                frames.append(band_frame(place, axis.labels(points), *band))
        frame = pd.concat(frames, ignore_index=True)
        return exponentiated(frame) if exponentiate else frame

    def _ratio_label(self) -> str:
        return self._fitted.family.ratio_label()

    def quantile_residuals(self, seed: int | None = 0) -> pd.Series:
        """Return residuals that are standard normal if the mixture is right.

        Each is the normal quantile of its row's place in the mixture's distribution, given the
        subject's intercept and, with ``cluster()``, its posterior. A count's step is spread at
        random (Dunn and Smyth 1996).
        """
        if seed is not None:
            check_count("seed", seed, 0)
        uniform = np.random.default_rng(seed).random(self.nobs)
        return self._per_row(self._fitted.normal_scores(uniform))

    @property
    def _misclassified(self) -> float:
        table = self.separation
        return float(np.average(1 - table["certainty"], weights=table["subjects"]))
