"""The results of an additive partially linear model with latent subgroups."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import (
    check_choice,
    check_count,
)
from semivary.formula.encoder import Rows
from semivary.formula.table import Table
from semivary.models.subgroup import stored
from semivary.models.subgroup.estimates import SubgroupEstimates
from semivary.models.subgroup.fitted import covariates, less_offset
from semivary.models.subgroup.plots import (
    plot_criterion,
    plot_curves,
    plot_diagnostics,
    plot_posterior,
)
from semivary.models.subgroup.summary import summary_parts
from semivary.results.curves import warn_if_outside
from semivary.results.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SubgroupAPLMResults(SubgroupEstimates):
    """A fitted subgroup model, as returned by `SubgroupAPLM.fit`.

    Subgroups are numbered from 1, in rising order of their mean response over all rows.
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

    def _summary_parts(self, alpha: float) -> dict[str, Any]:
        return summary_parts(self, alpha)

    def plot(self, terms: Any = None, *, alpha: float = 0.05, simultaneous: bool = False) -> Figure:
        """Plot each subgroup's curves at its own level, over its rows' partial residuals.

        The options are as in `bands`. A model without curves shows its subgroups' responses.
        """
        return plot_curves(self, terms, alpha, simultaneous)

    def plot_criterion(self) -> Figure:
        """Plot the criterion against the number of subgroups, and mark the choice."""
        return plot_criterion(self)

    def plot_posterior(self) -> Figure:
        """Plot how probable each subgroup is for the rows assigned to it."""
        return plot_posterior(self)

    def plot_diagnostics(self) -> Figure:
        """Plot each row's standardised residual from its own subgroup."""
        return plot_diagnostics(self)
