"""Small rasters, and a species that lives on them."""

import numpy as np
import rasterio
from rasterio.transform import Affine

import ecotone as e

GRID = Affine(30, 0, 400_000, 0, -20, 300_000)
VOLUMES, ELEMENTS = e.Numerics(scheme="volumes"), e.Numerics(scheme="elements", tolerance=2e-4)
RATES = {"r": {"wood": 0.9, "open": -0.4}}


def saved(folder, values, transform=GRID, crs=None, name="cover.tif"):
    values = np.asarray(values)
    dtype, nodata = ("float64", None) if values.dtype.kind == "f" else ("uint8", 0)
    profile = {"height": len(values), "width": values.shape[1], "count": 1, "dtype": dtype, "nodata": nodata}
    with rasterio.open(folder / name, "w", driver="GTiff", transform=transform, crs=crs, **profile) as file:
        file.write(values.astype(dtype), 1)
    return folder / name


def ragged(shape, seed=1, holes=0.0, grain=3):
    random = np.random.default_rng(seed)
    coarse = [-(-count // grain) for count in shape]
    cover = np.where(random.random(coarse) < holes, 0, random.integers(1, 3, coarse))
    return cover.repeat(grain, 0).repeat(grain, 1)[: shape[0], : shape[1]]


def on(file, parameters=RATES, others=None, **species):
    usual = {"diffusion": {"wood": 2e4, "open": 5e4}, "affinity": {"wood": 3, "open": 1}, "reaction": "u * (r - u)"}
    landscape = e.Map(file=file, habitats={"wood": 1}, other="open")
    return e.Model(
        landscape=landscape, parameters=parameters, species={"u": e.Species(**usual | species), **(others or {})}
    )


def holds(result, key, true):
    value, error = result[key], result.error[key]
    assert result.converged, result.warnings
    assert abs(value - true) <= 3 * error
    assert error < 1.1e-3 * max(abs(true), 0.09)
