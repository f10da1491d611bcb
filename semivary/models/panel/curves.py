"""A panel's curves and bands as labelled frames."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, check_memory
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_alpha
from semivary.inference.bands import CurveEstimate
from semivary.inference.functionals import Joint
from semivary.models.panel.coding import Coding
from semivary.models.panel.inference.base import PanelInference
from semivary.models.panel.solve.slots import is_a, is_g, term_of
from semivary.results.curves import (
    band_frame,
    check_band,
    check_derivative,
    find_name,
    grid,
    listed,
    points_along,
)
from semivary.results.functionals import AVERAGE_COLUMNS, average_row, read_mean, read_reference
from semivary.results.references import Reading, from_reference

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
            given = listed(terms) or [terms]
            names = [
                find_name(t, list(map(self.term, slots)), "There is no curve for") for t in given
            ]
            slots = [s for s in slots if self.term(s) in names]
        return slots

    def curves_in(self, slot: int) -> list[int]:
        return [0] if slot == TREND else np.unique(self.estimates.fit.labels[:, slot]).tolist()

    def _values(self, slot: int, curve: int) -> Array:
        """The argument at the rows of the units that have this curve."""
        units = self.coding.panel.unit
        rows = units >= 0 if slot == TREND else self.estimates.members(slot, curve)[units]
        return self.coding.values(slot)[rows]

    def span(self, slot: int, curve: int) -> Array:
        """A grid over the rows of the units that have this curve."""
        return grid(self._values(slot, curve))

    def _linearised(
        self, estimates: PanelInference, slot: int, curve: int, points: Array, derivative: int
    ) -> tuple[Array, Array]:
        """One curve in the user's units, and its derivatives in the distinct coefficients."""
        coding, at = self.coding, self.coding.scale(slot)(points)
        if slot == TREND:
            values, slopes = estimates.trend(at, self._origin, derivative)
            size, level = float(coding.y.width), float(coding.y.origin)
        else:
            values, slopes = estimates.curve(slot, curve, at, derivative)
            size, level = coding.size(slot), 0.0
        if derivative:
            size, level = size / float(coding.scale(slot).width) ** derivative, 0.0
        return level + size * values, size * slopes

    def estimate(
        self,
        slot: int,
        curve: int,
        points: Array,
        read: Reading = np.asarray,
        derivative: int = 0,
        lighter: bool = False,
    ) -> CurveEstimate:
        """What is `read` off one curve, and its uncertainty; or that of the `lighter` fit."""
        with one_thread():
            estimates = self.estimates.lighter if lighter else self.estimates
            values, slopes = self._linearised(estimates, slot, curve, points, derivative)
            return estimates.estimate(read(values), read(slopes))

    def band(
        self,
        slot: int,
        curve: int,
        points: Array,
        alpha: float,
        whole: bool,
        derivative: int = 0,
        reference: Any = None,
    ) -> pd.DataFrame:
        check_band(alpha, whole)
        check_derivative(derivative)
        axis = self.coding.axis(slot)
        origin = read_reference(self.coding.design, axis.name, reference, derivative)

        def at(points: Array, lighter: bool) -> CurveEstimate:
            own = partial(self.estimate, slot, curve, derivative=derivative, lighter=lighter)
            return from_reference(own, points, origin)

        found = at(points, False)
        limits = found.interval(alpha)
        if whole:
            low, high = at(points, True).interval(alpha, at(self.span(slot, curve), True).length)
            limits = np.minimum(low, limits[0]), np.maximum(high, limits[1])
        return band_frame(
            self.place(slot, curve), axis.labels(points), found.centre, found.se, limits
        )

    def bands(
        self,
        at: Any,
        by: str | None,
        terms: Any,
        alpha: float,
        whole: bool,
        derivative: int = 0,
        reference: Any = None,
    ) -> pd.DataFrame:
        slots = self.slots(by, terms)
        name = self.coding.axis(slots[0]).name
        points = None if at is None else points_along(self.coding.design, name, at)
        options = alpha, whole, derivative, reference
        frames = [
            self.band(s, curve, self.span(s, curve) if points is None else points, *options)
            for s in slots
            for curve in self.curves_in(s)
        ]
        return pd.concat(frames, ignore_index=True)

    def averages(
        self, by: str, terms: Any, between: Any, area: bool, reference: Any, alpha: float
    ) -> pd.DataFrame:
        check_alpha(alpha)
        design, rows = self.coding.design, []
        for slot in self.slots(by, terms):
            name = self.coding.axis(slot).name
            if is_g(slot) and between is None and reference is None:
                raise SemivaryError("A g averages zero over its rows. Pass between= or reference=.")
            for curve in self.curves_in(slot):
                mean = read_mean(design, name, between, area, self._values(slot, curve), None)
                mean = mean.less(read_reference(design, name, reference))
                own = self.estimate(slot, curve, mean.at, mean)
                joint = Joint(own.centre, own.variance[:, None], own.dof)
                row = average_row(own.centre.item(), joint, alpha)
                rows.append([*self.place(slot, curve).values(), *row])
        return pd.DataFrame(rows, columns=["term", "curve", "group", *AVERAGE_COLUMNS])

    def covariance(self, at: Any, by: str, terms: Any) -> pd.DataFrame:
        slots = self.slots(by, terms)
        axis, curves = (
            self.coding.axis(slots[0]),
            [(s, k) for s in slots for k in self.curves_in(s)],
        )
        points = points_along(self.coding.design, axis.name, at)
        check_memory(
            3 * (len(curves) * len(points)) ** 2, "This covariance", "Ask for fewer points."
        )
        with one_thread():
            slopes = [self._linearised(self.estimates, *each, points, 0)[1] for each in curves]
            values = self.estimates.covariance(np.vstack(slopes))
        keys = [(*self.place(*each).values(), x) for each in curves for x in axis.labels(points)]
        labels = pd.MultiIndex.from_tuples(keys, names=["term", "curve", "group", "at"])
        return pd.DataFrame(values, labels, labels)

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
