"""Brings a table's places into the coordinates of the map's file."""

from dataclasses import replace

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.errors import InputError
from ecotone.meshing.georeference import Georeference
from ecotone.studies.fit.observations import Observations

_MOST_TURN = 0.05  # of a window's shorter side: how far its corners may move to set it upright on the map


def placed(observations: Observations, crs: str | int | None, level: Level) -> Observations:
    """Without `crs`, places that miss the map as they stand and fall on it as degrees are degrees. Collective."""
    landscape = level.model.landscape
    if not landscape.from_file:
        return observations
    in_plane = level.survey.dimension == 2 or landscape.meshed_as == "river"
    if crs is None and not (in_plane and (abs(observations.corners(2)) <= 360).all()):
        return observations
    georeference, bounds = level.discretise(level.model).where_on_earth(level.survey.bounds)
    if georeference is None or georeference.grid_crs is None:
        if crs is None:
            return observations
        raise InputError.at(("crs",), "is given, but the landscape has no coordinate system. Set landscape.crs too.")
    from ecotone.meshing.maps.foreign_places import DEGREES, in_map_system, share_on_map

    centres = observations.corners(2).mean(axis=1)
    if crs is None and share_on_map(centres, georeference, bounds):
        return observations
    system = DEGREES if crs is None else crs
    if share_on_map(in_map_system(centres, system, georeference), georeference, bounds):
        note = f"The places of {observations.file} miss the map as they stand, and were read as longitude and latitude."
        moved = _moved(observations, system, georeference)
        return moved if crs is not None else replace(moved, notes=(*moved.notes, note))
    if share_on_map(in_map_system(centres[:, ::-1], system, georeference), georeference, bounds):
        cause = "is on the map only with x and y exchanged. In `columns`, x is the longitude or the easting."
        raise observations.refusal(0, f"{list(observations.places[0])} {cause}")
    if crs is not None:
        cause = f"is not on the map if it is in {crs}. Check `crs`."
        raise observations.refusal(0, f"{list(observations.places[0])} {cause}")
    return observations


def _moved(observations: Observations, system: str | int, georeference: Georeference) -> Observations:
    """A window keeps its centre and the lengths of its sides, and so its area."""
    from ecotone.meshing.maps.foreign_places import in_map_system

    corners = observations.corners(2)
    centres, halves = corners.mean(axis=1), np.diff(corners, axis=1) / 2
    middles = centres[:, None] + halves * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    moved = in_map_system(middles, system, georeference)
    for number in np.flatnonzero(~np.isfinite(moved).all(axis=(1, 2)))[:1]:
        raise observations.refusal(number, f"{list(observations.places[number])} is no place in {system}. Correct it.")
    half_sides = (moved[:, 1:3] - moved[:, 3:]) / 2
    lengths = np.linalg.norm(half_sides, axis=2)
    askew = np.maximum(abs(half_sides[:, 0, 1]), abs(half_sides[:, 1, 0]))
    for number in np.flatnonzero(askew > 2 * _MOST_TURN * lengths.min(axis=1))[:1]:
        cause = "this window lies askew in the map's coordinate system. Give it in the map's own coordinates."
        raise observations.refusal(number, cause)
    boxes = np.hstack([moved[:, 0] - lengths, moved[:, 0] + lengths]).tolist()
    places = (tuple(box[: len(where)]) for box, where in zip(boxes, observations.places, strict=True))
    return replace(observations, places=tuple(places))
