"""A landscape in which some parcels have become the new habitat. Any study can run on it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ecotone.meshing.build import Mesher
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.parcels.land import ParcelledLand
from ecotone.meshing.survey import Survey

_DEGREES_ON_TRIANGLES = 3


class Converted:
    """Stands in for the `Landscape` that the parcels lie on, whose answers it gives but for habitats and meshes.

    taken: by parcel, whether it is converted; the last entry is for the land in no parcel.
    """

    def __init__(self, land: ParcelledLand, chosen: Sequence[int]) -> None:
        self.land, self.habitat_names = land, land.habitats
        self.taken = np.zeros(land.count + 1, dtype=bool)
        self.taken[list(chosen)] = True
        self.own_mesher = Mesher(Converted._mesh, survey=Converted._survey)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.land.landscape, name)

    def evaluated(self, *_: object) -> Self:
        return self

    @property
    def degrees(self) -> tuple[int, ...]:
        on_grid = self.land.rectilinear or not len(self.land.shapes)
        return tuple(each for each in self.land.landscape.degrees if on_grid or each <= _DEGREES_ON_TRIANGLES)

    def _mesh(self, fineness: Fineness) -> CoarseMesh:
        mesh = self.land.mesh(fineness)
        return replace(mesh, habitat=np.where(self.taken[mesh.parcel], self.land.new, mesh.habitat).astype(np.int32))

    def _survey(self) -> Survey:
        land, survey = self.land, replace(self.land.survey, habitats=self.land.habitats)
        if land.raster is None:
            return survey
        return replace(survey, raster=land.raster.repainted(land.cover_with(self.taken[land.labels]), land.habitats))
