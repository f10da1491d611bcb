"""Subgroup fits against flexmix, lme4, MASS, statsmodels and the released search."""

import json
import runpy

import numpy as np
import pandas as pd
import plain_subgroup as plain
import pytest
import statsmodels.api as sm
from helpers import REFERENCE, SAVED, close
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import semivary as sv

DATA = pd.read_csv(REFERENCE / "subgroup_data.csv").eval("losses = trials - wins")
STORED = pd.read_csv(REFERENCE / "subgroup_fits.csv")
PLAIN = {"n_basis": 4, "noise": "independent", "search": "quick"}


def stored(model, name):
    rows = STORED[(STORED.model == model) & STORED.name.str.fullmatch(name + r"\d*")]
    return rows.value.to_numpy().squeeze()


def test_unequal_noise_and_membership_match_flexmix():
    """The priors on the noise and the odds, and flexmix's divisor, move the estimates a little."""
    model = sv.subgroup_aplm("y ~ subgroup(s(z))", DATA)
    results = model.fit(n_groups=2, n_basis=4, noise="unequal", membership="age", search="quick")
    assert abs(results.llf - stored("unequal", "llf")) < 0.1
    close(results.posterior[2][:20], stored("unequal", "posterior"), 0.02)
    close(np.sqrt(results.group_scale), stored("unequal", "sd"), 0.02)
    close(results.membership["coef"] / stored("unequal", "odds"), [1, 1], 0.01)


def test_counts_match_flexmix():
    model = sv.subgroup_aplm("count ~ subgroup(s(z))", DATA, family="poisson", exposure="trials")
    results = model.fit(n_groups=2, **PLAIN)
    close(results.llf, stored("poisson", "llf"))
    close(results.posterior[2][:20], stored("poisson", "posterior"), 1e-4)


def test_trials_and_membership_match_flexmix():
    model = sv.subgroup_aplm("wins + losses ~ x + subgroup(s(z))", DATA, family="binomial")
    results = model.fit(n_groups=2, membership="age", **PLAIN)
    close(results.llf, stored("binomial", "llf"), 1e-6)
    close(results.posterior[2][:20], stored("binomial", "posterior"), 1e-3)
    close(results.params["x"], stored("binomial", "x"), 1e-3)
    close(results.bse["x"], stored("binomial", "x_se"), 1e-3)
    close(results.membership["coef"] / stored("binomial", "odds"), [1, 1], 2e-3)
    close(results.membership["se"] / stored("binomial", "odds_se"), [1, 1], 2e-3)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_one_overdispersed_subgroup_matches_glm_nb(family):
    model = sv.subgroup_aplm("count ~ x + subgroup(s(z))", DATA, family=family, exposure="trials")
    results = model.fit(n_groups=1, n_basis=4)
    close(results.llf, stored("negative_binomial", "llf"))
    close(results.params["x"], stored("negative_binomial", "x"), 1e-4)
    size, mean = 1 / stored("negative_binomial", "alpha"), results.fittedvalues
    assert f"alpha {1 / size:.4f}" in results.noise
    quartiles = stats.nbinom.ppf([[0.25], [0.75]], size, size / (size + mean)).T
    limits = results.get_prediction().conf_int(obs=True, alpha=0.5)
    assert np.abs(limits - quartiles).max(axis=None) <= 1


def test_one_subgroup_of_binary_rows_matches_glmer():
    model = sv.subgroup_aplm("event ~ x + subgroup(s(z)) + cluster(id)", DATA, family="binomial")
    results = model.fit(n_groups=1, n_basis=4)
    close(results.llf, stored("subjects", "llf"), 1e-5)
    close(results.params["x"], stored("subjects", "x"), 1e-3)
    close(results.bse["x"], stored("subjects", "x_se"), 1e-2)
    close(results.cov_re.iloc[0, 0], stored("subjects", "variance"), 1e-2)


def test_one_weighted_subgroup_is_weighted_least_squares():
    model = sv.subgroup_aplm("y ~ x + subgroup(s(z))", DATA, weights="trials")
    results = model.fit(n_groups=1, **PLAIN)
    wls = sm.WLS(DATA.y, np.column_stack([DATA.x, plain.splines(DATA.z, 0)]), DATA.trials).fit()
    close(results.conf_int(), wls.conf_int()[:1])
    close([results.scale, results.llf], [wls.scale, wls.llf])
    close(results.get_prediction(DATA).summary_frame(), wls.get_prediction().summary_frame())


def test_one_subgroup_of_counts_has_the_effects_of_a_poisson_regression():
    data = DATA.assign(old=DATA.age > 45)
    model = sv.subgroup_aplm("count ~ old + subgroup(x)", data, family="poisson")
    effects = model.fit(n_groups=1, noise="independent").get_margeff(dummy=True)
    fit = sm.Poisson.from_formula("count ~ old + x", data).fit(disp=False)
    expected = fit.get_margeff(dummy=True)
    assert list(effects.margeff.index) == ["old[T.True]", "x"]
    close(effects.margeff, expected.margeff, 1e-5)
    close(effects.margeff_se, expected.margeff_se, 1e-5)


def test_weighted_subgroups_maximise_the_plain_likelihood():
    model = sv.subgroup_aplm("y ~ subgroup(z)", DATA, weights="trials")
    results = model.fit(n_groups=2, noise="independent")

    def loglike(theta):
        means = theta[:2, None] + np.outer(theta[2:4], DATA.z)
        densities = stats.norm.pdf(DATA.y, means, theta[4] / np.sqrt(DATA.trials))
        return np.log([1 - theta[5], theta[5]] @ densities).sum()

    sd = np.sqrt(results.scale * results.df_resid / results.nobs)
    theta = np.r_[results.group_params.to_numpy().ravel(), sd, results.separation["share"][2]]
    close(results.llf, loglike(theta))
    assert np.abs(approx_fprime(theta, loglike, centered=True)).max() < 1e-3


@pytest.mark.parametrize("name", ["subgroup", "subgroup_skewed", "subgroup_subjects"])
def test_the_quick_search_with_equal_noise_gives_the_released_numbers(name):
    folder = SAVED / "format1_all"
    make = runpy.run_path(str(folder.parent / "make.py"))
    make["MODELS"][name][3].update(search="quick", noise="equal")
    data = make["read"](folder)
    found = make["answers"](make["fit"](data, *make["MODELS"][name]), data)
    for key, expected in json.loads((folder / "expected.json").read_text())[name].items():
        if key not in ("criterion", "criteria"):  # whose prices, and counts, have changed
            close(found[key], expected, 1e-5)
