"""Size, power and coverage of vcm's inference, on simulated data with n = 400.

    python benchmarks/calibration.py [--samples 1000] [--cells poisson] [--smoothers spline]

The model fitted is y ~ vc(curved + weak + flat + none, by=u) + z. The intercept and `curved`
vary clearly and `weak` slightly; `flat` is constant and `none` is zero.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import print_table, respond
from joblib import Parallel, delayed
from scipy import signal

import semivary as sv

N, CLUSTERS, CONSTANT = 400, 40, 0.4
TRUTH = {
    "Intercept": lambda u: 0.3 + 0.7 * np.sin(2 * np.pi * u),
    "curved": lambda u: 0.8 * np.exp(-20 * (u - 0.5) ** 2),
    "weak": lambda u: 0.3 * u**2,
    "flat": lambda u: 0.3 + 0 * u,
    "none": lambda u: 0 * u,
}
FORMULA = "y ~ vc(curved + weak + flat + none, by=u) + z"
#: name: (family, what the formula adds, options of fit)
CELLS = {
    "gaussian": ("gaussian", "", {}),
    "poisson": ("poisson", "", {}),
    "binomial": ("binomial", "", {}),
    "gamma": ("gamma", "", {}),
    "negative binomial": ("negative_binomial", "", {}),
    "index in two clumps": ("gaussian", "", {}),
    "overdispersed, X2": ("poisson", "", {"scale": "X2"}),
    "heteroscedastic, HC1": ("gaussian", "", {"cov_type": "HC1"}),
    "AR(1), HAC": ("gaussian", "", {"cov_type": "HAC"}),
    "random intercept": ("gaussian", " + cluster(id)", {}),
    "random slope": ("gaussian", " + cluster(id, random=flat)", {}),
    "cluster-robust": ("gaussian", " + cluster(id, random=0)", {}),
    "random intercept, poisson": ("poisson", " + cluster(id)", {}),
    "random intercept, binomial": ("binomial", " + cluster(id)", {}),
}


def autoregress(values, rho=0.5):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], values, axis=0)


def simulate(cell, seed):
    family, clustered, _ = CELLS[cell]
    rng = np.random.default_rng(seed)
    x, noise = rng.standard_normal((N, 5)), rng.standard_normal(N)
    u, cluster = rng.uniform(size=N), np.arange(N) % CLUSTERS
    if cell.startswith("AR"):  # the index is time, and the covariates move slowly too
        u, x, noise = np.arange(N) / (N - 1), autoregress(x), autoregress(noise)
    if cell.endswith("clumps"):  # the bands still span the gap, which hides the bump
        u = np.where(u < 0.5, u / 5, 1 - (1 - u) / 5)
    if clustered:  # half of each covariate's variance lies between clusters
        x = (x + rng.standard_normal((CLUSTERS, 5))[cluster]) / np.sqrt(2)
    data = pd.DataFrame(x, columns=[*list(TRUTH)[1:], "z"]).assign(u=u, id=cluster, Intercept=1.0)
    eta = CONSTANT * data.z + sum(curve(u) * data[name] for name, curve in TRUTH.items())
    if clustered:
        effects = 0.5 * rng.standard_normal((2, CLUSTERS))[:, cluster]
        eta += effects[0] + effects[1] * data.flat * (cell == "random slope")
    if cell.startswith("hetero"):
        noise *= (0.5 + u) * np.sqrt((1 + data.flat**2 + data.z**2) / 3)
    if family == "gaussian":
        return data.assign(y=eta + noise)
    if family == "gamma":
        return data.assign(y=rng.gamma(3, np.exp(eta) / 3))
    if cell.startswith(("negative", "overdispersed")):  # variance mu + mu^2 / 2, and 3 mu
        size = 2 if family == "negative_binomial" else np.exp(eta) / 2
        return data.assign(y=rng.poisson(rng.gamma(size, np.exp(eta) / size)))
    return data.assign(y=respond(rng, eta, family))


def measure(cell, smoother, seed):
    family, clustered, options = CELLS[cell]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.SemivaryWarning)
        model = sv.vcm(FORMULA + clustered, simulate(cell, seed), family=family)
        results = model.fit(smoother=smoother, **options)
        constant, zero = results.test_constant().pvalue < 0.05, results.test_zero().pvalue < 0.05
        row = {
            "constant": constant.flat,
            "zero": zero.none,
            "weak": constant.weak,
            "curved": constant.curved,
        }
        row["interval"] = abs(results.params.z - CONSTANT) < np.ptp(results.conf_int().loc["z"]) / 2
        for kind, simultaneous in (("point", False), ("whole", True)):
            for name, band in results.bands(simultaneous=simultaneous).groupby("term"):
                inside = TRUTH[name](band["at"]).between(band.lower, band.upper)
                row[f"{kind} {name}"] = inside.all() if simultaneous else inside.mean()
                row[f"width {kind} {name}"] = (band.upper - band.lower).mean()
    return row


def summarise(cell, smoother, seeds, jobs):
    rows = Parallel(jobs)(delayed(measure)(cell, smoother, seed) for seed in seeds)
    mean = pd.DataFrame(rows).astype(float).mean()
    point, whole = (100 * mean.filter(regex=f"^{kind}") for kind in ("point", "whole"))
    return {
        "Design": cell,
        "Smoother": smoother,
        "Size: constant": f"{100 * mean.constant:.1f}",
        "Size: zero": f"{100 * mean.zero:.1f}",
        "Power: weak, curved": f"{100 * mean.weak:.0f}, {100 * mean.curved:.0f}",
        "Constant's interval": f"{100 * mean.interval:.1f}",
        "Pointwise": f"{point.min():.0f}-{point.max():.0f}",
        "Simultaneous": f"{whole.min():.1f}-{whole.max():.1f}",
        "Widths": ", ".join(
            f"{mean.filter(like=f'width {k}').mean():.2f}" for k in ("point", "whole")
        ),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=500_000)
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS), metavar="CELL")
    parser.add_argument("--smoothers", nargs="+", default=["spline", "kernel"])
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.samples)
    print_table(
        summarise(cell, smoother, seeds, arguments.jobs)
        for cell in arguments.cells
        for smoother in arguments.smoothers
        if smoother == "spline" or not cell.startswith("random intercept,")
    )
