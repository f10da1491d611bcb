"""A gamma response whose variance is uneven, and whose tail makes Fisher scoring swing."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import close, simulate

import semivary as sv

pytestmark = pytest.mark.filterwarnings("ignore:(?!The fit did not):semivary.SemivaryWarning")


def uneven(seed):
    data = simulate(400, seed=seed)
    data["eta"] = np.sin(2 * np.pi * data.u) + 0.5 * data.x
    phi = 0.3 * np.exp(6 * (data.u - 0.5))
    return data.assign(y=np.random.default_rng(seed).gamma(1 / phi, np.exp(data.eta) * phi))


def test_each_window_reaches_its_maximum_likelihood():
    data = uneven(6)
    results = sv.vcm("y ~ vc(x, by=u)", data, family="gamma").fit(smoother="kernel", bandwidth=0.1)
    assert results.converged
    at = data.u.sort_values().iloc[-30]
    near = data.assign(d=(data.u - at) / 0.1).query("abs(d) < 1")
    family = sm.families.Gamma(sm.families.links.Log())
    local = sm.GLM.from_formula("y ~ x * d", near, family=family, var_weights=1 - near.d**2)
    close(results.curves([at]).iloc[0], local.fit(method="newton").params[:2], 1e-4)


def test_the_chosen_bandwidth_is_not_led_by_a_few_huge_values():
    data = uneven(6)
    results = sv.vcm("y ~ vc(x, by=u)", data, family="gamma").fit(smoother="kernel")
    assert results.converged and np.mean((np.log(results.fittedvalues) - data.eta) ** 2) < 0.1
