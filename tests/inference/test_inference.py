from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FAMILIES, SMOOTHERS, close, simulate
from scipy import linalg, stats
from statsmodels.iolib.summary2 import summary_col

import semivary as sv
from semivary.inference.bands import CurveEstimate, critical_value
from semivary.inference.covariance.hac import NeweyWest
from semivary.inference.covariance.timeline import Timeline
from semivary.inference.tails import quadratic_tail, smallest_of_nested

FORMULA = "y ~ vc(x, by=u) + z"
ROBUST = [("HC1", None), ("cluster", {"groups": "id"}), ("HAC", {"maxlags": 3})]


@pytest.mark.parametrize(("cov_type", "keywords"), ROBUST)
def test_robust_errors_equal_statsmodels(cov_type, keywords):
    data = simulate()
    ours = sv.vcm("y ~ x + z", data).fit(cov_type=cov_type, cov_kwds=keywords)
    keywords = {"groups": data.id} if cov_type == "cluster" else keywords
    theirs = smf.ols("y ~ x + z", data).fit(cov_type=cov_type, cov_kwds=keywords)
    close(ours.cov_params(), theirs.cov_params(), 1e-10)
    close(ours.conf_int(), theirs.conf_int(), 1e-10)


def test_quasi_poisson_and_clustered_glm_equal_statsmodels():
    data = simulate(family="negative_binomial")
    ours = sv.vcm("y ~ x + z", data, family="poisson")
    theirs = smf.glm("y ~ x + z", data, family=sm.families.Poisson())
    close(ours.fit(scale="X2", noise="independent").bse, theirs.fit(scale="X2").bse, 1e-6)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.id}}
    close(ours.fit(scale="X2", **options).bse, theirs.fit(**options).bse, 1e-6)


def test_prewhitened_hac_equals_its_matrix_formula_within_each_series():
    rng = np.random.default_rng(0)
    groups, periods, order = np.repeat([0, 1], 7), np.tile(np.arange(7), 2), rng.permutation(14)
    innovations = rng.normal(size=14)
    recolour = linalg.block_diag(*[np.linalg.inv(np.eye(7) - 0.6 * np.eye(7, k=-1))] * 2)
    bartlett = (1 - np.abs(periods[:, None] - periods) / 3).clip(0) * (groups[:, None] == groups)
    expected = recolour @ (np.outer(innovations, innovations) * bartlett) @ recolour.T
    line = Timeline(periods[order], groups[order], 2)
    close(
        NeweyWest(innovations[order], line, 2, 0.6).apply(np.eye(14)),
        expected[np.ix_(order, order)],
    )


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_hac_follows_time_and_not_row_order(smoother):
    rng, data = np.random.default_rng(3), simulate(500)
    noise = pd.Series(rng.normal(size=500)).ewm(alpha=0.3).mean()
    data = data.assign(day=pd.date_range("2020-01-01", periods=500), y=data.x + noise)
    too_narrow = pytest.warns(sv.SemivaryWarning, match="too small a bandwidth")
    with too_narrow if smoother == "kernel" else nullcontext():
        fits = [
            sv.vcm("y ~ vc(x, by=day) + z", rows).fit(
                smoother=smoother, cov_type="HAC", noise="independent"
            )
            for rows in (data, data.sample(frac=1, random_state=0))
        ]
    close(fits[1].bands().se, fits[0].bands().se, 1e-5)
    assert "HAC in day order" in str(fits[1].summary())
    assert fits[0].test_constant().pvalue.Intercept > 0.01


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize(("cov_type", "keywords"), ROBUST)
def test_cov_type_changes_errors_bands_and_tests_but_no_estimate(smoother, cov_type, keywords):
    data = simulate(1200, n_clusters=150)
    data["y"] += np.random.default_rng(1).normal(size=1200) * data.x * data.z * 2
    model = sv.vcm(FORMULA, data)
    learnt = model.fit(smoother=smoother, cov_type=cov_type, cov_kwds=keywords)
    close(learnt.curves(), model.fit(smoother=smoother).curves())
    plain = model.fit(smoother=smoother, noise="independent")
    robust = model.fit(smoother=smoother, cov_type=cov_type, cov_kwds=keywords, noise="independent")
    close(robust.curves(), plain.curves())
    assert robust.bse.z > 1.3 * plain.bse.z
    assert robust.bands(terms="x").se.mean() > 1.2 * plain.bands(terms="x").se.mean()
    assert robust.test_zero().pvalue.x > 1e6 * plain.test_zero().pvalue.x


@pytest.mark.parametrize("dof", [12, np.inf])
def test_the_saddlepoint_matches_simulation(dof):
    rng, weights = np.random.default_rng(0), np.array([3, 1, 0.5, 0.1])
    draws = (
        rng.chisquare(1, (400_000, 4))
        @ weights
        / (1 if dof == np.inf else rng.chisquare(dof, 400_000) / dof)
    )
    for value in (1, weights.sum(), 13, 25):
        assert quadratic_tail(value, weights, dof) == pytest.approx(np.mean(draws > value), rel=0.1)


