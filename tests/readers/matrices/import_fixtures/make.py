"""Write these fixtures with each format's usual writer.

Run in this folder, with anndata and hdf5storage installed and Octave on the path. Matrix n of
each file is `test_import_formats.MATRICES[n]`.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import anndata
import h5py
import hdf5storage
import numpy as np
import scipy.sparse as sp

A = [np.array([[n, 0, 0.5], [0, 0, 0], [-1, 2 * n, 0.25]]) for n in (1, 2, 3, 4)]

OCTAVE = """
for n = 1:4
  A = [n 0 0.5; 0 0 0; -1 2*n 0.25];
  cells{n} = sparse(A); stack(:, :, n) = A; steps(n).A = A; steps(n).t = n;
end
wide = [cells{:}]; dt = 0.5; times = 0:4; note = 'four steps'; run.P = cells; run.dt = dt;
save -v7 octave_v7.mat cells stack wide steps run
save -v6 octave_v6.mat wide dt times note
save -v4 octave_v4.mat wide
save -ascii -double octave_ascii.mat A
save -text octave_text.mat A
save -hdf5 octave_hdf5.mat A
[i, j, value] = find(cells{4}); dlmwrite('octave_triplets.txt', [i j value], ' ');
"""

for old in Path().iterdir():
    if old.suffix in (".mat", ".h5", ".h5ad", ".txt", ".zip"):
        old.unlink()
subprocess.run(["octave-cli", "--eval", OCTAVE], check=True)

cells = np.empty((1, 4), dtype=object)
for n in range(4):
    cells[0, n] = A[n]
variables = {"cells": cells, "stack": np.stack(A, axis=2), "run": {"wide": np.hstack(A)}}
hdf5storage.savemat(
    "hdf5storage.mat", {**variables, "note": "four steps", "dt": 0.5}, store_python_metadata=False
)

anndata.AnnData(sp.csc_matrix(A[3])).write_h5ad("anndata.h5ad")
steps = {str(n + 8): (sp.csr_matrix if n % 2 else sp.csc_matrix)(A[n]) for n in range(4)}
with h5py.File("anndata_groups.h5", "w") as file:
    anndata.io.write_elem(file, "steps", steps)
with tempfile.TemporaryDirectory() as folder:
    anndata.AnnData(sp.csr_matrix(A[3])).write_zarr(f"{folder}/store")
    shutil.make_archive("anndata_zarr", "zip", f"{folder}/store")
