"""Reading ``reference=`` and ``between=``, and the frames of `average` and `cov_curves`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError, check_choice, refuse_unused
from semivary.formula.design import Design
from semivary.formula.distributed import read_lags
from semivary.inference.functionals import Functional, Joint
from semivary.results.curves import points_along

AVERAGE_COLUMNS = ["estimate", "se", "lower", "upper", "pvalue"]


def read_reference(design: Design, index: str, reference: Any, derivative: int = 0) -> Any:
    """The user's ``reference=`` in the index's numbers."""
    if reference is None:
        return None
    if derivative:
        raise SemivaryError("A derivative is the same from any reference. Leave one of them out.")
    if index in design.supports:
        if len(points := _points(design, index, reference, "reference")) > 1:
            raise SemivaryError(f"reference must be one point of {index}, not {len(points)}.")
        return points[0]
    if np.ndim(reference) or isinstance(reference, bool | Mapping):
        raise SemivaryError(f"reference must be one value of {index}, not {reference!r}.")
    return float(_points(design, index, [reference], "reference")[0])


def _points(design: Design, index: str, given: Any, option: str) -> Array:
    try:
        return points_along(design, index, given)
    except SemivaryError as error:
        raise SemivaryError(f"Cannot read {option}={given!r}. {error}") from None


def read_mean(
    design: Design, index: str, between: Any, area: bool, values: Array, counts: Array | None
) -> Functional:
    """The mean `between` two values of an index, or else over the rows' `values`."""
    check_choice("area", area, (False, True))
    if index in design.supports:
        refuse_unused(f"a surface over {index}", between=between, area=area or None)
        nodes, weights = design.supports[index].nodes(counts)
        return Functional(nodes, weights[None])
    if between is None:
        if area:
            raise SemivaryError("An area needs its stretch. Pass between=(start, end).")
        return Functional.mean_over(values, counts)
    if np.shape(between) != (2,):
        raise SemivaryError(f"between must be a start and an end of {index}, not {between!r}.")
    start, end = _points(design, index, list(between), "between")
    if (period := design.encoder.axes[index].period) and end <= start:
        end += period
    if read_lags(index) and len(lags := values[(values >= start) & (values <= end)]):
        return Functional.mean_over(lags, None).times(len(lags) if area else 1.0)  # lags are whole
    if end <= start:
        raise SemivaryError(f"between must end after it starts, but it is {between!r}.")
    return Functional.mean_between(start, end).times(end - start if area else 1.0)


def average_row(estimate: float, joint: Joint | None, alpha: float) -> list[float]:
    """One row of ``average()``. Without a `joint`, nothing is known of the estimate's error."""
    if joint is None:
        return [estimate, np.inf, -np.inf, np.inf, np.nan]
    own = joint.along()
    se, (lower, upper) = float(own.se[0]), own.interval(alpha)
    ratio = -abs(float(own.centre[0])) / se if se else 0.0
    pvalue = 2 * special.stdtr(np.clip(own.dof, 1.5, 1e15).item(), ratio)
    return [estimate, se, min(lower.item(), estimate), max(upper.item(), estimate), pvalue]


def covariance_frame(covariance: Array, names: Sequence[str], at: pd.Index) -> pd.DataFrame:
    """Label the covariance of each named curve's values in turn."""
    labels = pd.MultiIndex.from_product([names, at.to_flat_index()], names=["term", "at"])
    return pd.DataFrame((covariance + covariance.T) / 2, labels, labels)
