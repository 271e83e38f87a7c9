"""What a map shows beside its values: roads, overlays, releases, and the places that a study names."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ecotone.errors import InputError
from ecotone.meshing.georeference import Georeference
from ecotone.model.landscapes.files import Map, Mesh
from ecotone.model.landscapes.regions import Polygons
from ecotone.model.model import Model
from ecotone.model.questions.study import Study


@dataclass(frozen=True, eq=False)
class Feature:
    """In the coordinates that the user writes. It has points, lines or a habitat.

    role: "barrier", "side", "overlay", "release", "mark", or one of a study's `places`.
    points: of shape (points, dimension). lines: each of that shape. inside: where the name of an outline goes.
    """

    role: str
    name: str
    points: np.ndarray | None = None
    lines: Sequence[np.ndarray] = ()
    inside: np.ndarray | None = None
    habitat: str | None = None


def features_of(model: Model, study: Study | None, frame: Georeference | None, dimension: int) -> list[Feature]:
    """Of the model that the study is about, or of the landscape's own picture. Reads files, so call it on one rank."""
    found = list(_of_maps(model))
    if dimension == 2:
        found += _open_sides(model)
    if study is None or study.follows_time:
        found += _releases(model, frame, dimension)
    for role, name, where in study.places() if study else ():
        found += _of_place(model, role, name, where, frame, dimension)
    return found


def of_marks(marks: Mapping[str, Sequence[float]]) -> list[Feature]:
    return [feature for name, where in marks.items() for feature in _point_or_window("mark", name, where, 2)]


def _of_maps(model: Model) -> Iterator[Feature]:
    """What comes with an event says so in its name. An overlay with expressions is left out: a study may move it."""
    seen = set()
    for era in model.eras:
        landscape = era.model.geometry
        if isinstance(landscape, Map) and (landscape.barriers or landscape.overlays):
            from ecotone.meshing.maps.sketches import sketches_of_map

            for role, name, source, lines in sketches_of_map(landscape):
                is_fixed = role != "overlay" or source in era.model.landscape.overlays  # type: ignore[union-attr]
                if is_fixed and (name, source) not in seen:
                    seen.add((name, source))
                    yield Feature(role, name + f", from time {era.start:g}" * bool(era.start), lines=lines)


def _open_sides(model: Model) -> Iterator[Feature]:
    """The named sides of a gmsh file, such as a road, across which some species is lost."""
    if isinstance(landscape := model.geometry, Mesh):
        from ecotone.meshing.files.mesh_files import sides_of_mesh_file

        for name, facets in sides_of_mesh_file(landscape).items():
            if any(species.boundary_on(name) != "reflecting" for species in model.species.values()):
                yield Feature("side", name, lines=list(facets))


def _releases(model: Model, frame: Georeference | None, dimension: int) -> Iterator[Feature]:
    for name, species in model.species.items():
        for release in species.release:
            if release.file is None:
                yield from _of_place(model, "release", name, release.at, frame, dimension)
                continue
            from ecotone.meshing.maps.points import read_points

            with suppress(InputError):  # which a study that releases them reports
                yield Feature(
                    "release", name, read_points(release.file, release.layer, None, frame, dimension, ()).places
                )


def _of_place(
    model: Model, role: str, name: str, where: object, frame: Georeference | None, dimension: int
) -> list[Feature]:
    if isinstance(where, Polygons):
        from ecotone.meshing.maps.sketches import sketch_of_polygons

        lines, inside = sketch_of_polygons(where, frame)
        return [Feature(role, name, lines=lines, inside=inside)]
    try:
        numbers = [model.scope.number(each) for each in (where if isinstance(where, tuple) else (where,))]  # type: ignore[arg-type]
    except InputError:
        return [Feature(role, name, habitat=str(where))]
    return _point_or_window(role, name, numbers, dimension)


def _point_or_window(role: str, name: str, numbers: Sequence[float], dimension: int) -> list[Feature]:
    """Nothing for a place in a river's reach, which has other coordinates than its picture."""
    if len(numbers) not in (dimension, 2 * dimension):
        return []
    corners = np.reshape(numbers, (-1, dimension)).astype(float)
    if len(corners) == 1 or dimension == 1:
        return [Feature(role, name, corners)]
    (x0, y0), (x1, y1) = corners
    outline = np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1], [x0, y0]])
    return [Feature(role, name, lines=[outline], inside=corners.mean(axis=0))]
