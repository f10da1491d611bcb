"""Between a panel's design and the standardised arrays that it is fitted on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.encoder import Rows
from semivary.formula.expression import Lag
from semivary.formula.noise import find_time
from semivary.formula.units import has_fixed_levels
from semivary.models.panel.solve.data import Panel
from semivary.models.panel.solve.slots import is_g, term_of


@dataclass(frozen=True, eq=False)
class Scale:
    """The standardised values are ``(values - origin) / width``."""

    origin: Array
    width: Array

    def __call__(self, values: Array) -> Array:
        return (values - self.origin) / self.width


class Coding:
    """Standardises a design's rows, and new ones in the same way. `counts` are left as they are.

    Attributes
    ----------
    index : str
        The name of u.
    names, arguments : list of str
        The terms inside ``vc()``, and what each one's g is a function of.
    order : ndarray
        The design's rows in the order of `panel`, which does not depend on the frame's.
    """

    def __init__(self, design: Design, counts: bool = False) -> None:
        terms, rows, y = design.terms, design.rows, design.response.values
        assert rows.clusters is not None and terms[0].by is not None
        self.design, self.index = design, terms[0].by
        self._inner = [j for j, term in enumerate(terms) if term.by and not term.is_intercept]
        self._outer = [j for j, term in enumerate(terms) if not term.by]
        self.names = [design.names[j] for j in self._inner]
        self.constant_names = [design.names[j] for j in self._outer]
        self.arguments = [terms[j].argument or design.names[j] for j in self._inner]
        self.smooth = np.array([terms[j].argument is not None for j in self._inner])
        u, x, z = rows.indexes[self.index], self.argument_values(rows), rows.matrix[:, self._outer]
        if rows.offset is not None and not counts:
            y = y - rows.offset
        means = np.bincount(rows.clusters, y - y[0]) / np.bincount(rows.clusters)
        self.y = Scale(y.mean(), _positive(np.std(y - y[0] - means[rows.clusters])))
        if counts:
            self.y = Scale(np.zeros(()), np.ones(()))
        given = design.weights
        self.counts, self.mean_weight = counts, 1.0 if given is None or counts else given.mean()
        self.u = Scale(u.min(), np.ptp(u))
        self.z = Scale(z.mean(axis=0), _positive(z.std(axis=0)))
        # Lags of one variable share its range, so that they can share a g.
        roots = np.array([self._root(j) for j in self._inner])
        low = np.array([x[:, roots == root].min() for root in roots])
        self.x = Scale(
            low, _positive(np.array([x[:, roots == root].max() for root in roots]) - low)
        )
        order = [] if design.time is None else [design.time]
        self.order = np.lexsort([y, *x.T, u, *order, rows.clusters])
        time, self.time_name = _time(design)
        self.panel = self.code(rows, self.order, rows.clusters[self.order], self.y(y), time, given)

    def _root(self, column: int) -> str:
        argument = self.design.terms[column].argument
        if argument is None:
            return f"<{column}>"
        expression = self.design.encoder.expressions[argument]
        while expression.is_input and isinstance(expression.inputs[0], Lag):
            expression = expression.inputs[0].expression
        return expression.code

    @property
    def units(self) -> pd.Index:
        assert self.design.encoder.cluster_labels is not None
        return self.design.encoder.cluster_labels

    def argument_values(self, rows: Rows) -> Array:
        """One column per term inside ``vc()``: the x of its g(x)."""
        parts = zip(self._inner, self.arguments, self.smooth, strict=True)
        return np.column_stack([rows.indexes[x] if s else rows.matrix[:, j] for j, x, s in parts])

    def code(
        self,
        rows: Rows,
        chosen: Array,
        unit: Array,
        y: Array | None = None,
        time: Array | None = None,
        weights: Array | None = None,
    ) -> Panel:
        """Standardise the `chosen` rows, whose units are numbered 0, 1, ... by `unit`."""
        return Panel(
            np.zeros(len(chosen)) if y is None else y[chosen],
            self.u(rows.indexes[self.index][chosen]),
            self.x(self.argument_values(rows)[chosen]),
            self.z(rows.matrix[:, self._outer][chosen]),
            unit,
            self.smooth,
            None if time is None else time[chosen],
            None if weights is None else weights[chosen] / self.mean_weight,
            rows.offset[chosen] if self.counts and rows.offset is not None else None,
            absorbed=has_fixed_levels(self.design),
        )

    def axis(self, slot: int) -> Axis:
        """What the slot's curves are functions of."""
        name = self.arguments[term_of(slot)] if is_g(slot) else self.index
        return self.design.encoder.axes.get(name) or Axis(name)

    def scale(self, slot: int) -> Scale:
        j = term_of(slot)
        return Scale(self.x.origin[j], self.x.width[j]) if is_g(slot) else self.u

    def values(self, slot: int) -> Array:
        """The slot's argument at the rows of `panel`, in its own units."""
        rows = self.design.rows
        own = (
            self.argument_values(rows)[:, term_of(slot)] if is_g(slot) else rows.indexes[self.index]
        )
        return own[self.order]

    def size(self, slot: int) -> float:
        """What turns the slot's standardised curve into the user's units."""
        if self.smooth[term_of(slot)]:
            return float(self.y.width) if is_g(slot) else 1.0
        width = self.x.width[term_of(slot)]
        return float(width if is_g(slot) else self.y.width / width)

    def describe(self, slot: int) -> str:
        return f"{'g' if is_g(slot) else 'a'} of {self.names[term_of(slot)]}"


def _time(design: Design) -> tuple[Array | None, str | None]:
    """The rows' times, if they are those of cluster() or the index; and their name."""
    time, name = find_time(design) or (None, None)
    return (time, name) if design.time is not None or name == design.terms[0].by else (None, None)


def _positive(width: Array) -> Array:
    """A column with no spread is refused by name later; until then it must not divide."""
    return np.where(width > 0, width, 1.0)
