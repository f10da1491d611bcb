"""What a design offers the noise layer: the rows' times, and the sources of a variance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, is_rising
from semivary.errors import SemivaryError, check_choice, refuse_unused
from semivary.families import Family
from semivary.formula.algebra import has_dot
from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.encoder import Rows, finite
from semivary.formula.expression import references
from semivary.formula.pairs import read_pair
from semivary.formula.parse import parse
from semivary.formula.problem import index_names, single_indexes, uncounted
from semivary.formula.table import normalise
from semivary.formula.terms import Term
from semivary.noise.model import Request
from semivary.noise.times import are_whole_steps
from semivary.noise.variance import MEAN, Source
from semivary.settings.inference import FEW_CLUSTERS
from semivary.settings.noise import STRAY_TIMES

#: A long index is first judged on a hundredth of its range, found from this many rows.
_GLANCE = 10_000


def _repeats(times: Array, series: Array | None) -> Array:
    """Flag the rows whose time came before in their series."""
    if is_rising(times):
        return np.zeros(1, bool)
    rows = pd.DataFrame({"time": times, "series": 0 if series is None else series})
    return rows.duplicated().to_numpy()


def has_ties(times: Array, series: Array | None) -> bool:
    return bool(_repeats(times, series).any())


def find_time(design: Design, given: Any = None) -> tuple[Array, str] | None:
    """The rows' times: as given, from cluster(), or from an index that is a clock."""
    if given is not None:
        name = given if isinstance(given, str) else str(getattr(given, "name", None) or "time")
        values = normalise(design.column(given, "time"), name)
        return finite(Axis.of(values, name).numbers(values), name), name
    cluster = design.encoder.formula.cluster
    if design.time is not None and cluster and cluster.time:
        return design.time, cluster.time
    for name, values in design.clocks.items():
        if design.encoder.axes[name].kind == "date" or _is_counter(values, design.rows.clusters):
            return values, design.encoder.axes[name].name
    for name, axis, values in single_indexes(design):  # one of the two indexes of a surface
        paired = name not in design.clocks and not axis.period
        if paired and (axis.kind == "date" or _is_counter(values, design.rows.clusters)):
            return values, name
    return None


def curves_follow_time(design: Design) -> bool:
    """Whether the clusters' own curves, and robust errors, stand in for serial correlation.

    Slow errors and a cluster's curve describe one thing, and a search for the former would take
    over from the curves that were asked for. So it needs a stated time, or few clusters.
    """
    encoder = design.encoder
    along = [
        encoder.curves[b.term.name].axis.name for b in encoder.random_blocks if b.term.argument
    ]
    if not along or design.time is not None or len(encoder.labelled[0].labels) < FEW_CLUSTERS:
        return False
    clock = find_time(design)
    return clock is not None and clock[1] in along


