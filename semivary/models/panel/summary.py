"""The summary of a panel model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from semivary.errors import listing
from semivary.formula.units import NICKELL
from semivary.models.panel.estimates import TOO_SHORT, PanelEstimates
from semivary.models.panel.inference.shrunk import ShrunkInference
from semivary.models.panel.search.slopes import POWER
from semivary.models.panel.shrunk.fit import ShrunkFit
from semivary.models.panel.shrunk.noise import DRIFT, SLOPES
from semivary.models.panel.solve.slots import G_SLOTS, is_a, is_g
from semivary.results.checks import failure_notes
from semivary.results.forecast.history import lags_response
from semivary.results.levels import unit_levels_check
from semivary.results.noise import weighting_words
from semivary.results.summary import Table, number, pvalue

#: The summary names this many units of a group.
_MOST_NAMED = 30


def summary_parts(results: PanelEstimates, alpha: float) -> dict[str, Any]:
    """Return the arguments of `ModelSummary`."""
    coding = results._coding
    facts = [
        *results._data_facts(),
        *[("Family", _family(results))] * coding.counts,
        ("Clusters", results._cluster_sizes()),
        *[("Absorbed", f"a fixed level for each {coding.units.name}")] * coding.panel.absorbed,
        ("Groups", _groups(results)),
        ("Smoother", _smoother(results)),
        ("Noise", repr(results.noise)),
    ]
    if isinstance(fit := results._fit, ShrunkFit) and (
        fit.noise.weights_rows or fit.noise.filters_rows
    ):
        facts.append(("Weighting", weighting_words(fit.noise)))
    statistics = [
        ("Effective df", f"{results.edf:.1f}"),
        ("Dispersion", number(results.scale))
        if coding.counts
        else ("Residual std dev", number(np.sqrt(results.scale))),
        ("R-squared", f"{results.rsquared:.3f}"),
        *results._likelihood_statistics() * bool(np.isfinite(results.llf)),
    ]
    variances = _variances(results)
    rows = [[name, number(value), number(np.sqrt(value))] for name, value in variances.items()]
    return {
        "title": "Varying-coefficient additive panel model",
        "facts": facts,
        "statistics": statistics + [("Converged", "NO")] * (not results.converged),
        "tables": [
            results._constants_table(alpha),
            _members(results, is_a, f"Groups of the curves a({coding.index})"),
            _members(results, is_g, "Groups of the curves g"),
            Table("Variance components", ["", "variance", "std dev"], rows),
        ],
        "notes": _notes(results) + failure_notes(unit_levels_check(results, results._family)),
    }


def _groups(results: PanelEstimates) -> str:
    """What was split, term by term."""
    coding, how, split, whole = results._coding, results._grouping, [], []
    counts = np.array([len(np.unique(column)) for column in results._fit.labels.T]).reshape(-1, 2)
    for name, (a, g) in zip(coding.names, counts, strict=True):
        parts = [f"{a} of a({coding.index})"] * int(a > 1) + [f"{g} of g"] * int(g > 1)
        split += [f"{' and '.join(parts)} in {name}"] * bool(parts)
        whole += [name] * (not parts)
    if not split:
        return f"none{' ' if how.startswith('found') else ', '}{how}"
    return f"{'; '.join(split + [f'none in {listing(whole)}'] * bool(whole))}; {how}"


def _family(results: PanelEstimates) -> str:
    family = results._family
    alpha = "" if family.alpha is None else f", alpha = {number(family.alpha)}"
    return f"{family.label}, log link{alpha}"


def _variances(results: PanelEstimates) -> dict[str, float]:
    """The random parts, each as its variance over the fitted rows."""
    coding, estimates, unit = results._coding, results._estimates, results._coding.units.name
    variances = {f"{unit}: Intercept": results.cov_re.iloc[0, 0]} if results._effects else {}
    if isinstance(estimates, ShrunkInference):
        own, noise, square = (
            estimates.fitter.own,
            estimates.stated.fit.noise,
            float(coding.y.width) ** 2,
        )
        parts = square * noise.own * np.bincount(own.part, np.mean(own.fitted**2, axis=0))
        names = [f"{unit}: own trend", *(f"{unit}: own slope in {x}" for x in coding.arguments)]
        names.append(f"{coding.time_name}: shock")
        sizes = [parts[DRIFT:SLOPES].sum(), *parts[SLOPES:], square * noise.shock]
        variances |= {name: size for name, size in zip(names, sizes, strict=True) if size}
    return variances if coding.counts else variances | {"Residual": results.scale}


def _smoother(results: PanelEstimates) -> str:
    bases = results._fit.bases
    sizes = f"{bases[0].size} for {results._coding.index}"
    if results._coding.smooth.any():
        sizes += f", {max(basis.size for basis in bases[G_SLOTS])} for g"
    if results.method == "threshold":
        return f"cubic splines ({sizes}), variances by moments"
    if isinstance(results._estimates, ShrunkInference):
        return f"cubic splines ({sizes}); a shrunk to a constant, g to a line, and groups together"
    return f"penalised cubic splines ({sizes}), smoothing by REML"


def _members(results: PanelEstimates, kind: Callable[[int], bool], title: str) -> Table:
    """Each group's units. The default fit's curves are tested too, which costs little."""
    curves, rows = results._curves, []
    tested = isinstance(results._estimates, ShrunkInference)
    for slot in filter(kind, curves.slots(None, None)[1:]):
        for k, curve in enumerate(curves.curves_in(slot)):
            members = results._estimates.members(slot, curve)
            names = "all" if members.all() else listing(results._coding.units[members], _MOST_NAMED)
            test = [pvalue(results._slot_tests(slot)[curve].pvalue)] if tested else []
            term = "" if k else curves.term(slot)
            rows.append([term, str(curves.numbers[curve]), f"{members.sum():,}", *test, names])
    test = ["P(constant)" if kind is is_a else "P(zero)"] * tested
    return Table(title, ["", "group", "units", *test, "members"], rows, text=(0, 3 + tested))


def _missed(results: PanelEstimates) -> list[str]:
    """How large a difference the search could have missed, beside the slope that it fitted."""
    coding, sizes = results._coding, []
    for name, size in (results._detectable or {}).items():
        if not np.isfinite(size):
            return ["With so few units, even a large difference between groups can be missed."]
        term = coding.names.index(name)
        a, g = results._estimates.splines.curve_values(results._fit.local)[2 * term : 2 * term + 2]
        x = coding.panel.arguments[:, term]
        x, g = (v - coding.panel.means(v)[coding.panel.unit] for v in (x, g))
        slope = (a * g) @ x / (x @ x) * coding.y.width / coding.x.width[term]
        sizes.append(
            f"{number(size, 2)} in {coding.arguments[term]} (typical slope {number(slope, 2)})"
        )
    return [
        f"Groups could have been missed: two halves of the units are found {POWER:.0%} of the time "
        f"only if their slopes differ by about {listing(sizes, len(sizes))}."
    ] * bool(sizes)


def _notes(results: PanelEstimates) -> list[str]:
    curves, estimates = results._curves, results._estimates
    notes = [
        f"Each term is a({results._coding.index}) times g of its covariate. Standard errors, "
        "tests and bands take the groups as known."
    ]
    if results._grouping.startswith("found") and np.ptp(results._fit.labels, axis=0).any():
        notes.append("stability() shows how firm each unit's membership is.")
    notes += _missed(results)
    if results._grouping == TOO_SHORT:
        fewest = results._options.fewest_rows(results._coding.smooth, False)
        notes.append(f"Telling groups apart takes at least two units with {fewest} usable rows.")
    if results._coding.panel.absorbed and lags_response(results.design):
        notes.append(NICKELL)
    if results.noise._noise.correlation:
        notes.append(
            "The residuals and R-squared leave in the serial errors, which predictions at other "
            "times and forecasts use."
        )
        if lags_response(results.design):
            notes.append(
                "A lagged response and serial errors can stand in for each other. Forecasts use "
                "both, but the lag's curves show only its part of the memory."
            )
    slots = curves.slots(None, None)[1:]
    if sum(len(curves.curves_in(s)) for s in slots) > len(np.unique(results._fit.labels[:, slots])):
        notes.append("A group number that appears in two terms is one curve, which they share.")
    centred = [
        curves.term(s)
        for s in slots
        if is_g(s) and not all(estimates.divisor(curve)[2] for curve in curves.curves_in(s))
    ]
    if centred:
        notes.append(
            f"In {listing(centred)}, an a that averages nearly zero is scaled to a root mean "
            "square of one, rather than to a mean of one."
        )
    return notes
