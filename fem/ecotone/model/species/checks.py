"""What can be wrong with how a species moves."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from ecotone.errors import InputError, Mistake, Place
from ecotone.model.checks import Checker, evaluation_mistakes, unknown_name
from ecotone.model.expressions.scope import SPACE, Scope
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.records import BOUNDS, NonNegative, Number, Positive, Table, non_default
from ecotone.model.species.keys import Barrier, Leak, Release, Species
from ecotone.model.species.movement import Movement


def movement_mistakes(movement: Movement, species: Species, checker: Checker) -> Iterator[Mistake]:
    place, scope, landscape = ("species", movement.name), checker.scope, checker.landscape
    if landscape is not None and landscape.well_mixed:
        yield from _migration_mistakes(species, scope, place, landscape.patch_names)
        return
    if species.migration:
        yield Mistake((*place, "migration"), "is for networks; on this landscape use `diffusion`.")
    yield from _diffusion_mistakes(movement, (*place, "diffusion"), checker)
    yield from _drift_mistakes(movement, species.drift, (*place, "drift"), checker)
    yield from _taxis_mistakes(movement, (*place, "taxis"), checker)
    yield from _term_mistakes(movement, (*place, "terms"), checker)
    if species.affinity is not None:
        yield from checker.by_habitat((*place, "affinity"), species.affinity, Positive, frozenset())
    for index, edge in enumerate(species.edges):
        for habitat in edge.between:
            where = (*place, "edges", index, "between")
            yield from unknown_name(where, habitat, checker.habitats, "a habitat of this landscape")
        yield from evaluation_mistakes((*place, "edges", index), edge, scope)
    yield from _barrier_mistakes(species, scope, (*place, "barriers"), checker.barriers)
    yield from _boundary_mistakes(species, scope, (*place, "boundary"), checker.sides, landscape)


def _diffusion_mistakes(movement: Movement, place: Place, checker: Checker) -> Iterator[Mistake]:
    if not movement.diffuses:
        yield Mistake(place, "is missing; give a number, or a table by habitat. A stage that stays put has 0.")
    yield from checker.by_habitat(place, movement.coefficient, NonNegative, SPACE | {"species"})
    if movement.isotropic:
        return
    try:
        (a, b), (c, d) = movement.tensor(2).tolist()
    except InputError as error:
        yield from error.located(place)
        return
    if checker.dimension == 1:
        yield Mistake(place, "is a tensor, but the landscape is a line; give one number.")
    elif not (a > 0 and a * d > b * c and math.isclose(b, c, abs_tol=1e-9 * a)):
        yield Mistake(place, f"{[[a, b], [c, d]]} must be symmetric and positive definite.")


def _barrier_mistakes(species: Species, scope: Scope, place: Place, known: tuple[str, ...] | None) -> Iterator[Mistake]:
    for name, value in species.barriers.items():
        where = (*place, name)
        if known == ():
            yield Mistake(
                where,
                "is not a barrier of this landscape. A map names its lines, as in "
                f'barriers = {{ {name} = "lines.gpkg" }}; elsewhere, give an edge a `permeability`.',
            )
        else:
            yield from unknown_name(where, name, known, "a barrier of this landscape")
        parts = [(where, value, math.inf)]
        if isinstance(value, Barrier):
            parts = [
                ((*where, "permeability"), value.permeability, math.inf),
                ((*where, "mortality"), value.mortality, 1),
            ]
        for key, written, most in parts:
            try:
                if not (0 <= (number := scope.number(written)) < math.inf and number <= most):  # type: ignore[arg-type]
                    wanted = "a share, from 0 to 1" if most == 1 else BOUNDS[NonNegative][1]
                    yield Mistake(key, f"is {written!r} = {number:g}, but must be {wanted}.")
            except InputError as error:
                yield from error.located(key)


def _boundary_mistakes(
    species: Species, scope: Scope, place: Place, sides: tuple[str, ...] | None, landscape: Landscape | None
) -> Iterator[Mistake]:
    written, endless = species.boundary, bool(landscape and landscape.endless)
    for side, boundary in written.items() if isinstance(written, Mapping) else [("default", written)]:
        where = (*place, side) if isinstance(written, Mapping) else place
        if endless and boundary != "reflecting" and side == "default":
            yield Mistake(where, "does not apply: a periodic landscape has no outer boundary. Remove it.")
        elif landscape and side in landscape.open_ends:
            yield Mistake(where, "does not apply: the patch on that side has no end. Remove it.")
        elif landscape and sides is not None and (cause := _without_points(side, boundary, sides, landscape)):
            yield Mistake(where, cause)
        elif side != "default" and sides == () and not endless:
            yield Mistake(
                where,
                "is not a side of this landscape, whose file names none. Name it there as a physical group, or "
                'give one condition for the whole outline, as in boundary = "absorbing".',
            )
        elif side != "default":
            yield from unknown_name(where, side, sides, "a side of this landscape")
        if isinstance(boundary, Leak):
            yield from evaluation_mistakes(where, boundary, scope)


def _without_points(side: str, boundary: Any, sides: tuple[str, ...], landscape: Landscape) -> str | None:
    """Why a condition would act nowhere, given the `sides` that the landscape has turned out to have."""
    if boundary == "reflecting" and side == "default":
        return None
    absent = side in (landscape.side_names or ()) and side not in sides
    if landscape.meshed_as == "river" and (absent or (side == "default" and not sides)):
        return (
            f"would act nowhere, since the river has no {side if absent else 'ends'}: its lines run on in a loop. "
            "Check their directions, or remove it."
        )
    if absent:
        return (
            f"would act nowhere, since no edge of the landscape runs along the {side} of its bounding box. "
            'Cut it straight with a `window`, or give the whole outline one condition, as in boundary = "absorbing".'
        )
    return None


def _migration_mistakes(species: Species, scope: Scope, place: Place, patches: tuple[str, ...]) -> Iterator[Mistake]:
    for key in ("diffusion", "edges", "affinity", "boundary", "barriers", "drift", "taxis", "terms"):
        if key in non_default(species):
            yield Mistake((*place, key), "does not apply on a network; describe movement with `migration`.")
    known = dict.fromkeys(patches)
    for index, route in enumerate(species.migration):
        for key, name in (("from", route.from_), ("to", route.to)):
            yield from unknown_name((*place, "migration", index, key), name, known, "a patch of this network")
        if isinstance(route.rate, str):
            yield from evaluation_mistakes((*place, "migration", index), route, scope)


def _drift_mistakes(movement: Movement, written: Any, place: Place, checker: Checker) -> Iterator[Mistake]:
    if written is None:
        return
    entries = (
        {(*place, key): each for key, each in written.items()} if isinstance(written, Mapping) else {place: written}
    )
    for where, velocity in entries.items():
        if checker.dimension == 1 and isinstance(velocity, tuple):
            yield Mistake(where, "has two components, but the landscape is a line; give one number.")
        elif checker.dimension == 2 and not isinstance(velocity, tuple) and velocity != 0:
            yield Mistake(where, "is one number, but the landscape has two dimensions; write [vx, vy].")
    components = movement.drift(2)
    yield from dict.fromkeys(each for part in components for each in checker.by_habitat(place, part, Number, SPACE))
    yield from _needs_diffusion(movement, components, place, checker)


def _taxis_mistakes(movement: Movement, place: Place, checker: Checker) -> Iterator[Mistake]:
    for index, taxis in enumerate(movement.taxis):
        yield from checker.by_habitat((*place, index, "strength"), taxis.strength, Number, SPACE | {"species"})
        where = (*place, index, "toward")
        yield from (found := list(checker.by_habitat(where, taxis.toward, Number, SPACE | {"species"})))
        if found or not checker.habitats:
            continue
        needs = frozenset().union(*(checker.scope.needs(taxis.toward, habitat) for habitat in checker.habitats))
        if "raster" in needs:
            yield Mistake(
                where,
                "uses a raster, which is level within each pixel and so has no gradient. Make rasters of its slopes "
                "along x and y, and give those as `drift`.",
            )
        elif not needs:
            yield Mistake(
                where,
                "is level within each habitat, and a jump exerts no pull. Use species, x or y; or, for a liking of "
                "one habitat over another, `affinity`.",
            )
        yield from _needs_diffusion(movement, [taxis.strength], (*place, index), checker)


def _term_mistakes(movement: Movement, place: Place, checker: Checker) -> Iterator[Mistake]:
    for term in movement.terms:
        for value in term.inputs.values():
            if value not in checker.scope.species:
                yield from checker.by_habitat(place, value, Number, SPACE)
        speeds = Table({"default": 0.0} | dict.fromkeys(term.moves_in, 1.0))
        yield from _needs_diffusion(movement, [speeds], place, checker)


def _needs_diffusion(movement: Movement, speeds: list[Any], place: Place, checker: Checker) -> Iterator[Mistake]:
    """Without any, edges and walls would gather individuals at infinite density."""
    scope = checker.scope
    for habitat in checker.habitats or ():
        with suppress(InputError):  # which has been reported
            if not movement.moves_in(habitat) and any(
                scope.needs(v, habitat) or scope.number(v, habitat) for v in speeds
            ):
                yield Mistake(
                    place, f"moves {movement.name} in {habitat!r}, where its diffusion is 0. Give it a little."
                )
                return


def release_mistakes(name: str, species: Species, checker: Checker) -> Iterator[Mistake]:
    """Whether its places are on the land is found on the mesh."""
    landscape = checker.landscape
    for number, release in enumerate(species.release):
        if not isinstance(release, Release) or landscape is None:
            continue
        place = ("species", name, "release", number)
        yield from evaluation_mistakes(place, release, checker.scope)
        if release.file is None or not isinstance(release.individuals, str):
            count = release.individuals if isinstance(release.individuals, str) else float(release.individuals)
            yield from checker.by_habitat((*place, "individuals"), count, NonNegative, frozenset())
        if landscape.well_mixed:
            yield from unknown_name((*place, "at"), str(release.at), landscape.patch_names, "a patch of this network")
        elif release.spread is None:
            yield Mistake((*place, "spread"), "is missing; give the standard deviation of the release, as a length.")
        elif isinstance(release.at, str):
            yield from checker.by_habitat((*place, "at"), release.at, Number, frozenset())
