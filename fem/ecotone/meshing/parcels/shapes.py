"""Parcels as polygons: from a list, a GIS layer or a grid. On a line, an interval is a box of height 1."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import shapely

from ecotone.errors import InputError, Mistake
from ecotone.meshing.georeference import Georeference, reproject
from ecotone.model.landscapes.parcels import Parcel, Parcels

MOST_PARCELS = 250_000
_DISC_CORNERS = 128  # with the disc's area, so the outline is off by 2e-4 of the radius, inwards and outwards alike
_SLIVER = 1e-4  # of the smaller parcel: outlines that were digitised twice overlap a little
_MOST_REPORTED = 5


def listed(parcels: Sequence[Parcel], dimension: int) -> np.ndarray:
    """Raises InputError."""
    shapes = np.array([_polygon(parcel) for parcel in parcels], dtype=object)
    mistakes = []
    for index, parcel in enumerate(parcels):
        if (parcel.interval is None) == (dimension == 1):
            forms = "a line, give an `interval`" if dimension == 1 else "a plane, give a rectangle, disc or polygon"
            mistakes.append(Mistake(("parcels", index), f"does not fit: since the landscape is {forms}."))
        elif not shapes[index].is_valid or shapes[index].area == 0:
            advice = "List its corners once each, in order round its outline."
            mistakes.append(Mistake(("parcels", index, "polygon"), f"crosses itself or has no area. {advice}"))
    if mistakes := mistakes or list(overlaps(shapes, 1e-9)):
        raise InputError(mistakes)
    return shapes


def _polygon(parcel: Parcel) -> shapely.Polygon:
    if parcel.interval is not None:
        return shapely.box(float(parcel.interval[0]), 0, float(parcel.interval[1]), 1)
    if parcel.rectangle is not None:
        return shapely.box(*map(float, parcel.rectangle))
    if parcel.disc is None:
        return shapely.Polygon(np.array(parcel.polygon, dtype=float))
    (x, y, radius), step = map(float, parcel.disc), 2 * math.pi / _DISC_CORNERS
    corners = radius * math.sqrt(step / math.sin(step)) * np.exp(1j * step * (np.arange(_DISC_CORNERS) + 0.5))
    return shapely.Polygon(np.c_[x + corners.real, y + corners.imag])


def overlaps(shapes: np.ndarray, share: float = _SLIVER) -> Iterator[Mistake]:
    first, second = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    first, second = first[first > second], second[first > second]
    shares = shapely.area(shapely.intersection(shapes[first], shapes[second]))
    shares /= np.minimum(shapely.area(shapes[first]), shapely.area(shapes[second]))
    for at in np.flatnonzero(shares > share)[:_MOST_REPORTED]:
        yield Mistake(
            ("parcels", int(first[at])),
            f"overlaps parcel {second[at]}, in {100 * shares[at]:.3g}% of the smaller. Redraw one, or merge them.",
        )


def beyond(shapes: np.ndarray, bounds: np.ndarray) -> Iterator[Mistake]:
    """Of those that reach past a landscape's lowest or highest coordinates."""
    boxes, slack = shapely.bounds(shapes).reshape(-1, 2, 2)[..., : bounds.shape[1]], 1e-9 * np.ptp(bounds, axis=0)
    span = " to ".join(str([float(f"{each:.10g}") for each in corner]) for corner in bounds)
    for index in np.flatnonzero(((boxes < bounds[0] - slack) | (boxes > bounds[1] + slack)).any(axis=(1, 2))):
        yield Mistake(("parcels", int(index)), f"reaches outside the landscape, which spans {span}. Move or trim it.")


def grid(bounds: np.ndarray, sides: Sequence[float]) -> np.ndarray:
    """Boxes row by row from the lowest corner. The last of a row or column may be cut short."""
    counts = np.ceil(np.ptp(bounds, axis=0) / sides - 1e-9).clip(1)
    if counts.prod() > MOST_PARCELS:
        raise InputError.at(
            ("parcels", "cells"), f"makes {counts.prod():,.0f} cells; the limit is {MOST_PARCELS:,}. Use larger ones."
        )
    xs, ys, *_ = (
        *(
            np.append(low + side * np.arange(n), high)
            for low, high, side, n in zip(*bounds, sides, counts, strict=True)
        ),
        np.arange(2.0),
    )
    return shapely.box(xs[:-1], ys[:-1, None], xs[1:], ys[1:, None]).ravel()


def from_layer(source: Parcels, georeference: Georeference | None) -> tuple[np.ndarray, list[str | float | None]]:
    """For each feature, its area in the coordinates of the map's file, which may be empty, and its cost as written."""
    from ecotone.meshing.maps.layers import open_layer

    assert source.file is not None
    layer = open_layer(source.file, source.layer, "polygons", ("parcels", "file"))
    shapes, table = layer.read({"cost": source.cost})
    if not 0 < len(shapes) <= MOST_PARCELS:
        raise layer.refusal(f"has {len(shapes):,} features, but needs 1 to {MOST_PARCELS:,}.")
    shapes = layer.polygons_on(georeference, shapes, bend=False)
    if shapely.is_empty(shapes).all():
        raise layer.refusal("holds no polygons. Give points and lines an area first, as by a buffer in a GIS.")
    return shapes, [1.0] * len(shapes) if source.cost is None else table[source.cost].tolist()


def cost_of(index: int, value: str | float | None) -> float:
    try:
        if 0 <= (cost := float(value)) < math.inf:  # type: ignore[arg-type]
            return cost
    except (TypeError, ValueError):
        pass
    raise InputError.at(("parcels", "cost"), f"is {value!r} for feature {index} (from 0), but must be zero or more.")


def as_geojson(shapes: np.ndarray, properties: Sequence[dict[str, float]], crs: str | None) -> str:
    """In longitude and latitude, as RFC 7946 asks, unless their system or its datum is unknown."""
    with suppress(InputError):
        shapes = shapely.transform(shapes, lambda points: reproject(points, crs, "OGC:CRS84"))
    shapes = shapely.orient_polygons(shapes)
    features = [
        {"type": "Feature", "properties": each, "geometry": shapely.geometry.mapping(shape)}
        for shape, each in zip(shapes, properties, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})
