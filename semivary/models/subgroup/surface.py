"""A subgroup fit as marginal effects see it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.formula.encoder import Rows
from semivary.models.subgroup.fitted import SubgroupFitted
from semivary.models.subgroup.prediction import SubgroupPredictor


class SubgroupSurface:
    """See `results.effects.Surface`. The predictor is the link of the mixture's mean.

    Subjects stay in their subgroups, so each row keeps its shares. A made-up row has those of
    average traits.
    """

    is_curved = True

    def __init__(self, fitted: SubgroupFitted, group: int | None) -> None:
        self.fitted, self.group = fitted, group
        self.design, self.family = fitted.design, fitted.family
        where = f"subgroup {group}" if group else "the subgroups, averaged by their shares"
        self.notes: tuple[str, ...] = (f"These are the effects within {where}.",)

    def _predictor(self, rows: Rows) -> SubgroupPredictor:
        traits = self.fitted.problem.traits
        if traits is not None and len(rows) != len(traits):
            traits = self.fitted.problem.trait_coding[0][None]
        return SubgroupPredictor(self.fitted, replace(rows, clusters=None), traits, self.group)

    def predictors(self, rows: Rows, effects: bool) -> tuple[Array, Array]:
        eta = self.family.base.link(self.family.inside(self._predictor(rows).mean))
        own = eta if rows.offset is None else eta - rows.offset
        return own, own

    def gradient(self, rows: Rows, pull: Array, own: Array) -> tuple[float, Array]:
        found = self._predictor(rows)
        slope = self.family.slope(self.family.inside(found.mean))
        return 0.0, np.mean(found.gradient * pull / slope, axis=1)

    def covariance(self, gradients: Array, along: list[int]) -> tuple[Array, Array, Array]:
        covariance = gradients @ self.fitted.fit.covariance @ gradients.T
        return covariance, np.full(len(gradients), self.fitted.dof), np.zeros(len(along))
