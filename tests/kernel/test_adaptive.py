"""The kernel smoother's default estimator: widened windows, random effects, and the ends."""

import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
from helpers import close, simulate

import semivary as sv
from semivary.kernel import local
from semivary.kernel import problem as kernel_problem
from semivary.solve.matrix.products import SplineMatrix

FORMULA = "y ~ vc(x, by=u) + z"


def thin(kind, n=300):
    """Simulated rows whose windows hold too little somewhere, with the true `mean`."""
    rng = np.random.default_rng(0)
    place, (x, z, e) = rng.uniform(size=n), rng.normal(size=(3, n))
    place = (8 * place).round() / 8 if kind == "coarse" else place
    u = {"tail": -np.log(1.001 - place), "coarse": 256**place}.get(kind, place.copy())
    if kind == "stray":
        u[0] = 99
    if kind == "dummy":
        x = 1.0 * (x > 0) * (place > 0.3)
    mean = np.sin(4 * np.pi * place) + place * x + z / 2
    if kind == "zeros":
        mean = np.exp(2 + mean / 2 - 40 * (0.35 - place).clip(0))
    y = rng.poisson(mean) if kind == "zeros" else mean + 0.3 * e
    data = pd.DataFrame({"y": y, "x": x, "z": z, "u": u, "mean": mean, "place": place})
    return data, sv.vcm(FORMULA, data, family="poisson" if kind == "zeros" else "gaussian")


def confounded(n=300, count=30):
    """The slope of x is 2, and x goes with the cluster's level."""
    rng = np.random.default_rng(0)
    ids, u, (x, z, e) = np.arange(n) % count, rng.uniform(size=n), rng.normal(size=(3, n))
    level = rng.normal(size=count)[ids]
    x = x / 2 + level
    return pd.DataFrame(
        {"y": np.sin(6 * u) + 2 * x + z + 4 * level + e / 2, "x": x, "z": z}
    ).assign(u=u, id=ids)


def test_with_no_thin_window_it_is_the_plain_fit():
    model = sv.vcm(FORMULA, simulate())
    adaptive = model.fit(smoother="kernel")
    fixed = model.fit(smoother="kernel", bandwidth=adaptive.bandwidth)
    close(adaptive.bands().iloc[:, 1:], fixed.bands().iloc[:, 1:])
    assert "wider" not in str(adaptive.summary())


@pytest.mark.parametrize("degree", [0, 1])
def test_widened_windows_follow_the_dense_formulas(degree):
    data, model = thin("tail", 120)
    results = model.fit(
        smoother="kernel", bandwidth=0.25, degree=degree, estimator="adaptive", noise="independent"
    )
    y, x, f, u = data.y.to_numpy(), sm.add_constant(data.x.to_numpy()), data[["z"]], data.u.values
    widths = results._fit.widths(u)
    assert widths[u.argmax()] > 0.5 and np.median(widths) == 0.25
    local_fits = [plain.local_weights(x, u, at, h, degree) for at, h in zip(u, widths, strict=True)]
    smoother = np.einsum("ij,ijk->ik", x, local_fits)
    rest = np.eye(120) - smoother
    weights = np.linalg.pinv(rest @ f.to_numpy()) @ rest
    hat = smoother + rest @ f.to_numpy() @ weights
    close(results.params, weights @ y)
    close(results.bse**2, results.scale * (weights**2).sum(axis=1))
    close(results.predict(data), hat @ y)
    close(results.fittedvalues, hat @ y)
    close(results.get_prediction().se_mean ** 2, results.scale * (hat**2).sum(axis=1))


def test_the_constants_errors_hardly_change_where_windows_are_interpolated(monkeypatch):
    model, options = thin("tail", 1000)[1], {"bandwidth": 0.15, "estimator": "adaptive"}
    exact = model.fit(smoother="kernel", **options).bse
    monkeypatch.setattr(local.LocalSmoother.nodes, "__defaults__", (0,))
    np.testing.assert_allclose(model.fit(smoother="kernel", **options).bse, exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("stray", "Few rows lie near u = 99"),
        ("coarse", "u takes no other value near u = 256"),
        ("dummy", r"x hardly varies near u = 0\.0"),
        ("zeros", r"response is at or near zero near u = 0\.0"),
    ],
)
def test_a_thin_stretch_leaves_other_windows_alone_and_the_plain_fit_names_it(kind, cause, recwarn):
    data, model = thin(kind)
    adaptive = model.fit(smoother="kernel", noise="independent")
    with pytest.warns(sv.SemivaryWarning) as caught:
        published = model.fit(smoother="kernel", estimator="plain", noise="independent")
    assert pd.Series([str(w.message) for w in caught]).str.contains(cause).sum() == 1
    errors = [
        ((fit.fittedvalues - data["mean"])[data.place > 0.4] ** 2).mean()
        for fit in (adaptive, published)
    ]
    assert errors[0] < 0.5 * errors[1]
    assert adaptive.converged and "where data are thin" in " ".join(str(adaptive.summary()).split())
    close(adaptive.predict(data), adaptive.fittedvalues, 1e-6)


