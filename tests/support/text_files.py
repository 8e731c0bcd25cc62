"""Importing tables that are given as text."""

import numpy as np

import streamosel as so


def import_texts(folder, *texts, **options):
    """Save each text as 0.csv, 1.csv, ..., and return the matrices that they give."""
    files = [folder / f"{n}.csv" for n in range(len(texts))]
    for file, text in zip(files, texts, strict=True):
        file.write_text(text, encoding="utf-8")
    cocycle = so.import_matrices(files, folder / "c.zarr", overwrite=True, **options)
    return np.array([matrix.toarray() for matrix in cocycle])
