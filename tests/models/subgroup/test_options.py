"""Unequal noise, membership, counts, and the questions that follow a subgroup fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_draws, assert_draws_band, close
from joblib import parallel_config
from matplotlib import pyplot
from scipy import special, stats
from statsmodels.formula.api import ols
from statsmodels.genmod import families
from statsmodels.stats.anova import anova_lm

import semivary as sv
from semivary.cli.main import main
from semivary.models.subgroup.evidence import adjusted_rand
from semivary.replication.designs.subgroups import make_subgroups

AGED, AGED_TRUTH = make_subgroups(strength=1.5, age_effect=1.0, noise_ratio=2.5, seed=1)
AGED = AGED.assign(sex=np.where(AGED.subject % 2, "f", "m"))
COUNTS, _ = make_subgroups(n=150, family="poisson", trials=5, noise_sd=0, seed=1)
SHARES, _ = make_subgroups(n=150, family="binomial", trials=12, strength=2, noise_sd=0, seed=1)
FORMULA = AGED_TRUTH.formula
SMALL = make_subgroups(n=60, strength=3, seed=2)[0]
FIXED = {"n_basis": 4, "noise": "independent", "search": "quick"}
CHEAP = FIXED | {"max_groups": 3}


def fit(data, formula=FORMULA, **options):
    return sv.subgroup_aplm(formula, data).fit(**options)


@pytest.fixture(scope="module")
def fits():
    return {
        "aged": fit(AGED, membership="age + sex", max_groups=3),
        "counts": sv.subgroup_aplm(FORMULA, COUNTS, family="poisson", exposure="trials").fit(
            max_groups=3
        ),
        "shares": sv.subgroup_aplm(FORMULA, SHARES, family="binomial", weights="trials").fit(
            max_groups=3
        ),
    }


def test_unequal_noise_adds_no_subgroup():
    data, truth = make_subgroups("apart", n=300, noise_ratio=3, noise_sd=0.6)
    results = fit(data, max_groups=3)
    assert results.n_groups == 2 and np.mean(results.groups == truth.groups) > 0.98
    close(np.sqrt(results.group_scale), 0.6 * 3 ** np.array([-0.5, 0.5]), 0.1)
    assert "noise std dev" in str(results.summary())
    with pytest.warns(sv.SemivaryWarning, match="larger max_groups"):
        assert fit(data, **CHEAP).n_groups == 3


def test_a_noisy_subgroup_is_not_cut_in_two_around_a_quiet_one():
    rng = np.random.default_rng(0)
    z = rng.uniform(size=500)
    data = {"z": z, "y": z + rng.normal(size=500) * np.resize([0.2, 1.5], 500)}
    assert fit(data, "y ~ subgroup(z)", search="quick", noise="equal", max_groups=4).n_groups == 3
    close(
        np.sqrt(fit(data, "y ~ subgroup(z)", max_groups=3).group_scale.sort_values()),
        [0.2, 1.5],
        0.1,
    )


def test_a_subgroup_on_an_exact_line_keeps_some_noise():
    rng = np.random.default_rng(0)
    z = rng.uniform(size=100)
    y = np.where(np.arange(100) < 30, 4 + z, rng.normal(size=100))
    results = fit({"y": y, "z": z}, "y ~ subgroup(z)", n_groups=2, noise="unequal")
    assert list(results.separation["subjects"]) == [70, 30]
    assert 1e-3 < np.sqrt(results.group_scale[2]) < 0.2 and np.isfinite(results.group_bse[2]).all()


def test_a_kink_in_a_sparse_tail_is_followed_and_not_split():
    data, _ = make_subgroups("kink", seed=2)
    assert fit(data, search="quick", noise="equal", max_groups=3).n_groups == 2
    results = fit(data, max_groups=2)
    assert results.n_groups == 1 and "placed by the data" in str(results.summary())


def test_a_toss_up_is_shown():
    data, _ = make_subgroups(n=100, strength=0.8, seed=0)
    results = fit(data, max_groups=3)
    close_counts = results.criterion.query("toss_up")
    assert list(close_counts.index) == [1, 2] and np.ptp(close_counts["criterion"]) < 4
    assert "a toss-up with" in str(results.summary()) and not results.check()["ok"]["count"]
    assert "toss-up" in results.plot_criterion().axes[0].get_legend_handles_labels()[1]


def test_membership_sets_the_shares_of_predict_and_classify(fits):
    results = fits["aged"]
    table = results.membership.loc[2]
    assert table.at["age", "lower"] < 1 < table.at["age", "upper"]
    assert table.at["age", "pvalue"] < 1e-3
    new = AGED.head(9).assign(age=np.linspace(-2, 2, 9))
    b = table["coef"]
    second = special.expit(b["Intercept"] + b["age"] * new.age + b["sex[T.m]"] * (new.sex == "m"))
    shares = np.column_stack([1 - second, second])
    close(results.predict_shares(new[["age", "sex"]]), shares)
    means = np.column_stack([results.predict(new.drop(columns="age"), group=k) for k in (1, 2)])
    close(results.predict(new), (shares * means).sum(axis=1))
    sd = np.sqrt(results.group_scale * results.df_resid / results.nobs).to_numpy()
    joint = shares * stats.norm.pdf(new[["y"]], means, sd)
    close(results.classify(new), joint / joint.sum(axis=1, keepdims=True), 0.01)
    holes = new.assign(age=new.age.mask(new.index == 0))
    assert results.predict(holes).isna().tolist() == [True] + [False] * 8
    assert results.classify(holes)[1].isna().tolist() == [True] + [False] * 8


def test_subgroups_on_different_stretches_get_shares_that_follow_the_argument(tmp_path):
    rng = np.random.default_rng(0)
    z = rng.uniform(size=150)
    second = rng.random(150) < special.expit(6 * (z - 0.5))
    data = pd.DataFrame({"z": z, "y": z + 2.5 * second + rng.normal(size=150) / 2})
    results, stated = (
        fit(data, "y ~ subgroup(s(z))", n_groups=2, membership=m) for m in (None, "z")
    )
    assert "found to change along z" in str(results.summary())
    results.save(tmp_path / "model.zip")
    results, new = sv.load(tmp_path / "model.zip"), data.head(9)
    close(results.membership, stated.membership, 1e-4)
    for method in ("predict", "predict_shares", "classify"):
        close(getattr(results, method)(new), getattr(stated, method)(new), 1e-4)
    constant = fit(data, "y ~ subgroup(s(z))", n_groups=2, membership="1")
    assert constant.predict_shares(new)[1].nunique() == 1 and constant.bic > results.bic


def test_membership_ignores_order_and_units_and_drops_missing_rows():
    expected = fit(AGED[5:], membership="age", n_groups=2, **FIXED)
    moved = AGED.assign(age=(1e3 * AGED.age + 1e6).mask(AGED.index < 5)).iloc[::-1]
    results = fit(moved, membership="age", n_groups=2, **FIXED)
    close(results.posterior.sort_index(), expected.posterior, 1e-5)
    close(1e3 * results.membership.iloc[1, :2], expected.membership.iloc[1, :2], 1e-4)
    assert "5 dropped" in str(results.summary())


def test_a_trait_that_moves_the_response_adds_no_subgroup_and_is_flagged(fits):
    one = make_subgroups("3", age_effect=0)[0].eval("y = y + age")
    results = fit(one, membership="age", max_groups=2)
    assert results.n_groups == 1 and results.membership.empty
    assert fits["aged"].check()["ok"].all()
    two = fit(AGED.eval("y = y + 0.4 * age"), membership="age", n_groups=2, search="quick")
    assert not two.check()["ok"]["membership"]


def test_a_trait_that_separates_the_subgroups_warns():
    with pytest.warns(sv.SemivaryWarning, match="all but decided"):
        data = AGED.assign(kind=AGED_TRUTH.groups)
        results = fit(data, membership="C(kind)", n_groups=2, **FIXED)
    assert (results.groups == data.kind).all()


@pytest.mark.parametrize("name", ["counts", "shares"])
def test_counts_and_trials_find_their_subgroups(fits, name):
    results, data = fits[name], {"counts": COUNTS, "shares": SHARES}[name]
    assert results.n_groups == 2 and "not overdispersed" in results.noise
    assert (np.abs(results.params - 0.3) < 3 * results.bse).all()
    assert stats.kstest(results.quantile_residuals(), "norm").pvalue > 0.1
    limits = results.get_prediction(data).conf_int(obs=True, alpha=0.2)
    assert 0.78 < data.y.between(limits[0], limits[1]).mean() < 0.97
    close(results.bands(exponentiate=True)["upper"], np.exp(results.bands()["upper"]))
    close(
        results.tidy(exponentiate=True).query("term == 'x1'")["estimate"],
        np.exp(results.params[:1]),
    )


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_overdispersion_is_not_taken_for_subgroups(family):
    data, _ = make_subgroups("3", n=150, family=family, trials=12, noise_sd=0.7)
    given = {"exposure" if family == "poisson" else "weights": "trials"}
    results = sv.subgroup_aplm(FORMULA, data, family=family, **given).fit(max_groups=2)
    assert results.n_groups == 1 and results.noise.startswith("overdispersed")


def test_binary_rows_of_one_subject_are_enough():
    data, truth = make_subgroups(n=50, family="binomial", rows=12, strength=2, noise_sd=0)
    model = sv.subgroup_aplm("y ~ x1 + subgroup(z1) + cluster(subject)", data, family="binomial")
    results = model.fit(n_groups=2, search="quick")
    assert np.mean(results.groups == truth.groups) > 0.9
    close(results.classify(data.assign(subject=-1 - data.subject)), results.posterior)


@pytest.mark.parametrize("name", ["aged", "counts", "shares"])
def test_new_state_is_saved(fits, name, tmp_path):
    results, data = fits[name], {"aged": AGED, "counts": COUNTS, "shares": SHARES}[name].head(20)
    results.save(tmp_path / "model.zip")
    for copy in (sv.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary()) and copy._plan == results._plan
        close(copy.get_prediction(data).se_mean, results.get_prediction(data).se_mean)
        close(copy.bands()["se"], results.bands()["se"])
        close(copy.classify(data), results.posterior.head(20))
    assert max(map(len, str(results.summary()).splitlines())) <= 80


def test_the_bootstrap_tells_two_subgroups_from_one():
    two = fit(SMALL, **CHEAP)
    test = two.test_subgroups(n_resamples=4)
    criterion = two.criterion["criterion"]
    close(test["statistic"], criterion[1] - criterion[2], 1e-3)
    assert test["pvalue"] == 0.2
    one = fit(make_subgroups("3", n=60)[0], **CHEAP)
    alone = one.test_subgroups(n_resamples=4)
    with parallel_config("threading"):
        assert one.test_subgroups(n_resamples=4, n_jobs=2).equals(alone) and alone["pvalue"] > 0.2


def test_stability_and_the_adjusted_rand_index():
    table = fit(SMALL, **CHEAP).stability(n_resamples=5)
    assert table["share"].to_dict() == {2: 1.0} and table.at[2, "agreement"] > 0.9
    # Of 6 pairs, 2 and 1 lie together, and 1 in both: (1 - 1/3) / (3/2 - 1/3).
    close(adjusted_rand(np.array([0, 0, 1, 1]), np.array([0, 0, 1, 2])), 4 / 7)


def test_parallel_curves_differ_only_in_level(fits):
    rng = np.random.default_rng(0)
    z, group = rng.uniform(size=150), rng.integers(2, size=150)
    data = pd.DataFrame({"z": z, "g": group, "y": z**2 + 9 * group + rng.normal(size=150) / 2})
    results = fit(data, "y ~ subgroup(s(z))", n_groups=2, n_basis=4, noise="independent")
    known = anova_lm(*(ols(f"y ~ g {sign} bs(z, df=3)", data).fit() for sign in "+*")).iloc[1]
    close(results.test_curves().iloc[0, :3], [known["F"], 3, known["Pr(>F)"]], 1e-5)
    assert results.test_curves(centred=False)["pvalue"].iloc[0] < 1e-50
    assert fits["aged"].test_curves()["pvalue"].iloc[0] < 1e-3


def test_slopes_and_effects_match_differences(fits):
    results, at = fits["aged"], np.array([0.2, 0.5, 0.9])
    low, high = (results.curves(at + step)["s(z1)"].to_numpy() for step in (-1e-5, 1e-5))
    close(results.curves(at, derivative=1)["s(z1)"], (high - low) / 2e-5, 1e-6)
    assert set(results.regions(derivative=1).query("group == 1")["sign"]) == {-1, 1}
    effects = results.get_margeff()
    close(effects.margeff["x1"], results.params["x1"], 1e-6)
    close(effects.margeff_se["x1"], results.bse["x1"], 1e-6)
    counts = fits["counts"]
    gap = counts.predict(COUNTS.eval("x1 = x1 + 1e-6")) - counts.predict(COUNTS)
    close(counts.get_margeff().margeff["x1"], gap.mean() / 1e-6, 1e-4)
    close(counts.get_margeff("mean", "eydx").margeff_se["x1"], counts.bse["x1"], 1e-4)
    close(results.get_margeff("mean").margeff["x2"], results.params["x2"], 1e-6)
    within = results.get_margeff({"z1": 0.2}, group=2).margeff
    assert list(within.index) == ["x1", "x2", "z1"]
    close(within["z1"], results.curves(0.2, derivative=1)["s(z1)"].iloc[1], 1e-5)


def test_plots_take_axes_and_styles(fits):
    results, (figure, panels) = fits["counts"], pyplot.subplots(1, 4)
    assert results.plot(derivative=1, ax=panels[0], linewidth=4) is figure
    assert_draws_band(panels[0], results.bands(derivative=1).query("group == 1"))
    assert panels[0].lines[0].get_linewidth() == 4
    results.plot_posterior(ax=panels[1:3], bins=5)
    assert len(panels[2].patches) == 5
    fits["aged"].plot_prediction("age", ax=panels[3])
    assert_draws(panels[3], fits["aged"].predict(fits["aged"].grid("age")))
    drawn = results.plot_diagnostics().axes[0].collections[0].get_offsets()[:, 1]
    close(drawn, results.quantile_residuals())


def test_the_command_takes_the_options(tmp_path, capsys):
    AGED.to_csv(tmp_path / "aged.csv", index=False)
    options = ["--membership", "age", "--noise", "unequal", "--search", "quick", "--n-groups", "2"]
    main(["fit", str(tmp_path / "aged.csv"), FORMULA, *options])
    printed = capsys.readouterr().out
    assert "age, subgroup 2" in printed and "noise std dev" in printed


PANEL = make_subgroups(n=30, rows=2, family="binomial")[0]
PROBIT = families.Binomial(families.links.Probit())


@pytest.mark.parametrize(
    ("data", "arguments", "options", "message"),
    [
        (AGED, {}, {"membership": "y"}, "is the response"),
        (AGED, {}, {"membership": "s(age)"}, "ordinary terms"),
        (AGED, {}, {"membership": "0 + age"}, "keeps its intercept"),
        (AGED, {}, {"membership": ["age"]}, "right side of a formula"),
        (AGED, {}, {"membership": "age + I(2 * age)"}, "In membership.*collinear"),
        (AGED, {}, {"membership": "age", "method": "fusion"}, "does not apply"),
        (AGED, {}, {"noise": "ar1"}, "noise"),
        (COUNTS, {"family": "poisson"}, {"noise": "unequal"}, "noise"),
        (COUNTS, {"family": "poisson"}, {"method": "fusion"}, "continuous response"),
        (COUNTS, {"family": "poisson", "weights": "z1"}, {}, "whole counts"),
        (PANEL, {"family": "binomial"}, {}, "0 or 1 with one row per subject"),
        (PANEL, {"family": "binomial"}, {"allow_binary": True}, "does not apply"),
        (SHARES, {"family": PROBIT, "weights": "trials"}, {}, "probit"),
        (
            SHARES,
            {"family": "binomial", "weights": "trials"},
            {"n_groups": 7},
            "at least 13 trials",
        ),
    ],
)
def test_refusals(data, arguments, options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.subgroup_aplm(FORMULA, data, **arguments).fit(**options)


def test_refusals_for_subjects_and_fusion():
    clustered = FORMULA + " + cluster(subject)"
    with pytest.raises(sv.SemivaryError, match="at least 3 trials"):
        sv.subgroup_aplm(clustered, PANEL, family="binomial").fit()
    with pytest.raises(sv.SemivaryError, match="cannot change between its rows"):
        fit(PANEL.eval("y = y + x1"), clustered, membership="x2")
    fused = fit(SMALL, method="fusion")
    for method in (fused.test_subgroups, fused.test_curves, fused.stability):
        with pytest.raises(sv.SemivaryError, match="method='mixture'"):
            method()


def test_marginal_effects_are_slopes_of_the_mixtures_mean():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "treated": rng.integers(2, size=300)})
    eta = rng.choice([-2, 2], 300) + 1.5 * data.x + 2 * data.treated
    data["won"] = rng.binomial(20, 1 / (1 + np.exp(-eta)))
    data["lost"] = 20 - data.won
    plain, coded = (
        sv.subgroup_aplm(f"won + lost ~ x + {term} + subgroup(1)", data, family="binomial").fit(
            n_groups=2, search="quick"
        )
        for term in ("treated", "C(treated)")
    )
    slopes = [
        np.mean(plain.predict(data.eval(f"{name} = {name} + 1e-6")) - plain.predict(data)) / 1e-6
        for name in ("x", "treated")
    ]
    for results in (plain, coded):
        close(np.sort(results.get_margeff(dummy=False).margeff), np.sort(slopes), 1e-3)
