"""Fitting a mixture of additive models: from the search to the estimates and their errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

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


def best_model(
    problem: SubgroupProblem, search: MixtureSearch, found: list[Candidate]
) -> tuple[MixtureSearch, Candidate]:
    """Settle the number of subgroups, and then add what could not be allowed to decide it.

    Real subgroups often occupy different stretches of an argument. With constant shares each
    curve must find rows all along it, and so the curves cross from one subgroup to another.
    """
    plan = search.plan
    found = found[: plan.n_groups or choose(found).n_groups]
    best = search.settled(found[-1])
    if plan.may_tilt and len(found) > 1:
        other = MixtureSearch(problem.tilted(), plan)
        rival = other.with_traits(found, best.criterion)
        if rival.large_enough and rival.criterion < best.criterion - TOSS_UP:
            return other, other.settled(rival)
    elif problem.traits is not None and not plan.may_tilt:
        other = MixtureSearch(problem, plan)
        return other, other.settled(other.with_traits(found))
    return search, best


def fit_mixture(
    problem: SubgroupProblem, plan: MixturePlan, tick: Callable[[], object]
) -> SubgroupFit:
    """Fit mixtures of one subgroup upwards, and return the chosen one."""
    problem = problem.in_standard_order()[0]
    search, found = count_subgroups(problem, plan, tick)
    search, best = best_model(problem, search, found)
    chosen = search.at_least_cubic(best)
    rows = [_describe(candidate) for candidate in found]
    top, converged = climb(chosen.fit, _FINE * len(problem.y), plan.maxiter)
    ordered = evaluate(top.sample, top.mixture.reordered(by_level(top.sample, top.mixture)))
    final, fit = _finished(search, replace(chosen, fit=ordered))
    if chosen in found and plan.n_groups:  # otherwise the table keeps the numbers that decided
        rows[final.n_groups - 1] = _describe(final)
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    shift = top.sample.n_rows * np.log(problem.unit)
    table["llf"] -= shift
    table["criterion"] += 2 * shift
    if not plan.n_groups:
        if search.may_skew:
            table["criterion_skewed"] = np.array([c.skewed.criterion for c in found]) + 2 * shift
        table["nested"] = np.array([candidate.rank[1] for candidate in found])
        table["margin"] = np.array(margins(found))
        close = table["margin"] < TOSS_UP
        table["toss_up"] = close & (close.sum() > 1)
    finer = search.finer(final) if plan.thorough else None
    fit = replace(fit, finer=None if finer is None else _finished(search, finer)[1])
    return replace(fit, criterion=table, converged=converged, placed=bool(chosen.basis.knots))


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
        **({"n_effects": len(mixture.noise.effects)} if candidate.fit.sample.random is not None else {}),
    }


def _law(noise: MixtureNoise) -> str:
    if not noise.has_scale:
        return "overdispersed" if noise.dispersion else "plain"
    return "unequal " * bool(noise.log_sds) + ("t" if noise.is_joint else "skew t" if noise.shape else "normal")
