"""Fitting the mean and the noise in turn, each given the other, until the noise settles."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np

from semivary.noise.model import Noise
from semivary.settings.noise import SERIAL_TOLERANCE, SPATIAL_TOLERANCE, VARIANCE_TOLERANCE

N = TypeVar("N", bound=Noise)


class Alternation(ABC, Generic[N]):
    """The loop. A model says how to learn a noise from its fit, and how to refit under one."""

    #: The rounds made so far, and whether another would change anything.
    rounds, is_done = 0, False

    def alternate(self, rounds: int) -> None:
        """Go on until the noise settles, or this many rounds have been made in all."""
        while self.rounds < rounds and not self.is_done:
            found = self.renewed_noise()
            self.rounds += 1
            self.is_done = self.keeps_fit(found) or not self.refit(found)

    @abstractmethod
    def renewed_noise(self) -> N:
        """The noise that the present fit's residuals give evidence for."""

    @abstractmethod
    def keeps_fit(self, found: N) -> bool:
        """Whether the noise has settled. If so, take from it whatever needs no refit."""

    @abstractmethod
    def refit(self, found: N) -> bool:
        """Fit the mean under it; return whether another round could help."""


def settled(new: Noise, old: Noise, slack: float = 1.0) -> bool:
    """Whether another round would change little. `slack` multiplies the tolerances."""
    forms = [
        (n.overdispersed, n.relative_variance is None, n.correlation and len(n.correlation.values))
        for n in (new, old)
    ]
    if forms[0] != forms[1] or bool(new.spatial) != bool(old.spatial):
        return False
    if new.spatial and old.spatial:
        sizes = new.spatial.variances.sum(), old.spatial.variances.sum()
        if abs(np.log(sizes[0] / sizes[1])) > slack * SPATIAL_TOLERANCE:
            return False
    if new.correlation and old.correlation:
        moved = np.abs(np.arctanh(new.correlation.values) - np.arctanh(old.correlation.values))
        if moved.max() > slack * SERIAL_TOLERANCE:
            return False
    if new.relative_variance is None or old.relative_variance is None:
        return True
    return bool(
        np.std(np.log(new.relative_variance / old.relative_variance)) < slack * VARIANCE_TOLERANCE
    )
