"""Small GIS layers, with coordinates counted from a place in UTM zone 33."""

import json

import numpy as np
import shapely
from pyproj import Transformer

UTM, ORIGIN = "EPSG:32633", (500_000, 5_000_000)


def placed(shape, crs=UTM):
    transform = Transformer.from_crs(UTM, crs or UTM, always_xy=True).transform

    def move(points):
        return np.column_stack([*transform(*(points[:, :2] + ORIGIN).T), *points[:, 2:].T])

    return shapely.transform(shape, move, include_z=None)


def geojson(file, shapes, crs=UTM, **columns):
    """Lists of points stand for lines. With `crs=None`, the file names no system."""
    shapes = [shapely.LineString(shape) if isinstance(shape, list) else shape for shape in shapes]
    features = [
        {
            "type": "Feature",
            "properties": {name: values[index] for name, values in columns.items()},
            "geometry": None if shape is None else placed(shape, crs).__geo_interface__,
        }
        for index, shape in enumerate(shapes)
    ]
    system = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    file.write_text(json.dumps({"type": "FeatureCollection", "features": features, **system}))
    return file
