"""Which format a file is in, judged by its content."""

from pathlib import Path

from streamosel._errors import InputError
from streamosel._sources.readers.groups import netcdf_refusal, octave_refusal
from streamosel._sources.readers.matrix_market import BANNER
from streamosel._sources.text.lines import encoding_of, opened
from streamosel._store.guard import is_zarr

NPY, NPZ, MATRIX_MARKET, TEXT = "NumPy .npy", "NumPy .npz", "Matrix Market", "text"
MATLAB, MATLAB_HDF5, HDF5, ZARR = "MATLAB", "MATLAB 7.3", "HDF5", "Zarr"

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
# Endings that promise a format, so that other content is a fault and not a table.
_PROMISES = {".npy": NPY, ".npz": NPZ, ".h5": HDF5, ".hdf5": HDF5, ".h5ad": HDF5}


def format_of(path: Path) -> str:
    if path.is_dir():
        if is_zarr(path):
            return ZARR
        raise InputError(f"{path} is a folder, and not a Zarr store. Name the files to import.")
    with opened(path) as stream:
        head = stream.read(4096)
    if not head:
        raise InputError(f"{path} is empty. Save it again, or leave it out.")
    if binary := _binary_format(path, head):
        with open(path, "rb") as raw:
            if raw.read(len(head)) != head:
                raise InputError(f"{path} is a compressed {binary} file. Decompress it first.")
        return binary
    if promised := _PROMISES.get(path.suffix.lower()):
        raise InputError(f"{path} is not a {promised} file, despite its name. Save it again.")
    encoding = encoding_of(head)
    if encoding is None:
        raise InputError(
            f"{path} is in no format that can be imported. Use NumPy or SciPy .npy or .npz, "
            "Matrix Market, MATLAB .mat, HDF5, Zarr or text."
        )
    text = head.decode(encoding, errors="ignore").lstrip().lower()
    if text.startswith("# created by octave"):
        raise octave_refusal(path)
    if text.startswith((BANNER, BANNER[1:])):
        return MATRIX_MARKET
    if ".mtx" in map(str.lower, path.suffixes):
        raise InputError(
            f"{path} lacks the first line of a Matrix Market file, such as "
            "'%%MatrixMarket matrix coordinate real general'. Add it, or save the file again."
        )
    return TEXT


def _binary_format(path: Path, head: bytes) -> str | None:
    if head.startswith(b"\x93NUMPY"):
        return NPY
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return NPZ
    # The version is in bytes 124 to 127. The text before them says 7.0 in early files.
    if head.startswith(b"MATLAB 7.3 MAT-file") or head[124:128] in (b"\0\2IM", b"\2\0MI"):
        return MATLAB_HDF5
    if any(head[offset:].startswith(_HDF5_MAGIC) for offset in (0, 512, 1024, 2048)):
        return HDF5
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        raise netcdf_refusal(path)
    if head.startswith(b"MATLAB 5.0 MAT-file") or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return MATLAB
    # Version 4 has no signature.
    return MATLAB if path.suffix.lower() == ".mat" and encoding_of(head) is None else None
