"""How often sparse_vcm finds the structure of simulated data, and what a fit costs.

python benchmarks/sparse.py [--samples 200] [--first-seed 700000]
"""

import argparse
import resource
import time
import warnings
from functools import partial

import numpy as np
from common import print_table

import semivary as sv
from semivary.replication.designs import clustered, selection

DESIGNS = {
    "Example 5.1, d=50": partial(selection.make_poisson, d=50),
    "Example 5.1, d=500": partial(selection.make_poisson, d=500),
    "Noise, Gaussian, d=500": partial(selection.make_noise, "gaussian"),
    "Noise, Poisson, d=500": partial(selection.make_noise, "poisson"),
    "Noise, binomial, d=500": partial(selection.make_noise, "binomial"),
    "Noise, Gaussian, d=7": partial(selection.make_noise, d=7),
    "Clustered, 120 clusters": clustered.make_clustered,
    "Example 5.1, d=50, negative binomial of size 2": partial(selection.make_poisson, alpha=0.5),
    "Example 5.2-I, n=200": selection.make_gaussian,
    "Example 5.2-II, d=200, noise 0.05": partial(
        selection.make_gaussian, "II", d=200, noise_sd=0.05
    ),
}


def run(make, seed):
    """Whether the kinds are right, whether the zeros are, and the CPU time from the formula on."""
    data, truth = make(seed=seed)
    formula = clustered.ALL_VARYING if "cluster" in data else selection.FORMULA
    start = time.process_time()
    results = sv.sparse_vcm(formula, data, family=getattr(truth, "family", "gaussian")).fit()
    seconds = time.process_time() - start
    found = results.structure["kind"].to_dict()
    zeros = all((found[name] == "zero") == (k == "zero") for name, k in truth.structure.items())
    return found == truth.structure, zeros, seconds


def measure(label, make, seeds):
    exact, zeros, seconds = np.array([run(make, seed) for seed in seeds]).T
    error = 100 * exact.std() / np.sqrt(len(seeds))
    return {
        "design": label,
        "seeds": len(seeds),
        "exact structure": f"{exact.mean():.1%} ± {error:.1f}",
        "right covariates": f"{zeros.mean():.1%}",
        "median CPU s": f"{np.median(seconds):.2f}",
        "longest": f"{seconds.max():.2f}",
    }


def main(count, first):
    warnings.filterwarnings("ignore", category=sv.SemivaryWarning)
    run(selection.make_poisson, 0)  # pay for the imports
    seeds = range(first, first + count)
    rows = [measure(label, make, seeds) for label, make in DESIGNS.items()]
    large = partial(selection.make_poisson, 1000, 5000)
    print_table([*rows, measure("Example 5.1, n=1,000, d=5,000", large, seeds[:5])])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"\nPeak memory of this process: {peak:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=700_000)
    arguments = parser.parse_args()
    main(arguments.samples, arguments.first_seed)
