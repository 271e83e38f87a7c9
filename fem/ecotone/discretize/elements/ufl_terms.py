"""A user's own term, which DOLFINx assembles on the cut mesh and UFL differentiates.

Each habitat has its own nodes along an edge, so a density there is an ordinary function with its true jumps.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl

from ecotone.discretize.elements import forms
from ecotone.discretize.elements.space import Space
from ecotone.discretize.kinetics import Densities, Kinetics
from ecotone.discretize.population import Population
from ecotone.discretize.sites import Sites
from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.model.species.forms import EVERYWHERE, split
from ecotone.model.species.influence import affects
from ecotone.model.species.keys import WeakTerm
from ecotone.parallel import anywhere, largest, together


class UflTerm:
    """A `Term` of the species `name`. Construction is collective."""

    def __init__(self, model: Model, name: str, written: WeakTerm, space: Space) -> None:
        if model.scope.dtype is complex:
            raise InputError("A term in UFL takes no complex step.")
        self.model, self.name, self.space = model, name, space
        others = {key: value for key, value in written.inputs.items() if value not in model.species}
        self._inputs = Kinetics(model, space, others) if others else None
        self._keys = tuple((key,) for key in others)
        # A mutant's term is written for its resident.
        self._symbols = {key: key for key in written.inputs.keys() - others.keys()} | {name: written.species}
        self._functions = space.functions
        self._values = {key: dolfinx.fem.Function(self._functions) for key in (*written.inputs, written.species, "")}
        self._values[""].x.array[:] = space.section
        geometry = self._functions.mesh.ufl_domain().ufl_coordinate_element()
        self._compiled = _compiled(written, self._functions.ufl_element(), geometry, np.ndim(space.section) > 0)
        with together(space.comm):
            self._load({}, 0.0)  # which reads any rasters
            compiled = {cause: self._compiled.derivative(key) for cause, key in sorted(self._symbols.items())}
            residual = self._compiled.residual if model.movement[name].responds(space.habitats) else None
        self._residual = residual and self._form(residual)
        self._derivatives = {cause: forms.LocalMatrix(self._form(each)) for cause, each in compiled.items() if each}
        self.causes: Sequence[str] = list(self._derivatives)

    def inflow(self, densities: Densities, time: float, clip: bool) -> tuple[np.ndarray, np.ndarray]:
        self._load(densities, time)
        return np.arange(len(self.space.weights)), dolfinx.fem.assemble_vector(self._residual).array.copy()

    def pattern(self, cause: str) -> tuple[np.ndarray, np.ndarray]:
        return self._derivatives[cause].rows, self._derivatives[cause].columns

    def derivatives(self, densities: Densities, time: float, clip: bool) -> Iterator[np.ndarray]:
        self._load(densities, time)
        return iter([-self._derivatives[cause].entries() for cause in self.causes if cause in densities])

    def gain(self, densities: Densities, time: float) -> float:
        """No total grows faster than what the best placed individual adds to it: the largest column sum."""
        if (own := self._derivatives.get(self.name)) is None:
            return 0.0
        self._load(densities, time)
        entries, weights = own.entries(), self.space.weights
        sums, sizes = (np.bincount(own.columns, each, len(weights)) for each in (entries, abs(entries)))
        return float(((sums - 1e-12 * sizes) / weights).max(initial=0))

    def added_to(self, population: Population, densities: Densities, time: float) -> Population:
        others = {name: density for name, density in densities.items() if name != self.name}
        self._require_rare(others, time)
        if (own := self._derivatives.get(self.name)) is None:
            return population
        gain = largest(self.space.comm, self.gain(others, time))
        # Nothing is known of how strong a drift it hides.
        return population.plus(own.rows, own.columns, -own.entries(), peclet=np.inf, gain=gain)

    def require_sound(self, densities: Densities, time: float) -> None:
        """A term that turns NaN ends the steps in any case."""

    def repeated(self, sites: Sites, copies: int, onward: np.ndarray) -> Any:
        return _Repeated(self, copies, onward)

    def _require_rare(self, others: Densities, time: float) -> None:
        """That the species arises only from itself, as far as this term goes."""
        if self._residual is None:
            return
        arises = self.inflow(others, time, False)[1].any()
        for cause, matrix in self._derivatives.items():
            if cause not in (self.name, *others) and affects(self.model, self.name, [cause]):
                arises |= matrix.entries().any()
        if anywhere(self.space.comm, arises):
            raise InputError.at(
                ("species", self.name, "terms"),
                f"moves or adds {self.name} where there is none, so {self.name} is never rare and has no growth rate. "
                f"Make the term vanish with {self.name}, or list it among the residents.",
            )

    def _load(self, densities: Densities, time: float) -> None:
        for name, key in self._symbols.items():
            self._values[key].x.array[:] = densities.get(name, 0.0)
        if self._inputs:
            for (key,), values in zip(self._keys, self._inputs(self._keys, {}, time), strict=True):
                self._values[key].x.array[:] = values

    def _form(self, compiled: Any) -> Any:
        regions, kinds = self._compiled.term.regions, dolfinx.fem.IntegralType
        domains: dict[Any, list[tuple[int, np.ndarray]]] = {}
        for kind, number in sorted({(i.integral_type(), i.subdomain_id()) for i in compiled.ufl_form.integrals()}):
            region = None if regions[number] == EVERYWHERE else regions[number]
            entities = self.space.cells_in(region) if kind == "cell" else self.space.facets_on(region).ravel()
            domains.setdefault(kinds[kind], []).append((number, entities.astype(np.int32)))
        coefficients = {each: self._values[key] for each, key in self._compiled.names.items() if key in self._values}
        spaces = [self._functions] * len(compiled.ufl_form.arguments())
        return dolfinx.fem.create_form(compiled, spaces, self._functions.mesh, domains, coefficients, {})


class _Compiled:
    """A term's forms on one element, each compiled when it is first wanted. In a river they are weighed by its area."""

    def __init__(self, written: WeakTerm, element: Any, geometry: Any, weighed: bool) -> None:
        self.term = split(written.function, element, geometry)
        test = self.term.rest.arguments()[0]
        section = ufl.Coefficient(test.ufl_function_space())
        self.names = self.term.names | {section: ""}
        self._weighing = {test: section * test} if weighed else {}
        self.derivative = functools.cache(lambda species: self._compile(self.term.derivative(species)))

    @functools.cached_property
    def residual(self) -> Any:
        return self._compile(self.term.rest)

    def _compile(self, form: Any) -> Any:
        return None if form.empty() else forms.compiled(ufl.replace(form, self._weighing))


