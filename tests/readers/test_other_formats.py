"""A sound file in a format that is not read is named, and its recipe leads to the right answer."""

import gzip
import io
import pickle
import re
import struct
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import xarray as xr
from currents import drift

import streamosel as so

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")

A = np.array([[2.0, 1, 0], [0, 1, 3], [0, 0, 0.5]])
EAST = np.eye(3, k=-1)  # three boxes, one east in each step
STARTS = (np.arange(30) + 0.5) / 10


def zipped(*members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name in members:
            archive.writestr(name, "content")
    return buffer.getvalue()


def tarred(content):
    member = tarfile.TarInfo("inner")
    member.size = len(content)
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def harwell_boeing():
    scipy.io.hb_write(buffer := io.StringIO(), sp.csc_array(A))
    return buffer.getvalue().encode()


def hysplit():
    """Two steps of an hour, across midnight at the end of a year."""
    lines = [
        "     1     1",
        "    GDAS    19    12    31     0     0",
        f"{len(STARTS):6} FORWARD  OMEGA",
    ]
    lines += [f"    19    12    31    23   40.500{x:9.3f}   500.0" for x in STARTS]
    lines += ["     1 PRESSURE"]
    dates = ["19    12    31    23", "20     1     1     0", "20     1     1     1"]
    lines += [
        f"{n:6}     1    {date}     0     0{age:8.1f}   40.500{x + age:9.3f}    500.0    950.0"
        for age, date in enumerate(dates)
        for n, x in enumerate(STARTS, 1)
    ]
    return "\n".join([*lines, ""]).encode()


def lagranto():
    """Two steps of half an hour."""
    lines = ["Reference date 20200101_0000 / Time range      60 min", " "]
    lines += ["  time      lon     lat     p", "-" * 29]
    for x in STARTS:
        lines += [" ", *(f"{t:7.2f}{x + n:9.2f}   40.50   850" for n, t in enumerate((0, 0.3, 1)))]
    return "\n".join([*lines, ""]).encode()


R_SERIAL = b"X\n" + struct.pack(">3i", 3, 0x040301, 0x030500)
OTHERS = {
    "Harwell-Boeing": harwell_boeing(),
    "Rutherford-Boeing": harwell_boeing().replace(b"RUA", b"rua"),
    "PETSc": struct.pack(">4i", 1211216, 3, 3, 5) + bytes(60),
    "R data": gzip.compress(R_SERIAL),
    "R data file": gzip.compress(b"RDX3\n" + R_SERIAL),
    "pickle": pickle.dumps(A),
    "Python pickle": pickle.dumps(A, protocol=0),
    "GRIB": b"GRIB\0\0\0\2" + bytes(40),
    "GRIB file": b"HTXA50 KWBC 010000\r\r\nGRIB\0\1\0\1" + bytes(40),
    "HYSPLIT": hysplit(),
    "LAGRANTO": lagranto(),
    "Excel": zipped("[Content_Types].xml", "xl/workbook.xml"),
    "Excel or": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(40),
    "PyTorch": zipped("archive/data.pkl"),
    "Feather": b"ARROW1\0\0" + bytes(40),
    "zip": zipped("a.csv"),
    "tar": tarred(b"1,2\n3,4\n"),
    "tar archive": gzip.compress(tarred(b"1,2\n3,4\n")),
    "Zstandard": b"\x28\xb5\x2f\xfd" + bytes(40),
    "JSON": b"[[2, 1],\n [0, 1]]\n",
    "XML": b'<?xml version="1.0"?>\n<gpx>\n<trkpt lat="1" lon="2"/>\n</gpx>\n',
    "web page": b"<!DOCTYPE html>\n<p>Error 404</p>\n",
    "no format|not a NetCDF file|despite its name": struct.pack("<i9di", 72, *A.ravel(), 72),
}


def build(command, files, **options):
    if command == "import":
        return so.import_matrices(files, "c.zarr", **options)
    return so.ulam(files, "c.zarr", **{"boxes": "3x1", "dt": "1h", **options})


def refusal(command, files):
    with pytest.raises(so.InputError) as caught:
        build(command, files)
    return str(caught.value)


def follow_recipe(message, path, **names):
    libraries = {"scipy": scipy, "pandas": pd, "xarray": xr}
    exec(re.search(r"in Python[^`]*`(.*?)`", message)[1], {"path": path, **libraries, **names})


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", OTHERS)
def test_a_sound_file_is_named_whatever_it_is_called(name):
    drift().to_netcdf("a.nc")
    requests = [("import", [file]) for file in ("b", "b.mat", "b.npy")]
    requests += [("ulam", files) for files in (["b"], ["b.nc"], ["a.nc", "b"])]
    for command, files in requests:
        Path(files[-1]).write_bytes(OTHERS[name])
        message = refusal(command, files)
        assert re.search(rf"\b{files[-1]} is .*({name})", message), message
        assert not re.search("damaged|cut short|incomplete", message)


@pytest.mark.parametrize("command", ["import", "ulam"])
def test_an_archive_is_not_taken_for_its_first_file(command):
    """HDF5 would find a file's signature 512 bytes in, and read it alone."""
    drift().to_netcdf("flow.nc")
    Path("all.nc").write_bytes(tarred(Path("flow.nc").read_bytes()))
    assert "tar archive" in refusal(command, "all.nc")


def test_tables_that_begin_as_other_formats_do_are_still_read():
    np.savetxt("counts", 1000 * np.eye(40) + 100, "%d")
    assert build("import", "counts").dim == 40
    np.savetxt("named", A, header="PAR1 PAR2 PAR3", comments="")
    c = build("import", "named", layout="dense", overwrite=True)
    np.testing.assert_array_equal(c[0].toarray(), A)


def test_a_file_for_the_other_command_says_so():
    drift().to_netcdf("flow.nc")
    assert "streamosel ulam" in refusal("import", "flow.nc")
    sp.save_npz("A.npz", sp.csr_array(A))
    scipy.io.savemat("A.mat", {"A": A})
    scipy.io.mmwrite("A.mtx", A)
    for name in ("A.npz", "A.mat", "A.mtx"):
        assert "streamosel import" in refusal("ulam", name)


def test_compressed_netcdf_needs_decompressing_and_only_a_cut_file_is_incomplete():
    drift().to_netcdf("flow.nc")
    content = Path("flow.nc").read_bytes()
    Path("flow.nc.gz").write_bytes(gzip.compress(content))
    assert "Decompress it" in refusal("ulam", "flow.nc.gz")
    Path("cut.nc").write_bytes(content[: len(content) // 2])
    assert "incomplete" in refusal("ulam", "cut.nc")


@pytest.mark.parametrize("command", ["import", "ulam"])
def test_text_in_an_unknown_format_is_not_called_cut_short(command):
    Path("mesh").write_text("$Nodes\n1 0 0\n2 1 0\n$EndNodes\n1 2 3\n4 5 6\n7 8 9\n")
    message = refusal(command, "mesh")
    assert "format is not one that is read" in message and "cut short" not in message


def test_the_recipe_for_harwell_boeing():
    Path("a.rua").write_bytes(harwell_boeing())
    follow_recipe(refusal("import", "a.rua"), "a.rua")
    np.testing.assert_array_equal(build("import", "A.mtx")[0].toarray(), A)


@pytest.mark.parametrize("form", ["feather", "parquet"])
def test_the_recipe_for_a_data_frame(form):
    pytest.importorskip("pyarrow")
    rows, columns = A.nonzero()
    table = pd.DataFrame({"row": rows, "col": columns, "value": A[rows, columns]})
    getattr(table, f"to_{form}")("entries")
    follow_recipe(refusal("import", "entries"), "entries")
    np.testing.assert_array_equal(build("import", "table.csv")[0].toarray(), A)


@pytest.mark.parametrize(
    ("content", "options"),
    [(hysplit(), {}), (lagranto(), {"dt": "30min", "time_units": "hours.minutes"})],
)
def test_the_recipes_for_trajectory_models(content, options):
    Path("output").write_bytes(content)
    follow_recipe(refusal("ulam", "output"), "output", n=len(STARTS) + 4)
    c = build("ulam", "tracks.csv", region="0,3,40,41", **options)
    np.testing.assert_array_equal(c[0].toarray(), EAST)
    assert len(c) == 2


def test_a_julia_matrix_is_never_silently_transposed():
    h5py = pytest.importorskip("h5py")

    def save(value):
        with h5py.File("a.jld2", "w", userblock_size=512) as file:
            file["A"] = value
        with open("a.jld2", "r+b") as file:
            file.write(b"HDF5-based Julia Data Format, version 0.2.0\0")

    save(np.zeros((), [("m", "i8"), ("n", "i8")]))  # as a sparse matrix is, a struct
    with pytest.raises(so.InputError, match=r"Julia.*matwrite"):
        build("import", "a.jld2", transpose=True)
    save(A.T)
    assert re.search("Julia.*--transpose", refusal("import", "a.jld2"))
    assert "Julia" in refusal("ulam", "a.jld2")
    np.testing.assert_array_equal(build("import", "a.jld2", transpose=True)[0].toarray(), A)
