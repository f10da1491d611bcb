import json
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import SMOOTHERS, close, simulate

import semivary as sv
from semivary.results.saving import FORMAT

SAVED = Path(__file__).parent / "saved"
MAKE = runpy.run_path(SAVED / "make.py")


@pytest.fixture
def saved(tmp_path):
    sv.vcm("y ~ vc(x, by=u)", simulate()).fit().save(tmp_path / "model.zip")
    return tmp_path / "model.zip"


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_a_new_process_gets_the_same_predictions_and_summary(tmp_path, smoother):
    data = simulate(cluster_sd=1)
    knots = [-0.5, 0.5]  # noqa: F841, the formula reads it
    formula = "y ~ vc(center(x), by=np.sqrt(u)) + bs(z, knots=knots) + C(g, Sum) + cluster(id)"
    results = sv.vcm(formula, data, weights=data.w.to_numpy()).fit(smoother=smoother)
    results.save(tmp_path / "model.zip")
    data.to_csv(tmp_path / "data.csv")
    script = (
        "import pandas, semivary; results = semivary.load('model.zip'); print(results.summary());"
        "results.get_prediction(pandas.read_csv('data.csv')).summary_frame().to_csv('out.csv')"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.strip() == str(results.summary()).strip()
    close(
        pd.read_csv(tmp_path / "out.csv", index_col=0), results.get_prediction(data).summary_frame()
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=300, tz="Europe/Paris", name="day"),
        pd.period_range("2020-01", periods=300, freq="M"),
        pd.MultiIndex.from_product([["a", "b", "c"], range(100)], names=["p", None]),
        pd.CategoricalIndex(["p", "q"] * 150),
        pd.Index([f"row {i}" for i in range(300)]),
    ],
)
def test_labels_dates_and_links_survive(tmp_path, index):
    data = simulate(family="binomial").set_axis(index)
    data["t"] = pd.date_range("2021-01-01", periods=300, tz="Asia/Tokyo")
    data["band"] = pd.cut(data.v, 3)
    family = sm.families.Binomial(sm.families.links.Probit())
    results = sv.vcm(
        "y ~ vc(x, by=t) + band + cr(z, df=3, constraints='center')", data, family=family
    ).fit(cov_type="HAC")
    results.save(tmp_path / "model.zip")
    loaded = sv.load(tmp_path / "model.zip")
    assert loaded.resid.index.equals(index)
    pd.testing.assert_frame_equal(loaded.bands(), results.bands())
    close(loaded.predict(data), results.fittedvalues)


def test_a_users_function_is_asked_for_by_name(tmp_path):
    def squash(values):
        return np.tanh(values)

    data = simulate()
    results = sv.vcm("y ~ vc(squash(x), by=u)", data).fit()
    results.save(tmp_path / "model.zip")
    with pytest.raises(sv.SemivaryError, match=r"namespace=\{'squash': squash\}"):
        sv.load(tmp_path / "model.zip")
    close(
        sv.load(tmp_path / "model.zip", namespace={"squash": squash}).predict(data),
        results.fittedvalues,
    )


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b[:9000] + b"0000" + b[9004:], lambda b: b"y,x\n"],
)
def test_a_damaged_file_is_reported(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(sv.SemivaryError, match="damaged, or is not a saved"):
        sv.load(saved)


def test_a_newer_file_asks_for_an_upgrade(saved):
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("model.json", json.dumps({"format": 99, "semivary": "9.0"}))
    with pytest.raises(sv.SemivaryError, match="Upgrade semivary"):
        sv.load(saved)


def test_a_failed_write_leaves_the_earlier_file(saved, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError(28, "No space left on device")

    before, results = saved.read_bytes(), sv.load(saved)
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(sv.SemivaryError, match="No space left"):
        results.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("format*/*.zip")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_models_saved_by_earlier_releases_open_whole(path):
    results, data = sv.load(path, namespace={"expit": MAKE["expit"]}), MAKE["read"](path.parent)
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    found = MAKE["answers"](results, data)
    for name, values in expected.items():
        close(found[name], values, 1e-6)
    assert "Formula:" in str(results.summary())


def test_todays_format_has_its_saved_models():
    kinds = {type(sv.load(path)) for path in SAVED.glob(f"format{FORMAT}/*.zip")}
    assert kinds == {getattr(sv, name) for name in sv.__all__ if name.endswith("Results")}
