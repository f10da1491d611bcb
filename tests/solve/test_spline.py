import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FAMILIES, SMOOTHERS, close, same_fit, simulate, validation_file

import semivary as sv
from semivary.solve.matrix import products as matrix

LINEAR = "y ~ x + g + z"
links = sm.families.links


@pytest.mark.filterwarnings("ignore:weights= ")
def test_without_curves_it_is_weighted_least_squares():
    data = simulate()
    ours, theirs = (
        sv.vcm(LINEAR, data, weights="w").fit(),
        smf.wls(LINEAR, data, weights=data.w).fit(),
    )
    order = theirs.params.index
    for name in ("params", "bse", "tvalues", "pvalues"):
        close(getattr(ours, name)[order], getattr(theirs, name), 1e-10)
    for name in ("scale", "llf", "aic", "bic", "df_resid", "fittedvalues", "resid"):
        close(getattr(ours, name), getattr(theirs, name), 1e-10)
    close(ours.conf_int(0.1).loc[order], theirs.conf_int(0.1), 1e-10)
    new = data.head(7)
    expected = theirs.get_prediction(new, weights=new.w.to_numpy()).summary_frame()
    close(ours.get_prediction(new).summary_frame(), expected, 1e-10)
    close(ours.t_test("x = z").pvalue, theirs.t_test("x = z").pvalue)
    hypothesis = "g[T.b] = 0, g[T.c] = 0"
    close(ours.wald_test(hypothesis).pvalue, theirs.wald_test(hypothesis, scalar=True).pvalue)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("poisson", sm.families.Poisson()),
        ("binomial", sm.families.Binomial()),
        ("binomial", sm.families.Binomial(links.Probit())),
        ("binomial", sm.families.Binomial(links.CLogLog())),
        ("gamma", sm.families.Gamma(links.Log())),
        ("gamma", sm.families.Gaussian(links.Log())),
        ("negative_binomial", sm.families.NegativeBinomial(alpha=0.5)),
    ],
)
@pytest.mark.filterwarnings("ignore:The response is overdispersed")
@pytest.mark.filterwarnings("ignore:weights= ")
def test_without_curves_it_is_a_glm(name, family):
    data = simulate(family=name)
    ours = sv.vcm(LINEAR, data, family=family, weights="w", offset="v").fit(noise="independent")
    theirs = smf.glm(LINEAR, data, family=family, var_weights=data.w, offset=data.v).fit(tol=1e-14)
    for member in ("params", "bse", "pvalues"):
        close(getattr(ours, member)[theirs.params.index], getattr(theirs, member), 1e-6)
    for member in ("scale", "llf", "aic", "deviance", "fittedvalues", "resid_pearson"):
        close(getattr(ours, member), getattr(theirs, member), 1e-6)


def test_gamma_with_the_inverse_link_matches_statsmodels():
    data = simulate().assign(y=lambda d: np.random.default_rng(1).gamma(9, 1 / (9 + 9 * d.u)))
    with pytest.warns(Warning, match="link"):
        family = sm.families.Gamma()
        theirs = smf.glm("y ~ u", data, family=family).fit()
    close(sv.vcm("y ~ u", data, family=family).fit().params, theirs.params, 1e-6)


def test_negative_binomial_alpha_is_the_maximum_likelihood_one():
    data = simulate(family="negative_binomial")
    ours = sv.vcm("y ~ x + z", data, family="negative_binomial").fit()
    theirs = smf.negativebinomial("y ~ x + z", data).fit(disp=0, gtol=1e-9)
    close([*ours.params, ours.family.alpha], theirs.params, 1e-5)
    close(ours.aic, theirs.aic)


def test_successes_and_failures_match_statsmodels():
    data = simulate()
    data["s"] = np.random.default_rng(0).binomial(6, 1 / (1 + np.exp(-data.x)))
    data["f"] = 6 - data.s
    ours = sv.vcm("s + f ~ x", data, family="binomial").fit()
    theirs = smf.glm("s + f ~ x", data, family=sm.families.Binomial()).fit()
    close([*ours.params, *ours.bse, ours.llf], [*theirs.params, *theirs.bse, theirs.llf], 1e-8)
    shares = sv.vcm("I(s / 6) ~ x", data, family="binomial", weights=np.full(len(data), 6)).fit()
    theirs = smf.glm(
        "I(s / 6) ~ x", data, family=sm.families.Binomial(), var_weights=0 * data.s + 6
    )
    close([*shares.bse, shares.llf], [*ours.bse, theirs.fit().llf])  # which is not ours.llf


