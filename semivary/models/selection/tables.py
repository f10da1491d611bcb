"""Bands and curve tests that allow for the selection. The estimates stay the refit's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError
from semivary.formula.design import Design
from semivary.inference.functionals import Functional, Joint
from semivary.inference.ladder import CurveTest
from semivary.models.selection.chosen import Chosen
from semivary.models.selection.wider import Wider
from semivary.models.vcm.curves import Coefficient, CurveTables
from semivary.results import averages
from semivary.results.curves import GRID_SIZE, typical_values

#: So many wider fits are kept, for a band that is asked for again, and beside its test.
_KEPT = 8


def stated_shares(chosen: Chosen, design: Design) -> Array:
    """The matrix that turns the stated columns into those of a wider fit's `design`."""
    position = {name: j for j, name in enumerate(chosen.stated.names)}
    shares = np.zeros((len(position), len(design.names)))
    apart = {position[name] for name in design.names if name in position}
    for k, name in enumerate(design.names):
        if name in position:
            shares[position[name], k] = 1
            continue
        for j, factor in chosen.sums[chosen.fitted.design.names.index(name)].items():
            shares[j, k] = factor * (j not in apart)
    return shares


class SelectionTables(CurveTables):
    """Hands each coefficient to the wider fit that is made for it, when it is asked for."""

    def __init__(self, wider: Wider, coefficients: Sequence[Coefficient]) -> None:
        super().__init__(wider.chosen.fitted, wider.chosen.stated, coefficients)
        self.wider, self.position = wider, {name: j for j, name in enumerate(self.stated.names)}
        self._named_parts = {c.name: c for c in self.coefficients}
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
            own = self._named_parts.get(name, coefficient)
            plain = name in self.position and (not own.parts or own.name == coefficient.name)
            inner = {name: 1.0} if plain else self._parts(own)
            for key, weight in inner.items():
                found[key] = found.get(key, 0) + factor * weight
        return found

    @cached_property
    def _means(self) -> dict[str, float]:
        matrix = self.stated.rows.matrix
        means = averages.mean(matrix, averages.case_counts(self.stated, self.fitted.fit.family))[0]
        columns = zip(self.stated.names, means, np.ptp(matrix, axis=0), strict=True)
        return {name: mean for name, mean, sd in columns if sd}

    def _held(self, parts: dict[str, float]) -> dict[str, float]:
        """The covariates that a sum only holds at their means, where their slopes hardly matter."""
        return {
            name: factor
            for name, factor in parts.items()
            if len(parts) > 1 and np.isclose(factor, self._means.get(name, np.nan), 1e-9, 1e-12)
        }

    def _widened(self, *asked: Coefficient) -> tuple[CurveTables, list[Coefficient]] | None:
        """A wider fit's tables, and the coefficients in its terms; None if none can be fitted."""
        parts = [self._parts(coefficient) for coefficient in asked]
        held = [self._held(each) for each in parts]
        parts = [{n: p[n] for n in p if n not in h} for p, h in zip(parts, held, strict=True)]
        names = list(dict.fromkeys(name for each in parts for name in each))
        own = [self.position[name] for name in names if name in self.position]
        groups = [self.fitted.design.names.index(n) for n in names if n not in self.position]
        for plan in self.wider.plans(own, groups):
            if (tables := self._tables_of(*plan)) is None:
                continue
            design, widened = tables.fitted.design, []
            for coefficient, each, means in zip(asked, parts, held, strict=True):
                weights = {design.names.index(name): w for name, w in each.items()}
                if means:
                    row = np.array([means.get(name, 0) for name in self.stated.names])
                    row = row @ stated_shares(self.wider.chosen, design)
                    weights |= {k: weights.get(k, 0) + row[k] for k in np.flatnonzero(row).tolist()}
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

    def joint(self, chosen: Sequence[Coefficient], functional: Functional) -> Joint | None:
        """Each has the variances of its own wider fit, and the correlations of one for them all."""
        with one_thread():
            found = self._widened(*chosen)
        together = found and found[0].joint(found[1], functional)
        if together is None or len(chosen) == 1:
            return together
        each = [self.joint([c], functional) or together for c in chosen]
        wanted = np.concatenate([own.covariance.diagonal() for own in each])
        if len(wanted) != len(together.centre):
            return None
        ratio = np.sqrt(wanted.clip(0) / together.covariance.diagonal().clip(1e-300))
        return replace(together, covariance=together.covariance * np.outer(ratio, ratio))

    def own_error(self, coefficient: Coefficient) -> tuple[float, float] | None:
        """A covariate may not belong to the group whose constant it shares.

        So its error is that of its own curve's average, with the distance between the two.
        """
        if self.wider.chosen.alone[self.position[coefficient.name]]:
            return None
        with one_thread():
            if (found := self._widened(coefficient)) is None:
                return np.inf, np.inf
            inference, contrast = found[0].fitted._spline_inference, found[0]._contrast(found[1][0])
            index = self.stated.rows.indexes[str(coefficient.index)]
            at = typical_values(index, GRID_SIZE)
            row = inference.fit.layout.reader(at, np.tile(contrast, (len(at), 1))).mean(axis=0)
            gap = row @ inference.fit.params - self.values([coefficient], at[:1], True).item()
            dof = inference.dof(inference.fit.inverse @ row[:, None])
            return float(np.sqrt(row @ inference.covariance @ row + gap**2)), float(np.min(dof))

    def for_tests(self, own: Sequence[Coefficient]) -> tuple[CurveTables, Sequence[Coefficient]]:
        with one_thread():
            found = self._widened(*own)
        if found is None:
            raise SemivaryError(f"The data cannot carry a surface for {own[0].name} to be tested.")
        return found

    def _test(self, *coefficients: Coefficient) -> tuple[CurveTest, CurveTest]:
        key = repr([self._parts(coefficient) for coefficient in coefficients])
        if key not in self._tests:
            with one_thread():
                found = self._widened(*coefficients)
            unknown = CurveTest(np.nan, np.nan)
            self._tests[key] = found[0]._test(*found[1]) if found else (unknown, unknown)
        return self._tests[key]
