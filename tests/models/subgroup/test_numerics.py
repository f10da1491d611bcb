"""The subgroup model's arithmetic, against plain transcriptions and identities."""

from dataclasses import replace

import numpy as np
import plain_subgroup as plain
import pytest
import statsmodels.api as sm
from helpers import close
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import semivary as sv
from semivary.families import Family
from semivary.models.subgroup import fusion
from semivary.models.subgroup.fitted import subgroup_problem
from semivary.models.subgroup.mixture.laws import Counts, SkewT
from semivary.models.subgroup.mixture.likelihood import evaluate
from semivary.models.subgroup.mixture.parameters import (
    Mixture,
    MixtureData,
    MixtureNoise,
    pack,
    unpack,
)
from semivary.replication.designs.subgroups import make_subgroups


def arbitrary(ratio, shape):
    rng = np.random.default_rng(0)
    subjects = None if ratio is None else rng.permutation(40) % 13
    y, columns, noise_columns = rng.normal(size=40), rng.normal(size=(5, 40)), rng.random((3, 40))
    noise = MixtureNoise(1.3, {2: 0.7, 0: -0.4}, ratio, shape)
    mixture = Mixture(rng.normal(size=(3, 3)), rng.normal(size=2), np.array([0.2, 0.5, 0.3]), noise)
    return MixtureData(y, columns, 3, noise_columns, subjects), mixture


def test_likelihood_is_a_mixture_of_multivariate_normals():
    sample, mixture = arbitrary(0.8, None)
    sd = 1.3 * np.exp(0.7 * sample.noise_columns[2] - 0.4 * sample.noise_columns[0])
    means = [np.append(own, mixture.common) @ sample.columns for own in mixture.own]
    joint = plain.joint_densities(
        sample.y, means, mixture.shares, sd, 1.3 * 0.8**0.5, sample.subjects
    )
    likelihood = evaluate(sample, mixture)
    close(likelihood.value, np.log(joint.sum(axis=1)).sum())
    close(likelihood.posterior, joint.T / joint.sum(axis=1))


def enriched(sample, mixture):
    """The same, with weights, traits and each subgroup's own noise."""
    rng = np.random.default_rng(1)
    sample = replace(
        sample, weights=rng.uniform(0.5, 2, 40), traits=rng.normal(size=(2, sample.n_subjects))
    )
    noise = replace(mixture.noise, log_sds=(0.4, -0.1, -0.3))
    return sample, replace(mixture, noise=noise, tilts=np.array([[0, 0], [0.5, -1], [0.2, 0.3]]))


def counted(family, ratio, dispersion):
    sample, mixture = arbitrary(ratio, None)
    rng = np.random.default_rng(2)
    trials = rng.integers(2, 7, 40).astype(float)
    y = rng.binomial(trials.astype(int), 0.4) / trials
    sample = replace(
        sample, y=y, counts=Counts(Family.of(family), y, trials, rng.normal(size=40) / 4)
    )
    noise = MixtureNoise(1.0, ratio=ratio, has_scale=False, dispersion=dispersion)
    return sample, replace(mixture, own=mixture.own / 4, common=mixture.common / 4, noise=noise)


def test_likelihood_with_weights_traits_and_unequal_noise():
    sample, mixture = enriched(*arbitrary(0.8, None))
    sd = 1.3 * np.exp(0.7 * sample.noise_columns[2] - 0.4 * sample.noise_columns[0])
    sds = np.exp([[0.4], [-0.1], [-0.3]]) * sd / np.sqrt(sample.weights)
    joint = [
        plain.joint_densities(sample.y, [mean], [1], own, 1.3 * 0.8**0.5, sample.subjects)[:, 0]
        for mean, own in zip(mixture.means(sample.columns), sds, strict=True)
    ]
    odds = mixture.shares[:, None] * np.exp(mixture.tilts @ sample.traits)
    close(evaluate(sample, mixture).value, np.log((odds * joint).sum(0) / odds.sum(0)).sum())


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_likelihood_of_overdispersed_counts_with_intercepts(family):
    sample, mixture = counted(family, 0.6, 0.3)
    law, points = sample.counts, np.linspace(-6, 6, 241)
    eta = mixture.means(sample.columns) + law.offset + points[:, None, None]
    if family == "poisson":
        logs = stats.nbinom.logpmf(law.events, law.weights / 0.3, 1 / (1 + 0.3 * np.exp(eta)))
    else:
        shapes = special.expit(eta) / 0.3, special.expit(-eta) / 0.3
        logs = stats.betabinom.logpmf(law.events, law.weights, *shapes)
    subjects = np.exp(logs @ np.eye(13)[sample.subjects])
    densities = np.einsum("p,pkj->kj", 0.05 * stats.norm.pdf(points, 0, 0.6**0.5), subjects)
    close(evaluate(sample, mixture).value, np.log(mixture.shares @ densities).sum(), 1e-5)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("dispersion", [None, 0.3])
