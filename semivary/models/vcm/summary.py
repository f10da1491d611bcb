"""The summary of a semi-varying coefficient model."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from semivary.errors import listing
from semivary.formula.distributed import read_lags
from semivary.formula.pairs import unbracketed
from semivary.kernel.fit import KernelFit
from semivary.models.vcm.absorbed import absorbed_facts, absorbed_notes
from semivary.models.vcm.bends import bend_advice
from semivary.models.vcm.checks import concurvity_check
from semivary.models.vcm.clusters import describe_clusters, variance_tables
from semivary.models.vcm.curves import Coefficient
from semivary.models.vcm.estimates import VCMEstimates
from semivary.models.vcm.levels import coded_differences
from semivary.models.vcm.steps import single_changes
from semivary.models.vcm.survey import survey_facts
from semivary.noise.dispersion import dispersion
from semivary.results.checks import failure_notes
from semivary.results.noise import weighting_words
from semivary.results.summary import Table, number, pvalue
from semivary.results.tidy import Row, constant_row, constant_rows

#: A term's curves are tested one by one only up to this many, since each test is a refit.
_MOST_TESTED = 12
_DIFFERENCES = "differences"


def summary_parts(results: VCMEstimates, alpha: float) -> dict[str, Any]:
    """Return the arguments of `ModelSummary`, for a model with more to say to add to."""
    family = results._fit.family
    facts = results._data_facts()
    facts.insert(1, ("Family", f"{family.label}, {family.link_name} link"))
    if results._variance_design:
        facts.append(("Variance", results._variance_design.formula.partition("~")[2].strip()))
    facts += [
        *absorbed_facts(results.design, results._spec),
        *(results._instruments.facts() if results.design.instruments else []),
        *survey_facts(results.design),
        *_cluster_facts(results),
        *_smoother_facts(results),
        *[("Noise", str(results.noise))]
        * (results._noise.mode not in ("independent", "survey") or results.noise.adopted),
        *_reweighting_facts(results),
        ("Covariance", results._spec.label),
    ]
    notes = []
    curves = _curve_tables(results)
    if curves:
        notes.append(
            "min and max span each curve over the data; edf is its effective degrees of freedom. "
            "A small P(constant) is evidence that the effect varies."
        )
    if any(row[0].endswith(_DIFFERENCES) for table in curves for row in table.rows):
        notes.append(
            f"In a row for {_DIFFERENCES}, a small P(zero) says that the levels' curves differ, "
            "and a small P(constant) that they are not parallel. See plot_differences()."
        )
    if doubts := results._doubts:
        notes += [f"Caution: {doubt}. {bend_advice([doubt])}" for doubt in doubts]
    if once := [results._fitted_names[j] for j in single_changes(results._fitted)]:
        notes.append(
            f"Caution: {listing(once)} change{'s' * (len(once) == 1)} only once along "
            f"{results._noise.time_name}. Such an effect rests on that one jump, and takes in "
            "whatever else happened then, which no test can allow for."
        )
    if (overlap := concurvity_check(results)) and not overlap.ok:
        notes.append(f"Strong concurvity: {overlap.evidence}. See check().")
    notes += absorbed_notes(results._stated_design, results._spec)
    notes += failure_notes(results._cycle_check) + failure_notes(results._levels_check)
    curves += [results._instruments.table()] if results.design.instruments else []
    if family.target:
        notes.append(f"Coefficients and predictions are of the {family.target}, not the mean.")
    if family.scale_label:
        notes.append(f"Coefficients are on the {family.scale_label}{_whose_effects(results)}.")
    return {
        "title": "Semi-varying coefficient model",
        "facts": facts,
        "statistics": _statistics(results),
        "tables": [_constants_table(results, alpha), *curves, *variance_tables(results._fitted)],
        "notes": notes,
    }


def _whose_effects(results: VCMEstimates) -> str:
    """Under a nonlinear link, an effect within clusters is not the one on the population."""
    if results._fit.random is not None:
        return (
            ", and are cluster-specific: they compare rows with the same random effects. For the "
            "population's means, pass random_effects='average' to predict() or get_margeff()"
        )
    averaged = results.design.rows.clusters is not None and not results.design.absorbed
    return ", and are population-averaged" * averaged


def _reweighting_facts(results: VCMEstimates) -> list[tuple[str, str]]:
    noise, fit = results._noise, results._fit
    line = weighting_words(noise)
    if isinstance(fit, KernelFit) and not (noise.weights_rows and fit.family.weights_reshape):
        line += ", in the spline behind the tests only"
    return [("Weighting", line)] * (noise.weights_rows or noise.filters_rows)


def _constants_table(results: VCMEstimates, alpha: float) -> Table:
    table = results._constants_table(alpha)
    short = dict(zip(results.design.names, results._fitted_names, strict=True))
    return replace(table, rows=[[short.get(name, name), *rest] for name, *rest in table.rows])


def _cluster_facts(results: VCMEstimates) -> list[tuple[str, str]]:
    if results.design.rows.clusters is None:
        return []
    fit, line = results._fit, describe_clusters(results.design)
    if isinstance(fit, KernelFit) and fit.variances:
        line += "; variances by moments"
    elif fit.integrated:
        line += "; by adaptive quadrature"
    elif fit.random:
        line += f"; variances by {'REML' if fit.family.is_linear else 'Laplace REML'}"
    return [("Clusters", line)]


def _smoother_facts(results: VCMEstimates) -> list[tuple[str, str]]:
    fit, indexes = results._fit, results._fitted.indexes
    if not indexes:
        return []
    if not isinstance(fit, KernelFit):
        sizes = sorted(set(fit.layout.sizes[fit.layout.columns.curves]))
        count = str(sizes[0]) if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        kind = f"cubic splines ({count} per curve)"
        if results.design.supports:
            curves = " and splines" * (len(results.design.supports) < len(indexes))
            kind = f"surfaces{curves} ({count} functions each)"
        return [("Smoother", f"penalised {kind}, smoothing by REML")]
    axis, left_out = results.design.encoder.axes[indexes[0]], "one"
    if results.design.rows.clusters is not None:
        left_out = "one-cluster"
    bandwidth = f"{axis.show_width(fit.bandwidth)}, "
    bandwidth += f"by leave-{left_out}-out cross-validation" if fit.search else "fixed"
    if fit.search and results._noise.correlation and results.design.rows.clusters is None:
        bandwidth = (
            f"{axis.show_width(fit.bandwidth)}, nearest to the spline fit under serial errors"
        )
    if fit.curve_bandwidth != fit.bandwidth:
        bandwidth += f"; {axis.show_width(fit.curve_bandwidth)} for the curves"
    if widened := np.sum(fit.widths(results._fitted.problem.indexes[0]) > fit.bandwidth):
        bandwidth += f"; wider at {widened:,} row{'s' * int(widened > 1)} where data are thin"
    kind = "linear" if fit.window.degree else "constant"
    return [("Smoother", f"local {kind}, {fit.window.kernel} kernel"), ("Bandwidth", bandwidth)]


def _statistics(results: VCMEstimates) -> list[tuple[str, str]]:
    fit, problem = results._fit, results._fitted.problem
    rows = [("Effective df", f"{results.edf:.1f}")]
    if fit.family.is_normal:
        rows.append(("Residual std dev", number(np.sqrt(fit.scale))))
    elif shape := fit.family.statistics(problem.y, results._mean, results.deviance):
        rows += [(name, number(value)) for name, value in shape.items()]
    else:
        rows.append(("Deviance", number(results.deviance, 5)))
        if fit.free_scale or fit.scale != 1:
            rows.append(("Scale (estimated)" if fit.free_scale else "Scale", number(fit.scale)))
        elif (ratio := dispersion(problem, fit)) is not None:
            rows.append(("Pearson dispersion", number(ratio, 3)))
    if not np.isnan(results.rsquared):
        label = "R-squared" if results._has_level else "R-squared (uncentred)"
        rows.append((label, f"{results.rsquared:.3f}"))
    if fit.family.alpha is not None:
        rows.append(
            (
                f"alpha ({'estimated' if fit.family.estimate_alpha else 'fixed'})",
                number(fit.family.alpha),
            )
        )
    if isinstance(fit, KernelFit):
        rows.append(("CV score", number(fit.cv_score)))
    rows += results._likelihood_statistics()
    return rows + [("Converged", "yes" if fit.converged else "NO")] * (
        not fit.family.is_linear or not fit.converged
    )


def describe(coefficient: Coefficient) -> str:
    """Say in words what a curve is, since mgcv's ``by=`` means the opposite."""
    if coefficient.kind != "varying":
        return f"{coefficient.name} is {coefficient.kind}"
    if read_lags(coefficient.index):
        return f"{coefficient.name}, by lag"
    if coefficient.name.endswith(f"s({unbracketed(str(coefficient.index))})"):
        return f"{coefficient.name}, centred"
    return f"{coefficient.name} varies with {coefficient.index}"


