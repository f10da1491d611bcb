"""sparse_vcm's criteria and solvers, against plain transcriptions and optimality conditions."""

import itertools

import numpy as np
import plain_sparse as plain
import pytest
from helpers import close, simulate
from plain_sparse import assert_optimal

import semivary as sv
from semivary.families import Family
from semivary.formula.candidates import to_candidates
from semivary.kernel.clustered import Variances
from semivary.models.selection.group_penalty import local_windows, solve_groups
from semivary.models.sparse.published.elimination import cv_score
from semivary.models.sparse.published.penalised import PenalisedFit
from semivary.models.sparse.published.pilot import LocalLasso
from semivary.models.sparse.search.evidence import FLAT, Evidence, TermPrior, Variation
from semivary.models.sparse.search.instruments import EquationEvidence, equation_precision
from semivary.models.sparse.search.moves import rank_moves
from semivary.models.sparse.search.stepwise import _Search
from semivary.replication.designs.selection import FORMULA, make_gaussian, make_poisson

PRIORS = {0: TermPrior(FLAT, 4, 1.0), 1: TermPrior(1.0, 2, 0.3), 2: TermPrior(10.0)}


def candidates(formula, data, family="gaussian"):
    return to_candidates(sv.Design.from_formula(formula, data), Family.of(family))


def scored(problem, priors=PRIORS, family=None, root=None):
    evidence = Evidence(problem)
    start = problem.family.start(problem.y, problem.weights)
    return evidence, evidence.score(priors, Variation(family or problem.family, root), start)


@pytest.mark.parametrize("root", [None, 0.7])
def test_the_gaussian_criterion_is_the_marginal_likelihood(root):
    data = simulate(120, cluster_sd=0.5)
    problem = candidates("y ~ vc(x + z + x2, by=u) + cluster(id)", data)
    evidence, fit = scored(problem, root=root and np.array([[root]]))
    between = (root or 0) ** 2 * np.equal.outer(problem.clusters, problem.clusters)
    left = problem.y - evidence.offset
    expected = plain.gaussian_evidence(left, evidence.matrix(PRIORS), fit.variances, 119, between)
    assert fit.criterion == pytest.approx(expected + 4 * np.log(3) + 2 * 2.5, abs=1e-3)


@pytest.mark.parametrize("alpha", [None, 0.4])
def test_the_count_criterion_is_laplaces_approximation(alpha):
    problem = candidates("y ~ vc(x + z, by=u)", simulate(150, "negative_binomial"), "poisson")
    family = alpha and Family.of("negative_binomial").with_alpha(alpha)
    evidence, fit = scored(problem, family=family)
    columns = evidence.matrix(PRIORS)
    expected = plain.count_evidence(problem.y, evidence.offset, columns, fit.variances, alpha)
    expected += evidence.cost(fit.kinds) + np.log(150) * bool(alpha)
    assert fit.criterion == pytest.approx(expected, abs=0.02)


def test_random_effects_of_counts_are_integrated_out_like_any_other_coefficient():
    data = simulate(150, "poisson", cluster_sd=0.5, n_clusters=15)
    problem = candidates("y ~ vc(x + z, by=u) + cluster(id)", data, "poisson")
    evidence, fit = scored(problem, root=np.array([[0.5]]))
    columns = np.hstack([evidence.matrix(PRIORS), np.eye(15)[problem.clusters]])
    variances = np.append(fit.variances, np.full(15, 0.25))
    expected = plain.count_evidence(problem.y, evidence.offset, columns, variances)
    assert fit.criterion == pytest.approx(expected + evidence.cost(fit.kinds), abs=0.02)


