"""Which format a file is in, judged by its content."""

import struct
import zipfile
from pathlib import Path

from streamosel._errors import InputError
from streamosel._readers.matrices.tables.matrix_market import BANNER
from streamosel._readers.other_formats import JULIA, TAR, head_of, other_format, unknown_format
from streamosel._readers.text.lines import encoding_of, is_compressed
from streamosel._store.outputs.guard import is_zarr

NPY, NPZ, MATRIX_MARKET, TEXT = "NumPy .npy", "NumPy .npz", "Matrix Market", "text"
MATLAB, MATLAB_HDF5, HDF5, ZARR = "MATLAB", "MATLAB 7.3", "HDF5", "Zarr"
JLD = "Julia's HDF5"

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
# Endings that promise a format, so that other content is a fault and not a table.
_PROMISES = {".npy": NPY, ".npz": NPZ, ".h5": HDF5, ".hdf5": HDF5, ".h5ad": HDF5}
# A MATLAB 4 file has no signature, but begins with a code of four decimal digits, the first of
# which is at most 4.
_MATLAB_4_CODES = range(5000)


def format_of(path: Path) -> str:
    if path.is_dir():
        if is_zarr(path):
            return ZARR
        raise InputError(f"{path} is a folder, and not a Zarr store. Name the files to import.")
    head = head_of(path)
    if not head:
        raise InputError(f"{path} is empty. Save it again, or leave it out.")
    if binary := _binary_format(path, head):
        if is_compressed(path):
            raise InputError(f"{path} is a compressed {binary} file. Decompress it first.")
        return binary
    encoding = encoding_of(head)
    text = head.decode(encoding, errors="ignore").lstrip().lower() if encoding else ""
    promised = _PROMISES.get(path.suffix.lower())
    if text.startswith((BANNER, BANNER[1:])) and not promised:
        return MATRIX_MARKET
    if refusal := other_format(path, "import"):
        raise refusal
    if promised:
        raise InputError(f"{path} is not a {promised} file, despite its name. Save it again.")
    if encoding is None:
        raise unknown_format(path, "import")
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
        return NPZ if _may_hold_arrays(path) else None
    # The version is in bytes 124 to 127. The text before them says 7.0 in early files.
    if head.startswith(b"MATLAB 7.3 MAT-file") or head[124:128] in (b"\0\2IM", b"\2\0MI"):
        return MATLAB_HDF5
    has_hdf5 = any(head[offset:].startswith(_HDF5_MAGIC) for offset in (0, 512, 1024, 2048))
    if has_hdf5 and not TAR.matches(head):  # whose first file also begins at such an offset
        return JLD if JULIA.matches(head) else HDF5
    if head.startswith(b"MATLAB 5.0 MAT-file") or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return MATLAB
    is_binary_mat = path.suffix.lower() == ".mat" and encoding_of(head) is None
    return MATLAB if is_binary_mat and _begins_as_matlab_4(head) else None


def _may_hold_arrays(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except Exception:  # the reader of .npz says what is wrong with it
        return True


def _begins_as_matlab_4(head: bytes) -> bool:
    """Its code is followed by rows, columns, 0 or 1 for complex, and the length of a name."""
    for order in ("<", ">"):
        code, _, _, is_complex, name_length = struct.unpack(f"{order}5I", head[:20].ljust(20))
        if code in _MATLAB_4_CODES and is_complex in (0, 1) and 0 < name_length < len(head):
            return True
    return False
