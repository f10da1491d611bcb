"""Chen, Li, Wei and Zhang (2019): Tables 1 to 6, and the Boston house prices of Tables 7 and 8."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary import datasets
from semivary._arrays import Array
from semivary.errors import held_warnings, refuse_unused
from semivary.models.grouped.hierarchical import Curves, Sample
from semivary.models.grouped.model import grouped_vcm
from semivary.models.grouped.results import GroupedVCMResults
from semivary.models.vcm.model import vcm
from semivary.replication.designs.homogeneity import FORMULA, GroupedTruth, make_example
from semivary.replication.figures import homogeneity as drawn
from semivary.replication.metrics import maee, nmi, purity, same_partition
from semivary.replication.study import Cell, Experiment, Measurements, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COUNTS = ("K < 4, %", "K = 4, %", "K = 5, %", "K > 5, %")
_STAGES = {"pilot": "MAEE, pilot", "clustered": "MAEE, clustered", "penalised": "MAEE, final"}
_PAPER_REPS = 500
#: By (delta, correlation, n): the counts of K, then NMI, purity and the three stages' MAEE.
_TABLES = {
    "5.1": {
        (0.4, 0.0, 200): (3, 54, 400, 43, 0.9593, 0.9743, 0.1661, 0.0777, 0.0539),
        (0.4, 0.0, 400): (0, 0, 500, 0, 1.0, 1.0, 0.0967, 0.0447, 0.026),
        (0.4, 0.0, 600): (0, 0, 500, 0, 1.0, 1.0, 0.0753, 0.0365, 0.0225),
        (0.4, 0.25, 200): (146, 157, 170, 27, 0.8459, 0.9503, 0.2605, 0.1357, 0.1028),
        (0.4, 0.25, 400): (0, 3, 494, 3, 0.9971, 0.9981, 0.1441, 0.056, 0.0253),
        (0.4, 0.25, 600): (0, 0, 500, 0, 1.0, 1.0, 0.109, 0.0445, 0.02),
        (0.8, 0.0, 200): (0, 1, 489, 10, 0.9952, 0.9958, 0.1918, 0.0778, 0.046),
        (0.8, 0.0, 400): (0, 0, 500, 0, 1.0, 1.0, 0.1083, 0.0488, 0.0253),
        (0.8, 0.0, 600): (0, 0, 500, 0, 1.0, 1.0, 0.0832, 0.0393, 0.0223),
        (0.8, 0.25, 200): (15, 62, 365, 58, 0.9368, 0.9596, 0.302, 0.1336, 0.0845),
        (0.8, 0.25, 400): (0, 0, 500, 0, 1.0, 1.0, 0.1637, 0.0611, 0.0267),
        (0.8, 0.25, 600): (0, 0, 500, 0, 1.0, 1.0, 0.1206, 0.0492, 0.0233),
    },
    "5.2": {
        (0.4, 0.0, 200): (0, 193, 274, 33, 0.9785, 0.9901, 0.1179, 0.0534, 0.041),
        (0.4, 0.0, 400): (0, 4, 495, 1, 0.9997, 0.9999, 0.0755, 0.0358, 0.0167),
        (0.4, 0.0, 600): (0, 0, 500, 0, 1.0, 1.0, 0.0597, 0.0287, 0.0134),
        (0.4, 0.25, 200): (0, 306, 177, 17, 0.963, 0.9869, 0.1457, 0.066, 0.0353),
        (0.4, 0.25, 400): (0, 43, 457, 0, 0.997, 1.0, 0.0919, 0.0383, 0.0173),
        (0.4, 0.25, 600): (0, 3, 497, 0, 0.9998, 1.0, 0.0724, 0.0309, 0.0131),
        (0.8, 0.0, 200): (0, 2, 485, 13, 0.9979, 0.9973, 0.1343, 0.0622, 0.0304),
        (0.8, 0.0, 400): (0, 0, 499, 1, 0.9999, 0.9998, 0.0843, 0.0394, 0.0188),
        (0.8, 0.0, 600): (0, 0, 500, 0, 1.0, 1.0, 0.0664, 0.0315, 0.0157),
        (0.8, 0.25, 200): (0, 16, 455, 29, 0.99, 0.9918, 0.1686, 0.0701, 0.0346),
        (0.8, 0.25, 400): (0, 0, 500, 0, 1.0, 1.0, 0.103, 0.0414, 0.0203),
        (0.8, 0.25, 600): (0, 0, 500, 0, 1.0, 1.0, 0.0803, 0.0332, 0.0151),
    },
}

#: Table 7's clusters.
TABLE_7 = {
    "Intercept": 5,
    "chas": 3,
    "rad": 4,
    "crim": 6,
    "zn": 3,
    "indus": 2,
    "nox": 2,
    "rm": 4,
    "age": 2,
    "dis": 1,
    "tax": 1,
    "ptratio": 2,
    "b": 3,
}
#: The columns, once pooled, of its constant cluster and of its four curves. The other is zero.
_CONSTANT, _CURVES = 0, [1, 3, 4, 5]
BOSTON_FORMULA = f"medv ~ vc({' + '.join(list(TABLE_7)[1:])}, by=u)"
BOSTON_BANDWIDTH, _BOSTON_PENALTY = 0.168, (10, 2.3)
_PAPER: dict[str, Any] = {"method": "hierarchical", "noise": "independent"}
_TRAINING_ROWS = 400
#: By bandwidth: the three stages' mean absolute prediction error.
_TABLE_8 = {
    0.06: (0.4957, 0.3436, 0.3273),
    0.08: (0.4117, 0.3319, 0.3092),
    0.10: (0.3622, 0.3091, 0.2987),
    0.12: (0.3254, 0.2995, 0.2913),
    0.14: (0.3029, 0.2946, 0.2858),
    0.16: (0.2957, 0.2919, 0.2834),
    0.18: (0.2944, 0.2919, 0.2844),
}
_MAPES = ("MAPE, pilot", "MAPE, clustered", "MAPE, penalised")
_BOSTON = "the bundled Boston house prices, which are the paper's data"


def published(example: str) -> dict[tuple[float, float, int], dict[str, float]]:
    """An example's figures, by (delta, correlation, n)."""
    names = (*_COUNTS, "NMI", "purity", *_STAGES.values())
    return {
        setting: dict(
            zip(names, [*(100 * k / _PAPER_REPS for k in row[:4]), *row[4:]], strict=True)
        )
        for setting, row in _TABLES[example].items()
    }


