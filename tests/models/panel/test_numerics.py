"""The panel model's numerics, against plain transcriptions and identities."""

import copy

import numpy as np
import plain_panel as plain
import pytest
from helpers import close
from hypothesis import given
from hypothesis import strategies as st
from plain_panel import TWO_TERMS, simulate
from scipy import optimize, stats

import semivary as sv
from semivary.models.panel import threshold
from semivary.models.panel.coding import Coding
from semivary.models.panel.search.partitions import SlotEquations
from semivary.models.panel.solve.data import Splines, by_slot, canonical, choose_bases
from semivary.models.panel.solve.system import PanelLayout, System
from semivary.replication.metrics import same_partition

MIXED = "y ~ vc(s(x) + w, by=u) + z + cluster(id)"


@pytest.fixture(scope="module", params=[{i: i % 2 for i in range(4)}, "separate"])
def dense(request):
    """A small unbalanced fit, with its mixed model written out in full."""
    data = simulate(n=4, times=60).iloc[17:]
    results = sv.panel_vcam(MIXED, data).fit(groups=request.param, n_basis=6, noise="independent")
    estimates = results._estimates
    panel, fit, layout, params = estimates.panel, estimates.fit, estimates.layout, estimates.params

    def mean(at):
        return plain.mean(panel, fit.bases, layout, at)

    dummies = np.eye(panel.n_units)[panel.unit]
    columns = np.hstack([plain.jacobian(mean, params), dummies])
    prior = np.diag(np.r_[np.zeros(layout.size), np.full(panel.n_units, fit.ratio)])
    prior[: layout.size, : layout.size] = plain.penalty_matrix(layout, fit.penalty)
    held = np.zeros((len(fit.anchors), len(prior)))
    for row, anchor in zip(held, fit.anchors, strict=True):
        row[layout.span(anchor)] = params[layout.span(anchor)]
    free = np.linalg.svd(held)[2][len(held) :].T
    inverse = free @ np.linalg.inv(free.T @ (columns.T @ columns + prior) @ free) @ free.T
    return results, panel.y - mean(params), dummies, columns, prior, inverse


def test_the_fit_is_stationary_and_its_statistics_are_the_mixed_models(dense):
    results, residuals, dummies, columns, prior, inverse = dense
    estimates, fit, width = results._estimates, results._fit, results._coding.y.width
    effects = results.random_effects["Intercept"].to_numpy() / width
    left = residuals - dummies @ effects
    close(results.resid.to_numpy()[results._coding.order], left * width, 1e-9)
    gradient = columns.T @ left - prior @ np.r_[estimates.params, effects]
    assert gradient @ inverse @ gradient < 0.05 * fit.scale
    edf = np.diag(inverse @ columns.T @ columns)
    close(results.edf, edf[: -len(effects)].sum(), 1e-3)
    close(results.df_resid, len(left) - edf.sum(), 1e-4)
    close(fit.scale, left @ left / results.df_resid, 1e-6)
    assert abs(effects @ effects / fit.effect_variance - edf[-len(effects) :].sum()) < 0.02
    covariance = results.scale * np.eye(len(left)) + results.cov_re.iloc[0, 0] * dummies @ dummies.T
    close(results.llf, stats.multivariate_normal(cov=covariance).logpdf(residuals * width), 1e-8)


def test_standard_errors_of_predictions_and_constants_are_the_mixed_models(dense):
    results, _, dummies, columns, _, inverse = dense
    order, without = results._coding.order, columns.copy()
    without[:, -dummies.shape[1] :] = 0
    for effects, rows in ((True, columns), (False, without)):
        se = results.get_prediction(random_effects=effects).se_mean.to_numpy()[order]
        close(se, np.sqrt(results.scale * np.sum(rows @ inverse * rows, axis=1)), 2e-3)
    close(
        results.bse["z"], np.sqrt(results.scale * inverse[6, 6]) / results._coding.z.width[0], 1e-3
    )


def test_bands_follow_the_delta_method(dense):
    results, inverse = dense[0], dense[-1]
    estimates, at = results._estimates, np.array([0.1, 0.5, 0.9])

    def spreads(source):
        curves = [source.curve(s, source.fit.labels[1, s], at) for s in range(3)]
        return [source.estimate(*each) for each in (source.trend(at, np.array([-1.5])), *curves)]

    def centres(params):
        moved = copy.copy(estimates)
        moved.params, moved.fit = params, copy.copy(estimates.fit)
        object.__setattr__(moved.fit, "local", params[estimates.layout.columns])
        return np.concatenate([spread.centre for spread in spreads(moved)])

    slopes = plain.jacobian(centres, estimates.params)
    size = slopes.shape[1]
    variance = estimates.fit.scale * np.sum(slopes @ inverse[:size, :size] * slopes, axis=1)
    stated = np.concatenate([spread.variance for spread in spreads(estimates)])
    np.testing.assert_allclose(stated, variance, rtol=0.01)


