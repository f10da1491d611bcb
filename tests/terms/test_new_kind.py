"""A new kind of curve is one class, which the solver, inference and saved format consume."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from helpers import close, simulate

import semivary as sv
from semivary.formula.axis import Axis
from semivary.solve.matrix import products
from semivary.terms.base import Smooth


@dataclass(frozen=True, eq=False)
class Cosines(Smooth):
    """The example of docs/architecture.md."""

    kind, has_line = "cosines", False

    low: float = 0.0
    high: float = 1.0
    count: int = 1

    def place(self, values, size, shrinks=False, flat=False):
        return replace(self, low=values.min(), high=values.max(), count=size)

    @property
    def size(self):
        return self.count

    def __call__(self, values):
        unit = ((values - self.low) / (self.high - self.low)).clip(0, 1)
        return np.cos(np.pi * np.outer(unit, np.arange(self.size)))

    @property
    def modes(self):
        frequency = np.arange(1.0, self.size)
        return np.diag(np.append(1, frequency**-2)), frequency

    def grid(self, count):
        return np.linspace(self.low, self.high, count)


@pytest.fixture
def data(monkeypatch):
    """Simulated rows, whose index u carries cosines, and any other a spline."""
    usual = Axis.smooth.fget
    monkeypatch.setattr(
        Axis, "smooth", property(lambda a: Cosines() if a.name == "u" else usual(a))
    )
    return simulate(800).assign(t=np.arange(800))


@pytest.mark.parametrize("options", [{}, {"spline": "curvature"}, {"cov_type": "HAC"}])
def test_it_is_fitted_tested_drawn_and_saved(data, options, tmp_path):
    results = sv.vcm("y ~ vc(x + z, by=u) + s(v)", data).fit(**options)
    assert isinstance(results._fit.layout.bases[0], Cosines)
    band = results.bands(terms="x", simultaneous=True)
    truth = 0.2 + 2 * band["at"] * (1 - band["at"])
    assert np.std(band["estimate"] - truth) < 0.06 and truth.between(band.lower, band.upper).all()
    pvalues = results.test_constant()["pvalue"]
    assert pvalues["x"] < 0.001 < 0.05 < pvalues["z"]
    assert len(results.plot().axes) == 4 and results.check()["ok"].all()
    results.save(tmp_path / "model.zip")
    close(sv.load(tmp_path / "model.zip").predict(data), results.predict(data))


def test_a_search_finds_its_structure(data):
    found = sv.sparse_vcm("y ~ vc(x + z + x2, by=u)", data).fit()
    assert found.selected_formula == "y ~ vc(x, by=u) + z"


@pytest.mark.parametrize("formula", ["y ~ vc(x, by=u)", "y ~ vc(x, by=u) + s(v)"])
def test_a_long_table_gives_what_a_dense_one_gives(data, formula, monkeypatch):
    dense = sv.vcm(formula, data).fit(noise="ar1", time="t", cov_type="HAC")
    expected = dense.get_prediction(data).summary_frame()
    for limit in ("_DENSE_CELLS", "_KEPT_CELLS"):
        monkeypatch.setattr(products, limit, 0)
    long = sv.vcm(formula, data).fit(noise="ar1", time="t", cov_type="HAC")
    close(long.get_prediction(data).summary_frame(), expected, 1e-5)
