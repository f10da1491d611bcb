"""The summary of a semi-varying coefficient model."""

from __future__ import annotations

from typing import Any

import numpy as np

from semivary.models.vcm.curves import Coefficient
from semivary.models.vcm.estimates import VCMEstimates
from semivary.noise.dispersion import dispersion
from semivary.results.summary import Table, number, pvalue
from semivary.smoothing.kernel import KernelFit


def summary_parts(results: VCMEstimates, alpha: float) -> dict[str, Any]:
    """Return the arguments of `ModelSummary`, for a model with more to say to add to."""
    family = results._fit.family
    facts = results._data_facts()
    facts.insert(1, ("Family", f"{family.label}, {family.link_name} link"))
    if results._variance_design:
        facts.append(("Variance", results._variance_design.formula.partition("~")[2].strip()))
    facts += [
        *_cluster_facts(results),
        *_smoother_facts(results),
        *[("Noise", str(results.noise))]
        * (results._noise.mode != "independent" or results.noise.adopted),
        ("Covariance", results._spec.label),
    ]
    notes = []
    curves = _curve_tables(results)
    if curves:
        notes.append(
            "min and max span each curve over the data; edf is its effective degrees of freedom. "
            "A small P(constant) is evidence that the effect varies."
        )
    if family.scale_label:
        notes.append(f"Coefficients are on the {family.scale_label}.")
    return {
        "title": "Semi-varying coefficient model",
        "facts": facts,
        "statistics": _statistics(results),
        "tables": [results._constants_table(alpha), *curves, *_variance_table(results)],
        "notes": notes,
    }


def _cluster_facts(results: VCMEstimates) -> list[tuple[str, str]]:
    if results.design.rows.clusters is None:
        return []
    fit, line = results._fit, results._cluster_sizes()
    if isinstance(fit, KernelFit) and fit.random:
        line += "; variances by moments"
    elif fit.random:
        line += f"; variances by {'REML' if fit.family.is_linear else 'Laplace REML'}"
    return [("Clusters", line)]


def _smoother_facts(results: VCMEstimates) -> list[tuple[str, str]]:
    fit, indexes = results._fit, results._fitted.indexes
    if not indexes:
        return []
    if not isinstance(fit, KernelFit):
        sizes = sorted({basis.size for basis in fit.layout.bases})
        count = str(sizes[0]) if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        return [("Smoother", f"penalised cubic splines ({count} per curve), smoothing by REML")]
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
    kind = "linear" if fit.window.degree else "constant"
    return [("Smoother", f"local {kind}, {fit.window.kernel} kernel"), ("Bandwidth", bandwidth)]


def _statistics(results: VCMEstimates) -> list[tuple[str, str]]:
    fit, problem = results._fit, results._fitted.problem
    rows = [("Effective df", f"{results.edf:.1f}")]
    if fit.family.is_normal:
        rows.append(("Residual std dev", number(np.sqrt(fit.scale))))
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
    if coefficient.name == f"s({coefficient.index})":
        return f"{coefficient.name}, centred"
    return f"{coefficient.name} varies with {coefficient.index}"


def _curve_tables(results: VCMEstimates) -> list[Table]:
    tables, fitted, built = results._tables, results._fitted, []
    for index in tables.indexes:
        chosen = [c for c in tables.coefficients if c.index == index and c.kind == "varying"]
        if not chosen:
            continue
        points, axis = tables.points(index, None), tables.stated.encoder.axes[index]
        rows, terms = [], [c.term for c in chosen]
        for k, (coefficient, values) in enumerate(
            zip(chosen, tables.values(chosen, points, True).T, strict=True)
        ):
            column = min(coefficient.weights)
            tests = [
                pvalue(test.pvalue)
                for test in tables._test(*(c for c in chosen if c.term == coefficient.term))
            ]
            size = [
                number(values.min()),
                number(values.max()),
                f"{fitted.fit.column_edf[column]:.1f}",
            ]
            joint = terms.count(coefficient.term) > 1
            rows.append([describe(coefficient), *size, *(["", ""] if joint else tests)])
            if joint and coefficient.term not in terms[k + 1 :]:
                rows.append([f"  {coefficient.term}, jointly", "", "", "", *tests])
        span = f"from {axis.show(points[0])} to {axis.show(points[-1])}"
        title = f"Varying coefficients, for {index} {span}"
        built.append(Table(title, ["", "min", "max", "edf", "P(constant)", "P(zero)"], rows))
    return built


def _variance_table(results: VCMEstimates) -> list[Table]:
    fit = results._fit
    if fit.random is None:
        return []
    covariance, names = fit.random.covariance, results.design.random_names
    sd, label = np.sqrt(covariance.diagonal()), results.random_effects.index.name
    rows = []
    for i, name in enumerate(names):
        pairs = [
            f"{covariance[i, j] / (sd[i] * sd[j]):.2f}" if sd[i] * sd[j] else "-" for j in range(i)
        ]
        rows.append([f"{label}: {name}", number(sd[i] ** 2), number(sd[i]), " ".join(pairs)])
    if fit.family.is_normal:
        rows.append(["Residual", number(fit.scale), number(np.sqrt(fit.scale)), ""])
    header = ["", "variance", "std dev", "correlations"][: 3 + (len(names) > 1)]
    return [Table("Variance components", header, [row[: len(header)] for row in rows])]
