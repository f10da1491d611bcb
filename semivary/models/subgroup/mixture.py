"""Fitting a mixture of additive models: from the search to the estimates and their errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semivary.errors import SemivaryError
from semivary.models.subgroup.climb import climb, finish
from semivary.models.subgroup.columns import (
    SubgroupFit,
    SubgroupProblem,
    by_level,
    in_response_units,
)
from semivary.models.subgroup.criterion import TOSS_UP, Candidate, choose, margins
from semivary.models.subgroup.likelihood import Likelihood, evaluate
from semivary.models.subgroup.parameters import Noise
from semivary.models.subgroup.search import Plan, Search

#: The chosen model's climb stops at this gain in log-likelihood per row.
_FINE = 1e-11


def most_groups(search: Search) -> int:
    """The most subgroups that the plan allows and the data can identify."""
    problem, asked = search.problem, search.plan.n_groups
    most = min(len(problem.y) // (search.expansion(search.smallest).n_own + 1), problem.n_subjects)
    if asked is not None and asked > most:
        raise SemivaryError(
            f"n_groups={asked} is more than the data can carry: at most {most} subgroups have "
            "a subject each, and more rows than coefficients. Lower it, or remove terms."
        )
    return min(asked or search.plan.max_groups, most)


def fit_mixture(problem: SubgroupProblem, plan: Plan, tick: Callable[[], object]) -> SubgroupFit:
    """Fit mixtures of one subgroup upwards, and return the chosen one."""
    problem = problem.in_standard_order()[0]
    search = Search(problem, plan)
    found = search.run(most_groups(search), tick)
    best = found[-1] if plan.n_groups else choose(found)
    chosen = search.at_least_cubic(search.settled(best))
    rows = [_describe(candidate) for candidate in found]
    top, converged = climb(chosen.fit, _FINE * len(problem.y), plan.maxiter)
    ordered = evaluate(top.sample, top.mixture.reordered(by_level(top.sample, top.mixture)))
    final, fit = _finished(search, replace(chosen, fit=ordered))
    if chosen is best:  # otherwise the table keeps the model that won the comparison
        rows[final.n_groups - 1] = _describe(final)
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    table["llf"] -= len(problem.y) * np.log(problem.unit)
    table["criterion"] += 2 * len(problem.y) * np.log(problem.unit)
    if not plan.n_groups:
        close = np.array(margins(found)) < TOSS_UP
        table["toss_up"] = close & (close.sum() > 1)
    finer = search.finer(final) if plan.thorough else None
    fit = replace(fit, finer=None if finer is None else _finished(search, finer)[1])
    return replace(fit, criterion=table, converged=converged, placed=bool(chosen.basis.knots))


def _finished(search: Search, top: Candidate) -> tuple[Candidate, SubgroupFit]:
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
    share, shape = fit.mixture.n_coefficients / len(fit.sample.y), fit.mixture.noise.shape
    if shape is None:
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
    }


def _law(noise: Noise) -> str:
    if not noise.has_scale:
        return "overdispersed" if noise.dispersion else "plain"
    return "unequal " * bool(noise.spreads) + ("skew t" if noise.shape else "normal")
