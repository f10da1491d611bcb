"""Each family's own answers, against scipy's distributions."""

import numpy as np
import pytest
from helpers import close
from scipy import stats

from semivary.families import Family
from semivary.families.base import FAMILIES

MEAN, TRIALS = np.array([0.2, 0.5, 0.7]), np.full(3, 10.0)
#: name: (scale, weights, responses, the distribution of weights * response or of the response)
CASES = {
    "gaussian": (2.0, TRIALS, MEAN + 0.3, stats.norm(MEAN, np.sqrt(0.2))),
    "gamma": (2.0, TRIALS, MEAN + 0.3, stats.gamma(5, scale=MEAN / 5)),
    "poisson": (1.0, np.ones(3), np.arange(3.0), stats.poisson(MEAN)),
    "negative_binomial": (1.0, np.ones(3), np.arange(3.0), stats.nbinom(1, 1 / (1 + MEAN))),
    "binomial": (1.0, TRIALS, np.array([0.1, 0.5, 0.9]), stats.binom(10, MEAN)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_likelihood_variance_and_distribution_function(name):
    family, (scale, weights, y, law) = Family.of(name), CASES[name]
    values = (y * weights).round() if family.is_discrete else y
    density = law.logpmf if family.is_discrete else law.logpdf
    close(family.loglike(y, MEAN, weights, scale, weights), density(values).sum())
    close(family.cdf(values, MEAN, scale, weights), law.cdf(values), 1e-5)
    close(scale * family.variance(MEAN) * weights ** (1 if family.is_discrete else -1), law.var())
