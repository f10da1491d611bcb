import io
import re
import subprocess
import sys

import pandas as pd
import pytest
from every_model import CASES, panel
from helpers import close, simulate

import semivary as sv
from semivary.cli.commands import _write_csv
from semivary.cli.main import main

FORMULA = "y ~ vc(x, by=u) + z"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate().to_csv("data.csv", index=False)
    return tmp_path


def test_fit_prints_the_summary_and_writes_every_output(folder, capsys):
    outputs = ["--plot", "p.png", "--curves", "c.csv", "--save", "m.zip", "--report", "r.html"]
    options = [
        "--smoother",
        "kernel",
        "--bandwidth",
        "0.3",
        "--cov-type",
        "cluster",
        "--groups",
        "id",
    ]
    assert main(["fit", "data.csv", FORMULA, "--weights", "w", *options, *outputs]) == 0
    expected = sv.vcm(FORMULA, simulate(), weights="w").fit(
        smoother="kernel", bandwidth=0.3, cov_type="cluster", cov_kwds={"groups": "id"}
    )
    assert capsys.readouterr().out.strip() == str(expected.summary()).strip()
    close(pd.read_csv("c.csv").upper, expected.bands().upper)
    assert (folder / "p.png").read_bytes().startswith(b"\x89PNG")
    page = (folder / "r.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 3
    assert "<h2>Checks</h2>" in page and ">influence<" in page
    start, end = expected.regions("x").iloc[0][["start", "end"]]
    assert re.search(rf">x<.*>positive<.*>{start:.4g}<.*>{end:.4g}<", page)

    assert main(["predict", "m.zip", "data.csv", "--intervals"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="row")
    close(printed, expected.get_prediction(simulate()).summary_frame())


def test_exported_labels_stay_text():

    _write_csv(pd.DataFrame({"=a": ["=1+1", "b"], "n": [-1.5, 2]}), "c.csv")
    assert pd.read_csv("c.csv").to_dict("list") == {"'=a": ["'=1+1", "b"], "n": [-1.5, 2]}


@pytest.mark.filterwarnings("default::semivary.SemivaryWarning")
def test_datasets_are_listed_described_and_exported(capsys):
    assert main(["datasets"]) == main(["datasets", "boston"]) == 0
    assert main(["datasets", "car_sales", "-o", "cars.csv"]) == 0
    printed = capsys.readouterr()
    assert "SIMULATED" in printed.out and "racial composition" in printed.out
    assert printed.err.startswith("semivary: warning: The bundled 'car_sales' data is simulated")
    assert len(pd.read_csv("cars.csv")) == 263


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "bostn", FORMULA], "Did you mean 'boston'"),
        (["fit", "none.csv", FORMULA], "Cannot read none.csv"),
        (["fit", "data.csv", "y ~ vc(xx, by=u)"], "Did you mean 'x'"),
        (["fit", "data.csv", FORMULA, "--bandwidth", "1"], "Pass --smoother kernel"),
        (["fit", "data.csv", FORMULA, "--n-groups", "2"], "vcm does not take --n-groups"),
        (["fit", "data.csv", FORMULA, "--curves", "data.csv"], "already an input"),
        (["fit", "data.csv", FORMULA, "--plot", "no/p.png"], "no folder"),
        (["fit", "data.csv", FORMULA, "--plot", "p.txt"], "must end in"),
        (["predict", "data.csv", "data.csv"], "not a saved semivary model"),
        (["datasets", "--fetch"], "Name a dataset"),
    ],
)
def test_a_mistake_gives_one_line_and_a_failing_status(arguments, message, capsys):
    assert main(arguments) == 1
    printed = capsys.readouterr()
    assert message in printed.err
    assert printed.err.count("\n") == 1 and not printed.out


def test_least_squares_does_not_import_the_distributions():
    command = ["-X", "importtime", "-m", "semivary", "fit", "boston", "medv ~ vc(nox, by=rm)"]
    run = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert "nox varies with rm" in run.stdout
    assert "scipy.linalg" in run.stderr and "statsmodels.genmod" not in run.stderr


def test_help_imports_none_of_the_numerical_stack():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "semivary", "fit", "--help"],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0 and "--report" in run.stdout
    assert "numpy" not in run.stderr and "pandas" not in run.stderr


@pytest.mark.parametrize("name", ["sparse", "grouped", "panel", "subgroup"])
def test_the_command_reaches_every_model(name, folder, capsys):
    case = CASES[name]
    panel().to_csv("data.csv", index=False)
    flags = {
        "sparse": ["--model", "sparse"],
        "grouped": ["--model", "grouped_vcm", "--standardize"],
        "subgroup": ["--max-groups", "2"],
    }
    outputs = ["--curves", "c.csv", "--save", "m.zip", "--report", "r.html"]
    assert main(["fit", "data.csv", case.formula, *flags.get(name, []), *outputs]) == 0
    expected = case.fit(panel())
    assert capsys.readouterr().out.strip() == str(expected.summary()).strip()
    close(pd.read_csv("c.csv").estimate, expected.bands().estimate)
    assert (folder / "r.html").read_text(encoding="utf-8").count("<img") >= 3
    assert main(["predict", "m.zip", "data.csv", "-o", "p.csv"]) == 0
    close(pd.read_csv("p.csv")["mean"], expected.fittedvalues)


def test_an_input_under_the_home_folder_is_not_overwritten(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "in.csv").write_text(text := "y,u\n1,2\n")
    assert main(["fit", "~/in.csv", "y ~ s(u)", "--curves", "~/in.csv"]) == 1
    assert "already an input" in capsys.readouterr().err
    assert (tmp_path / "in.csv").read_text() == text
