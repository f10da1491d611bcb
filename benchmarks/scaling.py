"""Time and memory of each model's default fit at its usual size, and at ten times the rows.

python benchmarks/scaling.py

Times are the best of three runs. Memory is the peak that Python's allocator traces in one fit.
"""

import time
import tracemalloc
import warnings

from common import FORMULA, five_curves, print_table

import semivary as sv
from semivary.replication.designs import clustered, homogeneity, panel, selection, subgroups

#: name: (model at `k` times the usual rows, options of fit)
MODELS = {
    "vcm": (lambda k: sv.vcm(FORMULA, five_curves(10_000 * k)), {}),
    "vcm, kernel": (lambda k: sv.vcm(FORMULA, five_curves(10_000 * k)), {"smoother": "kernel"}),
    "vcm, clusters": (
        lambda k: sv.vcm(clustered.TRUE_FORMULA, clustered.make_clustered(120 * k)[0]),
        {},
    ),
    "sparse_vcm": (
        lambda k: sv.sparse_vcm(
            selection.FORMULA, selection.make_poisson(200 * k, 500)[0], family="poisson"
        ),
        {},
    ),
    "grouped_vcm": (
        lambda k: sv.grouped_vcm(homogeneity.FORMULA, homogeneity.make_example(n=200 * k)[0]),
        {},
    ),
    "panel_vcam, more times": (
        lambda k: sv.panel_vcam(panel.FORMULA, panel.make_panel(20, 200 * k)[0]),
        {},
    ),
    "panel_vcam, more units": (
        lambda k: sv.panel_vcam(panel.FORMULA, panel.make_panel(20 * k, 200)[0]),
        {},
    ),
    "subgroup_aplm": (
        lambda k: sv.subgroup_aplm(
            "y ~ x1 + x2 + subgroup(s(z1))", subgroups.make_subgroups(n=200 * k)[0]
        ),
        {},
    ),
}


def measure(model, options):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        model.fit(**options)
        times.append(time.perf_counter() - start)
    tracemalloc.start()
    model.fit(**options)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return model.design.nobs, min(times), peak


if __name__ == "__main__":
    warnings.simplefilter("ignore", sv.SemivaryWarning)
    rows = []
    for name, (build, options) in MODELS.items():
        (n, seconds, peak), (_, more_seconds, more_peak) = (
            measure(build(k), options) for k in (1, 10)
        )
        rows.append(
            {
                "Model": name,
                "Usual rows": f"{n:,}",
                "Seconds": f"{seconds:.3f} to {more_seconds:.2f} ({more_seconds / seconds:.1f}x)",
                "Memory, MB": f"{peak:.1f} to {more_peak:.0f} ({more_peak / peak:.1f}x)",
            }
        )
    print_table(rows)
