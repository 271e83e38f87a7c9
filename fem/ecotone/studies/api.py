"""One function for each study. The keywords are the keys of the study in a scenario file.

All take `set`, `sweep`, `reduction`, `compare`, `derived` and `numerics`, and `comm`, the ranks that share the work
(all of them by default). All are collective, and raise InputError or ComputationError on every rank.
"""

from dataclasses import replace
from typing import Any

from ecotone.model import studies
from ecotone.model.model import Model
from ecotone.model.records import Reader
from ecotone.model.usage import unused_parameters
from ecotone.parallel import Comm
from ecotone.studies.results import Result
from ecotone.studies.run import run_study


def _ask(question: type[studies.Study], model: Model, comm: Comm | None, options: dict[str, Any]) -> Result:
    reader = Reader()
    study = reader.read(question, {"kind": question.kind, **options}, ())
    reader.finish()
    result = run_study(model, study, comm)
    # A scenario's other studies and its figures may be what a parameter is for.
    others = (each for key in ("studies", "figures") for each in getattr(model, key, {}).values())
    return replace(result, warnings=(*unused_parameters(model, [study, *others]), *result.warnings))


def simulate(model: Model, *, comm: Comm | None = None, **options: Any) -> Result:
    """Densities at `times`, or up to `until` in `frames`: `total`, `mean`, `probes` and `arrival_times`."""
    return _ask(studies.Simulate, model, comm, options)


def steady(model: Model, *, comm: Comm | None = None, **options: Any) -> Result:
    """The steady state of `species`: `total`, `mean`, `stable`, `cycles` and `leading_eigenvalue`."""
    return _ask(studies.Steady, model, comm, options)


def invasion(model: Model, *, comm: Comm | None = None, **options: Any) -> Result:
    """The `growth_rate` of a rare `invader` among `residents`; if periodic, its `speed` in `direction`."""
    return _ask(studies.Invasion, model, comm, options)


def outcome(model: Model, *, comm: Comm | None = None, **options: Any) -> Result:
    """Which of two `competitors` wins: `growth_rates` and `outcome`."""
    return _ask(studies.Outcome, model, comm, options)


def threshold(model: Model, *, comm: Comm | None = None, **options: Any) -> Result:
    """The `value` of `parameter`, `between` two bounds, at which the `invader` stops or starts to grow."""
    return _ask(studies.Threshold, model, comm, options)


def front(model: Model, *, comm: Comm | None = None, **options: Any) -> Result:
    """The nonlinear front of an `invader`: `speed`, `linear_speed` and `type`."""
    return _ask(studies.Front, model, comm, options)


def continuation(model: Model, *, comm: Comm | None = None, **options: Any) -> Result:
    """Steady states along `parameter`, `between` two values: `branch`, `points` and `stable_until`."""
    return _ask(studies.Continuation, model, comm, options)


def modes(model: Model, *, comm: Comm | None = None, **options: Any) -> Result:
    """The `count` slowest `decay_rates` of the movement of `species`."""
    return _ask(studies.Modes, model, comm, options)


def reduce(model: Model, *, comm: Comm | None = None, **options: Any) -> Result:
    """The model that a `reduction` gives: `diffusion`, `reaction`, `migration`, `equations` and `scenario`."""
    return _ask(studies.Reduce, model, comm, options)


def sensitivity(model: Model, *, comm: Comm | None = None, **options: Any) -> Result:
    """The `derivatives` of the `invader`'s growth rate in every parameter, and a map of where growth counts most."""
    return _ask(studies.Sensitivity, model, comm, options)


def formula(model: Model, *, comm: Comm | None = None, **options: Any) -> Result:
    """The `derived` quantities of the parameters alone."""
    return _ask(studies.Formula, model, comm, options)
