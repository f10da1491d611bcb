"""Reading the times and events of a ``Surv()`` response, and refusing what cannot be fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.errors import SemivaryError, listing
from semivary.formula.design import Design
from semivary.formula.encoder import finite
from semivary.formula.surv import Surv, surv_of
from semivary.models.hazard.pieces import N_INTERVALS, Pieces, choose_cuts, milestones, untied_stops
from semivary.solve.clustering import lies_within
from semivary.solve.problem import FEWEST_VALUES

#: Times that differ by under this share of the longest are tied, and differ only by rounding.
_TIED = 1e-12
_KNOTS = 1000


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row is at risk in (`start`, `stop`]. `subjects` holds codes, if they are known."""

    start: Array
    stop: Array
    event: Array
    subjects: Array | None
    cuts: Array

    @cached_property
    def at_risk_until(self) -> Array:
        return untied_stops(self.start, self.stop, self.event)

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces.of(self.start, self.at_risk_until, self.event, self.cuts)

    @cached_property
    def knots(self) -> tuple[float, ...]:
        """Many, for a basis to choose from. They do not depend on the cuts."""
        return tuple(milestones(self.start, self.stop, self.event, _KNOTS).tolist())

    @property
    def units(self) -> Array:
        """The subjects; or the rows, if those are all that is known."""
        return np.arange(len(self.stop)) if self.subjects is None else self.subjects

    def first_rows_after(self, time: float) -> Array:
        """The earliest row that ends after this time, of each of the `units` that has one."""
        order = np.argsort(self.start, kind="stable")
        order = order[self.stop[order] > time]
        return order[np.unique(self.units[order], return_index=True)[1]]

    def has_same_times(self, other: FollowUp) -> bool:
        """Whether it has the other's starts and stops, in any order."""
        pairs = (self.start, other.start), (self.stop, other.stop)
        return all(np.array_equal(np.sort(mine), np.sort(theirs)) for mine, theirs in pairs)

    def has_same_pieces(self, other: FollowUp) -> bool:
        names = "start", "stop", "event", "cuts"
        return all(np.array_equal(getattr(self, k), getattr(other, k)) for k in names)


def surv_in(design: Design) -> Surv:
    surv = surv_of(design.formula)
    assert surv is not None
    return surv


def check_terms(design: Design) -> None:
    """Refuse arguments and terms that a hazard model has no use for, or that know the outcome."""
    encoder, formula, surv = design.encoder, design.encoder.formula, surv_in(design)
    refused = {
        "weights=. For counts of identical subjects pass freq_weights=, and for sampling weights "
        "add survey(w)": design.weights is not None,
        "exposure=, since Surv() gives the time at risk": "exposure" in encoder.arguments,
        "absorb(). For a baseline in each level write vc(C(g), by=time), or use cluster(g)": (
            formula.absorbed
        ),
        "surface or place(). Use one index in each term, and cluster(region) for what neighbours "
        "share": design.supports or formula.place,
        "instrument(). Leave it out": formula.instruments,
        "time= in cluster(). Leave it out": design.time is not None,
    }
    for what, given in refused.items():
        if given:
            raise SemivaryError(f"A hazard model takes no {what}.")

    def read(code: str | None) -> set[str]:
        return {str(given) for given in encoder.expressions[code].inputs} if code else set()

    codes = [*encoder.factors, *(curve.axis.name for curve in encoder.curves.values())]
    codes += [axis.name for name, axis in encoder.axes.items() if name != surv.stop]
    for code in codes:
        if (own := read(surv.stop) - read(surv.start)) and own <= read(code):
            raise SemivaryError(
                f"{code} depends on when follow-up stopped, which is the outcome. For an effect "
                "that changes with time, write vc(x, by=time), with no transform."
            )
        if (own := read(surv.event) - read(surv.start)) and own <= read(code):
            raise SemivaryError(f"{code} depends on the event, so it cannot be a term as well.")
    if surv.stop not in encoder.axes or encoder.axes[surv.stop].kind == "date":
        raise SemivaryError(
            f"Surv() takes lengths of time, but {surv.stop} holds dates. Subtract the date at "
            f"which follow-up began, as in Surv({surv.stop} - began, {surv.event})."
        )


def _refuse_rows(design: Design, bad: Array, problem: str, remedy: str) -> None:
    if bad.any():
        rows = design.rows.used_labels[bad]
        raise SemivaryError(f"{problem} in row{'s' * (len(rows) > 1)} {listing(rows)}. {remedy}")


