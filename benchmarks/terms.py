"""Periodic curves, several cluster() terms and random curves, on simulated data.

    python benchmarks/terms.py [seasons] [clusters] [speed] [--samples 200] [--seed 7000]

The comparisons with mgcv and lme4 need R. Times are CPU seconds of the fit alone.
"""

import argparse
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import has_r, print_table, respond, run_r

import semivary as sv

HOURS, UNIT = np.linspace(0, 24, 49), np.linspace(0.02, 0.98, 49)


def daily(hour):
    """The intercept, a sharp peak at midnight, and a constant."""
    angle = 2 * np.pi * hour / 24
    return np.sin(angle + 1), np.exp(2 * np.cos(angle) - 2), np.full(len(hour), 0.5)


def along(u):
    return np.sin(2 * np.pi * u), 4 * u * (1 - u), np.full(len(u), 0.5)


def covariates(rng, n):
    return pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "w", "z"])


def finished(rng, data, curves, more=0, family="gaussian"):
    """Add a response, on which z has no effect."""
    level, slope, constant = curves(data["u"].to_numpy())
    eta = level + slope * data["x"] + constant * data["w"] + more
    return data.assign(y=respond(rng, eta.to_numpy(), family))


def hourly(rng, family="gaussian"):
    return finished(rng, covariates(rng, 400).assign(u=rng.uniform(0, 24, 400)), daily, 0, family)


def two_ways(rng, nested=False, family="gaussian", counts=(40, 25), shocks=False):
    """z changes only between the clusters of b. With `shocks`, its effect does too."""
    n = counts[0] * 15
    a = np.arange(n) % counts[0]
    b = a % counts[1] if nested else rng.integers(0, counts[1], n)
    data = covariates(rng, n).assign(u=rng.uniform(size=n), a=a, b=b)
    data["z"] = rng.normal(size=counts[1])[b]
    effects = 0.5 * (rng.normal(size=counts[0])[a] + rng.normal(size=counts[1])[b])
    if shocks:
        data["z"] += rng.normal(size=counts[0])[a]
        effects = effects + 0.3 * rng.normal(size=counts[0])[a] * data["w"]
    return finished(rng, data, along, effects, family)


def growth(rng, clusters=25, rows=12, visits=False):
    """Each cluster's own curve is a sum of random cosines, which is not the fitted prior.

    With `visits`, the rows are evenly spaced and share AR(1) noise as well.
    """
    a = np.arange(clusters * rows) // rows
    data = covariates(rng, len(a)).assign(u=rng.uniform(size=len(a)), a=a)
    if visits:
        data["u"] = np.tile(np.linspace(0, 1, rows), clusters)
    data["z"], data["w"] = rng.normal(size=(2, clusters))[:, a]
    waves = np.cos(np.pi * np.outer(data["u"], np.arange(5))) * [0.8, 0.8, 0.8, 0.4, 0.2]
    data["own"] = np.sum(waves * rng.normal(size=(clusters, 5))[a], axis=1)
    if visits:
        root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(rows), range(rows))))
        data["own"] += (rng.normal(size=(clusters, rows)) @ root.T).ravel()
    return finished(rng, data, along, data["own"])


PERIODIC, PLAIN = "y ~ vc(x + w, by=u, period=24) + z", "y ~ vc(x + w, by=u) + z"
CYCLIC = "s(u, bs='cc', k=20) + s(u, by=x, bs='cc', k=20) + s(u, by=w, bs='cc', k=20) + z"
SMOOTH = "s(u) + s(u, by=x) + s(u, by=w) + z"
BOTH, RANDOM = f"{PLAIN} + cluster(a) + cluster(b)", f"{SMOOTH} + s(a, bs='re') + s(b, bs='re')"
#: Each design: its data, formula, family and options; mgcv's formula, and the samples it fits.
SEASONS = {
    "Gaussian": (hourly, PERIODIC, "gaussian", {}, CYCLIC, 100),
    "Gaussian, curvature": (hourly, PERIODIC, "gaussian", {"spline": "curvature"}, CYCLIC, 100),
    "Gaussian, kernel": (hourly, PERIODIC, "gaussian", {"smoother": "kernel"}, CYCLIC, 100),
    "Poisson": (lambda rng: hourly(rng, "poisson"), PERIODIC, "poisson", {}, CYCLIC, 50),
}
CLUSTERS = {
    "40 crossed with 25": (two_ways, BOTH, "gaussian", {}, RANDOM, 30),
    "60 nested in 12": (
        lambda rng: two_ways(rng, True, counts=(60, 12)),
        BOTH,
        "gaussian",
        {},
        RANDOM,
        30,
    ),
    "40 crossed with 25, Poisson": (
        lambda rng: two_ways(rng, family="poisson"),
        BOTH,
        "poisson",
        {},
        RANDOM,
        15,
    ),
    "two-way robust, 40 by 25": (
        lambda rng: two_ways(rng, shocks=True),
        f"{PLAIN} + cluster(a, random=0) + cluster(b, random=0)",
        "gaussian",
        {},
        None,
        0,
    ),
    "25 random curves": (
        growth,
        f"{PLAIN} + cluster(a, random=s(u))",
        "gaussian",
        {},
        f"{SMOOTH} + s(u, a, bs='fs')",
        15,
    ),
    "40 random curves, with serial noise": (
        lambda rng: growth(rng, 40, visits=True),
        f"{PLAIN} + cluster(a, random=s(u))",
        "gaussian",
        {},
        None,
        0,
    ),
}
_mgcv_fits = {}


