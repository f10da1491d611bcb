"""Curve error of the default fit beside mgcv's (REML, k=20), on the same simulated samples.

    python benchmarks/accuracy.py [--samples 60]

Needs R with mgcv.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import (
    FORMULA,
    MGCV_FORMULA,
    STRENGTH,
    five_curves,
    has_r,
    print_table,
    run_r,
    true_curves,
)

import semivary as sv

GRID = np.linspace(0.01, 0.99, 99)
MGCV = """
library(mgcv)
grid <- data.frame(u=seq(0.01, 0.99, length.out=99), x1=1, x2=1, x3=1, x4=1)
result <- do.call(rbind, lapply(split(data, data$sample), function(rows) {{
  fit <- gam({formula}, data=rows, family={family}, method="REML")
  curves <- predict(fit, grid, type="terms")
  curves[, 1] <- curves[, 1] + coef(fit)[1]
  curves
}}))
"""


def compare(family, seeds, n, origin=0):
    samples = [five_curves(n, family, seed, origin) for seed in seeds]
    ours = np.array([sv.vcm(FORMULA, data, family=family).fit().curves(GRID) for data in samples])
    stacked = pd.concat([data.assign(sample=i) for i, data in enumerate(samples)])
    theirs = run_r(MGCV.format(formula=MGCV_FORMULA, family=family), stacked).to_numpy()
    ours, theirs = (
        ((curves.reshape(ours.shape) - true_curves(GRID, family)) ** 2).mean(axis=(1, 2))
        for curves in (ours, theirs)
    )
    ratio = ours.mean() / theirs.mean()
    error = np.std(ours - ratio * theirs, ddof=1) / np.sqrt(len(ours)) / theirs.mean()
    return {
        "Family": family + f", x1 near {origin}" * bool(origin),
        "semivary": f"{ours.mean():.4f}",
        "mgcv": f"{theirs.mean():.4f}",
        "Ratio (s.e.)": f"{ratio:.3f} ({error:.3f})",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=710_000)
    parser.add_argument("--rows", type=int, default=500)
    arguments = parser.parse_args()
    if not has_r("mgcv"):
        parser.exit(1, "This needs R with mgcv: apt install r-cran-mgcv\n")
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.samples)
    cells = [*((family, 0) for family in STRENGTH), ("gaussian", 10)]
    print_table([compare(family, seeds, arguments.rows, origin) for family, origin in cells])
