"""side_by_side as a journal's table, and the options of plot() that are meant for print."""

import csv

import numpy as np
import pytest
from economic_data import panel
from matplotlib import pyplot
from numpy.testing import assert_allclose

import semivary as sv

DATA = panel().assign(size=lambda d: 10 ** (3 * d["u"]), arm=lambda d: 1 * (d["z1"] > 1))


@pytest.fixture(scope="module")
def fits():
    formulas = [
        "curved ~ x + w + C(kind)",
        "curved ~ vc(x + arm, by=np.log10(size)) + w + absorb(unit + year) + cluster(unit)",
    ]
    yield [sv.vcm(formula, DATA).fit(noise="independent") for formula in formulas]
    pyplot.close("all")


def rows_of(table):
    return [row for row in csv.reader(table.as_csv().splitlines()) if len(row) == 3]


def test_curves_are_shown_at_the_chosen_values(fits):
    names = {"x": "Dose", "np.log10(size)": "log size", "unit": "firm"}
    rows = rows_of(sv.side_by_side(fits, at=[2, 4], keep=["w", "x"], rename=names))
    titles = [row[0].strip() for row in rows if row[0]]
    assert titles[:5] == ["w", "Dose", "at log size = 2", "at log size = 4", "P(constant)"]
    band = fits[1].bands([2, 4], terms="x").iloc[0]
    assert rows[5][2].endswith("***")
    shown = float(rows[5][2].strip("*")), float(rows[6][2].strip("()"))
    assert_allclose(shown, [band["estimate"], band["se"]], 1e-3)
    assert ["Fixed effects: firm", "no", "yes"] in rows and [
        "Clustered by firm",
        "no",
        "40",
    ] in rows


def test_a_whole_term_is_dropped_and_latex_keeps_labels_as_text(fits):
    table = sv.side_by_side(fits, drop="C(kind)", rename={"w": "R&D_%"})
    latex = table.as_latex()
    assert "kind" not in latex and r"R\&D\_\%" in latex and latex.count(r"\midrule") == 2
    assert "$-$0." in latex and r"\rlap{$^{***}$}" in latex


@pytest.mark.parametrize(
    "options", [{"keep": "q"}, {"drop": ["q"]}, {"rename": {"q": "Q"}}, {"at": {"q": 1}}]
)
def test_unknown_names_are_refused(fits, options):
    with pytest.raises(sv.SemivaryError, match="names 'q', which no fit has"):
        sv.side_by_side(fits, **options)


def test_a_plot_takes_labels_original_units_and_a_histogram_by_arm(fits):
    labels = {"arm": "Treated", "size": "Staff", "curved": "output"}
    figure = fits[1].plot("arm", labels=labels, original_units=True, histogram=True)
    (panel,) = figure.axes
    assert (panel.get_title(), panel.get_xlabel()) == ("Treated", "Staff")
    assert "output" in figure.get_suptitle()
    marks = [
        float(t.get_text().replace("k", "e3").replace("m", "e6")) for t in panel.get_xticklabels()
    ]
    assert len(marks) > 3
    assert_allclose(np.log10(marks), panel.get_xticks())
    control, treated = (sum(bar.get_height() for bar in bars) for bars in panel.containers)
    assert_allclose(treated / (control + treated), DATA["arm"].mean())


def test_a_plot_refuses_what_it_cannot_show(fits):
    with pytest.raises(sv.SemivaryError, match="labels names 'q'"):
        fits[1].plot(labels={"q": "Q"})
    with pytest.raises(sv.SemivaryError, match="two values"):
        fits[1].plot(histogram="w")
    folded = sv.vcm("y ~ vc(x, by=I(w**2))", DATA).fit(noise="independent")
    with pytest.raises(sv.SemivaryError, match="no original units"):
        folded.plot(original_units=True)
