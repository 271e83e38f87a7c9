"""Ordinary questions on a county's map, all with default numerics, in units of the peer's time for a growth rate."""

import argparse
import json
import math
import tempfile
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w

from maps import FREDERICK
from timing import HERE, Rows, Timing, best_of, ecotone, faster, has_module, peer

CORNERS = np.array([[1563690, 1965840], [1585440, 1986660]])
# By question: the most time that is wanted, and the results that are compared.
WANTED = {
    "growth": (0.25, "growth_rate"),
    "passage": (2, "reach"),
    "steady": (3, "total"),
    "threshold": (3, "value"),
    "outcome": (5, "growth_rates"),
    "release": (12, "total"),
    "connectivity": (10, "resistance"),
    "road-growth": (1, "growth_rate"),
    "road-steady": (5, "total"),
    "plant": (5, "growth_rate"),
    "rivals": (30, "total"),
    "year": (30, "total"),
    "harvest": (40, "branch"),
}
FOREST_200 = 52_300  # m², the area that about 200 forests have
WINDOW = np.array([[1569690, 1977840], [1571190, 1979340]])  # 50 by 50 cells, half of them forest


def by_cover(forest: object, elsewhere: object) -> dict:
    return {"forest": forest, "open": elsewhere}


def questions(folder: Path, file: Path, box: np.ndarray = CORNERS) -> dict[str, Path]:
    """Writes each one's scenario, with its places set within the box."""

    def at(east: float, north: float) -> list[float]:
        return (box[0] + np.array([east, north]) * (box[1] - box[0])).tolist()

    course = [at(0.2 + n / 80 + 0.04 * math.sin(n / 3), n / 40) for n in range(-1, 42)]
    feature = {"type": "Feature", "properties": {}, "geometry": {"type": "LineString", "coordinates": course}}
    system = {"type": "name", "properties": {"name": "EPSG:5070"}}
    (road := folder / "road.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "crs": system, "features": [feature]})
    )
    is_whole = box is CORNERS
    land = {"kind": "map", "file": str(file.resolve()), "crs": "EPSG:5070", "habitats": {"forest": [41, 42, 43]}}
    land |= {"other": "open"} | ({} if is_whole else {"window": box.ravel().tolist()})
    moving = {"diffusion": by_cover(2e4, 6e4), "affinity": by_cover(3, 1)}
    alone = moving | {"reaction": "u * (r - u)"}
    released = alone | {"initial": "exp(-((x - {})^2 + (y - {})^2) / 300^2)".format(*at(0.15, 0.6))}
    rivals = {"u": moving | {"reaction": "u * (r - u - 0.5 * v)"}, "v": moving | {"reaction": "v * (r - v - 0.7 * u)"}}
    stages = {
        "seed": moving | {"reaction": "3 * plant - 2 * seed"},
        "plant": {"diffusion": 0, "reaction": by_cover("0.5 * seed - plant * (0.3 + plant)", "-plant")},
    }
    fenced = {
        "landscape": land | {"barriers": {"road": str(road)}},
        "species": {"u": alone | {"barriers": {"road": 20}}},
    }
    year = [{"duration": 0.4, "set": {"r": by_cover(1.9, -0.5)}}, {"duration": 0.6, "set": {"r": by_cover(-0.4, -1)}}]
    walk = {"from": {"nest": at(0.3, 0.6)}, "to": [*at(0.35, 0.55), *at(0.4, 0.65)], "death": 0.1}
    if not is_whole:
        walk["to"] = [*at(0.5, 0.5), *at(0.6, 0.7)]  # on the cells' sides, which elements need
    asked = {
        "growth": ("invasion", {}, {}),
        "passage": ("passage", walk, {}),
        "steady": ("steady", {}, {}),
        "threshold": ("threshold", {"parameter": "r.forest", "between": [0, 1]}, {}),
        "outcome": ("outcome", {}, {"species": rivals}),
        "release": ("simulate", {"until": 50}, {"species": {"u": released}}),
        "connectivity": ("connectivity", {"between": {"patches": "forest", "min_area": 2e6 if is_whole else 2e4}}, {}),
        "road-growth": ("invasion", {}, fenced),
        "road-steady": ("steady", {}, fenced),
        "plant": ("invasion", {"invader": "plant"}, {"species": stages}),
        "rivals": ("steady", {}, {"species": rivals}),
        "year": ("cycle", {}, {"seasons": year}),
        "harvest": ("continuation", {"parameter": "r.forest", "between": [0.5, 0.3]}, {}),
    }
    for name, (kind, keys, other) in asked.items():
        usual = {"parameters": {"r": by_cover(0.5, -0.8)}, "landscape": land, "species": {"u": alone}}
        (folder / f"{name}.toml").write_text(tomli_w.dumps(usual | other | {"studies": {"s": {"kind": kind, **keys}}}))
    return {name: folder / f"{name}.toml" for name in asked}


