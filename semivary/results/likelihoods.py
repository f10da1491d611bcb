"""Which fits' likelihoods can be compared: those of the same rows, against the same measure."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary.formula.design import Design
from semivary.results.base import Results


def matching_rows(first: Design, other: Design) -> Array | None:
    """Where each of the first design's rows stands in the other; None if their rows differ."""
    mine, theirs = first.rows.used_labels, other.rows.used_labels
    if mine.equals(theirs):
        return np.arange(len(mine))
    if len(mine) != len(theirs) or not (mine.is_unique and theirs.is_unique):
        return None
    order = theirs.get_indexer(mine) if mine.nlevels == theirs.nlevels else np.array([-1])
    return None if (order < 0).any() else order


def same_data(first: Results, other: Results) -> bool:
    """Whether two fits have the same response in the same rows, in any order."""
    order = matching_rows(first.design, other.design)
    return order is not None and np.array_equal(
        first.design.response.values, other.design.response.values[order]
    )


def _same_measure(first: Results, other: Results) -> bool:
    """A weight repeats a count's probability, where it only narrows a density."""
    if first._measure != other._measure:
        return False
    if first._response_family.has_scale:
        return True
    order, ones = matching_rows(first.design, other.design), np.ones(first.nobs)
    mine, theirs = (
        np.column_stack([ones if v is None else v for v in (each.weights, each.response.trials)])
        for each in (first.design, other.design)
    )
    return np.allclose(mine, theirs[order])


def _classes(
    names: Iterable[str], fits: Mapping[str, Results], alike: Callable[[Any, Any], bool]
) -> list[list[str]]:
    classes: list[list[str]] = []
    for name in names:
        own = next((each for each in classes if alike(fits[each[0]], fits[name])), None)
        if own is None:
            classes.append(own := [])
        own.append(name)
    return classes


def incomparable(fits: Mapping[str, Results]) -> dict[str, str]:
    """The fits whose likelihood and criteria must not be shown, each with the reason.

    Among fits of the same data, the largest set of two or more that can be compared keeps them.
    """
    reasons: dict[str, str] = {}
    for peers in _classes(fits, fits, same_data):
        classes = sorted(_classes(peers, fits, _same_measure), key=len, reverse=True)
        if len(classes) == 1:
            continue
        for k, names in enumerate(classes):
            if k or len(names) == 1:
                own, other = (fits[each[0]]._measure for each in (names, classes[int(not k)]))
                reason = f"{own} cannot be compared with {other}"
                if own == other:
                    reason = "the weights or trials differ, so other cases are counted"
                reasons |= dict.fromkeys(names, f"no AIC: {reason}")
    return reasons
