"""The design that the solver sees, with a row for each piece of follow-up."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from semivary._arrays import Array, check_memory
from semivary.formula.axis import Axis
from semivary.formula.design import Design
from semivary.formula.encoder import Rows
from semivary.formula.response import Response
from semivary.models.hazard.inputs import FollowUp, surv_in
from semivary.solve.problem import Problem
from semivary.terms.base import Smooth
from semivary.terms.follow_up import FollowUpBasis


@dataclass(frozen=True)
class FollowUpAxis(Axis):
    """Time, whose `knots` run from the first row's start to the last row's stop."""

    knots: tuple[float, ...] = (0.0, 1.0)

    @property
    def smooth(self) -> Smooth:
        return FollowUpBasis(np.array(self.knots))

    def extent(self, fitted: Array) -> tuple[float, float]:
        return self.knots[0], self.knots[-1]


def over_follow_up(design: Design, follow_up: FollowUp) -> Design:
    """The design, with curves in time that span all follow-up."""
    name, axes = surv_in(design).stop, design.encoder.axes
    axis = FollowUpAxis(name, axes[name].kind, knots=follow_up.knots)
    return replace(design, encoder=replace(design.encoder, axes=axes | {name: axis}))


def repeated(rows: Rows, taken: Array, time: str, times: Array) -> Rows:
    """The rows `taken`, each at one of the `times`."""

    def take(values: Array | None) -> Any:
        return None if values is None else values.take(taken, axis=0)

    return Rows(
        pd.RangeIndex(len(taken)),
        None,
        take(rows.matrix),
        {time: times} | {name: u[taken] for name, u in rows.indexes.items() if name != time},
        take(rows.offset),
        take(rows.clusters),
        take(rows.random),
        tuple(replace(t, clusters=take(t.clusters), random=take(t.random)) for t in rows.others),
    )


@dataclass(frozen=True, eq=False, repr=False)
class SplitDesign(Design):
    """`whole` has the user's rows. Weights and response are as `families.hazard` says, so the
    offset takes the crude hazard out again.
    """

    whole: Design = field(kw_only=True)
    follow_up: FollowUp = field(kw_only=True)

    @classmethod
    def of(cls, whole: Design, follow_up: FollowUp) -> SplitDesign:
        pieces, sample = follow_up.pieces, whole.sample
        check_memory(
            len(pieces.row) * (len(whole.names) + 20),
            f"A hazard model of {whole.nobs:,} rows and {len(whole.names):,} columns",
            "Use fewer terms or rows.",
        )
        times = pieces.midpoints[pieces.interval]
        rows = repeated(whole.rows, pieces.row, surv_in(whole).stop, times)
        expected = pieces.crude_hazard[pieces.interval] * pieces.exposure
        offset = -np.log(pieces.crude_hazard)[pieces.interval]
        if sample is not None:
            sample = replace(
                sample, psus=sample.psus[pieces.row], weights=sample.weights[pieces.row]
            )
        return cls(
            over_follow_up(whole, follow_up).encoder,
            replace(rows, offset=offset if rows.offset is None else offset + rows.offset),
            Response(whole.response.name, pieces.events / expected),
            expected,
            None,
            whole.dropped,
            unwrapped={name: u[pieces.row] for name, u in whole.unwrapped.items()},
            sample=sample,
            whole=whole,
            follow_up=follow_up,
        )

    def for_search(self, problem: Problem) -> Problem:
        """The problem with a baseline that is relative to the crude hazard, so few shapes serve."""
        pieces = self.follow_up.pieces
        offset = problem.offset + np.log(pieces.crude_hazard)[pieces.interval]
        return replace(problem, offset=offset, events_per_row=float(pieces.events.mean()))

    def rebuild(self, formula: str | None = None, only: Array | None = None) -> Design:
        assert only is None
        return self.of(self.whole.rebuild(formula), self.follow_up)

    def column(self, given: Any, role: str) -> pd.Series:
        return self.whole.column(given, role).take(self.follow_up.pieces.row).reset_index(drop=True)
