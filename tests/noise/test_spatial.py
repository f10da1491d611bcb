"""Errors that are correlated over a map, against dense formulas."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import close
from maps import PLACE, simulate_map
from scipy import optimize
from scipy.spatial.distance import cdist

import semivary as sv
from semivary.inference.bands import critical_value
from semivary.inference.maxima import equivalent_length
from semivary.noise import spatial
from semivary.solve.equations import Equations

DATA = simulate_map(150, shared=1.0)


@pytest.fixture(scope="module")
def fit():
    return sv.vcm(f"y ~ x + z + {PLACE}", DATA).fit(scale=2.0)


def kernels(fit):
    sites = fit.design.encoder.map.frame(DATA[["east", "north"]].to_numpy())
    scaled = cdist(sites, sites) * np.sqrt(3) / fit._noise.spatial.ranges[:, None, None]
    return (1 + scaled) * np.exp(-scaled)


def test_the_estimates_are_least_squares_and_only_the_errors_change(fit):
    plain = smf.ols("y ~ x + z", DATA).fit()
    close(fit.params, plain.params)
    assert fit.cov_type == "spatial" and "nearby errors are correlated" in str(fit.noise)
    assert fit.bse["Intercept"] > 2 * plain.bse["Intercept"]


def test_the_variances_maximise_the_dense_restricted_likelihood(fit):
    x, y, field = fit.design.rows.matrix, DATA["y"].to_numpy(), fit._noise.spatial
    parts = np.concatenate([np.eye(150)[None], kernels(fit)])

    def criterion(variances):
        inverse = np.linalg.inv(np.tensordot(variances, parts, 1))
        gram = x.T @ inverse @ x
        left = y - x @ np.linalg.solve(gram, x.T @ inverse @ y)
        return np.linalg.slogdet(gram)[1] - np.linalg.slogdet(inverse)[1] + left @ inverse @ left

    ours = np.append(field.white * np.sum(fit.resid**2) / 147, field.variances)
    best = optimize.minimize(criterion, ours + 0.2, bounds=[(1e-4, None)] * len(ours))
    assert abs(criterion(ours) - best.fun) < 0.3


def test_the_covariance_is_the_dense_sandwich(fit):
    x, field = fit.design.rows.matrix, fit._noise.spatial
    loadings = np.linalg.pinv(x)
    deleted = fit.resid / (1 - np.sum(x * loadings.T, axis=1))
    omega = np.diag(field.white * deleted**2) + np.tensordot(field.variances, kernels(fit), 1)
    close(fit.cov_params(), loadings @ omega @ loadings.T, 1e-4)


def test_the_sums_over_cells_agree_with_the_whole_covariance(monkeypatch):
    monkeypatch.setattr(spatial, "MOST_CELLS", 70)
    formula = f"y ~ vc(x, by={PLACE}, n_basis=8) + z + cluster(id)"
    data = simulate_map(250, shared=1.0)
    model = sv.vcm(formula, data.assign(y=data["y"] + np.sin(data["id"]))).fit()._fitted.inference
    errors = model.problem.errors
    assert errors.field.span.shape == (70, 8) and errors.stated
    equations = Equations(errors, model.linear.weights)
    weighed = equations.weigh(model.matrix.dot(np.eye(model.fit.layout.size)))
    close(equations.variance(model.linear, model.pearson), weighed.T @ equations.covary(weighed))


def test_cluster_robust_errors_keep_their_part(tmp_path):
    model = sv.vcm(f"y ~ x + z + {PLACE} + cluster(id, random=0)", DATA)
    both, clustered = model.fit(), model.fit(cov_type="cluster")
    loadings = np.linalg.pinv(both.design.rows.matrix)
    shared = loadings @ both._noise.spatial.apply(loadings.T)
    assert "15 clusters of id, and allows" in str(both.summary())
    close(both.cov_params(), clustered.cov_params() + shared)
    both.save(tmp_path / "both.zip")
    close(sv.load(tmp_path / "both.zip").pvalues, both.pvalues)


def test_what_a_few_repeated_sites_share_is_allowed_for():
    ids = DATA["id"]
    data = DATA.assign(east=np.sin(ids), north=np.cos(3 * ids), y=DATA["w"] + 2 * np.sin(5 * ids))
    error = sv.vcm(f"y ~ 1 + {PLACE}", data).fit().bse.item()
    assert error > 0.8 * data.groupby("id")["y"].mean().sem()


def test_independent_errors_are_left_alone():
    data = DATA.assign(y=DATA["w"] + DATA["x"])
    found = sv.vcm(f"y ~ x + {PLACE}", data).fit(cov_type="spatial")
    close(found.bse, smf.ols("y ~ x", data).fit().bse)
    assert "no correlation over the map" in str(found.noise)


def test_the_simulated_maximum_of_independent_estimates_is_sidaks():
    length = equivalent_length(np.eye(50), np.eye(50), 0.05)
    wanted = critical_value(1 - 0.95 ** (1 / 50), np.inf)
    assert critical_value(0.05, np.inf, length) == pytest.approx(wanted, abs=0.05)
