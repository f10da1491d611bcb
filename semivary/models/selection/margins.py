"""Marginal effects whose errors allow for the selection. The estimates stay the refit's."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from semivary.formula.design import Design
from semivary.models.selection.tables import stated_shares
from semivary.models.selection.wider import Wider
from semivary.models.vcm.surface import VCMSurface
from semivary.results.effects import Estimates, Margins, Settings
from semivary.results.inputs import without_lags


class SelectionMargins(Margins):
    """An average effect through constants alone has their errors.

    Any other has those of the wider fit that is made for its column, and the square of its
    distance from that fit's effect is added to its variance.
    """

    def __init__(self, wider: Wider, surface: type[VCMSurface], *options: Any) -> None:
        super().__init__(surface(wider.chosen.fitted), *options)
        self.surface_of = surface
        self.wider, self.options, self.fitted = wider, options, wider.chosen.fitted

    def notes(self) -> tuple[str, ...]:
        note = "The errors allow for the selection. Columns that it dropped are not listed."
        return (*super().notes(), note)

    def estimates(self, settings: Settings, only: str | None = None) -> Estimates:
        own = super().estimates(settings, only)
        before = own.covariance.diagonal()
        variance, dof = before * self._inflation(own), own.dof * np.ones(len(before))
        constants = self.wider.constants
        freedom = np.broadcast_to(constants.dof, len(constants.names))
        for k, (label, *_) in enumerate(own.keys):
            dof[k] = freedom[constants.names.index(label)] if label in constants.names else dof[k]
        averaged = self.at == "overall" and not any(setting for _, setting in settings)
        for name in dict.fromkeys(own.columns):
            if averaged and self._is_plain(name):
                continue
            rows = np.flatnonzero([column == name for column in own.columns])
            if (wider := self._widened(name)) is None:
                variance[rows] = np.inf
                continue
            found = wider.estimates(settings, name)
            same = [found.keys.index(own.keys[k]) for k in rows]
            gaps = own.values[rows] - found.values[same]
            least = variance[rows] * self._only_constants(name)
            variance[rows] = np.maximum(found.covariance.diagonal()[same] + gaps**2, least)
            dof[rows] = np.broadcast_to(found.dof, len(found.keys))[same]
        ratio = np.sqrt(np.divide(variance, before, out=np.zeros(len(before)), where=before > 0))
        with np.errstate(invalid="ignore"):  # the correlations stay the refit's
            covariance = own.covariance * np.outer(ratio, ratio)
        np.fill_diagonal(covariance, variance)
        return replace(own, covariance=covariance, dof=dof)

    def _only_constants(self, name: str) -> bool:
        design = self.fitted.design
        curves = any(design.terms[k].index for k in _entered(design, name))
        return not curves and name not in _index_columns(self.wider.chosen.stated)

    def _is_plain(self, name: str) -> bool:
        """Whether the column enters only constants, and shares none of them with another."""
        sums, entered = self.wider.chosen.sums, _entered(self.fitted.design, name)
        return self._only_constants(name) and all(len(sums[k]) == 1 for k in entered)

    def _inflation(self, own: Estimates) -> list[float]:
        """For each effect, how much allowing for the selection adds to its constants' variances."""
        before, after, design = self.fitted.constants, self.wider.constants, self.fitted.design
        ratios = after.covariance.diagonal() / before.covariance.diagonal().clip(1e-300)
        ratio = dict(zip(before.names, ratios.tolist(), strict=True))
        found = []
        for (label, *_), name in zip(own.keys, own.columns, strict=True):
            entered = [ratio.get(design.names[k], 1.0) for k in _entered(design, name)]
            found.append(ratio.get(label, max(entered, default=1.0)))
        return found

    def _widened(self, name: str) -> Margins | None:
        """The effects of a fit in which whatever the column moves has a curve."""
        chosen, stated = self.wider.chosen, self.wider.chosen.stated
        own, flat = _entered(stated, name), []
        if name in _index_columns(stated):
            own += [j for j, term in enumerate(stated.terms) if term.by and term.is_intercept]
            flat = [
                k for k in self.fitted.problem.columns.constants if chosen.open[min(chosen.sums[k])]
            ]
        for plan in self.wider.plans(own, flat):
            if (fitted := self.wider.with_curves(*plan)) is not None:
                shares = stated_shares(chosen, fitted.design)
                options: Any = *self.options, (stated, shares)
                return Margins(self.surface_of(fitted), *options)
        return None


def _entered(design: Design, name: str) -> list[int]:
    """The design's columns that are computed from a column of the data, or from a threshold."""
    expressions = without_lags(design.encoder).expressions
    return [
        j
        for j, term in enumerate(design.terms)
        if any(name == code or name in expressions[code].inputs for code in term.factors)
    ]


def _index_columns(stated: Design) -> set[str]:
    """The columns of the data that the index of ``vc()`` is computed from."""
    expressions = without_lags(stated.encoder).expressions
    codes = {c for term in stated.terms if term.by for c in stated.encoder.axes[term.by].codes}
    return {str(name) for code in codes for name in expressions[code].inputs}
