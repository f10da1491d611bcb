"""How often `grouped_vcm` finds the true groups, and its speed.

python benchmarks/grouped.py [search] [speed] [others] [--reps N] [--seed N]
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from common import print_table, respond

import semivary as sv
from semivary.replication.designs.homogeneity import (
    FORMULA,
    make_distinct,
    make_example,
    make_groups,
)
from semivary.replication.metrics import maee, same_partition

DESIGNS = {
    "Example 5.1, correlation 0": partial(make_example, "5.1"),
    "Example 5.1, correlation 0.25": partial(make_example, "5.1", correlation=0.25),
    "Example 5.2, correlation 0": partial(make_example, "5.2"),
    "Example 5.2, correlation 0.25": partial(make_example, "5.2", correlation=0.25),
    "20 agree, correlation 0.25": partial(make_distinct, 1, 20, correlation=0.25),
    "10 differ, correlation 0.25": partial(make_distinct, 10, correlation=0.25),
}


def recovery(make, seeds, formula=FORMULA, family="gaussian"):
    rows = []
    for seed in seeds:
        data, truth = make(seed=seed)
        results = sv.grouped_vcm(formula, data, family=family).fit()
        found = results.structure.filter(like="x", axis=0)
        exact = same_partition(found["group"], truth.labels)
        error = maee(results.curves(data.u)[found.index], truth.curves(data.u))
        rows.append((exact, exact and list(found["kind"]) == truth.kinds, error))
    exact, kinds, error = np.mean(rows, axis=0)
    shares = {"exact groups": f"{exact:.1%}", "and kinds": f"{kinds:.1%}"}
    return {"seeds": len(rows), **shares, "MAEE": f"{error:.3f}"}


def search(seeds):
    return [{"design (n=200)": name} | recovery(make, seeds) for name, make in DESIGNS.items()]


def speed(seeds):
    rows, functions = [], make_example()[1].functions
    for method, size, n in (
        ("search", 4, 200),
        ("search", 12, 400),
        ("search", 4, 10_000),
        ("search", 4, 100_000),
        ("hierarchical", 4, 200),
        ("hierarchical", 4, 2_000),
        ("hierarchical", 4, 20_000),
    ):
        seconds = []
        for seed in seeds[: 5 if n < 1000 else 1]:
            data, _ = make_groups(functions, [size] * 5, n, correlation=0.25, seed=seed)
            start = time.process_time()
            sv.grouped_vcm(FORMULA, data).fit(method=method)
            seconds.append(time.process_time() - start)
        tracemalloc.start()
        sv.grouped_vcm(FORMULA, data).fit(method=method)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row = {"method": method, "p": 5 * size, "n": n}
        rows.append(row | {"slowest, CPU s": f"{max(seconds):.2f}", "peak MB": peak // 2**20})
    return rows


def _other(family, n, clustered, seed):
    """Nine covariates in three groups: 0.4 sin(2 pi u), 0.3 and 0; twice that for binomial."""
    rng, size = np.random.default_rng(seed), 2 if family == "binomial" else 1
    functions = [lambda u: 0.4 * size * np.sin(2 * np.pi * u), 0.3 * size, 0.0]
    data, truth = make_groups(functions, [3, 3, 3], n, noise_sd=0, seed=rng)
    if clustered:
        data["id"] = np.arange(n) % (n // 10)
        data["y"] += rng.normal(size=n // 10)[data["id"]]
    return data.assign(y=respond(rng, data["y"] + 0.5, family)), truth


def others(seeds):
    rows = []
    for family, n, clustered in (
        ("poisson", 400, False),
        ("binomial", 400, False),
        ("binomial", 1000, False),
        ("gaussian", 600, True),
    ):
        formula = "y ~ vc(., by=u)" + " + cluster(id)" * clustered
        make, name = partial(_other, family, n, clustered), family + ", clustered" * clustered
        found = recovery(make, seeds[: max(len(seeds) // 4, 1)], formula, family)
        rows.append({"response": name, "n": n} | found)
    return rows


if __name__ == "__main__":
    parts = {part.__name__: part for part in (search, speed, others)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--seed", type=int, default=500_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    for name in arguments.parts:
        print(f"\n{name}\n")
        print_table(parts[name](range(arguments.seed, arguments.seed + arguments.reps)))
