"""Spatial ecology on patchy landscapes, with densities that jump at habitat edges.

Only the names here are public. They load on first use, so that describing a model never starts DOLFINx.
"""

import ast
import importlib
import inspect
import sys
from typing import TYPE_CHECKING

from ecotone.threads import use_one_thread, yield_when_crowded
from ecotone_mpi import choose_transport

# ruff: noqa: F401
if TYPE_CHECKING:  # The one list of public names: for editors, mypy and the API reference, and read below.
    from ecotone.accuracy.estimate import Estimate
    from ecotone.accuracy.level import Level
    from ecotone.accuracy.measurement import Measurement
    from ecotone.analysis.discrete_system import DiscreteSystem, discretise
    from ecotone.errors import ComputationError, EcotoneError, InputError, Interrupted, OutputError
    from ecotone.model.chance import Random
    from ecotone.model.events import Event
    from ecotone.model.expressions.scope import Raster
    from ecotone.model.kernels import Kernel
    from ecotone.model.landscapes.files import Map, Mesh, Overlay, ValueRange
    from ecotone.model.landscapes.lines import Line, Patch, Periodic
    from ecotone.model.landscapes.networks import Network, NetworkPatch
    from ecotone.model.landscapes.parcels import Parcel, Parcels
    from ecotone.model.landscapes.planes import Corridor, Plane
    from ecotone.model.landscapes.regions import Patches, Polygons
    from ecotone.model.landscapes.rivers import Reach, River
    from ecotone.model.landscapes.shapes import Shape
    from ecotone.model.model import Model
    from ecotone.model.questions.study import Numerics, Range, Study
    from ecotone.model.seasons import Season
    from ecotone.model.species.forms import Forms
    from ecotone.model.species.keys import Barrier, Edge, Leak, Migration, Release, Species, Taxis
    from ecotone.model.units import Units
    from ecotone.results.fields import Fields
    from ecotone.results.result import Key, Result
    from ecotone.scenario.reading import Scenario, load
    from ecotone.scenario.running import run
    from ecotone.studies.common import study_function
    from ecotone.studies.connectivity import ConnectivityResult, connectivity
    from ecotone.studies.continuation import ContinuationResult, continuation
    from ecotone.studies.cycle import CycleResult, cycle
    from ecotone.studies.design import DesignResult, design
    from ecotone.studies.establishment import EstablishmentResult, establishment
    from ecotone.studies.evolution import EvolutionResult, evolution
    from ecotone.studies.fit import FitResult, fit
    from ecotone.studies.formula import FormulaResult, formula
    from ecotone.studies.front import FrontResult, front
    from ecotone.studies.invasion import InvasionResult, invasion
    from ecotone.studies.modes import ModesResult, modes
    from ecotone.studies.optimize import OptimizeResult, optimize
    from ecotone.studies.outcome import OutcomeResult, outcome
    from ecotone.studies.passage import PassageResult, passage
    from ecotone.studies.reduce import ReduceResult, reduce
    from ecotone.studies.risk import RiskResult, risk
    from ecotone.studies.sensitivity import SensitivityResult, sensitivity
    from ecotone.studies.simulate import SimulateResult, simulate
    from ecotone.studies.sources import SourcesResult, sources
    from ecotone.studies.steady import SteadyResult, steady
    from ecotone.studies.threshold import ThresholdResult, threshold

__version__ = "0.2.0"

_HOMES = {
    name.name: line.module
    for guard in ast.parse(inspect.getsource(sys.modules[__name__])).body
    if isinstance(guard, ast.If)
    for line in guard.body
    if isinstance(line, ast.ImportFrom)
    for name in line.names
}
__all__ = sorted(_HOMES)

use_one_thread()
yield_when_crowded()
choose_transport()


if not TYPE_CHECKING:  # A type checker should refuse any other name.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'ecotone' has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
