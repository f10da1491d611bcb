"""Checks on what `panel_vcam` is handed: its terms, its rows, and the user's own groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.formula.design import Design
from semivary.formula.units import has_fixed_levels
from semivary.models.panel.coding import Coding
from semivary.models.panel.solve.data import by_slot
from semivary.models.panel.threshold import interleave
from semivary.solve.standardise import check_rank, triangle
from semivary.terms.spline import SplineBasis

EXAMPLE = "y ~ vc(s(lag(y)) + s(x), by=u) + cluster(unit, time=t)"
SLOPES_ALONE = (
    "For groups of units with their own constant slopes, use subgroup_aplm with "
    "'y ~ subgroup(x1 + x2) + absorb(unit)'."
)
#: A column counts as reproduced by others when they leave less than this share of its variance.
_REPRODUCED = 1e-7


def check_terms(design: Design) -> None:
    """Refuse a formula that is not a trend, products a(u) g(x), constants and a unit effect."""
    formula = design.encoder.formula
    indexes = list(dict.fromkeys(term.by for term in formula.terms if term.by))
    if design.instruments:
        raise SemivaryError("panel_vcam takes no instrument(). Use vcm.")
    if formula.cluster is None or formula.cluster.label is None:
        raise SemivaryError(
            f"panel_vcam needs to know the units. Add cluster(), as in {EXAMPLE}."
            + f" {SLOPES_ALONE}" * (not indexes)
        )
    if design.random_names != ["Intercept"]:
        raise SemivaryError(
            "panel_vcam gives each unit a random intercept and nothing else. Leave out random=."
        )
    if len(indexes) > 1:
        raise SemivaryError(
            f"panel_vcam takes one index, but the formula has {listing(indexes)}. Keep one, or "
            "use vcm."
        )
    if not any(term.by and not term.is_intercept for term in formula.terms):
        raise SemivaryError(
            f"panel_vcam needs a covariate inside vc(), as in {EXAMPLE}. {SLOPES_ALONE}"
        )
    if has_fixed_levels(design) and not formula.terms[0].by:
        raise SemivaryError(
            f"{indexes[0]} does not vary within any {formula.cluster.label}, so it has no curves. "
            "Check that column."
        )
    if not (formula.terms[0].is_intercept and formula.terms[0].by):
        raise SemivaryError(
            f"panel_vcam always fits a common trend in {indexes[0]}. Leave out the 0 or the - 1."
        )
    outside = [term.name for term in formula.terms if term.argument and not term.by]
    if outside:
        raise SemivaryError(
            f"Terms outside vc() have constant coefficients, so {listing(outside)} cannot stand "
            "there. Move it inside vc(), or write a fixed basis such as bs(z, df=5)."
        )


def is_unweighted(design: Design) -> bool:
    """Whether any weights are all equal, and any offset is zero."""
    weights, offset = design.weights, design.rows.offset
    return (weights is None or np.ptp(weights) == 0) and (offset is None or not offset.any())


def check_rows(coding: Coding) -> None:
    """Refuse rows that cannot tell the terms, the trend and the unit effects apart."""
    panel, unit = coding.panel, coding.units.name
    if panel.n_units < 2:
        raise SemivaryError(f"panel_vcam needs at least two units, but {unit} has one. Use vcm.")
    needed = panel.n_units + 2 + 3 * len(coding.names) + len(coding.constant_names)
    if len(panel) <= needed:
        raise SemivaryError(
            f"The model has more parameters than {len(panel):,} rows of {panel.n_units:,} units "
            f"can carry: it needs over {needed:,}. Remove terms, or check the column {unit}."
        )
    within = np.column_stack([panel.y, panel.index, panel.arguments])
    left = np.var(within - panel.means(within)[panel.unit], axis=0)
    fixed = np.flatnonzero(left <= _REPRODUCED**2 * within.var(axis=0))
    if len(fixed):
        name = [coding.design.response.name, coding.index, *coding.arguments][fixed[0]]
        way_out = "Move it out of vc(), or remove it." if fixed[0] > 1 else "Check that column."
        raise SemivaryError(
            f"{name} does not vary within any {unit}, so it has no curves. {way_out}"
        )
    columns = np.column_stack([np.ones(len(panel)), panel.arguments, panel.constants])
    names = ["Intercept", *coding.names, *coding.constant_names]
    check_rank(triangle(columns, np.ones(len(panel))), names, True)
    trend = SplineBasis.spanning(panel.index)(panel.index)
    if panel.absorbed:
        _check_fixed_levels(coding, columns[:, 1:], trend, names[1:])
    rest = columns[:, 1:] - trend @ np.linalg.lstsq(trend, columns[:, 1:])[0]
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov((rest / columns[:, 1:].std(axis=0)).T)))
    if values[0] < _REPRODUCED:
        involved = [name for name, v in zip(names[1:], vectors[:, 0], strict=True) if abs(v) > 0.01]
        raise SemivaryError(
            f"{listing([*involved, 'the trend'])} are collinear: the trend already includes any "
            f"function of {coding.index}. Remove that term."
        )


def _check_fixed_levels(coding: Coding, columns: Array, trend: Array, names: list[str]) -> None:
    panel, unit = coding.panel, coding.units.name
    within, trend = (v - panel.means(v)[panel.unit] for v in (columns, trend))
    rest = (within - trend @ np.linalg.lstsq(trend, within, 1e-10)[0]) / columns.std(axis=0)
    values, vectors = np.linalg.eigh(rest.T @ rest / len(rest))
    if values[0] < _REPRODUCED**2:
        held = [name for name, v in zip(names, vectors[:, 0], strict=True) if abs(v) > 0.01]
        raise SemivaryError(
            f"absorb({unit}) and the trend leave nothing of {listing(held)}. Remove that term, or "
            "leave out absorb()."
        )
    if coding.counts and (empty := panel.means(panel.y) == 0).any():
        raise SemivaryError(
            f"In {unit}, {listing(coding.units[empty])} had no events, and so no finite fixed "
            "level. Remove those rows, or leave out absorb()."
        )


def check_noise(coding: Coding, noise: str) -> None:
    if noise == "ar1" and (coding.panel.time is None or not coding.panel.times.n_pairs):
        raise SemivaryError(
            "noise='ar1' needs to know the order of the rows. Write cluster(id, time=t)."
        )


def vanished_units(design: Design) -> list[Any]:
    """The units of the original data that have no usable row."""
    if design.source is None or not design.dropped:
        return []
    evaluator = design.encoder.evaluator(design.source.table)
    assert evaluator.label is not None
    rows = evaluator.complete_rows(evaluator.label)
    labels = pd.Index(evaluator.labels(evaluator.label, rows).unique().tolist())
    return sorted(labels[~labels.isin(design.encoder.cluster_labels)], key=str)


def read_groups(groups: Any, coding: Coding, rows: pd.Index) -> Array:
    """Turn ``fit(groups=...)`` into labels. `rows` are the labels of the data's rows."""
    n = len(coding.units)
    if isinstance(groups, str) and groups in ("pooled", "separate"):
        return by_slot(np.arange(n) * (groups == "separate"), coding.smooth)
    if isinstance(groups, pd.DataFrame):
        return _read_frame(groups, coding)
    if isinstance(groups, Mapping | pd.Series):
        given = pd.Series(groups)
        if given.index.is_unique and given.index.equals(rows):
            raise SemivaryError(
                "groups has an entry for each row, and needs one for each unit. Pass "
                f"data.groupby({coding.units.name!r})[column].first()."
            )
        return by_slot(_codes(given, coding.units, f"{coding.units.name}"), coding.smooth)
    kind = repr(groups) if isinstance(groups, str) else f"a {type(groups).__name__}"
    raise SemivaryError(
        "groups must be 'pooled', 'separate', a dict or Series from unit to label, or a frame "
        f"like results.groups, not {kind}."
    )


