"""Lyapunov exponents, Oseledets vectors and coherent sets of cocycles, streamed from Zarr."""

from importlib import import_module as _import_module

from streamosel._errors import InputError, RunError, StreamoselError, StreamoselWarning

__version__ = "0.2.0"

# Imported on first use, so that `streamosel --help` need not load NumPy.
_HOMES = {
    "Cocycle": "_store.cocycle",
    "append_cocycle": "_engine.build",
    "as_cocycle": "_store.inputs",
    "coherent_sets": "_analyses.sets",
    "dichotomy_projector": "_methods.projector",
    "equivariance": "_analyses.diagnostics.checks",
    "expansion_rate": "_analyses.diagnostics.checks",
    "finite_time_exponents": "_analyses.diagnostics.rates",
    "generate": "_sources.gallery",
    "import_matrices": "_sources.readers",
    "info": "_store.inspection",
    "kaplan_yorke_dimension": "_analyses.diagnostics.rates",
    "lyapunov_exponents": "_methods.exponents",
    "open_cocycle": "_store.inputs",
    "oseledets_vectors": "_methods.vectors",
    "plot": "_front.plots",
    "run_pipeline": "_front.pipeline",
    "to_grid": "_analyses.gridded",
    "true_vectors": "_sources.gallery.truth",
    "sacker_sell_spectrum": "_methods.spectrum",
    "subspace_angles": "_analyses.diagnostics.angles",
    "ulam": "_sources.ulam",
    "ulam_from_flow": "_sources.ulam",
    "vector_angles": "_analyses.diagnostics.angles",
    "verify": "_store.inspection",
    "write_cocycle": "_engine.build",
}

__all__ = ["InputError", "RunError", "StreamoselError", "StreamoselWarning", *_HOMES]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamosel' has no attribute {name!r}")
    return getattr(_import_module(f"streamosel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
