"""Spatial ecology on patchy landscapes, with densities that jump at habitat edges.

Only the names here are public. They load on first use, so that describing a model never starts DOLFINx.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ecotone.threads import use_one_thread, yield_when_crowded

# ruff: noqa: F401
if TYPE_CHECKING:  # The same names as in _PUBLIC, for editors, mypy and the API reference.
    from ecotone.errors import ComputationError, EcotoneError, InputError, Interrupted, OutputError
    from ecotone.model.landscapes import (
        Corridor,
        Line,
        Map,
        Mesh,
        Network,
        NetworkPatch,
        Patch,
        Periodic,
        Plane,
        Shape,
        ValueRange,
    )
    from ecotone.model.model import Model
    from ecotone.model.scope import Raster
    from ecotone.model.species import Edge, Leak, Migration, Species
    from ecotone.model.studies import Numerics, Range
    from ecotone.scenario.reading import Scenario, load
    from ecotone.scenario.running import run
    from ecotone.studies.api import (
        continuation,
        formula,
        front,
        invasion,
        modes,
        outcome,
        reduce,
        sensitivity,
        simulate,
        steady,
        threshold,
    )
    from ecotone.studies.results import Fields, Result

__version__ = "0.1.0"

_PUBLIC = {
    "errors": "ComputationError EcotoneError InputError Interrupted OutputError",
    "model.landscapes": "Corridor Line Map Mesh Network NetworkPatch Patch Periodic Plane Shape ValueRange",
    "model.model": "Model",
    "model.scope": "Raster",
    "model.species": "Edge Leak Migration Species",
    "model.studies": "Numerics Range",
    "scenario.reading": "Scenario load",
    "scenario.running": "run",
    "studies.api": "continuation formula front invasion modes outcome reduce sensitivity simulate steady threshold",
    "studies.results": "Fields Result",
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = sorted(_HOMES)

use_one_thread()
yield_when_crowded()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ecotone' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ecotone.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
