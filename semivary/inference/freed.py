"""The fit in which the curves that are being tested are all but unpenalised.

Let S be the penalty that holds the other curves, and E the directions that move the tested
coordinates alone. Integrating those out of the prior leaves the penalty

    S - S E (E'S E)^-1 E'S,

and a slight ridge, w'w on the tested wiggles, bridges gaps in the index. Both changes are of low
rank. So one H^-1 = (G + S)^-1 serves every test, by Woodbury's identity.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from semivary._arrays import Array
from semivary._blocks import few_rows_product
from semivary.inference.functionals import Joint
from semivary.inference.null_prior import null_covariance
from semivary.inference.spline import SplineInference
from semivary.inference.widening import POINTWISE
from semivary.settings.inference import RESIDUAL_PENALTY


class Freed:
    """`tested` flags coordinates. The others' prior is widened by a refit without any `absent`."""

    def __init__(self, inference: SplineInference, tested: Array, absent: Array | None) -> None:
        fit, layout, information = inference.fit, inference.fit.layout, inference.own_information
        if absent is None:
            self._penalty, params, self._inverse = inference.holding
        else:
            more = null_covariance(inference, absent)
            self._penalty = POINTWISE.penalty(fit, information, more=more)
            params, self._inverse = inference.refit(self._penalty)
        wiggly = tested & layout.is_wiggle
        penalised = wiggly if layout.reparameterisation is None else tested & layout.is_shape
        forward, back = layout.coordinate_maps
        self.inference, self._directions = inference, back[:, penalised]
        self._bridge = forward[wiggly] * np.sqrt(RESIDUAL_PENALTY * np.median(information[wiggly]))
        self._pulled = few_rows_product(self._penalty, self._directions)

        changes, count = np.hstack([self._pulled, self._bridge.T]), int(penalised.sum())
        self._moved = few_rows_product(self._inverse, changes)
        inner = changes.T @ self._moved
        inner[count:, count:] += np.eye(len(self._bridge))
        # This is E'(S H^-1 S - S)E, in a form that keeps its digits under a heavy penalty.
        informed = few_rows_product(inference.information, self._directions)
        inner[:count, :count] = -informed.T @ self._moved[:, :count]
        self._inner = scipy.linalg.lu_factor(inner, check_finite=False)
        self.params = params - self._moved @ self._through(changes.T @ params)

    def _through(self, values: Array) -> Array:
        return scipy.linalg.lu_solve(self._inner, values, check_finite=False)

    def solve(self, columns: Array) -> Array:
        """This fit's H^-1 times the columns."""
        held = few_rows_product(self._inverse, columns)
        return held - self._moved @ self._through(self._moved.T @ columns)

    def read(self, rows: Array, loadings: Array) -> Joint:
        """Some estimates, with their covariance under the null. `loadings` is H^-1 rows'."""
        inference, scale = self.inference, self.inference.fit.scale
        if inference.robust or inference.problem.instruments:
            own = np.linalg.solve(self._pulled.T @ self._directions, self._pulled.T @ loadings)
            left = loadings - self._directions @ own
            null = loadings.T @ (inference.meat @ loadings) + scale * left.T @ (
                self._penalty @ left
            )
        else:
            bridged = self._bridge @ loadings
            null = scale * (rows @ loadings - bridged.T @ bridged)
        return Joint(rows @ self.params, null * inference.overfitting, inference.dof(loadings))

    def informed(self, loadings: Array) -> Array:
        """What the ridge leaves of the unit variance of each column of `loadings`."""
        return 1 - np.sum((self._bridge @ loadings) ** 2, axis=0)
