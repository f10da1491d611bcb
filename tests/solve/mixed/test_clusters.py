import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.formula.api as smf
from helpers import REFERENCE, SMOOTHERS, close, simulate, validation_file

import semivary as sv

FORMULA = "y ~ vc(x, by=u) + z + cluster(id)"

MGCV = dict(list(pd.read_csv(REFERENCE / "clusters_fits.csv").groupby("name")["value"]))


def with_slopes(n=400, seed=0):
    data = simulate(n, cluster_sd=0.7, seed=seed)
    return data.assign(
        y=data.y + 0.6 * np.random.default_rng(seed + 1).normal(size=30)[data.id] * data.x
    )


@pytest.mark.parametrize("sd", [3.0, 100.0, 3000.0])
def test_balanced_clusters_have_the_anova_estimates_at_any_variance_ratio(sd):
    rng = np.random.default_rng(0)
    y = sd * rng.normal(size=(12, 1)) + rng.normal(size=(12, 5))
    data = pd.DataFrame({"y": y.ravel(), "id": np.arange(60) // 5})
    fit = sv.vcm("y ~ 1 + cluster(id)", data).fit(noise="independent")
    within = y.var(axis=1, ddof=1).mean()
    close(fit.scale, within, 1e-4)
    close(fit.cov_re.to_numpy().ravel(), [y.mean(axis=1).var(ddof=1) - within / 5], 1e-4)


@pytest.mark.parametrize("random", ["1", "x", "0 + x"])
def test_without_curves_it_is_mixedlm(random):
    data = with_slopes()
    ours = sv.vcm(f"y ~ x + z + cluster(id, random={random})", data).fit(noise="independent")
    model = smf.mixedlm("y ~ x + z", data, groups="id", re_formula=random)
    theirs = model.fit(method="bfgs", gtol=1e-8)
    close(ours.params, theirs.fe_params, 1e-5)
    close(ours.bse, theirs.bse_fe, 1e-2)  # MixedLM inverts the Hessian of the variances too
    close(ours.cov_re, theirs.cov_re, 1e-4)
    close(ours.scale, theirs.scale, 1e-5)
    close(ours.random_effects, pd.DataFrame(theirs.random_effects).T, 1e-4)
    close(ours.fittedvalues, theirs.fittedvalues, 1e-4)


def test_likelihood_and_prediction_errors_equal_the_dense_formulas():
    from scipy import stats

    data = with_slopes(150)
    results = sv.vcm("y ~ x + z + cluster(id, random=x)", data).fit()
    x = np.column_stack([np.ones(150), data.x, data.z])
    z = (np.eye(30)[data.id][:, :, None] * x[:, None, :2]).reshape(150, -1)
    prior = np.kron(np.eye(30), results.cov_re)
    marginal = stats.multivariate_normal(
        x @ results.params, z @ prior @ z.T + results.scale * np.eye(150)
    )
    close(results.llf, marginal.logpdf(data.y))
    both = np.hstack([x, z])
    precision = both.T @ both / results.scale + np.pad(np.linalg.inv(prior), (3, 0))
    close(
        results.get_prediction(data).se_mean ** 2,
        np.diag(both @ np.linalg.solve(precision, both.T)),
    )


def test_bangladesh_agrees_with_mgcv():
    data = sv.datasets.load("bangladesh")
    results = sv.vcm(
        "use ~ vc(urban, by=age) + livch + cluster(district)", data, family="binomial"
    ).fit()
    ours = [*results.params, *results.bse, results.cov_re.iloc[0, 0]]
    np.testing.assert_allclose(ours, MGCV["bangladesh"], rtol=0.05)
    assert "adaptive quadrature" in str(results.summary())


def test_hsb82_agrees_with_mgcv():
    data = pd.read_csv(validation_file("hsb82.csv"))
    results = sv.vcm("mAch ~ vc(minrty, by=ses) + sector + cluster(school)", data).fit(
        noise="independent"
    )
    ours = [*results.params, *results.bse, results.scale, results.cov_re.iloc[0, 0]]
    np.testing.assert_allclose(ours, MGCV["hsb82"], rtol=0.02)


def test_the_kernel_fit_follows_the_papers_equations():
    data, h = with_slopes(240), 0.35
    results = sv.vcm("y ~ vc(x, by=u) + z + cluster(id, random=x)", data).fit(
        smoother="kernel", bandwidth=h
    )
    y, u, ids = data.y.to_numpy(), data.u.to_numpy(), data.id.to_numpy()
    everything = np.column_stack([np.ones(240), data.x, data.z])
    x, f = everything[:, :2], everything[:, 2:]
    left = y - plain.smoother_matrix(everything, u, h) @ y
    fits = [np.linalg.lstsq(x[ids == i], left[ids == i], rcond=None) for i in range(30)]
    noise = sum(fit[1][0] for fit in fits) / (240 - 30 * 2)
    inverses = [np.linalg.inv(x[ids == i].T @ x[ids == i]) for i in range(30)]
    sigma = np.mean([np.outer(fit[0], fit[0]) for fit in fits], axis=0) - noise * np.mean(
        inverses, axis=0
    )
    close(results.scale, noise)
    close(results.cov_re, sigma)

    covariance = x @ sigma @ x.T * (ids[:, None] == ids) + noise * np.eye(240)
    weights = plain.profile_weights(x, f, u, h, np.linalg.inv(covariance))
    close(results.params, weights @ y)
    reml = sv.vcm(results.model.formula, data).fit(spline="curvature")
    covariance = x @ reml.cov_re.to_numpy() @ x.T * (ids[:, None] == ids) + reml.scale * np.eye(240)
    close(results.cov_params(), weights @ covariance @ weights.T)
    close(
        results.curves([0.6]).iloc[0],
        plain.local_weights(x, u, 0.6, 1.25 * h) @ (y - f @ weights @ y),
    )


def test_the_kernel_cv_score_leaves_out_whole_clusters():
    data = with_slopes(150)
    y, u, ids = data.y.to_numpy(), data.u.to_numpy(), data.id.to_numpy()
    x = np.column_stack([np.ones(150), data.x])
    errors = [
        y[i] - x[i] @ plain.local_weights(x, u, u[i], 0.3, 1, ids != ids[i]) @ y for i in range(150)
    ]
    results = sv.vcm("y ~ vc(x, by=u) + cluster(id, random=0)", data).fit(
        smoother="kernel", bandwidth=0.3
    )
    close(results.cv_score, np.mean(np.square(errors)))
    assert results.cov_type == "cluster"


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_known_clusters_get_their_effects_and_new_ones_do_not(smoother):
    data = simulate(cluster_sd=1)
    results = sv.vcm(FORMULA, data).fit(smoother=smoother)
    population = results.predict(data.drop(columns="id"), random_effects=False)
    close(results.predict(data), results.fittedvalues)
    close(results.predict(data) - population, results.random_effects.Intercept[data.id])
    close(results.predict(data.assign(id=-1)), population)
    known, new = (results.get_prediction(d).summary_frame() for d in (data, data.assign(id=-1)))
    assert ((new.obs_ci_upper - new["mean"]) > 1.4 * (known.obs_ci_upper - known["mean"])).all()
    with pytest.raises(sv.SemivaryError, match="random_effects=False"):
        results.predict(data.drop(columns="id"))
    with pytest.raises(sv.SemivaryError, match="same type"):
        results.predict(data.astype({"id": str}))


@pytest.mark.filterwarnings("ignore:The moment estimate")
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_awkward_clusters_fit_in_any_row_order(smoother):
    data = simulate(400, cluster_sd=0.7)
    data.loc[:49, "id"] = 100 + np.arange(50)
    data["level"] = np.sin(data.id)
    data["dummy"] = (data.x2 > 1) * 1.0
    formula = "y ~ vc(x * level, by=u) + z + cluster(id, random=dummy)"
    first, second = (
        sv.vcm(formula, d).fit(smoother=smoother)
        for d in (data, data.sample(frac=1, random_state=0))
    )
    assert first.converged
    close(second.fittedvalues.sort_index(), first.fittedvalues, 1e-4)
    close(second.random_effects, first.random_effects, 1e-4)


def test_a_variance_of_zero_gives_the_fit_without_clusters():
    data = simulate()
    data["y"] -= sv.vcm("y ~ vc(x, by=u) + z", data).fit().resid.groupby(data.id).transform("mean")
    results = sv.vcm(FORMULA, data).fit()
    assert results.converged
    assert results.cov_re.iloc[0, 0] == 0
    close(results.fittedvalues, sv.vcm("y ~ vc(x, by=u) + z", data).fit().fittedvalues, 1e-4)


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma", "negative_binomial"])
def test_other_families_recover_the_variance(family):
    data = simulate(6000, family, cluster_sd=0.6, n_clusters=200)
    results = sv.vcm(FORMULA, data, family=family).fit()
    assert results.converged
    assert results.cov_re.iloc[0, 0] == pytest.approx(0.36, abs=0.11)
    assert results.params.z == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("y ~ x + cluster(u)", "gaussian", {}, "occurs once"),
        ("y ~ x + g + cluster(g)", "gaussian", {}, "own effect"),
        ("y ~ x + cluster(I(0 * id))", "gaussian", {}, "1 cluster"),
        ("y ~ x + cluster(id, random=x + I(2 * x))", "gaussian", {}, "collinear"),
        (FORMULA, "poisson", {"smoother": "kernel"}, "Gaussian responses only"),
        (FORMULA, "gaussian", {"cov_type": "HC1"}, "Use 'cluster'"),
        (FORMULA, "gaussian", {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}, "lie within"),
    ],
)
def test_impossible_cluster_models_are_refused(formula, family, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(formula, simulate(family=family), family=family).fit(**options)
