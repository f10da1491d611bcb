"""Accuracy and calibration of the t, beta, Tweedie and quantile families, on simulated data.

    python benchmarks/families.py calibration   # tests, bands and new responses
    python benchmarks/families.py accuracy      # curve error beside mgcv's, if R is installed
    python benchmarks/families.py selection     # sparse_vcm and grouped_vcm

Each response is a function of a standard normal value, so serial correlation and a changing
spread can be given to any family without changing its mean or its quantile.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import has_r, print_table, run_r
from scipy import signal, special, stats

import semivary as sv

FORMULA = "y ~ vc(x1 + x2 + x3, by=u) + z"
#: x2 has a constant effect, and x3 and z have none.
CURVES = {
    "Intercept": lambda u: np.sin(2 * np.pi * u),
    "x1": lambda u: 4 * u * (1 - u),
    "x2": lambda u: 0.5 + 0 * u,
    "x3": lambda u: 0 * u,
}
GRID = np.linspace(0.02, 0.98, 49)
#: name: (family, size of the curves, mgcv's family)
RESPONSES = {
    "t, 3 df": ("t", 1.0, "scat()"),
    "beta": ("beta", 0.6, "betar()"),
    "tweedie": ("tweedie", 0.6, "tw()"),
    "median, t errors": ("quantile(0.5)", 1.0, None),
    "0.9 quantile": ("quantile(0.9)", 1.0, None),
    "0.25 quantile, skewed": ("quantile(0.25)", 1.0, None),
}
ERRORS = {"median, t errors": stats.t(3), "0.25 quantile, skewed": stats.gamma(3, scale=0.6)}
NOISES = ("ideal", "serial", "spread", "clusters")
POWER, PHI, PRECISION = 1.4, 1.5, 8.0


def respond(rng, response, eta, normal, spread):
    """`spread` multiplies the standard deviation, or roughly so."""
    family, share = RESPONSES[response][0], special.ndtr(normal)
    if family == "t":
        return eta + spread * stats.t.ppf(share, 3)
    if family == "beta":
        mean, size = special.expit(eta), PRECISION / spread**2
        return stats.beta.ppf(share, mean * size, (1 - mean) * size).clip(1e-12, 1 - 1e-12)
    if family == "tweedie":
        mean, phi = np.exp(eta), PHI * spread**2
        count = stats.poisson.ppf(share, mean ** (2 - POWER) / (phi * (2 - POWER)))
        return rng.gamma(count * (2 - POWER) / (POWER - 1), phi * (POWER - 1) * mean ** (POWER - 1))
    law = ERRORS.get(response, stats.norm())
    return eta + spread * (law.ppf(share) - law.ppf(float(family[9:-1])))


def simulate(response, noise, n, seed, extra=0):
    """Return rows to fit, and a second, independent response for each as `new`."""
    rng, size = np.random.default_rng(seed), RESPONSES[response][1]
    names = ["x1", "x2", "x3", "z", *(f"w{j}" for j in range(extra))]
    data = pd.DataFrame(rng.standard_normal((n, len(names))), columns=names)
    data["u"], data["id"] = rng.uniform(size=n), np.arange(n) // 10
    normals, spread = rng.standard_normal((2, n)), 1.0
    if noise == "serial":  # covariates that are slow too, or the errors' memory would do no harm
        data["u"] = np.arange(n) / (n - 1)
        normals = signal.lfilter([0.8], [1, -0.6], normals)
        data[names] = signal.lfilter([0.8], [1, -0.6], data[names], axis=0)
    elif noise == "spread":
        spread = np.exp(0.3 * data["x3"].clip(-2, 2) + 0.8 * (data["u"] - 0.5))
    eta = size * sum(curve(data["u"]) * data.get(name, 1) for name, curve in CURVES.items())
    if noise == "clusters":
        eta += 0.7 * size * rng.standard_normal(n)[data["id"]]
    data["y"], data["new"] = (respond(rng, response, eta, each, spread) for each in normals)
    return data


def fit(model, formula, response, noise, data, **options):
    """Return the results, and whether the fit warned."""
    formula += " + cluster(id)" * (noise == "clusters")
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        results = model(formula, data, family=RESPONSES[response][0]).fit(**options)
    return results, bool(raised)


def truth(response):
    return RESPONSES[response][1] * np.column_stack([curve(GRID) for curve in CURVES.values()])


def calibration(response, noise, n, seeds, **options):
    found = []
    for seed in seeds:
        data, start = simulate(response, noise, n, seed), time.process_time()
        results, warned = fit(sv.vcm, FORMULA, response, noise, data, **options)
        seconds, bands, true = time.process_time() - start, results.bands(GRID), truth(response)
        covered = bands["lower"].le(true.T.ravel()) & bands["upper"].ge(true.T.ravel())
        pvalues = (
            results.test_constant()["pvalue"]["x2"],
            results.test_zero()["pvalue"]["x3"],
            results.pvalues["z"],
        )
        if RESPONSES[response][2]:
            some = data.iloc[:: n // 25]
            limits = results.get_prediction(some).conf_int(obs=True, alpha=0.1)
            new = some["new"].between(limits[0], limits[1]).mean()
        else:
            new = np.mean(data["new"] < results.fittedvalues)
        each = covered.groupby(bands["term"]).mean()
        error = np.mean((results.curves(GRID).to_numpy() - true) ** 2)
        flags = [*np.less(pvalues, 0.05), warned, results.noise.adopted]
        found.append([*flags, new, error, seconds, *each])
    means = np.mean(found, axis=0)
    return {
        "tests reject": f"{means[:3].mean():.1%}",
        "constant, zero, z": " ".join(f"{value:.1%}" for value in means[:3]),
        "bands cover": f"{means[8:].mean():.1%}",
        "worst curve": f"{means[8:].min():.1%}",
        "new inside 90%, or below": f"{means[5]:.1%}",
        "curve MSE": f"{means[6]:.4f}",
        "noise adopted": f"{means[4]:.0%}",
        "warned": f"{means[3]:.0%}",
        "seconds": f"{means[7]:.2f}",
    }


MGCV = """library(mgcv)
grid <- seq(0.02, 0.98, length.out = 49)
result <- do.call(rbind, lapply(split(data, data$seed), function(rows) {
  fit <- gam(y ~ s(u) + s(u, by = x1) + s(u, by = x2) + s(u, by = x3) + z, data = rows,
             family = %s, method = "REML")
  parts <- predict(fit, data.frame(u = grid, x1 = 1, x2 = 1, x3 = 1, z = 0), type = "terms")[, -1]
  parts[, 1] <- parts[, 1] + coef(fit)[1]
  parts
}))"""


def accuracy(response, noise, n, seeds):
    if not RESPONSES[response][2] or noise != "ideal" or not has_r("mgcv"):
        return None
    samples, true = {seed: simulate(response, noise, n, seed) for seed in seeds}, truth(response)
    ours = [fit(sv.vcm, FORMULA, response, noise, d)[0].curves(GRID) for d in samples.values()]
    stacked = pd.concat(samples, names=["seed"]).reset_index(level=0)
    theirs = run_r(MGCV % RESPONSES[response][2], stacked).to_numpy().reshape(-1, *true.shape)
    errors = np.array(
        [np.mean((np.array(each) - true) ** 2, axis=(0, 1)) for each in (ours, theirs)]
    )
    return {
        "curve MSE": f"{errors[0].mean():.4f}",
        "mgcv's": f"{errors[1].mean():.4f}",
        "ratio": f"{errors[0].sum() / errors[1].sum():.2f}",
        "of the two that vary": f"{errors[0, :2].sum() / errors[1, :2].sum():.2f}",
    }


def selection(response, noise, n, seeds):
    """Among 20 candidates, one curve and one constant; and two pairs that each share a curve."""
    formula = f"y ~ vc(x1 + x2 + x3 + {' + '.join(f'w{j}' for j in range(17))}, by=u)"
    exact, false, grouped = [], [], []
    for seed in seeds:
        data = simulate(response, noise, n, seed, extra=17)
        kinds = fit(sv.sparse_vcm, formula, response, noise, data)[0].structure["kind"]
        false.append((kinds.iloc[3:] != "zero").any() or kinds["x2"] == "varying")
        exact.append(not false[-1] and list(kinds[:3]) == ["varying", "varying", "constant"])
        data = data.eval("a = x1 / 2 + w0\nb = x1 / 2 - w0\nc = x2 / 2 + w1\nd = x2 / 2 - w1")
        results = fit(sv.grouped_vcm, "y ~ vc(a + b + c + d, by=u)", response, noise, data)[0]
        a, b, c, d = results.structure["group"][list("abcd")]
        grouped.append(a == b != c == d)
    rates = {"sparse exact": exact, "a false finding": false, "groups exact": grouped}
    return {name: f"{np.mean(values):.0%}" for name, values in rates.items()}


if __name__ == "__main__":
    studies = {study.__name__: study for study in (calibration, accuracy, selection)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--seed", type=int, default=210_000, help="the first sample's")
    parser.add_argument("--noise", nargs="+", choices=NOISES, default=NOISES)
    parser.add_argument("--only", default="", help="the responses whose names hold this")
    parser.add_argument("--kernel", action="store_true", help="for the calibration")
    given = parser.parse_args()
    seeds, rows = range(given.seed, given.seed + given.samples), []
    options = {"smoother": "kernel"} if given.kernel else {}
    for response in RESPONSES:
        if given.only in response and (RESPONSES[response][2] or not given.kernel):
            for noise in given.noise:
                if row := studies[given.study](response, noise, given.rows, seeds, **options):
                    rows.append({"response": response, "noise": noise} | row)
    print_table(rows)