@pytest.mark.parametrize("random", [False, True])
def test_reml_equals_the_dense_p_spline_fit(random):
    data = simulate(150, cluster_sd=0.5 * random).assign(u=np.linspace(0, 1, 150))
    data["y"] += np.sin(6 * data.u) * (1 + data.x)
    x = data.x.to_numpy()[:, None] - data.x.mean()
    basis, penalty = plain.p_spline(data.u.to_numpy(), 10)
    effects = (np.ones(150), data.id.to_numpy()) if random else ()
    params, covariance, scale, tuning = plain.reml(
        data.y.to_numpy(), [basis, basis * x], penalty, data[["z"]].to_numpy(), *effects
    )
    model = sv.vcm("y ~ vc(x, by=u) + z" + " + cluster(id)" * random, data)
    results = model.fit(spline="curvature", n_basis=10)
    band = results.bands(data.u, terms="x")
    close(band.estimate, basis @ params[10:20], 1e-4)
    close(band.se**2, np.diag(basis @ covariance[10:20, 10:20] @ basis.T), 1e-4)
    close(
        [results.params.z, results.bse.z**2, results.scale],
        [params[-1], covariance[-1, -1], scale],
        1e-4,
    )
    if random:
        close(results.cov_re.iloc[0, 0], tuning[-1] * scale, 1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.filterwarnings("ignore:weights= ")
def test_bucketed_products_equal_dense_ones(family, monkeypatch):
    data = simulate(2500, family, cluster_sd=0.3)
    model = sv.vcm(
        "y ~ vc(x + g, by=u) + vc(z, by=v) + x2 + cluster(id)", data, family=family, weights="v"
    )
    monkeypatch.setattr(matrix, "_DENSE_CELLS", np.inf)
    dense = model.fit(cov_type="cluster")
    expected = dense.get_prediction(data).summary_frame(), dense.bse, dense.test_constant()
    monkeypatch.setattr(matrix, "_DENSE_CELLS", 0)
    monkeypatch.setattr(matrix, "_BLOCK_CELLS", 0)
    bucketed = model.fit(cov_type="cluster")
    close(bucketed.get_prediction(data).summary_frame(), expected[0], 1e-4)
    close(bucketed.bse, expected[1], 1e-4)
    close(bucketed.test_constant(), expected[2], 1e-4)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_recovers_the_truth(family, smoother):
    data = simulate(3000, family)
    results = sv.vcm("y ~ vc(x, by=u) + z", data, family=family).fit(smoother=smoother)
    at = np.linspace(0.1, 0.9, 9)
    assert results.converged
    assert np.abs(results.curves(at)["x"] - (0.2 + 2 * at * (1 - at))).max() < 0.2
    assert abs(results.params.z - 0.5) < 3.5 * results.bse.z < 0.2
    close(results.predict(data), results.fittedvalues, 1e-6)
    if family == "negative_binomial":
        assert results.family.alpha == pytest.approx(0.5, abs=0.07)


def test_curves_of_several_indexes_add_up_to_the_prediction():
    data = simulate().assign(z=lambda d: d.z + 3, y=lambda d: d.y + np.cos(5 * d.v) * d.z)
    results = sv.vcm("y ~ vc(x, by=u) + vc(z, by=v) + s(x2) + w", data).fit()
    u, v, s = (results.curves(data[by], by=by).set_axis(data.index) for by in ("u", "v", "x2"))
    total = (
        u.Intercept
        + u.x * data.x
        + v["s(v)"]
        + v.z * data.z
        + s["s(x2)"]
        + results.params.w * data.w
    )
    close(total, results.fittedvalues)
    assert abs(v["s(v)"].mean()) + abs(s["s(x2)"].mean()) < 1e-10
    with pytest.raises(sv.SemivaryError, match="Pick one with by="):
        results.curves()


@pytest.mark.parametrize("options", [{"spline": "curvature"}, {"extrapolate": "linear"}])
def test_curves_continue_in_a_straight_line(options):
    results = sv.vcm("y ~ vc(x, by=u)", data := simulate()).fit(**options)
    with pytest.warns(sv.SemivaryWarning, match="outside the fitted range"):
        curve = results.curves(data.u.max() + np.array([-1e-6, 0, 1, 2]))["Intercept"].to_numpy()
    close(np.diff(curve) / [1e-6, 1, 1], np.full(3, curve[3] - curve[2]), 1e-4)


def test_the_fit_does_not_depend_on_the_reference_level():
    data = simulate()
    first = sv.vcm("y ~ vc(x * g, by=u)", data).fit()
    second = sv.vcm("y ~ vc(x * C(g, Treatment('c')), by=u)", data).fit()
    close(second.fittedvalues, first.fittedvalues, 1e-5)
    close(second.test_constant().iloc[-1], first.test_constant().iloc[-1], 1e-4)


def test_integer_weights_equal_repeated_rows():
    data = simulate(family="poisson")
    weighted = sv.vcm("y ~ vc(x, by=u) + z", data, family="poisson", weights="w")
    repeated = sv.vcm("y ~ vc(x, by=u) + z", data.loc[data.index.repeat(data.w)], family="poisson")
    options = {"noise": "independent", "spline": "curvature"}
    with pytest.warns(sv.SemivaryWarning, match="overdispersed"):
        same_fit(weighted.fit(**options), repeated.fit(**options), 1e-4)


def test_exposure_is_a_log_offset():
    data = simulate(family="poisson").assign(t=lambda d: 1 + d.v / 4)
    first = sv.vcm("y ~ vc(x, by=u) + z", data, family="poisson", exposure="t").fit()
    second = sv.vcm("y ~ vc(x, by=u) + z", data, family="poisson", offset=np.log(data.t)).fit()
    same_fit(first, second)
    close(first.predict(data.assign(t=2 * data.t)), 2 * second.predict(data, offset=np.log(data.t)))
    with pytest.raises(sv.SemivaryError, match="Pass offset="):
        second.predict(data)


def test_a_curve_that_fills_its_basis_warns():
    data = simulate(2000).assign(y=lambda d: d.y / 10 + np.sin(40 * d.u))
    with pytest.warns(sv.SemivaryWarning, match="Intercept uses nearly all of its basis"):
        sv.vcm("y ~ vc(x, by=u)", data).fit()


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_hong_kong_by_date_is_found_overdispersed_and_serial(smoother):
    data = pd.read_csv(validation_file("hong_kong.csv"))
    model = sv.vcm("admissions ~ vc(so2 + no2 + dust, by=date)", data, family="poisson")
    results = model.fit(smoother=smoother)
    assert results.noise.overdispersed
    assert results.noise.serial["ar1"] > 0.2
    assert results.converged
    assert results.curves().index[0] == pd.Timestamp("1994-01-01")


@pytest.mark.parametrize(("family", "mean"), [("gaussian", 0), ("binomial", 0.5)])
@pytest.mark.parametrize("cluster", ["", " + cluster(id, random=0)", " + cluster(id)"])
def test_the_empty_model_fits(family, mean, cluster):
    data = simulate(family=family)
    results = sv.vcm("y ~ 0" + cluster, data, family=family).fit()
    frame = results.get_prediction(data, random_effects=False).summary_frame()
    assert (frame["mean"] == mean).all()
    assert results.params.empty
    assert "Effective df" in str(results.summary())


def test_scoring_converges_where_its_steps_overshoot():
    data = simulate(120, "negative_binomial", seed=13, cluster_sd=3, n_clusters=20)
    results = sv.vcm("y ~ x", data, family=sm.families.NegativeBinomial(alpha=20)).fit(
        cov_type="HC1"
    )
    mean = results.fittedvalues
    score = (data.y - mean) / (1 + 20 * mean)
    assert results.converged
    assert abs(score.sum()) + abs(score @ data.x) < 1e-4


@pytest.mark.filterwarnings("ignore:The Identity link")
def test_a_link_that_leaves_the_range_of_the_mean_is_refused():
    model = sv.vcm(
        "y ~ vc(x, by=u) + z",
        simulate(200, "poisson"),
        family=sm.families.Poisson(links.Identity()),
    )
    with pytest.raises(sv.SemivaryError, match="identity link gives impossible means"):
        model.fit(spline="curvature")


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ 0 + x + z", "y ~ 0 + x + C(z > 0)"])
def test_r_squared_is_statsmodels_with_or_without_a_constant(formula):
    data = simulate().eval("y = y + 3").eval("w = 1 + u")
    results, theirs = (
        sv.vcm(formula, data, weights="w").fit(),
        smf.wls(formula, data, weights=data.w),
    )
    close(results.rsquared, theirs.fit().rsquared)
    assert ("uncentred" in str(results.summary())) == (not theirs.k_constant)
