"""The plots of a semi-varying model's curves."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary.errors import SemivaryError, check_choice, listing, refuse_unused, suggestion
from semivary.formula.distributed import read_lags
from semivary.models.vcm import levels
from semivary.models.vcm.curves import Coefficient, CurveTables
from semivary.models.vcm.estimates import VCMEstimates
from semivary.models.vcm.plots import index as horizontal
from semivary.models.vcm.summary import describe
from semivary.results import maps, plots
from semivary.results.curves import check_band, check_derivative, exponentiated

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Partial residuals that say little singly are pooled in at most this many bins, of this many rows.
_MOST_BINS, _FEWEST_ROWS = 30, 15
#: With more levels than this, each is compared only with the first.
_ALL_PAIRS = 4


@dataclass(frozen=True)
class Look:
    """What a plot of curves shows. The options are those of `VCMResults.plot`."""

    alpha: float = 0.05
    simultaneous: bool = False
    derivative: int = 0
    exponentiate: bool = False
    residuals: bool = False
    baseline: bool = True
    labels: Mapping[str, str] = field(default_factory=dict)
    original_units: bool = False
    histogram: bool | str = False
    reference: Any = None

    def __post_init__(self) -> None:
        check_band(self.alpha, self.simultaneous)
        check_derivative(self.derivative)
        for option in ("exponentiate", "residuals", "baseline", "original_units"):
            check_choice(option, getattr(self, option), (False, True))
        if not isinstance(self.labels, Mapping):
            raise SemivaryError(f"labels must be a dict from names to text, not {self.labels!r}.")
        if not isinstance(self.histogram, str):
            check_choice("histogram", self.histogram, (False, True))
        if self.residuals and self.derivative:
            raise SemivaryError("residuals do not apply to a plot of derivatives.")

    def label(self, name: str) -> str:
        return str(self.labels.get(name, name))

    @property
    def dots(self) -> str:
        band = f"{100 * (1 - self.alpha):g}% {'simultaneous' if self.simultaneous else 'pointwise'}"
        return f". Dots: the {band} band excludes {'one' if self.exponentiate else 'zero'}"

    @property
    def bands(self) -> str:
        kind = "pointwise (dark) and simultaneous (light)" if self.simultaneous else "pointwise"
        return f"{100 * (1 - self.alpha):g}% {kind} bands"


def plot_curves(
    results: VCMEstimates,
    chosen: Sequence[Coefficient],
    look: Look,
    ax: Any,
    style: dict[str, Any],
) -> Figure:
    """Draw one panel per curve."""
    if not chosen:
        raise SemivaryError("There is no curve to plot: every coefficient inside vc() is zero.")
    tables, response = results._tables, look.label(results.design.response.name)
    _check_labels(results, chosen, look)
    tables.indexes_of(chosen, reference=look.reference)
    kind = ("Effects", "Slopes of the effects", "Curvature of the effects")[look.derivative]
    labels = [_axis_label(results, look, level) for level in (False, True)]
    title = f"{kind} on {response}, with {look.bands}"
    surfaces = [c for c in chosen if c.index in tables.stated.supports]
    colours = {key: style.pop(key) for key in maps.MAP_STYLE if key in style and surfaces}
    if surfaces:
        _check_for_maps(look, style if len(surfaces) == len(chosen) else {})
        title = (title if len(surfaces) < len(chosen) else f"{kind} on {response}") + look.dots
    title = plots.titled(results.design, title)
    figure, panels = plots.panels(len(chosen), title, ax=ax, figsize=style.pop("figsize", None))
    for panel, coefficient in zip(panels, chosen, strict=True):
        assert coefficient.index is not None
        typical = _typical(results, coefficient) if look.baseline else None
        source, lagged = None, read_lags(coefficient.index)
        if look.original_units and not lagged:
            source = horizontal.source_column(tables.stated, results._inputs, coefficient.index)
        along = look.label(source or coefficient.index)
        name, factors = typical or (_title(tables, coefficient, look, along), None)
        name = look.label(coefficient.name) if coefficient.name in look.labels else name
        if coefficient in surfaces:
            bar = labels[typical is not None]
            _draw_map(panel, tables, coefficient, factors, look, (name, bar), colours)
            continue
        band = _draw(panel, tables, coefficient, factors, look, style)
        if typical is None or look.derivative or look.reference is not None:
            _no_effect_line(panel, look)
            plots.frame_band(panel, band, look.exponentiate)
        if look.residuals and not lagged:
            _draw_residuals(panel, results, coefficient, band, look)
        plots.label(panel, name, y=labels[typical is not None])
        _finish_axis(panel, results, coefficient, look, source)
    return figure


def _check_for_maps(look: Look, style: Mapping[str, Any]) -> None:
    options = {k: getattr(look, k) or None for k in ("residuals", "original_units", "histogram")}
    refuse_unused(
        "a map. Choose other curves with terms=", derivative=look.derivative or None, **options
    )
    if unknown := [key for key in style if key != "figsize"]:
        raise TypeError(
            f"{unknown[0]!r} is not an option of a map, which takes cmap, vmin and vmax."
        )


def _draw_map(
    panel: Axes,
    tables: CurveTables,
    coefficient: Coefficient,
    factors: levels.Sum | None,
    look: Look,
    words: tuple[str, str],
    style: Mapping[str, Any],
) -> None:
    """As `_draw`, for a surface. `words` are its title, and the label of its colours."""
    index = str(coefficient.index)
    mesh, level = maps.Mesh(tables.stated.supports[index]), factors and look.reference is None
    at, options = mesh.axis.labels(mesh.points), (look.alpha, look.simultaneous and not level, 0)
    if factors is None:
        band = tables.bands([coefficient], at, *options, look.reference)
    else:
        band = levels.typical_band(tables, factors, index, *options, look.reference, at)
    clear = None if level else ((band["lower"] > 0) | (band["upper"] < 0)).to_numpy()
    values = (exponentiated(band) if look.exponentiate else band)["estimate"].to_numpy()
    own = panel.has_data()  # the user's boundaries keep their frame
    maps.draw_surface(panel, mesh, values, clear, look.exponentiate, words[1], style)
    title = words[0].replace(
        f" with {index}", " over the map" if mesh.axis.frame else f" with {index}"
    )
    panel.set_title(plots.text(title), fontsize=10)
    if not own:
        maps.map_axes(panel, mesh, look.label)


def _check_labels(results: VCMEstimates, chosen: Sequence[Coefficient], look: Look) -> None:
    stated = results._tables.stated
    known = [*stated.names, *(c.name for c in chosen), *stated.rows.indexes, stated.response.name]
    known += stated.encoder.index_codes
    known += list(results._columns or ()) if look.labels else []
    for name in look.labels:
        if name not in known:
            raise SemivaryError(
                f"labels names {name!r}, which the model does not have. {suggestion(name, known)}"
            )


def _finish_axis(
    panel: Axes, results: VCMEstimates, coefficient: Coefficient, look: Look, source: str | None
) -> None:
    """Show where the rows lie. `source` is the column whose units the axis is marked in."""
    stated, index = results._tables.stated, str(coefficient.index)
    if look.histogram and not read_lags(index):
        arms = horizontal.arms_of(results._inputs, look.histogram, coefficient.name, look.labels)
        horizontal.draw_histogram(panel, stated, index, arms)
        plots.index_axis(panel, stated.encoder.axes[index])
    else:
        _index_axis(panel, results._tables, index)
    if source:
        raw = results._inputs.frame[source].to_numpy()
        horizontal.mark_original_units(panel, stated, index, source, raw)
    if source or index in look.labels:
        panel.set_xlabel(plots.text(look.label(source or index)), fontsize=9)


def _index_axis(panel: Axes, tables: CurveTables, index: str) -> None:
    plots.index_axis(panel, tables.stated.encoder.axes[index], tables.stated.places(index))


def _no_effect_line(panel: Axes, look: Look) -> None:
    plots.zero_line(panel, float(look.exponentiate))


def _axis_label(results: VCMEstimates, look: Look, level: bool) -> str:
    """`level` is for a curve of the response itself, rather than of an effect."""
    unit, response = results._fit.family.scale_label, look.label(results.design.response.name)
    origin = str(look.reference).removesuffix(" 00:00:00")
    if look.exponentiate:
        ratio = results._ratio_label()
        name = f"{ratio} of {response}" if level and not look.derivative else f"{ratio} ratio"
        if look.reference is not None:
            return f"{ratio} ratio, against {origin}" if level else f"{name}, over that at {origin}"
        return name + ("", " per unit of the index", " per squared unit")[look.derivative]
    name = (response if level else "coefficient", "slope", "second derivative")[look.derivative]
    name += f", less that at {origin}" * (look.reference is not None)
    return name + f" ({unit})" * bool(unit)


def _title(tables: CurveTables, coefficient: Coefficient, look: Look, along: str) -> str:
    """Say that a curve varies only if its test does."""
    if read_lags(coefficient.index):
        return describe(coefficient)
    if coefficient.kind == "varying" and tables._test(coefficient)[0].pvalue >= look.alpha:
        return f"{coefficient.name}: no clear change with {along}"
    return describe(coefficient).replace(f" with {coefficient.index}", f" with {along}")


def _typical(results: VCMEstimates, coefficient: Coefficient) -> tuple[str, levels.Sum] | None:
    """A title and a sum to draw in place of an intercept, which is the mean at zero covariates."""
    stated, parts = results._tables.stated, list(coefficient.parts or [coefficient.name])
    if len(parts) > 1 or coefficient.parts.get(parts[0], 1) != 1 or parts[0] not in stated.names:
        return None
    term, name = stated.terms[stated.names.index(parts[0])], parts[0]
    if term.is_intercept:
        alone = len(stated.names) == 1
        means = levels.baseline(stated, results._case_counts)
        return "baseline" + ", at average covariates" * (not alone), means
    labels = all(stated.encoder.factors[code].levels for code in term.factors)
    own = [c for c in results._tables.coefficients if c.term == term.name]
    if not (term.by and labels and levels.coded_differences(results._tables, own)):
        return None
    sums = {} if results._columns is None else levels.level_sums(stated, results._inputs, term)
    found = [each for each in sums.values() if each[name]]
    return (f"{name}, at average covariates", found[0]) if len(found) == 1 else None


def _draw(
    panel: Axes,
    tables: CurveTables,
    coefficient: Coefficient,
    factors: levels.Sum | None,
    look: Look,
    style: dict[str, Any],
    number: int = 0,
    name: str | None = None,
) -> pd.DataFrame:
    """Draw a coefficient, or else the sum `factors` along its index. Return the widest band."""
    index = str(coefficient.index)

    def band(simultaneous: bool) -> pd.DataFrame:
        options = look.alpha, simultaneous, look.derivative, look.reference
        if factors is None:
            frame = tables.bands([coefficient], None, *options)
        else:
            frame = levels.typical_band(tables, factors, index, *options)
        return exponentiated(frame) if look.exponentiate else frame

    x = plots.positions(tables.stated.encoder.axes[index], tables.points(index, None))
    shade = plots.draw_band(panel, x, widest := band(False), number, name, **style).get_color()
    if look.simultaneous:
        widest = band(True)
        panel.fill_between(x, widest["lower"], widest["upper"], color=shade, alpha=0.12, lw=0)
    if look.exponentiate:
        plots.ratio_axis(panel)
    return widest


def _draw_residuals(
    panel: Axes, results: VCMEstimates, coefficient: Coefficient, band: pd.DataFrame, look: Look
) -> None:
    """Draw the curve plus what the residuals would add to it: by row, or within bins of rows."""
    tables, fitted, name = results._tables, results._fitted, str(coefficient.index)
    stated, family = tables.stated, fitted.fit.family
    if coefficient.name in stated.names:
        x = stated.rows.matrix[:, stated.names.index(coefficient.name)]
    elif len(coefficient.weights) == 1:
        ((j, weight),) = coefficient.weights.items()
        x = fitted.problem.x[:, j] / weight
    else:
        raise SemivaryError(f"{coefficient.name} is a contrast, which has no partial residuals.")
    index = stated.rows.indexes[name]
    working = family.working(fitted.problem.y, fitted.eta, fitted.noisy.precisions)
    curve = np.log(band["estimate"]) if look.exponentiate else band["estimate"]
    fit = np.interp(index, tables.points(name, None), curve)
    centre = np.ptp(x) > 0 and any(t.is_intercept and t.by == name for t in stated.terms)
    rows = np.arange(len(x)) if centre else np.flatnonzero(x)
    if not centre and np.ptp(x[rows]) == 0 and not family.is_discrete:
        at, values, sizes = index[rows], (fit + working.residual / np.where(x, x, 1))[rows], None
    else:
        count = int(np.clip(len(rows) // _FEWEST_ROWS, 1, _MOST_BINS))
        edges = np.quantile(index[rows], np.linspace(0, 1, count + 1)[1:-1])
        bins, weights = edges.searchsorted(index), working.weights
        if centre:
            means = np.bincount(bins, weights * x) / np.bincount(bins, weights).clip(1e-300)
            x = x - means[bins]
        information = np.bincount(bins, weights * x**2)
        kept = information > 1e-6 * information.max()
        sums = x * index, x * fit + working.residual
        at, values = (np.bincount(bins, weights * x * v)[kept] / information[kept] for v in sums)
        sizes = 4 + 30 * information[kept] / information.max()
    values = np.exp(values) if look.exponentiate else values
    marks = {} if sizes is None else {"s": sizes}
    places = plots.positions(stated.encoder.axes[name], at)
    plots.scatter(panel, places, values, color="0.35", zorder=0.5, **marks)
    low, high = np.quantile(values, [0.02, 0.98])
    panel.set_ylim(min(panel.get_ylim()[0], low), max(panel.get_ylim()[1], high))


def plot_differences(
    results: VCMEstimates, term: str | None, look: Look, ax: Any, style: dict[str, Any]
) -> Figure:
    """Draw the levels' curves together, and then their differences."""
    tables = results._tables
    terms = levels.factor_terms(tables.stated, term)
    if len(terms) > 1:
        names = listing(repr(each.name) for each in terms)
        raise SemivaryError(f"The terms {names} all have levels. Name one of them.")
    name, index = terms[0].name, str(terms[0].by)
    if index in tables.stated.supports:
        raise SemivaryError(
            f"Surfaces cannot be overlaid. Use plot({name!r}) to map each level's difference from "
            "the first, or bands(pairs=True) for every difference."
        )
    sums = levels.level_sums(tables.stated, results._inputs, terms[0])
    pairs = levels.pairs(tables, results._inputs, name)
    shown = pairs if len(sums) <= _ALL_PAIRS else pairs[: len(sums) - 1]
    factors = tables.stated.encoder.factors
    numeric = ":".join(code for code in terms[0].factors if not factors[code].levels)
    labels = [_axis_label(results, look, level) for level in (not numeric, False)]
    title = plots.titled(results.design, f"Curves of {name}, with {look.bands}")
    size = style.pop("figsize", None)
    figure, panels = plots.panels(1 + len(shown), title, ax=ax, figsize=size)
    plain = {k: v for k, v in style.items() if k not in ("color", "c", "label")}
    overlaid = Look(look.alpha, False, look.derivative, look.exponentiate, reference=look.reference)
    for k, (level, own) in enumerate(sums.items()):
        _draw(panels[0], tables, pairs[0], own, overlaid, plain, k, level)
    heading = f"effect of {numeric}" if numeric else "at average covariates"
    plots.label(panels[0], heading, y=labels[0])
    plots.legend(panels[0], ":".join(code for code in terms[0].factors if factors[code].levels))
    tests = tables.pair_tests(1, pairs)["pvalue"]
    named = zip(panels[1:], shown, itertools.combinations(sums, 2), strict=False)
    for panel, pair, (before, after) in named:
        band = _draw(
            panel, tables, pair, None, look, style if "c" in style else {"color": "0.25"} | style
        )
        _no_effect_line(panel, look)
        plots.frame_band(panel, band, look.exponentiate)
        chance = "p < 0.001" if tests[pair.name] < 0.001 else f"p = {tests[pair.name]:.3f}"
        heading = f"{after} {'over' if look.exponentiate else 'minus'} {before} ({chance})"
        plots.label(panel, heading, y=labels[1].replace("coefficient", "difference"))
    for panel in panels:
        _index_axis(panel, tables, index)
    return figure
