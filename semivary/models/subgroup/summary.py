"""The summary of a subgroup model."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from semivary.errors import listing
from semivary.formula.units import NICKELL
from semivary.models.subgroup.effects import effect_names
from semivary.models.subgroup.estimates import SubgroupEstimates
from semivary.models.subgroup.membership import membership_text
from semivary.models.subgroup.mixture.criterion import LEAST_GAIN
from semivary.results.checks import failure_notes
from semivary.results.curves import grid
from semivary.results.forecast.history import lags_response
from semivary.results.levels import unit_levels_check
from semivary.results.summary import Table, number, pvalue
from semivary.terms.spline import ORDER


def summary_parts(results: SubgroupEstimates, alpha: float) -> dict[str, Any]:
    tables = [
        results._constants_table(alpha, "Common coefficients"),
        _separation_table(results),
        *([_membership_table(results, alpha)] if results._trait_names else []),
        _coefficient_table(results),
        _curve_table(results),
        _effects_table(results),
        *([_criterion_table(results)] if results.method == "mixture" else []),
    ]
    notes = []
    if results.n_groups > 1:
        notes.append("certainty is the mean probability of a subgroup among those assigned to it.")
    if rivals := results._rival_counts:
        notes.append(
            f"The data support {listing(sorted([results.n_groups, *rivals]))} subgroups about "
            "equally well. Compare them with n_groups=, and see stability()."
        )
    notes += _criterion_notes(results)
    notes += [NICKELL] * (results._fitted.problem.absorbed and lags_response(results.design))
    if results._trait_names and "icl" not in results._fit.criterion:
        notes.append(
            "The criterion compares models with constant shares; membership is added afterwards."
            if results.n_groups > 1
            else "There is one subgroup, so membership has nothing to explain."
        )
    if scale := results._fitted.family.scale_label:
        notes.append(f"Coefficients and curves are on the {scale}.")
    if results.method == "mixture":
        notes.append(
            "Standard errors allow for uncertain membership, but take the number of subgroups, "
            "the basis and the law of the noise as given."
            + " The curves' bands also allow for the choice of basis." * bool(results._fit.finer)
            + " They are robust to the errors' correlation within units."
            * results._fitted.problem.absorbed
        )
    else:
        notes.append(
            "Standard errors and bands treat the fused subgroups as known, so they are too "
            "small. Those of method='mixture' allow for uncertain membership."
        )
    notes += failure_notes(unit_levels_check(results, results._fitted.family))
    title = "Additive partially linear model with subgroups"
    facts = [*results._data_facts(), *_facts(results)]
    return dict(
        title=title, facts=facts, statistics=_statistics(results), tables=tables, notes=notes
    )


def _facts(results: SubgroupEstimates) -> list[tuple[str, str]]:
    labels, facts = results.design.encoder.cluster_labels, []
    if family := results._family:
        facts.append(("Family", f"{family.label}, {family.link_name} link"))
    if labels is not None:
        levels = "fixed levels" if results._fitted.problem.absorbed else "random intercepts"
        own = effect_names(results._fitted)
        stated = len(results.design.random_names) - 1
        levels += f", and random slopes in {listing(own[:stated])}" * bool(stated)
        levels += f"; found to differ by degree in {listing(own[stated:])}" * bool(own[stated:])
        facts.append(("Subjects", f"{len(labels):,} of {labels.name}, with {levels}"))
    method, rule = "mixture likelihood", "ICL" if "icl" in results._fit.criterion else "BIC"
    if results._concave:
        method, rule = f"pairwise fusion with {results._concave.upper()}, refitted", "modified BIC"
    facts.append(("Method", method))
    how = "as given" if results._count_fixed else f"chosen by {rule}"
    if rivals := results._rival_counts:
        how += f"; a toss-up with {listing(rivals)}"
    facts.append(("Subgroups", f"{results.n_groups}, {how}"))
    if results._membership:
        facts.append(("Membership", membership_text(results._membership)))
    elif results._tilted:
        names = listing(results._trait_names)
        facts.append(("Membership", f"the shares were found to change along {names}"))
    if size := results._fit.expansion.n_basis:
        splines = f"cubic splines on quantile knots ({size} per curve)"
        if results._fit.placed:
            splines = f"cubic splines on knots placed by the data (up to {size} per curve)"
        facts.append(("Smoother", {2: "straight lines", 3: "parabolas"}.get(size, splines)))
    return [*facts, ("Noise", describe_noise(results))]


def describe_noise(results: SubgroupEstimates) -> str:
    noise, problem = results._fit.mixture.noise, results._fitted.problem
    if not noise.has_scale:
        if noise.dispersion is None:
            return f"{results._fitted.family.label}, not overdispersed"
        if results._fitted.family.takes_trials:
            correlation = number(noise.dispersion / (1 + noise.dispersion))
            return f"overdispersed: beta-binomial, with correlation {correlation} between trials"
        return f"overdispersed: negative binomial, with alpha {number(noise.dispersion)}"
    parts = ["normal"]
    if noise.shape and noise.is_joint:
        parts = [
            f"t with {1 / noise.shape.tail:.1f} degrees of freedom, as subjects differ in spread"
        ]
    elif noise.shape:
        parts = [
            f"skew t with {1 / noise.shape.tail:.1f} degrees of freedom, its right half "
            f"{np.exp(2 * noise.shape.skew):.2f} times as wide as its left"
        ]
    if noise.log_sds:
        parts.append(f"its spread differs {np.exp(np.ptp(noise.log_sds)):.1f}-fold by subgroup")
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
    if results._family is None:
        rows.append(("Residual std dev", number(np.sqrt(results.scale))))
    if results._effects is not None and not results._fit.mixture.noise.effects:
        rows.append(("Subject std dev", number(np.sqrt(results.cov_re.iloc[0, 0]))))
    if results.n_groups > 1:
        posterior = results._fitted.likelihood.posterior
        entropy = special.entr(posterior).sum(axis=0).mean() / np.log(results.n_groups)
        rows.append(("Expected misclassified", f"{results._misclassified:.1%}"))
        rows.append(("Separation (1 - entropy)", f"{1 - entropy:.2f}"))
    converged = ("Converged", "yes" if results.converged else "NO")
    return [*rows, *results._likelihood_statistics(), converged]


def _separation_table(results: SubgroupEstimates) -> Table:
    rows = [
        [f"subgroup {k}", f"{share:.3f}", f"{count:,}", f"{certainty:.3f}"]
        for k, share, count, certainty in results.separation.itertuples()
    ]
    header = ["", "share", "subjects", "certainty"]
    if results._fit.mixture.noise.log_sds:
        header.append("noise std dev")
        for row, variance in zip(rows, results.group_scale, strict=True):
            row.append(number(np.sqrt(variance)))
    return Table("Subgroups", header, rows * (len(rows) > 1))


def _membership_table(results: SubgroupEstimates, alpha: float) -> Table:
    rows = [
        [f"{term}, subgroup {k}", number(coef), number(se), pvalue(p), number(low), number(high)]
        for (k, term), coef, se, p, low, high in results._membership_table(alpha).itertuples()
    ]
    header = ["", "coef", "std err", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Table("Membership: log odds against subgroup 1", header, rows)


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
            z = results.design.rows.indexes[term.argument]
            for k in range(results.n_groups if term.subgroup else 1):
                points = grid(z)[results._fitted.present(k, z)] if term.subgroup else grid(z)
                values = results._fitted.curve(j, points, k, True).centre
                name = f"{term.name}, {f'subgroup {k + 1}' if term.subgroup else 'common'}"
                rows.append([name, number(values.min()), number(values.max())])
    return Table("Curves, centred over all rows", ["", "min", "max"], rows)


def _effects_table(results: SubgroupEstimates) -> Table:
    rows = []
    if results._fit.mixture.noise.effects:
        covariance = results.cov_re
        sds = np.sqrt(np.diag(covariance))
        with np.errstate(all="ignore"):
            first = covariance.iloc[0].to_numpy() / sds / sds[0]
        rows = [
            [name, number(sd), f"{correlation:.2f}" if k and sd * sds[0] else ""]
            for k, (name, sd, correlation) in enumerate(zip(covariance, sds, first, strict=True))
        ]
    return Table("Subjects' random effects", ["", "std dev", "corr with first"], rows)


def _further_criteria(results: SubgroupEstimates) -> dict[str, str]:
    """The columns beside the criterion that had a say in the count, with their headings."""
    table, headings = results._fit.criterion, {"criterion_skewed": "if skewed", "icl": "ICL"}
    return {
        name: heading
        for name, heading in headings.items()
        if name in table and not np.array_equal(table[name], table["criterion"])
    }


def _criterion_notes(results: SubgroupEstimates) -> list[str]:
    notes = {
        "criterion_skewed": "A number of subgroups must beat every smaller one on the criterion, "
        "and again if the rows' errors may be skewed.",
        "icl": "The criterion compares models with constant shares. Shares that change then earned "
        "a further subgroup under the ICL, which also charges for overlap.",
    }
    found, table = [notes[name] for name in _further_criteria(results)], results._fit.criterion
    if "margin" in table and not found:
        usable = table["large_enough"] & ~table["nested"]
        if (table["criterion"][usable] < table["criterion"][results.n_groups - 1]).any():
            found.append(
                "A lower criterion was passed over: each further subgroup must also raise the "
                f"log-likelihood of one by {LEAST_GAIN * results._n_independent:.1f}."
            )
    return found


def _criterion_table(results: SubgroupEstimates) -> Table:
    table, rows, further = results.criterion, [], _further_criteria(results)
    for count, row in table.iterrows():
        remark = "nested" * bool(row.get("nested")) if row["large_enough"] else "too few rows"
        if count == results.n_groups:
            remark = "given" if results._count_fixed else "chosen"
            cubic = row["n_basis"] < ORDER <= results._fit.expansion.n_basis
            remark += ", then made cubic" * bool(cubic and not further)
        elif count in results._rival_counts:
            remark = "toss-up"
        elif not results._count_fixed and not further:
            lower = row["criterion"] < table["criterion"][results.n_groups]
            remark = remark or "gain not convincing" * bool(lower)
        scores = [f"{row[name]:.1f}".replace("nan", "") for name in ("criterion", *further, "llf")]
        rows.append([str(count), *scores, str(row["n_parameters"]), row["errors"], remark])
    header = ["subgroups", "criterion", *further.values(), "log-lik", "params", "noise", ""]
    text = (0, len(header) - 2, len(header) - 1)
    return Table("Criterion by number of subgroups", header, rows, text=text)
