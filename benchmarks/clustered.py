"""Accuracy and speed of vcm with cluster(), on the simulation of Sun, Li and Zhang (2012).

python benchmarks/clustered.py [--samples 200]
"""

import argparse

from common import print_table
from speed import ours

import semivary as sv
from semivary.replication.designs.clustered import TRUE_FORMULA, make_clustered

TARGETS = {
    "MSE A1": 0.16,
    "MSE beta1": 0.011,
    "MSE sigma^2": 0.008,
    "MSE sigma11": 0.5,
    "MSE sigma22": 0.35,
    "MSE sigma12": 0.2,
    "MISE A2": 0.30,
    "MISE A3": 0.25,
    "MISE A4": 0.35,
    "MISE beta2": 0.11,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    samples = parser.parse_args().samples
    if samples:
        table = sv.replicate("clustered", only="Table 1", reps=samples, seed=7, verbose=False).table
        print_table(
            [
                {
                    "Measure": row.measure,
                    "Published": f"{row.published:g}",
                    "Kernel (s.e.)": f"{row.paper:.3g} ({row.paper_se:.1g})",
                    "Spline (s.e.)": f"{row.default:.3g} ({row.default_se:.1g})",
                    "Target": TARGETS.get(row.measure, ""),
                }
                for row in table.itertuples()
            ]
        )
    rows = []
    for clusters in (120, 2_000, 20_000):
        data, _ = make_clustered(clusters, min_size=8)
        seconds, memory, _ = ours(data, TRUE_FORMULA)
        rows.append(
            {
                "Clusters": clusters,
                "Rows": len(data),
                "Seconds": f"{seconds:.2f}",
                "MB": f"{memory:.0f}",
            }
        )
    print_table(rows)
