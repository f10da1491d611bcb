"""Coverage of slopes and marginal effects, and the size of contrasts and of compare's tests.

Each sample has 400 simulated rows. The intercept is a sine wave, x1's effect a hump, x2's is
constant and x3's rises gently. The three levels of g are alike, and v acts linearly. The selecting
models are also offered w1 to w3, which have no effect and correlate at 0.7 with x1 to x3.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import print_table, respond
from joblib import Parallel, delayed
from scipy import signal, special

import semivary as sv

ROWS, CLUSTERS = 400, 40
CURVES = {
    "Intercept": lambda u: 0.7 * np.sin(2 * np.pi * u),
    "x1": lambda u: 3 * u * (1 - u),
    "x2": lambda u: 0.3 + 0 * u,
    "x3": lambda u: 0.3 * u**2,
}
#: The fitted model, and true special cases of it.
LARGER = "y ~ vc(x1 + x2 + x3 + g, by=u) + z + s(v)"
SMALLER = {
    "constant": "y ~ vc(x1 + x3 + g, by=u) + x2 + z + s(v)",
    "several": "y ~ vc(x1 + x3, by=u) + x2 + z + v",
}
#: name: (family, the formula's cluster term, the options of fit)
CELLS = {
    "Gaussian": ("gaussian", "", {}),
    "Poisson": ("poisson", "", {}),
    "binomial": ("binomial", "", {}),
    "unequal variances": ("gaussian", "", {}),
    "AR(1)": ("gaussian", "", {}),
    "random intercept": ("gaussian", " + cluster(id)", {}),
    "cluster-robust": ("gaussian", " + cluster(id, random=0)", {}),
    "kernel": ("gaussian", "", {"smoother": "kernel"}),
    "sparse_vcm": ("gaussian", "", {}),
    "grouped_vcm": ("gaussian", "", {}),
}
SELECTING = {"sparse_vcm": sv.sparse_vcm, "grouped_vcm": sv.grouped_vcm}
OFFERED = "y ~ vc(x1 + x2 + x3 + g + z + v + w1 + w2 + w3, by=u)"
MEANS = {"gaussian": lambda eta: eta, "poisson": np.exp, "binomial": special.expit}


def predictor(data):
    varying = sum(curve(data.u) * data.get(name, 1) for name, curve in CURVES.items())
    return (varying + 0.3 * data.z + 0.5 * data.v).to_numpy()


def simulate(cell, seed):
    rng, (family, cluster, _) = np.random.default_rng(seed), CELLS[cell]
    data = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=["x1", "x2", "x3", "z"])
    data["u"], data["v"] = rng.uniform(size=(2, ROWS))
    data = data.assign(g=rng.choice(list("abc"), ROWS), id=np.arange(ROWS) % CLUSTERS)
    if cell == "AR(1)":
        data["u"] = np.linspace(0, 1, ROWS)
    eta = predictor(data)
    noise = respond(rng, eta, family) - eta
    if cell == "unequal variances":
        noise *= np.exp(1.5 * data.u - 0.75 + 0.3 * data.x2)
    if cell == "AR(1)":
        noise = signal.lfilter([0.75**0.5], [1, -0.5], noise)
    if cluster:
        noise += 0.7 * rng.normal(size=CLUSTERS)[data.id]
    for k in "123":
        data[f"w{k}"] = 0.7 * data[f"x{k}"] + 0.51**0.5 * rng.normal(size=ROWS)
    return data.assign(y=eta + noise if family == "gaussian" else np.round(eta + noise))


def fit(cell, formula, data, **options):
    family, cluster, own = CELLS[cell]
    model = SELECTING.get(cell, sv.vcm)
    return model(formula + cluster, data, family=family).fit(**own | options)


def intervals(results, data, mean):
    row, curves = {}, CURVES | {"s(v)": lambda v: 0.5 * v}
    curves = {name: curve for name, curve in curves.items() if name in results.structure.index}
    for kind, simultaneous in (("point", False), ("whole", True)):
        bands = results.bands(simultaneous=simultaneous, terms=list(curves), derivative=1)
        for name, band in bands.groupby("term"):
            slope = (curves[name](band["at"] + 1e-6) - curves[name](band["at"] - 1e-6)) / 2e-6
            covered = (band.lower <= slope) & (slope <= band.upper)
            row[f"{kind} {name}"] = covered.all() if simultaneous else covered.mean()
    limits = results.get_margeff().conf_int()
    for name, (low, high) in limits.filter(regex="^[^gw]", axis=0).iterrows():
        ends = [mean(predictor(data.assign(**{name: data[name] + h}))) for h in (-1e-6, 1e-6)]
        row[f"effect {name}"] = low <= np.mean(ends[1] - ends[0]) / 2e-6 <= high
    return row


def tests(cell, larger, data):
    row = {f"alarm {name}": not ok for name, ok in larger.check()["ok"].items()}
    row["pairs"] = larger.test_zero("g", pairs=True)["pvalue"].min() < 0.05
    if cell in ("kernel", *SELECTING):
        return row
    for name, formula in SMALLER.items():  # only the form of the smaller fit matters to the test
        smaller = fit(cell, formula, data, noise="independent", n_basis=4)
        row[name] = float(sv.compare(smaller, larger)["pvalue"].iloc[1])
        assert not np.isnan(row[name])
        row[name] = row[name] < 0.05
    return row


def measure(part, cell, seed):
    with warnings.catch_warnings(action="ignore", category=sv.SemivaryWarning):
        data = simulate(cell, seed)
        formula = LARGER.replace("s(v)", "v") if cell == "kernel" else LARGER
        results = fit(cell, OFFERED if cell in SELECTING else formula, data)
        if part == "tests":
            return tests(cell, results, data)
        return intervals(results, data, MEANS[CELLS[cell][0]])


def summarise(part, cell, seeds, jobs, detail):
    rows = pd.DataFrame(Parallel(jobs)(delayed(measure)(part, cell, seed) for seed in seeds))
    mean = 100 * rows.astype(float).mean()
    if detail:
        print(cell, mean.round(1).to_dict(), flush=True)

    def span(kind):
        found = mean.filter(regex=f"^{kind} ")
        return f"{found.min():.0f}-{found.max():.0f}"

    if part == "intervals":
        kinds = {"Slopes, pointwise": "point", "Slopes, simultaneous": "whole", "Effects": "effect"}
        return {"Design": cell, **{title: span(kind) for title, kind in kinds.items()}}
    sizes = {"Pairs": "pairs", "One curve": "constant", "Several": "several"}
    return {
        "Design": cell,
        **{title: f"{mean[key]:.1f}" if key in mean else "" for title, key in sizes.items()},
        "Any check": f"{100 * rows.filter(like='alarm').any(axis=1).mean():.1f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["intervals", "tests"])
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=830_000)
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS), metavar="CELL")
    parser.add_argument("--detail", action="store_true", help="print every curve's own figures")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.samples)
    print_table(
        [summarise(given.part, cell, seeds, given.jobs, given.detail) for cell in given.cells]
    )