def _compiled(written: WeakTerm, *kind: Any) -> _Compiled:
    """They are kept with the term, which lasts for one study: its function may give another form next time."""
    if kind not in written.compiled:
        written.compiled[kind] = _Compiled(written, *kind)
    return written.compiled[kind]


@dataclass
class _Repeated:
    """What time steps need of the term, in a row of copies of its tile. Past the ends it sees the last copy again."""

    tile: UflTerm
    copies: int
    onward: np.ndarray

    def __post_init__(self) -> None:
        self.causes, beyond = self.tile.causes, int(abs(self.onward).max(initial=0))
        copy = np.arange(-beyond, self.copies + beyond)[:, None] + self.onward
        self.sites = np.arange(len(self.onward)) * self.copies + copy.clip(0, self.copies - 1)
        self.inside = (copy >= 0) & (copy < self.copies)

    def _by_copy(self, densities: Densities) -> Iterator[Densities]:
        return ({name: density[sites] for name, density in densities.items()} for sites in self.sites)

    def inflow(self, densities: Densities, time: float, clip: bool) -> tuple[np.ndarray, np.ndarray]:
        return self.sites, self.inside * [self.tile.inflow(each, time, clip)[1] for each in self._by_copy(densities)]

    def pattern(self, cause: str) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self.tile.pattern(cause)
        return self.sites[:, rows].ravel(), self.sites[:, columns].ravel()

    def derivatives(self, densities: Densities, time: float, clip: bool) -> Iterator[np.ndarray]:
        by_cause = zip(*(self.tile.derivatives(each, time, clip) for each in self._by_copy(densities)), strict=True)
        for cause, entries in zip((each for each in self.causes if each in densities), by_cause, strict=True):
            yield (self.inside[:, self.tile.pattern(cause)[0]] * entries).ravel()

    def require_sound(self, densities: Densities, time: float) -> None:
        self.tile.require_sound(densities, time)
