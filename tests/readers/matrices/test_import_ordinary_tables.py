"""What pandas, R and Fortran write is read as it was meant, and doubts are never settled unsaid."""

import io
import json
import struct
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from text_files import import_texts

import streamosel as so

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")

A = np.random.default_rng(0).normal(size=(5, 5)).round(2) + 0.001
SITES = [101, 205, 307, 412, 520]
ROWS = "".join(" ".join(map(str, row)) + "\n" for row in A)
ENTRIES = pd.DataFrame([(i, j, A[i, j]) for i in range(5) for j in range(5)])
FORTRAN_ENTRIES = "".join(
    f" {i + 1:4} {j + 1:4} {a:.16E}\n" for i, j, a in ENTRIES.itertuples(False)
)


@pytest.fixture
def imported(tmp_path):
    return partial(import_texts, tmp_path)


def r_table(names, quote='"', mark=" "):
    quoted = [f"{quote}{name}{quote}" for name in names]
    rows = (mark.join([name, *map(str, row)]) for name, row in zip(quoted, A, strict=True))
    return "\n".join([mark.join(quoted), *rows, ""])


ORDINARY = {
    "stack": pd.DataFrame(A).stack().to_csv(),
    "stack as a table": pd.DataFrame(A).stack().reset_index().to_csv(index=False),
    "no header": pd.DataFrame(A).to_csv(header=False),
    "between blanks": pd.DataFrame(A).to_csv(sep=" "),
    "between tabs": pd.DataFrame(A).to_csv(sep="\t"),
    "sites across": pd.DataFrame(A, columns=SITES).to_csv(),
    "sites that start like comments": pd.DataFrame(A, *[["a", "#b", "%c", "d", "#e"]] * 2)
    .rename(lambda name: f"#{name}")
    .rename(columns=lambda name: f"#{name}")
    .to_csv(),
    "states named like columns": pd.DataFrame(A, columns=list("hijkl")).to_csv(index=False),
    "accents composed in two ways": r_table(["é", *"bcde"]).replace("é", "e\u0301", 1),
    "numbered entries": ENTRIES.to_csv(),
    "names in any order": ENTRIES.set_axis(["row", "Col ID", "rate"], axis=1)
    .iloc[:, ::-1]
    .to_csv(),
    "x is no value": ENTRIES.set_axis(list("xyz"), axis=1).to_csv(index=False),
    "a spreadsheet's names": ENTRIES.add_prefix("Column", axis=1).to_csv(index=False),
    "R": r_table("12345"),
    "R with sites": r_table(SITES),
    "R without quotes": r_table(SITES, "", "\t"),
    "R without row names": '"7" "8" "9" "11" "12"\n' + ROWS,
    "a size": "5\n" + ROWS,
    "two sizes": "  5  5\n" + ROWS,
    "sizes above entries": "5 25\n" + FORTRAN_ENTRIES,
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_tables(imported, name):
    np.testing.assert_array_equal(imported(ORDINARY[name]), [A])


@pytest.mark.parametrize(
    ("text", "doubt", "answer"),
    [
        (ENTRIES.to_csv(index=False), "Line 1.*pandas' names", {"header": True}),
        (pd.DataFrame(A, columns=SITES).to_csv(index=False), "Line 1.*labels", {"header": True}),
        (ENTRIES.to_csv(header=False), "numbers of its lines", {"columns": "2,3,4"}),
    ],
    ids=["default header", "sites", "index"],
)
def test_numbers_that_were_taken_as_labels_are_named(imported, text, doubt, answer):
    with pytest.warns(so.StreamoselWarning, match=doubt):
        np.testing.assert_array_equal(imported(text), [A])
    np.testing.assert_array_equal(imported(text, **answer), [A])


def test_a_first_line_that_could_be_an_entry_needs_an_answer(tmp_path, command):
    (tmp_path / "A.csv").write_text("0,1,2\n0,0,5\n1,0,3\n1,1,4\n2,2,1\n")
    words = ["import", tmp_path / "A.csv", "-o", tmp_path / "c.zarr", "--overwrite"]
    assert "Give --no-header to read it, or --header to skip it" in command(*words).stderr
    for flag, entry in (("--header", 0), ("--no-header", 2)):
        assert command(*words, flag).exit_code == 0
        assert so.open_cocycle(tmp_path / "c.zarr")[0].toarray()[0].tolist() == [5, entry, 0]


def test_a_count_is_not_a_step(imported):
    counted = "from,to,n,p\n0,0,3,0.75\n0,1,1,0.25\n1,1,2,0.5\n1,0,2,0.5\n"
    assert imported(counted, transpose=True).tolist() == [[[0.75, 0.5], [0.25, 0.5]]]
    assert imported("to,from,n\n0,0,3\n0,1,1\n").tolist() == [[[3, 1], [0, 0]]]
    assert imported("n,i,j,x\n1,0,0,3\n2,0,0,4\n").tolist() == [[[3]], [[4]]]
    for name in ("n", "time"):
        text = f"i,j,{name},x\n0,0,2,7\n0,1,1,8\n"
        with pytest.raises(so.InputError, match=f"'{name}' could number.*--columns"):
            imported(text)
        assert imported(text, columns="i,j,x").tolist() == [[[7, 8], [0, 0]]]
        assert imported(text, columns=["i", "j", 4, name])[:, 0].tolist() == [[0, 8], [7, 0]]


def test_dates_order_the_steps(imported):
    text = "time,row,col,value\n2020-01-10,0,0,2\n2020-01-09,0,0,1\n2020-1-11,0,0,3\n"
    assert imported(text).ravel().tolist() == [1, 2, 3]
    with pytest.warns(so.StreamoselWarning, match="gap.*2020-01-11.*2020-01-14"):
        imported(text + "2020-01-14,0,0,4\n")


def test_an_entry_that_is_commented_out_is_named(imported):
    with pytest.warns(so.StreamoselWarning, match="line 3: skipped as a comment"):
        assert imported("i,j,x\n0,0,1\n#0,0,9\n").tolist() == [[[1]]]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["4 4\n" + ROWS], "line 1: 4 4 is neither"),
        (["5 24\n" + FORTRAN_ENTRIES], "line 1: 5 24 is neither"),
        (["5 5 26\n" + FORTRAN_ENTRIES], "cut short"),
        (["1,2,3\n2,1,0.5\n3,3,0.5\n1,1,0.5\n"], "--layout dense or --layout triplets"),
        (["i,j,x\n2,1,\n1,1,5\n"], "line 2: a value is missing"),
        (["2,2,3\n1,1,3\n1,2,3\n2,1,3\n"], "an entry, or the sizes.*--no-header"),
        (["row,col,weight,p\n0,0,1,2\n"], "'weight' or 'p'.*--columns"),
        (["from,to,p\na,b,0.5\n"], "'a' is not an index"),
        ([",b,c\na,1,2\nb,3,4\n"], "'a', but not both"),
        ([",a,b\na,1,2\nb,3,4\n", ",b,a\nb,1,2\na,3,4\n"], "different columns"),
        (["to,from,p\n0,1,1\n", "from,to,p\n0,1,1\n"], "opposite orders"),
        (["0.5," * 400_000 + "1\n"], "line 1, has over.*--layout blocks"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_could_be_misread_is_refused(imported, texts, message):
    with pytest.raises(so.InputError, match=message):
        imported(*texts)


def test_the_summary_says_what_was_taken_for_what(tmp_path, command):
    folder = tmp_path / "run [2020]"
    folder.mkdir()
    (folder / "README.md").write_text("Run 3 of 5\n")
    (folder / "A1.csv").write_text("Winter\n# by hand\nnote,col,row,x\nok,1,2,3\nok,2,2,4\n")
    scipy.io.savemat(folder / "A2.mat", {"P": np.eye(2), "dt": 1})
    for n, given in enumerate([[folder], [folder / "*"], list(folder.iterdir())]):
        said = command("import", *given, "-o", tmp_path / f"{n}.zarr", "--dim", 2).stdout
        assert said.splitlines()[1:] == [
            "Read A2.mat: MATLAB, variable P, one matrix",
            "Read A1.csv: triplets with row = 'row', column = 'col', value = 'x'; ignored 'note'",
            "Skipped in A1.csv: line 1 (title), line 3 (header), line 2 (comment)",
            "Indices count from 1",
            "Files left out: README.md",
        ]
    np.save(tmp_path / "B.npy", np.eye(2))
    said = command("import", tmp_path / "B.npy", "-o", tmp_path / "0.zarr", "--append", "--json")
    assert json.loads(said.stdout)["provenance"]["read"] == ["Read B.npy: NumPy .npy, one matrix"]


def test_options_that_are_not_given_leave_a_store_s_request_as_released(tmp_path):
    np.save(tmp_path / "A.npy", A)
    so.import_matrices(tmp_path / "A.npy", tmp_path / "c.zarr")
    recorded = (tmp_path / "c.zarr" / "zarr.json").read_text()
    assert "decimal" in recorded
    assert "columns" not in recorded and "header" not in recorded


def test_an_early_matlab_73_file_is_not_transposed(tmp_path):
    pytest.importorskip("h5py")
    content = (Path(__file__).parent / "import_fixtures" / "hdf5storage.mat").read_bytes()
    (tmp_path / "A.mat").write_bytes(content.replace(b"MATLAB 7.3", b"MATLAB 7.0", 1))
    cocycle = so.import_matrices(tmp_path / "A.mat", tmp_path / "c.zarr", variable="stack")
    assert cocycle[0].toarray().tolist() == [[1, 0, 0.5], [0, 0, 0], [-1, 2, 0.25]]


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_objects_are_passed_over(tmp_path, compressed):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def saved(**variables):
        scipy.io.savemat(stream := io.BytesIO(), variables)
        return stream.getvalue()

    # As MATLAB saves a string or a date: class 17, three names, and a reference.
    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    reference = saved(r=np.ones((6, 1), "u4"))[128:]
    thing = element(14, element(6, struct.pack("<II", 17, 0)) + names + reference)
    if compressed:
        thing = struct.pack("<II", 15, len(packed := zlib.compress(thing))) + packed
    matrix = saved(A=sp.csc_array(A))
    (tmp_path / "A.mat").write_bytes(matrix[:128] + thing + matrix[128:] + thing)
    cocycle = so.import_matrices(tmp_path / "A.mat", tmp_path / "c.zarr")
    np.testing.assert_array_equal(cocycle[0].toarray(), A)


def entries_text(columns=(0, 1, 2), **how):
    return ENTRIES[list(columns)].to_csv(index=False, header=False, **how)


def stepped(steps):
    """A times 1, 2, 3, ... at these steps."""
    tables = [ENTRIES.assign(step=step) * [1, 1, n, 1] for n, step in enumerate(steps, 1)]
    return pd.concat(tables).to_csv(index=False, header=["row", "col", "value", "step"])


@pytest.mark.parametrize(
    "above",
    [
        "# format: col row value",
        "# col row value\n# units: none",
        "column index   row index   value (1/s)",
        "jj ii ss",
        "ja ia a",
    ],
)
def test_names_above_triplets_win_over_positions(imported, above):
    np.testing.assert_array_equal(imported(f"{above}\n" + entries_text((1, 0, 2), sep=" ")), [A])


@pytest.mark.parametrize("above", ["# columns then rows", "From/To table"])
def test_prose_is_not_taken_for_names(imported, above):
    matrix = pd.DataFrame(A[:3, :3]).to_csv(index=False, header=False)
    np.testing.assert_array_equal(imported(f"{above}\n{matrix}"), [A[:3, :3]])


@pytest.mark.parametrize("above", ["% rows cols entries", "% made by me"])
def test_sizes_below_a_comment_are_no_entry(imported, above):
    with pytest.warns(so.StreamoselWarning, match="numbers of rows, columns and entries"):
        np.testing.assert_array_equal(imported(f"{above}\n5 5 25\n{FORTRAN_ENTRIES}"), [A])


def test_a_header_in_only_one_file_is_not_passed_over(imported):
    rows = entries_text((1, 0, 2))
    with pytest.raises(so.InputError, match="has no header"):
        imported(f"col,row,value\n{rows}", rows)
    np.testing.assert_array_equal(imported(f"col,row,value\n{rows}", rows, columns="2,1,3"), [A, A])


def test_a_position_is_not_the_value(imported):
    text = ENTRIES.assign(x=1.5, y=2.5).to_csv(index=False, header=["i", "j", "share", "x", "y"])
    with pytest.raises(so.InputError, match="the value could be"):
        imported(text)


@pytest.mark.parametrize(
    ("files", "warning", "factors"),
    [
        ([[2, 3, 1]], "step 1 follows 3", [3, 1, 2]),
        ([[2, 3], [0, 1]], "--keep-order", [1, 2, 1, 2]),
        ([[0, 1], [1, 2]], "taken as two matrices", [1, 2, 1, 2]),
    ],
)
def test_steps_that_disagree_with_the_order_warn(imported, files, warning, factors):
    with pytest.warns(so.StreamoselWarning, match=warning):
        found = imported(*map(stepped, files))
    np.testing.assert_allclose(found, [n * A for n in factors])


@pytest.mark.parametrize("second", [[0, 1], [2, 3]])
def test_steps_may_start_afresh_or_carry_on(imported, second):
    np.testing.assert_allclose(imported(stepped([0, 1]), stepped(second)), [A, 2 * A] * 2)


@pytest.mark.parametrize("fill", [-999, 9.96921e36])
def test_a_fill_value_among_the_entries_warns(imported, fill):
    table = pd.DataFrame(np.where(A > 0, A, fill))
    for text in (table.to_csv(), table.stack().to_csv()):
        with pytest.warns(so.StreamoselWarning, match="marks a missing value"):
            np.testing.assert_array_equal(imported(text), [table])


def test_labels_that_make_a_table_square_warn(imported):
    for text in (
        pd.DataFrame(A[:4]).to_csv(index=False),
        pd.DataFrame(A[:, :4]).to_csv(header=False),
    ):
        with pytest.warns(so.StreamoselWarning, match="counts as labels do"):
            imported(text)
        assert imported(text, layout="dense").shape == (1, 5, 5)


def test_labels_with_decimals_need_a_flag(imported):
    framed = np.block([[np.arange(6)], [np.arange(1, 6)[:, None], A]])
    text = pd.DataFrame(framed).to_csv(index=False, header=False)
    with pytest.raises(so.InputError, match="could be labels"):
        imported(text)
    np.testing.assert_array_equal(imported(text, header=True), [A])
    np.testing.assert_array_equal(imported(text, header=False), [framed])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (pd.crosstab(np.arange(9) % 4, np.arange(9) // 2 % 4, margins=True).to_csv(), "totals"),
        (f"A =\n\n   1.0e+03 *\n\n{ROWS}", "scales"),
        (pd.DataFrame(A).add_prefix("V")[::-1].to_csv(), "different orders"),
        (
            pd.DataFrame(A[:2, :2], ["to_b", "to_a"], ["from_a", "from_b"]).to_csv(),
            "different orders",
        ),
    ],
    ids=["margins", "scale factor", "numbered columns", "prefixes"],
)
def test_a_table_that_is_not_the_matrix_is_refused(imported, text, cause):
    with pytest.raises(so.InputError, match=cause):
        imported(text)
