"""Subjects' own slopes, curves and spread; fixed levels; and the numbers that decide the count."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import statsmodels.formula.api as smf
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

import semivary as sv
from semivary.families import Family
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

GROWTH, SLOPES = "y ~ subgroup(s(t)) + cluster(id)", "y ~ subgroup(x1 + x2) + absorb(id)"
JOINT = SkewT(0.0, 0.2, True)


def growth(seed=1, gap=0.0, bend=0.0, subjects=100):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(subjects), 6)
    t = np.tile(np.arange(6), subjects) + rng.uniform(-0.2, 0.2, len(ids))
    level, slope, arch = rng.normal(size=(3, subjects))[:, ids]
    y = level + (0.3 + 0.4 * slope + gap * (ids % 2)) * t + bend * arch * np.sin(np.pi * t / 5)
    return pd.DataFrame({"id": ids, "t": t, "y": y + 0.5 * rng.normal(size=len(ids))})


def panel(gap=0.8, units=60):
    rng, ids = np.random.default_rng(3), np.repeat(np.arange(units), 15)
    level = rng.normal(size=units)[ids]
    x1, x2, noise = rng.normal(size=(3, len(ids))) + np.outer([1, 1, 0], level)
    y = 3 * level + (1 + gap * (ids % 3 - 1)) * x1 - x2 + 0.5 * noise
    return pd.DataFrame({"id": ids, "x1": x1, "x2": x2, "y": y})


@pytest.fixture(scope="module")
def classes():
    return sv.subgroup_aplm(GROWTH, growth(gap=2.0)).fit()


@pytest.fixture(scope="module")
def slopes():
    return sv.subgroup_aplm(SLOPES, panel()).fit()


def arbitrary(absorbed, shape, unequal):
    rng, subjects = np.random.default_rng(0), np.arange(40) % 8
    y, columns, random = rng.normal(size=40), rng.normal(size=(5, 40)), rng.normal(size=(3, 40))
    sample = MixtureData(y, columns, 3, rng.random((2, 40)), subjects, rng.uniform(0.5, 2, 40))
    effects = {2: (0.4, 0.3)[absorbed:], 0: (-0.2, 0.5, 0.6)[absorbed:]}
    noise = MixtureNoise(1.3, {1: 0.7}, None if absorbed else 0.8, shape, effects=effects)
    noise = replace(noise, log_sds=(0.3, -0.3) * unequal)
    mixture = Mixture(rng.normal(size=(2, 3)), rng.normal(size=2), np.array([0.4, 0.6]), noise)
    return replace(sample, random=random, absorbed=absorbed), mixture


def assert_gradient(sample, mixture, tolerance):
    expected = approx_fprime(
        pack(mixture), lambda v: evaluate(sample, unpack(v, mixture)).objective, centered=True
    )
    close(evaluate(sample, mixture).gradient()[0], expected, tolerance)


@pytest.mark.parametrize("absorbed", [False, True])
@pytest.mark.parametrize("shape", [None, JOINT])
@pytest.mark.parametrize("unequal", [False, True])
def test_likelihood_is_that_of_each_subjects_rows_or_contrasts(absorbed, shape, unequal):
    sample, mixture = arbitrary(absorbed, shape, unequal)
    loadings = np.array([[1, 0, 0], [0.4, 1, 0], [-0.2, 0.5, 1]])
    z = np.column_stack([np.ones(40), sample.random[2], sample.random[0]])
    between = z @ loadings * [0.8 * (not absorbed), 0.3, 0.6] @ loadings.T @ z.T
    turn = scipy.linalg.null_space(np.ones((1, 5))) if absorbed else np.eye(5)
    total = np.zeros(8)
    for k, left in enumerate(sample.y - mixture.means(sample.columns)):
        logs = 0.7 * sample.noise_columns[1] + unequal * (0.3, -0.3)[k]
        whole = 1.3**2 * (between + np.diag(np.exp(2 * logs) / sample.weights))
        for j in range(8):
            own = turn.T @ whole[j::8, j::8] @ turn
            law = (
                stats.multivariate_t(None, own, 5)
                if shape
                else stats.multivariate_normal(None, own)
            )
            total[j] += mixture.shares[k] * law.pdf(left[j::8] @ turn)
    close(evaluate(sample, mixture).value, np.log(total).sum())
    assert_gradient(sample, mixture, 1e-6)


def test_gradient_under_skewed_errors_with_slopes():
    assert_gradient(*arbitrary(False, SkewT(0.3, 0.2), True), 1e-6)


def test_counts_integrate_a_level_and_a_slope():
    sample, mixture = arbitrary(False, None, False)
    y = np.random.default_rng(1).poisson(2, 40) * 1.0
    law = Counts(Family.of("poisson"), y, np.ones(40), np.zeros(40))
    noise = MixtureNoise(1.0, ratio=0.5, has_scale=False, effects={1: (0.3, 0.2)})
    sample = replace(sample, y=y, counts=law, weights=None)
    mixture = replace(mixture, own=mixture.own / 4, common=mixture.common / 4, noise=noise)
    first, second = (v.reshape(-1, 1, 1) for v in np.meshgrid(*[np.linspace(-6, 6, 81)] * 2))
    own = 0.5**0.5 * first * (1 + 0.3 * sample.random[1]) + 0.2**0.5 * second * sample.random[1]
    logs = stats.poisson.logpmf(y, np.exp(mixture.means(sample.columns) + own))
    logs = logs @ np.eye(8)[sample.subjects] + stats.norm.logpdf(first) + stats.norm.logpdf(second)
    expected = np.log(mixture.shares @ np.exp(special.logsumexp(logs, axis=0)) * 0.15**2).sum()
    close(evaluate(sample, mixture).value, expected, 1e-4)
    assert_gradient(sample, mixture, 5e-3)


def test_one_subgroup_with_a_stated_slope_is_a_mixed_model():
    data = growth(subjects=40)
    model = sv.subgroup_aplm("y ~ subgroup(t) + cluster(id, random=t)", data)
    results = model.fit(n_groups=1, noise="independent")
    mixed = smf.mixedlm("y ~ t", data, groups="id", re_formula="t").fit(reml=False, gtol=1e-9)
    close(results.llf, mixed.llf)
    close(results.cov_re / results.scale, mixed.cov_re / mixed.scale, 1e-4)
    close(results.random_effects, list(mixed.random_effects.values()), 1e-4)
    close(results.predict(data), mixed.fittedvalues, 1e-4)
    close(results.group_bse[1], mixed.bse_fe, 0.01)
    assert list(results.cov_re) == ["Intercept", "t"]


@pytest.mark.parametrize(("bend", "names"), [(0, ["t"]), (1.5, ["t", "t (quadratic)"])])
def test_subjects_that_differ_by_degree_are_one_subgroup(bend, names):
    results = sv.subgroup_aplm(GROWTH, growth(bend=bend)).fit()
    assert results.n_groups == 1
    assert sorted(results.cov_re) == ["Intercept", *names]
    assert abs(results.cov_re.loc["t", "t"] ** 0.5 - 0.4) < 0.08
    assert "differ by degree in t" in str(results.summary())


def test_classes_are_found_on_top_of_random_slopes(classes):
    assert (classes.n_groups, list(classes.cov_re)) == (2, ["Intercept", "t"])
    assert np.mean(classes.groups - 1 == growth()["id"] % 2) > 0.95
    new = growth(seed=2, gap=2.0).query("0 < t < 5")
    limits = classes.get_prediction(new, random_effects=False).conf_int(obs=True)
    assert 0.92 < new["y"].between(limits[0], limits[1]).mean() < 0.99


def test_the_chosen_count_is_least_on_every_number_shown(classes, slopes):
    for results in (classes, slopes):
        table = results.criterion
        scores = table.filter(like="criterion")
        assert (scores.loc[: results.n_groups].idxmin() == results.n_groups).all()
        close(table["margin"][1], (scores.loc[1] - scores.loc[results.n_groups]).min(), 1e-3)
        assert (table["margin"].drop(results.n_groups) > 0).all()


def test_groups_of_slopes_are_found_beside_fixed_levels(slopes):
    assert np.mean(slopes.groups - 1 == panel()["id"] % 3) > 0.95
    close(slopes.group_params, [[0.2, 1, 1.8], [-1, -1, -1]], 0.05)
    assert sv.subgroup_aplm(SLOPES, panel(gap=0)).fit().n_groups == 1
    assert "with fixed levels" in str(slopes.summary())
    assert len(slopes.plot().axes) == 2


def test_one_subgroup_with_fixed_levels_is_the_within_estimator():
    data = panel().sample(frac=0.7, random_state=0)
    results = sv.subgroup_aplm(SLOPES, data).fit(n_groups=1, noise="independent")
    model = smf.ols("y ~ 0 + C(id) + x1 + x2", data)
    plain = model.fit()
    robust = model.fit(cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False})
    close(results.group_params[1], plain.params[-2:])
    close(results.fixed_effects, plain.params[:-2])
    close(results.fittedvalues, plain.fittedvalues)
    close([results.scale, results.df_resid], [plain.scale, plain.df_resid])
    assert robust.bse["x1"] > 2 * plain.bse["x1"]
    close(results.group_bse[1], np.maximum(robust.bse[-2:], plain.bse[-2:]), 0.02)
    average = results.predict(data, random_effects=False) - data[["x1", "x2"]] @ plain.params[-2:]
    close(average, np.full(len(data), plain.params[:-2].mean()))


@settings(max_examples=3, deadline=None, derandomize=True)
@given(seed=st.integers(0, 99), size=st.sampled_from([1.0, 1e4]))
def test_fixed_levels_ignore_each_units_origin_and_the_rows_order(slopes, seed, size):
    data, shifts = panel(), size * np.random.default_rng(seed).normal(size=(2, 60))
    data = data.assign(y=data.y + shifts[0, data.id], x2=data.x2 + shifts[1, data.id])
    moved = sv.subgroup_aplm(SLOPES, data.sample(frac=1, random_state=seed)).fit(max_groups=4)
    close(moved.group_params, slopes.group_params, 1e-5)


def test_new_units_are_classified_but_have_no_level(slopes):
    new = panel().assign(id=lambda d: d.id + 100, y=lambda d: d.y + 50)
    close(slopes.classify(new), slopes.posterior)
    with pytest.raises(sv.SemivaryError, match="no fixed effect for the id"):
        slopes.predict(new)


def test_saved_fits_keep_their_slopes_and_levels(classes, slopes, tmp_path):
    for results, data in ((classes, growth()), (slopes, panel())):
        results.save(tmp_path / "fit.zip")
        loaded = sv.load(tmp_path / "fit.zip")
        assert str(loaded.summary()) == str(results.summary())
        close(*(each.get_prediction(data).summary_frame() for each in (loaded, results)))


@pytest.mark.parametrize(
    ("terms", "family", "message"),
    [
        ("subgroup(1) + x1 + absorb(id)", "gaussian", "intercept alone"),
        ("subgroup(x1) + half + absorb(id)", "gaussian", "half never changes within"),
        ("subgroup(x1) + absorb(id + half)", "gaussian", "absorbs one column"),
        ("subgroup(x1) + absorb(id) + cluster(half)", "gaussian", "must agree"),
        ("subgroup(x1) + absorb(id)", "poisson", "only from a continuous"),
        ("subgroup(x1) + cluster(id, random=x1 + x2)", "poisson", "one random slope"),
    ],
)
def test_refusals(terms, family, message):
    data = panel().assign(half=lambda d: d.id % 2, y=lambda d: d.y.abs().round())
    with pytest.raises(sv.SemivaryError, match=message):
        sv.subgroup_aplm(f"y ~ {terms}", data, family=family)


def test_the_mean_over_all_subjects(classes):
    close(*(classes.predict(random_effects=way) for way in ("average", False)))
    data = growth(subjects=40)
    data["y"] = np.random.default_rng(0).poisson(np.exp(data["y"] / 3))
    model = sv.subgroup_aplm("y ~ subgroup(t) + cluster(id, random=t)", data, family="poisson")
    results, z = model.fit(n_groups=1), np.column_stack([np.ones(240), data["t"]])
    lognormal = np.exp(np.sum(z @ results.cov_re.to_numpy() * z, axis=1) / 2)
    typical = results.predict(random_effects=False)
    close(results.predict(random_effects="average"), typical * lognormal)
    with pytest.raises(sv.SemivaryError, match="no intervals for the mean over all"):
        results.get_prediction(random_effects="average")


def test_changes_means_and_curvature_follow_from_the_covariance(classes):
    covariance = classes.cov_curves([1, 4], centred=False).to_numpy()
    levels = classes.bands([1, 4], centred=False)
    close(np.diag(covariance), levels["se"] ** 2)
    change, less = classes.bands([4], reference=1), np.kron(np.eye(2), [-1, 1])
    close(change["estimate"], less @ levels["estimate"])
    close(change["se"] ** 2, np.diag(less @ covariance @ less.T), 0.1)
    at = np.linspace(1, 4, 301)
    curves = classes.curves(at, centred=False)["s(t)"].to_numpy().reshape(2, -1)
    close(classes.average(between=(1, 4), area=True)["estimate"], np.trapezoid(curves, at), 1e-4)
    close(classes.average()["estimate"], classes.group_params.loc["Intercept"])
    second = classes.bands([at[100]], derivative=2)["estimate"]
    close(second, np.diff(curves[:, 99:102], 2).ravel() / 0.01**2, 1e-4)
    assert classes.regions(reference=0).query("group == 2")["sign"].iloc[-1] == 1


@pytest.mark.parametrize("options", [{"centred": False}, {"centred": True}, {"reference": 0}])
def test_plots_draw_the_bands_that_were_asked_for(classes, options):
    drawn = classes.plot(**options).axes[0].lines[0].get_ydata()
    close(drawn, classes.bands(**options).query("group == 1")["estimate"])


@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
def test_a_legend_of_four_fits_its_figure():
    figure = sv.subgroup_aplm(GROWTH, growth(subjects=40)).fit(n_groups=4, search="quick").plot()
    figure.canvas.draw()
    box = figure.legends[0].get_window_extent()
    assert 0 <= box.x0 < box.x1 <= figure.bbox.width


@pytest.mark.parametrize(("overlap", "count"), [(True, 2), (False, 1)])
def test_subgroups_on_different_stretches_are_counted_but_a_jump_is_not(overlap, count):
    rng = np.random.default_rng(0)
    kind = rng.integers(2, size=300)
    z = rng.normal(size=300) + 3.5 * kind
    y = 0.2 * z + 2 * (kind if overlap else z > 1.75) + 0.3 * rng.normal(size=300)
    results = sv.subgroup_aplm("y ~ subgroup(s(z))", {"y": y, "z": z}).fit()
    assert results.n_groups == count
    assert results.criterion["margin"].idxmin() == count


def test_a_mixture_that_is_only_cheaper_is_passed_over_and_the_summary_says_why():
    data, truth = make_subgroups("kink", seed=3800001)
    results = sv.subgroup_aplm(truth.formula, data).fit()
    table = results.criterion
    assert (results.n_groups, table["criterion"].idxmin()) == (1, 2)
    close(table["margin"][2], 2 * (0.01 * 200 - table["llf"].diff()[2]), 0.02)
    assert "log-likelihood of one by 2.0" in " ".join(str(results.summary()).split())
