"""The horizontal axis of a curve: its index in the data's own units, and where the rows lie."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.formula.design import Design
from semivary.results import plots
from semivary.results.inputs import Inputs, without_lags

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A histogram has at most this many bins and arms, and takes this share of its panel's height.
_BINS, _MOST_ARMS, _HEIGHT = 24, 4, 0.2
_ARM_COLOURS = ("0.6", *plots.COLOURS[1:])
_TICKS = 5


def source_column(design: Design, inputs: Inputs, index: str) -> str | None:
    """The column that an index is a transform of; None if it is a column itself."""
    axis = design.encoder.axes[index]
    expression = without_lags(design.encoder).expressions[axis.name]
    if expression.is_input:
        return None
    names = {str(name) for name in expression.inputs}
    if len(names) == 1 and not axis.period and inputs.frame[min(names)].dtype.kind == "f":
        order = np.argsort(inputs.frame[min(names)].to_numpy(), kind="stable")
        steps = np.diff(design.rows.indexes[index][order])
        if (steps >= 0).all() or (steps <= 0).all():
            return min(names)
    raise SemivaryError(
        f"{index} does not rise or fall with one column of numbers, so it has no original units. "
        "Leave out original_units."
    )


def mark_original_units(panel: Axes, design: Design, index: str, name: str, raw: Array) -> None:
    """Put round values of the column `name` where they fall on the transformed axis."""
    from matplotlib.ticker import MaxNLocator

    values = design.rows.indexes[index]
    order, even = np.argsort(values), np.linspace(values.min(), values.max(), 2 * _TICKS + 1)[1::2]
    wanted = np.interp(even, values[order], raw[order])
    gaps = np.abs(np.gradient(wanted)).clip(1e-300)
    if gaps.max() < 2 * gaps.min():
        ticks = np.asarray(MaxNLocator(_TICKS).tick_values(raw.min(), raw.max()))
    else:  # each is rounded to what tells it from its neighbours
        steps = 10 ** np.floor(
            np.log10(np.minimum(gaps / 1.5, wanted) if raw.min() > 0 else gaps / 1.5)
        )
        ticks = np.unique(np.round(wanted / steps) * steps)
    ticks = ticks[(ticks >= raw.min()) & (ticks <= raw.max())]
    coded = without_lags(design.encoder).only(index).encode({name: ticks}, clusters=False)
    panel.set_xticks(coded.indexes[index], [_short(tick) for tick in ticks])


def _short(tick: float) -> str:
    """A round number, in thousands or millions once it would crowd its neighbours."""
    for size, suffix, least in ((1e9, "bn", 1e9), (1e6, "m", 1e6), (1e3, "k", 1e4)):
        if abs(tick) >= least:
            return f"{tick / size:.10g}{suffix}"
    return f"{tick:.10g}"


def arms_of(
    inputs: Inputs, wanted: Any, coefficient: str, labels: Mapping[str, str]
) -> dict[str, Array]:
    """Flags for the rows of each arm, by its words. True takes the curve's own, if it has arms."""
    design = inputs.designs[-1] if coefficient in inputs.designs[-1].names else inputs.design
    if wanted is True:
        term = (
            design.terms[design.names.index(coefficient)] if coefficient in design.names else None
        )
        expressions = without_lags(design.encoder).expressions
        read = {str(g) for code in (term.factors if term else ()) for g in expressions[code].inputs}
        name = min(read) if len(read) == 1 else None
    else:
        name = inputs.column_for(wanted)
    levels = inputs.levels(name) if name else None
    if name and levels and len(levels) <= _MOST_ARMS:
        shown = (f"{v:g}" if isinstance(v, float) else str(v) for v in levels)
        return {
            f"{labels.get(name, name)} = {text}": (inputs.frame[name] == level).to_numpy()
            for text, level in zip(shown, levels, strict=True)
        }
    if wanted is not True:
        raise SemivaryError(
            f"histogram= takes a covariate with two values, or up to {_MOST_ARMS} labels, and "
            f"{wanted} is none. Pass True for one histogram of all rows."
        )
    return {"": np.ones(design.nobs, bool)}


def draw_histogram(panel: Axes, design: Design, index: str, arms: Mapping[str, Array]) -> None:
    """Draw the arms' counts side by side along the bottom, under the curve and on one scale."""
    axis, values = design.encoder.axes[index], design.rows.indexes[index]
    distinct = np.unique(values)
    edges = np.linspace(distinct[0], distinct[-1], _BINS + 1)
    if len(distinct) <= 2 * _BINS:  # or some bins would hold more values than others
        half = np.diff(distinct).min() / 2
        if np.ptp(distinct) < 8 * _BINS * half:
            edges = np.arange(distinct[0] - half, distinct[-1] + 2 * half, 2 * half)
    counts = np.array([np.histogram(values[rows], edges)[0] for rows in arms.values()])
    width, (low, high) = 0.9 * (edges[1] - edges[0]) / len(arms), panel.get_ylim()
    for k, (words, own) in enumerate(zip(arms, counts, strict=True)):
        left = edges[:-1] + (k + 0.05 * len(arms)) * width
        starts, ends = (plots.positions(axis, x) for x in (left, left + width))
        heights = np.where(own > 0, (_HEIGHT * own / counts.max()).clip(0.005), 0)
        style: dict[str, Any] = {"color": _ARM_COLOURS[k], "linewidth": 0, "align": "edge"}
        style |= {"label": plots.text(words), "transform": panel.get_xaxis_transform()}
        panel.bar(starts, heights, ends - starts, **style)
    room = _HEIGHT / (1 - _HEIGHT)
    logged = panel.get_yscale() == "log"
    panel.set_ylim(low * (low / high) ** room if logged else low - room * (high - low), high)
    if len(arms) > 1:
        plots.legend(panel)