def _is_counter(values: Array, series: Array | None) -> bool:
    """Whether nearly all values are evenly spaced, but for gaps, and few repeat within a series."""
    if len(values) > 2 * _GLANCE:  # a narrow range spares a sort of a long index that is not
        low, high = np.quantile(values[:: len(values) // _GLANCE], [0.495, 0.505])
        if _off_the_steps(values[(values >= low) & (values <= high)]) > 0.5:
            return False
    stray = _off_the_steps(values)
    return stray <= STRAY_TIMES and stray + _repeats(values, series).mean() <= STRAY_TIMES


def _off_the_steps(values: Array) -> float:
    """The share of the rows whose value is no whole number of typical steps from a neighbour."""
    distinct, counts = values, np.broadcast_to(1, len(values))
    if not is_rising(values):
        distinct, counts = np.unique(values, return_counts=True)
    gaps = np.diff(distinct)
    if not len(gaps) or gaps.max() <= 1.02 * gaps.min():
        return 0.0
    odd = ~are_whole_steps(gaps / np.quantile(gaps, 0.25, method="lower"))
    return float(np.minimum(counts[1:], counts[:-1])[odd].sum() / len(values))


def variance_sources(design: Design, stated: bool) -> tuple[Source, ...]:
    """Each index and term; unless `stated`, the mean too, and no term whose coding is a choice."""
    sources = [Source(name, (-2 - i,)) for i, (name, _) in enumerate(source_indexes(design))]
    columns: dict[Term, list[int]] = {}
    for j, term in enumerate(design.terms):
        columns.setdefault(term, []).append(j)
    for term, own in columns.items():
        factors = [design.encoder.factors[code] for code in term.factors]
        plain = len(factors) == 1 and factors[0].width == 1
        if factors and not term.argument and (stated or plain):
            smooth = not stated and factors[0].levels is None
            sources.append(Source(term.name, tuple(own), smooth))
    return (*sources, *[Source("the mean", (MEAN,))] * (not stated))


def variance_formula(design: Design, formula: Any) -> str:
    """The whole formula, with the design's response, that codes the terms of a log variance."""
    if not isinstance(formula, str):
        raise SemivaryError(f"variance must be a formula such as 's(u) + x', not {formula!r}.")
    parsed, right = design.encoder.formula, formula.strip().removeprefix("~")
    whole = f"{' + '.join(parsed.response)} ~ {right}"
    asked = parse(whole)
    if (
        asked.cluster
        or asked.absorbed
        or asked.endogenous
        or asked.survey
        or any(term.by or term.subgroup for term in asked.terms)
    ):
        raise SemivaryError(
            f"variance takes ordinary terms and s(), as in 's(u) + x', not {formula!r}. A variance "
            "for each cluster is C(id)."
        )
    if asked.map:
        raise SemivaryError(
            "variance cannot follow a place. Give it a region's label, as C(region)."
        )
    paired = any(term.argument and read_pair(term.argument) for term in asked.terms)
    if paired or asked.sizes or has_dot(right):
        raise SemivaryError(
            "variance takes no surface, n_basis= or dot. Name each term, as in 's(a) + s(b) + x'."
        )
    if all(term.is_intercept for term in asked.terms):
        raise SemivaryError("variance needs a term. For one variance, pass noise='independent'.")
    lagged = parsed.cluster and any(r.name == "lag" and r.called for r in references(right))
    return whole + (f" + {parsed.cluster.text}" if lagged and parsed.cluster else "")


def variance_design(design: Design, formula: Any) -> Design:
    """The design of a formula for the log variance, on the rows of the mean's."""
    built = design.rebuild(variance_formula(design, formula))
    if built.nobs < design.nobs:
        raise SemivaryError(
            f"The terms of variance={formula!r} are missing in {design.nobs - built.nobs:,} of the "
            "rows used. Fill those in or remove the rows."
        )
    return built


def source_values(design: Design, rows: Rows) -> tuple[Array, tuple[Array, ...]]:
    return rows.matrix, tuple(source_column(design, rows, *own) for own in source_indexes(design))


def source_indexes(design: Design) -> list[tuple[str, str]]:
    """Each index that a variance can follow, or part of a pair; and the name of the whole.

    A map's coordinates are none, since they depend on its bearing.
    """
    found = []
    for name in index_names(design):
        kind, codes = (axis := design.encoder.axes[name]).kind, axis.codes
        found += [(own, name) for own in (codes if kind == "pair" else [name] * (not axis.shape))]
    return found


def source_column(design: Design, rows: Rows, part: str, index: str) -> Array:
    values = rows.indexes[index]
    return values if values.ndim == 1 else values[:, design.encoder.axes[index].codes.index(part)]


def framed_sites(design: Design) -> Array | None:
    """The rows' places on the formula's map, in coordinates that ignore its units and bearing."""
    axis, sites = design.encoder.map, design.map_sites
    return axis.frame(sites) if axis and axis.frame and sites is not None else None


def read_request(
    design: Design, family: Family, noise: Any, variance: Any, time: Any
) -> tuple[Request, Design]:
    """Resolve the options of ``fit``. Also return the design that holds the variance's sources."""
    check_choice("noise", noise, ("auto", "independent", "ar1"))
    if noise == "independent":
        refuse_unused("noise='independent'", time=time)
    clock = None if noise == "independent" else find_time(design, time)
    if noise == "auto" and time is None and curves_follow_time(design):
        clock = None
    if noise == "ar1" and clock is None:
        raise SemivaryError(
            "noise='ar1' needs to know the order of the rows. Pass time=, or write "
            "cluster(id, time=t)."
        )
    if variance is not None and family.is_binary(design.response.values):
        raise SemivaryError("The mean of a 0/1 response fixes its variance. Leave out variance.")
    stated = variance is not None
    holder = variance_design(design, variance) if stated else design
    sources, values = variance_sources(holder, stated), source_values(holder, holder.rows)
    fractions = noise != "independent" and not family.estimate_alpha and uncounted(design, family)
    times, name = clock or (None, "")
    request = Request(noise, sources, *values, stated, times, name, bool(fractions))
    return replace(request, sites=framed_sites(design)), holder
