"""What the solver, the inference and the saved format ask of a kind of curve.

A coefficient that varies is beta(u) = b(u) N theta, where b holds a `Smooth`'s basis functions and
N its `coordinates`. Each coordinate has an *order*: 0 for the level, 1 for a part that a roughness
penalty leaves alone, and 2, 3, ... for ever rougher wiggles, each of unit penalty.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np

from semivary._arrays import Array, blocks
from semivary.settings.inference import LADDER
from semivary.settings.smoothing import DETAIL_WIDTH

#: The kinds of curve, by the names under which they are saved.
KINDS: dict[str, type[Smooth]] = {}


class Smooth(ABC):
    """The functions of one index. A subclass is a frozen dataclass, whose fields are saved.

    A `Problem` holds one for each index, with only what the formula said. `place` completes it
    from the rows. An index's values have a row each, and may have several columns.
    """

    kind: ClassVar[str]
    #: Whether the coordinate after the level is of order 1.
    has_line: ClassVar[bool] = True
    #: Whether it is a `surface.Bivariate`.
    is_surface: ClassVar[bool] = False
    #: Whether its shapes need no centring over the rows.
    is_centred: ClassVar[bool] = False
    #: The numbers of components that its tests try.
    ladder: ClassVar[tuple[int, ...]] = LADDER

    def __init_subclass__(cls) -> None:
        KINDS[cls.kind] = cls

    @abstractmethod
    def place(self, values: Array, size: int, shrinks: bool = False, flat: bool = False) -> Self:
        """At most `size` functions that suit the values.

        They are for a prior that `shrinks` curves to constants, or else for a roughness penalty.
        If `flat`, they keep their last values beyond the data.
        """

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def __call__(self, values: Array) -> Array:
        """Evaluate every function at every value: shape (len(values), size)."""

    @property
    @abstractmethod
    def modes(self) -> tuple[Array, Array]:
        """The coordinates of the prior; and each wiggle's frequency, in half cycles per range."""

    @abstractmethod
    def grid(self, count: int) -> Array:
        """Evenly spaced values from one end of the index to the other."""

    def usual_size(self, rows: int, slopes: int, additive: bool) -> int | None:
        """The default size, where not that of splines. `slopes` counts the covariates' curves."""
        return None

    def shapes_within(self, wiggle: int) -> int:
        """The position of the shape that is as fine as a spline's wiggle of this number."""
        return wiggle

    def combine(self, values: Array, table: Array) -> Array:
        """The functions at the values, times a vector or a matrix of their coefficients."""
        parts = blocks(len(values), 2**14)
        return np.concatenate([self(values[rows]) @ table for rows in parts] or [table[:0]])

    def coordinates(self, values: Array, shrinks: bool) -> Array:
        """N, as a new array."""
        return self.modes[0].copy()

    def shapes(self, values: Array, size: int) -> Array:
        """The first `size` coordinates, or as many as `values` can tell apart."""
        return self.modes[0][:, : min(size, len(np.unique(values, axis=0)))]

    @property
    def orders(self) -> Array:
        position = np.arange(self.size)
        return position + (position > 0) * (not self.has_line)

    def ties(self, count: int) -> Array:
        """Number the first `count` shapes. Those with one number must have one prior variance."""
        return np.arange(count)

    @property
    def is_penalised(self) -> bool:
        return True

    @property
    def period(self) -> float:
        """Zero, unless the functions repeat."""
        return 0.0

    @property
    def is_flat(self) -> bool:
        """Whether curves keep their last values beyond the data."""
        return False

    def spectra(self, orders: int) -> Array:
        """The prior variance of each order in a line, a smooth part and detail.

        Each of those three has a mean square of one. `solve.penalty.prior` learns their sizes.
        Further rows are further such triples.
        """
        return prior_spectra(*self.modes, self.has_line, orders)

    def orthonormal(self, values: Array, size: int, weights: Array | None = None) -> Array:
        """Functions at `values`, orthonormal over the rows: ones, then ever rougher shapes."""
        basis = self.place(values, size)
        shares = np.ones(len(values)) if weights is None else weights
        root = np.sqrt(shares / shares.sum())[:, None]
        shapes = np.linalg.qr(root * (basis(values) @ basis.shapes(values, size)))[0][:, 1:] / root
        return np.column_stack([np.ones(len(values)), shapes])

    def beyond(self, at: Array) -> Array:
        """How far each point lies outside the data, as a share of the range; negative if below."""
        return np.zeros(len(at))

    def gaps(self, values: Array) -> Array:
        """The long stretches that hold none of the fitted `values`, as rows."""
        return np.zeros((0, 2))

    def within_gaps(self, at: Array, gaps: Array) -> Array:
        """The variance at each point of a random walk that is tied down at both ends of its gap."""
        return np.zeros(len(at))

    def saved(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        return {"kind": self.kind, **state}

    @staticmethod
    def restored(saved: dict[str, Any]) -> Smooth:
        """Reverse `saved`. Formats 1 and 2 hold splines, which are cyclic if they have a period."""
        state = dict(saved)
        kind = state.pop("kind", None) or ("cyclic" if state.pop("period", 0) else "spline")
        return KINDS[kind](**state)


def prior_spectra(functions: Array, frequency: Array, has_line: bool, orders: int) -> Array:
    """`Smooth.spectra`. The variance of a column of `functions` stands for its mean square."""
    spectra, first, end = np.zeros((3, orders)), int(not has_line), 1 + len(frequency)
    spectra[0, 0] = spectra[1, 1:end] = 1
    # A wiggle's curvature is one, so its mean square goes as frequency^-4.
    spectra[2, 1:end] = frequency**4 * np.exp(-((frequency / DETAIL_WIDTH) ** 2))
    spectra[:first] = 0
    spectra[first:] /= (spectra[first:, first:end] @ functions[:, 1:].var(axis=0))[:, None]
    return spectra
