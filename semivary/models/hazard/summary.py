"""The summary and the checks of a hazard model, which speak of subjects, events and ratios."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from semivary.models.hazard.estimates import HazardEstimates
from semivary.models.hazard.inputs import surv_in
from semivary.models.vcm.checks import concurvity_check
from semivary.results.checks import Check
from semivary.results.summary import Table, number, pvalue

#: With fewer events than this for each covariate's degree of freedom, estimates are too large.
_EVENTS_A_PARAMETER = 5


def _follow_up_facts(results: HazardEstimates) -> list[tuple[str, str]]:
    follow_up, axis, subjects = results._follow_up, results._time, results.n_subjects
    events = f"{results.n_events:,} event{'s' * (results.n_events > 1)}"
    counts = "Subjects", f"{subjects or 0:,}, with {events}"
    if subjects is None:
        counts = "Subjects", f"not counted, as Surv() has no id=; the rows hold {events}"
    low, high = map(axis.show, follow_up.cuts[[0, -1]])
    time = float(np.sum(follow_up.stop - follow_up.start))
    total = f"{time:,.0f}" if time >= 1000 else number(time)
    return [counts, ("Follow-up", f"{axis.name} from {low} to {high}; {total} at risk in all")]


def ratio_table(results: HazardEstimates, alpha: float) -> Table:
    with np.errstate(over="ignore"):
        ratios, limits = np.exp(results.params), np.exp(results.conf_int(alpha).astype(float))
    columns = ratios, limits[0], limits[1], results.params, results.bse
    rows = [
        [name, *map(number, values), pvalue(p)]
        for name, p, *values in zip(ratios.index, results.pvalues, *columns, strict=True)
    ]
    header = ["", "ratio", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "log ratio", "std err"]
    return Table("Constant hazard ratios", [*header, f"P>|{'t' if results.use_t else 'z'}|"], rows)


def _as_ratios(results: HazardEstimates, table: Table, index: str) -> Table:
    """A table of curves, with their least and greatest values as ratios."""
    tables = results._tables
    own = [c for each in tables.by_term().values() for c in each if c.index == index]
    with np.errstate(over="ignore"):
        curves = iter(np.exp(tables.values(own, tables.points(index, None), True)).T)
    rows = []
    for name, low, high, *rest in table.rows:
        if low:
            low, high = map(number, np.sort(next(curves))[[0, -1]])
        rows.append([name, low, high, *rest])
    title = table.title.replace("Varying coefficients", "Varying hazard ratios")
    return replace(table, title=title, header=[*table.header[:-1], "P(one)"], rows=rows)


def hazard_summary(results: HazardEstimates, parts: dict[str, Any]) -> dict[str, Any]:
    """Reword the `parts` of a summary that has a row for each piece."""
    facts = [fact for fact in parts["facts"] if fact[0] not in ("Family", "Event", "Noise")]
    after = [name for name, _ in facts].index("Rows") + 1
    facts[after:after] = _follow_up_facts(results)
    indexes = iter(
        i
        for i in results._tables.indexes
        if any(own[0].index == i for own in results._tables.by_term().values())
    )
    tables = [
        _as_ratios(results, table, next(indexes)) if table.title.startswith("Varying") else table
        for table in parts["tables"]
    ]
    varying = any(table.title.startswith("Varying") and table.rows for table in tables)
    notes = [n for n in parts["notes"] if not n.startswith(("min and max", "Coefficients are on"))]
    notes += [
        "min and max span each ratio over the data; edf is its effective degrees of freedom. Along "
        "time, a small P(constant) is evidence that the hazards are not proportional."
    ] * varying
    notes.append(
        "A ratio is for one unit of its covariate"
        + ", between subjects of the same frailty" * results._has_effects
        + ". params and bands() give its log."
    )
    baseline = "Baseline df", f"{results._fit.column_edf[0]:.1f}"
    statistics = [row for row in parts["statistics"] if row[0] != "Deviance"]
    return {
        "title": parts["title"].replace("coefficient", "hazard"),
        "facts": facts,
        "statistics": [statistics[0], baseline, *statistics[1:]],
        "tables": tables,
        "notes": [note.replace("P(zero)", "P(one)") for note in notes],
    }


def hazard_checks(results: HazardEstimates) -> list[Check]:
    spent = results.edf - results._fit.column_edf[0]
    evidence = f"{results.n_events:,} events for {spent:.1f} degrees of freedom beyond the baseline"
    advice = "Ratios may be too far from one. Remove terms, or let sparse_vcm choose among them."
    checks = [Check("events", results.n_events >= _EVENTS_A_PARAMETER * spent, evidence, advice)]
    follow_up = results._follow_up
    if (
        follow_up.subjects is not None
        and (np.bincount(follow_up.subjects, follow_up.event) > 1).any()
    ):
        allowed = results._spec.robust or results._has_effects
        advice = f"Add cluster({surv_in(results.design).subject}), or pass cov_type='cluster'."
        evidence = (
            f"some subjects have several, which the errors {'do not ' * (not allowed)}allow for"
        )
        checks.append(Check("repeated events", allowed, evidence, advice))
    return [*checks, *filter(None, [concurvity_check(results)])]
