"""Formats that a command does not read: how to know each, and how to convert it.

A reader first looks for its own formats. It then asks `other_format`, so that a sound file
of another kind is named, and not taken for a damaged one of ours.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from streamosel._errors import InputError
from streamosel._readers.text.lines import is_compressed, opened

Command = Literal["import", "ulam"]
HEAD_BYTES = 4096  # at the start of a file, by which its format is judged

READABLE: dict[Command, str] = {
    "import": "NumPy or SciPy .npy or .npz, Matrix Market, MATLAB .mat, HDF5, Zarr or a text table",
    "ulam": "NetCDF or Zarr, or for trajectories also Parquet or CSV",
}


@dataclass(frozen=True)
class Format:
    """`signature` matches the start of a file, once that is decompressed.

    The recipes say what to do for either command. Where one is empty, the refusal lists the
    formats that the command reads.
    """

    name: str
    signature: bytes
    for_import: str = ""
    for_ulam: str = ""

    def matches(self, head: bytes) -> bool:
        return re.match(self.signature, head, re.DOTALL) is not None

    def refusal(self, path: str | Path, command: Command) -> InputError:
        recipe = self.for_import if command == "import" else self.for_ulam
        recipe = recipe or f"Convert it to {READABLE[command]}."
        return InputError(f"{path} is {self.name}, which `{command}` does not read. {recipe}")


def _for_both(name: str, signature: bytes, recipe: str) -> Format:
    return Format(name, signature, recipe, recipe)


def _through_pandas(name: str, signature: bytes, reader: str) -> Format:
    recipe = f"Convert it in Python: `pandas.{reader}(path).to_csv('table.csv', index=False)`."
    return _for_both(name, signature, recipe)


_USE_ULAM = "For velocities or trajectories, use `streamosel ulam`."
_USE_IMPORT = (
    "If it holds matrices, use `streamosel import`. Otherwise put its arrays in an xarray Dataset, "
    "and give that to so.ulam."
)
_ZIP_MEMBER = rb"PK\x03\x04.{26}"  # followed by the name of the first file in the archive
_LINE = rb"[^\n]*\n"

NETCDF = Format(
    "a NetCDF file",
    rb"CDF[\x01\x02\x05]",
    f"{_USE_ULAM} For matrices, open it with xarray and pass them to write_cocycle.",
)
OCTAVE = Format(
    "in a format of Octave's own",
    rb"\s*(?i:# Created by Octave)|Octave-1-[LB]",
    "Save it again with `save -v7`.",
)
JULIA = Format(
    "a Julia JLD or JLD2 file",
    rb"HDF5-based Julia Data Format|Julia data file \(HDF5\)",
    "Its dense arrays can be read as plain HDF5, but are stored column by column: give --transpose "
    "to get them as Julia shows them. For any other matrix, or the other orientation, save it in "
    'Julia with `using MAT; matwrite("A.mat", Dict("A" => A))` and import that.',
)
_UNPACK = "Unpack it, and give the files that it holds."
TAR = _for_both("a tar archive", rb".{257}ustar(\0|  \0)", _UNPACK)
HDF5 = Format("an HDF5 file", rb"\x89HDF\r\n\x1a\n")
PARQUET = _through_pandas("a Parquet file", rb"PAR1[^\t\n\r -~]", "read_parquet")

# The first that matches is taken, so a special case comes before the general one.
_FORMATS = (
    TAR,
    NETCDF,
    OCTAVE,
    JULIA,
    PARQUET,
    Format("a NumPy file", rb"\x93NUMPY|" + _ZIP_MEMBER + rb"[^/\0]*\.npy", for_ulam=_USE_IMPORT),
    Format("a MATLAB file", rb"MATLAB \d\.\d MAT-file", for_ulam=_USE_IMPORT),
    Format("a Matrix Market file", rb"(?i)\s*%%?MatrixMarket", for_ulam=_USE_IMPORT),
    Format(
        "a Harwell-Boeing or Rutherford-Boeing file",
        _LINE + rb"[ \d]+\r?\n(?i:[rcpiq][suhzr][ae])[ \d]+\r?\n *\(",
        "Convert it in Python: `scipy.io.mmwrite('A.mtx', scipy.io.hb_read(path))`. If SciPy "
        "refuses it, as it does a symmetric one, use R: "
        "`Matrix::writeMM(Matrix::readHB(path), 'A.mtx')`.",
    ),
    Format(
        "a PETSc binary file",
        rb"(\0{4})?\0\x12\x7b[\x4e\x50]",  # the class of a vector or a matrix, in 32 or 64 bits
        "Convert it with petsc4py: `A = PETSc.Mat().load(PETSc.Viewer().createBinary(path)); "
        "scipy.sparse.save_npz('A.npz', scipy.sparse.csr_array(A.getValuesCSR()[::-1], A.size))`.",
    ),
    Format(
        "an R data file",
        rb"(RD[XAB][23]\n)?([XB]\n\0|B\n[\2\3]\0|A\n[23]\n\d{6}\n)",
        "Read it in R, with readRDS or load, and save each matrix A with "
        "`Matrix::writeMM(as(Matrix::Matrix(A), 'CsparseMatrix'), 'A.mtx')`.",
        "Read it in R, with readRDS or load, and save its table with "
        "`write.csv(table, 'tracks.csv', row.names = FALSE)`.",
    ),
    Format(
        "a Python pickle",
        rb"\x80[\x02-\x05]|\([dl]p\d+\n|c(numpy|scipy|copy_reg)[\w.]*\n_\w+\n",
        "Loading a pickle can run any code. If you trust this one, load it yourself and pass its "
        "matrices to so.write_cocycle.",
        "Loading a pickle can run any code. If you trust this one, load it yourself, and give "
        "so.ulam its Dataset, or save its table as CSV.",
    ),
    Format(
        "a GRIB file",
        rb".{0,200}GRIB.{3}[\x01\x02]",  # a bulletin's heading may come first
        "For velocities, convert it to NetCDF and use `streamosel ulam`.",
        "Install cfgrib, and convert it in Python: "
        "`xarray.open_dataset(path, engine='cfgrib').to_netcdf('flow.nc')`.",
    ),
    Format(
        "a HYSPLIT endpoints file",
        rb"[ \d]+\r?\n( *\S++ [ \d]++\r?\n)+ *\d+ +(FORWARD|BACKWARD)",
        for_ulam="Convert it in Python, where n counts the lines down to the one that names "
        r"PRESSURE or other diagnostics: `t = pandas.read_csv(path, sep=r'\s+', header=None, "
        "skiprows=n); time = pandas.to_datetime(t[[2, 3, 4, 5, 6]].astype(str).agg(' '.join, "
        "axis=1), format='%y %m %d %H %M'); pandas.DataFrame({'id': t[0], 'time': time, "
        "'lat': t[9], 'lon': t[10]}).to_csv('tracks.csv', index=False)`.",
    ),
    Format(
        "a LAGRANTO text file",
        rb"\s*Reference date +\d+_\d+ +/ +Time range",
        for_ulam=r"Convert it in Python: `t = pandas.read_csv(path, sep=r'\s+', "
        "skiprows=[0, 1, 3], na_values=[-999, -999.99]); t.assign(id=(t.time == t.time[0])"
        ".cumsum()).to_csv('tracks.csv', index=False)`. Then give --time-units hours.minutes.",
    ),
    _for_both(
        "an Excel or other office file",
        _ZIP_MEMBER + rb"(\[Content_Types\]|_rels/|docProps/|xl/|mimetype)|\xd0\xcf\x11\xe0",
        "Open it, and save the sheet as CSV.",
    ),
    Format(
        "a PyTorch file",
        _ZIP_MEMBER + rb"[^/\0]*/data\.pkl",
        "If you trust it, load it with torch.load and pass its matrices to so.write_cocycle.",
    ),
    _through_pandas("an Arrow or Feather file", rb"(ARROW1|FEA1)\0", "read_feather"),
    _for_both("a zip, 7z or RAR archive", rb"PK\x03\x04|PK\x05\x06|7z\xbc\xaf|Rar!\x1a", _UNPACK),
    _for_both(
        "compressed with Zstandard, LZ4 or compress",
        rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|\x1f\x9d",
        "Decompress it first.",
    ),
    Format("an HDF4 file", rb"\x0e\x03\x13\x01"),
    Format("an SQLite database or GeoPackage", rb"SQLite format 3\0"),
    Format("a shapefile", rb"\0\0\x27\x0a\0{20}"),
    Format("a picture or a PDF", rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*|%PDF-\d"),
    Format("a VTK file", rb"# vtk DataFile"),
    _for_both(
        "a web page",
        rb"(?i)\s*<(!doctype html|html)",
        "If it came from a download, open it to see why the server sent no data.",
    ),
    Format("an XML file, such as GPX or KML", rb"\s*<(\?xml|gpx|kml)"),
    Format("a JSON file or a printed list", rb'\s*(\[\s*[\[{]|\{\s*")'),
    _for_both(
        "a Git LFS pointer",
        rb"version https://git-lfs",
        "Fetch the data itself with `git lfs pull`.",
    ),
)


def head_of(path: str | Path) -> bytes:
    with opened(Path(path)) as stream:
        return stream.read(HEAD_BYTES)


def other_format(path: str | Path, command: Command) -> InputError | None:
    """The refusal of a file in any of the formats above. It is known to be none of the caller's."""
    head = head_of(path)
    if command == "ulam" and is_compressed(Path(path)):
        for own in (NETCDF, HDF5, PARQUET):
            if own.matches(head):
                name = "a NetCDF-4 or HDF5 file" if own is HDF5 else own.name
                return InputError(f"{path} is {name}, but compressed. Decompress it first.")
    return next((each.refusal(path, command) for each in _FORMATS if each.matches(head)), None)


def unknown_format(path: str | Path, command: Command) -> InputError:
    return InputError(
        f"{path} is in no format that `{command}` knows. Convert it to {READABLE[command]}. "
        "Raw binary numbers, as Fortran programs write them, can be read with numpy.fromfile."
    )


def netcdf_failure(path: str, error: OSError) -> InputError:
    """Why the NetCDF library could not open a file."""
    head = head_of(path)
    if not head:
        return InputError(f"{path} is empty. Copy it again, or leave it out.")
    if is_compressed(Path(path)) or not (NETCDF.matches(head) or HDF5.matches(head)):
        return other_format(path, "ulam") or InputError(
            f"{path} is not a NetCDF file. Convert it to NetCDF or Zarr, or leave it out."
        )
    return InputError(
        f"{path} cannot be read as NetCDF ({error.strerror or error}). If it is incomplete, copy "
        "it again. If it is plain HDF5, read it with h5py into an xarray Dataset, and give that."
    )
