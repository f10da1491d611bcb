"""From a `Design` to the bare arrays that the smoothers take."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semivary._arrays import Array, could_be_counts
from semivary.errors import SemivaryError
from semivary.families import Family
from semivary.formula.axis import Axis
from semivary.formula.bends import bent_columns
from semivary.formula.design import Design
from semivary.formula.pair_axis import PairAxis, check_product, check_sites
from semivary.formula.terms import Term
from semivary.solve.problem import FEWEST_VALUES, Columns, Problem, can_carry_curve
from semivary.terms.bend import Bend
from semivary.terms.crowding import stray_value

Margins = tuple[tuple[int, ...], ...]


def check_design(design: Design, family: Family) -> None:
    """Refuse a response that the family cannot describe, and an index unfit for a curve."""
    response = design.response
    if response.trials is not None and not family.takes_trials:
        raise SemivaryError(
            f"A response of two columns means successes and failures, and needs "
            f"family='binomial'. For their sum write I({response.name})."
        )
    if "exposure" in design.encoder.arguments and not family.takes_exposure:
        raise SemivaryError(
            f"exposure needs a log link, but this family's link is {family.link_name}. Use offset."
        )
    family.check_response(response.values, response.name, design.rows.used_labels)
    _check_maps(design)
    for name, axis, values in single_indexes(design):
        if not can_carry_curve(values) and can_carry_curve(design.clocks.get(name, values)):
            raise SemivaryError(
                f"{name} falls at only {len(np.unique(values))} of the places in its cycle, and a "
                f"curve needs {FEWEST_VALUES}. Check the period, which is in the index's own units."
            )
        if not can_carry_curve(values):
            raise SemivaryError(
                f"{name} needs at least {FEWEST_VALUES} different values to carry a curve, but "
                f"has {len(np.unique(values))}. Use an ordinary interaction, such as x * C({name})."
            )
        if (far := stray_value(values)) is not None:
            raise SemivaryError(
                f"{name} reaches {axis.show(far)}, and nearly all rows lie "
                "in a tiny part of its range, where no curve could be resolved. Check for codes "
                "that mean missing, or transform it, with a log for example."
            )


def single_indexes(design: Design) -> list[tuple[str, Axis, Array]]:
    """The name, axis and values of each index of one column, and of each part of a pair."""
    found: list[tuple[str, Axis, Array]] = []
    for name, values in design.rows.indexes.items():
        if not (axis := design.encoder.axes[name]).shape:
            found.append((name, axis, values))
        elif isinstance(axis, PairAxis) and axis.frame is None:
            found += zip(axis.codes, axis.parts, values.T, strict=True)
    return found


def _check_maps(design: Design) -> None:
    maps = {axis.name: (axis, design.rows.indexes[k]) for k, axis in design.encoder.axes.items()}
    if design.encoder.map and design.sites is not None:
        maps[design.encoder.map.name] = design.encoder.map, design.sites
    for axis, sites in maps.values():
        if isinstance(axis, PairAxis) and axis.frame:
            check_sites(axis, sites, design.rows.used_labels)
        else:
            check_product(axis.name)


def uncounted(design: Design, family: Family) -> str | None:
    """What to say if a family of counts is given rates, or shares without their trials."""
    y, name = design.response.values, design.response.name
    trials = design.response.trials
    sizes = design.weights if trials is None else trials
    if family.has_scale or could_be_counts(y, np.ones(1)):
        return None
    if sizes is not None and could_be_counts(y, sizes):
        return None
    if family.takes_trials:
        return (
            f"{name} gives shares that are not whole successes out of known trials. If you know "
            "the trials, pass them as weights=, or write successes + failures ~ ... If there are "
            "no trials, use family='beta'."
        )
    return (
        f"{name} holds fractions, so it is not a count. If it is a rate, fit the counts and pass "
        "exposure=; if an amount, consider family='gamma', or 'tweedie' if it has zeros."
    )


def index_names(design: Design) -> list[str]:
    """The quantities that curves are functions of, in formula order."""
    return list(dict.fromkeys(term.index for term in design.terms if term.index))


def prior_weights(design: Design) -> np.ndarray:
    """The user's weights, times any trials and sampling weights; read-only ones without any."""
    sampling = design.sample.weights if design.sample else None
    given = [w for w in (design.weights, design.response.trials, sampling) if w is not None]
    return np.prod(given, axis=0) if given else np.broadcast_to(1.0, design.nobs)


def _lower_order_curves(terms: Sequence[Term]) -> Margins:
    """For each term with a curve, the terms of its index whose factors are among its own."""
    by_factor: dict[str | None, list[int]] = defaultdict(list)
    for i, term in enumerate(terms):
        by_factor[min(term.factors, default=None)].append(i)
    return tuple(
        tuple(
            i
            for factor in (None, *term.factors)
            for i in by_factor[factor]
            if term.index
            and terms[i].index == term.index
            and set(terms[i].factors) < set(term.factors)
            and not (terms[i].argument and terms[i].factors)
        )
        for term in terms
    )


def to_problem(design: Design, family: Family, margins: Margins | None = None) -> Problem:
    """Describe the design's mean as constants and curves. `margins` is as in `Columns`."""
    rows, terms, indexes = design.rows, design.terms, index_names(design)
    axes, tied = design.encoder.axes, [term.tied for term in design.encoder.labelled]
    number = {term: i for i, term in enumerate(dict.fromkeys(terms))}
    bent, sizes = bent_columns(design), design.encoder.formula.sizes
    columns = Columns(
        names=tuple(design.names),
        index=np.array([indexes.index(term.index) if term.index else -1 for term in terms], int),
        term=np.array([number[term] for term in terms], int),
        centred=np.array([term.argument is not None for term in terms], bool),
        intercept=0 if terms and terms[0].is_intercept else None,
        margins=_lower_order_curves(list(number)) if margins is None else margins,
        second=frozenset(t.name for t in terms if t.argument and t.factors),
        lags=tuple(design.lag_curves),
        bent=frozenset(design.names[j] for j in bent.values()),
        sizes={
            n: sizes[t.name] for n, t in zip(design.names, terms, strict=True) if t.name in sizes
        },
    )
    return Problem(
        y=design.response.values,
        x=rows.matrix,
        columns=columns,
        indexes=tuple(rows.indexes[name] for name in indexes),
        family=family,
        weights=prior_weights(design),
        offset=np.broadcast_to(0.0, design.nobs) if rows.offset is None else rows.offset,
        trials=design.response.trials,
        clusters=rows.clusters,
        random=rows.random,
        tied=tied[0] if tied else (),
        others=tuple(
            replace(term, tied=own) for term, own in zip(rows.others, tied[1:], strict=True)
        ),
        smooths=tuple(Bend() if name in bent else axes[name].smooth for name in indexes),
        absorbed=design.absorbed,
        instruments=design.instruments,
        sample=design.sample,
    )
