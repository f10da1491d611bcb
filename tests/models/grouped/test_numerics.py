"""The numerics of `grouped_vcm`, against plain transcriptions."""

import numpy as np
import plain_grouped as plain
import pytest
from helpers import close
from hypothesis import given
from hypothesis import strategies as st

import semivary as sv
from semivary.formula.problem import to_problem
from semivary.models.grouped.hierarchical import Sample
from semivary.models.grouped.search import moments as group_moments
from semivary.models.grouped.search.criterion import GroupFit, NearbyPartitions, Partition
from semivary.models.grouped.search.descent import merge_path, search_groups
from semivary.models.grouped.search.moments import spline_moments
from semivary.models.grouped.search.splitting import best_split, better_division
from semivary.replication.designs.homogeneity import FORMULA, make_groups
from semivary.terms.spline import SplineBasis


def sine(u):
    return np.sin(2 * np.pi * u)


def sample(sizes=(2, 2, 1), n=100, seed=0, noise_sd=0.5):
    data, _ = make_groups([sine, 0.8, 0.0], sizes, n, correlation=0.2, noise_sd=noise_sd, seed=seed)
    data["u"] = (data.u - data.u.min()) / np.ptp(data.u)
    return data, data.y.to_numpy(), data.filter(like="x").to_numpy(), data.u.to_numpy()


def problem_of(formula, data, **options):
    model = sv.vcm(formula, data, **options)
    return to_problem(model.design, model._family)


DATA, Y, X, U = sample()
MOMENTS = spline_moments(problem_of("y ~ vc(., by=u)", DATA), np.arange(1, 6), 5)
BASIS = SplineBasis().orthonormal(U, 5)


def test_the_basis_is_orthonormal_and_no_larger_than_the_index_allows():
    close(BASIS.T @ BASIS / len(U), np.eye(5))
    assert (BASIS[:, 0] == 1).all()
    assert SplineBasis().orthonormal(np.arange(30.0) % 3, 8).shape == (30, 3)


@given(
    st.lists(st.integers(0, 3), min_size=5, max_size=5),
    st.lists(st.integers(0, 2), min_size=4, max_size=4),
)
def test_a_partition_and_all_its_neighbours_score_as_least_squares_does(labels, kinds):
    def expected(partition):
        return plain.criterion(Y, X, BASIS, partition.labels, partition.kinds, BASIS)

    fit = GroupFit(MOMENTS, Partition.of(np.array(labels), np.array(kinds)))
    assert fit.criterion == pytest.approx(expected(fit.partition), abs=1e-4)
    near = NearbyPartitions(fit)
    assert np.isfinite(near.criterion).any(axis=1).all()
    for move in np.argwhere(np.isfinite(near.criterion)):
        moved = near.moved(*move)
        assert near.criterion[tuple(move)] == pytest.approx(expected(moved), abs=1e-4)
        assert near.n_groups[tuple(move)] == moved.n_groups


def test_weights_and_random_effects_give_generalised_least_squares(monkeypatch):
    monkeypatch.setattr(group_moments, "_BLOCK", 17)
    data = DATA.assign(id=np.arange(100) % 9, w=1 + np.arange(100) % 4)
    problem = problem_of(
        "y ~ 0 + vc(x1 + x2, by=u) + x3 + cluster(id, random=x1)", data, weights="w"
    )
    relative, labels, kinds = np.array([[2, 0.5], [0.5, 1]]), np.array([1, 2]), np.arange(3)
    same = problem.clusters[:, None] == problem.clusters
    covariance = np.diag(1 / data.w) + same * (problem.random @ relative @ problem.random.T)
    fit = GroupFit(spline_moments(problem, np.arange(2), 5, relative), Partition(labels, kinds))
    expected = plain.criterion(Y, X[:, :2], BASIS, labels, kinds, X[:, 2:3], covariance)
    assert fit.criterion == pytest.approx(expected, abs=1e-5)


def test_the_merges_add_up_to_the_loss_from_one_common_curve():
    linkage, path = merge_path(MOMENTS)
    gram, right = MOMENTS.gram.reshape(25, 25), MOMENTS.right.ravel()
    gram = gram + gram.diagonal().mean() / 100 * np.eye(25)
    free = right @ np.linalg.solve(gram, right)
    for height, labels in zip(linkage[:, 2], path[1:], strict=True):
        tie = np.kron(labels[:, None] == np.unique(labels), np.eye(5))
        tied = right @ tie @ np.linalg.solve(tie.T @ gram @ tie, tie.T @ right)
        assert 100 * height**2 == pytest.approx(free - tied)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_best_of_all_structures(seed):
    data, y, x, u = sample((2, 1, 1), seed=seed, noise_sd=1.5)
    moments, basis = (
        spline_moments(problem_of(FORMULA, data), np.arange(4), 4),
        SplineBasis().orthonormal(u, 4),
    )
    best = min(plain.criterion(y, x, basis, *s, x[:, :0]) for s in plain.structures(4))
    assert search_groups(lambda size: moments, range(1, 5)).criterion == pytest.approx(best)


def test_the_cross_validation_score_is_that_of_leaving_each_row_out():
    order = U.argsort()
    score = Sample(U[order], X[order], Y[order], np.ones(100)).cv_score(0.25)
    assert score == pytest.approx(plain.cv_score(Y, X, U, 0.25), rel=1e-4)