def _codes(given: pd.Series, wanted: pd.Index, what: str) -> Array:
    """Number the labels that `given` holds for the `wanted` keys."""
    if not given.index.is_unique:
        repeated = given.index[given.index.duplicated()].unique()
        raise SemivaryError(f"groups has more than one entry for {what} {listing(repeated)}.")
    codes = pd.factorize(given.reindex(wanted))[0]
    if (codes < 0).any():
        raise SemivaryError(f"groups has no label for {what} {listing(wanted[codes < 0])}.")
    return codes


def _read_frame(groups: pd.DataFrame, coding: Coding) -> Array:
    absent = [name for name in ("unit", "term", "a_group", "g_group") if name not in groups]
    if absent:
        raise SemivaryError(f"A frame of groups needs {listing(absent)}, as in results.groups.")
    keyed = groups.set_index(["unit", "term"])
    wanted = pd.MultiIndex.from_product([coding.units, coding.names])
    a, g = (
        _codes(keyed[name], wanted, "the unit and term").reshape(len(coding.units), -1)
        for name in ("a_group", "g_group")
    )
    for j in np.flatnonzero(~coding.smooth):
        shared = any(np.isin(labels[:, j], np.delete(labels, j, axis=1)).any() for labels in (a, g))
        if shared or np.ptp(g[:, j]):
            raise SemivaryError(
                f"{coding.names[j]} is a plain term, whose g is the covariate itself. Give it one "
                "g_group, and labels that no other term uses."
            )
    return interleave(a, g)
