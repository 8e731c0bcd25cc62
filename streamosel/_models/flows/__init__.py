"""Analytic flows whose Ulam matrices ship as models."""

from collections.abc import Callable

from streamosel._building.recipe import Recipe
from streamosel._models.flows.bickley_jet import bickley_jet
from streamosel._models.flows.cylinder import cylinder
from streamosel._models.flows.double_gyre import double_gyre

FLOWS: dict[str, Callable[..., Recipe]] = {
    "cylinder": cylinder,
    "double-gyre": double_gyre,
    "bickley-jet": bickley_jet,
}
