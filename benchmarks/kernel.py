"""The kernel smoother's default beside its plain estimator and the spline, on simulated data.

    python benchmarks/kernel.py [accuracy] [speed] [--samples 50] [--first-seed 800000]

Accuracy is the excess deviance of new rows over that of the true mean, in known clusters.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import print_table, respond
from scipy import special

import semivary as sv

FITS = {
    "Adaptive": {"smoother": "kernel"},
    "Plain": {"smoother": "kernel", "estimator": "plain"},
    "Spline": {},
}
#: Each design's family.
DESIGNS = {
    "even index": "gaussian",
    "long tail": "gaussian",
    "stray value": "gaussian",
    "coarse index": "gaussian",
    "dummy absent at one end": "gaussian",
    "stretch of zero counts": "poisson",
    "rare events in a tail": "binomial",
    "x follows the cluster's level": "gaussian",
}


def simulate(design, seed, n=400):
    """Return n rows to fit and n new ones, with their true linear predictor `eta`."""
    rng = np.random.default_rng(seed)
    place, x, ids = rng.uniform(size=2 * n), rng.normal(size=2 * n), np.arange(2 * n) % (n // 10)
    u, level = place.copy(), np.zeros(2 * n)
    if design in ("long tail", "rare events in a tail"):
        u = np.exp(special.ndtri(place))
    elif design == "stray value":
        u[0] = 99
    elif design == "coarse index":
        place = rng.integers(9, size=2 * n) / 8
        u = 256**place
    elif design == "dummy absent at one end":
        x = 1.0 * (x > 0) * (place > 0.25)
    elif design == "x follows the cluster's level":
        level = 2 * rng.normal(size=n // 10)[ids]
        x = x / 2 + level / 2
    eta = np.sin(3 * np.pi * place) + np.cos(2 * np.pi * place) * x + level
    if design == "stretch of zero counts":
        eta = 2 + eta / 2 - 12 * special.expit(40 * (0.3 - place))
    elif design == "rare events in a tail":
        eta = 1.5 * eta - 8 * special.expit(30 * (place - 0.85))
    y = respond(rng, eta, DESIGNS[design])
    data = pd.DataFrame({"y": y, "x": x, "u": u, "id": ids, "eta": eta})
    return data[:n], data[n:]


def excess(design, seed, fits=FITS):
    data, new = simulate(design, seed)
    formula = "y ~ vc(x, by=u)" + " + cluster(id)" * ("cluster" in design)
    model, found = sv.vcm(formula, data, family=DESIGNS[design]), {}
    for name, options in fits.items():
        results = model.fit(**options)
        true = results.family.fitted(new["eta"].to_numpy())
        found[name] = results.family.deviance(true, results.predict(new).to_numpy()) / len(new)
    return found


def accuracy(seeds):
    rows = []
    for design in DESIGNS:
        runs = pd.DataFrame(excess(design, seed) for seed in seeds)
        cells = {name: f"{run.median():.3f} ({run.mean():.3g})" for name, run in runs.items()}
        rows.append({"Median (mean)": design} | cells)
    return rows


def speed(seeds):
    """CPU seconds, the least of three runs, in clusters of ten rows."""
    rows = []
    for n in (1_000, 10_000, 100_000):
        data, row = simulate("x follows the cluster's level", seeds[0], n)[0], {"Rows": n}
        for name, term in (("No clusters", ""), ("cluster(id)", " + cluster(id)")):
            seconds = []
            for _ in range(3):
                start = time.process_time()
                sv.vcm("y ~ vc(x, by=u)" + term, data).fit(smoother="kernel")
                seconds.append(time.process_time() - start)
            row[name] = round(min(seconds), 2)
        rows.append(row)
    return rows


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--samples", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=800_000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    for name in given.parts:
        print_table(parts[name](range(given.first_seed, given.first_seed + given.samples)))
