"""The summary of a subgroup model."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from semivary.models.subgroup.estimates import SubgroupEstimates
from semivary.results.curves import grid
from semivary.results.summary import Table, number


def summary_parts(results: SubgroupEstimates, alpha: float) -> dict[str, Any]:
    tables = [
        results._constants_table(alpha, "Common coefficients"),
        _separation_table(results),
        _coefficient_table(results),
        _curve_table(results),
        *([_criterion_table(results)] if results.method == "mixture" else []),
    ]
    notes = []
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
    return dict(
        title=title, facts=facts, statistics=_statistics(results), tables=tables, notes=notes
    )


def _facts(results: SubgroupEstimates) -> list[tuple[str, str]]:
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


def _noise(results: SubgroupEstimates) -> str:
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


def _statistics(results: SubgroupEstimates) -> list[tuple[str, str]]:
    rows = [("Coefficients", f"{results.edf:.0f}")]
    rows.append(("Residual std dev", number(np.sqrt(results.scale))))
    if results.design.rows.clusters is not None:
        rows.append(("Subject std dev", number(np.sqrt(results.cov_re.iloc[0, 0]))))
    if results.n_groups > 1:
        posterior = results._fitted.likelihood.posterior
        doubt = special.entr(posterior).sum(axis=0).mean() / np.log(results.n_groups)
        rows.append(("Expected misclassified", f"{results._misclassified:.1%}"))
        rows.append(("Separation (1 - entropy)", f"{1 - doubt:.2f}"))
    converged = ("Converged", "yes" if results.converged else "NO")
    return [*rows, *results._likelihood_statistics(), converged]


def _separation_table(results: SubgroupEstimates) -> Table:
    rows = [
        [f"subgroup {k}", f"{share:.3f}", f"{count:,}", f"{certainty:.3f}"]
        for k, share, count, certainty in results.separation.itertuples()
    ]
    return Table("Subgroups", ["", "share", "subjects", "certainty"], rows * (len(rows) > 1))


def _coefficient_table(results: SubgroupEstimates) -> Table:
    values, errors = results.group_params, results.group_bse
    rows = [
        [f"{name}, subgroup {k}", number(values.at[name, k]), number(errors.at[name, k])]
        for name in values.index
        for k in values.columns
    ]
    return Table("Coefficients by subgroup", ["", "coef", "std err"], rows)


def _curve_table(results: SubgroupEstimates) -> Table:
    rows = []
    for j, term in enumerate(results.design.terms):
        if term.argument:
            points = grid(results.design.rows.indexes[term.argument])
            for k in range(results.n_groups if term.subgroup else 1):
                values = results._fitted.curve(j, points, k, True).centre
                name = f"{term.name}, {f'subgroup {k + 1}' if term.subgroup else 'common'}"
                rows.append([name, number(values.min()), number(values.max())])
    return Table("Curves, centred over all rows", ["", "min", "max"], rows)


def _criterion_table(results: SubgroupEstimates) -> Table:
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
