"""A region's net outflow is what is born in it less what dies, since in the long run its numbers do not change."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ecotone.accuracy.estimate import Estimate
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.region_weights import Weighted, weighted
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.search import attractor
from ecotone.errors import InputError
from ecotone.meshing.maps.outlines import inner_points, of_area
from ecotone.model.landscapes.regions import Patches
from ecotone.parallel import summed, total
from ecotone.results.fields import Fields
from ecotone.results.result import Layer
from ecotone.studies.sources import Sources
from ecotone.studies.sources.losses import Losses, changed_lands
from ecotone.trees import Tree

_SPARSE = 0.1  # of the mean density: an emptier region's numbers are as accurate as that one's and no more
_BALANCED = 0.1  # of the turnover, likewise for a net outflow
_MOST_MARKED = 12  # as many as the figure names


def measure(level: Level, study: Sources) -> Measurement:
    view, model = level.view(), level.model
    discrete, sites, name = view.discrete, view.discrete.sites, study.species or next(iter(model.species))
    present = [habitat for habitat, area in zip(sites.habitats, sites.areas, strict=True) if area > 0]
    regions = weighted(discrete, name, study.regions_among(model.landscape.patch_names or present), ("regions",))
    if regions.sides or not regions.names:
        cause = f"has the side {regions.names[min(regions.sides)]}" if regions.sides else "gives no patch that large"
        raise InputError.at(("regions",), f"{cause}, so there is no land to ask about. Choose other regions.")
    found = attractor(level, view, model.species)
    if not found.stable:
        level.warn("The dynamics found no stable state. These numbers are of an unstable one.")
    density, production = found.densities[name].clip(0), found.production(view, name)
    killed = _road_deaths(view, found, name)

    whole, totals = total(sites.comm, sites.weights * density), summed(sites.comm, regions.weights @ density)
    sizes = np.maximum(totals, _SPARSE * whole * regions.sizes / sites.areas.sum())
    exports = _exports(view, found, name, regions) if killed else summed(sites.comm, regions.weights @ production)
    least = _BALANCED * discrete.scales.rate_scale * sizes
    values: Tree = {"whole": whole, "total": _by_name(regions, totals, sizes)}
    values |= {"export": _by_name(regions, exports, least)} | ({"road_deaths": killed} if killed else {})

    shapes = _shapes(discrete, regions)
    if study.become is not None:
        lands = changed_lands(
            level, discrete, regions, shapes, study.become, patches=isinstance(study.regions, Patches)
        )
        losses = Losses(level, view, found, name).of_all(lands, regions.names, sizes)
        values["loss"] = dict(zip(regions.names, losses, strict=True))
    table = _described(regions, shapes, sites.dimension)

    def fields() -> dict[str, Fields]:
        if not sites.dimension:
            return {}
        flux = sum(share * at.flux(name, densities) for share, at, densities, _ in found.moments(view))
        drawn = view.fields("density", "density", {name: density})
        drawn |= view.fields("production", "births less deaths", {name: production})
        drawn |= view.fields("flow", "net flow", {name: np.linalg.norm(flux, axis=0)})
        ranked = values["loss" if study.become else "export"].values()
        leaders = np.argsort([-each.value for each in ranked])[:_MOST_MARKED]
        marks = {regions.names[n]: (table["x"][n], table["y"][n]) for n in leaders if "y" in table}
        return {key: each.marked(marks) for key, each in drawn.items()}

    def layers() -> dict[str, Layer]:
        frame = sites.georeference
        return {"regions": Layer(shapes, frame.grid_crs)} if frame and shapes and sites.dimension == 2 else {}

    extras = {"species": name, "regions": table}
    return Measurement(discrete, values, extras, fields, found.negative(level.tolerance), layers=layers)


def _by_name(regions: Weighted, values: np.ndarray, least: np.ndarray) -> Mapping[str, Estimate]:
    rows = zip(regions.names, values.tolist(), np.maximum(abs(values), least).tolist(), strict=True)
    return {name: Estimate(value, scale) for name, value, scale in rows}


def _road_deaths(view: View, found: Attractor, name: str) -> float:
    rates = (share * at.population(name).deaths_on_lines() * now[name] for share, at, now, _ in found.moments(view))
    return total(view.discrete.comm, view.discrete.sites.weights * sum(rates))


def _exports(view: View, found: Attractor, name: str, regions: Weighted) -> np.ndarray:
    """Those who die on a road that runs round a region have left it."""
    sites, exports = view.discrete.sites, np.zeros(len(regions.names))
    for label in regions.labels(sites.weights, range(len(exports)), sites.comm):
        here = summed(sites.comm, np.bincount(label + 1, minlength=len(exports) + 1)[1:]) > 0
        exports[here] = summed(sites.comm, regions.weights @ found.production(view, name, label))[here]
    return exports


def _shapes(discrete: Discretisation, regions: Weighted) -> list[Any]:
    """In the coordinates that the user writes; none on a network or a river."""
    sites, count = discrete.sites, len(regions.names)
    if discrete.model.landscape.meshed_as in ("none", "river"):
        return []
    shapes = {number: of_area(area.shape, area.box) for number, area in regions.areas.items()}
    if rest := [number for number in range(count) if number not in shapes]:
        (label,) = regions.labels(sites.weights, rest, sites.comm)
        shapes = dict(enumerate(discrete.outlines(label, count))) | shapes
    return [shapes[number] for number in range(count)]


def _described(regions: Weighted, shapes: list[Any], dimension: int) -> Tree:
    points = inner_points(shapes).T.tolist() if shapes else []
    return {"name": regions.names, "area": regions.sizes.tolist(), **dict(zip("xy"[:dimension], points, strict=False))}
