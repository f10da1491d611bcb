"""The group-penalised local solver, held to its optimality conditions."""

import numpy as np
import pytest
from plain_sparse import assert_optimal

from semivary.models.selection.group_penalty import (
    LocalLoss,
    adaptive_weights,
    local_windows,
    scad_weights,
    solve_groups,
)


def local_problem(n, p, seed=0, shift=0.0):
    rng = np.random.default_rng(seed)
    u, x = rng.random(n), rng.normal(size=(n, p)) + shift
    y = 3 * u * x[:, 0] + x[:, 1] + 0.5 * rng.normal(size=n)
    return x, *local_windows(u, np.linspace(0, 1, 12), 0.3), y


@pytest.mark.parametrize(
    ("n", "groups", "shift"),
    [(150, np.arange(5), 0), (150, np.array([0, 1, 2, 1, 2, 2]), 3), (40, np.arange(60), 0)],
    ids=["plain", "collinear groups", "more columns than rows"],
)
def test_fixed_weights_meet_the_kkt_conditions(n, groups, shift):
    problem = local_problem(n, len(groups), shift=shift)
    loss = LocalLoss(*problem, groups)
    weights = np.outer([0.3, 0.05], np.ones(loss.n_groups))
    weights[:, 1] = 0, np.inf
    lines = solve_groups(loss, weights, tolerance=1e-9)
    assert lines.converged
    assert list(loss.kinds(lines)[:2]) == [2, 1]
    assert_optimal(problem, groups, weights, lines)


@pytest.mark.parametrize(("rule", "penalty"), [(scad_weights, 0.2), (adaptive_weights, 0.02)])
def test_updated_weights_end_at_a_fixed_point(rule, penalty):
    problem = local_problem(200, 4)
    loss = LocalLoss(*problem)
    pilot = solve_groups(loss, np.zeros((2, 4)))
    lines = solve_groups(loss, lambda sizes: rule(sizes, penalty), pilot, tolerance=1e-9)
    assert list(loss.kinds(lines)) == [2, 1, 0, 0]
    assert_optimal(problem, np.arange(4), rule(loss.sizes(lines), penalty), lines)
    assert np.ptp(loss.curves(lines)[:, 1]) == 0 < np.ptp(lines.levels[:, 1])


def test_running_out_of_sweeps_is_reported():
    loss = LocalLoss(*local_problem(100, 4, shift=3))
    assert not solve_groups(loss, np.full((2, 4), 0.05), max_sweeps=1).converged