@pytest.mark.parametrize("sizes", [[1, 2, 4, 8, 16], [3, 6, 12]])
def test_the_smallest_p_value_is_calibrated_as_simulation_says(sizes):
    sums = (
        np.random.default_rng(0)
        .chisquare(np.diff(sizes, prepend=0), (200_000, len(sizes)))
        .cumsum(axis=1)
    )
    smallest = stats.chi2.sf(sums, sizes).min(axis=1)
    for pvalue in (0.003, 0.02, 0.3, 0.8):
        assert smallest_of_nested(pvalue, sizes) == pytest.approx(
            np.mean(smallest < pvalue), rel=0.05
        )


def test_the_tube_formula_matches_simulation():
    t = np.linspace(0, 1, 100)
    covariance = np.exp(-((t[:, None] - t) ** 2) / 0.02)
    draws = np.random.default_rng(0).multivariate_normal(0 * t, covariance, 40_000, method="eigh")
    length = CurveEstimate(0 * t, covariance.diagonal(), covariance.diagonal(1), np.inf).length
    assert np.mean(
        np.abs(draws).max(axis=1) > critical_value(0.05, np.inf, length)
    ) == pytest.approx(0.05, abs=0.005)


def test_null_p_values_are_uniform_and_real_curves_are_found():
    rows = []
    for seed in range(100):
        results = sv.vcm("y ~ vc(x + z + x2, by=u)", simulate(seed=seed)).fit(noise="independent")
        rows.append([*results.test_constant().pvalue[["z", "x"]], results.test_zero().pvalue.x2])
    constant, varying, zero = np.transpose(rows)
    assert stats.kstest(constant, "uniform").statistic < 0.15
    assert stats.kstest(zero, "uniform").statistic < 0.15
    assert np.mean(varying < 0.05) > 0.9


def test_with_three_index_values_the_tests_are_ordinary_nested_ones():
    data = simulate().assign(u=lambda d: d.w, y=lambda d: d.y - 0.4 * d.z)
    ours = sv.vcm("y ~ vc(0 + z, by=u)", data).fit(scale=1.0).test_constant().pvalue.z
    rss = [smf.ols(f"y ~ {right}", data).fit().ssr for right in ("z", "z + z:u", "z:C(u)")]
    pvalues = stats.chi2.sf(rss[0] - np.array(rss[1:]), [1, 2])
    assert ours == pytest.approx(smallest_of_nested(pvalues.min(), [1, 2]), rel=1e-3)


def test_a_categorical_term_is_tested_jointly():
    results = sv.vcm("y ~ vc(x + g, by=u)", simulate()).fit()
    assert list(results.test_constant().index) == ["Intercept", "x", "g"]
    assert "g, jointly" in str(results.summary())


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_simultaneous_bands_hold_the_pointwise_ones_wherever_they_are_read(smoother):
    results = sv.vcm(FORMULA, simulate()).fit(smoother=smoother)
    point, whole = results.bands(), results.bands(simultaneous=True)
    assert ((whole.lower <= point.lower) & (point.upper <= whole.upper)).all()
    assert (whole.upper - whole.lower).mean() > 1.3 * (point.upper - point.lower).mean()
    close(results.bands([whole["at"][40]], simultaneous=True).upper, whole.upper[[40, 140]])


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_a_combination_equals_the_curve_under_another_reference_level(smoother):
    data = simulate(600)
    first = sv.vcm("y ~ vc(x * g, by=u)", data).fit(smoother=smoother)
    second = sv.vcm("y ~ vc(x * C(g, Treatment('b')), by=u)", data).fit(smoother=smoother)
    columns = ["estimate", "se", "lower", "upper"]
    for terms in ("x + x:g[T.b]", {"x": 1, "x:g[T.b]": 1}):
        close(first.bands(terms=terms)[columns], second.bands(terms="x")[columns], 1e-4)
    with pytest.raises(sv.SemivaryError, match="coefficients it can use"):
        first.bands(terms="x + nothing")


@pytest.mark.parametrize("family", FAMILIES)
def test_prediction_intervals_cover_new_responses(family):
    results = sv.vcm(FORMULA, simulate(1500, family), family=family).fit()
    new = simulate(2000, family, seed=1).query("0.01 < u < 0.99")
    frame = results.get_prediction(new).summary_frame(alpha=0.2)
    assert new.y.between(frame.obs_ci_lower, frame.obs_ci_upper).mean() > 0.77
    assert ((frame.obs_ci_lower < new.y) & (new.y < frame.obs_ci_upper)).mean() < 0.83


def test_summary_col_takes_our_results_beside_ols():
    data = simulate()
    ours = sv.vcm(FORMULA, data).fit()
    text = str(summary_col([smf.ols("y ~ x + z", data).fit(), ours], stars=True))
    assert f"{ours.params.z:.4f}***" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC9"}, "'HC1'"),
        ({"cov_type": "cluster"}, "needs the clusters"),
        ({"cov_type": "HC1", "cov_kwds": {"maxlags": 2}}, "does not take 'maxlags'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}}, "one value for each"),
        ({"scale": "dev"}, "'X2'"),
    ],
)
def test_bad_covariance_options_are_refused(options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(FORMULA, simulate()).fit(**options)
