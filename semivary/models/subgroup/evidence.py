"""How firm the subgroups are: two tests, and the search repeated on subsamples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from semivary._arrays import Array
from semivary.errors import SemivaryError
from semivary.models.subgroup.mixture.columns import SubgroupFit, SubgroupProblem
from semivary.models.subgroup.mixture.criterion import Candidate, choose
from semivary.models.subgroup.mixture.fit import best_model, count_subgroups
from semivary.models.subgroup.mixture.likelihood import Likelihood, evaluate
from semivary.models.subgroup.mixture.maximise import MAXITER, ROUGH, climb
from semivary.models.subgroup.mixture.refine import MixturePlan
from semivary.models.subgroup.mixture.search import MixtureSearch


def _advantage(problem: SubgroupProblem, search: MixtureSearch, found: list[Candidate]) -> float:
    """How far the criterion falls from one subgroup to the best model with more."""
    usable = [each.criterion for each in found[1:] if not any(each.rank[:2])]
    if search.plan.may_tilt and choose(found) is found[0]:
        usable += list(best_model(problem, search, found).integrated.values())[1:]
    return found[0].criterion - min(usable, default=np.inf)


class Bootstrap:
    """The search's `statistic` on the data, and on responses drawn from its one-subgroup model."""

    def __init__(self, problem: SubgroupProblem, plan: MixturePlan) -> None:
        self.problem = problem.in_standard_order()[0]
        self.plan = replace(plan, n_groups=None, max_groups=max(plan.max_groups, 2))
        search, found = count_subgroups(self.problem, self.plan)
        if search.most < 2:
            raise SemivaryError("The data cannot carry two subgroups, so there is nothing to test.")
        self.statistic, self.null = _advantage(self.problem, search, found), found[0].fit

    def __call__(self, rng: np.random.Generator) -> float:
        problem = self.problem
        drawn = replace(problem, y=problem.anchor + problem.unit * self.null.draw(rng))
        return _advantage(drawn, *count_subgroups(drawn, self.plan))


def refound(
    problem: SubgroupProblem, plan: MixturePlan, labels: Array, rows: Array
) -> tuple[int, float]:
    """Search these rows: the number of subgroups, and how well they agree with `labels`."""
    part, order = problem.take(rows).in_standard_order()
    fit = best_model(part, *count_subgroups(part, plan)).best.fit
    before = np.zeros(part.n_subjects, dtype=int)
    before[slice(None) if part.subjects is None else part.subjects] = labels[rows][order]
    return fit.mixture.n_groups, adjusted_rand(before, fit.posterior.argmax(axis=0))


def adjusted_rand(first: Array, second: Array) -> float:
    """Hubert and Arabie's (1985) index: one for the same partition, and about zero by chance."""
    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first, second), 1)
    parts = table, table.sum(axis=0), table.sum(axis=1), table.sum()
    both, columns, rows, pairs = (np.sum(special.comb(part, 2)) for part in parts)
    chance, most = rows * columns / pairs, (rows + columns) / 2
    return 1.0 if np.isclose(most, chance) else float((both - chance) / (most - chance))


def direct_effect(fit: Likelihood) -> float | None:
    """The likelihood ratio's p-value for adding the traits to the common terms, if any is new."""
    sample, mixture = fit.sample, fit.mixture
    assert sample.traits is not None
    if sample.absorbed:  # the levels hold any such effect
        return None
    traits, n = sample.repeat(sample.traits), len(sample.y)
    left = traits - np.linalg.lstsq(sample.columns.T, traits.T)[0].T @ sample.columns
    _, strength, directions = np.linalg.svd(left, full_matrices=False)
    added = np.sqrt(n) * directions[strength > 1e-6 * np.sqrt(n)]
    if not len(added):
        return None
    unit = mixture.noise.scale  # the climb's limits are for a standardised response
    wider = replace(sample, y=sample.y / unit, columns=np.vstack([sample.columns, added]))
    common, noise = np.append(mixture.common, 0 * added[:, 0]), mixture.noise.rescaled(1 / unit)
    start = replace(mixture, own=mixture.own / unit, common=common / unit, noise=noise)
    before = evaluate(wider, start)
    gain = climb(before, ROUGH * n / 100, MAXITER)[0].objective - before.objective
    return float(special.chdtrc(len(added), 2 * max(gain, 0)))


def compare_curves(
    fit: SubgroupFit, rows: Array, first: int, second: int, dof: float
) -> tuple[float, int, float]:
    """Wald's test that `rows` give the same values in two subgroups: F, its rank and p."""
    d = fit.expansion.n_own
    _, strength, directions = np.linalg.svd(rows[:, :d], full_matrices=False)
    directions = directions[strength > 1e-9 * strength[0]]
    pick = np.eye(fit.mixture.n_groups)
    contrast, size = np.kron(pick[first] - pick[second], directions), fit.mixture.own.size
    gap, rank = contrast @ fit.mixture.own.ravel(), len(contrast)
    wald = gap @ np.linalg.solve(contrast @ fit.covariance[:size, :size] @ contrast.T, gap)
    tail = special.fdtrc(rank, dof, wald / rank) if dof < np.inf else special.chdtrc(rank, wald)
    return float(wald / rank), rank, float(tail)
