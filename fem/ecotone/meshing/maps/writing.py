"""Writes shapes with a table, for a GIS."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely


def write_layer(path: Path, shapes: Sequence[Any], rows: Sequence[Mapping[str, Any]], crs: str | None) -> None:
    """As a GeoPackage of polygons."""
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    values = [np.array(column, object if isinstance(column[0], str) else float) for column in columns.values()]
    path.unlink(missing_ok=True)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a map that names no coordinate system
        pyogrio.raw.write(
            path, shapely.to_wkb(shapes), values, list(columns),
            layer=path.stem, driver="GPKG", geometry_type="MultiPolygon", promote_to_multi=True, crs=crs,
        )  # fmt: skip