def test_counts_are_drawn_with_their_mean_and_variance(family, dispersion):
    law, eta = counted(family, None, None)[0].counts, np.zeros((4000, 40))
    drawn, mean = law.draw(eta, dispersion, np.random.default_rng(0)), law.mean(eta[0])
    variance = law.scale(mean, dispersion) * law.family.variance(mean) / law.weights
    close(np.mean(drawn / mean), 1, 0.01)
    close(np.mean((drawn - mean) ** 2 / variance), 1, 0.02)


def test_drawn_responses_have_the_fitted_law_of_noise():
    sample, mixture = arbitrary(0.8, SkewT(0.4, 0.2))
    fit, rng = evaluate(sample, mixture), np.random.default_rng(0)
    errors = [evaluate(replace(sample, y=fit.draw(rng)), mixture).errors[0] for _ in range(100)]
    assert stats.kstest(np.ravel(errors), mixture.noise.shape.cdf).pvalue > 0.05


def test_skew_t_matches_its_definition():
    law, density, at = (
        SkewT(0.4, 1 / 3.5),
        plain.two_piece_t(0.4, 3.5),
        np.array([-3, -0.9, 0.2, 4]),
    )
    close(np.exp(law.log_density(at)), density(at))
    close(law.cdf(at), [integrate.quad(density, -np.inf, end)[0] for end in at], 1e-6)


def assert_gradient(sample, mixture, tolerance=1e-6):
    expected = approx_fprime(
        pack(mixture), lambda v: evaluate(sample, unpack(v, mixture)).objective, centered=True
    )
    close(evaluate(sample, mixture).gradient()[0], expected, tolerance)


@pytest.mark.parametrize("ratio", [None, 0.8])
@pytest.mark.parametrize("shape", [None, SkewT(0.3, 0.2)])
def test_gradient_matches_differences(ratio, shape):
    assert_gradient(*arbitrary(ratio, shape))
    assert_gradient(*enriched(*arbitrary(ratio, shape)))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("ratio", [None, 0.6])
@pytest.mark.parametrize("dispersion", [None, 0.3])
def test_gradient_for_counts_matches_differences(family, ratio, dispersion):
    assert_gradient(*counted(family, ratio, dispersion), 1e-3 if ratio else 1e-6)


def test_estimates_and_errors_match_textbook_em():
    data, truth = make_subgroups(n=201, seed=1)
    results = sv.subgroup_aplm(truth.formula, data).fit(n_groups=2, n_basis=5)
    y, x, basis = data.y.to_numpy(), data[["x1", "x2"]].to_numpy(), plain.splines(data.z1, 1)
    theta, posterior, loglike = plain.em(y, x, basis, np.eye(2)[truth.groups - 1])
    covariance = np.linalg.inv(-approx_hess(theta, loglike)) * 201 / (201 - 12)
    close(results.params, theta[:2])
    close(results.llf, loglike(theta))
    close(results.posterior, posterior, 1e-6)
    close(results.cov_params(), covariance[:2, :2], 1e-4)
    centred = basis - basis.mean(axis=0)
    band = results.bands(data.z1).query("group == 2")
    close(band["estimate"], centred @ theta[7:12], 1e-6)
    close(band["se"] ** 2, np.diag(centred @ covariance[7:12, 7:12] @ centred.T), 1e-3)
    close(results.group_params[2], [basis.mean(axis=0) @ theta[7:12]])

    def mean(t):
        second = 1 / (1 + np.exp(-t[-1]))
        return x @ t[:2] + basis @ ((1 - second) * t[2:7] + second * t[7:12])

    slopes, prediction = approx_fprime(theta, mean, centered=True), results.get_prediction()
    close(prediction.predicted_mean, mean(theta))
    close(prediction.se_mean**2, np.diag(slopes @ covariance @ slopes.T), 1e-3)


