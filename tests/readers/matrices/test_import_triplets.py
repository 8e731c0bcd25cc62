"""The columns, index base and size of triplets are settled, or what was assumed is said."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from text_files import import_texts

import streamosel as so

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")

FROM_ZERO = "1,0,3\n0,1,2\n1,1,4\n2,0,5\n2,2,-6\n"
FROM_ONE = "1,2,2\n2,1,3\n2,2,4\n3,1,5\n3,3,-6\n"
A = [[0, 2, 0], [3, 4, 0], [5, 0, -6]]


@pytest.fixture
def imported(tmp_path):
    return lambda *texts, **options: import_texts(tmp_path, *texts, **options).tolist()


def test_a_zero_or_an_option_settles_the_base(imported):
    assert imported(FROM_ZERO) == imported(FROM_ONE, index_base=1) == [A]
    assert imported(FROM_ONE, dim=3) == [A]
    assert imported(FROM_ONE, index_base=0) == [np.pad(A, (1, 0)).tolist()]
    assert imported(FROM_ZERO, dim=5) == [np.pad(A, (0, 2)).tolist()]


def test_an_assumed_base_and_size_are_said(tmp_path):
    path = Path(__file__).parent / "import_fixtures" / "octave_triplets.txt"
    with pytest.warns(so.StreamoselWarning, match="count from 1, and the greatest, 3,"):
        cocycle = so.import_matrices(path, tmp_path / "c.zarr")
    assert cocycle[0].toarray().tolist() == [[4, 0, 0.5], [0, 0, 0], [-1, 8, 0.25]]
    assert cocycle.provenance["index_base"] == 1


def test_base_and_size_are_those_of_all_the_files(imported):
    assert imported("1,1,7\n", FROM_ZERO) == [np.diag([0, 7, 0]).tolist(), A]


@pytest.mark.parametrize(
    "text",
    [
        "i,j,value\n0,1,2\n1,0,3\n1,1,4\n",
        "# row col value\n0 1 2\n1 0 3\n1 1 4\n",
        "col,row,value,Remarks\n-,-,m,text\n1,0,2,checked\n0,1,3,\n1,1,4,to do\n",
        "row,col,value\n-,-,-\n0,1,2\n1,0,3\n1,1,4\n",
        "Col,Row,Value\n1,0,2\n0,1,3\n1,1,4\n",
        "data,row_index,col_index\n2,0,1\n3,1,0\n4,1,1\n",
        ",row,col,data\n0,0,1,2\n1,1,0,3\n2,1,1,4\n",
        '"i" "j" "x"\n"1" 0 1 2\n"2" 1 0 3\n"3" 1 1 4\n',
        "1.0e+00 0.0e+00 3.0e+00\n0.0e+00 1.0e+00 2.0e+00\n1 1 4\n0 0 0\n",
    ],
)
def test_headers_say_which_column_is_which(imported, text):
    assert imported(text) == [[[0, 2], [3, 4]]]


def test_three_rows_of_three_need_an_option_or_a_neighbour(imported):
    text = "0,0,2\n1,1,3\n2,2,4\n"
    with pytest.raises(so.InputError, match="--layout dense or --layout triplets"):
        imported(text)
    assert imported(text, layout="dense") == [[[0, 0, 2], [1, 1, 3], [2, 2, 4]]]
    assert imported(text, layout="triplets")[0] == np.diag([2, 3, 4]).tolist()
    assert imported(text, FROM_ZERO)[0] == np.diag([2, 3, 4]).tolist()


def test_a_step_column_makes_a_whole_cocycle(imported):
    rows = "10,0,1,2\n9,1,1,3\n10,1,0,4\n"
    expected = [[[0, 0], [0, 3]], [[0, 2], [4, 0]]]
    assert imported("step,i,j,p\n" + rows) == imported(rows, layout="triplets") == expected
    with pytest.raises(so.InputError, match="--layout triplets"):
        imported(rows)
    with pytest.warns(so.StreamoselWarning, match="gap.*between 10 and 12"):
        imported(rows + "12,0,0,1\n", layout="triplets")


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("3,3,5\n" + FROM_ZERO, "numbers of rows, columns and entries", A),
        (FROM_ZERO + "0,1,10\n", "line 6, repeats", [[0, 12, 0], *A[1:]]),
        (FROM_ZERO.strip(), "no line end", A),
        ("from,to,p\n" + FROM_ZERO, "Give --transpose", A),
    ],
)
def test_doubts_are_voiced(imported, text, message, expected):
    with pytest.warns(so.StreamoselWarning, match=message):
        assert imported(text) == [expected]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (FROM_ZERO + "1.5,1,1\n", {}, r"0\.csv, line 6: 1\.5"),
        ("i,j,v\n\n" + FROM_ZERO + "-1,1,1\n", {}, "line 8: -1"),
        (FROM_ZERO, {"index_base": 1}, "line 2: 0"),
        (FROM_ZERO, {"dim": 2}, "line 4: 2"),
        (FROM_ZERO + "0,0,nan\n", {}, r"0\.csv.*nan"),
        (FROM_ZERO + "900000000,1,1\n", {}, "only 6 entries.*--dim"),
        (FROM_ZERO + "1e30,1,1\n", {}, "line 6"),
        ("day one,0,1,2\nday two,1,1,2\n", {}, "neither"),
        ("row,col\n0,1\n1,0\n", {}, "no values"),
        ("run,row,col,p\n2001,0,0,1\n2002,0,0,1\n", {}, "line 3, repeats.*'step'"),
        ("Error 404\n", {}, "single number|no rows"),
        (",0,1,2\n0,1,0,2\n1,0,1,3\n", {}, "neither"),
        (",b,a\na,1,2\nb,3,4\n", {}, "different orders"),
    ],
)
def test_what_cannot_be_triplets_is_refused(imported, text, options, message):
    with pytest.raises(so.InputError, match=message):
        imported(text, **options)


def test_the_reef_matrix_needs_only_transpose_and_equals_its_file(shared_data, tmp_path):
    (path,) = (shared_data / "reef-connectivity").glob("*.csv")
    source, sink, share = np.loadtxt(path, delimiter=",").T
    expected = sp.csr_array((share, (sink.astype(int) - 1, source.astype(int) - 1)), (3776, 3776))
    with pytest.warns(so.StreamoselWarning) as caught:
        cocycle = so.import_matrices(path, tmp_path / "reef.zarr", transpose=True)
    assert not any("--transpose" in str(warning.message) for warning in caught)
    assert (cocycle[0] != expected).nnz == 0
    with pytest.warns(so.StreamoselWarning, match="--transpose"):
        so.import_matrices(path, tmp_path / "wrong.zarr", index_base=1)