@pytest.fixture(scope="module")
def panel():
    return Coding(sv.panel_vcam(TWO_TERMS, simulate(n=5, times=60).iloc[9:]).design).panel


@given(st.integers(0, 999), st.integers(1, 12))
def test_the_block_solver_equals_a_dense_one_for_any_grouping(panel, seed, most):
    rng = np.random.default_rng(seed)
    labels = threshold.interleave(*rng.integers(most, size=(2, 5, 2)))
    layout = PanelLayout(Splines(panel, choose_bases(panel, labels, (4, 5))), labels)
    roots = rng.normal(size=(5, 40, layout.splines.width))
    pick = np.eye(layout.size)[layout.columns]
    inverse = np.linalg.inv(np.sum(pick.mT @ roots.mT @ roots @ pick, axis=0))
    system, right = System(layout, roots.mT @ roots), rng.normal(size=layout.size)
    close(system.solve(right), inverse @ right)
    close(system.unit_inverses(), pick @ inverse @ pick.mT)


@given(st.integers(0, 999), st.integers(1, 4))
def test_agglomeration_equals_a_plain_one(seed, count):
    rng = np.random.default_rng(seed)
    roots, rights = rng.normal(size=(7, 5, 3)), rng.normal(size=(7, 3))
    equations = SlotEquations(roots.mT @ roots, rights, 0.1 * np.eye(3))
    expected = plain.agglomerate(equations.matrices, rights, equations.penalty, count)
    assert same_partition(equations.agglomerate(np.arange(7), count)[0], expected)


def test_a_lone_unit_is_found_among_more_than_agglomeration_sees():
    rng = np.random.default_rng(0)
    truth = np.arange(300) == 211
    rights = 50 * (truth[:, None] * 2.0 + 0.1 * rng.normal(size=(300, 3)))
    equations = SlotEquations(np.tile(50 * np.eye(3), (300, 1, 1)), rights, 0.01 * np.eye(3))
    found = equations.candidates(equations.fit(np.zeros(300, int)), 2)
    assert same_partition(max(found, key=lambda p: p.gain).groups, truth)


def test_single_units_reach_the_minimum_of_the_papers_objective(panel):
    """(2.3), with its centred bases, minimised by a general optimiser."""
    splines = Splines(
        panel, choose_bases(panel, by_slot(np.zeros(5, int), panel.smooth), (5, 5), True)
    )
    rows = panel.unit == 2
    index, x, _, w = (columns[rows] for columns in splines.columns[:2] + splines.columns[2:])
    centred = [(b - b.mean(axis=0))[:, 1:] for b in (index, x, w)]

    def residuals(p):
        a1, a2, g1, g2 = p[5:].reshape(4, 4)
        first, second = (
            (1 + centred[0] @ a1) * (centred[1] @ g1),
            (1 + centred[0] @ a2) * (centred[2] @ g2),
        )
        return panel.y[rows] - index @ p[:5] - first - second

    best = 2 * optimize.least_squares(residuals, np.zeros(21)).cost
    assert best <= threshold.fit_units(splines)[1][2] < 1.02 * best


def test_moment_variances_minimise_the_frobenius_distance(panel):
    rng = np.random.default_rng(1)
    residuals = rng.normal(size=len(panel)) + 0.5 * rng.normal(size=5)[panel.unit]
    expected = plain.frobenius_variances(residuals, panel.unit)
    scale, effect = threshold.moment_variances(panel, residuals)
    close(effect, expected[1])
    close(scale, expected[0], 0.01)


@given(st.permutations(range(12)))
def test_threshold_groups_do_not_depend_on_the_order_of_the_curves(order):
    rng, truth = np.random.default_rng(0), np.arange(12) % 3
    curves = 1 + np.eye(3)[truth] + 0.15 * rng.normal(size=(12, 3))
    before, after = (threshold.partitions_by_count(c, 6) for c in (curves, curves[order]))
    assert same_partition(before[3], truth) and list(before) == list(after)
    assert all(same_partition(before[k][order], after[k]) for k in before)


@given(st.integers(0, 999))
def test_every_number_of_groups_has_a_partition(seed):
    found = threshold.partitions_by_count(1 + np.random.default_rng(seed).normal(size=(30, 4)), 6)
    assert {count: len(set(groups)) for count, groups in found.items()} == {
        k: k for k in range(1, 7)
    }


def test_refinement_moves_a_misplaced_curve():
    curves = np.array([[0.0], [0.1], [0.2], [1.0], [1.1]])
    assert threshold.refine(curves, np.array([0, 0, 1, 1, 1]))[0].tolist() == [0, 0, 0, 1, 1]


def test_labels_are_numbered_slot_by_slot():
    assert canonical(np.array([[7, 3, 2], [2, 3, 9]])).tolist() == [[0, 2, 1], [1, 2, 3]]