def _curve_tables(results: VCMEstimates) -> list[Table]:
    tables, built = results._tables, []
    for index in tables.indexes:
        terms = [own for own in tables.by_term().values() if own[0].index == index]
        if not terms:
            continue
        points, axis = tables.points(index, None), tables.stated.encoder.axes[index]
        rows = [row for own in terms for row in _term_rows(results, own)]
        span = f"from {axis.show(points[0])} to {axis.show(points[-1])}"
        if axis.period:
            span = "over one cycle" if axis.calendar else f"{span}, joined up"
        title = f"Varying coefficients, for {axis.name if read_lags(index) else index} {span}"
        title = f"Varying coefficients, over {index}" if points.ndim == 2 else title
        built.append(Table(title, ["", "min", "max", "edf", "P(constant)", "P(zero)"], rows))
    return built


def _term_rows(results: VCMEstimates, own: list[Coefficient]) -> list[list[str]]:
    tables, rows = results._tables, []
    differences = coded_differences(tables, own) if len(own) > 1 else []
    singly = len(own) == 1 or (differences and len(own) <= _MOST_TESTED)
    values = tables.values(own, tables.points(str(own[0].index), None), True)
    for coefficient, curve in zip(own, values.T, strict=True):
        edf = results._fit.column_edf[min(coefficient.weights)]
        tests = [pvalue(test.pvalue) for test in tables._test(coefficient)] if singly else ["", ""]
        rows.append(
            [describe(coefficient), *map(number, (curve.min(), curve.max())), f"{edf:.1f}", *tests]
        )
    if len(own) > 1:
        tests = [pvalue(test.pvalue) for test in tables._test(*differences or own)]
        label = _DIFFERENCES if differences else "jointly"
        rows.append([f"  {own[0].term}, {label}", "", "", "", *tests])
    return rows


def tidy_rows(results: VCMEstimates, alpha: float) -> list[Row]:
    """The rows of ``tidy()``: every stated coefficient, in its own units."""
    tables, constants, rows = results._tables, constant_rows(results, alpha), []
    sizes = Counter(c.term for c in tables.coefficients)
    for c in tables.coefficients:
        if results.design.absorbed and c.name == "Intercept" and c.kind == "constant":
            continue
        row: Row = {"estimate": 0.0}
        if c.kind == "varying":
            curve = tables.values([c], tables.points(str(c.index), None), True)
            row = {"by": c.index, "min": curve.min(), "max": curve.max()}
            if sizes[c.term] <= _MOST_TESTED:
                row["pvalue_constant"], row["pvalue"] = (test.pvalue for test in tables._test(c))
        elif c.weights:
            ((j, factor),) = c.weights.items()
            row = constants[results.design.names[j]]
            row = row | {key: factor * row[key] for key in ("estimate", "se", "lower", "upper")}
            if error := tables.own_error(c):
                row = constant_row(c.name, row["estimate"], *error, alpha)
        rows.append(row | {"term": c.name, "kind": c.kind})
    return rows
