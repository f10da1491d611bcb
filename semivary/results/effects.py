"""Marginal effects: how the fitted mean moves with each column of the data.

A column is changed in the data itself, so its effect runs through every term that it enters,
and through the curves if it is an index. Each effect is a smooth function of the model's
parameters, whose gradient gives its standard error.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError, check_choice, held_warnings, listing, warn
from semivary.families import Family
from semivary.formula.axis import DAY
from semivary.formula.design import Design
from semivary.formula.encoder import Rows
from semivary.formula.expression import Expression
from semivary.formula.table import DataTable
from semivary.results.averages import AVERAGES, column_average
from semivary.results.curves import warn_if_outside
from semivary.results.inputs import Inputs, without_lags
from semivary.results.margins import METHODS, MarginalEffects

_PLACES = {
    "overall": "averaged over the rows",
    "mean": "at the means",
    "median": "at the medians",
    "zero": "at zero",
    "all": "in each row",
}
#: A derivative's step, as a share of the column's standard deviation.
_STEP = 1e-5
#: A slope that changes by this share when its step is four times as long is not a slope.
_UNSTEADY = 0.05
INDEX_NOTE = "An index's effect is that of moving along all of its curves at once."


class Surface(Protocol):
    """What a model supplies. Rows are the fitted ones, moved; or one made-up row of no cluster.

    One whose predictor is not linear in the design's columns sets `is_curved`.
    """

    design: Design
    family: Family
    notes: tuple[str, ...]

    def predictors(self, rows: Rows, effects: bool) -> tuple[Array, Array]:
        """The linear predictor without the offset; and without the random `effects` too."""

    def gradient(self, rows: Rows, pull: Array, own: Array) -> tuple[float, Array]:
        """Of the mean of `pull` times that `own` part: a bias to allow for, and its gradient."""

    def covariance(self, gradients: Array, along: list[int]) -> tuple[Array, Array, Array]:
        """The estimates' covariance and dof; and the least variance of those `along` an index."""


@dataclass(frozen=True, eq=False)
class _Point:
    """Coded rows, and their linear predictor: whole, and without the offset and random effects."""

    rows: Rows
    eta: Array
    own: Array


@dataclass(frozen=True, eq=False)
class _Effect:
    """An effect in each row. Its differential is the sum of `pulls` times their points' eta's."""

    values: Array
    pulls: tuple[tuple[_Point, Array], ...]


#: For each set of effects: what labels it, and the columns that it sets.
Settings = Sequence[tuple[tuple[Any, ...], Mapping[str, Any]]]


@dataclass(frozen=True, eq=False)
class Estimates:
    """Average effects. Each has a key, its name and then its setting, and a column of the data."""

    keys: list[tuple[Any, ...]]
    columns: list[str]
    values: Array
    covariance: Array
    dof: Array


def marginal_effects(
    build: Callable[..., Margins],
    inputs: Inputs,
    at: Any,
    method: str,
    atexog: Mapping[str, Any] | None,
    dummy: bool,
    count: bool,
    random_effects: bool,
) -> MarginalEffects:
    if not isinstance(atexog, Mapping | None):
        raise SemivaryError(f"atexog must be a dict of columns and values, not {atexog!r}.")
    given, at = ({**at, **(atexog or {})}, "overall") if isinstance(at, Mapping) else (atexog, at)
    check_choice("at", at, _PLACES)
    check_choice("method", method, METHODS)
    for option, value in (("dummy", dummy), ("count", count), ("random_effects", random_effects)):
        check_choice(option, value, (False, True))
    if (dummy or count) and method.endswith("ex"):
        raise SemivaryError(f"dummy and count do not apply to method={method!r}.")
    fixed = {(n := inputs.column_for(k)): inputs.values(n, v) for k, v in (given or {}).items()}
    if clusters := [name for name in fixed if name not in inputs.frame]:
        raise SemivaryError(f"{listing(clusters)} labels the clusters, and cannot be set.")
    several = [name for name, values in fixed.items() if len(values) > 1]
    if several and at == "all":
        raise SemivaryError(f"With at='all', give {listing(several)} one value.")
    margins, design = build(inputs, at, method, dummy, count, random_effects), inputs.design
    facts = [("Formula", design.formula), ("Effects", _PLACES[at])]
    if held := [f"{name} = {values[0]}" for name, values in fixed.items() if len(values) == 1]:
        facts.append(("Holding", listing(held)))
    if design.provenance:
        facts.append(("Data", design.provenance))
    each = [dict(zip(fixed, values, strict=True)) for values in itertools.product(*fixed.values())]
    with one_thread():
        if at == "all":
            rows = {label: effect.values for _, label, effect in margins.effects(each[0])}
            frame = pd.DataFrame(rows, design.rows.used_labels)
            return MarginalEffects(frame, None, np.zeros(0), method, tuple(facts), ())
        found = margins.estimates([(tuple(one[name] for name in several), one) for one in each])
    index = pd.MultiIndex.from_tuples(found.keys, names=[None, *several])
    effects = pd.Series(found.values, index if several else [key[0] for key in found.keys])
    notes = margins.notes()
    return MarginalEffects(effects, found.covariance, found.dof, method, tuple(facts), notes)