def recovery(
    results: GroupedVCMResults, data: pd.DataFrame, truth: GroupedTruth
) -> dict[str, float]:
    """Measure one fit against the truth. The default's final curves are those of its refit."""
    groups, true = results.structure["group"], truth.curves(data["u"])
    found = _COUNTS[int(np.clip(results.n_groups - 3, 0, 3))]
    row = {name: 100.0 * (name == found) for name in _COUNTS}
    row["exact groups, %"] = 100.0 * same_partition(groups, truth.labels)
    row |= {"NMI": nmi(groups, truth.labels), "purity": purity(truth.labels, groups)}
    if results.method == "search":
        return row | {_STAGES["penalised"]: maee(results.curves(data["u"]), true)}
    return row | {n: maee(results.stage_curves(s, data["u"]), true) for s, n in _STAGES.items()}


def _simulation(example: str, delta: float, correlation: float, n: int, seed: int) -> Measurements:
    data, truth = make_example(example, n, delta=delta, correlation=correlation, seed=seed)
    model = grouped_vcm(FORMULA, data)
    fits = {"paper": model.fit(**_PAPER), "default": model.fit()}
    return {way: recovery(fit, data, truth) for way, fit in fits.items()}


def boston() -> pd.DataFrame:
    """The paper's variables as z-scores, and u: the root of lstat, mapped to [0, 1]."""
    data = datasets.load("boston")
    used, root = data[["medv", *list(TABLE_7)[1:]]], np.sqrt(data["lstat"])
    return ((used - used.mean()) / used.std()).assign(u=(root - root.min()) / np.ptp(root))


