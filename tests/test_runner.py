import joblib
import numpy as np
import pandas as pd
import pytest

import semivary as sv
from semivary.replication.report import tabulate
from semivary.replication.runner import run_experiments
from semivary.replication.study import Cell, Experiment

TABLE_1 = {"only": "Table 1", "reps": 2, "verbose": False}


def draw(seed):
    value = np.random.default_rng(seed).normal()
    if value > 1:
        raise ArithmeticError("too large")
    return {"paper": {"value": value}, "default": {"square": value**2}}


def experiment(run=draw):
    return [
        Experiment("Toy", "simulated", [Cell("only", run, {"value": 0.5})], 40, 2, root=["square"])
    ]


def test_the_table_averages_the_runs_and_shows_the_failures(tmp_path):
    records = run_experiments(experiment(), 0, tmp_path / "log", 1, False)
    replication = tabulate("a toy", experiment(), records, "")
    values = np.array([np.random.default_rng(record["seed"]).normal() for record in records])
    kept, table = values[values <= 1], replication.table.set_index("measure")
    assert table.paper["value"] == pytest.approx(kept.mean())
    assert table.paper_se["value"] == pytest.approx(kept.std(ddof=1) / np.sqrt(len(kept)))
    assert table.default["square"] == pytest.approx(np.sqrt(np.mean(kept**2)))
    assert len(replication.failures) == table.failed["value"] == 40 - len(kept) > 0
    assert f"({40 - len(kept)} FAILED)" in str(replication) and "too large" in str(replication)


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path):
    seen = []

    def run(seed):
        seen.append(seed)
        if len(seen) == 15:
            raise KeyboardInterrupt
        return {"paper": {"value": seed % 97}}

    with pytest.raises(KeyboardInterrupt):
        run_experiments(experiment(run), 0, tmp_path / "log", 1, False)
    with (tmp_path / "log").open("a") as log:
        log.write('\n{"experiment": "cut off')
    resumed = run_experiments(experiment(run), 0, tmp_path / "log", 1, False)
    assert len(seen) == 41
    assert resumed == run_experiments(experiment(run), 0, tmp_path / "fresh", 1, False)


def test_results_do_not_depend_on_the_workers():
    alone = sv.replicate("clustered", **TABLE_1)
    assert alone.failures.empty and alone.table.default.notna().sum() == 10
    pd.testing.assert_frame_equal(sv.replicate("clustered", n_jobs=2, **TABLE_1).runs, alone.runs)
    assert not sv.replicate("clustered", seed=1, **TABLE_1).runs.value.isin(alone.runs.value).any()


def test_the_same_call_runs_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as stream,
        joblib.parallel_config(backend="dask"),
    ):
        spread = sv.replicate("clustered", **TABLE_1)
    assert stream.data
    pd.testing.assert_frame_equal(spread.runs, sv.replicate("clustered", **TABLE_1).runs)


def test_bad_requests_are_refused():
    with pytest.raises(sv.SemivaryError, match="'homogeneity'"):
        sv.replicate("homogenity")
    with pytest.raises(sv.SemivaryError, match="They are 'Table 1"):
        sv.replicate("clustered", only="Table 9")