def test_one_subgroup_is_least_squares():
    data, truth = make_subgroups("3", n=201, seed=2)
    results = sv.subgroup_aplm(truth.formula, data).fit(n_groups=1, n_basis=7)
    ols = sm.OLS(data.y, np.column_stack([data.x1, data.x2, plain.splines(data.z1, 3)])).fit()
    close(results.conf_int(), ols.conf_int()[:2])
    close([results.scale, results.llf], [ols.scale, ols.llf])
    close(results.get_prediction(data).summary_frame(), ols.get_prediction().summary_frame())


def test_one_subgroup_with_subjects_is_a_mixed_model():
    data, truth = make_subgroups("3", n=67, rows=3, subject_sd=0.7, seed=2)
    results = sv.subgroup_aplm(truth.formula, data).fit(n_groups=1, n_basis=7)
    columns = np.column_stack([data.x1, data.x2, plain.splines(data.z1, 3)])
    mixed = sm.MixedLM(data.y, columns, data.subject).fit(reml=False, gtol=1e-9)
    close(results.llf, mixed.llf)
    close(results.cov_re / results.scale, mixed.cov_re / mixed.scale, 1e-4)
    close(results.fittedvalues, mixed.fittedvalues, 1e-5)
    close(results.random_effects, list(mixed.random_effects.values()), 1e-4)
    # Henderson's equations give the variance of a known subject's predicted mean.
    both = np.column_stack([columns, np.eye(67)[data.subject]])
    prior = np.diag([0] * 9 + [results.scale / results.cov_re.iloc[0, 0]] * 67)
    variance = results.scale * np.diag(both @ np.linalg.solve(both.T @ both + prior, both.T))
    close(results.get_prediction().se_mean ** 2, variance, 0.02)


@pytest.mark.parametrize("concave", ["scad", "mcp"])
def test_admm_follows_the_paper(concave):
    points = np.random.default_rng(3).normal(size=(12, 3))
    strengths = [0.3] * 10 + [0.7] * 10
    admm = fusion.Fusion(points, concave)
    for strength in strengths:
        admm.step(strength)
    theta, delta = plain.admm(points, strengths, concave)
    close(admm.theta, theta)
    close(admm.pi * admm.factor[:, None], delta)
    assert 1 < len(set(admm.labels())) < 12


def test_fusion_features_criterion_and_refit():
    data, truth = make_subgroups(n=101, strength=2, noise_sd=0.25, seed=4)
    model = sv.subgroup_aplm(truth.formula, data)
    x, basis = data[["x1", "x2"]].to_numpy(), plain.splines(data.z1, 1)
    free = np.eye(101) - (x - x.mean(axis=0)) @ np.linalg.pinv(x - x.mean(axis=0))
    points = free @ basis * (free @ (data.y - data.y.mean()))[:, None]
    problem = subgroup_problem(model.design)
    close(fusion.features(problem, problem.expand(5)), points)

    results = model.fit(method="fusion", bic_constant=8)
    pooled = np.log(np.sum((points - points.mean(axis=0)) ** 2) / (101 * 4))
    last = results.criterion["criterion"].iloc[-1]
    close(last, pooled + 8 * np.log(np.log(101)) * np.log(101) / 101)
    assert np.mean(results.groups == truth.groups) > 0.97
    ols = sm.OLS(data.y, plain.stacked(x, basis, np.eye(2)[results.groups - 1])).fit()
    close(results.conf_int(), ols.conf_int()[:2])
    close(results.scale, ols.scale)


def test_the_smallest_basis_is_a_parabola():
    data, truth = make_subgroups("3", seed=2)
    data["y"] = data.x1 + data.z1**2 + np.random.default_rng(0).normal(size=len(data))
    row = sv.subgroup_aplm(truth.formula, data).fit(n_groups=1).criterion.loc[1]
    quadratic = sm.OLS.from_formula("y ~ x1 + x2 + z1 + I(z1**2)", data).fit()
    assert (row["n_basis"], row["n_parameters"]) == (3, 6)
    close(row["llf"], quadratic.llf, 1e-5)
