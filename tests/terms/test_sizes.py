"""``n_basis=`` in one term."""

import numpy as np
import pandas as pd
import pytest

import semivary as sv


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(1200, 5)), columns=["u", "v", "x", "z", "w"])
    mean = np.sin(70 * data["u"]) + 3 * data["u"] * data["x"] + np.sin(5 * data["v"])
    return data.assign(y=mean + rng.normal(size=1200) / 4)


def test_one_size_in_every_term_is_the_option(data):
    stated = sv.vcm("y ~ vc(x, by=v, n_basis=7) + s(z, n_basis=7)", data).fit()
    option = sv.vcm("y ~ vc(x, by=v) + s(z)", data).fit(n_basis=7)
    assert stated.fittedvalues.to_numpy() == pytest.approx(option.fittedvalues.to_numpy())


@pytest.mark.parametrize("model", [sv.vcm, sv.sparse_vcm])
def test_a_long_trend_leaves_the_other_curves_their_size(model, data, tmp_path):
    formula = "y ~ vc(1, by=u, n_basis=90) + vc(x + z + w, by=u) + s(v, n_basis=8)"
    fit = model(formula, data).fit()
    assert fit.scale == pytest.approx(1 / 16, rel=0.15)
    assert "(8 to 90 per curve)" in str(fit.summary())
    layout = fit._fit.layout
    assert set(layout.sizes[layout.columns.curves]) == {8, 20, 90}
    assert fit.test_constant("x")["pvalue"].item() < 1e-6
    assert fit.check().loc["basis size", "ok"]
    fit.save(tmp_path / "fit.zip")
    assert sv.load(tmp_path / "fit.zip").bands([0.5]).equals(fit.bands([0.5]))


def test_the_warning_and_the_check_agree(data):
    with pytest.warns(sv.SemivaryWarning, match="nearly all") as caught:
        rough = data.assign(y=np.sin(25 * data["u"]) + data["z"] / 99)
        fit = sv.vcm("y ~ s(u, n_basis=12) + x", rough).fit(noise="independent")
    said, row = str(caught[0].message), fit.check().loc["basis size"]
    assert row["advice"] in said and "n_basis=36" in said
    edf = f"{fit._fit.column_edf[1]:.1f}"
    assert edf in said and edf in row["evidence"] and edf in str(fit.summary().tables[2])


@pytest.mark.parametrize("term", ["s(u, n_basis=2)", "s(u, n_basis=k)", "vc(x, by=u, n_basis=8.5)"])
def test_a_bad_size_is_refused(term, data):
    with pytest.raises(sv.SemivaryError, match="whole number"):
        sv.vcm(f"y ~ {term}", data)


def test_what_cannot_take_a_size_refuses_it(data):
    with pytest.raises(sv.SemivaryError, match="need one basis"):
        sv.grouped_vcm("y ~ vc(1, by=u, n_basis=90) + vc(x + z, by=u)", data)
    with pytest.raises(sv.SemivaryError, match="no basis"):
        sv.vcm("y ~ vc(x, by=u, n_basis=9)", data).fit(smoother="kernel")