def mgcv_curves(samples, formula, family, at):
    """mgcv's three curves for each sample: shape (samples, points, 3)."""
    # With clusters, bam reaches the REML fit in a fraction of gam's time.
    fitter = (
        "gam(method='REML', knots=list(u=c(0, 24))" if "cc" in formula else "bam(method='fREML'"
    )
    code = f"""
    library(mgcv)
    result <- do.call(rbind, lapply(split(data, data$sample), function(d) {{
      for (name in intersect(c("a", "b"), names(d))) d[[name]] <- factor(d[[name]])
      fit <- {fitter}, formula=y ~ {formula}, family={family}, data=d)
      new <- d[rep(1, {len(at)}), ]
      new$u <- seq({at[0]}, {at[-1]}, length={len(at)}); new$x <- new$w <- 1
      terms <- predict(fit, new, type="terms")
      data.frame(level=terms[, "s(u)"] + coef(fit)[1], x=terms[, "s(u):x"], w=terms[, "s(u):w"])
    }}))"""
    data = pd.concat(each.assign(sample=k) for k, each in enumerate(samples))
    key = formula, family, data["y"].sum()
    if key not in _mgcv_fits:
        _mgcv_fits[key] = run_r(code, data).to_numpy().reshape(len(samples), len(at), 3)
    return _mgcv_fits[key]


def study(designs, curves, at, count, seed):
    truth, rows = np.column_stack(curves(at)), []
    for name, (draw, formula, family, options, theirs, compared) in designs.items():
        number = count if family == "gaussian" and "smoother" not in options else count // 2
        samples = [draw(np.random.default_rng([seed, k])) for k in range(number)]
        errors, covered, rejected, warned = [], [], [], 0
        for data in samples:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = sv.vcm(formula, data, family=family).fit(**options)
            warned += bool(caught)
            with warnings.catch_warnings(action="ignore"):
                band = fit.bands(at)
            estimate, lower, upper = (
                band[c].to_numpy().reshape(3, -1).T for c in ("estimate", "lower", "upper")
            )
            errors.append(np.mean((estimate - truth) ** 2))
            covered.append(np.mean((lower <= truth) & (truth <= upper), axis=0))
            rejected.append([fit.test_constant("w")["pvalue"].item(), fit.pvalues["z"]])
        ratio = ""
        if compared := min(compared, number):
            error = np.mean((mgcv_curves(samples[:compared], theirs, family, at) - truth) ** 2)
            ratio = f"{np.sqrt(np.mean(errors[:compared]) / error):.2f} ({compared})"
        sizes = np.mean(np.array(rejected) < 0.05, axis=0)
        rows.append(
            {
                "Design": name,
                "Samples": number,
                "RMSE over mgcv's (samples)": ratio,
                "Coverage of each curve": ", ".join(f"{c:.1%}" for c in np.mean(covered, axis=0)),
                "Size: constancy": f"{sizes[0]:.1%}",
                "Size: a constant": f"{sizes[1]:.1%}",
                "Warned": warned,
            }
        )
        print(*rows[-1].values(), file=sys.stderr, sep="; ")
    print_table(rows)


def speed(seed):
    rng, n, rows = np.random.default_rng(seed), 100_000, []
    data = covariates(rng, n).assign(
        u=rng.uniform(size=n), a=rng.integers(0, 5000, n), b=rng.integers(0, 500, n)
    )
    data = finished(
        rng, data, along, rng.normal(size=5000)[data["a"]] + rng.normal(size=500)[data["b"]]
    )
    sv.vcm("y ~ x", data[:50])  # loads the package
    for mean in ("y ~ x + w + z", PLAIN):
        start = time.process_time()
        fit = sv.vcm(f"{mean} + cluster(a) + cluster(b)", data).fit()
        fitted = time.process_time()
        str(fit.summary())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        times = {
            "Fit": f"{fitted - start:.1f} s",
            "Summary": f"{time.process_time() - fitted:.1f} s",
        }
        variances = np.diag(fit.cov_re).round(4).tolist()
        rows.append(
            {"Model": f"`{mean}`", **times, "Peak": f"{peak:.0f} MB", "Variances": variances}
        )
    if has_r("lme4"):
        theirs = run_r(
            """library(lme4)
            spent <- system.time(fit <- lmer(y ~ x + w + z + (1 | a) + (1 | b), data))
            result <- data.frame(time=spent[[1]] + spent[[2]], variance=unlist(VarCorr(fit)))""",
            data,
        )
        spent, variances = f"{theirs['time'][0]:.1f} s", theirs["variance"].round(4).tolist()
        rows.append({"Model": "lme4, the first", "Fit": spent, "Variances": variances})
    print_table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "seasons", "clusters"])
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--seed", type=int, default=7000)
    given = parser.parse_args()
    if "speed" in given.parts:
        speed(given.seed)
    if "seasons" in given.parts:
        study(SEASONS, daily, HOURS, given.samples, given.seed)
    if "clusters" in given.parts:
        study(CLUSTERS, along, UNIT, given.samples, given.seed)
