import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import assert_draws

import semivary as sv
from semivary.replication import runner
from semivary.replication.figures import homogeneity as homogeneity_figures
from semivary.replication.figures import panel as panel_figures
from semivary.replication.report import tabulate
from semivary.replication.runner import run_experiments
from semivary.replication.studies import selection, subgroups
from semivary.replication.study import Cell, Experiment

TABLE_1 = {"only": "Table 1", "reps": 2, "verbose": False}


def draw(seed):
    value = np.random.default_rng(seed).normal()
    if value > 1:
        raise ArithmeticError("too large")
    return {"paper": {"value": value}, "default": {"square": value**2}}


def experiment(run=draw):
    return [Experiment("Toy", "simulated", [Cell("only", run, {"value": 0.5})], 40, 2)]


def test_the_table_averages_the_runs_and_shows_the_failures(tmp_path):
    records = run_experiments(experiment(), 0, tmp_path / "log", 1, False)
    replication = tabulate("a toy", experiment(), records, "")
    values = np.array([np.random.default_rng(record["seed"]).normal() for record in records])
    kept, table = values[values <= 1], replication.table.set_index("measure")
    assert table.paper["value"] == pytest.approx(kept.mean())
    assert table.paper_se["value"] == pytest.approx(kept.std(ddof=1) / np.sqrt(len(kept)))
    assert table.default["square"] == pytest.approx(np.mean(kept**2))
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


def test_the_data_analysis_runs_alone():
    run = sv.replicate("selection", only="Data analysis", verbose=False)
    assert run.table.empty and "Chicago's deaths" in str(run) and "Tables 1" not in str(run)


def test_a_quick_run_includes_a_slow_table_that_is_named():
    with pytest.warns(sv.SemivaryWarning, match="simulated"):
        experiments = selection.build(sv.datasets.load("hong_kong")).experiments
    (chosen,) = runner._chosen(experiments, True, None, "Section 6")
    assert chosen.cells and chosen.title.startswith("Section 6")
    assert not any(e.title == chosen.title for e in runner._chosen(experiments, True, None, None))


@pytest.mark.filterwarnings("ignore:.* is simulated")
@pytest.mark.parametrize(("name", "study"), [("hong_kong", selection), ("car_sales", subgroups)])
def test_data_is_recognised_by_its_content(name, study, tmp_path):
    sv.datasets.load(name).sample(frac=1, random_state=0).to_csv(tmp_path / "mine.csv", index=False)
    exported = sv.read_table(tmp_path / "mine.csv")
    for data, words in ((exported, "simulated"), (exported[1:], "not the paper's")):
        application = study.build(data).experiments[-1]
        assert words in application.data and not application.cells[0].published
    assert sv.datasets.fetch(name, path=tmp_path / "mine.csv").attrs["simulated"]


def test_figures_alone_need_a_folder_and_draw_the_truth(tmp_path):
    with pytest.raises(sv.SemivaryError, match="figures="):
        sv.replicate("homogeneity", only="Figures")
    u = np.linspace(0, 1, 200)
    assert_draws(homogeneity_figures.true_curves().axes[1], 1.8 * np.sin(2 * np.pi * u))
    identified = panel_figures.simulation_figures(1)["simulated_identification_a"]
    labels = np.repeat([0, 1, 2], [10, 10, 20])
    assert np.array_equal(identified.axes[2].images[0].get_array(), labels[:, None] == labels)


def test_a_short_run_leaves_a_paused_ones_log(tmp_path, monkeypatch):
    def pause(experiments, seed, log, *_):
        log.parent.mkdir(parents=True)
        log.touch()
        raise KeyboardInterrupt

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("semivary.replication.runner.run_experiments", pause)
        sv.replicate("clustered", **TABLE_1)
    sv.replicate("clustered", **TABLE_1 | {"reps": 1})
    assert len(list(tmp_path.rglob("*.jsonl"))) == 1
