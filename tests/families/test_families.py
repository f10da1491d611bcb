"""Each family's own answers, against scipy's distributions."""

import numpy as np
import pytest
from helpers import close
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

from semivary.families import Family, Quantile
from semivary.families.base import FAMILIES
from semivary.families.beta import Beta
from semivary.families.student import StudentT
from semivary.families.tweedie import Tweedie

MEAN, TRIALS = np.array([0.2, 0.5, 0.7]), np.full(3, 10.0)
#: name: (scale, weights, responses, the distribution of weights * response or of the response)
CASES = {
    "gaussian": (2.0, TRIALS, MEAN + 0.3, stats.norm(MEAN, np.sqrt(0.2))),
    "gamma": (2.0, TRIALS, MEAN + 0.3, stats.gamma(5, scale=MEAN / 5)),
    "poisson": (1.0, np.ones(3), np.arange(3.0), stats.poisson(MEAN)),
    "negative_binomial": (1.0, np.ones(3), np.arange(3.0), stats.nbinom(1, 1 / (1 + MEAN))),
    "binomial": (1.0, TRIALS, np.array([0.1, 0.5, 0.9]), stats.binom(10, MEAN)),
}
#: name: (the family, responses, their distribution at a weight of 10 and a scale of 2)
SHAPED = {
    "t": (StudentT(df=3.5), MEAN + 0.3, stats.t(3.5, MEAN, np.sqrt(0.2))),
    "beta": (Beta(), MEAN + 0.2, stats.beta(5 * MEAN, 5 * (1 - MEAN))),
}
FITTED = [
    StudentT(df=3.5, width=0.4),
    Beta(precision=6.0),
    Tweedie(power=1.3, phi=0.5),
    Quantile(0.8, width=0.2, density=0.5),
]


def test_every_family_is_tested_here():
    assert set(FAMILIES) == {*CASES, *(family.name for family in FITTED)}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_variance_and_distribution_function(name):
    family, (scale, weights, y, law) = Family.of(name), CASES[name]
    values = (y * weights).round() if family.is_discrete else y
    density = law.logpmf if family.is_discrete else law.logpdf
    close(family.loglike(y, MEAN, weights, scale, weights), density(values).sum())
    close(family.cdf(values, MEAN, scale, weights), law.cdf(values), 1e-5)
    close(scale * family.variance(MEAN) * weights ** (1 if family.is_discrete else -1), law.var())


@pytest.mark.parametrize("name", SHAPED)
def test_the_t_and_beta_distributions(name):
    family, y, law = SHAPED[name]
    close(family.loglike(y, MEAN, TRIALS, 2.0), law.logpdf(y).sum())
    close(family.cdf(y, MEAN, 2.0, TRIALS), law.cdf(y))


@given(st.floats(1.05, 1.95), st.floats(-3, 6), st.floats(-2.5, 3))
def test_a_tweedie_is_a_poisson_sum_of_gammas(power, log_rate, z):
    rate, shape, mean = np.exp(log_rate), (2 - power) / (power - 1), np.array([3.0])
    phi, counts = mean ** (2 - power) / (rate * (2 - power)), np.arange(1, 2000)
    y = mean * np.exp(z * min(np.sqrt(phi * mean ** (power - 2)), 1))
    chance, amounts = (
        stats.poisson.pmf(counts, rate),
        stats.gamma(shape * counts, 0, 3 / rate / shape),
    )
    family, one = Tweedie(power=power), np.ones(1)
    close(family.loglike(y, mean, 2 * one, 2 * phi[0]), np.log(chance @ amounts.pdf(y)), 1e-5)
    expected = np.exp(-rate) + chance @ amounts.cdf(y)
    assert family.cdf(y, mean, phi, one) == pytest.approx(expected, abs=1e-3)
    close(family.loglike(0 * y, mean, one, phi[0]), -rate)
    close(family.cdf(0 * y, mean, phi, one), np.exp(-rate))


@pytest.mark.parametrize("family", FITTED, ids=lambda family: family.name)
def test_the_working_model_has_the_slope_of_the_loss(family):
    y, eta, weights = np.array([0.1, 0.6, 0.9]), np.array([-0.4, 0.5, 0.2]), np.array([1, 0.3, 4])
    working = family.working(y, eta, weights)
    slope = optimize.approx_fprime(eta, lambda at: family.loss(y, family.mean(at), weights), 1e-8)
    close(-2 * working.weights * working.residual, slope, 1e-5)


@pytest.mark.parametrize(
    ("family", "law", "ratio"),
    [
        (FITTED[0], stats.t(3.5, 0.3, 0.4), 6.5 / 4.5),
        (FITTED[1], stats.beta(6 * special.expit(0.3), 6 * special.expit(-0.3)), 1),
    ],
)
def test_the_working_weight_is_fishers_information(family, law, ratio):
    def moment(y, power):
        working = family.working(np.array([y]), np.array([0.3]), np.ones(1))
        return (working.weights * working.residual**power)[0] * law.pdf(y)

    mean, square = (integrate.quad(moment, *law.support(), (power,))[0] for power in (1, 2))
    assert mean == pytest.approx(0, abs=1e-6)
    close(square, ratio * family.dispersion, 1e-5)


@pytest.mark.parametrize("precision", [0.3, 6.0, 500.0])
def test_a_beta_deviance_is_zero_at_the_best_mean(precision):
    family, means = Beta(precision=precision), special.expit(np.linspace(-10, 10, 20_001))
    for y in (1e-9, 0.3, 0.999):
        least = family.unit_deviance(np.full(len(means), y), means).min()
        assert -1e-9 < least < 1e-6
