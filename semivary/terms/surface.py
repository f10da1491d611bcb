"""What the curves of an index with two columns share."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from semivary._arrays import Array
from semivary.settings.inference import SURFACE_LADDER
from semivary.terms.base import Smooth
from semivary.terms.sites import Coverage


class Bivariate(Smooth):
    """A constant, then shapes from smooth to rough, each with a mean square of about one.

    Any first so many of them are a basis too, so one index can serve surfaces of several sizes.
    """

    kind, has_line, is_surface, ladder = "", False, True, SURFACE_LADDER

    @property
    @abstractmethod
    def variances(self) -> Array:
        """Those of the shapes under the roughness penalty, falling from one."""

    @abstractmethod
    def points(self, values: Array) -> Array:
        """Coordinates in which a distance means the same in every direction."""

    @property
    def size(self) -> int:
        return len(self.variances) + 1

    @property
    def modes(self) -> tuple[Array, Array]:
        return np.diag(np.sqrt(np.append(1, self.variances))), self.variances**-0.25

    def shapes(self, values: Array, size: int) -> Array:
        return np.eye(self.size)[:, :size]

    def coverage(self, values: Array) -> Coverage:
        return Coverage(self.points(values))

    def in_parts(self, orders: int, parts: Array) -> Array:
        """`spectra`, from the shapes' relative variances in each part; a part may be empty."""
        spectra, count = np.zeros((len(parts), orders)), min(self.size, orders) - 1
        shares = parts / parts.sum(axis=1, keepdims=True).clip(1e-300)
        spectra[:, 1 : count + 1] = (shares / self.variances)[:, :count]
        return spectra