def _events(design: Design, surv: Surv) -> Array:
    response, name = design.response, surv.event
    if response.levels and not all(isinstance(v, bool | np.bool_) for v in response.levels):
        raise SemivaryError(
            f"The event {name} holds the labels {listing(map(repr, response.levels))}. Say which "
            f"is the event, as in {name} == {response.levels[1]!r}."
        )
    seen = np.unique(response.values).tolist()
    if set(seen) in ({1, 2}, {2}):
        raise SemivaryError(
            f"The event {name} is coded 1 and 2, and either could be the event. If 2 is, as in R, "
            f"write {name} == 2 inside Surv()."
        )
    if response.trials is not None or not set(seen) <= {0, 1}:
        raise SemivaryError(
            f"The event {name} must be 1 for an event and 0 for censoring, but it has "
            f"{listing(f'{v:g}' for v in seen)}. For one cause among several, write a condition "
            f"such as {name} == {seen[-1]:g} inside Surv()."
        )
    if seen == [0]:
        raise SemivaryError(f"There are no events: {name} is 0 or false in every row used.")
    return response.values


def _times(design: Design, surv: Surv) -> tuple[Array, Array]:
    stop, encoder = design.rows.indexes[surv.stop], design.encoder
    if surv.start is None:
        remedy = "Follow-up starts at zero; for another start, write Surv(start, stop, event)."
        _refuse_rows(design, stop < 0, f"The time {surv.stop} is negative", remedy)
        # A time of zero was rounded down, so it is put before all others.
        start, stop = np.zeros(len(stop)), stop.clip(min(stop[stop > 0].tolist(), default=2) / 2)
    else:
        evaluator = encoder.evaluator(design.origin.table)
        given = evaluator.values(encoder.expressions[surv.start], design.rows.positions)
        axis = encoder.axes[surv.stop]
        if type(axis).of(given, surv.start).kind != axis.kind:
            raise SemivaryError(
                f"{surv.start} and {surv.stop} must both be numbers, or both spans."
            )
        start = finite(np.array(axis.numbers(given)), surv.start)
    times, place = np.unique(np.concatenate([start, stop]), return_inverse=True)
    apart = np.append(True, np.diff(times) > _TIED * np.abs(times).max())
    start, stop = np.split(times[apart][np.cumsum(apart) - 1][place], 2)
    if surv.start is not None:
        remedy = "The order is Surv(start, stop, event)."
        _refuse_rows(design, stop < start, f"{surv.stop} is before {surv.start}", remedy)
        remedy = "Remove such rows, or if their times were rounded, move the stop a little later."
        problem = f"{surv.stop} equals {surv.start}, which leaves no time at risk,"
        _refuse_rows(design, stop == start, problem, remedy)
    return start, np.maximum(stop, times[apart][min(1, apart.sum() - 1)])


def _overlaps(start: Array, stop: Array, codes: Array) -> Array:
    """Flag the rows that begin before the last of the same code has ended."""
    order, flags = np.lexsort([start, codes]), np.zeros(len(start), bool)
    flags[order[1:]] = (np.diff(codes[order]) == 0) & (start[order][1:] < stop[order][:-1])
    return flags


def _subjects(design: Design, surv: Surv, start: Array, stop: Array) -> Array | None:
    """Those of ``id=``; or else any clusters that are never at risk twice at once."""
    if surv.subject is not None:
        evaluator = design.encoder.evaluator(design.origin.table)
        labels = evaluator.values(design.encoder.expressions[surv.subject], design.rows.positions)
        codes = pd.factorize(pd.Series(labels))[0]
        remedy = f"For rows that are related but at risk together, add cluster({surv.subject})."
        problem = f"One {surv.subject} has periods that overlap"
        _refuse_rows(design, _overlaps(start, stop, codes), problem, remedy)
        if design.sample and not lies_within(codes, design.sample.psus):
            raise SemivaryError(
                f"Each {surv.subject} must lie within one PSU of survey(). If the subjects were "
                f"sampled one by one, add psu={surv.subject}."
            )
        return codes
    if surv.start is None:
        return np.arange(len(stop))
    clusterings = design.rows.clusters, *(term.clusters for term in design.rows.others)
    found = (c for c in clusterings if c is not None and not _overlaps(start, stop, c).any())
    return next(found, None)


def read_follow_up(design: Design, n_basis: int = 0) -> FollowUp:
    """There are two intervals for each of `n_basis` functions, if that is more than usual."""
    surv = surv_in(design)
    event, (start, stop) = _events(design, surv), _times(design, surv)
    count = max(N_INTERVALS, *(2 * n for n in (n_basis, *design.encoder.formula.sizes.values())))
    cuts = choose_cuts(start, stop, event, count)
    if len(cuts) <= FEWEST_VALUES:
        raise SemivaryError(
            f"{surv.stop} needs at least {FEWEST_VALUES} different values to carry a hazard, but "
            f"has {len(cuts) - 1}. For one or two periods, fit the event with family='binomial'."
        )
    return FollowUp(start, stop, event, _subjects(design, surv, start, stop), cuts)
