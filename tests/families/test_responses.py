"""Fits of t, beta, Tweedie and quantile responses: against R, and through every kind of result."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import REFERENCE, close
from scipy import signal, special, stats
from statsmodels.othermod.betareg import BetaModel

import semivary as sv
from semivary.cli.main import main
from semivary.families import Quantile

STORED = pd.read_csv(REFERENCE / "families_fits.csv")
R = STORED.groupby("name")["value"].apply(np.array)
#: The response and the index in the Boston data, and what mgcv's parameters are called here.
REAL = {
    "t": ("medv", "lstat", ["df", "width"]),
    "beta": ("share", "age", ["precision"]),
    "tweedie": ("zn", "dis", ["power", "phi"]),
}
NEW = [*REAL, "quantile(0.8)"]
FORMULA = "y ~ vc(x, by=u) + z"
each_family = pytest.mark.parametrize("family", NEW)


def simulated(family, n=400, rho=0.0, uneven=0.0, clustered=0.0):
    """The effect of x varies, that of z is 0.5, and w has none. The spread may follow w."""
    rng = np.random.default_rng(21)
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=["x", "z", "w"])
    data = data.assign(u=rng.uniform(size=n), t=np.arange(n), id=np.arange(n) // 10)
    eta = 0.8 * np.sin(2 * np.pi * data.u) * data.x + 0.5 * data.z + data.u
    eta += clustered * rng.standard_normal(n)[data.id]
    normal = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal(n))
    share, spread = special.ndtr(normal), np.exp(uneven * data.w.clip(-2, 2))
    if family == "t":
        y = eta + 0.5 * spread * stats.t.ppf(share, 3)
    elif family == "beta":
        size = 20 / spread**2
        y = stats.beta.ppf(share, size * special.expit(eta), size * special.expit(-eta))
        y = y.clip(1e-4, 1 - 1e-4)
    elif family == "tweedie":
        root, phi = np.exp(eta / 2), 0.7 * spread**2
        y = rng.gamma(stats.poisson.ppf(share, 2 * root / phi), phi * root / 2)
    else:
        y = eta + 0.5 * spread * (normal - special.ndtri(0.8))
    return data.assign(y=y)


@functools.cache
def fitted(family):
    data = simulated(family, uneven=0.4)
    return data, sv.vcm(f"{FORMULA} + w", data, family=family).fit()


@pytest.fixture
def real(boston):
    return boston.assign(share=boston["lstat"] / 100)


@pytest.mark.parametrize("family", REAL)
def test_fits_agree_with_mgcv(family, real):
    y, u, names = REAL[family]
    plain = sv.vcm(f"{y} ~ rm + {u} + ptratio", real, family=family).fit(noise="independent")
    assert np.abs((plain.params - R[f"{family}_params"]) / plain.bse).max() < 0.02
    shape = [getattr(plain.family, name) for name in names]
    np.testing.assert_allclose(shape, R[f"{family}_shape"][: len(names)], rtol=0.01)
    # Ours rest on Pearson's scale, which for these lumpy amounts is below the likelihood's.
    errors = plain.bse * np.sqrt(plain.family.phi / plain.scale if family == "tweedie" else 1)
    np.testing.assert_allclose(errors, R[f"{family}_bse"], rtol=0.03)

    curved = sv.vcm(f"{y} ~ vc(rm, by={u}) + ptratio", real, family=family).fit(noise="independent")
    theirs = R[f"{family}_curved"]
    assert np.std(curved.fittedvalues[::10] - theirs) < 0.1 * np.std(theirs)
    shape = getattr(curved.family, names[0])
    assert shape == pytest.approx(R[f"{family}_curved_shape"][0], rel=0.03)


@pytest.mark.parametrize("power", [1.1, 1.5, 1.9])
def test_the_tweedie_density_is_mgcvs(power):
    family = sv.families.Family.of(sm.families.Tweedie(var_power=power))
    pairs = np.array([[0, 0.01, 1, 7, 300], [1, 1, 2, 5, 280]]).T[:, :, None]
    close(
        [family.loglike(y, mean, np.ones(1), 0.4) for y, mean in pairs], R[f"density_{power}"], 1e-6
    )


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_quantiles_agree_with_quantreg(q, real):
    res = sv.vcm("medv ~ rm + lstat + ptratio", real, family=Quantile(q)).fit(noise="independent")
    assert np.abs((res.params - R[f"rq_{q}"]) / R[f"rq_bse_{q}"]).max() < 1.6
    assert 0 < R[f"rq_llf_{q}"][0] - res.llf < 2  # quantreg's is the exact maximum
    assert np.abs(np.log(res.bse / R[f"rq_bse_{q}"])).max() < np.log(1.6)
    assert (res.resid < 0).mean() == pytest.approx(q, abs=0.015)
    curved = sv.vcm("medv ~ s(lstat)", real, family=Quantile(q)).fit(cov_type="HC1")
    assert np.corrcoef(curved.fittedvalues[::10], R[f"rq_curved_{q}"])[0, 1] > 0.96


def test_without_curves_the_fits_are_statsmodels(real):
    theirs = BetaModel.from_formula("share ~ rm + nox", real).fit(method="newton", disp=False)
    ours = sv.vcm("share ~ rm + nox", real, family="beta").fit(noise="independent")
    close([*ours.params, np.log(ours.family.precision)], theirs.params, 1e-5)
    close([ours.llf, ours.aic + 2], [theirs.llf, theirs.aic])  # a scale is never counted

    family = sm.families.Tweedie(var_power=1.3)
    theirs = smf.glm("zn ~ rm + dis", real, family=family).fit(tol=1e-12)
    ours = sv.vcm("zn ~ rm + dis", real, family=family).fit(noise="independent")
    close([*ours.params, *ours.bse], [*theirs.params, *theirs.bse], 1e-5)
    close(ours.deviance, theirs.deviance)
    assert "Power (fixed)" in ours.summary().as_text()


@each_family
def test_a_changing_spread_is_found_and_used(family):
    data, res = fitted(family)
    assert res.converged
    assert res.noise.variance_terms == ["w"]
    assert np.polyfit(data.w, np.log(res.noise.variance), 1)[0] == pytest.approx(0.8, abs=0.25)
    assert abs(res.params["z"] - 0.5) < 3 * res.bse["z"]
    assert res.test_constant()["pvalue"]["x"] < 1e-6
    assert stats.kstest(res.quantile_residuals(), "norm").pvalue > 0.01
    assert res.check()["ok"].all()
    assert len(res.plot_diagnostics().axes) == 5


@each_family
def test_serial_errors_widen_the_errors_of_a_slow_covariate(family):
    data = simulated(family, rho=0.75).eval("slow = sin(t / 20)")
    model = sv.vcm(f"{FORMULA} + slow", data, family=family)
    res, naive = model.fit(time="t"), model.fit(noise="independent")
    assert res.noise.autocorrelation(1)["fitted"][1] > 0.3
    assert res.bse["slow"] > 1.4 * naive.bse["slow"]


@each_family
def test_random_effects(family):
    res = sv.vcm(f"{FORMULA} + cluster(id)", simulated(family, clustered=0.6), family=family).fit()
    assert np.sqrt(res.cov_re.iloc[0, 0]) == pytest.approx(0.6, abs=0.15)


@pytest.mark.parametrize("family", REAL)
def test_intervals_for_new_rows_follow_the_spread(family):
    data, res = fitted(family)
    rows = res.grid(w=[-1.5, 1.5])
    limits = res.get_prediction(rows).conf_int(obs=True, alpha=0.5)
    widths = limits[1] - limits[0]
    assert widths[1] > 2 * widths[0]
    limits = res.get_prediction(data).conf_int(obs=True, alpha=0.2)
    assert (data.y > limits[1]).mean() == pytest.approx(0.1, abs=0.04)
    assert (limits[0] == 0).any() == (family == "tweedie")


def test_a_quantile_has_no_interval_for_a_new_row():
    data, res = fitted("quantile(0.8)")
    assert res.get_prediction(data).summary_frame().shape == (400, 4)
    with pytest.raises(sv.SemivaryError, match="Fit a low and a high quantile"):
        res.get_prediction(data).conf_int(obs=True)


@each_family
def test_saving(family, tmp_path):
    data, res = fitted(family)
    res.save(tmp_path / "fit.sv")
    again = sv.load(tmp_path / "fit.sv")
    assert repr(again.family) == repr(res.family)
    assert again.summary().as_text() == res.summary().as_text()
    close(*(each.get_prediction(data[:5]).summary_frame() for each in (again, res)))


@each_family
def test_selection_and_grouping(family):
    data = simulated(family)
    res = sv.sparse_vcm("y ~ vc(x + z + w, by=u)", data, family=family).fit()
    assert list(res.structure["kind"][1:]) == ["varying", "constant", "zero"]
    assert res.family.name == family.partition("(")[0]
    data = data.eval("a = x / 2 + w\nb = x / 2 - w")
    groups = sv.grouped_vcm("y ~ vc(a + b + z, by=u)", data, family=family).fit().structure["group"]
    assert groups["a"] == groups["b"] != groups["z"]


@pytest.mark.parametrize("family", REAL)
def test_the_kernel_smoother(family):
    data, spline = fitted(family)
    res = sv.vcm(f"{FORMULA} + w", data, family=family).fit(smoother="kernel", bandwidth=0.25)
    assert res.converged
    assert abs(res.params["z"] - spline.params["z"]) < spline.bse["z"]
    assert res.bse["z"] == pytest.approx(spline.bse["z"], rel=0.25)


@pytest.mark.parametrize("family", ["t", "tweedie", "quantile(0.8)"])
def test_units_weights_and_the_order_of_rows_change_nothing(family):
    data, res = fitted(family)
    other = data.assign(y=data.y * 1e-8, weight=50.0)[::-1]
    again = sv.vcm(f"{FORMULA} + w", other, family=family, weights="weight").fit()
    close(again.fittedvalues[::-1] * 1e8, res.fittedvalues, 1e-3)
    close(again.tvalues, res.tvalues, 1e-3)


@pytest.mark.parametrize("family", ["t", "quantile(0.8)"])
def test_a_wild_value_hardly_moves_the_fit(family):
    data, res = fitted(family)
    wild = data.assign(y=data.y.mask(data.index == res.resid.idxmax(), 1e6))
    again = sv.vcm(f"{FORMULA} + w", wild, family=family).fit()
    assert np.abs((again.params - res.params) / res.bse).max() < 0.6


def test_cross_validation_scores_a_quantile_by_its_check_loss():
    data = simulated("quantile(0.8)", n=200)
    models = [sv.vcm(formula, data, family=Quantile(0.8)) for formula in (FORMULA, "y ~ z")]
    losses = sv.cross_validate(models, folds=2)["deviance"]
    assert 0.9 * 0.5 * stats.norm.pdf(special.ndtri(0.8)) < losses.iloc[0] < losses.iloc[1]
    with pytest.warns(sv.SemivaryWarning, match="families differ"):
        sv.cross_validate([models[1], sv.vcm("y ~ z", data, family=Quantile(0.5))], folds=2)


def test_cross_validation_gives_rivals_one_shape():
    table = sv.cross_validate(["y ~ vc(x, by=u) + z", "y ~ 1"], simulated("t"), family="t", folds=2)
    assert table["difference"].iloc[1] > 4 * table["difference_se"].iloc[1]


def test_several_quantiles_are_drawn_together():
    data = simulated("quantile(0.8)", n=200)
    fits = [sv.vcm("y ~ s(u)", data, family=Quantile(q)).fit() for q in (0.25, 0.75)]
    panel = sv.plot_quantiles("y ~ s(u)", data, [0.25, 0.75]).axes[0]
    lines = {line.get_label(): line for line in panel.lines}
    for res in fits:
        line = lines[f"{res.family.q:g}"]
        close(line.get_ydata(), res.predict({"u": line.get_xdata()}))
    close(np.asarray(panel.collections[-1].get_offsets()), data[["u", "y"]])

    res = fitted("quantile(0.8)")[1]
    close(sv.plot_quantiles([res], terms="x").axes[0].lines[0].get_ydata(), res.curves()["x"])
    for wrong, message in (([res, res], "its own quantile"), ([fitted("t")[1]], "list of fits")):
        with pytest.raises(sv.SemivaryError, match=message):
            sv.plot_quantiles(wrong)


def test_the_command(tmp_path, capsys):
    data, res = fitted("quantile(0.8)")
    data.to_csv(path := tmp_path / "rows.csv", index=False)
    assert main(["fit", str(path), f"{FORMULA} + w", "--family", "quantile(0.8)"]) == 0
    printed = capsys.readouterr().out
    assert "0.8 quantile, identity link" in printed
    assert f"{res.params['z']:.4f}" in printed


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("beta", 1, "family='binomial' and fit"),
        ("beta", 40, "Divide percentages"),
        ("tweedie", -1, "cannot be negative"),
        ("gamma", 0, "family='tweedie'"),
        ("poisson", -1, "cannot be negative"),
        ("binomial", 2, "must lie in"),
    ],
)
def test_a_response_out_of_range_names_its_rows(family, value, message):
    data = simulated("beta", n=40).rename(index="r{}".format)
    data.loc["r0", "x"], data.loc[["r3", "r17"], "y"] = np.nan, value
    with pytest.raises(sv.SemivaryError, match=f"{message}.* See rows r3 and r17.$"):
        sv.vcm(FORMULA, data, family=family)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        ("quantile", "Say which quantile"),
        (Quantile, "Say which quantile"),
        ("quantile(90)", "between 0 and 1"),
        ("median", r"quantile\(0.5\)"),
        ("t(4)", "takes no number"),
        (sm.families.Tweedie(), "family='tweedie' to estimate it"),
    ],
)
def test_families_that_are_misspelt(family, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(FORMULA, simulated("beta", n=40), family=family)


@each_family
def test_what_does_not_apply_is_refused(family):
    data, formula = fitted(family)[0], "y ~ vc(x + z, by=u)"
    for model, text, options, message in [
        (sv.vcm, formula, {"scale": 2}, "estimates its own scale"),
        (sv.sparse_vcm, formula, {"method": "cv"}, "method='search'"),
        (sv.sparse_vcm, formula, {"method": "scad"}, "method='search'"),
        (sv.grouped_vcm, formula, {"method": "hierarchical"}, "method='search'"),
        (sv.subgroup_aplm, "y ~ subgroup(s(u))", {}, "Gaussian"),
        (sv.panel_vcam, "y ~ vc(s(x), by=t) + cluster(id)", {}, "Gaussian"),
    ]:
        with pytest.raises(sv.SemivaryError, match=message):
            model(text, data, family=family).fit(**options)


def test_a_quantile_is_refused_the_kernel_smoother():
    with pytest.raises(sv.SemivaryError, match="smoother='spline'"):
        sv.vcm(FORMULA, fitted("t")[0], family=Quantile(0.5)).fit(smoother="kernel")


@pytest.mark.parametrize(
    ("family", "response", "options", "message"),
    [
        ("t", "np.round(y / 3)", {}, "take the others for outliers"),
        ("quantile(0.8)", "np.round(y)", {}, "moves in steps"),
        ("quantile(0.99)", "y", {}, "Only about 2 of the 200 rows"),
        ("quantile(0.8)", "y", {"noise": "independent", "cov_type": "HC1"}, "unequal spread"),
        ("beta", "np.where(t < 3, 1e-9, y)", {}, "nudged off 0 or 1 in 3 rows"),
        ("tweedie", "np.where(id == 0, 0, y)", {}, "separation"),
    ],
)
def test_responses_that_do_not_suit_the_family(family, response, options, message):
    model = sv.vcm(f"{response} ~ x + I(id == 0)", simulated(family, n=200), family=family)
    with pytest.warns(sv.SemivaryWarning) as raised:
        model.fit(**options)
    assert any(message in str(each.message) for each in raised)


def test_a_quantile_that_the_model_cannot_follow_is_reported(real):
    with pytest.warns(sv.SemivaryWarning) as raised:
        sv.vcm("crim ~ vc(nox, by=lstat)", real, family=Quantile(0.5)).fit(reweight=True)
    assert any("below the fitted 0.5 quantile" in str(each.message) for each in raised)


def test_other_families_point_to_these():
    assert "family='t'" in sv.vcm(FORMULA, simulated("t")).fit().check()["evidence"]["noise"]
    with pytest.warns(sv.SemivaryWarning, match="family='beta'"):
        sv.vcm(FORMULA, simulated("beta"), family="binomial").fit(noise="independent")
    with pytest.warns(sv.SemivaryWarning, match="'tweedie' if it has zeros"):
        sv.vcm(FORMULA, simulated("tweedie"), family="poisson").fit(noise="independent")
