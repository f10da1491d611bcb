"""What a `VCMResults` shows: the parts of its summary, and its plot of the curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from semivary.errors import SemivaryError
from semivary.inference.dispersion import dispersion
from semivary.results import plots
from semivary.results.curves import Coefficient
from semivary.results.summary import Table, number, pvalue
from semivary.smoothing.kernel import KernelFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from semivary.results.vcm import VCMResults


def summary_parts(results: VCMResults, alpha: float) -> dict[str, Any]:
    """Return the arguments of `ModelSummary`, for a model with more to say to add to."""
    fit, family = results._fit, results._fit.family
    facts = results._data_facts()
    facts.insert(1, ("Family", f"{family.label}, {family.link_name} link"))
    facts += [
        *_cluster_facts(results),
        *_smoother_facts(results),
        ("Covariance", results._spec.label),
    ]
    notes = [f"Warning: {caution}" for caution in results._cautions]
    curves = _curve_tables(results)
    if curves:
        notes.append(
            "min and max span each curve over the data; edf is its effective degrees of freedom. "
            "A small P(constant) is evidence that the effect varies."
        )
    if fit.family.link_name != "identity":
        notes.append(f"Coefficients are on the {family.link_name} scale.")
    return {
        "title": "Semi-varying coefficient model",
        "facts": facts,
        "statistics": _statistics(results),
        "tables": [results._constants_table(alpha), *curves, *_variance_table(results)],
        "notes": notes,
    }


def _cluster_facts(results: VCMResults) -> list[tuple[str, str]]:
    design, fit = results.design, results._fit
    if design.rows.clusters is None or design.encoder.cluster_labels is None:
        return []
    sizes = np.bincount(design.rows.clusters)
    span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
    line = f"{len(sizes):,} of {design.encoder.cluster_labels.name}, with {span} rows each"
    if isinstance(fit, KernelFit) and fit.random:
        line += "; variances by moments"
    elif fit.random:
        line += f"; variances by {'REML' if fit.family.is_linear else 'Laplace REML'}"
    return [("Clusters", line)]


def _smoother_facts(results: VCMResults) -> list[tuple[str, str]]:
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
    if fit.curve_bandwidth != fit.bandwidth:
        bandwidth += f"; {axis.show_width(fit.curve_bandwidth)} for the curves"
    kind = "linear" if fit.window.degree else "constant"
    return [("Smoother", f"local {kind}, {fit.window.kernel} kernel"), ("Bandwidth", bandwidth)]


def _statistics(results: VCMResults) -> list[tuple[str, str]]:
    fit, problem = results._fit, results._fitted.problem
    rows = [("Effective df", f"{results.edf:.1f}")]
    if fit.family.name == "gaussian":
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
    rows += [
        ("Log-likelihood", f"{results.llf:.2f}"),
        ("AIC", f"{results.aic:.1f}"),
        ("BIC", f"{results.bic:.1f}"),
    ]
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


def _curve_tables(results: VCMResults) -> list[Table]:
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
            tests = [pvalue(test.pvalue) for test in fitted.tests[column]]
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


def _variance_table(results: VCMResults) -> list[Table]:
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
    if fit.family.name == "gaussian":
        rows.append(["Residual", number(fit.scale), number(np.sqrt(fit.scale)), ""])
    header = ["", "variance", "std dev", "correlations"][: 3 + (len(names) > 1)]
    return [Table("Variance components", header, [row[: len(header)] for row in rows])]


def plot_curves(results: VCMResults, terms: Any, alpha: float, simultaneous: bool) -> Figure:
    """Draw one panel per curve. By default, coefficients found to be zero are left out."""
    tables = results._tables
    chosen = [c for c in tables.select(terms, None) if terms is not None or c.kind != "zero"]
    if not chosen:
        raise SemivaryError("There is no curve to plot: every coefficient inside vc() is zero.")
    pointwise = tables.bands(chosen, None, alpha, False)
    whole = tables.bands(chosen, None, alpha, True) if simultaneous else None
    kind = "pointwise (dark) and simultaneous (light)" if simultaneous else "pointwise"
    link = results._fit.family.link_name
    title = f"Effects on {results.design.response.name}, with {100 * (1 - alpha):g}% {kind} bands"
    figure, panels = plots.panels(len(chosen), plots.titled(results.design, title))
    size = len(pointwise) // len(chosen)
    for k, (panel, coefficient) in enumerate(zip(panels, chosen, strict=True)):
        assert coefficient.index is not None
        axis, rows = tables.stated.encoder.axes[coefficient.index], slice(k * size, (k + 1) * size)
        x = plots.positions(axis, tables.points(coefficient.index, None))
        if whole is not None:
            limits = whole["lower"].iloc[rows], whole["upper"].iloc[rows]
            panel.fill_between(x, *limits, color=plots.colour(0), alpha=0.12, linewidth=0)
        plots.draw_band(panel, x, pointwise.iloc[rows])
        plots.zero_line(panel)
        plots.frame_band(panel, (pointwise if whole is None else whole).iloc[rows])
        plots.label(
            panel,
            describe(coefficient),
            y="coefficient" + (f" ({link} scale)" * (link != "identity")),
        )
        plots.index_axis(panel, axis, tables.stated.rows.indexes[coefficient.index])
    return figure
