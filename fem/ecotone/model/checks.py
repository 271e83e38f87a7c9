"""Everything about a model that can be found wrong without a mesh."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ecotone.errors import InputError, Mistake, Place, nearest, suggest
from ecotone.model.landscapes import Landscape, Map, Network
from ecotone.model.parsing import canonical, is_name
from ecotone.model.records import BOUNDS, NonNegative, Number, Positive, Record, non_default
from ecotone.model.scope import DYNAMIC, SPACE, Raster, Scope, entry, no_entry
from ecotone.model.species import Leak, Species

if TYPE_CHECKING:
    from ecotone.model.model import Model

_WORDS = {"species": "a species", "t": "time", "raster": "a raster", "x": "x", "y": "y"}


def model_mistakes(
    model: "Model", habitats: tuple[str, ...] | None, sides: tuple[str, ...] | None, dimension: int | None
) -> Iterator[Mistake]:
    """Check a model against its landscape. What only the landscape's file can tell is None, and is not checked."""
    if not model.species:
        yield Mistake(("species",), "is empty; add a table such as [species.u].")
    yield from _name_mistakes(model)
    try:
        model.geometry  # noqa: B018 (evaluating it is the check)
    except InputError as error:
        yield from error.mistakes
    checker = _Checker(model.scope, habitats, sides, dimension, model.landscape)
    found = list(checker.growth(model.species, model.parameters))
    for name, species in model.species.items():
        if isinstance(species, Species) and isinstance(model.landscape, Network):
            found += checker.migration(("species", name), species, model.landscape.patch_names)
        elif isinstance(species, Species):
            found += checker.movement(("species", name), species)
    yield from (mistake for mistake in found if mistake not in checker.explained)


def species_mistakes(species: Mapping[str, Species], parameters: Mapping[str, Any]) -> Iterator[Mistake]:
    """What can be checked when there is no readable landscape."""
    checker = _Checker(Scope(parameters, species), None, None, None)
    yield from checker.growth(species, parameters)
    for name, each in species.items():
        if isinstance(each, Species) and each.diffusion is not None:
            yield from checker.movement(("species", name), each)


def unknown_name(place: Place, name: str, known: Iterable[str] | None, what: str) -> Iterator[Mistake]:
    if known is not None and name not in known:
        yield Mistake(place, f"{name!r} is not {what}. {suggest(name, known)}")


def evaluation_mistakes(place: Place, record: Record, scope: Scope) -> Iterator[Mistake]:
    """What is wrong with a record once its expressions are numbers."""
    try:
        record.evaluated(scope.number, place)
    except InputError as error:
        yield from error.mistakes


def _name_mistakes(model: "Model") -> Iterator[Mistake]:
    seen: dict[str, str] = {}
    for section, names in (("parameters", model.parameters), ("species", model.species)):
        for name in names:
            if not is_name(name):
                yield Mistake(
                    (section, name),
                    "cannot be used in an expression. Use letters, digits and _, and start with a letter.",
                )
            elif canonical(name) in seen:
                yield Mistake((section, name), f"is already a name in [{seen[canonical(name)]}]; rename one of them.")
            seen[canonical(name)] = section


