"""Curves, bands and tests as labelled frames."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError, listing
from semivary.formula.constraints import read_combination
from semivary.formula.design import Design
from semivary.formula.distributed import CUMULATIVE, LAG, read_lags
from semivary.inference.bands import CurveEstimate
from semivary.inference.functionals import Functional, Joint, estimate_jointly
from semivary.inference.ladder import CurveTest
from semivary.inference.restrictions import examine_contrasts
from semivary.inference.slopes import curve_slopes, either_side
from semivary.kernel.fit import KernelFit
from semivary.models.vcm.fitted import Fitted
from semivary.models.vcm.maps import surface_band
from semivary.results.curves import (
    band_frame,
    check_band,
    check_derivative,
    find_name,
    listed,
    points_along,
)
from semivary.results.functionals import read_reference

BAND_COLUMNS = ["term", "at", "estimate", "se", "lower", "upper"]
#: A contrast is tested at this many points for each function of the largest basis.
_POINTS_A_FUNCTION = 4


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
    parts : dict
        For a contrast, the same combination in terms of the stated coefficients, by name.
    """

    name: str
    term: str
    kind: str
    index: str | None
    weights: dict[int, float] = field(default_factory=dict)
    parts: dict[str, float] = field(default_factory=dict)


def stated_coefficients(design: Design) -> list[Coefficient]:
    """The coefficients of a design that is fitted as it stands."""
    return [
        Coefficient(name, term.name, "varying" if term.index else "constant", term.index, {j: 1.0})
        for j, (name, term) in enumerate(zip(design.names, design.terms, strict=True))
    ]


def _with_lag_levels(stated: Design, coefficients: Sequence[Coefficient]) -> list[Coefficient]:
    """The effect at a lag is its centred curve, plus an even share of the cumulative effect."""
    found, places = list(coefficients), {c.name: k for k, c in enumerate(coefficients)}
    for name in (stated.names[j] for j in stated.lag_curves if stated.names[j] in places):
        curve, total = found[places[name]], found[places[name + CUMULATIVE]]
        share = 1 / len(stated.places(name))
        weights = curve.weights | dict.fromkeys(total.weights, share)
        found[places[name]] = replace(curve, weights=weights, parts={name: 1.0, total.name: share})
    return found


