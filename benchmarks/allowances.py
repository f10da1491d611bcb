"""What each allowance for smoothing bias adds to the default's bands. All data is simulated.

    python benchmarks/allowances.py [--samples 100]

The allowances were set on the design of calibration.py. These designs, and their curves, played no
part in that. Each cell gives the worst curve's coverage, then the mean width over the default's.
"""

import argparse
import pickle
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from common import print_table, respond
from joblib import Parallel, delayed
from scipy import special

import semivary as sv
from semivary.inference import spline
from semivary.inference.widening import Widening

CURVES = {
    "Intercept": lambda u: 0.8 * np.sqrt(u),
    "step": lambda u: 0.6 * special.expit(25 * (u - 0.6)),
    "faint": lambda u: 0.15 * np.cos(3 * np.pi * u),
    "decay": lambda u: 0.7 * np.exp(-6 * u),
    "drift": lambda u: 0.4 - 0.2 * u,
}
#: name: rows, family, the power that skews the index, and the covariates' correlation
DESIGNS = {
    "150 rows": (150, "gaussian", 1, 0.0),
    "2,000 rows": (2000, "gaussian", 1, 0.0),
    "skewed, correlated": (600, "gaussian", 2, 0.5),
    "binomial": (1000, "binomial", 1, 0.0),
}
FITTED = Widening(1, 0, 1)
#: name: whether the band is simultaneous, and what is changed
VARIANTS = {
    "Pointwise": (False, {}),
    "without the wider prior": (False, {"POINTWISE": FITTED}),
    "without the shift": (False, {"SENSITIVITY": FITTED}),
    "without either": (False, {"POINTWISE": FITTED, "SENSITIVITY": FITTED}),
    "Simultaneous": (True, {}),
    "without undersmoothing": (True, {"UNDERSMOOTHED": FITTED, "UNDERSMOOTHED_BIAS": 1.0}),
    "without its bias term": (True, {"UNDERSMOOTHED_BIAS": 0.0}),
}


def measure(design, seed):
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    (n, family, power, rho), rng = DESIGNS[design], np.random.default_rng(seed)
    x = np.sqrt(1 - rho) * rng.normal(size=(n, 4)) + np.sqrt(rho) * rng.normal(size=(n, 1))
    data = pd.DataFrame(x, columns=list(CURVES)[1:]).assign(u=rng.random(n) ** power)
    eta = sum(curve(data.u) * data.get(name, 1) for name, curve in CURVES.items())
    data["y"] = respond(rng, eta, family)
    fit = sv.vcm("y ~ vc(step + faint + decay + drift, by=u)", data, family=family).fit()
    at, found, saved = data.u.quantile(np.linspace(0, 1, 41)).to_numpy(), {}, pickle.dumps(fit)
    truth = np.concatenate([curve(at) for curve in CURVES.values()])
    for name, (whole, changes) in VARIANTS.items():
        with mock.patch.dict(vars(spline), changes):
            band = pickle.loads(saved).bands(at, simultaneous=whole)
        covered = ((band.lower <= truth) & (truth <= band.upper)).to_numpy().reshape(5, -1)
        share = covered.all(axis=1) if whole else covered.mean(axis=1)
        found[name] = np.append(share, np.mean(band.upper - band.lower))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=3_000_000)
    given = parser.parse_args()
    seeds, rows = range(given.first_seed, given.first_seed + given.samples), {}
    for design in DESIGNS:
        runs = Parallel(-1)(delayed(measure)(design, seed) for seed in seeds)
        for name, (_, changes) in VARIANTS.items():
            *covered, width = np.mean([run[name] for run in runs], axis=0)
            if not changes:
                usual = width
            cell = f"{100 * min(covered):.0f}, {width / usual:.2f}"
            rows.setdefault(name, {"Band": name})[design] = cell
    print_table(list(rows.values()))
