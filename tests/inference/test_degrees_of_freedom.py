"""Degrees of freedom against exact balanced designs, and effects that clusters cannot support."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import close, simulate
from scipy import stats

import semivary as sv
from semivary.inference import rowwise


def trial(clusters=6, size=10, treated=None, seed=0):
    """A simulated trial that randomises whole clusters."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    data = pd.DataFrame({"id": ids, "u": np.tile(np.linspace(0, 1, size), clusters)})
    data["arm"] = 1 * (ids < (treated or clusters // 2))
    level, slope = rng.normal(size=(2, clusters))[:, ids]
    data["y"] = np.sin(3 * data.u) + data.arm + 2 * level + rng.normal(size=len(ids))
    return data.assign(sloped=data.y + 5 * slope * data.u)


def fit(formula, data, **options):
    return sv.vcm(formula, data).fit(noise="independent", **options)


@pytest.mark.parametrize("mean", ["u", "vc(1, by=u)"])
def test_an_effect_between_clusters_gets_the_t_test_of_their_means(mean):
    data = trial()
    results, means = fit(f"y ~ {mean} + arm + cluster(id)", data), data.groupby("id").y.mean()
    exact = stats.ttest_ind(means[:3], means[3:])
    close(results.pvalues.arm, exact.pvalue, 5e-3)
    close(results.conf_int().loc["arm"], exact.confidence_interval(), 5e-3)
    close(results.t_test("arm = 0").pvalue, exact.pvalue, 5e-3)


def test_the_kernels_constants_get_the_same_degrees_of_freedom():
    results = fit("y ~ vc(1, by=u) + arm + cluster(id)", trial(), smoother="kernel", bandwidth=0.5)
    close(results.pvalues.arm, 2 * stats.t.sf(abs(results.tvalues.arm), 4), 0.02)


def test_an_effect_within_clusters_gets_the_test_of_fixed_effects():
    data = trial(6, 3)
    exact = smf.ols("y ~ u + C(id)", data).fit()
    close(fit("y ~ u + cluster(id)", data).conf_int().loc["u"], exact.conf_int().loc["u"], 1e-4)


def test_the_mean_of_random_slopes_gets_the_t_test_of_the_clusters_own():
    data = trial()
    slopes = [np.polyfit(rows.u, rows.sloped, 1)[0] for _, rows in data.groupby("id")]
    results = fit("sloped ~ u + cluster(id, random=u)", data)
    close(results.pvalues.u, stats.ttest_1samp(slopes, 0).pvalue, 1e-3)


@pytest.mark.parametrize("smoother", ["spline", "kernel"])
@pytest.mark.parametrize("cluster", ["", " + cluster(id)", " + cluster(id, random=0)"])
def test_a_band_and_a_prediction_of_one_quantity_agree(smoother, cluster):
    results = fit("y ~ vc(arm, by=u)" + cluster, trial(30, treated=3), smoother=smoother)
    band = results.bands([0.1, 0.5], terms="Intercept + arm")
    mean = results.get_prediction({"u": [0.1, 0.5], "arm": [1, 1]}, random_effects=False)
    close(mean.conf_int(), band[["lower", "upper"]])


def test_many_predictions_get_nearly_their_own_degrees_of_freedom(monkeypatch):
    data = simulate()
    results = fit("y ~ vc(x, by=u)", data, cov_type="HC1")
    exact = results.get_prediction(data).conf_int().diff(axis=1)[1]
    monkeypatch.setattr(rowwise, "_MOST_CELLS", 0)
    ratio = results.get_prediction(data).conf_int().diff(axis=1)[1] / exact
    assert 0 < np.abs(ratio - 1).mean() < 0.02


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_whites_covariances_equal_statsmodels(kind):
    data = simulate(80).assign(y=np.random.default_rng(0).poisson(3, 80))
    close(fit("y ~ x", data, cov_type=kind).bse, smf.ols("y ~ x", data).fit(cov_type=kind).bse)
    counts = smf.glm("y ~ x", data, family=sm.families.Poisson()).fit(cov_type=kind)
    close(sv.vcm("y ~ x", data, family="poisson").fit(cov_type=kind).bse, counts.bse, 1e-5)


@pytest.mark.parametrize("random", ["", ", random=0"])
@pytest.mark.parametrize("treated", [1, 2, 38])
def test_an_effect_that_rests_on_two_clusters_is_named(treated, random):
    with pytest.warns(sv.SemivaryWarning, match="The effect of arm rests on one or two clusters"):
        fit(f"y ~ vc(1, by=u) + arm + cluster(id{random})", trial(40, treated=treated))


def test_three_treated_clusters_and_fixed_effects_pass_in_silence():
    data = trial(12, treated=3)
    for formula in ("y ~ u + arm + cluster(id)", "y ~ u + C(id) + cluster(id, random=0)"):
        assert "Warning" not in str(fit(formula, data).summary())


def test_variance_components_that_the_design_leaves_open_are_named():
    with pytest.warns(sv.SemivaryWarning, match="covariance of Intercept and arm and the var"):
        fit("y ~ u + arm + cluster(id, random=arm)", trial(20))
    with pytest.warns(sv.SemivaryWarning, match="cannot tell apart .* the residual variance"):
        fit("y ~ u + cluster(id, random=u)", trial(40, 2))
