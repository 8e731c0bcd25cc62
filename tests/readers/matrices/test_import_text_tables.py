"""However a table was saved, it gives the same numbers or a message that names the cause."""

import bz2
import gzip
import lzma

import numpy as np
import pytest

import streamosel as so
from streamosel._readers.text import open_table

CLEAN = "1,2,0.5\n2,1,-0.001\n3,3,12.25\n2,3,4\n"
VALUES = [[1, 2, 0.5], [2, 1, -0.001], [3, 3, 12.25], [2, 3, 4]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def table(tmp_path):
    def write(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_table(path, **options)

    return write


SPELLINGS = {
    "clean": CLEAN,
    "no final newline": CLEAN.strip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "dos end of file": CLEAN + "\x1a",
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Récif à l'été\n" + CLEAN).encode("cp1252"),
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", "   ", ", ")},
    "tabs and spaces": "1\t\t2 0.5\n2\t1\t-0.001\n\t3\t3\t12.25\n2\t3\t\t4\n",
    "decimal comma": EUROPEAN,
    "decimal comma and tabs": EUROPEAN.replace(";", "\t"),
    "decimal comma and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal comma": '1,2,"0,5"\n2,1,"-0,001"\n3,3,"12,25"\n2,3,4\n',
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "header": "i,j,value\n" + CLEAN,
    "titles": "Run 3 of 12, winter 2011\n\nsaved 2020-01-01,,\ni,j,value\n,,\n" + CLEAN,
    "title with blanks": "Matrix 3\n" + CLEAN.replace(",", " "),
    "comments": "# made by hand\n" * 300 + CLEAN.replace("\n", "\n% next\n\n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n") + ",,,,\n",
    "left margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "fortran": " 1 2 5.0D-01\n 2 1 -1.0d-3\n 3 3 0.1225+002\n 2 3 4.E0\n",
    "typeset": CLEAN.replace("-", "\N{MINUS SIGN}").replace(",", ",\N{NO-BREAK SPACE}"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_numbers(table, name):
    np.testing.assert_array_equal(table(SPELLINGS[name]).numbers(), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("i,j,value\n", "no rows"),
        (b"\x00\x01\x02\x03binary", "not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (CLEAN + "3,1", "line 5.*cut short"),
        ("3,1\n" + CLEAN, "line 1.*2 of 3"),
        (CLEAN + "3,1,0,5\n", "line 5.*4 of 3"),
        ("1,1,oops\n" + CLEAN, "line 1.*'oops'"),
        ("1,,0.5\n" + CLEAN, "line 1.*missing"),
        (CLEAN + "#N/A,1,1\n", "line 5.*missing"),
        (CLEAN + "1,1,50%\n", "line 5.*'50%'"),
        (CLEAN + "1,1,1_0\n", "line 5.*'1_0'"),
        (EUROPEAN + "1;1;1.234\n", "line 5.*decimal mark"),
        ("1;1;1,234\n2;2;3\n", "line 1.*--decimal"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(table, content, message):
    with pytest.raises(so.InputError, match=message):
        table(content).numbers()


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_the_decimal_option_settles_a_doubt(table, decimal, value):
    assert table("1;1;1,234\n2;2;3\n", decimal=decimal).numbers()[0, 2] == value


def test_a_decimal_comma_and_a_fault_are_found_late_in_a_long_file(table):
    start = "10;20;30\n" * 40_000
    assert table(start + "1;1;0,5\n").numbers()[-1, 2] == 0.5
    with pytest.raises(so.InputError, match="line 40001"):
        table(start + "1;1;x\n").numbers()


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_table_with_names_dates_units_and_holes(table, delimiter):
    lines = [
        "Drifters of 2020",
        "id,time,lon,lat,note",
        ",UTC,degrees_east,degrees_north,text",
        "buoy 1,2020-01-01 00:00:00,10.5,NA,",
        "buoy 1,2020-01-01 06:00:00,10.75,-3,",
        'buoy 2,2020-01-01 00:00:00,11,-4,"lost, then found"',
        "buoy 2,2020-01-01 06:00:00,12,-5,",
    ]
    found = table("\n".join(lines).replace(",", delimiter))
    assert found.headers[0] == ["id", "time", "lon", "lat", "note"]
    rows = list(found.rows())
    assert rows[0] == (4, ["buoy 1", "2020-01-01 00:00:00", "10.5", "NA", ""])
    latitudes = [found.number(cells[3], line, missing=np.nan) for line, cells in rows]
    np.testing.assert_array_equal(latitudes, [np.nan, -3, -4, -5])


def test_a_small_file_that_expands_enormously_is_refused(table):
    with pytest.raises(so.InputError, match="characters"):
        table(gzip.compress(b"0" * 2**20) * 100)
