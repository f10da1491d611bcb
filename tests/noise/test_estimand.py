"""The formula says what is estimated; a learnt noise says only how much to smooth. Simulated."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, same_fit
from scipy import linalg, signal

import semivary as sv
from semivary.noise.serial import Correlation
from semivary.noise.times import Times
from semivary.noise.variance import Source, VarianceModel
from semivary.solve.equations import weighed, whitener

FORMULA = "y ~ vc(x, by=u) + z"


def uneven(n=2000, seed=0):
    """x adds 2 in the noisy half and nothing in the other, so 1 on average."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"u": rng.random(n), "x": np.arange(n) % 2, "z": np.arange(n) // 2 % 2})
    data["id"], data["idle"] = np.arange(n) // 8, rng.normal(size=n)
    return data.assign(y=data.u + 2 * data.z * data.x + (1 + 2 * data.z) * rng.normal(size=n))


def uneven_panel():
    shuffled = uneven().sample(frac=1, random_state=0)
    return shuffled.assign(id=np.arange(2000) // 100, t=np.arange(2000) % 100)


def lasting(n=1000):
    """A persistent x acts today, by 0.5, and over the next days. Its summary slope is 0.91."""
    draws = np.random.default_rng(0).normal(size=(2, n))
    x, e = signal.lfilter([0.44], [1, -0.9], draws[0]), signal.lfilter([0.4], [1, -0.7], draws[1])
    return pd.DataFrame({"u": np.arange(n), "x": x, "y": signal.lfilter([0.5], [1, -0.5], x) + e})


def effect(results):
    return results.bands(terms="x")["estimate"].mean()


def plain_effect(data, formula="y ~ x + u + z", **options):
    return sm.GLM.from_formula(formula, data, **options).fit().params["x"]


@pytest.mark.parametrize("smoother", ["spline", "kernel"])
@pytest.mark.parametrize("more", ["", " + cluster(id)", " + cluster(id, random=0)"])
def test_an_effect_that_differs_with_the_noise_is_averaged(smoother, more):
    results = sv.vcm(FORMULA + more, uneven()).fit(smoother=smoother)
    assert "z" in results.noise.variance_terms
    assert effect(results) == pytest.approx(plain_effect(uneven()), abs=0.05)
    assert "Weighting" not in str(results.summary())


def test_reweighting_is_asked_for_and_said_and_checked():
    model = sv.vcm(FORMULA, uneven())
    results, reweighted = model.fit(), model.fit(reweight=True)
    assert effect(reweighted) < 0.4
    assert "rows reweighted by the variance" in str(reweighted.summary())
    for each in (results, reweighted):
        row = each.check().loc["reweighting"]
        assert not row["ok"] and row["evidence"].startswith("x averages")


def test_an_effect_that_does_not_differ_passes_the_check():
    data = uneven().eval("y = y - 2 * z * x + x")
    assert sv.vcm(FORMULA, data).fit().check().loc["reweighting", "ok"]


def test_a_lasting_effect_is_not_filtered_away():
    model = sv.vcm("y ~ vc(x, by=u)", lasting())
    assert effect(model.fit()) == pytest.approx(plain_effect(lasting(), "y ~ x"), abs=0.08)
    assert "lasts beyond its own row" in model.fit().check().loc["reweighting", "advice"]
    for options in ({"reweight": True}, {"noise": "ar1"}):
        filtered = model.fit(**options)
        assert effect(filtered) < 0.7 and "filtered" in str(filtered.summary())


@pytest.mark.filterwarnings("ignore:weights= ")
def test_a_learnt_variance_does_not_cancel_the_users_weights():
    data = uneven().eval("w = 9 - 8 * z")
    data["y"] = data.u + 2 * data.z * data.x + data.idle
    results = sv.vcm(FORMULA, data, weights="w").fit()
    assert results.noise.variance_terms
    assert effect(results) == pytest.approx(plain_effect(data, var_weights=data.w), abs=0.02)


def test_counts_keep_their_average_rate_ratio():
    data, rng = uneven(), np.random.default_rng(1)
    frailty = np.where(data.z, rng.gamma(2, 0.5, len(data)), 1)
    data["y"] = rng.poisson(4 * (1 + 2 * data.z * data.x) * frailty)
    results = sv.vcm(FORMULA, data, family="poisson").fit()
    assert results.noise.variance_terms
    expected = plain_effect(data, family=sm.families.Poisson())
    assert effect(results) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("search", [sv.sparse_vcm, sv.grouped_vcm])
def test_a_search_keeps_a_term_that_matters_only_in_the_noisy_rows(search):
    data, rng = uneven(), np.random.default_rng(1)
    data["x"] = rng.normal(size=len(data))
    data["y"] = 1.4 * data.z * data.x + (0.3 + 4 * data.z) * rng.normal(size=len(data))
    results = search("y ~ vc(x + idle, by=u) + z", data).fit()
    assert effect(results) == pytest.approx(plain_effect(data), abs=0.05)


def test_a_panel_averages_an_effect_that_differs_with_the_noise():
    data = uneven_panel()
    formula = "y ~ vc(idle, by=u) + x + z + cluster(id, time=t)"
    results = sv.panel_vcam(formula, data).fit(groups="pooled")
    assert "z" in results.noise.variance_terms
    assert results.params["x"] == pytest.approx(plain_effect(data), abs=0.03)
    robust = sm.OLS.from_formula("y ~ x + u + z", data).fit(cov_type="HC1")
    assert results.bse["x"] == pytest.approx(robust.bse["x"], rel=0.1)


def test_a_panels_errors_follow_the_rows_that_carry_an_effect():
    data = uneven_panel()
    data = data.eval("quiet = x * (1 - z)").eval("noisy = x * z")
    formula = "y ~ vc(idle, by=u) + quiet + noisy + z + cluster(id, time=t)"
    errors = sv.panel_vcam(formula, data).fit(groups="pooled").bse
    np.testing.assert_allclose(errors[["quiet", "noisy"]], [250**-0.5, 3 * 250**-0.5], rtol=0.1)


def test_residuals_average_zero_and_no_ordinary_row_moves_a_constant_far(boston):
    formula = "medv ~ vc(rm + nox, by=np.sqrt(lstat)) + ptratio"
    results = sv.vcm(formula, boston).fit()
    assert results.noise.variance_terms and abs(results.resid.mean()) < 1e-6
    for row in range(0, 500, 60):
        moved = sv.vcm(formula, boston.drop(row)).fit().params - results.params
        assert abs(moved / results.bse).max() < 0.2


@pytest.mark.parametrize("options", [{"smoother": "kernel"}, {"noise": "independent"}])
def test_reweighting_is_refused_where_it_would_do_nothing(options):
    with pytest.raises(sv.SemivaryError, match="reweight"):
        sv.vcm(FORMULA, uneven(200)).fit(reweight=True, **options)


def test_ideal_noise_leaves_nothing_to_reweight():
    model = sv.vcm(FORMULA, uneven(300).eval("y = u + x + idle"))
    same_fit(model.fit(reweight=True), model.fit())


@pytest.mark.parametrize("exact", [[], [0, 1]])
def test_weighed_equations_are_the_generalised_method_of_moments(exact):
    rng = np.random.default_rng(0)
    both, sigma = rng.normal(size=(40, 7)), linalg.toeplitz(0.6 ** np.arange(40))
    basis, penalty = both[:, :-1], np.diag([0, 0, 1, 5, 20, 100.0])
    gram, variance = both.T @ both, basis.T @ sigma @ basis
    moments, weighting = weighed(gram, variance, np.array(exact, dtype=int))
    information, score = moments[:-1, :-1], moments[:-1, -1]
    close(np.linalg.solve(information, score), np.linalg.lstsq(basis, both[:, -1])[0])
    close(weighting @ gram[:-1, :-1], information)

    k = gram[:-1, :-1] @ np.linalg.inv(variance)
    expected = np.linalg.solve(k @ gram[:-1, :-1] + penalty, k @ gram[:-1, -1])
    if exact:  # the penalised part stays, and the rest is least squares given it
        expected[:2] = np.linalg.lstsq(basis[:, :2], both[:, -1] - basis[:, 2:] @ expected[2:])[0]
    close(np.linalg.solve(information + penalty, score), expected)


@pytest.mark.parametrize(("own", "kept"), [(1.0, 6), (1e-7, 5), (0.0, 5)])
def test_equations_are_whitened_unless_they_repeat_others(own, kept):
    basis = np.random.default_rng(0).normal(size=(40, 6))
    basis[:, 5] = basis[:, 0] + own * basis[:, 5]
    variance = basis.T @ linalg.toeplitz(0.6 ** np.arange(40)) @ basis
    root = whitener(basis.T @ basis, variance)
    close(root @ variance @ root.T, np.eye(kept))


def test_a_fit_solves_the_weighed_equations_written_out():
    data = lasting(200)
    results = sv.vcm("y ~ vc(x, by=u)", data).fit(spline="curvature")
    fit, inference = results._fit, results._fitted.inference
    basis = inference.matrix.dot(np.eye(len(fit.params)))
    sigma = linalg.toeplitz(results._noise.correlation.autocorrelation(len(data) - 1))
    gram = basis.T @ basis
    k = gram @ np.linalg.inv(basis.T @ sigma @ basis)
    expected = np.linalg.solve(k @ gram + np.diag(fit.penalty), k @ basis.T @ data.y)
    close(fit.params[1:], expected[1:], 1e-3)


@pytest.mark.parametrize("correlation", [Correlation((0.5, 0.3)), Correlation((0.8,), ma=-0.4)])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_filter_can_be_undone(correlation, transposed):
    rng = np.random.default_rng(0)
    white = correlation.filter(Times.of(1.0 * rng.permutation(60)[:45], np.arange(45) % 2))
    dense, values = white.matrix.toarray(), rng.normal(size=(45, 3))
    close((dense.T if transposed else dense) @ white.solve(values, transposed=transposed), values)


def test_a_variance_learnt_from_quiet_rows_does_not_multiply_that_of_noisy_ones():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=4000), np.arange(4000) % 2
    truth = np.where(z, 20, 0.1 + 0.5 * x**2)
    read = lambda key: (x, 1.0 * z)[key]  # noqa: E731
    model = VarianceModel(truth * rng.normal(size=4000) ** 2, read, 8.0, 1.0, None, 0, 0 * x)
    found = model.fit([Source("x", (0,)), Source("z", (1,), False)])(read)
    assert x**2 @ found == pytest.approx(x**2 @ truth, rel=0.25)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d.loc[[*d.index, 100]].sample(frac=1, random_state=0),
        lambda d: d.assign(u=d.u + 0.4 * (d.u == 50)),
        lambda d: d.assign(u=(2000 + d.u / 12).round(2)),
    ],
)
def test_an_index_that_is_nearly_a_counter_is_time(spoil):
    assert sv.vcm("y ~ vc(x, by=u)", spoil(lasting(300))).fit().noise.serial["ar1"] > 0.5


