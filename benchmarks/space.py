"""Surfaces over a map: accuracy, calibration, placebos, speed and memory.

    python benchmarks/space.py accuracy|calibration|structure|placebos|speed|memory [--samples N]

The real maps come from the R packages spData and gstat. `--maps FOLDER`
takes others: CSV files with the columns y, east, north, x1, x2 and fold. The comparisons need mgcv
and PyPI's mgwr.
"""

import argparse
import resource
import signal
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table, respond, run_r

import semivary as sv

PLACE = "place(east, north)"
THREE = f"y ~ vc(x1 + x2, by={PLACE})"
#: Each map's R code, and its response, coordinates and two covariates.
MAPS = {
    "Baltimore houses": (
        "data(baltimore, package='spData'); d <- baltimore",
        "log(PRICE), X, Y, log(SQFT), AGE",
    ),
    "Lucas County houses": (
        "library(sp); data(house, package='spData'); d <- as.data.frame(house)",
        "log(price), long, lat, log(TLA), age",
    ),
    "Jura soil": (
        "data(jura, package='gstat'); d <- rbind(jura.pred, jura.val)",
        "log(Cd), Xloc, Yloc, Ni, log(Zn)",
    ),
    "New York leukaemia": (
        "data(nydata, package='spData'); d <- nydata",
        "Z, X, Y, PCTAGE65P, PCTOWNHOME",
    ),
}
#: The placebos' reach, as a share of the map's length.
REACHES = (0.03, 0.1, 0.3)
BAM = """library(mgcv)
fit <- function(d, k, ...) bam(y ~ s(east, north, k=k[1]) + s(east, north, by=x1, k=k[2])
    + s(east, north, by=x2, k=k[3]), data=d, method="fREML", ...)
"""


def real_maps(folder):
    if folder:
        files = (path for path in sorted(Path(folder).glob("*.csv")) if path.stem != "index")
        yield from ((path.stem, pd.read_csv(path)) for path in files)
        return
    for name, (code, columns) in MAPS.items():
        data = run_r(f"{code}; result <- with(d, cbind({columns}))", pd.DataFrame({"a": [1]}))
        data.columns = ["y", "east", "north", "x1", "x2"]
        data = data.sample(min(len(data), 2000), random_state=7, ignore_index=True)
        yield name, data.assign(fold=data.index % 5)


def field(rng, sites, reach, waves=200):
    """A smooth random field of variance one, whose correlation is 0.6 at the distance `reach`."""
    phases = sites @ rng.normal(size=(2, waves)) / reach + rng.uniform(0, 2 * np.pi, waves)
    return np.sqrt(2 / waves) * np.cos(phases).sum(axis=1)


