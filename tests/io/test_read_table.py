import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import close, simulate

import semivary as sv

CLEAN = pd.DataFrame(
    {
        "día": pd.to_datetime(["2024-01-02", "2024-02-13", "2024-12-30", "2025-03-04"]),
        "y": [1.5, -2.25, 1250.0, np.nan],
        "count": [1, 0, 3, 7],
        "town": ["Köln", "None", "a, b", None],
        "flag": [True, False, True, True],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sv.read_table(path, **options)


def assert_clean(frame):
    assert list(frame.columns) == list(CLEAN.columns)
    for name in CLEAN:
        assert frame[name].dropna().tolist() == CLEAN[name].dropna().tolist()
        assert frame[name].isna().tolist() == CLEAN[name].isna().tolist()


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        *(TEXT.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", ",,\n"),
        TEXT.replace("\n", "\n\n,,,,\n"),
        "Survey of 2024\nExported on Monday, at noon\n\n" + TEXT,
        "Survey,,,,\n,,,,\n" + TEXT,
        TEXT.replace("y,count", " y , count "),
        TEXT.replace("Köln", " Ko\u0308ln "),
        TEXT.replace("-2.25", "\u22122.25").replace("1250.0", '"1,250.0"'),
        TEXT.replace("-2.25", "2.25-").replace("a, b", "a,\u00a0b"),
        TEXT.replace("True", "TRUE").replace("False", "false"),
        "sep=|\n" + CLEAN.to_csv(index=False, sep="|"),
        CLEAN.to_csv(index=False, sep="\t"),
        CLEAN.to_csv(index=False, sep=";", decimal=","),
        CLEAN.to_csv(index=False, sep=";", decimal=",").replace("1250,0", "1.250,0"),
        CLEAN.to_csv(index=False, quoting=1),
        *(
            CLEAN.to_csv(index=False, na_rep=spelling)
            for spelling in ("NA", "#N/A", ".", "-", "NULL")
        ),
        *(
            CLEAN.to_csv(index=False, date_format=spelling)
            for spelling in (
                "%d/%m/%Y",
                "%m/%d/%Y",
                "%d.%m.%Y",
                "%Y/%m/%d",
                "%d-%b-%y",
                "%B %d, %Y",
            )
        ),
    ],
    ids=lambda content: "",
)
def test_files_as_people_save_them_equal_the_clean_one(tmp_path, content):
    assert_clean(read(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "read as Windows-1252"),
        (TEXT + "Total,1249.25,11,,\n", "Line 6.*total"),
        (TEXT + "Source: the survey\n", "Line 6.*note"),
    ],
    ids=["code page", "total", "footnote"],
)
def test_guesses_come_with_a_warning(tmp_path, content, message):
    with pytest.warns(sv.SemivaryWarning, match=message):
        assert_clean(read(tmp_path, content))


def test_workbooks_stata_and_parquet(tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame([["A title"]]).to_excel(book, index=False, header=False)
        CLEAN.to_excel(book, index=False, startrow=2, startcol=1)
    assert_clean(sv.read_table(tmp_path / "data.xlsx"))
    with pd.ExcelWriter(tmp_path / "data.xlsx", mode="a") as book:
        CLEAN.to_excel(book, sheet_name="copy", index=False)
    with pytest.raises(sv.SemivaryError, match="Pick one with sheet="):
        sv.read_table(tmp_path / "data.xlsx")
    assert_clean(sv.read_table(tmp_path / "data.xlsx", sheet="copy"))
    CLEAN.to_parquet(tmp_path / "data.parquet")
    assert_clean(sv.read_table(tmp_path / "data.parquet"))
    simulate().to_stata(tmp_path / "data.dta")
    close(sv.read_table(tmp_path / "data.dta").y, simulate().y, 0)


def test_numbers_are_read_to_the_last_digit(tmp_path):
    data = simulate()
    close(read(tmp_path, data.to_csv()).y, data.y, 0)
    assert read(tmp_path, "id,y\n007,1\n7,2\n").id.tolist() == ["007", "7"]
    assert (
        read(tmp_path, "id,y\n12345678901234567891,1\n12345678901234567892,2\n").id.nunique() == 2
    )


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        (
            "a,b\n01/02/2024,1\n03/04/2024,2\n",
            "day or the month first",
            {"dayfirst": True},
            pd.Timestamp("2024-02-01"),
        ),
        ('a,b\n"1,250",1\n"3,500",2\n', "decimal mark or a thousands", {"decimal": "."}, 1250),
        ("a;b\n1.250;1\n3.500;2\n", "decimal mark or a thousands", {"decimal": ","}, 1250),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    tmp_path, content, message, option, expected
):
    with pytest.raises(sv.SemivaryError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **option).a[0] == expected


@pytest.mark.parametrize("column", ["x", "w"])
def test_a_stray_word_is_reported_and_never_becomes_dummies(tmp_path, column):
    data = simulate().astype(object)
    data.loc[40, column] = "oops"
    with pytest.warns(sv.SemivaryWarning, match=f"'{column}'.*line 42 has 'oops'"):
        frame = read(tmp_path, data.to_csv(index=False))
    with pytest.raises(sv.SemivaryError, match="also holds 'oops'"):
        sv.vcm(f"y ~ vc({column}, by=u)", frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n5,6\n", "no header"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 .* has 2 fields"),
        ("a,b\n1,2\n4,5,6\n6,7\n", "Line 3 .* has 3 fields"),
        ("a,b\n13/01/2024,1\n01/14/2024,2\n", "line 3 .* not a possible date"),
        (b"PK\x03\x04junk", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel"),
    ],
)
def test_a_broken_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(sv.SemivaryError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "units", [",kg,-,,", "date,[m/s],n,name,yes/no", "día,°C,%,town,flag\n,Avg,Tot,,"]
)
def test_units_under_the_header_are_left_out(tmp_path, units):
    header, _, body = TEXT.partition("\n")
    with pytest.warns(sv.SemivaryWarning, match="Line [23] .* looks like units"):
        assert_clean(read(tmp_path, f"{header}\n{units}\n{body}"))