def test_detail_lost_in_the_widened_windows_is_reported_with_its_cause():
    with pytest.warns(sv.SemivaryWarning, match="x hardly varies near .* smooth detail away"):
        thin("dummy", 1000)[1].fit(smoother="kernel")


def test_windows_of_zeros_at_a_given_bandwidth_are_not_blamed_on_the_terms():
    with pytest.warns(sv.SemivaryWarning, match="at or near zero near u = 0.0.* Some windows"):
        thin("zeros")[1].fit(smoother="kernel", bandwidth=0.1)


def test_the_curves_allow_for_effects_that_go_with_a_covariate():
    model = sv.vcm(FORMULA + " + cluster(id)", confounded())
    results = model.fit(smoother="kernel")
    assert results.curves().x.mean() == pytest.approx(2, abs=0.2)
    close(results.cov_re, model.fit(noise="independent").cov_re, 0.05)
    assert "variances by REML" in str(results.summary())
    with pytest.warns(sv.SemivaryWarning, match="effects are correlated with x"):
        assert model.fit(smoother="kernel", bandwidth=0.3).curves().x.mean() > 4


@pytest.mark.parametrize("noise", ["independent", "ar1"])
def test_errors_with_random_effects_are_those_of_the_dense_estimator(noise):
    """Given the pilot's penalty and variances, the fit is linear in y."""
    data = confounded(120, 12).assign(t=np.arange(120) // 12)
    results = sv.vcm(FORMULA + " + cluster(id, time=t)", data).fit(
        smoother="kernel", bandwidth=0.4, estimator="adaptive", noise=noise
    )
    pilot, ids, u, y = results._fit.pilot, data.id.values, data.u.values, data.y.values
    x, f, same = sm.add_constant(data.x.values), data[["z"]].values, ids[:, None] == ids
    rho = results.noise.serial.get("ar1", 0.0)
    serial = rho ** np.abs(data.t.values[:, None] - data.t.values) * same
    covariance = pilot.scale * serial + pilot.random.covariance[0, 0] * same
    plain_matrix = SplineMatrix(pilot.layout, np.hstack([x, f]), (u,))
    basis, precision = plain_matrix.dot(np.eye(pilot.layout.size)), np.linalg.inv(covariance)
    gram = basis.T @ precision @ basis + np.diag(pilot.penalty) / pilot.scale
    left = np.eye(120) - basis @ np.linalg.solve(gram, basis.T @ precision)
    shared = results.cov_re.iloc[0, 0] * same
    cleared = np.eye(120) - shared @ np.linalg.solve(shared + results.scale * np.eye(120), left)
    constants = plain.profile_weights(x, f, u, 0.4, np.eye(120))
    slope = plain.local_weights(x, u, 0.5, 0.4)[1] @ (np.eye(120) - f @ constants) @ cleared
    close(results.params, constants @ cleared @ y, 1e-6)
    close(results.cov_params(), constants @ cleared @ covariance @ (constants @ cleared).T, 1e-6)
    close(results.curves([0.5]).x, slope @ y, 1e-6)


@pytest.mark.parametrize("count", [300, 12])
def test_leaving_clusters_out_to_first_order_matches_doing_so_exactly(count, monkeypatch):
    model = sv.vcm("y ~ vc(x, by=u) + cluster(id, random=0)", confounded(2400, count))
    options = {"smoother": "kernel", "bandwidth": 0.05, "estimator": "adaptive"}
    quick = model.fit(**options, noise="independent")
    monkeypatch.setattr(kernel_problem, "_MOST_EXACT_ROWS", np.inf)
    exact, fitted = model.fit(**options, noise="independent").cv_score, np.mean(quick.resid**2)
    assert quick.cv_score != exact
    assert quick.cv_score - fitted == pytest.approx(exact - fitted, rel=0.1)


def test_curves_are_flat_beyond_the_data_and_less_sure_the_further_out(tmp_path):
    data, model = thin("tail")
    results, at = model.fit(smoother="kernel"), data.u.max() + np.array([0, 1, 5])
    results.save(tmp_path / "model.zip")
    new = pd.DataFrame({"u": at, "x": 1.0, "z": 0.0})
    with pytest.warns(sv.SemivaryWarning, match="outside the fitted range"):
        frame = sv.load(tmp_path / "model.zip").get_prediction(new).summary_frame()
        slopes = results.bands(at[1:], derivative=1)
        line = model.fit(smoother="kernel", bandwidth=4, estimator="plain").predict(new)
    close(frame["mean"], results.predict(new[:1]).repeat(3))
    assert (np.diff(frame.mean_se) > 0).all()
    assert (slopes.estimate == 0).all() and slopes.se.between(0.01, 5).all()
    close(line[2] - line[0], 5 * (line[1] - line[0]))
    assert abs(line[1] - line[0]) > 0.01