def numbers(tree: object) -> list[float]:
    if isinstance(tree, dict):
        return [number for each in tree.values() for number in numbers(each)]
    return [number for each in tree for number in numbers(each)] if isinstance(tree, list) else [tree]


def apart(name: str, first: Timing, second: Timing) -> float:
    """The widest gap between two runs' results over the sum of their errors; of a branch, at its ends."""
    key, parts = WANTED[name][1], []
    for study in (first.studies["s"], second.studies["s"]):
        for tree in (study[key], study["error"][key]):
            parts.append(np.array(tree["total"]["u"])[[0, -1]] if key == "branch" else np.array(numbers(tree)))
    ours, our_errors, theirs, their_errors = parts
    return float((abs(ours - theirs) / (our_errors + their_errors + 1e-300)).max())


def county(options: argparse.Namespace) -> Rows:
    file = options.maps / FREDERICK
    if not has_module(options.python, "pyamg"):
        return
    unit = best_of(options.repeats, partial(peer, HERE / "peers/raster_scipy.py", ["growth", file], options.python))
    with tempfile.TemporaryDirectory() as folder:
        for name, path in questions(Path(folder), file).items():
            most = WANTED[name][0]
            ours = best_of(options.repeats if most <= 5 else 1, partial(ecotone, path))
            label = f"the peer's growth rate, against {name} in {ours.gigabytes:.1f} GB"
            yield (
                label,
                f"{unit.seconds:.3g} s",
                f"{ours.seconds:.3g} s",
                f"{ours.seconds / unit.seconds:.3g}",
                f"≤ {most}",
            )


def county_agreement(options: argparse.Namespace) -> Rows:
    """On a window of the map, the cells against elements, and on one rank against two that share them."""
    with tempfile.TemporaryDirectory() as folder:
        for name, path in questions(Path(folder), options.maps / FREDERICK, WINDOW).items():
            rough = {"tolerance": 0.05} if name == "connectivity" else {"tolerance": 5e-3}
            cells, shared = (ecotone(path, ranks=n, scheme="volumes", distribute="true", **rough) for n in (1, 2))
            elements = ecotone(path, scheme="elements", **rough)
            gaps = apart(name, cells, elements), apart(name, cells, shared)
            if max(gaps) > 3:
                raise SystemExit(f"The results of {name} differ by {max(gaps):.2g} times their errors.")
            yield name, *(f"{gap:.2g}" for gap in gaps)


def changes(options: argparse.Namespace) -> Rows:
    """The land manager's questions, in units of a steady state."""
    with tempfile.TemporaryDirectory() as folder:
        path = questions(Path(folder), options.maps / FREDERICK)["steady"]
        usual, steady = tomllib.loads(path.read_text()), best_of(options.repeats, partial(ecotone, path))
        scheme = {"overlays": [{"habitat": "open", "rectangle": [1567600, 1981700, 1568000, 1982100]}]}
        path.write_text(tomli_w.dumps(usual | {"studies": {
            "before": {"kind": "steady"}, "after": {"kind": "steady", "landscape": scheme, "versus": "before"}
        }}))  # fmt: skip
        both = best_of(options.repeats, partial(ecotone, path))
        after = both.studies["after"]
        change, error = (tree["change"]["total"]["u"] / after["total"]["u"] for tree in (after, after["error"]))
        yield faster(f"a steady state, against before and after ({change:.3%} ± {error:.3%})", steady, both, "≤ 2.5")
        study = {"kind": "sources", "regions": {"patches": "forest", "min_area": FOREST_200}, "become": "open"}
        path.write_text(tomli_w.dumps(usual | {"studies": {"s": study}}))
        losses = ecotone(path)
        yield faster(
            f"a steady state, against the loss with each of {len(losses.studies['s']['loss'])} forests",
            steady,
            losses,
            "≤ 15",
        )
