"""Whether answers are right or flagged when the matrices themselves are inexact.

A run is right if every exponent, and every vector that is known, is within three of its errors of
the truth. It is flagged if its result holds a warning about the matrices.
"""

import argparse
import re
import warnings

import numpy as np
from inexact_systems import SYSTEMS

import streamosel as so

# Warnings of short or drifting data name no cause that lies in the matrices, and do not count.
ABOUT_MATRICES = re.compile(
    "errors of the matrices|relative error|minus infinity|does not close|max_step"
)


def score(system, seed):
    """Whether the run is right with finite errors, and whether it is flagged."""
    with warnings.catch_warnings(action="ignore", category=so.StreamoselWarning):
        try:
            result, exponents, vectors = system(np.random.default_rng(seed))
        except so.InputError as refusal:
            return False, "annihilates" in str(refusal)
    errors = result.exponent_error.values
    right = np.isfinite(errors).all() and (abs(result.exponents - exponents) <= 3 * errors).all()
    if vectors is not None:
        V, true = result.vectors.values, vectors / np.linalg.norm(vectors, axis=2, keepdims=True)
        sines = np.linalg.norm(V - true * (V * true).sum(axis=2, keepdims=True), axis=2)
        right = right and (sines <= 3 * result.vector_error).all()
    return bool(right), bool(ABOUT_MATRICES.search(result.attrs.get("warnings", "")))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the systems whose names hold this")
    parser.add_argument("--runs", type=int, default=40, help="for each system")
    arguments = parser.parse_args()
    print("| System | Right, with no warning | Flagged | Wrong, with no warning |")
    print("|---" * 4 + "|")
    for name, system in SYSTEMS.items():
        if arguments.only in name:
            right, flagged = np.transpose([score(system, seed) for seed in range(arguments.runs)])
            counts = (sum(right & ~flagged), sum(flagged), sum(~right & ~flagged))
            print(f"| {name} | {' | '.join(map(str, counts))} |", flush=True)


if __name__ == "__main__":
    main()
