import datetime
import io
import json
import re
import runpy
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dateutil import tz
from helpers import SAVED, SMOOTHERS, close, simulate

import semivary as sv
from semivary.io.archive import FORMAT
from semivary.io.format1 import without_long_doubles

MAKE = runpy.run_path(SAVED / "make.py")
NAMESPACE = {"expit": MAKE["expit"]}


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
    results, data = sv.load(path, namespace=NAMESPACE), MAKE["read"](path.parent)
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    found = MAKE["answers"](results, data)
    if isinstance(results, sv.SubgroupAPLMResults) and path.parent.name < "format3":
        counted = results._response_family.has_scale  # those releases counted it, unlike vcm's
        found["criteria"] += counted * np.array([2, np.log(results._n_independent)])
    for name, values in expected.items():
        close(found[name], values, 1e-6)
    assert "Formula:" in str(results.summary())


def test_todays_format_has_its_saved_models():
    kinds = {type(sv.load(path)) for path in SAVED.glob(f"format{FORMAT}/*.zip")}
    public = (getattr(sv, name) for name in sv.__all__)
    assert kinds >= {each for each in public if hasattr(each, "save")}


def rewrite(source, target, change):
    """Copy a saved model, passing the text of its JSON through `change`."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        text = old.read("model.json").decode()
        assert change(text) != text
        for name in old.namelist():
            new.writestr(name, change(text) if name == "model.json" else old.read(name))
    return target


def arrays_in(path):
    with zipfile.ZipFile(path) as archive:
        return [np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()[1:]]


@pytest.mark.parametrize("path", sorted(SAVED.glob("format1_all/*.zip")), ids=lambda p: p.stem)
def test_a_migrated_model_saves_again_without_naming_any_code(path, tmp_path):
    results, data = sv.load(path, namespace=NAMESPACE), MAKE["read"](path.parent)
    results.save(tmp_path / "again.zip")
    again = sv.load(tmp_path / "again.zip")
    assert str(again.summary()) == str(results.summary())
    close(again.predict(data), results.predict(data), 1e-12)
    text = zipfile.ZipFile(tmp_path / "again.zip").read("model.json").decode()
    assert not re.search(r"Results|SplineFit|Encoder|_input|smoothing\.|formula\.", text)
    assert all(array.dtype != np.longdouble for array in arrays_in(tmp_path / "again.zip"))


@pytest.mark.parametrize(
    "content",
    [
        "0068666666666686 00c0 ffff12345678" + "0000000000000000 0000 000000000000",  # x86
        "00000000000000d0cccccccccc0c 00c0" + "00" * 16,  # IEEE quadruple, as on ARM
    ],
)
def test_long_doubles_of_any_processor_are_read(content):
    header = io.BytesIO()
    layout = {"descr": "<f16", "fortran_order": False, "shape": (2,)}
    np.lib.format.write_array_header_1_0(header, layout)
    plain = without_long_doubles(header.getvalue() + bytes.fromhex(content))
    close(np.load(io.BytesIO(plain)), [-2.1, 0], 1e-15)


class Fixed(datetime.tzinfo):
    def utcoffset(self, moment):
        return datetime.timedelta(hours=5, minutes=30)

    def dst(self, moment):
        return datetime.timedelta(0)

    def tzname(self, moment):
        return "mine"


@pytest.mark.parametrize(
    "zone",
    [tz.gettz("America/New_York"), tz.tzutc(), tz.tzoffset("x", -7200), tz.tzlocal(), Fixed()],
)
def test_any_time_zone_keeps_its_clock_times(zone, tmp_path):
    data = simulate()
    data["t"] = pd.date_range("2021-01-01 12:00", periods=300, tz=zone)
    results = sv.vcm("y ~ vc(x, by=t)", data.set_index("t", drop=False)).fit()
    results.save(tmp_path / "model.zip")
    loaded, naive = sv.load(tmp_path / "model.zip"), data.assign(t=data.t.dt.tz_localize(None))
    assert loaded.resid.index.tz_localize(None).equals(pd.Index(naive.t))
    close(loaded.predict(naive), results.fittedvalues)


def test_format_1_with_a_dateutil_zone_opens(tmp_path):
    path, name = SAVED / "format1_all" / "zoned.zip", "tzfile('/any/zoneinfo/Europe/Paris')"
    changed = rewrite(path, tmp_path / "m.zip", lambda text: text.replace("Europe/Paris", name))
    pd.testing.assert_frame_equal(sv.load(changed).curves(), sv.load(path).curves())


def test_what_would_not_load_is_not_saved(saved, monkeypatch):
    before, results = saved.read_bytes(), sv.load(saved)
    monkeypatch.setattr(results._stored, "write", lambda results: {})
    with pytest.raises(sv.SemivaryError, match="was not saved"):
        results.save(saved)
    assert saved.read_bytes() == before


def test_only_what_the_formula_computes_from_a_frame_is_saved(tmp_path):
    data, k = simulate().assign(t=range(300)), 2  # noqa: F841, the formula reads these
    raw = simulate(777).assign(secret=1.0)  # noqa: F841
    options = {"cut": 0.5, "secret": "word"}  # noqa: F841
    terms = "I(x - raw.x.mean()) + I(v > options['cut']) + lag(I(z / raw['z'].std()), k)"
    results = sv.vcm(f"y ~ vc({terms}, by=u) + cluster(time=t)", data).fit()
    results.save(tmp_path / "model.zip")
    sv.load(tmp_path / "model.zip").save(tmp_path / "model.zip")
    assert b"secret" not in zipfile.ZipFile(tmp_path / "model.zip").read("model.json")
    assert all(777 not in array.shape for array in arrays_in(tmp_path / "model.zip"))
    close(sv.load(tmp_path / "model.zip").predict(data), results.predict(data), 1e-12)


@pytest.mark.skipif(sys.platform == "win32", reason="no permission bits")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_overwriting_keeps_the_permissions(saved, mode):
    saved.chmod(mode)
    sv.load(saved).save(saved)
    assert saved.stat().st_mode & 0o777 == mode


def test_format_1s_hidden_source_is_not_run(tmp_path):
    path, data = SAVED / "format1_all" / "transforms.zip", MAKE["read"](SAVED / "format1_all")
    changed = rewrite(path, tmp_path / "m.zip", lambda t: t.replace("np.sqrt(_input0)", "1 / 0"))
    close(sv.load(changed).predict(data), sv.load(path).predict(data))


def test_code_that_the_formula_does_not_show_is_refused(tmp_path):
    path = SAVED / "format1_all" / "transforms.zip"
    changed = rewrite(path, tmp_path / "m.zip", lambda t: t.replace("by=np.sqrt(u)", "by=u"))
    with pytest.raises(sv.SemivaryError, match="is not in its formula"):
        sv.load(changed)


def test_a_module_that_the_file_names_is_not_imported(tmp_path, monkeypatch):
    import math  # noqa: F401, the formula reads it

    (tmp_path / "stranger.py").write_text("pi = 3")
    monkeypatch.syspath_prepend(tmp_path)
    data = simulate()
    sv.vcm("y ~ vc(I(x * math.pi), by=u)", data).fit().save(tmp_path / "a.zip")
    swap = '"module": "math"', '"module": "stranger"'
    loaded = sv.load(rewrite(tmp_path / "a.zip", tmp_path / "b.zip", lambda t: t.replace(*swap)))
    assert "math is stranger" in str(loaded.summary())
    with pytest.raises(sv.SemivaryError, match="may not import"):
        loaded.predict(data)
    assert "stranger" not in sys.modules


def test_the_summary_shows_all_the_code_of_a_long_formula():
    data = pd.DataFrame(np.random.default_rng(0).random((300, 120))).add_prefix("x")
    names = [*data.columns[1:60], "np.log(x60)", *data.columns[61:]]
    assert (
        "np.log(x60)"
        in sv.vcm("x0 ~ " + " + ".join(names), data)
        .fit(noise="independent")
        .summary()
        .as_csv()
        .split("Family")[0]
    )
