"""Coverage and width of bands after selection, on simulated weak effects.

    python benchmarks/after_selection.py [--samples 200] [--cells gaussian-20 grouped-20]

There are 200 rows, and neighbouring covariates have correlation 0.5. x1 is a strong curve and x4
a weak one; x2, x3 and x5 are the constants 0.5, 0.2 and 0.15; the rest are zero. Widths are over
those of vcm given x1 to x6, all varying. Conditional figures are in brackets.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from common import print_table
from joblib import Parallel, delayed

import semivary as sv

N, AT, TERMS = 200, np.linspace(0.05, 0.95, 10), [f"x{j}" for j in range(1, 7)]
CELLS = ["gaussian-20", "gaussian-300", "poisson-20", "poisson-300", "clustered-20"]
CELLS += ["clustered-300", "binomial-20", "grouped-20"]


def curves(u, kind):
    wave, flat = 2 * np.pi * u, np.ones_like(u)
    effects = [np.sin(wave), 0.5 * flat, 0.2 * flat, 0.3 * np.cos(wave), 0.15 * flat, 0 * flat]
    return np.column_stack(effects) * {"poisson": 0.5, "binomial": 1.5}.get(kind, 1)


def simulate(kind, d, seed):
    rng, ids = np.random.default_rng(seed), np.arange(N) % 40
    x, u = rng.standard_normal((N, d)), rng.random(N)
    for j in range(1, d):
        x[:, j] = 0.5 * x[:, j - 1] + np.sqrt(0.75) * x[:, j]
    eta = (kind != "binomial") + (curves(u, kind) * x[:, :6]).sum(axis=1)
    y = eta + rng.standard_normal(N) + (kind == "clustered") * rng.standard_normal(40)[ids]
    if kind == "poisson":
        y = rng.poisson(np.exp(eta))
    elif kind == "binomial":
        y = rng.binomial(1, 1 / (1 + np.exp(-eta)))
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(d)]).assign(u=u, y=y)
    return data.assign(id=ids) if kind == "clustered" else data, eta


def measure(kind, d, seed):
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    (data, _), (new, eta) = simulate(kind, d, seed), simulate(kind, d, seed + 10**6)
    family = kind if kind in ("poisson", "binomial") else "gaussian"
    end = ", by=u)" + " + cluster(id)" * (kind == "clustered")
    build = sv.grouped_vcm if kind == "grouped" else sv.sparse_vcm
    fit = build("y ~ vc(." + end, data, family=family).fit()
    known = sv.vcm("y ~ vc(" + " + ".join(TERMS) + end, data, family=family).fit()
    truth, mean, found = curves(AT, kind).ravel("F"), fit.family.link.inverse(eta), {}
    for mark, each in (("", fit), ("c", replace(fit, _inference="conditional"))):
        bands = each.bands(AT, terms=TERMS)
        covered = (bands["lower"] <= truth) & (truth <= bands["upper"])
        found |= covered.groupby(bands["term"]).mean().add_suffix(mark).to_dict()
        limits = each.get_prediction(new, random_effects=False).conf_int()
        found["Means" + mark] = np.mean((limits[0] <= mean) & (mean <= limits[1]))
    for key, each in (("width", fit), ("known", known)):
        found[key] = each.bands(AT, terms=TERMS).eval("upper - lower").mean()
    return found | {"zeros": np.mean(fit.test_zero(["x6", "x7", "x15"])["pvalue"] < 0.05)}


def row(cell, seeds):
    kind, d = cell.split("-")
    found = pd.DataFrame(Parallel(-1)(delayed(measure)(kind, int(d), s) for s in seeds)).mean()
    cells = {"Design": kind, "d": d}
    cells |= {k: f"{100 * found[k]:.0f} ({100 * found[k + 'c']:.0f})" for k in (*TERMS, "Means")}
    ratio = found["width"] / found["known"]
    return cells | {"Width": f"{ratio:.2f}", "Zeros rejected": f"{100 * found['zeros']:.1f}"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=800_000)
    parser.add_argument("--cells", nargs="+", default=CELLS)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.samples)
    print_table(row(cell, seeds) for cell in given.cells)
