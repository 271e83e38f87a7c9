"""Results, parameters and habitats as pandas tables."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ecotone.model.model import Model
from ecotone.model.records import plain
from ecotone.model.units import units_of
from ecotone.notebook.subjects import Subject, as_model, chosen
from ecotone.output.data.tables import tables_of
from ecotone.results.paths import flattened
from ecotone.results.result import Result
from ecotone.results.units import unit_of

if TYPE_CHECKING:
    import pandas


def dataframe(subject: Subject, name: str | None) -> "pandas.DataFrame":
    """A result's has the unit of each column or quantity in `attrs["units"]`."""
    import pandas

    if not isinstance(subject, Result):
        tables: dict[str, Callable[[Model], Any]] = {"parameters": _parameters} if isinstance(subject, Model) else {}
        return pandas.DataFrame(chosen(tables | {"habitats": _habitats}, name, "table")(as_model(subject)))
    summary = {key: value for key, value in subject.summary().items() if key != "note"}  # text among the numbers
    found = tables_of(summary)
    name = name or ("series" if "series" in found and "sweep" not in found else next(iter(found), None))
    header, rows = chosen(found, name, "table")
    frame = pandas.DataFrame(rows, columns=header)
    paths = frame["quantity"] if name == "results" else header
    units = {path: unit_of(summary, f"{name}.{path}") or unit_of(summary, path) for path in paths}
    frame.attrs["units"] = {path: unit for path, unit in units.items() if unit}
    return frame


def _parameters(model: Model) -> Mapping[str, list[Any]]:
    values, labelled = dict(flattened(plain(model.parameters))), {"units": units_of(model, model.landscape.dimension)}
    units = [unit_of(labelled, f"parameters.{name}") for name in values]
    return {"parameter": list(values), "value": list(values.values()), "unit": units}


def _habitats(model: Model) -> Mapping[str, list[Any]]:
    from ecotone.scenario.inspection import inspect

    areas = inspect(model).areas
    return {"habitat": list(areas), "area": list(areas.values())}
