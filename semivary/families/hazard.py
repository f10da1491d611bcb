"""Events in pieces of follow-up, whose likelihood is Poisson's (Holford 1980)."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from semivary._arrays import Array
from semivary.families.base import EDGE, Family, Working
from semivary.families.poisson import Poisson


class Hazard(Poisson):
    """A row's weight is the events that a crude hazard expects, and its response those seen over
    those expected. So weights count events, however finely follow-up is cut.

    It has no name of its own, since only ``Surv()`` asks for it.
    """

    label, is_hazard = "hazard", True
    multiplied: ClassVar[dict[str, str]] = {"log": "hazard"}

    @property
    def scale_label(self) -> str:
        return "log hazard scale"

    def can_overdisperse(self, y: Array) -> bool:
        return False

    def overdispersed(self) -> Family | None:
        return None

    def check_response(self, y: Array, name: str, labels: Any = None) -> None:
        """The events were checked before follow-up was cut."""

    def start(self, y: Array, weights: Array) -> Array:
        """The crude hazard."""
        return np.zeros(len(y))

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def measure(self, y: Array) -> str:
        return "a likelihood of times"

    def working(self, y: Array, eta: Array, weights: Array) -> Working:
        """As Poisson's, with few passes over the many pieces."""
        mean = self.mean(eta)
        np.maximum(mean, EDGE, out=mean)
        residual = y / mean
        residual -= 1
        return Working(self, residual, weights * mean)

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        """As Poisson's, with logs only where there are events."""
        y, mean = np.broadcast_arrays(y, mean.clip(EDGE))
        half, seen = mean - y, y > 0
        with np.errstate(all="ignore"):
            half[seen] += y[seen] * np.log(y[seen] / mean[seen])
        return 2 * half