class _Checker:
    def __init__(
        self,
        scope: Scope,
        habitats: tuple[str, ...] | None,
        sides: tuple[str, ...] | None,
        dimension: int | None,
        landscape: Landscape | None = None,
    ) -> None:
        self.scope, self.sides, self.dimension, self.landscape = scope, sides, dimension, landscape
        self.habitats = None if habitats is None else dict.fromkeys(habitats)
        # The gaps in tables that a misspelt habitat accounts for.
        self.explained: set[Mistake] = set()
        self.lacking = {0: SPACE, 1: frozenset({"y", "raster"})}.get(2 if dimension is None else dimension, frozenset())

    def growth(self, species: Mapping[str, Species], parameters: Mapping[str, Any]) -> Iterator[Mistake]:
        for name, value in parameters.items():
            if not isinstance(value, Raster | float):
                yield from self.by_habitat(("parameters", name), value, Number, SPACE | DYNAMIC, name)
        for name, each in species.items():
            if isinstance(each, Species):
                yield from self.by_habitat(("species", name, "reaction"), each.reaction, Number, SPACE | DYNAMIC)
                if each.initial is not None and not each.starts_steady:
                    yield from self._initial(("species", name, "initial"), each.initial)

    def _initial(self, place: Place, value: Any) -> Iterator[Mistake]:
        for mistake in self.by_habitat(place, value, NonNegative, SPACE):
            misspelt = mistake.place == place and isinstance(value, str) and nearest(value, ["steady"])
            yield Mistake(place, f"{value!r} is not known. Did you mean 'steady'?") if misspelt else mistake

    def by_habitat(
        self, place: Place, value: Any, bound: Any, allowed: frozenset[str], parameter: str | None = None
    ) -> Iterator[Mistake]:
        """Check a value in every habitat. A parameter is followed through its name, so that circles are seen."""
        if isinstance(value, Mapping) and self.habitats is not None:
            for key in value:
                if key != "default" and key not in self.habitats:
                    yield from unknown_name((*place, key), key, self.habitats, "a habitat of this landscape")
                    self.explained.add(Mistake(place, no_entry(nearest(key, self.habitats))))
        for habitat in self.habitats or self._likely_habitats(value):
            where = (*place, habitat) if isinstance(value, Mapping) and habitat in value else place
            try:
                written = entry(value, habitat)
                if isinstance(written, str):
                    needs = self.scope.needs(parameter if parameter and is_name(parameter) else written, habitat)
                    if wrong := needs - allowed:
                        raise InputError(f"{written!r} depends on {_WORDS[min(wrong)]}, which it may not.")
                    if wrong := needs & self.lacking:
                        raise InputError(f"{written!r} uses {_WORDS[min(wrong)]}, which this landscape does not have.")
                    if needs:
                        continue
                number = self.scope.number(written, habitat)
                holds, wanted = BOUNDS[bound]
                if not (math.isfinite(number) and holds(number)):
                    shown = f"{written!r} = {number:g}" if isinstance(written, str) else f"{number:g}"
                    raise InputError(f"is {shown}, but must be {wanted}.")
            except InputError as error:
                yield from error.located(where)
            if isinstance(value, float):
                break

    def _likely_habitats(self, value: Any) -> list[str]:
        """With no list of habitats: the table's own, or one, that every table of parameters has an entry for."""
        tables = [table for table in self.scope.definitions.values() if isinstance(table, Mapping)]
        keys = list(value) if isinstance(value, Mapping) else [*(key for table in tables for key in table), "default"]
        covered = [key for key in keys if all(key in table or "default" in table for table in tables)]
        return covered if isinstance(value, Mapping) else covered[:1]

    def movement(self, place: Place, species: Species) -> Iterator[Mistake]:
        if species.migration:
            yield Mistake((*place, "migration"), "is for networks; on this landscape use `diffusion`.")
        if species.diffusion is None:
            yield Mistake((*place, "diffusion"), "is missing; give a positive number, or a table by habitat.")
        elif isinstance(species.diffusion, tuple):
            yield from self._tensor(place, species)
        else:
            yield from self.by_habitat((*place, "diffusion"), species.diffusion, Positive, SPACE)
        if species.affinity is not None:
            yield from self.by_habitat((*place, "affinity"), species.affinity, Positive, frozenset())
        for index, edge in enumerate(species.edges):
            for habitat in edge.between:
                where = (*place, "edges", index, "between")
                yield from unknown_name(where, habitat, self.habitats, "a habitat of this landscape")
            yield from evaluation_mistakes((*place, "edges", index), edge, self.scope)
        yield from self._barriers((*place, "barriers"), species)
        by_side = species.boundary if isinstance(species.boundary, Mapping) else {"default": species.boundary}
        for side, boundary in by_side.items():
            where = (*place, "boundary", side) if by_side is species.boundary else (*place, "boundary")
            if self.landscape and self.landscape.endless and boundary != "reflecting" and side == "default":
                yield Mistake(where, "does not apply: a periodic landscape has no outer boundary. Remove it.")
            elif side != "default" and self.sides == () and not (self.landscape and self.landscape.endless):
                yield Mistake(
                    where,
                    "is not a side of this landscape, whose file names none. Name it there as a physical group, or "
                    'give one condition for the whole outline, as in boundary = "absorbing".',
                )
            elif side != "default":
                yield from unknown_name(where, side, self.sides, "a side of this landscape")
            if isinstance(boundary, Leak):
                yield from evaluation_mistakes(where, boundary, self.scope)

    def _barriers(self, place: Place, species: Species) -> Iterator[Mistake]:
        known = self.landscape.barriers if isinstance(self.landscape, Map) else {}
        for name, permeability in species.barriers.items():
            if known:
                yield from unknown_name((*place, name), name, known, "a barrier of this landscape")
            elif self.landscape is not None:
                yield Mistake(
                    (*place, name),
                    "is not a barrier of this landscape. A map names its lines, as in "
                    f'barriers = {{ {name} = "lines.gpkg" }}; elsewhere, give an edge a `permeability`.',
                )
            yield from self._permeability((*place, name), permeability)

    def _permeability(self, place: Place, value: Number) -> Iterator[Mistake]:
        try:
            if not 0 <= (number := self.scope.number(value)) < math.inf:
                yield Mistake(place, f"is {value!r} = {number:g}, but must be {BOUNDS[NonNegative][1]}.")
        except InputError as error:
            yield from error.located(place)

    def migration(self, place: Place, species: Species, patches: tuple[str, ...]) -> Iterator[Mistake]:
        for key in ("diffusion", "edges", "affinity", "boundary", "barriers"):
            if key in non_default(species):
                yield Mistake((*place, key), "does not apply on a network; describe movement with `migration`.")
        known = dict.fromkeys(patches)
        for index, route in enumerate(species.migration):
            for key, name in (("from", route.from_), ("to", route.to)):
                yield from unknown_name((*place, "migration", index, key), name, known, "a patch of this network")
            if isinstance(route.rate, str):
                yield from evaluation_mistakes((*place, "migration", index), route, self.scope)

    def _tensor(self, place: Place, species: Species) -> Iterator[Mistake]:
        where = (*place, "diffusion")
        try:
            (a, b), (c, d) = self.scope.tensor(species.diffusion).tolist()  # type: ignore
        except InputError as error:
            yield from error.located(where)
            return
        if self.dimension == 1:
            yield Mistake(where, "is a tensor, but the landscape is a line; give one number.")
        elif not (a > 0 and a * d > b * c and math.isclose(b, c, abs_tol=1e-9 * a)):
            yield Mistake(where, f"{[[a, b], [c, d]]} must be symmetric and positive definite.")