class CurveTables:
    """Builds the frames. `stated` is the design that the user wrote, which has every index.

    Every band comes from `_band`, every test from `_test`, and any other covariance from `joint`.
    """

    def __init__(self, fitted: Fitted, stated: Design, coefficients: Sequence[Coefficient]) -> None:
        self.fitted, self.stated = fitted, stated
        self.coefficients = _with_lag_levels(stated, coefficients)
        self.indexes = list(dict.fromkeys(c.index for c in coefficients if c.index))
        self._tested: dict[bytes, tuple[CurveTest, CurveTest]] = {}

    def pick_index(self, by: str | None) -> str:
        if not self.indexes:
            raise SemivaryError(
                "The model has no vc() or s() term, so it has no curves. See params."
            )
        if by == LAG and LAG not in self.indexes and any(map(read_lags, self.indexes)):
            first, *others = filter(read_lags, self.indexes)
            if others:
                raise SemivaryError(f"Several terms have lags. Name one, as in by={first!r}.")
            return first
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

    def _ends(self, index: str | None) -> tuple[float, float, bool]:
        assert index is not None
        return *self.stated.extent(index), bool(self.stated.encoder.axes[index].period)

    def _functional(
        self, index: str | None, points: Array, derivative: int, reference: float | None
    ) -> Functional | None:
        """None for values and slopes, whose bands need no whole covariance."""
        if derivative and read_lags(index):
            raise SemivaryError(
                f"{index} has whole lags, and so no derivative. Pass reference= for a change."
            )
        if derivative and index in self.stated.supports:
            raise SemivaryError(
                f"A surface over {index} has no one derivative. For its change between two points, "
                "pass one as reference=."
            )
        if derivative < 2:
            return None if reference is None else Functional.values(points).less(reference)
        if isinstance(self.fitted.fit, KernelFit):
            raise SemivaryError(
                "A local line has no curvature, so derivative=2 needs smoother='spline'."
            )
        return Functional.second_derivatives(points, *self._ends(index))

    def _estimates(
        self,
        chosen: Sequence[Coefficient],
        points: Array,
        derivative: int,
        reference: float | None = None,
    ) -> Array:
        if reference is not None and points.ndim == 2:
            return self.values(chosen, points) - self.values(chosen, np.array([reference]))
        if functional := self._functional(chosen[0].index, points, derivative, reference):
            values = self.values(chosen, functional.at)
            return functional(values - values[0])  # exactly zero for a constant
        if not derivative:
            return self.values(chosen, points)
        below, above = either_side(points, *self._ends(chosen[0].index))
        change = self.values(chosen, above) - self.values(chosen, below, quiet=True)
        return change / (above - below)[:, None]

    def curves(self, at: Any, by: str | None, derivative: int = 0) -> pd.DataFrame:
        check_derivative(derivative)
        index = self.pick_index(by)
        points, chosen = self.points(index, at), [c for c in self.coefficients if c.index == index]
        labels, names = self.stated.encoder.axes[index].labels(points), [c.name for c in chosen]
        return pd.DataFrame(self._estimates(chosen, points, derivative), labels, names)

    def select(self, terms: Any, by: str | None) -> list[Coefficient]:
        """Resolve `terms`: names of coefficients or terms, or linear combinations."""
        if terms is None:
            wanted = [self.pick_index(by)] if by or not self.indexes else self.indexes
            return [c for c in self.coefficients if c.index in wanted]
        chosen = [c for given in listed(terms) for c in self._named(given, by)]
        index = by and self.pick_index(by)
        if index and (other := next((c for c in chosen if c.index != index), None)):
            raise SemivaryError(f"{other.name} varies with {other.index}, not with {index}.")
        return chosen

    def _named(self, given: Any, by: str | None) -> list[Coefficient]:
        named = [c for c in self.coefficients if c.index and given in (c.name, c.term)]
        if named:
            return named
        names = [c.name for c in self.coefficients]
        label, factors = read_combination(given, names)
        return [self.combine(label, dict(zip(names, factors.tolist(), strict=True)), by)]

    def combine(self, label: str, factors: Mapping[str, float], by: str | None) -> Coefficient:
        """The sum of the named coefficients, each times its factor."""
        parts = [(c, factors[c.name]) for c in self.coefficients if factors.get(c.name)]
        indexes = list(dict.fromkeys(c.index for c, _ in parts if c.index))
        if len(indexes) > 1:
            raise SemivaryError(f"{label} mixes curves in {listing(indexes)}; it needs one index.")
        weights: dict[int, float] = {}
        for coefficient, factor in parts:
            for j, weight in coefficient.weights.items():
                weights[j] = weights.get(j, 0) + factor * weight
        weights = {j: weight for j, weight in weights.items() if weight}
        varies = any(self.fitted.design.terms[j].index for j in weights)
        kind = "varying" if varies else "constant" if weights else "zero"
        index = indexes[0] if indexes else self.pick_index(by)
        return Coefficient(label, label, kind, index, weights, {c.name: f for c, f in parts})

    def _contrast(self, coefficient: Coefficient) -> Array:
        contrast = np.zeros(len(self.fitted.design.names))
        contrast[list(coefficient.weights)] = list(coefficient.weights.values())
        return contrast

    def indexes_of(self, chosen: Sequence[Coefficient], **values: Any) -> list[str]:
        """The indexes of some curves. They must share one if any `values` of it are given."""
        indexes = list(dict.fromkeys(str(c.index) for c in chosen))
        if len(indexes) > 1 and (given := [k for k, v in values.items() if v is not None]):
            raise SemivaryError(
                f"{given[0]}= belongs to one index, but these curves vary with {listing(indexes)}. "
                "Name the terms of one."
            )
        return indexes

    def joint(self, chosen: Sequence[Coefficient], functional: Functional) -> Joint | None:
        """The functionals of each coefficient in turn; None if their errors cannot be had."""
        contrasts = np.array([self._contrast(c) for c in chosen])
        fitted = self.stated.places(str(chosen[0].index))
        with one_thread():
            return estimate_jointly(self.fitted.inference, functional, contrasts, fitted)

    def bands(
        self,
        chosen: Sequence[Coefficient],
        at: Any,
        alpha: float,
        simultaneous: bool,
        derivative: int = 0,
        reference: Any = None,
    ) -> pd.DataFrame:
        check_band(alpha, simultaneous)
        check_derivative(derivative)
        frames, options = {}, (alpha, simultaneous, at is None, derivative)
        for index in self.indexes_of(chosen, reference=reference):
            origin = read_reference(self.stated, index, reference, derivative)
            own = [k for k, c in enumerate(chosen) if c.index == index]
            points = self.points(index, at)
            labels = self.stated.encoder.axes[index].labels(points)
            estimates = self._estimates([chosen[k] for k in own], points, derivative, origin)
            with one_thread():
                for k, estimate in zip(own, estimates.T, strict=True):
                    band = self._band(chosen[k], points, estimate, *options, origin)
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
        derivative: int = 0,
        reference: float | None = None,
    ) -> tuple[Any, tuple[Any, Any]]:
        """The standard errors and the limits. `whole` says that `points` span the index."""
        changes = derivative or reference is not None
        if not coefficient.weights or (changes and coefficient.kind != "varying"):
            return 0.0, (0.0, 0.0)
        index = str(coefficient.index)
        if points.ndim == 2:
            jointly = simultaneous and coefficient.kind == "varying"
            se, (lower, upper) = self._surface_band(coefficient, points, alpha, jointly, reference)
            return se, (np.minimum(lower, estimate), np.maximum(upper, estimate))
        read = partial(self._read, coefficient, derivative=derivative, reference=reference)
        pointwise = read(points, False)
        lower, upper = pointwise.interval(alpha)
        for second in (
            self.fitted.inference.simultaneous
            if simultaneous and coefficient.kind == "varying"
            else ()
        ):
            joint = read(points, True) if second else pointwise
            path = joint if whole else read(self.points(index, None), second)
            low, high = joint.interval(alpha, path.length)
            lower, upper = np.minimum(lower, low), np.maximum(upper, high)
        return pointwise.se, (np.minimum(lower, estimate), np.maximum(upper, estimate))

    def _surface_band(
        self, coefficient: Coefficient, points: Array, alpha: float, jointly: bool, reference: Any
    ) -> tuple[Any, tuple[Any, Any]]:
        region = self.points(str(coefficient.index), None) if jointly else None
        fit, contrast = self.fitted._spline_inference, self._contrast(coefficient)
        return surface_band(fit, contrast, points, alpha, region, reference)

    def _read(
        self, coefficient: Coefficient, at: Array, second: bool, derivative: int, reference: Any
    ) -> CurveEstimate:
        contrast, inference = self._contrast(coefficient), self.fitted.inference
        functional = self._functional(coefficient.index, at, derivative, reference)
        if derivative == 2:
            # The prior's second derivative is white noise, which no band could hold. So the band
            # is for its average over the shortest stretch that the fit resolves.
            share = 1 / (2 * max(self.fitted.pilot.column_edf[list(coefficient.weights)].max(), 4))
            functional = Functional.second_derivatives(at, *self._ends(coefficient.index), share)
        if functional:
            fitted = self.stated.places(str(coefficient.index))
            return estimate_jointly(inference, functional, contrast[None], fitted, second).along()
        if derivative:
            return curve_slopes(inference, contrast, self._ends(coefficient.index), at, second)
        return inference.estimate(at, np.tile(contrast, (len(at), 1)), second)

    def own_error(self, coefficient: Coefficient) -> tuple[float, float] | None:
        """A constant's standard error and its degrees of freedom, if `bse` does not give them."""
        return None

    def for_tests(self, own: Sequence[Coefficient]) -> tuple[CurveTables, Sequence[Coefficient]]:
        """The fit that some coefficients are tested in, and those as it has them."""
        return self, own

    def by_term(self, terms: Any = None) -> dict[str, list[Coefficient]]:
        """What is tested together: each varying term, or else each entry of `terms`."""
        if terms is not None:
            named = [self._named(given, None) for given in listed(terms)]
        else:
            found: dict[str, list[Coefficient]] = {}
            for c in self.coefficients:
                if c.kind == "varying":
                    found.setdefault(c.term, []).append(c)
            named = list(found.values())
        return {own[0].name if len(own) == 1 else own[0].term: own for own in named}

    def tests(self, which: int, tested: Mapping[str, Sequence[Coefficient]]) -> pd.DataFrame:
        """One row per entry; `which` is 0 to test constancy and 1 to test for zero."""
        tests = [self._test(*own)[which] for own in tested.values()]
        table = [(test.statistic, test.pvalue) for test in tests]
        return pd.DataFrame(table, list(tested), ["statistic", "pvalue"], dtype=float)

    def pair_tests(self, which: int, pairs: Sequence[Coefficient]) -> pd.DataFrame:
        """As `tests`, with p-values that allow for the number of pairs by Holm's method."""
        from statsmodels.stats.multitest import multipletests

        frame = self.tests(which, {pair.name: [pair] for pair in pairs})
        alone = frame["pvalue"].to_numpy()
        return frame.assign(pvalue=multipletests(alone, method="holm")[1], pvalue_unadjusted=alone)

    def _test(self, *coefficients: Coefficient) -> tuple[CurveTest, CurveTest]:
        """Test that the coefficients, which share an index, are all constant; and all zero."""
        fitted, used = self.fitted, {j for c in coefficients for j in c.weights}
        if not used:
            return CurveTest(0.0, 1.0), CurveTest(0.0, 1.0)
        terms, contrasts = fitted.design.terms, np.array([self._contrast(c) for c in coefficients])
        first = terms[min(used)]
        whole_term = first.index and used == {j for j, term in enumerate(terms) if term == first}
        if whole_term and np.linalg.matrix_rank(contrasts) == len(used):
            return fitted.tests(min(used))
        key = contrasts.tobytes()
        if key not in self._tested:
            at = self.test_points(str(coefficients[0].index))
            with one_thread():
                self._tested[key] = examine_contrasts(fitted._spline_inference, at, contrasts)
        return self._tested[key]

    def test_points(self, index: str) -> Array:
        """Enough values of an index to tell any two of its curves apart."""
        if index in self.stated.supports:
            return self.points(index, None)
        values, bases = np.unique(self.stated.places(index)), self.fitted.pilot.layout.bases
        even = np.linspace(0, 1, _POINTS_A_FUNCTION * max((b.size for b in bases), default=1))
        return np.append(np.quantile(values, even), values[0] + even * np.ptp(values))
