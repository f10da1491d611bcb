"""The columns of ``cluster(id, random=s(u))``: a line in u, and bends that share a variance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula.axis import Axis
from semivary.formula.coding import TermColumns
from semivary.formula.table import Values
from semivary.formula.terms import Term
from semivary.solve.problem import FEWEST_VALUES, can_carry_curve
from semivary.terms.base import Smooth

#: Basis functions for each cluster's curve, its level included. A cluster's own rows can seldom
#: support more, and the work grows with the square.
_SIZE = 10


@dataclass(frozen=True, eq=False)
class RandomCurve:
    """The functions that a cluster's curve is made of. `shapes` holds their coefficients.

    Over the fitted rows they average zero, and the bends have no trend. The line has a mean square
    of one and so have the bends together, so their variances are in the response's units. Bends
    of equal variance penalise the curve's second derivative. Beyond the data all are flat.
    """

    axis: Axis
    basis: Smooth
    shapes: Array

    @classmethod
    def of(cls, axis: Axis, values: Values) -> RandomCurve:
        numbers = axis.within(np.array(axis.numbers(values)))
        if not np.isfinite(numbers).all() or not can_carry_curve(numbers):
            raise SemivaryError(
                f"A random curve needs {axis.name} to be finite, with at least {FEWEST_VALUES} "
                f"different values. For two, a slope serves: random={axis.name}."
            )
        basis = axis.smooth.place(numbers, _SIZE, flat=True)
        shapes, first = basis.shapes(numbers, _SIZE).copy(), 1 + basis.has_line
        distinct, counts = np.unique(numbers, return_counts=True)
        rows = basis(distinct) * np.sqrt(counts / len(numbers))[:, None]
        for k in range(1, first + 1):
            fitted = np.linalg.lstsq(rows @ shapes[:, :k], rows @ shapes[:, k:], rcond=None)[0]
            shapes[:, k:] -= shapes[:, :k] @ fitted
        for part in (shapes[:, 1:first], shapes[:, first:]):
            part /= np.linalg.norm(rows @ part)
        return cls(axis, basis, shapes[:, 1:])

    def __call__(self, values: Values) -> Array:
        return self.at(np.array(self.axis.numbers(values)))

    def at(self, numbers: Array) -> Array:
        return self.basis(numbers) @ self.shapes

    def block(self, term: Term) -> TermColumns:
        """Its columns, which `fill` finds under the term's name."""
        names = [] if self.axis.period else [f"{term.name} line"]
        names += [f"{term.name} bend {k + 1}" for k in range(self.shapes.shape[1] - len(names))]
        return TermColumns(term, tuple(names), (term.name,), (None,))