class Margins:
    """The effects in one kind of place, on one scale.

    A fit that cannot code rows itself has a `source`: a design that can, and the matrix that
    turns its columns into the fit's.
    """

    def __init__(
        self,
        surface: Surface,
        inputs: Inputs,
        at: str,
        method: str,
        dummy: bool,
        count: bool,
        random_effects: bool,
        source: tuple[Design, Array] | None = None,
    ) -> None:
        self.shares: Array | None
        design, self.shares = source or (surface.design, None)
        self.surface, self.inputs, self.at, self.method = surface, inputs, at, method
        self.dummy, self.count, self.family = dummy, count, surface.family
        self.clusters = surface.design.rows.clusters if at in ("overall", "all") else None
        self.random_effects = random_effects
        # A factor such as I(age >= 18) has no slope in age. It is held still, as its own variable.
        self.whole = encoder = without_lags(design.encoder)
        self.cut = [
            code
            for code, factor in encoder.factors.items()
            if factor.levels and not set(encoder.expressions[code].inputs) <= set(inputs.labelled)
        ]
        columns = {code: Expression.of_column(code) for code in self.cut}
        self.encoder = replace(encoder, expressions=encoder.expressions | columns)
        self.uses: dict[str, list[str]] = {}
        codes = [code for term in design.terms for code in term.factors]
        # Like a random slope's covariate, an index of random curves alone has no effect to report.
        random = {term.argument for cluster in encoder.formula.clusters for term in cluster.random}
        random -= {index for term in design.terms for index in (term.by, term.argument)}
        codes += [code for code in encoder.index_codes if code not in random]
        for code in dict.fromkeys(codes):
            for name in self.encoder.expressions[code].inputs:
                self.uses.setdefault(str(name), []).append(code)

    def notes(self) -> tuple[str, ...]:
        notes = list(self.surface.notes)
        if any(
            self.inputs.frame[name].dtype.kind in "Mm" for name in self.uses if name not in self.cut
        ):
            notes.append("The effect of a date or a time span is per day.")
        labels = any(name in self.cut or name in self.inputs.labelled for name in self.uses)
        if labels and not self.dummy and not self.family.is_linear:
            notes.append("A level's effect is a slope. For the step to it, pass dummy=True.")
        weights = self.inputs.design.weights
        if self.inputs.design.sample is not None:
            notes.append("Averages are weighted by the survey's weights, which are taken as fixed.")
        elif self.inputs.counts is not None:
            notes.append("In averages, each row counts as many times as its trials and weight say.")
        elif weights is not None and np.ptp(weights) and self.family.has_scale:
            notes.append("The weights are not whole numbers, so in averages each row counts once.")
        return tuple(notes)

    def estimates(self, settings: Settings, only: str | None = None) -> Estimates:
        """The average effects of every column, or of `only` one, with their covariance."""
        found = {
            (label, *place): (name, *self._average(effect))
            for place, setting in settings
            for name, label, effect in self.effects(setting, only)
        }
        if not found:
            raise SemivaryError("The model has no covariates, so it has no marginal effects.")
        labels = list(dict.fromkeys(key[0] for key in found))
        keys = sorted(found, key=lambda key: labels.index(key[0]))
        columns, *numbers = zip(*(found[key] for key in keys), strict=True)
        values, gaps, gradients = map(np.array, numbers)
        fixed = {name for _, setting in settings for name in setting}
        along = [
            k
            for k, name in enumerate(columns)
            if self.at == "overall"
            and name not in fixed
            and set(self.uses[name]) & set(self.encoder.index_codes)
        ]
        covariance, dof, least = self.surface.covariance(gradients, along)
        covariance = covariance + np.outer(gaps, gaps)
        covariance[along, along] = np.maximum(covariance[along, along], least)
        return Estimates(keys, list(columns), values, covariance, dof)

    def effects(
        self, setting: Mapping[str, Any], only: str | None = None
    ) -> Iterator[tuple[str, str, _Effect]]:
        """Each column's name, with the label and the values of each of its effects."""
        frame = self._frame(setting)
        here = self._point(frame)
        if only is None:
            warn_if_outside(self.surface.design, here.rows.indexes)
        for name in self.uses if only is None else [only]:
            if name in self.cut or name in self.inputs.labelled:
                yield from ((name, *each) for each in self._level_effects(frame, here, name))
            else:
                yield name, name, self._number_effect(frame, here, name)

    def _frame(self, setting: Mapping[str, Any]) -> pd.DataFrame:
        """The data with its numbers set. Labels stay, to be summarised as coded columns."""
        frame, inputs = self.inputs.frame, self.inputs
        setting, added = dict(setting), set(self.whole.arguments.values())
        for name, column in frame.items():
            if name in setting or self.at in ("overall", "all"):
                continue
            if self.at == "zero" and name in inputs.labelled:
                setting[name] = next(iter(self._levels(name).values()))
            elif name not in inputs.labelled:
                zero = self.at == "zero" and name not in added and column.dtype.kind == "f"
                kind = self.at.replace("zero", "median")
                setting[name] = 0.0 if zero else column_average(column, kind, inputs.counts)
        frame = _with(frame, setting)
        evaluator = self.whole.evaluator(DataTable(frame))
        return _with(
            frame, {c: evaluator.values(self.whole.expressions[c], None) for c in self.cut}
        )

    def _summarise(self, values: Array) -> Array:
        if self.at in ("overall", "all"):
            return values
        return AVERAGES.get(self.at, AVERAGES["mean"])(values, self.inputs.counts)

    def _point(self, frame: pd.DataFrame) -> _Point:
        rows, one = self.encoder.encode(frame, clusters=False), self._summarise
        if len(rows) < len(frame):
            raise SemivaryError(
                "The formula is undefined at the values that these effects need, as the log of a "
                "negative number is. Choose another at=, or leave out count and dummy."
            )
        rows = replace(
            rows,
            matrix=one(rows.matrix if self.shares is None else rows.matrix @ self.shares),
            indexes={name: one(values) for name, values in rows.indexes.items()},
            offset=None if rows.offset is None else one(rows.offset),
            clusters=self.clusters,
            random=None if rows.random is None else one(rows.random),
            others=tuple(
                replace(t, random=t.random if t.random is None else one(t.random))
                for t in rows.others
            ),
        )
        return self._at_rows(rows)

    def _at_rows(self, rows: Rows) -> _Point:
        with held_warnings():
            eta, own = self.surface.predictors(rows, self.random_effects)
        return _Point(rows, eta + (0 if rows.offset is None else rows.offset), own)

    def _levels(self, name: str) -> dict[str, Any]:
        """Each level's label and its value in the column, with the reference level first."""
        if name in self.cut:
            code, values = name, {level: level for level in self.whole.factors[name].levels or ()}
        else:
            code, values = self.inputs.labelled[name]
        labelled = [(f"{code}[T.{level}]", value) for level, value in values.items()]
        for block in self.whole.blocks:
            contrast = dict(zip(block.factors, block.contrasts, strict=True)).get(code)
            if contrast is not None and len(zeros := np.flatnonzero(~contrast.any(axis=1))) == 1:
                return dict([labelled.pop(zeros[0]), *labelled])
        return dict(labelled)

    def _level_effects(
        self, frame: pd.DataFrame, here: _Point, name: str
    ) -> Iterator[tuple[str, _Effect]]:
        (_, reference), *others = self._levels(name).items()
        below = self._point(_with(frame, {name: reference}))
        for label, value in others:
            above = self._point(_with(frame, {name: value}))
            if self.dummy:
                yield label, self._step(below, above, 1)
            else:
                size = self._size((frame[name] == value).to_numpy(dtype=float))
                ends = [below, above]
                if self._is_curved:  # a secant from one level to the other is then no slope
                    ends = [self._nudged(here, below, above, k * _STEP) for k in (-1, 1)]
                    size = size / (2 * _STEP)
                yield label, self._slope(here, ends[0], ends[1], size)

    @property
    def _is_curved(self) -> bool:
        return getattr(self.surface, "is_curved", False)

    def _nudged(self, here: _Point, below: _Point, above: _Point, share: float) -> _Point:
        """Move the design's columns by a share of the way from `below` to `above`."""
        each = {n: [getattr(p.rows, n) for p in (here, below, above)] for n in ("matrix", "random")}
        moved = {n: x + share * (b - a) for n, (x, a, b) in each.items() if x is not None}
        return self._at_rows(replace(here.rows, **moved))

    def _number_effect(self, frame: pd.DataFrame, here: _Point, name: str) -> _Effect:
        data, column = self.inputs.frame[name], frame[name]
        timed = data.dtype.kind in "Mm"

        def moved(values: Any) -> _Point:
            return self._point(_with(frame, {name: values}))

        if timed and self.method.endswith("ex"):
            raise SemivaryError(f"{name} is a time, which has no elasticity. Use 'dydx' or 'eydx'.")
        if not timed and self.dummy and data.isin([0, 1]).all():
            return self._step(moved(0.0), moved(1.0), 1)
        if not timed and self.count and (data % 1 == 0).all() and data.nunique() > 2:
            return self._step(moved(column - 1), moved(column + 1), 2)
        size = 1.0 if timed else self._size(column.to_numpy())

        def slope(step: Any, limits: bool) -> _Effect:
            below, above = column - step, column + step
            if limits:  # the formula may be undefined beyond the data, and the curves bend there
                below = below.where((below >= data.min()) | (column < data.min()), data.min())
                above = above.where((above <= data.max()) | (column > data.max()), data.max())
            width = ((above - below) / (DAY if timed else 1)).to_numpy(dtype=float)
            return self._slope(here, moved(below), moved(above), size / self._summarise(width))

        computed = not all(self.encoder.expressions[code].is_input for code in self.uses[name])
        curved = set(self.uses[name]) & set(self.encoder.index_codes)
        if not (computed or curved or self._is_curved):
            return slope(data.std(), False)  # the predictor is linear in it
        step = _STEP * (data.std().as_unit("us") if timed else data.std())
        if not timed:  # a log needs a step that is small beside the value itself
            if computed and data.min() > 0:
                step = np.minimum(step, 10 * _STEP * column.abs().clip(data.min()))
            step = np.maximum(step, 1e5 * np.spacing(column.abs()))
        effect = slope(step, True)
        if computed:
            change = np.abs(slope(4 * step, True).values - effect.values).sum()
            if change > _UNSTEADY * np.abs(effect.values).sum():
                warn(
                    f"The formula jumps, or is infinitely steep, at some values of {name}, so its "
                    "marginal effect means nothing. Compare predictions at two values instead."
                )
        return effect

    def _size(self, values: Array) -> Array | float:
        """What turns a derivative into one by the log of the column, if that was asked for."""
        return self._summarise(values) if self.method.endswith("ex") else 1.0

    def _response(self, eta: Array) -> tuple[Array, Array]:
        """The mean, or its log; and the derivative of that by eta."""
        mean = self.family.mean(eta)
        slope = self.family.slope(mean) * np.ones(len(eta))
        if self.method.startswith("dy"):
            return mean, slope
        if (mean <= 0).any():
            raise SemivaryError(f"method={self.method!r} needs positive predictions. Use 'dydx'.")
        return np.log(mean), slope / mean

    def _step(self, below: _Point, above: _Point, width: float) -> _Effect:
        (low, low_slope), (high, high_slope) = self._response(below.eta), self._response(above.eta)
        pulls = (below, -low_slope / width), (above, high_slope / width)
        return _Effect((high - low) / width, pulls)

    def _slope(self, here: _Point, below: _Point, above: _Point, factor: Array | float) -> _Effect:
        """The chain rule, with the predictor's derivative as `factor` times its change."""
        change, slope = factor * (above.eta - below.eta), self._response(here.eta)[1]
        step = _STEP * (np.abs(here.eta) + self.family.is_unitless + 1e-100)
        low, high = (self._response(here.eta + sign * step)[1] for sign in (-1, 1))
        bend = (high - low) / (2 * step)
        pulls = (below, -factor * slope), (above, factor * slope), (here, bend * change)
        return _Effect(slope * change, pulls)

    def _average(self, effect: _Effect) -> tuple[float, float, Array]:
        """The mean effect, a bias to allow for, and its gradient."""
        counts = self.inputs.counts if self.at == "overall" else None
        size = 1.0 if counts is None else counts / counts.mean()
        parts = [self.surface.gradient(at.rows, size * pull, at.own) for at, pull in effect.pulls]
        gaps, gradients = zip(*parts, strict=True)
        return float(np.mean(size * effect.values)), sum(gaps), np.sum(gradients, axis=0)


def _with(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    changed = frame.copy(deep=False)
    for name, values in columns.items():
        changed[name] = values
    return changed
