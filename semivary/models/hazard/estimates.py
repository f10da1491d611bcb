"""The state of a fitted hazard model, and its figures for the user's own rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.families import Family
from semivary.formula.axis import Axis
from semivary.models.hazard.inputs import FollowUp, surv_in
from semivary.models.hazard.split import SplitDesign, over_follow_up
from semivary.models.hazard.tables import HazardTables
from semivary.models.vcm.curves import CurveTables
from semivary.models.vcm.fitted import Fitted
from semivary.models.vcm.results import VCMResults


class _NoSuchMemberError(SemivaryError, AttributeError):
    """A member that other fits have, which `hasattr` must not find."""


def absent(name: str, instead: str) -> Any:
    """Stands for a member of `VCMResults` that means nothing for a hazard."""

    def refuse(self: Any, *given: Any, **options: Any) -> Any:
        raise _NoSuchMemberError(f"A hazard model has no {name}. {instead}")

    refuse.__doc__ = f"Not for a hazard model. {instead}"
    return refuse if callable(getattr(VCMResults, name)) else property(refuse)


@dataclass(eq=False, repr=False)
class HazardEstimates(VCMResults):
    """`design` has the user's rows, while `_fit`, `_spec` and `_noise` are of their pieces."""

    _follow_up: FollowUp

    # What other fits learn from their rows' order and residuals.
    _timing = _cycle_check = _levels_check = _doubts = None

    @classmethod
    def _of(cls, fields: dict[str, Any], split: SplitDesign) -> Self:
        results = cls(**fields, _follow_up=split.follow_up)
        vars(results)["_split"] = split
        return results

    @cached_property
    def _split(self) -> SplitDesign:
        return SplitDesign.of(self.design, self._follow_up)

    @cached_property
    def _fitted(self) -> Fitted:
        return Fitted(self._split, self._fit, self._spec, self._noise)

    @cached_property
    def _tables(self) -> CurveTables:
        stated, coefficients = self._reported()
        return HazardTables(self._fitted, over_follow_up(stated, self._follow_up), coefficients)

    @cached_property
    def _time(self) -> Axis:
        return self._split.encoder.axes[surv_in(self.design).stop]

    @property
    def _response_family(self) -> Family:
        return self._fit.family

    @property
    def _weights(self) -> Array:
        """The rows' sampling weights, or ones."""
        return self.design.sample.weights if self.design.sample else np.ones(self.nobs)

    @property
    def n_events(self) -> int:
        """The number of events in the rows used."""
        return int(self._follow_up.event.sum())

    @property
    def n_subjects(self) -> int | None:
        """The number of subjects; None for periods that nothing assigns to subjects."""
        subjects = self._follow_up.subjects
        return None if subjects is None else int(subjects.max()) + 1

    @property
    def _n_independent(self) -> int:
        return self.n_events

    @cached_property
    def _expected(self) -> Array:
        """The events that the fit expects in each piece."""
        assert self._split.weights is not None
        return self._split.weights * np.exp(self._fit.eta)

    @cached_property
    def _mean(self) -> Array:
        return np.bincount(self._follow_up.pieces.row, self._expected, self.nobs)

    @property
    def fittedvalues(self) -> pd.Series:
        """The events expected in each row's time at risk: its cumulative hazard."""
        return self._per_row(self._mean)

    @property
    def resid(self) -> pd.Series:
        """The martingale residuals: each row's event, less `fittedvalues`."""
        return self._per_row(self._follow_up.event - self._mean)

    @property
    def resid_martingale(self) -> pd.Series:
        """Another name for `resid`."""
        return self.resid

    @property
    def resid_deviance(self) -> pd.Series:
        """The martingale residuals, made nearly symmetric as in R's coxph."""
        left = self.resid
        squares = -2 * (left + special.xlogy(self._follow_up.event, self._mean))
        return np.sign(left) * np.sqrt(squares.clip(0))

    @cached_property
    def deviance(self) -> float:
        """The sum of the squares of `resid_deviance`, each times any sampling weight."""
        return float(self._weights @ self.resid_deviance**2)

    @property
    def df_resid(self) -> float:
        """The rows less the effective degrees of freedom, the frailties' included."""
        return max(self.nobs - len(self._fit.eta) + self._fit.residual_dof, 0.0)

    @cached_property
    def llf(self) -> float:
        """The full log-likelihood, not Cox's partial one; marginal over any frailties.

        A fit with a survey's weights has none, so it is NaN.
        """
        if self.design.sample:
            return np.nan
        pieces, random = self._follow_up.pieces, self._fit.random
        log_hazard = self._fit.eta + np.log(pieces.crude_hazard)[pieces.interval]
        gap = random.marginal_gap / 2 if random else 0
        return float(pieces.events @ log_hazard - self._expected.sum() - gap)

    def _without_time(self, encoder: Any) -> Any:
        """An encoder for rows that need no column of times."""
        return replace(
            encoder, axes={k: v for k, v in encoder.axes.items() if k != self._time.name}
        )
