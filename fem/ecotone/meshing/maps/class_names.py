"""The names that a raster's attribute table gives to its values."""

from pathlib import Path
from xml.etree import ElementTree

import rasterio.shutil
from rasterio.io import MemoryFile

from ecotone.errors import InputError
from ecotone.meshing.maps.files import FILE, band_number, open_raster, readable
from ecotone.model.landscapes.sidecars import sidecars

_VALUE_USAGES = ("5", "3")  # GDAL's codes for the column of values, and for that of each class's least value


def class_names(file: Path, layer: str | int | None) -> dict[str, dict[float, str]]:
    """For each column of the table, its entry for each value."""
    with open_raster(file, FILE) as raster, MemoryFile(ext="vrt") as memory:
        number = band_number(raster, layer, ("landscape", "layer"))
        # Rasterio has no reader of attribute tables, but GDAL writes them into its description of a raster.
        rasterio.shutil.copy(raster, memory.name, driver="VRT")
        band = ElementTree.fromstring(memory.read().decode(errors="replace")).findall("VRTRasterBand")[number - 1]
    if (table := band.find("GDALRasterAttributeTable")) is not None:
        fields = table.findall("FieldDefn")
        rows = [[entry.text or "" for entry in row] for row in table.findall("Row")]
        columns = {field.findtext("Name", ""): [row[i] for row in rows] for i, field in enumerate(fields)}
        key = next((f.findtext("Name") for f in fields if f.findtext("Usage") in _VALUE_USAGES), "value")
        first, step = float(table.get("Row0Min", 0)), float(table.get("BinSize", 1))
        return _by_value(columns, key or "", [first + step * row for row in range(len(rows))])
    if categories := band.findall("CategoryNames/Category"):
        return {"category": {float(value): entry.text or "" for value, entry in enumerate(categories)}}
    for side in sidecars(readable(file, FILE)):
        if side.name.lower().endswith(".vat.dbf"):
            import pyogrio  # a second copy of GDAL, which few rasters need

            try:
                meta, _, _, entries = pyogrio.raw.read(side, read_geometry=False)
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError):
                raise InputError.at(FILE, f"its table {side.name} cannot be read. Export it again.") from None
            columns = {name: list(map(str, each)) for name, each in zip(meta["fields"], entries, strict=True)}
            return _by_value(columns, "value", [])
    return {}


def _by_value(columns: dict[str, list[str]], key: str, otherwise: list[float]) -> dict[str, dict[float, str]]:
    values = next((list(map(float, each)) for name, each in columns.items() if name.lower() == key.lower()), otherwise)
    return {name: dict(zip(values, each, strict=False)) for name, each in columns.items()}
