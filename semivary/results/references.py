"""A band for a curve less its value at a reference, without the covariance of all its points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.inference.bands import CurveEstimate

#: Takes linear combinations along the first axis, of a curve's values or of their derivatives.
Reading = Callable[[Array], Array]


def from_reference(
    curve: Callable[[Array, Reading], CurveEstimate], points: Array, reference: float | None
) -> CurveEstimate:
    """`curve` estimates what a reading makes of its values at some points."""
    if reference is None:
        return curve(points, np.asarray)
    found = curve(np.append(points, reference), lambda values: values[:-1] - values[-1])
    return replace(found, neighbour=np.abs(found.neighbour))  # a change of sign adds no length
