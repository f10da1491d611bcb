"""The results of an additive partially linear model with latent subgroups."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_choice, check_count, refuse_unused
from semivary.families import Family
from semivary.formula.encoder import Rows, finite, read_weights
from semivary.formula.response import Response
from semivary.formula.table import DataTable
from semivary.formula.units import refuse_new_units
from semivary.models.subgroup import stored
from semivary.models.subgroup.checks import model_checks
from semivary.models.subgroup.fitted import covariates, subgroup_problem
from semivary.models.subgroup.hypotheses import SubgroupHypotheses
from semivary.models.subgroup.membership import check_constant, new_traits
from semivary.models.subgroup.mixture.columns import SubgroupProblem
from semivary.models.subgroup.plots import (
    plot_criterion,
    plot_curves,
    plot_diagnostics,
    plot_posterior,
)
from semivary.models.subgroup.prediction import SubgroupPredictor
from semivary.models.subgroup.responses import check_whole
from semivary.models.subgroup.summary import describe_noise, summary_parts
from semivary.models.subgroup.surface import SubgroupSurface
from semivary.results.checks import Check
from semivary.results.curves import warn_if_outside
from semivary.results.effects import Margins, marginal_effects
from semivary.results.margins import MarginalEffects
from semivary.results.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SubgroupAPLMResults(SubgroupHypotheses):
    """A fitted subgroup model, as returned by `SubgroupAPLM.fit`.

    Subgroups are numbered from 1, in rising order of their mean response over all rows; with
    ``absorb()``, of their slope in the first term inside ``subgroup()``.
    `params` and the members built on it describe the common linear terms.
    """

    _tag = "subgroup"
    _stored: ClassVar = stored

    @property
    def fittedvalues(self) -> pd.Series:
        """What `predict` gives for the rows used: without clusters, the mixture mean."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`, which leaves in what separates the subgroups."""
        return self.design.response.values - self.fittedvalues

    @property
    def noise(self) -> str:
        """The fitted law of the noise, in words. `group_scale` has each subgroup's variance."""
        return describe_noise(self)

    @property
    def _response_family(self) -> Family:
        return self._fitted.family

    def _zero_chances(self, sizes: Array) -> Array:
        return self._fitted.zero_chances()

    def _checks(self) -> list[Check]:
        return model_checks(self)

    def _check_group(self, group: int | None) -> None:
        if group is not None:
            check_count("group", group)
            check_choice("group", int(group), range(1, self.n_groups + 1))

    def _predictor(
        self, table: DataTable | None, group: int | None, random_effects: bool | str, **given: Any
    ) -> SubgroupPredictor:
        check_choice("random_effects", random_effects, (True, False, "average"))
        self._check_group(group)
        own = random_effects != "average" and bool(random_effects) and group is None
        rows = self._encode(table, own, **given)
        refuse_new_units(self.design, rows.clusters)
        warn_if_outside(self.design, rows.indexes)
        return SubgroupPredictor(
            self._fitted, rows, None if group else self._traits(table, rows), group
        )

    def _traits(self, table: DataTable | None, rows: Rows) -> Array | None:
        problem = self._fitted.problem
        if self._tilted:
            return covariates(self.design, rows)[:, problem.smooth & problem.own]
        if self._membership is None or table is None:
            return problem.traits
        return new_traits(self._membership, table, rows)

    def _weights(self, table: DataTable, rows: Rows, given: Any) -> Array | None:
        """New rows' weights: as given, or else from the fitted column. NaN if missing or zero."""
        if (weights := read_weights(self.design.encoder, table, rows, given)) is None:
            return None
        if (finite(weights, "weights") < 0).any():
            raise SemivaryError("The weights of new rows cannot be negative.")
        return np.where(weights > 0, weights, np.nan)

    def predict(
        self,
        data: Any = None,
        *,
        group: int | None = None,
        random_effects: bool | str = True,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predict one value per row of `data`, on its index; NaN where an input is missing.

        Parameters
        ----------
        data : DataFrame or dict, optional
            New rows; by default the fitted ones. Their responses are not used.
        group : int, optional
            Give this subgroup's mean, with no subject's effects. By default the subgroups'
            means are averaged by `predict_shares`.
        random_effects : bool or "average"
            Whether subjects that the fit saw get their own posterior and effects. Otherwise the
            random effects are zero, and fixed levels at their subgroup's average. "average" gives
            the mean over all subjects, which differs from that for counts and binomial responses.
        offset, exposure : str or array_like, optional
            Needed if the model was given it as an array; otherwise its column is used.
        """
        table = None if data is None else DataTable(data)
        found = self._predictor(table, group, random_effects, offset=offset, exposure=exposure)
        mean = found.population_mean if self._averages(random_effects) else found.mean
        return pd.Series(found.rows.scatter(mean), found.rows.labels)

    def _averages(self, random_effects: bool | str) -> bool:
        """Whether more is asked for than effects of zero would give."""
        return random_effects == "average" and self._family is not None and bool(self._effects)

    def get_prediction(
        self,
        data: Any = None,
        *,
        group: int | None = None,
        random_effects: bool | str = True,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
    ) -> Prediction:
        """Predict as `predict` does, with standard errors and intervals.

        The interval for a new observation comes from the whole mixture, unless `group` is given.
        `weights` are the new rows' weights or trials, for that interval. They default to the
        fitted column, or else to one; for a continuous response, to the mean fitted weight.
        """
        table, problem = None if data is None else DataTable(data), self._fitted.problem
        found = self._predictor(table, group, random_effects, offset=offset, exposure=exposure)
        if self._averages(random_effects):
            raise SemivaryError(
                "A subgroup model of counts has no intervals for the mean over all subjects. "
                "predict(random_effects='average') gives that mean; or pass random_effects=False."
            )
        if table is None:
            refuse_unused("the fitted rows; pass data too", weights=weights)
        given = problem.weights if table is None else self._weights(table, found.rows, weights)
        if given is None:
            usual = 1.0 if problem.family or problem.weights is None else problem.weights.mean()
            given = np.full(len(found.rows), usual)
        return found.prediction(given)

    def _predict_held_out(self, table: DataTable, held: Array) -> Array:
        rows = self.design.encoder.encode(table, only=held)
        return rows.scatter(
            SubgroupPredictor(self._fitted, rows, self._traits(table, rows), None).mean
        )

    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        group: int | None = None,
    ) -> MarginalEffects:
        """Return each column's effect on the response's scale, with the options of `vcm`'s.

        The effects are those within `group` or, by default, within the subgroups averaged by
        their shares. Effects on the shares are in `membership`. Subjects' effects are zero.
        """
        self._check_group(group)
        build = partial(Margins, SubgroupSurface(self._fitted, group))
        return marginal_effects(build, self._inputs, at, method, atexog, dummy, count, False)

    def predict_shares(self, data: Any = None) -> pd.DataFrame:
        """Return each subgroup's probability before the response is seen.

        With a formula for ``membership=``, `data` needs only its columns.
        """
        fitted, labels = self._fitted, self.design.rows.used_labels
        traits = fitted.problem.traits
        if data is not None:
            labels = DataTable(data).frame.index
            if self._membership is not None:
                traits = self._membership.transform(data).to_numpy()[:, 1:]
            elif self._tilted:
                rows = replace(self.design.encoder, arguments={}).encode(data, clusters=False)
                own = fitted.problem.smooth & fitted.problem.own
                traits = rows.scatter(covariates(self.design, rows)[:, own])
        chances = np.exp(fitted.mixture.log_chances(fitted.problem.coded_traits(traits))).T
        shape = len(labels), self.n_groups
        return pd.DataFrame(np.broadcast_to(chances, shape), labels, self._labels, copy=True)

    def classify(
        self, data: Any, *, offset: Any = None, exposure: Any = None, weights: Any = None
    ) -> pd.DataFrame:
        """Return each subgroup's probability for rows that have a response; NaN for the others.

        With repeated rows, a subject is judged on all its rows in `data`, and on those alone.
        `offset`, `exposure` and `weights` are needed if the model was given them as arrays.
        """
        rows, response = self.design.encode_with_response(data, offset=offset, exposure=exposure)
        warn_if_outside(self.design, rows.indexes)
        posterior = np.full((len(rows), self.n_groups), np.nan)
        if len(rows):
            new = self._new_problem(DataTable(data), rows, response, weights)
            given = [part for part in (new.y, new.weights, new.traits) if part is not None]
            whole = np.flatnonzero(~np.isnan(np.column_stack(given)).any(axis=1))
            if len(whole):
                posterior[whole] = self._posterior_of(new.take(whole))
        return pd.DataFrame(rows.scatter(posterior), rows.labels, self._labels)

    def _new_problem(
        self, table: DataTable, rows: Rows, response: Response, weights: Any
    ) -> SubgroupProblem:
        given = self._weights(table, rows, weights)
        if given is None and self.design.weights is not None:
            raise SemivaryError(
                "The model has weights, which say how much each response tells. Pass weights= "
                "with a value for each new row, or add their column."
            )
        if response.trials is not None:
            trials = np.where(response.trials > 0, response.trials, np.nan)
            given = trials if given is None else given * trials
        evaluator, subjects = self.design.encoder.evaluator(table), None
        if evaluator.label is not None:
            subjects = pd.factorize(evaluator.labels(evaluator.label, rows.positions))[0]
        design = replace(self.design, rows=replace(rows, clusters=subjects), response=response)
        new = subgroup_problem(replace(design, weights=None), self._family)
        return replace(new, weights=given, traits=self._traits(table, rows))

    def _posterior_of(self, new: SubgroupProblem) -> Array:
        if self._membership is not None and new.traits is not None:
            check_constant(new.traits, new.subjects, self._membership)
        if new.family is not None:
            name = self.design.response.name
            new.family.check_range(new.y.min(), new.y.max(), name)
            weights = np.ones(len(new.y)) if new.weights is None else new.weights
            check_whole(name, new.y, weights, new.family)
        likelihood = self._fitted.likelihood_of(new)
        return likelihood.sample.repeat(likelihood.posterior).T

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        return summary_parts(self, alpha)

    def plot(
        self,
        terms: Any = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        derivative: int = 0,
        centred: bool = False,
        reference: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Figure:
        """Plot each subgroup's curves at its own level, over its rows' partial residuals.

        A model without curves shows its subgroups' responses or, with ``absorb()``, their slopes.

        Parameters
        ----------
        terms, alpha, simultaneous, derivative, reference
            As in `bands`.
        centred : bool
            Leave out the subgroups' levels, to compare their shapes.
        ax : matplotlib Axes or several, optional
            Where to draw, with one for each curve.
        **style
            `figsize`, and matplotlib's arguments for the lines.
        """
        shown = {"derivative": derivative, "centred": centred, "reference": reference}
        return plot_curves(self, terms, alpha, simultaneous, shown, ax, style)

    def plot_criterion(self, *, ax: Any = None, **style: Any) -> Figure:
        """Plot the criterion against the number of subgroups. The options are as in `plot`."""
        return plot_criterion(self, ax, style)

    def plot_posterior(self, *, ax: Any = None, **style: Any) -> Figure:
        """Plot how probable each subgroup is for the rows assigned to it, as histograms."""
        return plot_posterior(self, ax, style)

    def plot_diagnostics(self, *, seed: int | None = 0, ax: Any = None, **style: Any) -> Figure:
        """Plot each row's standardised residual from its own subgroup.

        For counts and binomial responses, it plots `quantile_residuals` with this `seed`.
        """
        return plot_diagnostics(self, seed, ax, style)
