"""The results of an additive partially linear model with latent subgroups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import (
    SemivaryError,
    check_alpha,
    check_choice,
    check_count,
    listing,
)
from semivary.formula.encoder import Rows
from semivary.formula.table import Table
from semivary.results import subgroup_report
from semivary.results.base import Constants, Results
from semivary.results.curves import find_name, grid
from semivary.results.fitted import warn_if_outside
from semivary.results.prediction import Prediction
from semivary.results.subgroup_fitted import SubgroupFitted, covariates, less_offset
from semivary.results.summary import ModelSummary
from semivary.structure.subgroup.columns import SubgroupFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class SubgroupAPLMResults(Results):
    """A fitted subgroup model, as returned by `SubgroupAPLM.fit`.

    Subgroups are numbered from 1, in rising order of their mean response over all rows.
    `params` and the members built on it describe the common linear terms.
    """

    _fit: SubgroupFit
    _concave: str | None
    _count_fixed: bool

    @cached_property
    def _fitted(self) -> SubgroupFitted:
        return SubgroupFitted(self.design, self._fit)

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
        subjects = fitted.problem.subjects
        first = slice(None) if subjects is None else np.unique(subjects, return_index=True)[1]
        labels, chances = fitted.labels[first], fitted.assigned(fitted.posterior)[first]
        counts = np.bincount(labels, minlength=self.n_groups)
        certainty = np.bincount(labels, chances, self.n_groups) / counts.clip(1)
        table = {"share": fitted.mixture.shares, "subjects": counts, "certainty": certainty}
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
        """The variance of the noise within a subgroup; that of a typical row, if it changes."""
        return self._fitted.scale

    @property
    def edf(self) -> float:
        """The number of coefficients, common and by subgroup. None is penalised."""
        return float(self._fit.mixture.n_coefficients)

    @property
    def df_resid(self) -> float:
        """The rows less `edf`."""
        return float(self._fitted.dof)

    @property
    def llf(self) -> float:
        """The mixture's log-likelihood at the estimates, which fusion does not maximise."""
        return self._fitted.likelihood.value

    @property
    def aic(self) -> float:
        """-2 llf + 2 k, where k counts the coefficients, shares and parameters of the noise."""
        return -2 * self.llf + 2 * self._fit.mixture.n_parameters

    @property
    def bic(self) -> float:
        """-2 llf + k log(subjects), with k as in `aic`."""
        price = float(np.log(self._fitted.problem.n_subjects))
        return -2 * self.llf + price * self._fit.mixture.n_parameters

    @property
    def fittedvalues(self) -> pd.Series:
        """What `predict` gives for the rows used: without clusters, the mixture mean."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`, which leaves in what separates the subgroups."""
        return self.design.response.values - self.fittedvalues

    @property
    def cov_re(self) -> pd.DataFrame:
        """The variance of the subjects' random intercepts."""
        ratio = self._fit.mixture.noise.ratio
        if ratio is None:
            raise AttributeError("The model has no random effects. Add cluster(id) to the formula.")
        return pd.DataFrame(ratio * self.scale, ["Intercept"], ["Intercept"])

    @property
    def random_effects(self) -> pd.DataFrame:
        """The subjects' predicted intercepts, averaged over the subgroups that they may be in."""
        names, fitted = self.cov_re.columns, self._fitted
        effects = (fitted.likelihood.posterior * fitted.effects).sum(axis=0)
        return pd.DataFrame(effects[:, None], self.design.encoder.cluster_labels, names)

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
        self, at: Any = None, *, by: str | None = None, centred: bool = True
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
            response, with every other term at its average.
        """
        (index,) = self._curve_columns(by, True)
        band = self.bands(at, by=index, centred=centred)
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
    ) -> pd.DataFrame:
        """Return confidence bands: columns group, term, at, estimate, se, lower and upper.

        Parameters
        ----------
        at, by, centred
            As in `curves`. With neither `at` nor `by`, every curve is covered. A common curve
            is repeated for each subgroup.
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Cover each whole curve over the range of the data, rather than each point.
        terms : str or list of str, optional
            The curves wanted, such as ``"s(z)"``.
        """
        check_alpha(alpha)
        check_choice("simultaneous", simultaneous, (False, True))
        check_choice("centred", centred, (False, True))
        frames = []
        for index, column in self._curve_columns(by, at is not None, terms).items():
            axis, whole = self.design.encoder.axes[index], grid(self.design.rows.indexes[index])
            points = whole if at is None else axis.points(at)
            warn_if_outside(self.design, {index: points})
            for k in range(self.n_groups):
                spread = self._fitted.curve(column, points, k, centred)
                length = self._fitted.curve(column, whole, k, centred).length if simultaneous else 0
                lower, upper = spread.interval(alpha, length)
                place = {
                    "group": k + 1,
                    "term": self.design.names[column],
                    "at": axis.labels(points),
                }
                band = {"estimate": spread.centre, "se": spread.se, "lower": lower, "upper": upper}
                frames.append(pd.DataFrame(place | band))
        return pd.concat(frames, ignore_index=True)

    def _rows(self, data: Any, group: int | None, random_effects: bool, offset: Any) -> Rows:
        check_choice("random_effects", random_effects, (True, False))
        if group is not None:
            check_count("group", group)
            check_choice("group", int(group), range(1, self.n_groups + 1))
        return self._encode(data, random_effects and group is None, offset=offset)

    def predict(
        self,
        data: Any = None,
        *,
        group: int | None = None,
        random_effects: bool = True,
        offset: Any = None,
    ) -> pd.Series:
        """Predict one value per row of `data`, on its index; NaN where an input is missing.

        Parameters
        ----------
        data : DataFrame or dict, optional
            New rows; by default the fitted ones. Their responses are not used.
        group : int, optional
            Give this subgroup's mean, with no subject's intercept. By default the subgroups'
            means are averaged by their shares.
        random_effects : bool
            Whether subjects that ``cluster()`` saw get their own posterior and intercept.
        offset : str or array_like, optional
            Needed if the model was given it as an array; otherwise its column is used.
        """
        rows = self._rows(data, group, random_effects, offset)
        return pd.Series(rows.spread(self._fitted.mean(rows, group)), rows.labels)

    def get_prediction(
        self,
        data: Any = None,
        *,
        group: int | None = None,
        random_effects: bool = True,
        offset: Any = None,
    ) -> Prediction:
        """Predict as `predict` does, with standard errors and intervals.

        The interval for a new observation comes from the whole mixture, unless `group` is given.
        """
        return self._fitted.prediction(self._rows(data, group, random_effects, offset), group)

    def _predict_held_out(self, table: Table, held: Array) -> Array:
        rows = self.design.encoder.encode(table, only=held)
        return rows.spread(self._fitted.mean(rows))

    def classify(self, data: Any, *, offset: Any = None) -> pd.DataFrame:
        """Return each subgroup's probability for rows that have a response; NaN for the others.

        With ``cluster()``, a subject is judged on all its rows in `data`, and on those alone.
        `offset` is as in `predict`.
        """
        rows, response = self.design.encode_with_response(data, offset=offset)
        warn_if_outside(self.design, rows.indexes)
        posterior, subjects = np.zeros((self.n_groups, 0)), None
        if len(rows):
            evaluator = self.design.encoder.evaluator(Table(data))
            if evaluator.label is not None:
                subjects = pd.factorize(evaluator.labels(evaluator.label, rows.positions))[0]
            y, values = less_offset(response.values, rows), covariates(self.design, rows)
            likelihood = self._fitted.likelihood_of(y, values, subjects)
            posterior = likelihood.sample.repeat(likelihood.posterior)
        return pd.DataFrame(rows.spread(posterior.T), rows.labels, self._labels)

    def summary(self, alpha: float = 0.05) -> ModelSummary:
        """Return the summary, which prints as text and converts to HTML, LaTeX and CSV."""
        return subgroup_report.summary(self, alpha)

    def plot(self, terms: Any = None, *, alpha: float = 0.05, simultaneous: bool = False) -> Figure:
        """Plot each subgroup's curves at its own level, over its rows' partial residuals.

        The options are as in `bands`. A model without curves shows its subgroups' responses.
        """
        return subgroup_report.plot_curves(self, terms, alpha, simultaneous)

    def plot_criterion(self) -> Figure:
        """Plot the criterion against the number of subgroups, and mark the choice."""
        return subgroup_report.plot_criterion(self)

    def plot_posterior(self) -> Figure:
        """Plot how probable each subgroup is for the rows assigned to it."""
        return subgroup_report.plot_posterior(self)

    def plot_diagnostics(self) -> Figure:
        """Plot each row's standardised residual from its own subgroup."""
        return subgroup_report.plot_diagnostics(self)