def test_residuals_that_follow_an_index_which_is_no_clock_are_reported():
    data = lasting(600).assign(u=np.sort(np.random.default_rng(1).random(600)))
    with pytest.warns(sv.SemivaryWarning, match="neighbouring values of u"):
        sv.vcm("y ~ vc(x, by=u)", data.sample(frac=1, random_state=0)).fit()


def test_split_survival_times_are_not_overdispersed():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.integers(2, size=600), "z": rng.normal(size=600)})
    death = (4 * rng.exponential(size=600) / np.exp(0.5 * people.x + 0.7 * people.z)) ** (1 / 0.6)
    cuts = np.r_[0, np.quantile(death[death < 5], np.arange(1, 12) / 12), 5]
    data = pd.concat(
        people.assign(u=(a + b) ** 0.5, days=death.clip(upper=b) - a, y=1 * (death <= b))[death > a]
        for a, b in pairwise(cuts)
    )
    model = sv.vcm(FORMULA, data, family="poisson", exposure="days")
    for results in (model.fit(), model.fit(noise="independent")):
        assert not results.noise.overdispersed and results.check()["ok"].get("dispersion", True)


@pytest.mark.parametrize(("count", "cov_type"), [(3, "nonrobust"), (6, "cluster")])
def test_a_few_series_are_not_trusted_in_silence(count, cov_type):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(count), 40), "u": np.tile(range(40), count)})
    data["x"], data["y"] = (
        rng.normal(size=len(data)),
        rng.normal(size=(count, 40)).cumsum(1).ravel(),
    )
    with pytest.warns(sv.SemivaryWarning, match=f"{count} (series are too few|clusters)"):
        assert sv.vcm("y ~ vc(x, by=u) + cluster(id)", data).fit().cov_type == cov_type


def with_candidates(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({f"p{j}": rng.standard_t(3, 600) for j in range(6)})
    data = data.assign(u=rng.random(600), x=rng.integers(0, 2, 600))
    return data.assign(y=np.sin(6 * data.u) + rng.normal(size=600)), rng


@pytest.mark.parametrize("search", [sv.sparse_vcm, sv.grouped_vcm])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_search_does_not_select_a_covariate_to_explain_one_outlier(search, seed):
    data, _ = with_candidates(seed)
    data["y"] += data.x + 25 * (data.index == data.p0.abs().idxmax())
    kinds = search("y ~ vc(., by=u)", data).fit().structure["kind"]
    assert kinds["x"] != "zero" and kinds["p0"] == "zero"


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_search_keeps_an_effect_that_is_large_in_a_few_rows(seed):
    data, rng = with_candidates(seed)
    data["y"] += 15 * data.x * (rng.random(600) < 0.1)
    assert sv.sparse_vcm("y ~ vc(., by=u)", data).fit().structure["kind"]["x"] != "zero"
