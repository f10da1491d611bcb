"""A panel's curves and bands as labelled frames."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, one_thread
from semivary.errors import check_alpha, check_choice
from semivary.inference.bands import Spread
from semivary.results.curves import find_name, grid
from semivary.results.fitted import warn_if_outside
from semivary.results.panel_coding import Coding
from semivary.results.panel_estimates import Estimates

#: Stands for the trend wherever a slot is expected. It is even, like the slots of the a curves.
TREND = -2


class PanelCurves:
    """Builds the frames. `numbers` gives each curve's group number, counted among its kind."""

    def __init__(self, coding: Coding, estimates: Estimates) -> None:
        self.coding, self.estimates = coding, estimates
        is_g = estimates.layout.slot_of % 2
        self.numbers = np.where(is_g, np.cumsum(is_g), np.cumsum(1 - is_g))
        self._origin = coding.z(np.zeros(len(coding.constant_names)))

    def term(self, slot: int) -> str:
        return "Intercept" if slot == TREND else self.coding.names[slot // 2]

    def slots(self, by: str | None, terms: Any) -> list[int]:
        """The slots of the chosen terms whose curves are functions of `by`; None means all."""
        coding = self.coding
        slots = [s for s in range(coding.panel.n_slots) if s % 2 == 0 or coding.smooth[s // 2]]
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

    def _points(self, slot: int, at: Any) -> Array:
        axis = self.coding.axis(slot)
        points = axis.points(at)
        warn_if_outside(self.coding.design, {axis.name: points})
        return points

    def spread(self, slot: int, curve: int, points: Array) -> Spread:
        """One curve and its uncertainty, in the user's units."""
        coding, at = self.coding, self.coding.scale(slot)(points)
        with one_thread():
            if slot == TREND:
                spread = self.estimates.trend(at, self._origin)
                size, level = float(coding.y.width), float(coding.y.origin)
            else:
                spread, size, level = self.estimates.curve(slot, curve, at), coding.size(slot), 0.0
        variance, neighbour = size**2 * spread.variance, size**2 * spread.neighbour
        centre = level + size * spread.centre
        return replace(spread, centre=centre, variance=variance, neighbour=neighbour)

    def band(self, slot: int, curve: int, points: Array, alpha: float, whole: bool) -> pd.DataFrame:
        check_alpha(alpha)
        check_choice("simultaneous", whole, (False, True))
        spread = self.spread(slot, curve, points)
        length = self.spread(slot, curve, self.span(slot, curve)).length if whole else 0.0
        lower, upper = spread.interval(alpha, length)
        return pd.DataFrame(
            {
                "term": self.term(slot),
                "curve": "trend" if slot == TREND else "ag"[slot % 2],
                "group": 0 if slot == TREND else self.numbers[curve],
                "at": self.coding.axis(slot).labels(points),
                "estimate": spread.centre,
                "se": spread.se,
                "lower": lower,
                "upper": upper,
            }
        )

    def bands(self, at: Any, by: str | None, terms: Any, alpha: float, whole: bool) -> pd.DataFrame:
        slots = self.slots(by, terms)
        points = None if at is None else self._points(slots[0], at)
        frames = [
            self.band(s, curve, self.span(s, curve) if points is None else points, alpha, whole)
            for s in slots
            for curve in self.curves_in(s)
        ]
        return pd.concat(frames, ignore_index=True)

    def by_unit(self, at: Any, by: str) -> pd.DataFrame:
        coding, slots = self.coding, self.slots(by, None)
        points = grid(coding.values(slots[0])) if at is None else self._points(slots[0], at)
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
