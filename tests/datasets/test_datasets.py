import hashlib
import runpy
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest
from helpers import ROOT, validation_file

import semivary as sv
from semivary.datasets.catalogue import CATALOGUE
from semivary.datasets.remote import REMOTES

pytestmark = pytest.mark.filterwarnings("ignore:The bundled .* data is simulated")
BUYERS = b"pref\tidade\tsexo\test\n1\t50\t0\t1\n0\t19\t1\t0\n"


ALIKE = pytest.mark.filterwarnings("ignore:Residuals in neighbouring rows")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[ALIKE] * (name == "car_prices")) for name in CATALOGUE]
)
def test_each_description_is_complete_and_its_example_runs(name):
    about, data = sv.datasets.describe(name), sv.datasets.load(name)
    assert list(about.columns) == list(data.columns)
    results = sv.vcm(about.formula, data, family=about.family).fit()
    assert results.converged
    assert ("simulated" in str(results.summary())) == about.simulated == ("SIMULATED" in str(about))


@pytest.mark.parametrize("name", REMOTES)
def test_a_stand_in_warns_and_is_what_its_script_makes(name):
    with pytest.warns(sv.SemivaryWarning, match=f"simulated.*fetch\\('{name}'\\)"):
        data = sv.datasets.load(name)
    script = runpy.run_path(ROOT / "datasets" / "make_stand_ins.py")
    pd.testing.assert_frame_equal(data, script[name](), check_dtype=False)


@pytest.mark.parametrize(
    ("name", "rows", "means"),  # from R's summary() of the packages' own frames
    [
        ("chicago", 5114, {"deaths": 115.4, "temperature": 10.107, "pm10": 33.74}),
        ("schools", 7185, {"score": 12.748, "minority": 1974 / 7185, "catholic": 3543 / 7185}),
        ("car_prices", 804, {"price": 21343, "mileage": 19832, "cylinders": 5.269}),
    ],
)
def test_a_companion_matches_its_r_package(name, rows, means):
    data = sv.datasets.load(name)
    assert len(data) == rows
    assert data[list(means)].mean().to_dict() == pytest.approx(means, rel=5e-4)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server that stands in for the host of the car file."""
    (tmp_path / "buyers").write_bytes(BUYERS)
    http = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
    url, digest = f"http://127.0.0.1:{http.server_port}/buyers", hashlib.sha256(BUYERS).hexdigest()
    monkeypatch.setitem(REMOTES, "car_sales", replace(REMOTES["car_sales"], url=url, sha256=digest))
    monkeypatch.setenv("SEMIVARY_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def stop():
        http.shutdown()
        http.server_close()

    yield stop
    stop()


def test_fetch_downloads_once_and_then_works_offline(server):
    first = sv.datasets.fetch("car_sales")
    assert first.to_dict("list") == {
        "american": [1, 0],
        "age": [50, 19],
        "male": [1, 0],
        "married": [0, 1],
    }
    server()
    pd.testing.assert_frame_equal(sv.datasets.fetch("car_sales"), first)


def test_fetch_says_what_to_do_offline(server):
    server()
    with pytest.raises(sv.SemivaryError, match=r"offline.*path=THE_FILE"):
        sv.datasets.fetch("car_sales")


@pytest.mark.filterwarnings("ignore::UserWarning:rdata")
def test_fetch_discards_a_changed_file(server, tmp_path):
    (tmp_path / "buyers").write_bytes(BUYERS + b"1\t2\t3\t4\n")
    with pytest.raises(sv.SemivaryError, match="SHA-256"):
        sv.datasets.fetch("car_sales")
    assert not list((tmp_path / "cache").iterdir())
    with pytest.raises(sv.SemivaryError, match="is not the 'hong_kong' data"):
        sv.datasets.fetch("hong_kong", path=tmp_path / "buyers")


@pytest.mark.parametrize(
    ("name", "original", "tidy"),
    [
        ("hong_kong", "hk_data.RData", "hong_kong.csv"),
        ("car_sales", "PaulaEg3.6.9c", "car_sales_4col.csv"),
    ],
)
def test_the_real_files_match_their_pins_and_the_stand_ins_columns(name, original, tidy):
    assert (
        hashlib.sha256(validation_file(original).read_bytes()).hexdigest() == REMOTES[name].sha256
    )
    real = sv.datasets.fetch(name, path=validation_file(original))
    pd.testing.assert_frame_equal(real, sv.datasets.fetch(name, path=validation_file(tidy)))
    assert [*real.columns, *REMOTES[name].lacks] == list(sv.datasets.load(name).columns)
    assert not real.attrs