def test_the_hierarchical_method_follows_the_papers_equations():
    h, penalty = 0.2, (1.5, 1.0)
    results = sv.grouped_vcm(FORMULA, DATA).fit(method="hierarchical", bandwidth=h, penalty=penalty)
    pilot = [plain.local_constant(Y, X, U, h, at) for at in U]
    close(results.stage_curves("pilot", U), pilot, 1e-4)

    clusterings, heights = zip(*plain.clusterings(Y, X, U, h), strict=True)
    close(results._grouping.linkage[::-1, 2], heights[:-1], 1e-4)
    values = [plain.information(Y, X, U, h, clusters) for clusters in clusterings]
    close(results.criterion["criterion"], values, 1e-4)

    clusters = clusterings[np.argmin(values)]
    sums = np.column_stack([X[:, c].sum(axis=1) for c in clusters])
    own = [next(k for k, c in enumerate(clusters) if j in c) for j in range(5)]
    clustered = np.array([plain.local_constant(Y, sums, U, h, at) for at in U])
    close(results.stage_curves("clustered", U), clustered[:, own], 1e-4)

    unit = np.sqrt(X.var(axis=0).mean())  # penalties refer to covariates of spread one
    levels = plain.penalised_levels(Y, sums / unit, U, h, penalty) / unit
    close(results.stage_curves("penalised", U), levels[:, own], 1e-4)
    assert list(results.structure["kind"]) == ["varying"] * 2 + ["constant"] * 2 + ["zero"]


def test_penalties_chosen_by_gic_select_without_shrinking():
    model, h = sv.grouped_vcm(FORMULA, DATA), 0.2
    chosen = model.fit(method="hierarchical", bandwidth=h)
    given = model.fit(method="hierarchical", bandwidth=h, penalty=chosen.penalty)
    assert list(chosen.structure["kind"]) == ["varying"] * 2 + ["constant"] * 2 + ["zero"]
    assert given.structure.equals(chosen.structure)
    curve, constant = X[:, :2].sum(axis=1), X[:, 2:4].sum(axis=1)
    levels = []
    for at in U:
        root = np.sqrt(plain.kernel(U, at, h))
        z = np.column_stack([curve, constant, curve * (U - at)])
        levels.append(np.linalg.lstsq(root[:, None] * z, root * Y, rcond=None)[0])
    stage = chosen.stage_curves("penalised", U).to_numpy()
    close(stage[:, 0], np.array(levels)[:, 0], 1e-4)
    close(stage[:, 2], np.mean(levels, axis=0)[1], 1e-4)


def like_shaped(seed, times=1.3, plus=0.0):
    """Simulated: x1 has a sine, x2 and x3 share a linear function of it, and x4 has a constant."""
    sines = [
        lambda u, a=a, b=b: a + b * (0.5 + np.sin(2 * np.pi * u))
        for a, b in ((0, 1), (plus, times))
    ]
    return make_groups([*sines, 0.5], [1, 2, 1], seed=seed)[0]


def fit_of(data, labels, kinds):
    model = sv.grouped_vcm("y ~ 0 + vc(., by=u)", data)
    moments = spline_moments(to_problem(model.design, model._family), np.arange(4), 6)
    return GroupFit(moments, Partition.of(np.array(labels), np.array(kinds)))


@pytest.mark.parametrize("times, plus, form", [(1.5, 0, "b"), (1, 0.5, "a"), (1.6, -0.7, "ab")])
def test_a_split_by_size_or_level_is_scored_as_least_squares_scores_it(times, plus, form):
    data = like_shaped(1, times, plus)
    fit = fit_of(data, [0, 0, 0, 1], [2, 1])
    change, split = best_split(fit)
    assert split.labels.tolist() == [1, 2, 2, 3]

    x, basis = data.filter(like="x").to_numpy(), SplineBasis().orthonormal(data.u.to_numpy(), 6)
    own, df = {"a": x[:, 0], "b": x[:, 0] * (basis @ fit.theta[1])}, len(form)
    columns = np.array([*(x[:, :3].sum(axis=1) * basis.T), x[:, 3], *map(own.get, form)])
    merged, apart = (np.linalg.lstsq(columns[:k].T, data.y)[1][0] for k in (7, 7 + df))
    misfit = 200 * np.log(apart / (193 - df) / (merged / 193))
    price = {1: 1.5, 2: 2}[df] * np.log(200) + 2 * np.log(3) + 2 * np.log(4)
    assert change == pytest.approx(misfit + df + price, 1e-4)


def test_like_shaped_curves_are_divided_afresh_only_if_that_is_better():
    data = like_shaped(0, 1.5)
    change, divided = better_division(fit_of(data, [0, 0, 1, 2], [2, 2, 1]))
    assert change < 0 and divided.labels.tolist() == [1, 2, 2, 3]
    curves = [np.sin, lambda u: np.cos(6 * u), 0.5]
    unlike = make_groups(curves, [1, 2, 1])[0]
    assert better_division(fit_of(unlike, [0, 1, 1, 2], [2, 2, 1])) is None


def test_refining_tells_apart_curves_of_one_shape_more_often():
    models = [sv.grouped_vcm("y ~ 0 + vc(., by=u)", like_shaped(seed)) for seed in range(12)]
    plain, refined = (
        np.array([model.fit(refine=refine, noise="independent").n_groups for model in models])
        for refine in (False, True)
    )
    assert (plain <= refined).all() and refined.max() == 3 and plain.sum() < refined.sum()
    assert models[np.argmax(plain < refined)].fit(max_groups=2).n_groups == 2
