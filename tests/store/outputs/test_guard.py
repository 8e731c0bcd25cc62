"""No output costs an input, or a file that streamosel did not write."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import streamosel as so

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
A = np.kron([[0.1, 0.9], [0.9, 0.1]], np.full((2, 2), 0.5))


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guard")
    so.coherent_sets(so.write_cocycle(folder / "C.zarr", [A] * 3), 2, out=folder / "S.zarr")
    np.savetxt(folder / "A.csv", A, delimiter=",")
    return folder


@pytest.fixture(autouse=True)
def here(originals, tmp_path, monkeypatch):
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def contents():
    return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}


@pytest.fixture
def refused(command):
    def check(line, complaint):
        before, ended = contents(), command(*line.split())
        assert (ended.exit_code, complaint in ended.stderr) == (2, True), ended.stderr
        assert contents() == before

    return check


@pytest.mark.parametrize(
    "line",
    [
        "import C.zarr/mine.csv -o C.zarr",
        "import soft.csv -o C.zarr",
        "import C.zarr/mine.csv -o alias.zarr",
        "import C.zarr -o C.zarr",
        "ulam C.zarr/mine.csv -o C.zarr --boxes 2x2 --dt 1",
        "exponents alias.zarr -k 1 -o C.zarr",
        "sets C.zarr -n 2 -o T.zarr --csv C.zarr/zarr.json",
        "sets C.zarr -n 2 -o T.zarr --csv soft.csv",
        "sets C.zarr -n 2 -o T.zarr --csv T.zarr/zarr.json",
        "plot S.zarr -o soft.png",
    ],
)
def test_an_output_that_overlaps_an_input_is_refused(refused, line):
    shutil.copy("A.csv", "C.zarr/mine.csv")
    os.symlink("C.zarr/mine.csv", "soft.csv")
    os.symlink("S.zarr/zarr.json", "soft.png")
    os.symlink("C.zarr", "alias.zarr")
    refused(f"{line} --overwrite", "would overlap the input")


@pytest.mark.parametrize("source", ['"A.csv"', '"A.*"', '"."'])
@pytest.mark.parametrize("csv", ["A.csv", "hard.txt", "soft.txt", "p.toml"])
def test_a_pipeline_spares_its_inputs(refused, source, csv):
    os.link("A.csv", "hard.txt")
    os.symlink("A.csv", "soft.txt")
    Path("p.toml").write_text(f'folder="."\n[source]\nimport={source}\n[sets]\nn=2\ncsv="{csv}"')
    refused("run p.toml", "would overlap the input")


def test_functions_spare_the_store_behind_their_argument():
    with pytest.raises(so.InputError, match="overlap"):
        so.write_cocycle("C.zarr", so.open_cocycle("C.zarr")[:1], overwrite=True)
    os.symlink("S.zarr/zarr.json", "soft.png")
    with pytest.raises(so.InputError, match="overlap"):
        so.plot(so.coherent_sets("C.zarr", 2, out="S.zarr").isel(time=[0, 1]), "soft.png")
    assert len(so.open_cocycle("C.zarr")) == 3 and so.verify("S.zarr")["ok"]


def test_tables_and_pictures_are_not_written_through_hard_links():
    os.link("C.zarr/zarr.json", "sets.csv")
    os.link("S.zarr/zarr.json", "sets.png")
    so.plot(so.coherent_sets("C.zarr", 2, out="S.zarr", csv="sets.csv"), "sets.png")
    assert so.verify("C.zarr")["ok"] and so.verify("S.zarr")["ok"]
    assert Path("sets.csv").read_text().startswith("time,")
    assert Path("sets.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize("name", ["notes.txt", "labels/notes.txt", "inner/mode/zarr.json"])
def test_a_users_file_in_a_store_is_never_replaced_with_it(refused, command, name):
    mine = Path("S.zarr", name)
    mine.parent.mkdir(parents=True, exist_ok=True)
    mine.write_text("years")
    Path("S.zarr/.DS_Store").touch()
    refused("sets C.zarr -n 2 -o S.zarr --overwrite", f"{mine}, which streamosel did not write")
    so.append_cocycle("C.zarr", [A])
    refused("sets C.zarr -n 2 -o S.zarr", str(mine))  # extending replaces, too
    mine.unlink()
    assert command("sets", "C.zarr", "-n", 2, "-o", "S.zarr").exit_code == 0


@pytest.mark.parametrize(("store", "last"), [("C.zarr", A), ("new.zarr", A[1:])])
def test_nor_is_one_that_arrives_during_the_run(store, last):
    def matrices():
        Path(store, "notes.txt").write_text("years")
        yield last

    with pytest.raises(so.InputError, match=r"notes\.txt|square"):
        so.write_cocycle(store, matrices(), overwrite=True)
    assert Path(store, "notes.txt").read_text() == "years"


def test_appending_keeps_a_users_files():
    shutil.copy("A.csv", "C.zarr/blocks/mine.csv")
    assert len(so.import_matrices("C.zarr/blocks/mine.csv", "C.zarr", append=True)) == 4
    assert Path("C.zarr/blocks/mine.csv").is_file()


def test_a_store_is_not_given_a_files_name(refused, command):
    Path("p.toml").write_text('[source]\ngenerate="henon"\n[solve.exponents]\nk=1\nout="e.nc"')
    for line in ("exponents C.zarr -k 1 -o out.nc", "import A.csv -o out.MAT", "run p.toml"):
        refused(line, "would be a Zarr folder")
    os.rename("S.zarr", "old.nc")
    assert command("sets", "C.zarr", "-n", 2, "-o", "old.nc", "--overwrite").exit_code == 0