def is_table_7(results: GroupedVCMResults) -> bool:
    """Whether a fit of `BOSTON_FORMULA` has the published clusters."""
    return same_partition(results.structure["group"], list(TABLE_7.values()))


def _published_fit() -> GroupedVCMResults:
    model = grouped_vcm(BOSTON_FORMULA, boston())
    return model.fit(**_PAPER, bandwidth=BOSTON_BANDWIDTH, penalty=_BOSTON_PENALTY)


def _clusters(seed: int) -> Measurements:
    paper, default = _published_fit(), grouped_vcm(BOSTON_FORMULA, boston()).fit()
    measured = {
        way: {
            "groups": fit.n_groups,
            "NMI with Table 7": nmi(fit.structure["group"], list(TABLE_7.values())),
            "dis, refitted": fit.curves()["dis"].mean(),
        }
        for way, fit in (("paper", paper), ("default", default))
    }
    measured["paper"]["dis, penalised"] = paper.stage_curves("penalised")["dis"].mean()
    return measured


def _split(seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    data = boston().sort_values("u", kind="stable")
    training = np.random.default_rng(seed).permutation(len(data)) < _TRAINING_ROWS
    return data[training], data[~training]


def _of_table_7_kinds(pooled: Sample, bandwidth: float, at: Array) -> Curves:
    """Drop the zero cluster, average the constant one, and smooth the rest by local constants."""
    kept = replace(pooled, x=pooled.x[:, [_CONSTANT, *_CURVES]])
    constant = kept.smooth(bandwidth)(pooled.index)[:, 0].mean()
    rest = replace(pooled, x=pooled.x[:, _CURVES], y=pooled.y - constant * pooled.x[:, _CONSTANT])
    values = np.zeros((len(at), pooled.x.shape[1]))
    values[:, _CONSTANT], values[:, _CURVES] = constant, rest.smooth(bandwidth, at).values
    return Curves(at, values, bandwidth)


def _known_clusters(bandwidth: float, seed: int) -> Measurements:
    """One split of Table 8, which takes the clusters and their kinds from the whole sample."""
    train, test = (
        Sample(
            part["u"].to_numpy(),
            part.assign(Intercept=1.0)[list(TABLE_7)].to_numpy(),
            part["medv"].to_numpy(),
            np.ones(len(part)),
        )
        for part in _split(seed)
    )
    labels, at = np.array(list(TABLE_7.values())) - 1, np.unique(test.index)
    pooled, held = train.pooled(labels), test.pooled(labels)
    clustered = pooled.smooth(bandwidth, at)
    errors = (
        test.residuals(train.smooth(bandwidth, at)),
        held.residuals(clustered),
        held.residuals(_of_table_7_kinds(pooled, bandwidth, at)),
    )
    return {"paper": {n: float(np.abs(e).mean()) for n, e in zip(_MAPES, errors, strict=True)}}


def _unknown_clusters(seed: int) -> Measurements:
    """One split in which the test rows play no part in choosing the groups."""
    train, test = _split(seed)
    model = grouped_vcm(BOSTON_FORMULA, train)
    paper, default = model.fit(**_PAPER), model.fit()
    x = test.assign(Intercept=1.0)[list(TABLE_7)].to_numpy()
    with held_warnings():  # test rows may lie beyond the others
        stages = [paper.stage_curves(s, test["u"]).to_numpy() for s in ("penalised", "pilot")]
        splines = [fit.predict(test) for fit in (default, vcm(BOSTON_FORMULA, train).fit())]
    predictions = {"paper": [np.sum(x * curves, axis=1) for curves in stages], "default": splines}
    return {
        way: {
            "MAPE, grouped": maee(predictions[way][0], test["medv"]),
            "MAPE, ungrouped": maee(predictions[way][1], test["medv"]),
            "Table 7 recurs, %": 100.0 * is_table_7(fit),
        }
        for way, fit in (("paper", paper), ("default", default))
    }


def _findings() -> str:
    paper, default = _published_fit(), grouped_vcm(BOSTON_FORMULA, boston()).fit()
    return (
        "Boston house prices, as z-scores. The paper's covariate b is built from each town's "
        "racial composition; it is used here only to replicate the paper.\n\n"
        "With the paper's bandwidth and penalties, the clusters "
        f"{'are' if is_table_7(paper) else 'are not'} those of Table 7:\n\n{paper.summary()}\n\n"
        f"The default search:\n\n{default.summary()}"
    )


def _figures(samples: int) -> dict[str, Figure]:
    fit = _published_fit()
    return {
        "homogeneity_truth": drawn.true_curves(),
        "homogeneity_index": drawn.index_histograms(boston()["u"]),
        "homogeneity_boston": drawn.stages(fit),
        "homogeneity_dendrogram": fit.plot_dendrogram(),
    }


def _example(example: str, tables: str, note: str) -> Experiment:
    cells = [
        Cell(
            f"delta {delta}, correlation {correlation:g}, n {n}",
            partial(_simulation, example, delta, correlation, n),
            figures,
            quick=(delta, n) == (0.4, 200),
        )
        for (delta, correlation, n), figures in published(example).items()
    ]
    data = f"simulated from Example {example}"
    return Experiment(f"Tables {tables}: Example {example}", data, cells, _PAPER_REPS, 5, note=note)


def build(data: pd.DataFrame | None = None) -> Study:
    """Describe the study. It always runs on simulated and bundled data."""
    refuse_unused("the homogeneity study, whose data are bundled", data=data)
    table_7 = {"groups": 6, "NMI with Table 7": 1, "dis, penalised": -0.0296}
    table_8 = [
        Cell(
            f"bandwidth {bandwidth:.2f}",
            partial(_known_clusters, bandwidth),
            dict(zip(_MAPES, figures, strict=True)),
            quick=bandwidth in (0.06, 0.18),
        )
        for bandwidth, figures in _TABLE_8.items()
    ]
    experiments = [
        _example(
            "5.1",
            "1 to 3",
            "The paper does not give the exponent of its criterion. 0.9 is used because these "
            "tables then largely reproduce, so their match is not independent evidence. "
            "Purity takes the true groups first, as the published "
            "values imply, so merging cannot lower it. The final MAEE is the penalised "
            "fit's, or the default's refit's.",
        ),
        _example(
            "5.2",
            "4 to 6",
            "The clustering and the first two stages reproduce closely. In both examples "
            "the final MAEE is mostly below the published one. The GIC here is altered so "
            "that it does not depend on the units of y, and the kinds that it chooses are "
            "judged and estimated without their shrinkage.",
        ),
        Experiment(
            "Table 7: the clusters in Boston",
            _BOSTON,
            [Cell("bandwidth 0.168, penalties 10 and 2.3", _clusters, table_7, quick=True)],
            reps=1,
            quick_reps=1,
            note="The clusters reproduce exactly. The published constant for dis and tax is "
            "mostly shrinkage: refitted without the penalty, it is about eight times as "
            "large.",
        ),
        Experiment(
            "Table 8: prediction, with clusters from the whole sample",
            _BOSTON,
            table_8,
            reps=200,
            quick_reps=6,
            note="The paper does not say how it made the penalised fit in each split. Here Table "
            "7's kinds are kept, the constant is averaged, and the four curves are local "
            "constants. That was the third reading tried, so its match is not independent "
            "evidence. The test rows helped to choose the clusters and their kinds; the next "
            "table avoids that.",
        ),
        Experiment(
            "Prediction, with groups from the training rows alone",
            _BOSTON,
            [Cell("400 training rows", _unknown_clusters, quick=True)],
            reps=200,
            quick_reps=3,
            note="This is not in the paper. Grouping does not improve prediction on these data, "
            "and Table 7's clusters seldom recur. The paper's method is compared with its "
            "pilot, and the default with vcm.",
        ),
    ]
    return Study("Chen, Li, Wei and Zhang (2019)", experiments, _findings, _figures)
