"""Figures 1 to 6 of Liu and Lin (2019), from simulated samples at the noise of its tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary._arrays import Array
from semivary.models.subgroup.model import subgroup_aplm
from semivary.models.subgroup.results import SubgroupAPLMResults
from semivary.models.vcm.model import vcm
from semivary.replication.designs.subgroups import SubgroupTruth, make_subgroups
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS: dict[str, dict[str, Any]] = {
    "SCAD": {"method": "fusion", "concave": "scad"},
    "MCP": {"method": "fusion", "concave": "mcp"},
    "default": {},
}
_EXAMPLES: dict[str, dict[str, dict[str, Any]]] = {
    "1": {"alpha 1": {}, "alpha 2": {"strength": 2}, "case 2": {"example": "1b"}},
    "2": {"alpha 1": {}, "alpha 2": {"strength": 2}},
    "3": {"n = 100": {"n": 100}, "n = 200": {}},
}
_GRID = np.linspace(0.03, 0.97, 60)

#: One sample, its truth, and each method's fit of it.
Sample = tuple[pd.DataFrame, SubgroupTruth, dict[str, SubgroupAPLMResults]]


def _sample(design: Mapping[str, Any], seed: int) -> Sample:
    data, truth = make_subgroups(**design, seed=seed)
    model = subgroup_aplm(truth.formula, data)
    return data, truth, {name: model.fit(**options) for name, options in _METHODS.items()}


def _boxes(example: str, cases: Mapping[str, Sequence[Sample]]) -> Figure:
    count = len(next(iter(cases.values())))
    title = f"Example {example}: the common coefficients in {count} simulated samples"
    figure, panels = plots.panels(len(cases), title)
    for panel, (case, samples) in zip(panels, cases.items(), strict=True):
        names = [(x, method) for x in ("x1", "x2") for method in _METHODS]
        panel.boxplot([[fits[m].params[x] for *_, fits in samples] for x, m in names])
        panel.set_xticks(np.arange(len(names)) + 1, ["\n".join(n) for n in names], fontsize=8)
        plots.zero_line(panel, samples[0][1].params["x1"])
        plots.label(panel, case, y="estimate")
    return figure


def _against_one_curve(cases: Mapping[str, Sequence[Sample]]) -> Figure:
    figure, panels = plots.panels(len(cases), "Example 1: each subject's g in one simulated sample")
    for panel, (case, samples) in zip(panels, cases.items(), strict=True):
        data, truth, fits = samples[0]
        rows, bare, fit = np.arange(len(data)), data.assign(x1=0.0, x2=0.0), fits["SCAD"]
        means = np.array([fit.predict(bare, group=k + 1) for k in range(fit.n_groups)])
        shown = {
            "truth": (truth.curves[truth.groups - 1, rows, 0], "0.1"),
            "fusion": (means[fit.groups.to_numpy() - 1, rows], plots.colour(1)),
            "no subgroups": (vcm("y ~ x1 + x2 + s(z1)", data).fit().predict(bare), "0.65"),
        }
        for name, (values, colour) in shown.items():
            panel.plot(data["z1"], values, ".", markersize=3, color=colour, label=name)
        plots.label(panel, case, "z", "g")
    plots.legend(panels[0])
    return figure


def _aligned(sample: Sample, method: str, j: int) -> Array | None:
    """Term j's centred curves in the order of the true subgroups; None if their count is wrong."""
    _, truth, fits = sample
    fit, name = fits[method], f"z{j + 1}"
    if fit.n_groups != truth.n_groups:
        return None
    curves = fit.curves(_GRID, by=name)[f"s({name})"].to_numpy().reshape(fit.n_groups, -1)
    order = pd.crosstab(truth.groups, fit.groups.to_numpy()).idxmax(axis=1).to_numpy() - 1
    return (curves - curves.mean(axis=1, keepdims=True))[order]


def _averages(example: str, samples: Sequence[Sample]) -> Figure:
    data, truth, _ = samples[0]
    title = f"Example {example}: mean curves over the simulated samples with the right count"
    figure, panels = plots.panels(truth.curves.shape[2], title)
    for j, panel in enumerate(panels):
        z = data[f"z{j + 1}"].to_numpy()
        true = np.array([np.interp(_GRID, np.sort(z), c[z.argsort(), j]) for c in truth.curves])
        lines = panel.plot(_GRID, (true - true.mean(axis=1, keepdims=True)).T, color="0.1")
        lines[0].set_label("truth")
        for number, method in enumerate(("default", "SCAD")):
            found = [c for sample in samples if (c := _aligned(sample, method, j)) is not None]
            mean = np.mean(found, axis=0).T if found else np.full(len(_GRID), np.nan)
            lines = panel.plot(_GRID, mean, "--", color=plots.colour(number))
            lines[0].set_label(f"{method}: {len(found)} of {len(samples)}")
        plots.label(panel, x=f"z{j + 1}", y=f"g{j + 1}, centred")
    plots.legend(panels[0])
    return figure


def simulation_figures(count: int, noise_sd: float) -> dict[str, Figure]:
    figures = {}
    for example, designs in _EXAMPLES.items():
        common = {"example": example, "noise_sd": noise_sd}
        cases = {
            case: [_sample(common | design, seed) for seed in range(count)]
            for case, design in designs.items()
        }
        figures[f"example_{example}_coefficients"] = _boxes(example, cases)
        figures[f"example_{example}_curves"] = (
            _against_one_curve(cases)
            if example == "1"
            else _averages(example, list(cases.values())[-1])
        )
    return figures
