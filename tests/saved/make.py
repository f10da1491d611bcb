"""Write a saved model of each kind in today's format, beside what it must always give.

    python tests/saved/make.py format3

Run this once for each new format. It writes that folder, and one whose name ends in _noisy for
the models of rows with correlated and uneven errors. The files of a release are never rewritten.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal
from scipy.special import expit
from statsmodels.genmod import families

import semivary as sv

HERE = Path(__file__).parent
KNOTS = [0.3, 0.6]
CONSTANTS = "center(z) + C(g, Sum) + bs(v, df=3)"
CURVES = "~ vc(x, by=u) + z"
CHOICE = "~ vc(x + x2 + z, by=u)"
PANEL = "y ~ vc(s(lag(y)) + x, by=u) + z + cluster(id, time=t)"
SMALL, KERNEL = {"n_basis": 6}, {"smoother": "kernel"}
#: name: (model, formula, arguments of the model, options of fit)
MODELS = {
    "no_curves": ("vcm", "y ~ x * g + standardize(z) + np.log(v) + expit(x2)", {}, {}),
    "transforms": (
        "vcm",
        "y ~ vc(center(x), by=np.sqrt(u)) + bs(v, knots=KNOTS) + cr(z, df=3, constraints='center')"
        " + C(g, Treatment('b')) + standardize(x2):C(w)",
        {},
        SMALL,
    ),
    "dates": ("vcm", f"count ~ vc(x, by=day) + s(x2) + {CONSTANTS}", {"family": "poisson"}, SMALL),
    "zoned": ("vcm", "y ~ vc(g, by=moment) + span", {"weights": "w"}, SMALL),
    "lags": ("vcm", "y ~ vc(lag(y), by=u) + lag(center(x), 2) + cluster(id, time=t)", {}, SMALL),
    "slopes": ("vcm", f"y {CURVES} + cluster(id, random=x)", {}, SMALL),
    "poisson": (
        "vcm",
        f"count {CURVES} + cluster(id)",
        {"family": "poisson", "exposure": "w"},
        SMALL,
    ),
    "quasi": ("vcm", f"count {CURVES}", {"family": "poisson"}, SMALL | {"scale": "X2"}),
    "binary": ("vcm", f"event {CURVES}", {"family": "binomial"}, SMALL),
    "probit": (
        "vcm",
        f"count + w {CURVES}",
        {"family": families.Binomial(families.links.Probit())},
        SMALL,
    ),
    "gamma": ("vcm", f"amount {CURVES}", {"family": "gamma", "offset": "v"}, SMALL),
    "power": (
        "vcm",
        f"amount {CURVES}",
        {"family": families.Gamma(families.links.Power(0.1), check_link=False)},
        SMALL,
    ),
    "negative_binomial": ("vcm", f"count {CURVES}", {"family": "negative_binomial"}, SMALL),
    "fixed_alpha": (
        "vcm",
        f"count {CURVES}",
        {"family": families.NegativeBinomial(alpha=0.3)},
        SMALL,
    ),
    "hc1": ("vcm", f"y {CURVES}", {}, SMALL | {"cov_type": "HC1"}),
    "robust": ("vcm", f"y {CURVES} + cluster(id, random=0)", {}, SMALL),
    "robust_mixed": ("vcm", f"y {CURVES} + cluster(id)", {}, SMALL | {"cov_type": "cluster"}),
    "hac": (
        "vcm",
        f"y {CURVES} + cluster(id, random=0, time=t)",
        {},
        SMALL | {"cov_type": "HAC"},
    ),
    "serial": ("vcm", f"y {CURVES} + cluster(id, time=t)", {}, SMALL | {"noise": "ar1"}),
    "spread": ("vcm", f"y {CURVES}", {}, SMALL | {"variance": "s(v) + g"}),
    "learnt": ("vcm", f"amount {CURVES}", {}, SMALL),
    "kernel": ("vcm", f"y {CURVES}", {}, KERNEL),
    "kernel_fixed": (
        "vcm",
        "y ~ vc(x, by=day)",
        {},
        KERNEL | {"bandwidth": "200 days", "degree": 0, "kernel": "biweight", "cov_type": "HC1"},
    ),
    "kernel_clusters": ("vcm", f"y {CURVES} + cluster(id)", {}, KERNEL),
    "kernel_counts": ("vcm", f"count {CURVES}", {"family": "poisson"}, KERNEL),
    "sparse": ("sparse_vcm", "y ~ vc(x + x2 + z + g, by=u) + cluster(id)", {}, SMALL),
    "sparse_counts": ("sparse_vcm", f"count {CHOICE}", {"family": "poisson"}, SMALL),
    "sparse_scad": ("sparse_vcm", f"y {CHOICE}", {}, SMALL | {"method": "scad"}),
    "sparse_lasso": ("sparse_vcm", f"y {CHOICE}", {}, SMALL | {"method": "adaptive_lasso"}),
    "sparse_cv": ("sparse_vcm", f"y {CHOICE}", {}, KERNEL | {"method": "cv"}),
    "grouped": ("grouped_vcm", f"y {CHOICE}", {}, SMALL | {"standardize": True}),
    "grouped_hierarchical": ("grouped_vcm", f"y {CHOICE}", {}, SMALL | {"method": "hierarchical"}),
    "panel": ("panel_vcam", PANEL, {}, SMALL),
    "panel_given": ("panel_vcam", PANEL, {}, SMALL | {"groups": dict(enumerate("aabb"))}),
    "panel_threshold": ("panel_vcam", PANEL, {}, {"method": "threshold", "max_groups": 2}),
    "subgroup": ("subgroup_aplm", "mixed ~ z + subgroup(s(u) + x)", {}, {"max_groups": 2}),
    "subgroup_skewed": ("subgroup_aplm", "amount ~ z + subgroup(s(u))", {}, {"max_groups": 2}),
    "subgroup_subjects": (
        "subgroup_aplm",
        "y ~ z + subgroup(s(u)) + cluster(t)",
        {},
        {"n_groups": 2},
    ),
    "subgroup_fusion": ("subgroup_aplm", "mixed ~ z + subgroup(s(u))", {}, {"method": "fusion"}),
}
IN_TIME, BY_SUBJECT = "~ vc(x, by=u) + z + cluster(time=row)", f"{CURVES} + cluster(id, time=t)"
COUNTS, TWO = {"family": "poisson"}, {"n_groups": 2}
UNITS = "~ vc(x, by=u) + z + cluster(id, time=t)"
NOISY = {
    "learnt_both": ("vcm", f"y {IN_TIME}", {}, SMALL),
    "learnt_subjects": ("vcm", f"y {BY_SUBJECT}", {"weights": "w"}, SMALL),
    "learnt_robust": ("vcm", f"y {CURVES} + cluster(id, random=0, time=t)", {}, SMALL),
    "learnt_counts": ("vcm", f"count {IN_TIME}", COUNTS, SMALL),
    "learnt_kernel": ("vcm", f"y {IN_TIME}", {}, KERNEL),
    "learnt_kernel_subjects": ("vcm", f"y {BY_SUBJECT}", {}, KERNEL),
    "stated_and_learnt": ("vcm", f"y {IN_TIME}", {}, SMALL | {"variance": "z"}),
    "curvature": ("vcm", f"y {CURVES}", {}, SMALL | {"spline": "curvature", "cov_type": "HC3"}),
    "t": ("vcm", f"y {CURVES}", {"family": "t"}, SMALL),
    "t_kernel": ("vcm", f"y {CURVES}", {"family": "t"}, KERNEL),
    "quantile": ("vcm", f"y {CURVES}", {"family": "quantile(0.7)"}, SMALL),
    "beta": ("vcm", f"share {CURVES}", {"family": "beta"}, SMALL),
    "tweedie": ("vcm", f"claim {CURVES}", {"family": "tweedie"}, SMALL),
    "periodic": ("vcm", 'y ~ vc(x, by=v, period=1) + s(day, period="year")', {}, SMALL),
    "crossed": ("vcm", f"y {CURVES} + cluster(id) + cluster(t)", {}, SMALL),
    "two_way": ("vcm", f"y {CURVES} + cluster(id, random=0) + cluster(t, random=0)", {}, SMALL),
    "random_curves": ("vcm", f"y {CURVES} + cluster(id, random=s(u))", {}, SMALL),
    "sparse": ("sparse_vcm", f"y {CHOICE} + cluster(time=row)", {}, SMALL),
    "sparse_robust": ("sparse_vcm", f"y {CHOICE} + cluster(id, random=0)", {}, SMALL),
    "sparse_conditional": ("sparse_vcm", f"y {CHOICE}", {}, SMALL | {"inference": "conditional"}),
    "grouped": ("grouped_vcm", f"y {CHOICE} + cluster(id, time=t)", {}, SMALL),
    "panel": ("panel_vcam", f"y {UNITS}", {"weights": "w"}, SMALL),
    "panel_counts": ("panel_vcam", f"count {UNITS}", COUNTS, SMALL),
    "subgroup_counts": ("subgroup_aplm", "count ~ z + subgroup(s(u))", COUNTS, TWO),
    "subgroup_membership": (
        "subgroup_aplm",
        "mixed ~ z + subgroup(s(u))",
        {"weights": "w"},
        TWO | {"membership": "v"},
    ),
}


def read(folder):
    """The simulated rows, with the column types that a CSV file lacks."""
    data = pd.read_csv(folder / "simulated.csv")
    hours = pd.to_timedelta((900 * data.u).round(), "h")
    return data.assign(
        moment=pd.Timestamp("2021-03-01", tz="Europe/Paris") + hours,
        span=pd.to_timedelta((50 * data.v).round(), "D"),
    )


def answers(results, data):
    """The numbers that a loaded model must reproduce."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.SemivaryWarning)
        beyond = results.predict(data.assign(u=1.3 * data.u))
    found = {
        "params": results.params,
        "bse": results.bse,
        "predictions": results.predict(data).iloc[::10],
        "beyond": beyond.iloc[::10],
        "errors": results.get_prediction(data).se_mean.iloc[::10],
        "statistics": [results.llf, results.edf, results.scale],
        "criteria": [results.aic, results.bic],
        "varying": results.structure["kind"] == "varying",
    }
    if found["varying"].any():
        found["bands"] = results.bands()[["estimate", "se"]].iloc[::25]
    if "row" in data and not isinstance(getattr(results, "family", None), sv.families.Quantile):
        found["limits"] = results.get_prediction(data).conf_int(obs=True).iloc[::10]
    if "firmness" in results.structure:
        found["firmness"] = results.structure["firmness"]
    if isinstance(results, sv.PanelVCAMResults):
        last = data[data.t == data.t.max()]
        found["forecast"] = results.forecast(last.assign(t=last.t + 1))
    if getattr(results, "criterion", None) is not None:
        found["criterion"] = results.criterion.select_dtypes("number").tail(3)
    return {name: np.asarray(values, dtype=float).tolist() for name, values in found.items()}