def test_a_first_row_with_a_stray_word_is_not_taken_for_units(tmp_path):
    for first in ("Ann,oops,1", "Bob,oops,"):
        with pytest.warns(sv.SemivaryWarning, match="line 2 has 'oops'"):
            assert len(read(tmp_path, f"who,x,y\n{first}\n" + "Bob,1,2\nCy,3,4\n" * 3)) == 7


@pytest.mark.parametrize(
    "twin", ["sao tome", "Sao Tome.", "\uff33ao Tome", "São Tomé", "Sao-Tome", "Sao\xad Tome"]
)
def test_labels_that_differ_only_in_their_typing_are_reported(tmp_path, twin):
    with pytest.warns(sv.SemivaryWarning, match="has both 'Sao Tome' and"):
        read(tmp_path, f"g,y\nSao Tome,1\n{twin},2\n")


def test_signs_and_points_keep_labels_apart_and_wide_digits_are_numbers(tmp_path):
    labels = ["A", "A+", "A-", "1.5 mg", "15 mg", "<5 mg", ">5 mg"]
    frame = read(tmp_path, "g,y\n" + "".join(f"{label},\uff11\uff0e5\n" for label in labels))
    assert frame.g.tolist() == labels and set(frame.y) == {1.5}


@pytest.mark.parametrize(
    "text",
    [
        "a;b\n1;1,250\nNaN;2,500\n3;3,750\n",
        "a;b\n1;1,250\n1e3;2,500\n3;3,750\n",
        'a,b\n"1,2",1.234\n3,2.345\n"2,3",3.456\n',
    ],
)
def test_a_weak_hint_never_multiplies_a_column_by_a_thousand(tmp_path, text):
    with pytest.raises(sv.SemivaryError, match="decimal mark or a thousands mark"):
        read(tmp_path, text)


def test_a_column_that_contradicts_the_given_mark_is_reported(tmp_path):
    with pytest.warns(sv.SemivaryWarning, match=r"'1\.250' too"):
        frame = read(tmp_path, "x;y\n1.250;1\n2.500;2\n12.5;3\n", decimal=",")
    assert frame.x.tolist() == [1.25, 2.5, 12.5]


def test_labels_that_look_like_missing_values_are_kept(tmp_path):
    with pytest.warns(sv.SemivaryWarning, match="'Na' in 'ion'"):
        frame = read(tmp_path, "ion,status,v\nNa,+,1\nK,-,2\nNA,+,3\nNa,-,4\n")
    assert frame.ion.fillna("gap").tolist() == ["Na", "K", "gap", "Na"]
    assert frame.status.tolist() == ["+", "-", "+", "-"]


def test_a_year_of_two_digits_that_lies_ahead_is_reported(tmp_path):
    ahead = (pd.Timestamp.now().year + 30) % 100
    with pytest.warns(sv.SemivaryWarning, match="line 3 .* has no century"):
        read(tmp_path, f"born,v\n13/04/15,1\n14/05/{ahead:02},2\n")


def test_times_keep_the_clock_that_they_were_written_in(tmp_path):
    days = pd.DataFrame({"when": pd.date_range("2024-01-01", periods=200, tz="Europe/Berlin")})
    assert read(tmp_path, days[:60].to_csv()).when.dt.day.equals(days.when[:60].dt.day)
    with pytest.warns(sv.SemivaryWarning, match="read in UTC"):
        assert (read(tmp_path, days.to_csv()).when == days.when).all()
    hours = pd.date_range("2024-06-01", periods=240, freq="h", tz="America/New_York")
    data = pd.DataFrame({"when": hours.astype(str), "y": np.cos(hours.hour * np.pi / 12)})
    data["y"] += np.random.default_rng(0).normal(0, 0.1, 240)
    results = sv.vcm("y ~ vc(1, by=when, period='day')", data).fit(noise="independent")
    close(results.curves(at=["2024-06-01 12:00"]).iloc[0], [-1], 0.1)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ('"x"\t"y"\n"1"\t0.5\t7\n"2"\t0.7\t8\n"3"\t0.9\t\n', 0.5),
        (",g,x\n2020-01-01,a,NA\n2020-01-02,b,2\n2020-01-03,b,3\n", np.nan),
        (",,x,y\na,k,1.5,2\na,m,2.5,3\nb,k,3.5,4\n", 1.5),
    ],
)
def test_row_names_and_an_index_without_headings(tmp_path, text, first):
    found = read(tmp_path, text)
    assert len(found) == 3 and found.x[0] == pytest.approx(first, nan_ok=True)


def test_dates_that_may_begin_with_a_short_year(tmp_path):
    with pytest.warns(sv.SemivaryWarning, match="If the year comes first"):
        read(tmp_path, "day,y\n" + "".join(f"24-04-{day},1\n" for day in range(13, 21)))


def test_labels_that_are_equal_as_decimals(tmp_path):
    with pytest.warns(sv.SemivaryWarning, match=r"'1\.1' and '1\.10' in 'id'"):
        read(tmp_path, "id,y\n1.1,1.5\n1.10,1.50\n1.2,1.05\n")
