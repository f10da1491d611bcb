"""The default procedure: the noise and the groups are found in turn, each given the other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.families import Family
from semivary.models.panel.procedure import PanelSettings, nearest_units
from semivary.models.panel.search import stepwise as search
from semivary.models.panel.shrunk.fit import Fitter, ShrunkFit
from semivary.models.panel.solve import final
from semivary.models.panel.solve.data import Panel, Splines, by_slot, canonical, choose_bases

#: The search is made at most this often. The first sees the pooled model's misfit as noise.
_MOST_SEARCHES = 3


def _begin(
    panel: Panel,
    labels: Array,
    settings: PanelSettings,
    family: Family,
    source: tuple[Splines, Array] | None = None,
) -> Fitter:
    """Fit a grouping and its noise roughly, from flat a curves or from those of a `source`."""
    splines = Splines(panel, choose_bases(panel, labels, settings.sizes(final.SIZES, panel)))
    guess = splines.flat() if source is None else splines.carry(*source)
    fitter = Fitter.start(splines, labels, guess, family, settings.noise)
    fitter.learn(1)
    return fitter


def fit_stated(panel: Panel, labels: Array, settings: PanelSettings, family: Family) -> ShrunkFit:
    """Fit a stated grouping."""
    return _begin(panel, labels, settings, family).finish(settings.maxiter)


def _as_searched(fitter: Fitter, rows: Array) -> Panel:
    """The flagged rows for a search: whitened pseudo-residuals, without the shocks."""
    fitter = fitter.reweighted()
    residuals, noise, panel = fitter.residuals(), fitter.fit.noise, fitter.panel
    response = fitter.response - residuals.shocks + residuals.pseudo_residuals(noise)
    part = replace(panel, y=response, offset=None).take(rows)
    noise = replace(
        noise, relative_variance=(np.ones(len(panel)) * noise.row_variances)[rows], excess=1.0
    )
    whitener = noise.whitener(part, residuals.weights[rows])[0]
    return replace(part, whitener=whitener / np.sqrt(np.mean(whitener.diagonal() ** 2)))


def regroup(
    panel: Panel, long: Array, settings: PanelSettings, family: Family, tick: Callable[[], object]
) -> tuple[Fitter, list[search.Step]]:
    """Find the groups from the `long` units. Each other unit joins those that fit it best."""
    pooled = by_slot(np.zeros(panel.n_units, dtype=int), panel.smooth)
    fitter = _begin(panel, pooled, settings, family)
    path: list[search.Step] = []
    tried = {pooled[long].tobytes(): fitter}
    for _ in range(_MOST_SEARCHES * int(long.sum() > 1)):
        searched = _as_searched(fitter, long[panel.unit])
        begin = (fitter.fit.labels[long], fitter.splines, fitter.fit.local[long]) if path else None
        options = settings.default_sizes(searched), settings.max_groups, tick
        state, steps = search.search(
            searched, *options, True, not fitter.fit.noise.own_trends, begin
        )
        path += steps * (not path or any(step.slots for step in steps))
        if known := tried.get(state.labels.tobytes()):
            fitter = known
            break
        like = np.cumsum(long) - 1
        if not long.all():
            rows = long[panel.unit]
            source = state.splines, state.local
            first = _begin(panel.take(rows), state.labels, settings, family, source).fit
            like[~long] = nearest_units(first, replace(panel, y=fitter.response).take(~rows))
        labels, guess = canonical(state.labels[like]), state.local[like]
        fitter = _begin(panel, labels, settings, family, (state.splines, guess))
        fitter.learn()
        tried[state.labels.tobytes()] = fitter
    return fitter, path
