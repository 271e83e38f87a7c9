"""Brings a table's places into the coordinates of the map's file."""

from dataclasses import replace

import numpy as np

from ecotone.discretize.elements.reaches import NEAR
from ecotone.discretize.elements.space import Space
from ecotone.discretize.sites import Sites
from ecotone.errors import InputError
from ecotone.meshing.georeference import Georeference
from ecotone.studies.fit.observations import Observations

_MOST_TURN = 0.05  # of a window's shorter side: how far its corners may move to set it upright on the map


def may_be_foreign(observations: Observations, crs: str | int | None) -> bool:
    """Of places in a plane: whether their system is given, or they could be longitudes and latitudes."""
    return crs is not None or bool((abs(observations.corners(2)) <= 360).all())


def on_the_map(observations: Observations, crs: str | int | None, sites: Sites, bounds: np.ndarray) -> Observations:
    """Without `crs`, places that miss the map as they stand and fall on it as degrees are degrees."""
    georeference, bounds = _where_on_earth(sites, bounds)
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


def _where_on_earth(sites: Sites, bounds: np.ndarray) -> tuple[Georeference | None, np.ndarray]:
    """With the bounds in the mesh's system. A river's mesh is measured along its reaches, so they give those."""
    channels = sites.coarse_mesh.channels if isinstance(sites, Space) else None
    if channels is None:
        return sites.georeference, bounds
    points = np.concatenate(channels.courses)
    margin = NEAR * channels.extent
    file, mesh = channels.systems
    return Georeference(mesh, file), np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])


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
