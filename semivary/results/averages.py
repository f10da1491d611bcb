"""Averages over the rows, in which a row that stands for several cases counts as that many."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.families import Family
from semivary.formula.design import Design
from semivary.formula.problem import prior_weights


def case_counts(design: Design, family: Family) -> Array | None:
    """How many cases each row stands for; None if all rows count alike.

    Trials are cases, and so are the weights of a family with a fixed scale. In another family,
    whole weights are read as counts, and any others as precisions alone. Sampling weights
    multiply those.
    """
    if design.sample is not None:
        counts = case_counts(replace(design, sample=None), family)
        return design.sample.weights * (1 if counts is None else counts)
    weights = prior_weights(design)
    if not np.ptp(weights) or (family.has_scale and (weights % 1).any()):
        return None
    return weights


def quantiles(values: Array, levels: Any, counts: Array) -> Array:
    """The smallest of the values that have at least these shares of the cases at or below them."""
    order = np.argsort(values, kind="stable")
    below = np.cumsum(counts[order])
    return values[order[below.searchsorted(np.multiply(levels, below[-1]) * (1 - 1e-12))]]


def mean(values: Array, counts: Array | None) -> Array:
    """The mean down the rows, as one row."""
    return np.average(values, axis=0, weights=counts, keepdims=True)


def median(values: Array, counts: Array | None) -> Array:
    """The median down the rows, as one row."""
    if counts is None:
        return np.median(values, axis=0, keepdims=True)
    columns = values.reshape(len(values), -1).T
    middles = [(quantiles(v, 0.5, counts) - quantiles(-v, 0.5, counts)) / 2 for v in columns]
    return np.reshape(middles, (1, *values.shape[1:]))


AVERAGES = {"mean": mean, "median": median}


def column_average(column: pd.Series, kind: str, counts: Array | None) -> Any:
    """The "mean" or "median" of a column of numbers, dates or time spans."""
    if counts is None:
        return column.agg(kind)
    low, span = column.min(), column.max() - column.min()
    if column.dtype.kind not in "Mm":
        return AVERAGES[kind](column.to_numpy(dtype=float), counts)[0]
    if not span:
        return low
    return low + span * AVERAGES[kind](((column - low) / span).to_numpy(dtype=float), counts)[0]
