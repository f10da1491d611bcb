"""The population's mean, E[g^-1(eta + z'b)], with the random effects b integrated out.

It is handled as the predictor g(mean). That depends on the parameters theta, and on tau, the log of
a factor that multiplies the standard deviations of all the effects.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_choice
from semivary.formula.encoder import Rows
from semivary.models.vcm.fitted import Fitted
from semivary.results.prediction import Prediction
from semivary.solve.matrix.products import SplineMatrix

#: The trapezium rule stays accurate for a wide spread of effects, where Hermite's does not.
_NODES = np.linspace(-9, 9, 121)
_SHARES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@dataclass(frozen=True, eq=False)
class Averaged:
    """The predictor of the population's mean, and its derivatives in eta and in tau."""

    eta: Array
    in_eta: Array
    in_tau: Array


def averages_effects(fitted: Fitted, random_effects: Any) -> bool:
    """Read ``random_effects=``: whether it asks for more than effects of zero would give."""
    check_choice("random_effects", random_effects, (True, False, "average"))
    family = fitted.fit.family
    if random_effects != "average" or family.link_name == "identity":
        return False
    if fitted.fit.absorbed:
        raise SemivaryError(
            "Fixed effects have no distribution to average over. Predict for the fitted rows, with "
            "their own effects, and average those predictions."
        )
    if fitted.fit.random is not None and not (family.is_unitless and _has_no_edge(fitted)):
        raise SemivaryError(
            f"Under the {family.link_name} link some random effects give impossible means, so "
            "they have no average. Pass random_effects=False."
        )
    return fitted.fit.random is not None


def _has_no_edge(fitted: Fitted) -> bool:
    family = fitted.fit.family
    return not np.isnan(family.inside(family.mean(np.array([-5.0, 5.0])))).any()


class Population:
    def __init__(self, fitted: Fitted) -> None:
        assert fitted.fit.random is not None
        self.fitted, self.terms = fitted, fitted.fit.random.terms

    def _variance(self, rows: Rows) -> Array:
        each = zip(self.terms, rows.mixed, strict=True)
        return np.sum([(t.random @ own.covariance * t.random).sum(axis=1) for own, t in each], 0)

    def at(self, rows: Rows, eta: Array) -> Averaged:
        """`eta` is the rows' predictor at effects of zero."""
        family, variance = self.fitted.fit.family, self._variance(rows)
        if family.link_name == "log":
            return Averaged(eta + variance / 2, np.ones(len(eta)), variance)
        mean, in_eta, in_tau = np.zeros((3, len(eta)))
        for node, share in zip(_NODES, _SHARES, strict=True):
            own = family.inside(family.mean(eta + (shift := node * np.sqrt(variance))))
            slope = share * family.slope(own)
            mean, in_eta, in_tau = mean + share * own, in_eta + slope, in_tau + slope * shift
        slope = family.slope(mean)
        return Averaged(family.base.link(mean), in_eta / slope, in_tau / slope)

    @cached_property
    def tau(self) -> tuple[Array, float]:
        """How theta follows tau, and the variance of tau."""
        fitted, inference = self.fitted, self.fitted._spline_inference
        with one_thread():
            if fitted.fit.integrated:
                return inference.sd_error
            mixed, variance = fitted.problem.mixed, self._variance(fitted.design.rows).mean()
            totals = [term.random[:, :, None] / np.sqrt(len(term.random)) for term in mixed]
            dof = inference.components.dof(np.array([variance / fitted.fit.scale]), totals)
        return np.zeros(fitted.pilot.layout.size), 1 / (2 * float(dof[0]))

    def added(self, follows: Array, in_tau: Array) -> Array:
        """What tau adds to the variances of estimates that it moves directly, by `in_tau`.

        It also moves them through theta, by `follows`, which their variances allow for already.
        """
        return self.tau[1] * in_tau * (in_tau + 2 * follows)

    def prediction(self, rows: Rows, new: Prediction) -> Prediction:
        """From the prediction for a `new` cluster, whose interval for an observation it keeps."""
        if not len(rows):
            return new
        fitted, found = self.fitted, self.at(rows, new._eta)
        matrix = SplineMatrix(fitted.pilot.layout, rows.matrix, fitted.index_values(rows))
        added = self.added(found.in_eta * matrix.dot(self.tau[0]), found.in_tau)
        variance = (found.in_eta**2 * new._variance + added).clip(0)
        dof = new._mean.dof if new._mean else new._dof
        return replace(new, _eta=found.eta, _variance=variance, _dof=dof, _mean=None, _new=new)
