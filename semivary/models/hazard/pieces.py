"""Cutting follow-up into pieces, within each of which a hazard is taken to be constant.

Row i is at risk for a time e_ik in interval k, where it has d_ik events, 0 or 1. With its log
hazard eta_ik read at the interval's midpoint, the log-likelihood is

    sum over i and k of  d_ik eta_ik - e_ik exp(eta_ik),

which is that of Poisson counts (Holford 1980; Bender, Groll and Scheipl 2018).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivary._arrays import Array

#: Follow-up is cut into at most this many intervals: two for each function of the usual basis.
N_INTERVALS = 40
#: Cuts lie this share of the way from quantiles of the events' times to equal steps.
EVENNESS = 0.5
#: Their shares go as this power, which crowds them at the start, where a hazard can be steepest.
CROWDING = 1.5


def untied_stops(start: Array, stop: Array, event: Array) -> Array:
    """When each row stops being at risk, given that tied events happened since the time before.

    In a random order, each of d tied events is at risk for (d + 1) / 2d of them. It is given that
    share of the time since the one before. This is the counterpart of Efron's (1977) rule.
    """
    times, place = np.unique(np.concatenate([stop, start]), return_inverse=True)
    place = place[: len(stop)]
    tied = np.bincount(place, event, len(times))[place].clip(1)
    return stop - event * (stop - times[place - 1]) * (tied - 1) / (2 * tied)


def milestones(start: Array, stop: Array, event: Array, count: int) -> Array:
    """The times that divide follow-up into `count` parts, for cuts and for knots. They may repeat.

    All but the first are times at which a row stops.
    """
    low, times = start.min(), np.unique(stop)
    events = np.cumsum(np.bincount(times.searchsorted(stop), event))
    share = (1 - EVENNESS) * events / events[-1] + EVENNESS * (times - low) / (times[-1] - low)
    inner = np.interp((np.arange(1, count) / count) ** CROWDING, share, np.arange(len(times)))
    return np.array([low, *times[inner.round().astype(int)], times[-1]])


def choose_cuts(start: Array, stop: Array, event: Array, count: int) -> Array:
    """The ends of at most `count` intervals: one for each time, if those are few."""
    times = np.unique(stop)
    few = len(times) <= count
    return (
        np.append(start.min(), times) if few else np.unique(milestones(start, stop, event, count))
    )


@dataclass(frozen=True, eq=False)
class Pieces:
    """The `row`, `interval`, `exposure` and `events` of each piece, in order of the intervals."""

    cuts: Array
    row: Array
    interval: Array
    exposure: Array
    events: Array

    @classmethod
    def of(cls, start: Array, stop: Array, event: Array, cuts: Array) -> Pieces:
        """The first interval reaches back, and the last forward, as far as any row does."""
        inner, ends = cuts[1:-1], np.concatenate([[-np.inf], cuts[1:-1], [np.inf]])
        first, last = inner.searchsorted(start, "right"), inner.searchsorted(stop, "left")
        rows = [np.flatnonzero((first <= k) & (last >= k)) for k in range(len(cuts) - 1)]
        exposure = [
            np.minimum(stop[own], ends[k + 1]) - np.maximum(start[own], ends[k])
            for k, own in enumerate(rows)
        ]
        events = [event[own] * (last[own] == k) for k, own in enumerate(rows)]
        interval = np.repeat(np.arange(len(rows)), [len(own) for own in rows])
        return cls(cuts, np.concatenate(rows), interval, *map(np.concatenate, (exposure, events)))

    @property
    def midpoints(self) -> Array:
        return (self.cuts[1:] + self.cuts[:-1]) / 2

    def by_interval(self, values: Array) -> Array:
        return np.bincount(self.interval, values, len(self.cuts) - 1)

    @cached_property
    def crude_hazard(self) -> Array:
        """Events over exposure in each interval, with half an event added to keep it positive."""
        exposure = self.by_interval(self.exposure)
        return (self.by_interval(self.events) + 0.5) / np.where(exposure > 0, exposure, 1)


def time_within(cuts: Array, start: Array | float, at: Array) -> Array:
    """How long each interval overlaps (start, at]: a row for each of `at`."""
    ends = np.append(cuts[1:-1], np.inf)
    return (np.minimum(at[:, None], ends) - np.maximum(start, cuts[:-1])).clip(0)


def kaplan_meier(start: Array, stop: Array, event: Array, weights: Array) -> tuple[Array, Array]:
    """The times at which rows stop, and the product-limit estimate just after each."""
    times, place = np.unique(stop, return_inverse=True)
    entering = np.bincount(times.searchsorted(start, "right"), weights, len(times))
    leaving = np.bincount(place, weights)
    at_risk = np.cumsum(entering - leaving) + leaving
    return times, np.cumprod((1 - np.bincount(place, weights * event) / at_risk).clip(0))