def fit(data, model, formula, arguments, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.SemivaryWarning)
        return getattr(sv, model)(formula, data, **arguments).fit(**options)


def simulated():
    sys.path.insert(0, str(HERE.parent))
    from helpers import simulate

    def draw(family):
        return simulate(160, family, cluster_sd=0.3, n_clusters=4)

    data = draw("gaussian")
    data = data.assign(
        t=data.groupby("id").cumcount(),
        count=draw("negative_binomial").y,
        amount=draw("gamma").y,
        event=draw("binomial").y.map({0: "N", 1: "Y"}),
        mixed=data.y + 6 * (data.v > 0.5),
    ).round(2)
    return data.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(900 * data.u // 1, "D"))


def simulated_noisy():
    rng, data = np.random.default_rng(1), pd.concat([simulated()] * 2, ignore_index=True)
    row = np.arange(len(data))
    slow = signal.lfilter([0.7], [1, -0.7], rng.standard_t(5, len(row)))
    eta = np.sin(6 * data.u) * (1 + data.x) / 2 + data.z / 2 + rng.normal(size=16)[row // 20] / 3
    y = eta + slow * np.exp(0.5 * data.z) / 2
    return data.assign(
        row=row,
        id=row // 20,
        t=row % 20,
        y=y.round(2),
        count=rng.poisson(np.exp(1 + y.clip(-4, 4) / 2)),
        share=expit(y / 2).round(3).clip(0.002, 0.998),
        claim=(rng.gamma(rng.poisson(np.exp(y.clip(-4, 4) / 2)))).round(2),
    )


def write(folder, rows, models):
    folder.mkdir()
    rows.to_csv(folder / "simulated.csv", index=False)
    data, expected = read(folder), {}
    for name, recipe in models.items():
        results = fit(data, *recipe)
        results.save(folder / f"{name}.zip")
        expected[name] = answers(results, data)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write(HERE / sys.argv[1], simulated(), MODELS)
    write(HERE / f"{sys.argv[1]}_noisy", simulated_noisy(), NOISY)
