"""The arrays that stand in for the vectors of a result with `keep="factors"`.

They count steps as the sweep does, which for adjoint vectors is from the end. Only C follows the
result's own time axis. stores/README.md specifies them.
"""

from streamosel._store.results.result import SWEEP

R = f"{SWEEP}/R"
C = f"{SWEEP}/C"
BASES, BASIS_STEPS, BASIS_C = f"{SWEEP}/bases", f"{SWEEP}/basis_step", f"{SWEEP}/basis_C"
WHOLE, WHOLE_STEPS = f"{SWEEP}/vectors", f"{SWEEP}/vector_step"

# For whoever opens the store with xarray alone.
COMMENT = (
    "This store holds factors in place of vectors. Open it with streamosel.open_result, which "
    "recomputes the vectors from the cocycle."
)
