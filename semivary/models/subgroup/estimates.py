"""The subgroups, coefficients, curves and fit statistics of a subgroup model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array, are_ones, check_memory
from semivary.errors import SemivaryError, check_alpha, check_choice, check_count, listing
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.units import fixed_levels
from semivary.inference.bands import critical_value
from semivary.inference.functionals import Joint
from semivary.models.subgroup.effects import effect_names, subject_effects
from semivary.models.subgroup.fitted import SubgroupFitted, subgroup_problem
from semivary.models.subgroup.mixture.columns import SubgroupFit, first_rows
from semivary.models.subgroup.mixture.refine import MixturePlan
from semivary.results.base import NO_EFFECTS, Constants, Results
from semivary.results.curves import (
    band_frame,
    check_band,
    check_derivative,
    exponentiated,
    find_name,
    grid,
    listed,
    points_along,
)
from semivary.results.functionals import AVERAGE_COLUMNS, average_row, read_mean, read_reference
from semivary.results.references import from_reference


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
        flags = problem.linear & (problem.own == own)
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
        table = pd.DataFrame({"kind": kinds, "by_subgroup": problem.own}, list(problem.names))
        return table.iloc[int(problem.absorbed) :]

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
        """The rows less `edf`, and any fixed levels."""
        return float(self._fitted.df_resid)

    @property
    def llf(self) -> float:
        """The mixture's log-likelihood at the estimates, which fusion does not maximise.

        Under ``absorb()`` it is that of the contrasts within units.
        """
        return self._fitted.likelihood.value

    @property
    def _measure(self) -> str:
        if self._fitted.problem.absorbed:
            return "a density of contrasts within units"
        weights = self.design.weights
        if weights is not None and not (self._response_family.has_scale or are_ones(weights)):
            return "a probability of each row's total"
        return super()._measure

    @property
    def _effects(self) -> tuple[float, Array] | None:
        """The random intercepts alone, where the slopes' covariates are at their means."""
        ratio, fitted = self._fit.mixture.noise.ratio, self._fitted
        if ratio is None:
            return None
        effects = fitted.likelihood.posterior * fitted.likelihood.effects[..., 0]
        return ratio * fitted.scale, effects.sum(axis=0)[:, None]

    @property
    def _random_names(self) -> list[str]:
        if not (names := ["Intercept"] * (self._effects is not None) + effect_names(self._fitted)):
            raise AttributeError(NO_EFFECTS)
        return names

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the subjects' random effects, stated or found, within a subgroup."""
        names = self._random_names
        own = slice(-len(names), None)
        return pd.DataFrame(subject_effects(self._fitted)[0][own, own], names, names)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's predicted effects, averaged over the subgroups that it may be in."""
        names, labels = self._random_names, self.design.encoder.cluster_labels
        return pd.DataFrame(subject_effects(self._fitted)[1][:, -len(names) :], labels, names)

    @property
    def fixed_effects(self) -> pd.Series:
        """The levels of ``absorb()``, by term and level. They hold the intercept."""
        return fixed_levels(self.design, subject_effects(self._fitted)[1][:, 0])

    @property
    def _n_parameters(self) -> float:
        """As in the other models, the errors' common scale is not counted."""
        return self._fit.mixture.n_parameters - self._response_family.has_scale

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
            asked = listed(terms) or [terms]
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
        derivative : {0, 1, 2}
            The curves themselves, their slopes along z or their curvature. Dates count in days.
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
        reference: Any = None,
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
        reference : optional
            Give each curve less its value at this z; with `exponentiate`, ratios to it.
        """
        check_band(alpha, simultaneous)
        check_derivative(derivative)
        self._check_scale(centred, exponentiate)
        frames, one = [], at is not None or reference is not None
        for index, column in self._curve_columns(by, one, terms).items():
            axis, whole = self.design.encoder.axes[index], grid(self.design.rows.indexes[index])
            points = points_along(self.design, index, at)
            origin = read_reference(self.design, index, reference, derivative)
            for k in range(self.n_groups):

                def curve(at: Array, read: Any, j: int = column, k: int = k) -> Any:
                    return self._fitted.curve(j, at, k, centred, derivative, read)

                own = from_reference(curve, points, origin)
                length = from_reference(curve, whole, origin).length if simultaneous else 0.0
                place = {"group": k + 1, "term": self.design.names[column]}
                band = own.centre, own.se, own.interval(alpha, length)
                frames.append(band_frame(place, axis.labels(points), *band))
        frame = pd.concat(frames, ignore_index=True)
        return exponentiated(frame) if exponentiate else frame

    def _check_scale(self, centred: bool, exponentiate: bool) -> None:
        check_choice("centred", centred, (False, True))
        check_choice("exponentiate", exponentiate, (False, True))
        if exponentiate:
            self._ratio_label()

    def average(
        self,
        terms: Any = None,
        between: Any = None,
        alpha: float = 0.05,
        *,
        by: str | None = None,
        area: bool = False,
        centred: bool = False,
        exponentiate: bool = False,
        reference: Any = None,
    ) -> pd.DataFrame:
        """Return each curve's mean: columns group, term, estimate, se, lower, upper and pvalue.

        Parameters
        ----------
        terms, alpha, by, exponentiate, reference
            As in `bands`. The mean is taken before it is exponentiated.
        between : (start, end), optional
            Average evenly over this stretch of z. By default the mean is over all fitted rows.
        area : bool
            Give the area under the curve over that stretch; for dates, in days.
        centred : bool
            As in `curves`. Here the default keeps each subgroup's level.
        """
        check_alpha(alpha)
        self._check_scale(centred, exponentiate)
        if centred and between is None and reference is None:
            raise SemivaryError("A centred curve averages zero over the rows. Pass between=.")
        design, rows, one = self.design, [], between is not None or reference is not None
        for index, j in self._curve_columns(by, one, terms).items():
            mean = read_mean(design, index, between, area, design.rows.indexes[index], None)
            mean = mean.less(read_reference(design, index, reference))
            for k in range(self.n_groups):
                own = self._fitted.curve(j, mean.at, k, centred, 0, mean)
                joint = Joint(own.centre, own.variance[:, None], own.dof)
                rows.append([k + 1, design.names[j], *average_row(own.centre.item(), joint, alpha)])
        frame = pd.DataFrame(rows, columns=["group", "term", *AVERAGE_COLUMNS])
        return exponentiated(frame) if exponentiate else frame

    def cov_curves(
        self, at: Any, *, terms: Any = None, by: str | None = None, centred: bool = True
    ) -> pd.DataFrame:
        """Return the covariance of the curves' values, indexed by group, term and point.

        Its diagonal is the square of the `se` in `bands`, whose arguments these are.
        """
        self._check_scale(centred, False)
        ((index, column),) = self._curve_columns(by, True, terms).items()
        points = points_along(self.design, index, at)
        check_memory(
            4 * (self.n_groups * len(points)) ** 2, "This covariance", "Ask for fewer points."
        )
        values = self._fitted.curve_covariance(column, points, centred)
        levels = (
            self._labels,
            [self.design.names[column]],
            self.design.encoder.axes[index].labels(points),
        )
        labels = pd.MultiIndex.from_product(levels, names=["group", "term", "at"])
        return pd.DataFrame((values + values.T) / 2, labels, labels)

    def _ratio_label(self) -> str:
        return self._fitted.family.ratio_label()

    def quantile_residuals(self, seed: int | None = 0) -> pd.Series:
        """Return residuals that are standard normal if the mixture is right.

        Each is the normal quantile of its row's place in the mixture's distribution, given the
        subject's effects and, with ``cluster()``, its posterior. A count's step is spread at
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
