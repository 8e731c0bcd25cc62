"""A first line that could be data is read, refused or warned of; a title is skipped quietly."""

import numpy as np
import pytest
from text_files import import_texts

import streamosel as so

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")

ENTRIES = "0 0 0.75\n1 1 1.0\n0 1 0.5\n2 2 0.125\n"
MATRIX = [[0.75, 0.5, 0], [0, 1, 0], [0, 0, 0.125]]
FIXES = "".join(f"b{n} {t} {n / 20 + t} 0.5\n" for n in range(20) for t in (0, 1))


@pytest.mark.parametrize("header", ["", "row col value\n"])
@pytest.mark.parametrize(
    "line",
    [
        "1 0-0.25",
        "1 0-2.5D-01",
        "1 0*******",
        "1,0,0.25",
        "1;0;0,25",
        "'1' '0' '0.25'",
        '"1" "0" "0.25"',
        "(1) (0) (0.25)",
        "1 0 0.25 ! as measured in the first survey",
        "row col value1 0 0.25",
    ],
)
def test_a_spoilt_first_entry_is_not_lost_in_silence(tmp_path, header, line):
    with pytest.warns(so.StreamoselWarning, match="despite its numbers"):
        found = import_texts(tmp_path, f"{header}{line}\n{ENTRIES}", layout="triplets")
    np.testing.assert_array_equal(found, [MATRIX])


@pytest.mark.parametrize(
    "line",
    [
        "Matrix 3",
        "Run 3 of 12, winter 2011",
        "saved 2020-01-01 12:00",
        "Created on Tue Mar 3 12:00:00 2020",
        "# 1 0-0.25",
    ],
)
def test_a_title_or_a_comment_draws_no_warning(tmp_path, line):
    np.testing.assert_array_equal(import_texts(tmp_path, f"{line}\n{ENTRIES}"), [MATRIX])


def test_quoted_numbers_are_read_with_no_header(tmp_path):
    found = import_texts(tmp_path, f'"1" "0" "0.25"\n{ENTRIES}', header=False)
    assert found[0, 1, 0] == 0.25


def test_labels_that_look_like_numbers_need_confirming_unless_the_rows_repeat_them(tmp_path):
    bare, labelled = "0-4,5-9\n0.5,2\n0.25,0\n", ",0-4,5-9\n0-4,0.5,2\n5-9,0.25,0\n"
    with pytest.warns(so.StreamoselWarning, match="line 1: skipped"):
        import_texts(tmp_path, bare)
    for found in (import_texts(tmp_path, bare, header=True), import_texts(tmp_path, labelled)):
        np.testing.assert_array_equal(found, [[[0.5, 2], [0.25, 0]]])


@pytest.mark.parametrize("line", ["b20 0 0.5-0.5", "b20,0,0.5,0.5", "b20 0 0.5 0.5 near the buoy"])
def test_a_spoilt_first_fix_is_not_lost_in_silence(tmp_path, line):
    path = tmp_path / "tracks.txt"
    path.write_text(f"Drifters of 2020\nid time x y\n{line}\n{FIXES}")
    with pytest.warns(so.StreamoselWarning, match="line 3: skipped"):
        so.ulam(path, tmp_path / "c.zarr", boxes="2x1", dt=1, region="0,2,0,1")
