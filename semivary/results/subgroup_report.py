"""What a `SubgroupAPLMResults` shows: its warnings, summary and plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from semivary.errors import listing
from semivary.results import plots
from semivary.results.curves import grid
from semivary.results.summary import ModelSummary, Table, number
from semivary.structure.subgroup.fusion import MAX_GROUPS
from semivary.structure.subgroup.starts import ROWS_PER_COEFFICIENT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from semivary.results.subgroup import SubgroupAPLMResults

#: Subgroups may just be a response's values if it has this few, or if one has this share of rows.
_FEW_VALUES, _HEAPED = 10, 0.25
#: Subgroups overlap badly if more than this share of subjects is expected to be misclassified.
_OVERLAP = 0.25
#: A subgroup's rows leave a coefficient open if they hold under this share of its information.
_UNDETERMINED = 1e-4


def cautions(results: SubgroupAPLMResults, most: int) -> list[str]:
    """Word what needs a second look. `most` is the number of subgroups that was allowed."""
    found = [] if results.converged else ["The fit did not converge. Raise maxiter."]
    if results.n_groups == 1:
        return found
    response, fitted = results.design.response, results._fitted
    counts = np.unique(response.values, return_counts=True)[1]
    if len(counts) <= _FEW_VALUES:
        found.append(
            f"{response.name} has only {len(counts)} values, so the subgroups may just be those "
            "values. They are no evidence of hidden kinds of subject."
        )
    elif counts.max() > _HEAPED * results.nobs:
        found.append(
            f"{response.name} has the same value in {counts.max():,} rows, so a subgroup may just "
            "be that value."
        )
    own = fitted.likelihood.sample.own
    members = (
        fitted.posterior
        if results.method == "mixture"
        else np.eye(results.n_groups)[fitted.labels].T
    )
    thin = [
        k
        for k, weights in enumerate(members, start=1)
        if min(weights.sum(), np.sum(fitted.labels == k - 1)) < ROWS_PER_COEFFICIENT * len(own)
        or np.linalg.eigvalsh((own * weights) @ own.T)[0] < _UNDETERMINED * weights.sum()
    ]
    if thin:
        found.append(
            f"The rows of subgroup{'s' * (len(thin) > 1)} {listing(thin)} are too few, or too "
            "alike, to determine all the terms inside subgroup(), so some of those estimates "
            "mean little. Use fewer subgroups, terms or basis functions."
        )
    if _misclassified(results) > _OVERLAP:
        found.append(
            f"The subgroups overlap: about {_misclassified(results):.0%} of subjects are expected "
            "to be in the wrong one. Use posterior rather than groups."
        )
    if results.n_groups == most and not results._count_fixed:
        found.append(f"The most subgroups allowed, {most}, were chosen. Try a larger max_groups.")
    return found


def _misclassified(results: SubgroupAPLMResults) -> float:
    table = results.separation
    return float(np.average(1 - table["certainty"], weights=table["subjects"]))


def summary(results: SubgroupAPLMResults, alpha: float) -> ModelSummary:
    tables = [
        results._constants_table(alpha, "Common coefficients"),
        _separation_table(results),
        _coefficient_table(results),
        _curve_table(results),
        *([_criterion_table(results)] if results.method == "mixture" else []),
    ]
    notes = [f"Warning: {caution}" for caution in results._cautions]
    if results.n_groups > 1:
        notes.append("certainty is the mean probability of a subgroup among those assigned to it.")
    if results.method == "mixture":
        notes.append(
            "Standard errors allow for uncertain membership, but take the number of subgroups, "
            "the basis and the law of the noise as given."
        )
    else:
        notes.append(
            "Standard errors and bands treat the fused subgroups as known, so they are too "
            "small. Those of method='mixture' allow for uncertain membership."
        )
    title = "Additive partially linear model with subgroups"
    facts = [*results._data_facts(), *_facts(results)]
    return ModelSummary(title, facts, _statistics(results), tables, notes)


def _facts(results: SubgroupAPLMResults) -> list[tuple[str, str]]:
    labels, facts = results.design.encoder.cluster_labels, []
    if labels is not None:
        facts.append(("Subjects", f"{len(labels):,} of {labels.name}, with random intercepts"))
    method, rule = "mixture likelihood", "BIC"
    if results._concave:
        method, rule = f"pairwise fusion with {results._concave.upper()}, refitted", "modified BIC"
    facts.append(("Method", method))
    how = "as given" if results._count_fixed else f"chosen by {rule}"
    facts.append(("Subgroups", f"{results.n_groups}, {how}"))
    if size := results._fit.expansion.n_basis:
        splines = f"cubic splines on quantile knots ({size} per curve)"
        facts.append(("Smoother", {2: "straight lines", 3: "parabolas"}.get(size, splines)))
    return [*facts, ("Noise", _noise(results))]


def _noise(results: SubgroupAPLMResults) -> str:
    noise, problem = results._fit.mixture.noise, results._fitted.problem
    parts = ["normal"]
    if noise.shape:
        parts = [
            f"skew t with {1 / noise.shape.tail:.1f} degrees of freedom, its right half "
            f"{np.exp(2 * noise.shape.skew):.2f} times as wide as its left"
        ]
    columns = results._fitted.likelihood.sample.noise_columns
    for j in sorted({problem.noise_sources[source][0] for source in noise.slopes}):
        used = [source for source in noise.slopes if problem.noise_sources[source][0] == j]
        logs = np.array([noise.slopes[source] for source in used]) @ columns[used]
        verb = "rises" if noise.slopes[used[0]] > 0 else "falls"
        if any(problem.noise_sources[source][1] > 1 for source in used):
            verb = "changes"
        name = results.design.terms[j].argument or problem.names[j]
        parts.append(f"its spread {verb} {np.exp(np.ptp(logs)):.1f}-fold along {name}")
    return "; ".join(parts)


def _statistics(results: SubgroupAPLMResults) -> list[tuple[str, str]]:
    rows = [("Coefficients", f"{results.edf:.0f}")]
    rows.append(("Residual std dev", number(np.sqrt(results.scale))))
    if results.design.rows.clusters is not None:
        rows.append(("Subject std dev", number(np.sqrt(results.cov_re.iloc[0, 0]))))
    if results.n_groups > 1:
        posterior = results._fitted.likelihood.posterior
        doubt = special.entr(posterior).sum(axis=0).mean() / np.log(results.n_groups)
        rows.append(("Expected misclassified", f"{_misclassified(results):.1%}"))
        rows.append(("Separation (1 - entropy)", f"{1 - doubt:.2f}"))
    return [
        *rows,
        ("Log-likelihood", f"{results.llf:.2f}"),
        ("AIC", f"{results.aic:.1f}"),
        ("BIC", f"{results.bic:.1f}"),
        ("Converged", "yes" if results.converged else "NO"),
    ]


def _separation_table(results: SubgroupAPLMResults) -> Table:
    rows = [
        [f"subgroup {k}", f"{share:.3f}", f"{count:,}", f"{certainty:.3f}"]
        for k, share, count, certainty in results.separation.itertuples()
    ]
    return Table("Subgroups", ["", "share", "subjects", "certainty"], rows * (len(rows) > 1))


def _coefficient_table(results: SubgroupAPLMResults) -> Table:
    values, errors = results.group_params, results.group_bse
    rows = [
        [f"{name}, subgroup {k}", number(values.at[name, k]), number(errors.at[name, k])]
        for name in values.index
        for k in values.columns
    ]
    return Table("Coefficients by subgroup", ["", "coef", "std err"], rows)


def _curve_table(results: SubgroupAPLMResults) -> Table:
    rows = []
    for j, term in enumerate(results.design.terms):
        if term.argument:
            points = grid(results.design.rows.indexes[term.argument])
            for k in range(results.n_groups if term.subgroup else 1):
                values = results._fitted.curve(j, points, k, True).centre
                name = f"{term.name}, {f'subgroup {k + 1}' if term.subgroup else 'common'}"
                rows.append([name, number(values.min()), number(values.max())])
    return Table("Curves, centred over all rows", ["", "min", "max"], rows)


def _criterion_table(results: SubgroupAPLMResults) -> Table:
    table, rows = results.criterion, []
    for count, row in table.iterrows():
        remark = "" if row["large_enough"] else "too few rows"
        if count == results.n_groups:
            remark = "given" if results._count_fixed else "chosen"
            remark += ", then made cubic" * bool(row["n_basis"] < results._fit.expansion.n_basis)
        elif not results._count_fixed and row["criterion"] < table["criterion"][results.n_groups]:
            remark = remark or "gain not convincing"
        figures = [f"{row['criterion']:.1f}", f"{row['llf']:.1f}", str(row["n_parameters"])]
        rows.append([str(count), *figures, row["errors"], remark])
    header = ["subgroups", "criterion", "log-lik", "parameters", "noise", ""]
    return Table("Criterion by number of subgroups", header, rows, text=(0, 4, 5))


def plot_curves(
    results: SubgroupAPLMResults, terms: Any, alpha: float, simultaneous: bool
) -> Figure:
    design, fitted = results.design, results._fitted
    if terms is None and not design.rows.indexes:
        return _plot_responses(results)
    chosen = results._curve_columns(None, False, terms)
    bands = results.bands(None, alpha, simultaneous, terms=terms, centred=False)
    kind = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} bands"
    figure, panels = plots.panels(
        len(chosen), plots.titled(results.design, f"Subgroups, with {kind}")
    )
    residuals = fitted.assigned(fitted.likelihood.residuals)
    for panel, (index, column) in zip(panels, chosen.items(), strict=True):
        axis, z, name = design.encoder.axes[index], design.rows.indexes[index], design.names[column]
        partial = residuals.copy()
        for k in range(results.n_groups):
            own = fitted.labels == k
            partial[own] += fitted.curve(column, z[own], k, False).centre
            if own.any():
                plots.scatter(panel, plots.positions(axis, z[own]), partial[own], k)
            band = bands[(bands["group"] == k + 1) & (bands["term"] == name)]
            plots.draw_band(panel, plots.positions(axis, grid(z)), band, k, f"subgroup {k + 1}")
        margin = 0.08 * np.ptp(partial)
        panel.set_ylim(partial.min() - margin, partial.max() + margin)
        title = name + ", common" * (not design.terms[column].subgroup)
        plots.label(panel, title, y=f"{design.response.name}, other terms at their mean")
        plots.index_axis(panel, axis)
    _legend(figure, results.n_groups)
    return figure


def _legend(figure: Figure, count: int) -> None:
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside lower center", ncols=min(count, 4), fontsize=9, frameon=False
    )


def _plot_responses(results: SubgroupAPLMResults) -> Figure:
    fitted, name = results._fitted, results.design.response.name
    figure, (panel,) = plots.panels(1, plots.titled(results.design, "Subgroups"))
    left = fitted.mixture.shares @ fitted.likelihood.residuals
    groups = range(results.n_groups)
    panel.hist(
        [left[fitted.labels == k] for k in groups],
        bins=30,
        stacked=True,
        color=[plots.colour(k) for k in groups],
        label=[f"subgroup {k + 1}" for k in groups],
    )
    plots.label(panel, x=f"{name} less the mixture mean", y="rows")
    _legend(figure, results.n_groups)
    return figure


def plot_criterion(results: SubgroupAPLMResults) -> Figure:
    table, fusion = results.criterion.reset_index(), results.method == "fusion"
    table = table[table["n_groups"] <= max(MAX_GROUPS, 2 * results.n_groups)] if fusion else table
    chosen = table["chosen"] if fusion else table["n_groups"] == results.n_groups
    figure, (panel,) = plots.panels(
        1, plots.titled(results.design, "Choice of the number of subgroups")
    )
    panel.plot(table["n_groups"], table["criterion"], "o-", color=plots.colour(0), markersize=4)
    point = table.loc[chosen, "n_groups"], table.loc[chosen, "criterion"]
    name = "given" if results._count_fixed else "chosen"
    panel.plot(*point, "o", color=plots.colour(1), markersize=9, label=name)
    panel.set_xticks(range(1, table["n_groups"].max() + 1))
    panel.legend(fontsize=9, frameon=False)
    plots.label(panel, x="subgroups", y="modified BIC along the path" if fusion else "criterion")
    return figure


def plot_posterior(results: SubgroupAPLMResults) -> Figure:
    fitted = results._fitted
    figure, panels = plots.panels(
        results.n_groups, plots.titled(results.design, "Certainty of membership")
    )
    for k, panel in enumerate(panels):
        panel.hist(fitted.posterior[k, fitted.labels == k], 20, range=(0, 1), color=plots.colour(k))
        plots.label(panel, f"assigned to subgroup {k + 1}", "probability of being in it", "rows")
    return figure


def plot_diagnostics(results: SubgroupAPLMResults) -> Figure:
    design, fitted = results.design, results._fitted
    errors = fitted.assigned(fitted.likelihood.errors) * fitted.mixture.noise.scale
    means = design.response.values - fitted.assigned(fitted.likelihood.residuals)
    residuals = errors / np.sqrt(results.scale)
    return plots.plot_diagnostics(design, means, residuals, "standardised residual")
