"""Changes from a reference, means, covariances and curvature: each against the others."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import semivary as sv

AT = [0.2, 0.5, 0.9]
FITS = {
    "spline": (sv.vcm, {}),
    "curvature, robust": (sv.vcm, {"spline": "curvature", "cov_type": "HC1"}),
    "kernel": (sv.vcm, {"smoother": "kernel", "bandwidth": 0.25}),
    "sparse": (sv.sparse_vcm, {}),
    "grouped": (sv.grouped_vcm, {}),
}


@cache
def simulated():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 3)), columns=["x", "z", "w"])
    data["u"] = np.linspace(0, 1, 400)[rng.permutation(400)] ** 1.3
    data["g"] = rng.choice(["a", "b"], 400)
    mean = data["u"] + 4 * data["u"] ** 2 * data["x"] + 0.5 * data["z"]
    return data.assign(y=mean + rng.normal(size=400) / 2, count=rng.poisson(np.exp(mean / 5)))


@cache
def fitted(name):
    model, options = FITS[name]
    return model("y ~ vc(x + z + w, by=u)", simulated()).fit(**options)


@pytest.mark.parametrize("name", FITS)
def test_the_covariance_agrees_with_bands_changes_and_means(name):
    fit = fitted(name)
    covariance = fit.cov_curves(AT)
    assert np.sqrt(np.diag(covariance)) == pytest.approx(fit.bands(AT)["se"].to_numpy())
    assert np.linalg.eigvalsh(covariance).min() > -1e-10

    own, values = fit.cov_curves(AT, terms="x").to_numpy(), fit.curves(AT)["x"].to_numpy()
    change, less = fit.bands(AT, terms="x", reference=0.5), np.eye(3) - [0, 1, 0]
    assert change["estimate"].to_numpy() == pytest.approx(less @ values)
    assert change["se"].to_numpy() ** 2 == pytest.approx(np.diag(less @ own @ less.T))
    assert list(change.iloc[1][["estimate", "lower", "upper"]]) == [0, 0, 0]

    grid = np.linspace(0.2, 0.7, 101)
    weights = integrate.simpson(np.eye(101), x=grid)
    area = fit.average("x", (0.2, 0.7), area=True).iloc[0]
    assert area["estimate"] == pytest.approx(weights @ fit.curves(grid)["x"], rel=1e-4)
    variance = weights @ fit.cov_curves(grid, terms="x").to_numpy() @ weights
    assert area["se"] == pytest.approx(variance**0.5, rel=1e-3)
    assert fit.average("x", (0.2, 0.7))["se"].item() == pytest.approx(2 * area["se"])


def test_a_contrast_has_the_variance_that_the_covariance_gives():
    fit = fitted("spline")
    covariance = fit.cov_curves([0.3], terms=["x", "z"]).to_numpy()
    se = fit.bands([0.3], terms="x - 2 * z")["se"].item()
    assert se**2 == pytest.approx([1, -2] @ covariance @ [1, -2])


def test_the_mean_over_the_rows_is_the_average_marginal_effect():
    fit = fitted("spline")
    mean, effect = fit.average("x").iloc[0], fit.get_margeff().summary_frame().loc["x"]
    assert [mean["estimate"], mean["se"]] == pytest.approx(list(effect.iloc[:2]))


def test_the_mean_of_a_constant_is_its_row_of_the_summary():
    fit = sv.vcm("y ~ vc(x, by=u) + z", simulated()).fit()
    mean = fit.average("z").iloc[0]
    assert [mean["estimate"], mean["se"]] == pytest.approx([fit.params["z"], fit.bse["z"]])
    assert mean["lower"] == pytest.approx(fit.conf_int().loc["z", 0])


def test_curvature_is_the_slope_of_the_slope():
    fit = fitted("spline")
    slopes = [fit.curves(np.add(AT, h), derivative=1)["x"].to_numpy() for h in (1e-3, -1e-3)]
    band = fit.bands(AT, terms="x", derivative=2)
    assert band["estimate"].to_numpy() == pytest.approx((slopes[0] - slopes[1]) / 2e-3, abs=0.05)
    assert (band["lower"] < 8).all() and (band["upper"] > 8).all()
    with pytest.raises(sv.SemivaryError, match="smoother='spline'"):
        fitted("kernel").bands(derivative=2)


def test_ratios_regions_and_plots_take_a_reference():
    fit = sv.vcm("count ~ vc(x + g, by=u) + s(z)", simulated(), family="poisson").fit()
    ratio = fit.bands([0.9], terms="x", reference=0.2, exponentiate=True)["estimate"].item()
    assert np.log(ratio) == pytest.approx(np.diff(fit.curves([0.2, 0.9])["x"]).item())
    regions = fitted("sparse").regions("x", reference=0.5)
    assert list(regions["sign"]) == [-1, 1] and regions["end"][0] <= 0.5 <= regions["start"][1]
    line = fit.plot("x", reference=0.2, exponentiate=True).axes[0].lines[0]
    assert np.interp(0.9, *line.get_data()) == pytest.approx(ratio, rel=1e-3)
    assert len(fit.average("g", pairs=True)) == 1
    assert len(fit.plot_differences(reference=0.2).axes) == 2
    with pytest.raises(sv.SemivaryError, match="belongs to one index"):
        fit.bands(terms=["x", "s(z)"], reference=0.2)


def test_a_change_beyond_the_data_is_less_sure_the_further_it_lies():
    with pytest.warns(sv.SemivaryWarning, match="extrapolated"):
        errors = fitted("spline").bands([1.1, 1.5], terms="x", reference=1)["se"]
    assert 0 < errors[0] < errors[1]


def test_a_stretch_of_a_cycle_may_pass_its_end():
    fit = sv.vcm("y ~ vc(x, by=u, period=1)", simulated()).fit()
    parts = [
        fit.average("x", span, area=True)["estimate"].item() for span in ((0.8, 0.1), (0.1, 0.8))
    ]
    assert sum(parts) == pytest.approx(fit.average("x", (0, 1))["estimate"].item())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": (0.7, 0.2)}, "end after"),
        ({"between": 0.5}, "a start and an end"),
        ({"between": (0.1, np.nan)}, "between="),
        ({"area": True}, "needs its stretch"),
        ({"reference": [0.1, 0.2]}, "one value"),
        ({"exponentiate": True}, "log or logit"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(sv.SemivaryError, match=message):
        fitted("spline").average("x", **options)
