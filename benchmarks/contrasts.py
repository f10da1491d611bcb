"""Coverage of changes, means and curvature along a curve; and of binary mixed models.

    python benchmarks/contrasts.py [--samples 150] [--first-seed 3000000]

All data are simulated, and all figures are percentages for 95% intervals. In the first table x has
the effect 0.5 + sin(pi u), z has a constant one, and three more covariates have none. In the design
"summary only" the effect of x also differs with an unrecorded trait, so the curve is its average.
In the second, 300 subjects have four 0/1 rows each, and levels with a standard deviation of two.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import print_table
from joblib import Parallel, delayed
from scipy import special, stats

import semivary as sv

AT = np.array([0.1, 0.35, 0.5, 0.7, 0.9])
DESIGNS = {
    "Gaussian": (sv.vcm, "gaussian", {}),
    "summary only": (sv.vcm, "gaussian", {}),
    "kernel": (sv.vcm, "gaussian", {"smoother": "kernel"}),
    "Poisson": (sv.vcm, "poisson", {}),
    "clusters": (sv.vcm, "gaussian", {}),
    "after sparse_vcm": (sv.sparse_vcm, "gaussian", {}),
}


def effect(u):
    return 0.5 + np.sin(np.pi * u)


def covers(frame, truth):
    return float(np.mean((frame["lower"] <= truth) & (truth <= frame["upper"])))


def along_a_curve(design, seed):
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    (model, family, options), rng, n = DESIGNS[design], np.random.default_rng(seed), 400
    data = pd.DataFrame(rng.normal(size=(n, 5)) / 2, columns=["x", "z", "a", "b", "c"])
    data["u"], data["id"] = rng.uniform(size=n), np.arange(n) // 8
    slope = effect(data["u"]) + (design == "summary only") * 2 * rng.normal(size=n)
    mean = data["u"] + slope * data["x"] + data["z"] / 2
    mean += (design == "clusters") * rng.normal(size=n)[data["id"]] / 2
    data["y"] = rng.poisson(np.exp(mean)) if family == "poisson" else mean + rng.normal(size=n) / 2
    terms = "x + z + a + b + c" if model is sv.sparse_vcm else "x + z"
    formula = f"y ~ vc({terms}, by=u)" + " + cluster(id)" * (design == "clusters")
    fit = model(formula, data, family=family).fit(**options)
    stretch = 0.5 + (np.cos(0.2 * np.pi) - np.cos(0.6 * np.pi)) / (0.4 * np.pi)
    found = {
        "Change from 0.2": covers(
            fit.bands(AT, terms="x", reference=0.2), effect(AT) - effect(0.2)
        ),
        "Mean, 0.2 to 0.6": covers(fit.average("x", (0.2, 0.6)), stretch),
        "Mean over rows": covers(fit.average("x"), effect(data["u"]).mean()),
    }
    if design != "kernel":
        curvature = -(np.pi**2) * np.sin(np.pi * AT)
        found["Curvature"] = covers(fit.bands(AT, terms="x", derivative=2), curvature)
    return found


def binary_mixed(design, seed):
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    rng, n = np.random.default_rng(seed), 1200
    data = pd.DataFrame(
        {"id": np.arange(n) // 4, "u": rng.uniform(size=n), "x": rng.normal(size=n)}
    )
    slope = effect(data["u"]) if design == "with a curve" else 1
    eta = slope * data["x"] - 2 + 2 * rng.normal(size=n)[data["id"]]
    data["y"] = 1 * (rng.uniform(size=n) < special.expit(eta))
    term = "vc(0 + x, by=u)" if design == "with a curve" else "x"
    fit = sv.vcm(f"y ~ {term} + cluster(id)", data, family="binomial").fit()
    constants = fit.conf_int().set_axis(["lower", "upper"], axis=1)
    mean = fit.get_prediction({"x": [0], "u": [0.5]}, random_effects="average").conf_int()
    share = special.expit(2 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000) - 2).mean()
    return {
        "Bias of intercept": fit.params["Intercept"] / -2 - 1,
        "Bias of sd": fit.cov_re.iloc[0, 0] ** 0.5 / 2 - 1,
        "Intercept": covers(constants.loc["Intercept"], -2),
        "Effect of x": covers(fit.bands(AT), effect(AT))
        if design == "with a curve"
        else covers(constants.loc["x"], 1),
        "Population's mean": covers(mean.set_axis(["lower", "upper"], axis=1), share),
    }


def row(measure, design):
    seeds = range(given.first_seed, given.first_seed + given.samples)
    shares = pd.DataFrame(Parallel(-1)(delayed(measure)(design, seed) for seed in seeds)).mean()
    cells = {key: f"{100 * share:.1f}" for key, share in shares.items()}
    return {"Design": design} | cells | ({"Curvature": ""} if design == "kernel" else {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=150)
    parser.add_argument("--first-seed", type=int, default=3_000_000)
    given = parser.parse_args()
    print_table(row(along_a_curve, design) for design in DESIGNS)
    print_table(row(binary_mixed, design) for design in ("no curve", "with a curve"))
