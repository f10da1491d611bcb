"""The papers' data analyses, and the parts of their tables that rest on our own reading."""

import numpy as np
import pandas as pd
import pytest

import semivary as sv
from semivary.cli.main import main
from semivary.replication.applications.survey import Survey
from semivary.replication.designs.selection import make_gaussian
from semivary.replication.figures.panel import memberships
from semivary.replication.studies import homogeneity, selection
from semivary.replication.studies.panel import Covid, _quietly

DIVISIONS = ["Barisal", "Chittagong", "Dhaka", "Khulna", "Rajshahi", "Sylhet"]


def simulated_survey(divisions=DIVISIONS, clusters=48, size=20):
    """Women whose interval falls with the year, and in whom education's effect varies."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(clusters), size)
    year, x = rng.uniform(60, 96, len(cluster)), rng.integers(2, size=(len(cluster), 2))
    slopes = rng.normal(size=(clusters, 2))[cluster] + np.outer(6 * np.sin(year / 6), [1, 0])
    urban = cluster // len(divisions) % 2
    mean = 80 - year / 2 - 4 * urban + np.sum(x * slopes, axis=1)
    return pd.DataFrame(
        {
            "cluster": cluster,
            "interval": rng.normal(mean, 2),
            "year": year,
            "educated": x[:, 0],
            "muslim": x[:, 1],
            "urban": urban,
            "division": np.take(divisions, cluster % len(divisions)),
        }
    )


def test_the_survey_has_the_papers_coefficients():
    symbols = Survey.births(simulated_survey()).symbols
    assert len(symbols) == 21
    names = ["educated_chittagong", "muslim", "muslim_sylhet", "urban", "khulna"]
    assert [symbols[name] for name in names] == ["alpha13", "alpha21", "alpha27", "beta2", "beta5"]


def test_section_6_runs_on_a_file(tmp_path, capsys):
    simulated_survey(["Dhaka"], 30).to_csv(file := tmp_path / "women.csv", index=False)
    arguments = ["--only", "Data analysis", "--checkpoint", str(tmp_path)]
    assert main(["replicate", "clustered", "--data", str(file), *arguments]) == 0
    report = " ".join(capsys.readouterr().out.split())
    assert "your 600 women in 30 clusters" in report and "published" not in report
    assert "educated alpha11 varying varying" in report and "cluster: muslim" in report


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="urban"), "lacks urban"),
        (lambda d: d.assign(year=np.nan), "No row has all"),
        (lambda d: d.assign(year="early"), "year must hold numbers"),
        (lambda d: d.assign(urban=d["urban"] + 1), "urban must be 1 for yes"),
        (lambda d: d.assign(interval=d["interval"].mask(d.index == 0, 996)), "codes from 996"),
        (lambda d: d.assign(division=1), "division holds '1'"),
    ],
)
def test_a_survey_that_is_coded_otherwise_is_refused(change, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.replicate("clustered", data=change(simulated_survey()))


def test_table_8_recovers_a_model_of_table_7s_kinds():
    rng = np.random.default_rng(0)
    u, x = np.linspace(0, 1, 2000), rng.normal(size=(2000, 6))
    true = np.column_stack([0 * u - 2, u, 0 * u, -u, 1 + u, u**2])
    sample = homogeneity.Sample(u, x, np.sum(x * true, axis=1), np.ones(2000))
    found = homogeneity._of_table_7_kinds(sample, 0.05, u[200:1800:100]).values
    assert np.ptp(found[:, 0]) == 0 and not found[:, 2].any()
    np.testing.assert_allclose(found, true[200:1800:100], atol=0.03)


@pytest.mark.filterwarnings("ignore::semivary.SemivaryWarning")
def test_a_sample_whose_oracle_fails_still_counts(monkeypatch):
    data, truth = make_gaussian("III", 100, seed=0)
    data.loc[data["u"].idxmax(), "u"] = 2  # alone in its window
    monkeypatch.setattr(selection.designs, "make_gaussian", lambda *a, **k: (data, truth))
    paper = selection._gaussian("III", "uniform", 100, 0)["paper"]
    assert paper["no oracle"] == 1 and np.isnan(paper["REE"])
    assert paper["under"] + paper["correct"] + paper["over"] == 1


def test_figures_9_and_10_draw_each_province_in_its_group():
    covid = Covid.of(None)
    data = covid.data[covid.data["province"] < "H"]
    options = {"method": "threshold", "n_basis": 5}
    initial = _quietly(covid.formula(), data, groups="separate", **options)
    final = _quietly(covid.formula(), data, n_groups=(2, 3), **options)
    for kind in "ag":
        sizes = final.groups[f"{kind}_group"].value_counts().sort_index().tolist()
        assert [len(panel.lines) for panel in memberships(initial, final, kind).axes] == sizes
