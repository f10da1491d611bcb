"""The default procedure: the noise and the groups are found in turn, each given the other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.families import Family
from semivary.models.panel.procedure import PanelSettings, nearest_units
from semivary.models.panel.search import stepwise as search
from semivary.models.panel.search.slopes import UnitSlopes
from semivary.models.panel.shrunk.fit import Fitter, ShrunkFit
from semivary.models.panel.solve import final
from semivary.models.panel.solve.data import Panel, Splines, by_slot, canonical, choose_bases
from semivary.models.panel.solve.slots import A_SLOTS, G_SLOTS, term_of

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
    for pair in panel.pairs if path else ():
        if not np.ptp(fitter.fit.labels[:, pair], axis=0).any():
            fitter, steps = _split_by_slopes(fitter, pair, settings)
            path += steps
    return fitter, path


def _split_by_slopes(
    fitter: Fitter, pair: tuple[int, int], settings: PanelSettings
) -> tuple[Fitter, list[search.Step]]:
    """Split a term that is still whole: its g or, if clearly better, its a or both."""
    fitter.learn()
    panel, weighted, (a, g) = fitter.panel, fitter.reweighted(), pair
    tried: list[tuple[int, ...]] = [(g,), (a,), pair] if panel.smooth[term_of(a)] else [(a,)]
    splits = {slots: UnitSlopes.of(weighted, slots).split(settings.max_groups) for slots in tried}
    found = {slots: split for slots, split in splits.items() if split}
    if not found:
        return fitter, []
    price = np.log(len(panel))
    slots = min(found, key=lambda s: found[s].after - found[s].before + price * tried.index(s))
    labels, split = fitter.fit.labels.copy(), found[slots]
    for slot in slots:
        labels[:, slot] = labels.max() + 1 + split.groups

    def step(slots: tuple[int, ...], labels: Array, bic: float) -> search.Step:
        a_groups, g_groups = (len(np.unique(labels[:, kind])) for kind in (A_SLOTS, G_SLOTS))
        return search.Step(None, slots, a_groups, g_groups, bic)

    steps = [step((), fitter.fit.labels, split.before), step(slots, labels, split.after)]
    source = fitter.splines, fitter.fit.local
    return _begin(panel, canonical(labels), settings, fitter.fit.family, source), steps


def detectable_slopes(fitter: Fitter) -> dict[int, float]:
    """For each term that is whole, by its g slot: the difference in slope that would be found."""
    whole = [p for p in fitter.panel.pairs if not np.ptp(fitter.fit.labels[:, p], axis=0).any()]
    weighted = fitter.reweighted() if whole else fitter
    return {g: UnitSlopes.of(weighted, (a, g)).detectable() for a, g in whole}
