"""Huang, Pei, You and Zhang: Figures 1 to 7, from simulated panels; and Figures 9 and 10."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import cdist

from semivary._arrays import Array
from semivary.models.panel.model import panel_vcam
from semivary.models.panel.results import PanelVCAMResults
from semivary.replication.designs.panel import FORMULA, PanelTruth, make_panel
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNITS, _TIMES = 20, 200
#: For the a curves and the g curves: each term with its argument, and where they are drawn.
_TERMS = {"a": {"s(lag(y))": "u", "s(x)": "u"}, "g": {"s(lag(y))": "lag(y)", "s(x)": "x"}}
_GRIDS = {"a": np.linspace(0.02, 0.98, 60), "g": np.linspace(-1, 1, 60)}


@dataclass(frozen=True, eq=False)
class _Drawn:
    """The fit with each unit apart, and the paper's final fit given three groups of each kind."""

    truth: PanelTruth
    initial: PanelVCAMResults
    final: PanelVCAMResults

    @classmethod
    def of(cls, seed: int) -> _Drawn:
        data, truth = make_panel(_UNITS, _TIMES, seed=seed)
        model = panel_vcam(FORMULA, data)
        fits = ({"groups": "separate"}, {"n_groups": (3, 3)})
        return cls(truth, *(model.fit(method="threshold", progress=False, **o) for o in fits))

    def curves(self, stage: str, kind: str) -> Array:
        """The true, initial or final curves, of shape (terms, units, points)."""
        at, part = _GRIDS[kind], "ag".index(kind)
        if stage == "truth":
            true = self.truth.normalised
            return np.array([[true(i, j)[part](at) for i in range(_UNITS)] for j in range(2)])
        fit = getattr(self, stage)
        found = [fit.unit_curves(at, by=by)[term] for term, by in _TERMS[kind].items()]
        return np.reshape(found, (2, _UNITS, -1))

    def labels(self, kind: str) -> Array:
        return getattr(self.truth, f"{kind}_labels").T


def _structure(sample: _Drawn) -> Figure:
    from matplotlib.colors import ListedColormap

    figure, panels = plots.panels(2, "The simulated structure: one colour for each shared curve")
    for panel, kind in zip(panels, _TERMS, strict=True):
        colours = ListedColormap(plots.COLOURS[:3])
        edges = np.arange(_UNITS + 1) + 0.5, [0.5, 1.5, 2.5]
        panel.pcolormesh(*edges, sample.labels(kind), cmap=colours, edgecolors="white")
        panel.set_yticks([1, 2], [f"{kind}1", f"{kind}2"])
        plots.count_axis(panel)
        plots.label(panel, f"The {kind} curves", "unit")
    return figure


def _medians(samples: Sequence[_Drawn], stage: str, kind: str) -> Figure:
    title = f"Each unit's median {stage} estimate over {len(samples)} simulated panels"
    figure, panels = plots.panels(2, title)
    found, true = (np.median([s.curves(k, kind) for s in samples], 0) for k in (stage, "truth"))
    for j, (panel, by) in enumerate(zip(panels, _TERMS[kind].values(), strict=True)):
        labels = samples[0].labels(kind)[j]
        for curve, label in zip(found[j], labels, strict=True):
            panel.plot(_GRIDS[kind], curve, color=plots.colour(label), linewidth=0.8)
        for label in np.unique(labels):
            (line,) = panel.plot(_GRIDS[kind], true[j, labels == label].mean(axis=0), "k--")
        plots.label(panel, f"{kind}{j + 1}", by)
    line.set_label("truth")
    plots.legend(panel)
    return figure


def _identification(sample: _Drawn, kind: str) -> Figure:
    figure, panels = plots.panels(3, f"Finding the groups of {kind} in one simulated panel")
    curves = sample.curves("initial", kind).reshape(2 * _UNITS, -1)
    for curve, label in zip(curves, sample.labels(kind).ravel(), strict=True):
        panels[0].plot(_GRIDS[kind], curve, color=plots.colour(label), linewidth=0.8)
    plots.label(panels[0], "Initial estimates, by true group", "u" if kind == "a" else "argument")
    distances = cdist(curves, curves) / np.sqrt(curves.shape[1])
    found = sample.final.groups[f"{kind}_group"].to_numpy().reshape(_UNITS, 2).T.ravel()
    span = (0.5, len(curves) + 0.5, len(curves) + 0.5, 0.5)
    figure.colorbar(panels[1].imshow(distances, cmap="Blues_r", extent=span))
    panels[2].imshow(found[:, None] == found, cmap="Blues", vmin=0, extent=span)
    for panel, title in zip(panels[1:], ("Their distances", "Put in one group"), strict=True):
        plots.label(panel, title, f"units' {kind}1, then their {kind}2")
    return figure


def simulation_figures(count: int) -> dict[str, Figure]:
    samples = [_Drawn.of(seed) for seed in range(count)]
    figures = {"simulated_structure": _structure(samples[0])}
    for kind in _TERMS:
        figures[f"simulated_initial_{kind}"] = _medians(samples, "initial", kind)
        figures[f"simulated_identification_{kind}"] = _identification(samples[0], kind)
        figures[f"simulated_final_{kind}"] = _medians(samples, "final", kind)
    return figures


def memberships(initial: PanelVCAMResults, final: PanelVCAMResults, kind: str) -> Figure:
    """Figures 9 and 10: a panel for each group of `final`, with its members' `initial` curves."""
    from matplotlib import dates

    label, bands = f"{kind}_group", initial.bands()
    own = dict(iter(bands[bands["curve"] == kind].groupby(["term", "group"])))
    members = initial.groups.merge(final.groups, on=["unit", "term"], suffixes=("_own", ""))
    terms, groups = list(members["term"].unique()), members.groupby(label)
    figure, panels = plots.panels(
        len(groups), f"Each unit's own {kind}, by the group that it joined"
    )
    for panel, (group, rows) in zip(panels, groups, strict=True):
        for term, number in zip(rows["term"], rows[f"{label}_own"], strict=True):
            curve, colour = own[term, number], plots.colour(terms.index(term))
            at = curve["at"].infer_objects()
            panel.plot(at, curve["estimate"], color=colour, linewidth=0.8, label=term)
        if kind == "a":
            panel.xaxis.set_major_locator(dates.MonthLocator())
            panel.xaxis.set_major_formatter(dates.DateFormatter("%b"))
        title = f"group {group} ({len(rows)} curve{'s' * (len(rows) > 1)})"
        plots.label(panel, title, "date" if kind == "a" else "covariate", kind)
        if len(terms) > 1:
            lines = {line.get_label(): line for line in panel.lines}
            panel.legend(handles=list(lines.values()), fontsize=8, frameon=False)
    return figure