def test_predicted_changes_are_exact_for_a_gaussian_response():
    problem = candidates("y ~ vc(x + z + x2 + g, by=u) + cluster(id)", simulate(150))
    evidence, fit = scored(problem, root=np.array([[0.4]]))
    moves = rank_moves(evidence, fit)
    assert len(moves) == 12
    for move in moves:
        priors = {t: p for t, p in {**PRIORS, move.term: move.prior}.items() if p}
        refit = evidence.score(priors, fit.noise, fit.eta)
        assert move.change == pytest.approx(refit.criterion - fit.criterion, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_best_of_all_structures(seed):
    problem = candidates(FORMULA, make_gaussian("II", n=80, d=4, seed=seed)[0])
    search = _Search(Evidence(problem), lambda: None)
    best, _ = search.run()
    every = [
        search.retuned(search.score(best, search.priors_for(np.array(kinds), {})))
        for kinds in itertools.product(range(3), repeat=4)
    ]
    assert list(best.kinds) == list(min(every, key=lambda fit: fit.criterion).kinds)


def test_the_pilot_meets_the_lassos_conditions():
    problem = candidates(FORMULA, make_poisson(100, 120)[0], "poisson")
    distance, kernel = local_windows(problem.indexes[0], np.array([0.0, 0.5, 0.9]), 0.4)
    theta = np.zeros((3, 240))
    for penalty in (0.8, 0.5, 0.3):
        lasso = LocalLasso(problem, distance, kernel, np.ones(240))
        theta = lasso.solve(theta, np.full(3, penalty))
    for k in range(3):
        local = np.hstack([problem.x, problem.x * distance[k, :, None]])
        score = kernel[k] * (problem.y - np.exp(local @ theta[k])) @ local
        used = theta[k] != 0
        assert 0 < used.sum() < 40 and np.abs(score).max() <= 0.3 * 1.01
        close(score[used], 0.3 * np.sign(theta[k, used]), 0.01)


@pytest.mark.parametrize(("method", "penalty"), [("scad", 0.1), ("adaptive_lasso", 0.008)])
def test_the_penalised_fit_meets_the_kkt_conditions_of_the_quadratic_approximation(method, penalty):
    fit = PenalisedFit(candidates(FORMULA, make_poisson(d=12)[0], "poisson"), method)
    x, pair = fit.problem.x, (penalty, penalty)
    lines = solve_groups(fit.loss, lambda s: fit.weights(s, pair), fit.pilot, tolerance=1e-9)
    distance, kernel = local_windows(fit.unit, fit.nodes, fit.width)
    eta = fit.pilot.levels @ x.T + distance * (fit.pilot.slopes @ x.T)
    quadratic = x, distance, kernel * np.exp(eta), eta + fit.problem.y / np.exp(eta) - 1
    assert set(fit.loss.kinds(lines)) == {0, 1, 2}
    assert_optimal(quadratic, np.arange(12), fit.weights(fit.loss.sizes(lines), pair), lines)


def test_gic_is_the_papers():
    data = make_poisson(d=12)[0]
    fit = PenalisedFit(candidates(FORMULA, data, "poisson"), "scad")
    solution, h = fit.solve((0.1, 0.1)), 0.75 * (np.log(12) / 200) ** 0.2
    curves = np.column_stack([np.interp(fit.unit, fit.nodes, c) for c in solution.curves.T])
    mean = np.exp(np.sum(curves * fit.problem.x, axis=1))
    deviance = 2 * np.sum(data.y * np.log(data.y.clip(1e-9) / mean) - data.y + mean)
    count = np.sum(solution.kinds == 1) + 1.028571 * np.sum(solution.kinds == 2) / h
    close(solution.gic, deviance + 2 * np.log(np.log(200)) * np.log(1.028571 * 12 / h) * count)


def test_the_cv_score_equals_refitting_without_each_row():
    data = simulate(80)
    varying = np.column_stack([np.ones(80), data.x])
    expected = plain.leave_one_out(data.y.to_numpy(), varying, data.u.to_numpy(), 0.4)
    close(cv_score(candidates("y ~ vc(x, by=u)", data), 0.4, None), expected)


def test_the_cv_score_of_constants_equals_refitting_without_each_cluster():
    data = simulate(90, cluster_sd=1, n_clusters=15)
    problem = candidates("y ~ x + z + cluster(id)", data)
    covariance = 0.5 * (np.eye(90) + 4 * np.equal.outer(problem.clusters, problem.clusters))
    expected = plain.leave_cluster_out_gls(problem.y, problem.x, problem.clusters, covariance)
    close(cv_score(problem, 0.4, Variances(0.5, np.array([[2.0]]))), expected)


def test_a_search_among_equations_scores_as_one_among_rows():
    data = simulate().assign(y=lambda d: d.y + np.exp(d.z) * np.sin(1e3 * d.v))
    problem = sv.sparse_vcm("y ~ vc(x + z + x2 + g, by=u)", data).fit()._wider.chosen.working
    equations = equation_precision(problem, None)
    found = []
    for evidence in (
        Evidence(problem, precision=equations),
        EquationEvidence(problem, None, True, equations),
    ):
        best = _Search(evidence, lambda: None).run()[0]
        found.append([best.criterion, *best.kinds, *best.params])
    close(*found)
