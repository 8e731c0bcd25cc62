"""Lyapunov exponents, Oseledets vectors and coherent sets of cocycles, streamed from Zarr."""

import typing as _typing
from importlib import import_module as _import_module

from streamosel import _forks  # noqa: F401  (prepares for forks)
from streamosel._errors import InputError, RunError, StreamoselError, StreamoselWarning

__version__ = "0.4.0"

__all__ = [
    "Cocycle",
    "InputError",
    "RunError",
    "StreamoselError",
    "StreamoselWarning",
    "append_cocycle",
    "as_cocycle",
    "coherent_sets",
    "dichotomy_projector",
    "equivariance",
    "expansion_rate",
    "finite_time_exponents",
    "floquet_modes",
    "generate",
    "import_matrices",
    "info",
    "kaplan_yorke_dimension",
    "lyapunov_exponents",
    "lyapunov_vectors",
    "open_cocycle",
    "oseledets_vectors",
    "plot",
    "run_pipeline",
    "sacker_sell_spectrum",
    "subspace_angles",
    "tangent_cocycle",
    "to_grid",
    "true_vectors",
    "ulam",
    "ulam_from_flow",
    "vector_angles",
    "verify",
    "write_cocycle",
]

# Imported on first use, so that `streamosel --help` need not load NumPy.
_HOMES = {
    "Cocycle": "_store.cocycle",
    "append_cocycle": "_sources.iterables",
    "as_cocycle": "_store.inputs",
    "coherent_sets": "_analyses.sets",
    "dichotomy_projector": "_drivers.projector",
    "equivariance": "_analyses.diagnostics.checks",
    "expansion_rate": "_analyses.diagnostics.checks",
    "finite_time_exponents": "_analyses.diagnostics.rates",
    "floquet_modes": "_drivers.floquet",
    "generate": "_sources.gallery",
    "import_matrices": "_sources.readers",
    "info": "_store.inspection",
    "kaplan_yorke_dimension": "_analyses.diagnostics.rates",
    "lyapunov_exponents": "_drivers.exponents",
    "lyapunov_vectors": "_drivers.orthonormal",
    "open_cocycle": "_store.inputs",
    "oseledets_vectors": "_drivers.vectors",
    "plot": "_front.plots",
    "run_pipeline": "_front.pipeline",
    "sacker_sell_spectrum": "_drivers.spectrum",
    "subspace_angles": "_analyses.diagnostics.angles",
    "tangent_cocycle": "_sources.tangent",
    "to_grid": "_analyses.gridded",
    "true_vectors": "_sources.gallery.truth",
    "ulam": "_front.ulam",
    "ulam_from_flow": "_sources.ulam",
    "vector_angles": "_analyses.diagnostics.angles",
    "verify": "_store.inspection",
    "write_cocycle": "_sources.iterables",
}

# Type checkers read the same table as imports. They must not see `__getattr__`, or they would
# accept any name.
if _typing.TYPE_CHECKING:
    from streamosel._analyses.diagnostics.angles import subspace_angles, vector_angles
    from streamosel._analyses.diagnostics.checks import equivariance, expansion_rate
    from streamosel._analyses.diagnostics.rates import finite_time_exponents, kaplan_yorke_dimension
    from streamosel._analyses.gridded import to_grid
    from streamosel._analyses.sets import coherent_sets
    from streamosel._drivers.exponents import lyapunov_exponents
    from streamosel._drivers.floquet import floquet_modes
    from streamosel._drivers.orthonormal import lyapunov_vectors
    from streamosel._drivers.projector import dichotomy_projector
    from streamosel._drivers.spectrum import sacker_sell_spectrum
    from streamosel._drivers.vectors import oseledets_vectors
    from streamosel._front.pipeline import run_pipeline
    from streamosel._front.plots import plot
    from streamosel._front.ulam import ulam
    from streamosel._sources.gallery import generate
    from streamosel._sources.gallery.truth import true_vectors
    from streamosel._sources.iterables import append_cocycle, write_cocycle
    from streamosel._sources.readers import import_matrices
    from streamosel._sources.tangent import tangent_cocycle
    from streamosel._sources.ulam import ulam_from_flow
    from streamosel._store.cocycle import Cocycle
    from streamosel._store.inputs import as_cocycle, open_cocycle
    from streamosel._store.inspection import info, verify
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'streamosel' has no attribute {name!r}")
        return getattr(_import_module(f"streamosel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
