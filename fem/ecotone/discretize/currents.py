"""Turns a drift whose components are rasters from the rasters' axes, such as east and north, to the mesh's."""

from dataclasses import dataclass

import numpy as np

from ecotone.errors import InputError
from ecotone.meshing.georeference import Georeference
from ecotone.model.expressions.scope import Raster
from ecotone.model.model import Model

_UNREMARKED = 0.5  # degrees


@dataclass(frozen=True)
class Current:
    """In one habitat: the `rasters` that give a drift its direction, and the `system` along whose axes they do."""

    habitat: str
    rasters: frozenset[str]
    system: str


def currents_of(model: Model, name: str, habitats: tuple[str, ...], georeference: Georeference | None) -> list[Current]:
    """Those that have to be turned. Raises InputError."""
    if georeference is None or georeference.crs is None:
        return []
    currents = []
    for habitat in habitats:
        along_x, along_y = (model.scope.rasters_in(part, habitat) for part in model.movement[name].drift(2))
        # One that both components use, as a depth, only scales them; unless all are so, as a speed and a bearing.
        directed = along_x ^ along_y if along_x - along_y and along_y - along_x else along_x & along_y
        if len(directed) < 2:
            continue
        from ecotone.meshing.maps.sampling import system_of

        rasters = {
            key: value
            for key, value in model.scope.definitions.items()
            if key in directed and isinstance(value, Raster)
        }
        systems = [system_of(raster, georeference, ("parameters", each, "raster")) for each, raster in rasters.items()]
        middle = _middle(georeference)
        if np.ptp([georeference.axes_of(system, middle) for system in systems], axis=0).max() > 1e-3:
            raise InputError.at(
                ("species", name, "drift"),
                f"takes its direction from the rasters {', '.join(rasters)}, whose axes point different ways. "
                "Export them in one coordinate system.",
            )
        if systems[0] not in (None, georeference.crs):
            currents.append(Current(habitat, frozenset(directed), str(systems[0])))
    return currents


def turning_notice(model: Model, name: str, habitats: tuple[str, ...], georeference: Georeference | None) -> str:
    """Empty, unless a species' drift is turned noticeably."""
    for current in currents_of(model, name, habitats, georeference) if model.movement[name].drifts else ():
        assert georeference is not None
        (across, _), (up, _) = georeference.axes_of(current.system, _middle(georeference))[0]
        if abs(angle := np.degrees(np.arctan2(up, across))) > _UNREMARKED:
            return (
                f"The drift of {name} is given along the axes of the rasters {' and '.join(sorted(current.rasters))}, "
                f"and was turned to the map's, by {abs(angle):.0f}° at its centre."
            )
    return ""


def _middle(georeference: Georeference) -> np.ndarray:
    """Of shape (1, 2), in the mesh's coordinates."""
    from ecotone.meshing.maps.coordinates import apply_affine

    rows, columns = np.array(georeference.shape)[:, None] / 2
    return georeference.from_file(apply_affine(georeference.transform, columns, rows))
