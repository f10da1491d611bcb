"""Write a saved model of each kind in today's format, beside what it must always give.

Run this once for each new format number. The files of earlier formats are never rewritten.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import semivary as sv
from semivary.results.saving import FORMAT

HERE = Path(__file__).parent
CONSTANTS = "center(z) + C(g, Sum) + bs(v, df=3)"
PANEL = "y ~ vc(s(lag(y)) + x, by=u) + z + cluster(id, time=t)"
#: name: (model, formula, family, options of fit)
MODELS = {
    "vcm": ("vcm", f"y ~ vc(x, by=day) + s(x2) + {CONSTANTS} + cluster(id)", "poisson", {}),
    "vcm_kernel": (
        "vcm",
        "y ~ vc(x, by=np.sqrt(u)) + z + cluster(id)",
        "gaussian",
        {"smoother": "kernel"},
    ),
    "vcm_hac": ("vcm", "y ~ vc(x, by=u) + z", "negative_binomial", {"cov_type": "HAC"}),
    "sparse": ("sparse_vcm", "y ~ vc(x + x2 + z + g, by=u)", "gaussian", {}),
    "sparse_scad": ("sparse_vcm", "y ~ vc(x + x2 + z, by=u)", "gaussian", {"method": "scad"}),
    "grouped": ("grouped_vcm", "y ~ vc(x + x2 + z, by=u)", "gaussian", {}),
    "grouped_hierarchical": (
        "grouped_vcm",
        "y ~ vc(x + x2 + z, by=u)",
        "gaussian",
        {"method": "hierarchical"},
    ),
    "panel": ("panel_vcam", PANEL, "gaussian", {}),
    "panel_threshold": (
        "panel_vcam",
        PANEL,
        "gaussian",
        {"method": "threshold", "n_groups": (1, 1)},
    ),
    "subgroup": ("subgroup_aplm", "y ~ z + subgroup(s(u) + x)", "gaussian", {"n_groups": 2}),
    "subgroup_fusion": (
        "subgroup_aplm",
        "y ~ z + subgroup(s(u))",
        "gaussian",
        {"method": "fusion"},
    ),
}


def answers(results, data):
    """The numbers that a loaded model must reproduce."""
    found = {
        "params": results.params,
        "bse": results.bse,
        "bands": results.bands()[["estimate", "se"]].iloc[::25],
        "predictions": results.predict(data).iloc[::10],
        "statistics": [results.llf, results.edf, results.scale],
    }
    return {name: np.asarray(values, dtype=float).tolist() for name, values in found.items()}


if __name__ == "__main__":
    sys.path.insert(0, str(HERE.parent))
    import pandas as pd
    from models import panel

    warnings.simplefilter("ignore", sv.SemivaryWarning)
    folder = HERE / f"format{FORMAT}"
    folder.mkdir()
    counts = panel("poisson").y
    data = (
        panel()
        .round(3)
        .assign(
            day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta((900 * d.u).round(), "D")
        )
    )
    data.assign(count=counts).to_csv(folder / "simulated.csv", index=False)
    data, expected = pd.read_csv(folder / "simulated.csv"), {}
    for name, (model, formula, family, options) in MODELS.items():
        formula = formula if family == "gaussian" else formula.replace("y ~", "count ~")
        results = getattr(sv, model)(formula, data, family=family).fit(**options)
        results.save(folder / f"{name}.zip")
        expected[name] = answers(results, data)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
