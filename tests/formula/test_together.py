"""Terms and arguments keep their meaning beside each other."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, simulate

import semivary as sv
from semivary.formula.surv import surv_of

DATA = simulate(200).assign(t=np.arange(200))


def test_a_row_without_its_crossed_label_is_no_clusters_lag():
    data = pd.DataFrame({"a": ["p", "p", "p", "q", None, "q"], "b": 1, "t": [1, 2, 3] * 2})
    data = data.assign(x=[1.0, 2, 3, 10, 999, 30], y=np.arange(6.0))
    design = sv.Design.from_formula("y ~ lag(x) + cluster(a:b, time=t)", data)
    assert design.rows.matrix[:, 1].tolist() == [1, 2]


@pytest.mark.parametrize("size", [5, 40])
def test_another_terms_basis_leaves_unpenalised_lags_whole(size):
    formula = f"y ~ lags(x, 30, df=24) + s(v, n_basis={size}) + cluster(time=t)"
    fit = sv.vcm(formula, DATA).fit(noise="independent")  # and with no warning of a full basis
    close(fit._fit.column_edf.max(), 23, 1e-3)


def test_a_terms_basis_serves_its_first_stage():
    rng = np.random.default_rng(0)
    u, (z, shared, own) = rng.uniform(size=1500), rng.normal(size=(3, 1500))
    data = pd.DataFrame({"u": u, "z": z, "x": 4 * z * np.sin(50 * u) + shared})
    data["y"] = data.x + shared + own
    formula = "y ~ vc(x, by=u{}) + instrument(x, using=z)"
    inside = sv.vcm(formula.format(", n_basis=40"), data).fit(noise="independent")
    outside = sv.vcm(formula.format(""), data).fit(noise="independent", n_basis=40)
    close(inside.bands()["se"], outside.bands()["se"], 1e-4)


def test_a_missing_frequency_is_counted_or_refused():
    data = DATA.assign(n=[np.nan] * 50 + [1] * 150)
    assert sv.Design.from_formula("y ~ x", data, freq_weights="n").dropped == {"incomplete": 50}
    with pytest.raises(sv.SemivaryError, match="freq_weights is missing in rows 0, 1"):
        sv.Design.from_formula("y ~ x", data, freq_weights="n", missing="raise")


@pytest.mark.parametrize("variance", ["s(u, v)", "s(u, n_basis=40)", "w + ."])
def test_a_variance_that_would_be_read_in_part_is_refused(variance):
    with pytest.raises(sv.SemivaryError, match="Name each term"):
        sv.vcm("y ~ vc(x, by=u)", DATA).fit(variance=variance)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(u, v) + instrument(x, using=z)", "cannot stand beside instrument"),
        ("instrument(x, using=z + .)", "Cannot read"),
    ],
)
def test_what_an_instrument_cannot_join_is_named(terms, message):
    with pytest.raises(sv.SemivaryError, match=message):
        sv.vcm(f"y ~ x + {terms}", DATA).fit()


@pytest.mark.parametrize("left", ["Surv(e, time=t)", "Surv(t, event=e)", "Surv(event=e, time=t)"])
def test_survs_named_arguments_take_their_places(left):
    found = surv_of(f"{left} ~ x")
    assert (found.start, found.stop, found.event) == (None, "t", "e")


def test_labels_and_spans_that_cannot_be_read_are_named():
    dated = DATA.set_axis(pd.date_range("2020", periods=200))
    with pytest.raises(sv.SemivaryError, match="between row labels"):
        sv.vcm("y ~ x", dated, subset=slice(0, 100))
    fit = sv.vcm("y ~ s(span)", DATA.assign(span=pd.to_timedelta(90 * DATA.u, "D"))).fit()
    with pytest.raises(sv.SemivaryError, match="30 days"):
        fit.curves(["1 month"])


def test_an_option_may_come_from_an_array():
    model = sv.vcm("y ~ x", DATA)
    assert model.fit(noise=np.array(["independent"])[0]).llf == model.fit(noise="independent").llf
