"""Reads the polygons that a study names as regions."""

import numpy as np
import shapely

from ecotone.errors import Place, suggest
from ecotone.meshing.georeference import Georeference
from ecotone.meshing.maps.layers import open_layer
from ecotone.model.landscapes.regions import Polygons


class Outline:
    """box: its lowest and its highest corner."""

    def __init__(self, shape: shapely.Geometry) -> None:
        self.shape, self.box = shape, np.reshape(shape.bounds, (2, 2))

    def holds(self, points: np.ndarray) -> np.ndarray:
        shapely.prepare(self.shape)
        return shapely.intersects_xy(self.shape, points[..., 0], points[..., 1])


def read_regions(wanted: Polygons, georeference: Georeference | None, place: Place) -> dict[str, Outline]:
    """In the coordinates of the map's file, by the value of the attribute, or else by number."""
    layer = open_layer(wanted.file, wanted.layer, "polygons", (*place, "file"))
    shapes, table = layer.read({"attribute": wanted.attribute})
    labels = range(1, len(shapes) + 1) if wanted.attribute is None else table[wanted.attribute]
    names = np.array([_word(label) for label in labels])
    if chosen := [_word(value) for value in wanted.values]:
        for value in chosen:
            if value not in names:
                advice = suggest(value, sorted(set(names.tolist())))
                raise layer.refusal(f"has no {wanted.attribute} = {value!r}. {advice}")
        kept = np.isin(names, chosen)
        shapes, names = shapes[kept], names[kept]
    shapes = layer.polygons_on(georeference, shapes, bend=True)
    kept = ~shapely.is_empty(shapes)
    shapes, names = shapes[kept], names[kept]
    flat = [value for value in chosen if value not in names]
    if flat or not len(shapes):
        which = f" with {wanted.attribute} = {flat[0]!r}" if flat else ""
        raise layer.refusal(f"holds no polygons{which}. Give points and lines an area first, as by a buffer in a GIS.")
    return {name: Outline(shapely.union_all(shapes[names == name])) for name in dict.fromkeys(names.tolist())}


def _word(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)
