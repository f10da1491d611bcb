"""A panel's curves and bands as labelled frames."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.inference.bands import CurveEstimate
from semivary.models.panel.coding import Coding
from semivary.models.panel.inference.base import PanelInference
from semivary.models.panel.solve.slots import is_a, is_g, term_of
from semivary.results.curves import (
    band_frame,
    check_band,
    check_derivative,
    find_name,
    grid,
    points_along,
)

#: Stands for the trend wherever a slot is expected. It counts as an a: a curve of u.
TREND = -2


class PanelCurves:
    """Builds the frames. `numbers` gives each curve's group number, counted among its kind."""

    def __init__(self, coding: Coding, estimates: PanelInference) -> None:
        self.coding, self.estimates = coding, estimates
        of_g = is_g(estimates.layout.slot_of)
        self.numbers = np.where(of_g, np.cumsum(of_g), np.cumsum(~of_g))
        self._origin = coding.z(np.zeros(len(coding.constant_names)))

    def term(self, slot: int) -> str:
        return "Intercept" if slot == TREND else self.coding.names[term_of(slot)]

    def number(self, slot: int, curve: int) -> int:
        return 0 if slot == TREND else int(self.numbers[curve])

    def place(self, slot: int, curve: int) -> dict[str, Any]:
        """The columns that say which curve a row is on."""
        kind = "trend" if slot == TREND else "g" if is_g(slot) else "a"
        return {"term": self.term(slot), "curve": kind, "group": self.number(slot, curve)}

    def slots(self, by: str | None, terms: Any) -> list[int]:
        """The slots of the chosen terms whose curves are functions of `by`; None means all."""
        coding = self.coding
        slots = [s for s in range(coding.panel.n_slots) if is_a(s) or coding.smooth[term_of(s)]]
        slots.insert(0, TREND)
        if by is not None:
            by = find_name(by, [coding.axis(s).name for s in slots], "No curve is a function of")
            slots = [s for s in slots if coding.axis(s).name == by]
        if terms is not None:
            given = terms if isinstance(terms, list | tuple) and terms else [terms]
            names = [
                find_name(t, list(map(self.term, slots)), "There is no curve for") for t in given
            ]
            slots = [s for s in slots if self.term(s) in names]
        return slots

    def curves_in(self, slot: int) -> list[int]:
        return [0] if slot == TREND else np.unique(self.estimates.fit.labels[:, slot]).tolist()

    def span(self, slot: int, curve: int) -> Array:
        """A grid over the rows of the units that have this curve."""
        values = self.coding.values(slot)
        if slot != TREND:
            values = values[self.estimates.members(slot, curve)[self.coding.panel.unit]]
        return grid(values)

    def estimate(
        self, slot: int, curve: int, points: Array, derivative: int = 0, lighter: bool = False
    ) -> CurveEstimate:
        """One curve and its uncertainty, in the user's units; or that of the `lighter` fit."""
        coding, at = self.coding, self.coding.scale(slot)(points)
        with one_thread():
            estimates = self.estimates.lighter if lighter else self.estimates
            if slot == TREND:
                curve_estimate = estimates.trend(at, self._origin, derivative)
                size, level = float(coding.y.width), float(coding.y.origin)
            else:
                curve_estimate = estimates.curve(slot, curve, at, derivative)
                size, level = coding.size(slot), 0.0
        if derivative:
            size, level = size / float(coding.scale(slot).width) ** derivative, 0.0
        variance, neighbour = size**2 * curve_estimate.variance, size**2 * curve_estimate.neighbour
        centre = level + size * curve_estimate.centre
        return replace(curve_estimate, centre=centre, variance=variance, neighbour=neighbour)

    def band(
        self, slot: int, curve: int, points: Array, alpha: float, whole: bool, derivative: int = 0
    ) -> pd.DataFrame:
        check_band(alpha, whole)
        check_derivative(derivative)
        curve_estimate = self.estimate(slot, curve, points, derivative)
        limits = curve_estimate.interval(alpha)
        if whole:
            length = self.estimate(slot, curve, self.span(slot, curve), derivative, True).length
            low, high = self.estimate(slot, curve, points, derivative, True).interval(alpha, length)
            limits = np.minimum(low, limits[0]), np.maximum(high, limits[1])
        place, at = self.place(slot, curve), self.coding.axis(slot).labels(points)
        return band_frame(place, at, curve_estimate.centre, curve_estimate.se, limits)

    def bands(
        self, at: Any, by: str | None, terms: Any, alpha: float, whole: bool, derivative: int = 0
    ) -> pd.DataFrame:
        slots = self.slots(by, terms)
        name = self.coding.axis(slots[0]).name
        points = None if at is None else points_along(self.coding.design, name, at)
        frames = [
            self.band(
                s,
                curve,
                self.span(s, curve) if points is None else points,
                alpha,
                whole,
                derivative,
            )
            for s in slots
            for curve in self.curves_in(s)
        ]
        return pd.concat(frames, ignore_index=True)

    def by_unit(self, at: Any, by: str) -> pd.DataFrame:
        coding, slots = self.coding, self.slots(by, None)
        points = points_along(coding.design, coding.axis(slots[0]).name, at)
        scaled, columns = coding.scale(slots[0])(points), []
        for slot in slots:
            if slot == TREND:
                trends = self.estimates.unit_trends(scaled, self._origin)
                columns.append(coding.y.origin + coding.y.width * trends.ravel())
            else:
                columns.append(coding.size(slot) * self.estimates.unit_curves(slot, scaled).ravel())
        index = coding.axis(slots[0]).labels(np.tile(points, len(coding.units)))
        table = pd.DataFrame(np.column_stack(columns), index, list(map(self.term, slots)))
        table.insert(0, "unit", coding.units.repeat(len(points)), allow_duplicates=True)
        return table
