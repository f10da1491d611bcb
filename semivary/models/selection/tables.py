"""Bands and curve tests that allow for the selection. The estimates stay the refit's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from semivary._arrays import Array, one_thread
from semivary.inference.hypotheses import CurveTest
from semivary.models.selection.wider import Wider
from semivary.models.vcm.curves import Coefficient, CurveTables

#: So many wider fits are kept, for a band that is asked for again, and beside its test.
_KEPT = 8


class SelectionTables(CurveTables):
    """Hands each coefficient to the wider fit that is made for it, when it is asked for."""

    def __init__(self, wider: Wider, coefficients: Sequence[Coefficient]) -> None:
        super().__init__(wider.chosen.fitted, wider.chosen.stated, coefficients)
        self.wider, self.position = wider, {name: j for j, name in enumerate(self.stated.names)}
        self._named_parts = {c.name: c for c in coefficients}
        self._tables_of = lru_cache(_KEPT)(self._wider_tables)
        self._tests: dict[str, tuple[CurveTest, CurveTest]] = {}

    def _wider_tables(self, freed: frozenset[int], raised: frozenset[int]) -> CurveTables | None:
        fitted = self.wider.with_curves(freed, raised)
        return CurveTables(fitted, self.stated, ()) if fitted else None

    def _parts(self, coefficient: Coefficient) -> dict[str, float]:
        """A coefficient in terms of the stated ones, or of the refit's sums of several."""
        if coefficient.name in self.position and not coefficient.parts:
            return {coefficient.name: 1.0}
        if not coefficient.parts:
            return {self.fitted.design.names[k]: w for k, w in coefficient.weights.items()}
        found: dict[str, float] = {}
        for name, factor in coefficient.parts.items():
            inner = {name: 1.0} if name in self.position else self._parts(self._named_parts[name])
            for key, weight in inner.items():
                found[key] = found.get(key, 0) + factor * weight
        return found

    def _widened(self, *asked: Coefficient) -> tuple[CurveTables, list[Coefficient]] | None:
        """A wider fit's tables, and the coefficients in its terms; None if none can be fitted."""
        parts = [self._parts(coefficient) for coefficient in asked]
        names = list(dict.fromkeys(name for each in parts for name in each))
        own = [self.position[name] for name in names if name in self.position]
        groups = [self.fitted.design.names.index(n) for n in names if n not in self.position]
        for plan in self.wider.plans(own, groups):
            if (tables := self._tables_of(*plan)) is None:
                continue
            design, widened = tables.fitted.design, []
            for coefficient, each in zip(asked, parts, strict=True):
                weights = {design.names.index(name): w for name, w in each.items()}
                kind = "varying" if any(design.terms[j].index for j in weights) else "constant"
                widened.append(replace(coefficient, kind=kind, weights=weights))
            return tables, widened
        return None

    def _band(
        self, coefficient: Coefficient, points: Array, estimate: Array, *options: Any
    ) -> tuple[Any, tuple[Any, Any]]:
        if (found := self._widened(coefficient)) is None:
            return np.inf, (-np.inf, np.inf)
        return found[0]._band(found[1][0], points, estimate, *options)

    def _test(self, *coefficients: Coefficient) -> tuple[CurveTest, CurveTest]:
        key = repr([self._parts(coefficient) for coefficient in coefficients])
        if key not in self._tests:
            with one_thread():
                found = self._widened(*coefficients)
            unknown = CurveTest(np.nan, np.nan)
            self._tests[key] = found[0]._test(*found[1]) if found else (unknown, unknown)
        return self._tests[key]
