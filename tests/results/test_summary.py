"""A summary takes statsmodels' names, and shows edits to its tables."""

import pytest
from helpers import simulate
from statsmodels.iolib.table import SimpleTable

import semivary as sv


@pytest.fixture(scope="module")
def results():
    return sv.vcm("y ~ vc(x, by=u) + z + x2", simulate()).fit()


def formats(summary):
    return summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()


def test_names_are_shown_in_every_format(results):
    for text in formats(results.summary(title="Table 2", yname="Wage", xname=["Age", "Tenure"])):
        assert all(word in text for word in ("Table 2", "Wage", "Age", "Tenure"))
    assert "\nDose " in str(results.summary(xname={"x": "Dose"}))
    with pytest.raises(sv.SemivaryError, match="each of the 2 params"):
        results.summary(xname=["Age"])
    with pytest.raises(sv.SemivaryError, match="no term 'xx'"):
        results.summary(xname={"xx": "Dose"})


def test_edits_are_shown_in_every_format(results):
    summary = results.summary()
    del summary.tables[0]
    summary.tables[0].title = "Edited"
    summary.tables[0][1][0].data = "Renamed"
    summary.tables.append(SimpleTable([[1.5, 2]], ["left", "right"], ["Added"]))
    summary.extra_txt = "Only this"
    for text in formats(summary):
        assert all(word in text for word in ("Edited", "Renamed", "Added", "Only this"))
        assert "Formula" not in text
