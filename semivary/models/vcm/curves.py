"""Curves, bands and tests as labelled frames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, one_thread
from semivary.errors import SemivaryError, listing
from semivary.formula.constraints import read_combination
from semivary.formula.design import Design
from semivary.inference.bands import Spread
from semivary.models.vcm.fitted import Fitted
from semivary.results.curves import band_frame, check_band, find_name, points_along

BAND_COLUMNS = ["term", "at", "estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class Coefficient:
    """A coefficient as the user sees it.

    Attributes
    ----------
    index : str or None
        What it is reported against: the index of its ``vc()``, even if it was found constant.
    weights : dict
        It equals this combination of the fitted design's coefficients, by position. Empty
        for one that was found to be zero.
    """

    name: str
    term: str
    kind: str
    index: str | None
    weights: dict[int, float] = field(default_factory=dict)


def stated_coefficients(design: Design) -> list[Coefficient]:
    """The coefficients of a design that is fitted as it stands."""
    return [
        Coefficient(name, term.name, "varying" if term.index else "constant", term.index, {j: 1.0})
        for j, (name, term) in enumerate(zip(design.names, design.terms, strict=True))
    ]


class CurveTables:
    """Builds the frames. `stated` is the design that the user wrote, which has every index."""

    def __init__(self, fitted: Fitted, stated: Design, coefficients: Sequence[Coefficient]) -> None:
        self.fitted, self.stated, self.coefficients = fitted, stated, coefficients
        self.indexes = list(dict.fromkeys(c.index for c in coefficients if c.index))

    def pick_index(self, by: str | None) -> str:
        if not self.indexes:
            raise SemivaryError(
                "The model has no vc() or s() term, so it has no curves. See params."
            )
        if by is not None:
            return find_name(by, self.indexes)
        choices = list(dict.fromkeys(t.by for t in self.stated.terms if t.by)) or self.indexes
        if len(choices) > 1:
            raise SemivaryError(f"The curves vary with {listing(self.indexes)}. Pick one with by=.")
        return choices[0]

    def points(self, index: str, at: Any) -> Array:
        return points_along(self.stated, index, at)

    def values(self, chosen: Sequence[Coefficient], points: Array, quiet: bool = False) -> Array:
        """Evaluate coefficients that share an index: one column each."""
        used = sorted({j for coefficient in chosen for j in coefficient.weights})
        table = np.zeros((len(points), len(chosen)))
        if used:
            fitted = self.fitted.coefficients(points, np.array(used), quiet)
            position = {j: k for k, j in enumerate(used)}
            for k, coefficient in enumerate(chosen):
                for j, weight in coefficient.weights.items():
                    table[:, k] += weight * fitted[:, position[j]]
        return table

    def curves(self, at: Any, by: str | None) -> pd.DataFrame:
        index = self.pick_index(by)
        points, chosen = self.points(index, at), [c for c in self.coefficients if c.index == index]
        labels = self.stated.encoder.axes[index].labels(points)
        return pd.DataFrame(self.values(chosen, points), labels, [c.name for c in chosen])

    def select(self, terms: Any, by: str | None) -> list[Coefficient]:
        """Resolve `terms`: names of coefficients or terms, or linear combinations."""
        if terms is None:
            wanted = [self.pick_index(by)] if by or not self.indexes else self.indexes
            return [c for c in self.coefficients if c.index in wanted]
        chosen = []
        for given in terms if isinstance(terms, list | tuple) else [terms]:
            named = [c for c in self.coefficients if c.index and given in (c.name, c.term)]
            chosen += named or [self._combine(given, by)]
        return chosen

    def _combine(self, given: Any, by: str | None) -> Coefficient:
        label, factors = read_combination(given, [c.name for c in self.coefficients])
        parts = [(c, f) for c, f in zip(self.coefficients, factors, strict=True) if f]
        indexes = list(dict.fromkeys(c.index for c, _ in parts if c.index))
        if len(indexes) > 1:
            raise SemivaryError(f"{label} mixes curves in {listing(indexes)}; it needs one index.")
        weights: dict[int, float] = {}
        for coefficient, factor in parts:
            for j, weight in coefficient.weights.items():
                weights[j] = weights.get(j, 0) + factor * weight
        kind = "varying" if any(c.kind == "varying" for c, _ in parts) else "constant"
        return Coefficient(
            label, label, kind, indexes[0] if indexes else self.pick_index(by), weights
        )

    def bands(
        self, chosen: Sequence[Coefficient], at: Any, alpha: float, simultaneous: bool
    ) -> pd.DataFrame:
        check_band(alpha, simultaneous)
        frames = {}
        for index in dict.fromkeys(c.index for c in chosen):
            assert index is not None
            own = [k for k, c in enumerate(chosen) if c.index == index]
            points = self.points(index, at)
            labels = self.stated.encoder.axes[index].labels(points)
            estimates = self.values([chosen[k] for k in own], points)
            with one_thread():
                for k, estimate in zip(own, estimates.T, strict=True):
                    band = self._band(chosen[k], points, estimate, alpha, simultaneous, at is None)
                    frames[k] = band_frame({"term": chosen[k].name}, labels, estimate, *band)
        if not frames:
            return pd.DataFrame(columns=BAND_COLUMNS)
        return pd.concat([frames[k] for k in sorted(frames)], ignore_index=True)

    def _band(
        self,
        coefficient: Coefficient,
        points: Array,
        estimate: Array,
        alpha: float,
        simultaneous: bool,
        whole: bool,
    ) -> tuple[Any, tuple[Any, Any]]:
        if not coefficient.weights:
            return 0.0, (0.0, 0.0)
        contrast = np.zeros(len(self.fitted.design.names))
        contrast[list(coefficient.weights)] = list(coefficient.weights.values())

        inference = self.fitted.inference

        def spread(at: Array, second: bool) -> Spread:
            return inference.spread(at, np.broadcast_to(contrast, (len(at), len(contrast))), second)

        pointwise = spread(points, False)
        lower, upper = pointwise.interval(alpha)
        for second in (
            inference.simultaneous if simultaneous and coefficient.kind == "varying" else ()
        ):
            assert coefficient.index is not None
            joint = spread(points, True) if second else pointwise
            path = joint if whole else spread(self.points(coefficient.index, None), second)
            low, high = joint.interval(alpha, path.length)
            lower, upper = np.minimum(lower, low), np.maximum(upper, high)
        return pointwise.se, (np.minimum(lower, estimate), np.maximum(upper, estimate))

    def tests(self, which: int) -> pd.DataFrame:
        """One row per varying term; `which` is 0 to test constancy and 1 to test for zero."""
        varying = [c for c in self.coefficients if c.kind == "varying"]
        terms = [c.term for c in varying]
        rows = {
            c.name if terms.count(c.term) == 1 else c.term: self.fitted.tests[min(c.weights)][which]
            for c in varying
        }
        table = [(test.statistic, test.pvalue) for test in rows.values()]
        return pd.DataFrame(table, list(rows), ["statistic", "pvalue"], dtype=float)
