"""Fitting a mixture of additive models: from the search to the estimates and their errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semivary._arrays import Array
from semivary.models.subgroup.mixture.columns import (
    SubgroupFit,
    SubgroupProblem,
    by_level,
    in_response_units,
)
from semivary.models.subgroup.mixture.criterion import TOSS_UP, Candidate, choose, margins
from semivary.models.subgroup.mixture.likelihood import Likelihood, evaluate
from semivary.models.subgroup.mixture.maximise import climb, finish
from semivary.models.subgroup.mixture.parameters import MixtureNoise
from semivary.models.subgroup.mixture.refine import MixturePlan
from semivary.models.subgroup.mixture.search import MixtureSearch
from semivary.models.subgroup.mixture.stretches import Choice, with_stretches

#: The chosen model's climb stops at this gain in log-likelihood per row.
_FINE = 1e-11


def count_subgroups(
    problem: SubgroupProblem, plan: MixturePlan, tick: Callable[[], object] = lambda: None
) -> tuple[MixtureSearch, list[Candidate]]:
    """The best model for each number of subgroups, with constant shares.

    With covariates of membership, any of them that also moved the response would earn further
    subgroups, each one step of its effect.
    """
    search = MixtureSearch(replace(problem, traits=None), plan)
    return search, search.run(tick)


def best_model(problem: SubgroupProblem, search: MixtureSearch, found: list[Candidate]) -> Choice:
    """Settle the number of subgroups, and then add what could not be allowed to decide it."""
    plan = search.plan
    found = found[: plan.n_groups or choose(found).n_groups]
    choice = Choice(search, search.settled(found[-1]))
    if plan.may_tilt:
        return with_stretches(MixtureSearch(problem.tilted(), plan), choice, found)
    if problem.traits is not None:
        other = MixtureSearch(problem, plan)
        return Choice(other, other.settled(other.with_traits(found)))
    return choice


def fit_mixture(
    problem: SubgroupProblem, plan: MixturePlan, tick: Callable[[], object]
) -> SubgroupFit:
    """Fit mixtures of one subgroup upwards, and return the chosen one."""
    problem = problem.in_standard_order()[0]
    search, found = count_subgroups(problem, plan, tick)
    choice = best_model(problem, search, found)
    search, chosen = choice.search, choice.search.at_least_cubic(choice.best)
    top, converged = climb(chosen.fit, _FINE * len(problem.y), plan.maxiter)
    order = by_level(top.sample, top.mixture, search.expansion(chosen.basis))
    ordered = evaluate(top.sample, top.mixture.reordered(order))
    final, fit = _finished(search, replace(chosen, fit=ordered))
    finer = search.finer(final) if plan.thorough else None
    fit = replace(fit, finer=None if finer is None else _finished(search, finer)[1])
    table = _table(found, choice, final if chosen in found else None)
    return replace(fit, criterion=table, converged=converged, placed=bool(chosen.basis.knots))


def _table(found: list[Candidate], choice: Choice, final: Candidate | None) -> dict[str, Array]:
    """Every number that decided the count. `final` is the chosen one of `found`, polished."""
    shown = [final if final and final.n_groups == each.n_groups else each for each in found]
    shown += [choice.best] * (choice.best.n_groups > len(found))
    rows = [_describe(candidate) for candidate in shown]
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    shift = 2 * choice.best.fit.sample.n_rows * np.log(choice.search.problem.unit)
    table["llf"] -= shift / 2
    table["criterion"] += shift
    if choice.search.plan.n_groups:
        return table
    if choice.search.may_skew:
        gains = np.array([each.criterion - each.skewed.criterion for each in found])
        table["criterion_skewed"] = table["criterion"] - gains
    table["nested"] = np.array([candidate.rank[1] for candidate in shown])
    table["margin"] = np.array(margins(found) + [0.0] * (len(shown) - len(found)))
    if scores := choice.integrated:
        table["icl"] = shift + np.array([scores.get(each.n_groups, np.nan) for each in shown])
        gaps = table["icl"] - np.nanmin(table["icl"])
        table["margin"] = np.where(np.isnan(gaps), table["margin"] + np.nanmax(gaps), gaps)
    close = table["margin"] < TOSS_UP
    return table | {"toss_up": close & (close.sum() > 1)}


def _finished(search: MixtureSearch, top: Candidate) -> tuple[Candidate, SubgroupFit]:
    """Polish a model, and give it with its covariance in the response's units."""
    sample = top.fit.sample
    mixture, covariance = finish(top.fit)
    final = evaluate(sample, mixture)
    covariance *= _small_sample_factor(final)
    restored = in_response_units(search.problem, sample, mixture, covariance)
    return replace(top, fit=final), SubgroupFit(search.expansion(top.basis), *restored, {}, True)


def _small_sample_factor(fit: Likelihood) -> float:
    """n / (n - p), times Huber's (1 + p / n * var(c) / mean(c)^2)^2 for errors that are not normal.

    c is each row's curvature. Where it is uneven, a few rows carry the fit, and the observed
    information overstates its precision.
    """
    share, shape = fit.mixture.n_coefficients / fit.sample.n_rows, fit.mixture.noise.shape
    if shape is None or shape.joint:
        return 1 / (1 - share) if fit.mixture.noise.has_scale else 1.0
    below, here, above = (shape.log_density(fit.errors + step) for step in (-1e-3, 0, 1e-3))
    curvature, weights = 2 * here - below - above, fit.sample.repeat(fit.posterior)
    mean, square = (np.average(curvature**k, weights=weights) for k in (1, 2))
    return float((1 + share * (square / mean**2 - 1)) ** 2 / (1 - share))


def _describe(candidate: Candidate) -> dict[str, object]:
    mixture = candidate.fit.mixture
    return {
        "n_groups": mixture.n_groups,
        "criterion": candidate.criterion,
        "llf": candidate.fit.value,
        "n_parameters": mixture.n_parameters,
        "n_basis": candidate.basis.size,
        "errors": _law(mixture.noise),
        "large_enough": candidate.large_enough,
        **(
            {"n_effects": len(mixture.noise.effects)}
            if candidate.fit.sample.random is not None
            else {}
        ),
    }


def _law(noise: MixtureNoise) -> str:
    if not noise.has_scale:
        return "overdispersed" if noise.dispersion else "plain"
    return "unequal " * bool(noise.log_sds) + (
        "t" if noise.is_joint else "skew t" if noise.shape else "normal"
    )