def simulated(seed, n, family="gaussian", smooth=False, correlated=False, zeros=1, waves=200):
    """The intercept and x1 vary, x2 is constant, and the rest are zero. Half are in towns."""
    rng = np.random.default_rng([2027, seed])
    sites = rng.random((n, 2))
    sites[: n // 2] = rng.uniform(0.2, 0.8, (4, 2))[np.arange(n // 2) % 4]
    sites[: n // 2] += 0.07 * rng.normal(size=(n // 2, 2))
    x = rng.normal(size=(2 + zeros, n))
    if smooth:
        x = 0.7 * x + 0.7 * np.array([field(rng, sites, 0.12) for _ in x])
    shapes = [field(rng, sites, reach, waves) for reach in (0.2, 0.3)]
    level, slope = ((each - each.mean()) / each.std() for each in shapes)
    truth = np.array([level, 1 + 0.5 * slope, np.full(n, 0.6), *np.zeros((zeros, n))])
    truth *= 0.5 if family == "poisson" else 1
    eta = truth[0] + np.sum(truth[1:] * x, axis=0)
    y = respond(rng, eta, family)
    if correlated:
        y = eta + 0.75 * (y - eta) + 0.65 * field(rng, sites, 0.015)
    columns = {f"x{j}": own for j, own in enumerate(x, start=1)}
    return pd.DataFrame({"y": y, "east": sites[:, 0], "north": sites[:, 1], **columns}), truth


def accuracy(options):
    """Five-fold squared error over that of mgcv's thin plates, of 30 to 100 functions."""
    ratios = []
    for name, data in real_maps(options.maps):
        ours = pd.concat(
            sv.vcm(THREE, data.drop(held.index)).fit().predict(held)
            for _, held in data.groupby("fold")
        )
        size = int(np.clip(len(data) // 10, 30, 100))
        code = f"""{BAM}result <- data["y"]
        for (k in unique(data$fold)) result$y[data$fold == k] <- predict(
            fit(data[data$fold != k, ], rep({size}, 3), discrete=TRUE), data[data$fold == k, ])"""
        errors = [np.mean((data["y"] - each) ** 2) for each in (ours, run_r(code, data)["y"])]
        ratios.append(errors[0] / errors[1])
        yield {"Map": name, "Rows": f"{len(data):,}", "Error over mgcv's": f"{ratios[-1]:.2f}"}
    yield {"Map": "Geometric mean", "Error over mgcv's": f"{np.exp(np.log(ratios).mean()):.2f}"}


def calibration(options):
    """How often 95% bands hold the varying slope, and tests at 5% reject what is true."""
    designs = {
        "Map": (PLACE, {}),
        "Map, smooth covariates, correlated errors": (PLACE, {"smooth": True, "correlated": True}),
        "Two indexes": ("(east, north)", {}),
        "Two indexes, Poisson": ("(east, north)", {"family": "poisson"}),
    }
    for name, (index, design) in designs.items():
        found = []
        for seed in range(options.first_seed, options.first_seed + options.samples):
            data, truth = simulated(seed, 600, **design)
            family = design.get("family", "gaussian")
            res = sv.vcm(f"y ~ vc(x1 + x2 + x3, by={index})", data, family=family).fit()
            inside = [
                (band["lower"] <= truth[1]) & (truth[1] <= band["upper"])
                for band in (res.bands(data, 0.05, joint, terms="x1") for joint in (False, True))
            ]
            constant = res.test_constant()["pvalue"] < 0.05
            zero = res.test_zero("x3")["pvalue"].item() < 0.05
            shares = constant[["x2", "x3"]].mean(), zero, constant["x1"]
            found.append([inside[0].mean(), inside[1].all(), *shares])
            del res  # or the next formula's scope would keep it
        names = ["Pointwise", "Simultaneous", "Constant rejected", "Zero rejected", "Power"]
        means = (f"{100 * mean:.0f}" for mean in np.mean(found, axis=0))
        yield {"Design, %": name, **dict(zip(names, means, strict=True))}


def structure(options):
    """How often `sparse_vcm` gets the kinds of all ten coefficients right."""
    kinds = ["varying", "varying", "constant", *["zero"] * 7]
    for name, hard in (("Map", False), ("Map, smooth covariates, correlated errors", True)):
        exact = []
        for seed in range(options.first_seed, options.first_seed + options.samples):
            data, _ = simulated(seed, 600, smooth=hard, correlated=hard, zeros=7)
            res = sv.sparse_vcm(f"y ~ vc(., by={PLACE})", data).fit()
            exact.append(res.structure["kind"].tolist() == kinds)
            del res
        yield {"Design": name, "Exact, %": f"{100 * np.mean(exact):.0f}"}


def placebos(options):
    """How often a smooth random field, added to a real map as a covariate, has p < 0.05."""
    formulas = {
        "No place": "y ~ x1 + x2 + z",
        "Term": f"y ~ x1 + x2 + z + {PLACE}",
        "Index": f"y ~ vc(1, by={PLACE}) + x1 + x2 + z",
    }
    every = []
    for number, (name, data) in enumerate(real_maps(options.maps)):
        sites, found = data[["east", "north"]].to_numpy(), []
        sites = (sites - sites.mean(axis=0)) / np.ptp(sites, axis=0).max()
        for seed in range(options.first_seed, options.first_seed + options.samples):
            z = field(np.random.default_rng([2027, number, seed]), sites, REACHES[seed % 3])
            found.append([_is_found(formula, data.assign(z=z)) for formula in formulas.values()])
        every += found
        yield {"Found, %": name} | _percentages(formulas, found)
    yield {"Found, %": "All"} | _percentages(formulas, every)


def _is_found(formula, data):
    """A field that the intercept's surface reproduces exactly is refused, and so is not found."""
    try:
        return sv.vcm(formula, data).fit().pvalues["z"] < 0.05
    except sv.SemivaryError as error:
        if "collinear" not in str(error):
            raise
        return False


def _percentages(names, flags):
    return {k: f"{100 * v:.0f}" for k, v in zip(names, np.mean(flags, axis=0), strict=True)}


def _seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def _mgwr_seconds(data, multiscale, most=30):
    """It is stopped after `most` seconds."""
    from mgwr.gwr import GWR, MGWR
    from mgwr.sel_bw import Sel_BW

    def fit():
        given = [data[names].to_numpy() for names in (["east", "north"], ["y"], ["x1", "x2"])]
        search = Sel_BW(*given, multi=multiscale, n_jobs=1)
        width = search.search()
        (MGWR(*given, search, n_jobs=1) if multiscale else GWR(*given, width, n_jobs=1)).fit()

    signal.signal(signal.SIGPROF, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_PROF, most)
    try:
        return f"{_seconds(fit):.1f}"
    except KeyboardInterrupt:
        return f"over {most}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def speed(options):
    """CPU seconds for three surfaces. mgcv has as many functions."""
    sv.vcm(THREE, simulated(0, 100)[0]).fit()
    for n in (2500, 100_000):
        data = simulated(options.first_seed, n, waves=20)[0]
        code = f"{BAM}result <- sum(system.time(fit(data, c(300, 100, 100), discrete=TRUE))[1:2])"
        yield {
            "Rows": f"{n:,}",
            "semivary": f"{_seconds(lambda data=data: sv.vcm(THREE, data).fit()):.1f}",
            "bam, discrete": f"{run_r(code, data).iloc[0, 0]:.1f}",
            "mgwr's GWR": _mgwr_seconds(data, False) if n < 10_000 else "",
            "mgwr's multiscale": _mgwr_seconds(data, True) if n < 10_000 else "",
        }


def memory(options):
    """The process's peak, data and imports included, after a fit and its bands."""
    for n in (250_000, 1_000_000):
        data = simulated(options.first_seed, n, waves=8)[0]
        seconds = _seconds(lambda data=data: sv.vcm(THREE, data).fit().bands())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        yield {"Rows": f"{n:,}", "CPU seconds": f"{seconds:.0f}", "Peak, GB": f"{peak:.2f}"}


if __name__ == "__main__":
    studies = {f.__name__: f for f in (accuracy, calibration, structure, placebos, speed, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--maps")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    print_table(studies[arguments.study](arguments))
