"""A model: species on a landscape, with named parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from ecotone.errors import InputError, Mistake, suggest
from ecotone.model.checks import model_mistakes
from ecotone.model.landscapes import AnyLandscape
from ecotone.model.parsing import canonical
from ecotone.model.records import EMPTY, Reader, Record, Table
from ecotone.model.scope import Parameter, Raster, Scope
from ecotone.model.species import Species


@dataclass(frozen=True, kw_only=True)
class Model(Record):
    """Species i in habitat a obeys du/dt = div(D grad u) + f(all densities, x, y, t).

    At the edge between habitats a and b the flux is continuous, and u_a = k u_b.
    """

    landscape: AnyLandscape
    species: Mapping[str, Species]
    parameters: Mapping[str, Parameter] = EMPTY

    @cached_property
    def scope(self) -> Scope:
        return Scope(self.parameters, self.species)

    @cached_property
    def geometry(self) -> AnyLandscape:
        """The landscape, with numbers in place of expressions."""
        return self.landscape.evaluated(self.scope.number, ("landscape",))

    @property
    def uses_rasters(self) -> bool:
        return any(isinstance(value, Raster) for value in self.parameters.values())

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        """Return the model with other parameter values. `r.poor` names one entry of a table by habitat."""
        if not values:
            return self
        parameters, reader = dict(self.parameters), Reader()
        for name, value in values.items():
            base, habitat = self.find_parameter(name)
            value = reader.read(Parameter, value, ("parameters", name))
            if habitat:
                old = parameters[base]
                value = Table({**(old if isinstance(old, Mapping) else {"default": old}), habitat: value})
                value = reader.read(Parameter, value, ("parameters", base))
            parameters[base] = value
        reader.finish()
        result = self.changed(parameters=Table(parameters))
        reader.add(Model.mistakes(result))
        reader.finish()
        return result

    def find_parameter(self, name: str) -> tuple[str, str]:
        """Split a name such as `r.poor` into the parameter, as it is written in the model, and the habitat."""
        base, _, habitat = name.partition(".")
        for written in self.parameters:
            if canonical(written) == canonical(base):
                known = self.landscape.habitat_names
                if habitat and known is not None and habitat not in (*known, "default"):
                    raise InputError(f"{name!r} names {habitat!r}, which is not a habitat. {suggest(habitat, known)}")
                return written, habitat
        raise InputError(f"{name!r} is not a parameter. {suggest(base, self.parameters)}")

    def mistakes(self) -> Iterator[Mistake]:
        landscape = self.landscape
        return model_mistakes(self, landscape.habitat_names, landscape.side_names, landscape.dimension)
