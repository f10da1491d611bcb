"""The default spline: against dense algebra, and on the designs that it is meant for."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, simulate

import semivary as sv
from semivary.solve.matrix.products import SplineMatrix
from semivary.solve.penalty.prior import Prior
from semivary.solve.penalty.shrinkage import Criterion


def searched(formula="y ~ vc(x + g, by=u) + z"):
    """A search with pivot offsets and a factor's levels, its design matrix, and the response."""
    data = simulate(120).eval("x = x + 3")
    fitted = sv.vcm(formula, data).fit(n_basis=7, noise="independent")._fitted
    problem, layout = fitted.problem, fitted.pilot.layout
    layout = type(layout)(layout.columns, layout.bases, layout.naturals, layout.mix, shrinks=True)
    design = SplineMatrix(layout, problem.x, problem.indexes).dot(np.eye(layout.size))
    both = np.column_stack([design, problem.y])
    return Criterion(Prior.of(problem, layout, 120), both.T @ both, 120, None), design, problem.y


def dense_criterion(prior, design, y, position):
    """-2 log of the restricted likelihood, from the covariance of all rows, plus the prior's."""
    directions, variances = prior.pivoted(position), prior.variances(position).sum(axis=0)
    covariance = np.eye(len(y))
    for places, each in zip(prior.places, variances, strict=True):
        columns = design[:, places] @ directions
        covariance += (columns * each) @ columns.T
    free = np.delete(design, prior.places.ravel(), axis=1)
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.column_stack([free, y]))
    squares = np.linalg.lstsq(white[:, :-1], white[:, -1])[1][0]
    determinants = [np.linalg.slogdet(m)[1] for m in (covariance, white[:, :-1].T @ white[:, :-1])]
    return (len(y) - free.shape[1]) * np.log(squares) + sum(determinants) + prior.cost(position)[0]


@pytest.mark.parametrize(("many", "tied"), [(0, True), (10**6, True), (0, False)])
def test_the_criterion_and_its_derivatives_are_those_of_the_dense_model(many, tied, monkeypatch):
    monkeypatch.setattr("semivary.solve.penalty.shrinkage._MANY_CELLS", many)
    search, design, y = searched() if tied else searched("y ~ vc(0 + x + x2, by=u) + z")
    size = search.prior.n_parts + len(search.prior.pivoting)
    assert len(search.prior.pivoting) == tied == (search.prior.directions.shape[1] > 4)
    assert search.prior.is_diagonal != tied
    first, second = np.random.default_rng(0).normal(1, 1, (2, size))
    close(
        search.solve(first).criterion - search.solve(second).criterion,
        dense_criterion(search.prior, design, y, first)
        - dense_criterion(search.prior, design, y, second),
    )
    gradient, hessian = search.derivatives(search.solve(first))
    ends = [[search.solve(first + sign * step) for sign in (1, -1)] for step in 1e-5 * np.eye(size)]
    close(gradient, [(a.criterion - b.criterion) / 2e-5 for a, b in ends], 1e-5)
    slopes = [(search.derivatives(a)[0] - search.derivatives(b)[0]) / 2e-5 for a, b in ends]
    close(hessian, slopes, 1e-5)


def test_a_needless_curve_shrinks_and_a_rough_one_is_followed():
    data = simulate(600)
    data["y"] += np.sin(8 * np.pi * data.u) * data.x2
    results = sv.vcm("y ~ vc(x + z + x2, by=u)", data).fit()
    curves = results.curves()
    assert np.ptp(curves["z"]) < 0.05
    assert np.std(curves["x2"] - np.sin(8 * np.pi * curves.index)) < 0.12


def test_beyond_the_data_curves_stay_level_and_bands_widen():
    results = sv.vcm("y ~ vc(x, by=u)", data := simulate()).fit()
    with pytest.warns(sv.SemivaryWarning, match="outside the fitted range"):
        band = results.bands(data.u.max() + np.array([0, 0.2, 1]), terms="x")
    close(band.estimate, np.full(3, band.estimate[0]))
    assert np.all(np.diff(band.se) > band.se[0])


def test_a_null_covariate_that_follows_the_index_takes_up_no_bias():
    scores = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        wave = np.sin(6 * np.pi * (u := rng.uniform(size=300)))
        x, y = wave + 0.2 * rng.normal(size=300), 0.4 * wave + 0.5 * rng.normal(size=300)
        data = pd.DataFrame({"u": u, "x": x, "y": y})
        scores.append(sv.vcm("y ~ vc(1, by=u) + x", data).fit(noise="independent").tvalues.x)
    assert abs(np.mean(scores)) < 0.7 and np.std(scores) < 1.3


def test_one_wiggly_level_does_not_share_the_flat_ones_smoothing():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.choice(list("abcdef"), 600), "u": rng.uniform(size=600)})
    data["y"] = (data.g == "f") * np.sin(6 * np.pi * data.u) + 0.5 * rng.normal(size=600)
    curves = sv.vcm("y ~ 0 + vc(g, by=u)", data).fit().curves()
    assert np.std(curves["g[f]"] - np.sin(6 * np.pi * curves.index)) < 0.3
    assert curves.drop(columns="g[f]").std().max() < 0.1


@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
def test_each_curves_edf_lies_within_its_basis_when_curves_are_tied(boston):
    model = sv.vcm("zn ~ vc(rm + nox, by=dis) + ptratio", boston, family="tweedie")
    far = sv.vcm("y ~ vc(x, by=u)", simulate(2000).eval("y = y + 40 * u * (1 - u) * 2"))
    for results in (model.fit(), far.fit()):
        edf = results._fit.column_edf
        assert edf.min() >= 1 - 1e-9 and edf.max() <= 20
        close(edf.sum(), results.edf)
