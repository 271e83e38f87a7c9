"""Small scenarios that hold every kind of study between them, each in a folder with its files."""

import numpy as np

from commands import written
from rasters import ragged, saved

PATCHES = [{"habitat": "good", "length": 1.3}, {"habitat": "poor", "length": 0.9}]
LOGISTIC = {
    "diffusion": {"good": "D", "poor": 1.6},
    "reaction": "u * (r - effort - u)",
    "edges": [{"between": ["good", "poor"], "preference": "p"}],
    "initial": 0.1,
}
PARAMETERS = {"D": 0.7, "p": 0.6, "effort": 0.1, "r": {"good": 1.4, "poor": -0.3}}


def line(folder):
    """Its counts are any that rise and level off."""
    rows = [f"{t},{x},{(0.9 - 0.3 * x) / (1 + 6 * np.exp(-0.8 * t)):.3f}" for t in (1, 2, 4, 7) for x in (0.4, 1, 2)]
    (folder / "counts.csv").write_text("\n".join(["time,x,n", *rows]))
    parcels = [{"interval": [1.3 + 0.15 * n, 1.45 + 0.15 * n], "cost": 1 + 0.1 * n} for n in range(5)]
    unknowns = {"r.good": [0.2, 4], "D": [0.05, 5]}
    studies = {
        "simulate": {"kind": "simulate", "until": 3, "frames": 3},
        "steady": {"kind": "steady"},
        "modes": {"kind": "modes", "count": 2},
        "sensitivity": {"kind": "sensitivity"},
        "threshold": {"kind": "threshold", "parameter": "effort", "between": [0, 2]},
        "continuation": {"kind": "continuation", "parameter": "effort", "between": [0, 2]},
        "optimize": {"kind": "optimize", "of": {"kind": "steady"}, "maximize": "effort * total.u"}
        | {"over": {"effort": [0, 0.8]}},
        "design": {"kind": "design", "habitat": "good", "parcels": parcels, "budget": 2.5},
        "fit": {"kind": "fit", "data": "counts.csv", "observe": {"n": "u"}, "unknowns": unknowns, "starts": 2},
        "passage": {"kind": "passage", "from": {"nest": 0.2}, "to": "poor", "death": 0.4},
        "connectivity": {"kind": "connectivity", "between": ["left", "right"]},
        "sources": {"kind": "sources", "become": "poor"},
        "after": {"kind": "steady", "set": {"effort": 0.2}, "versus": "steady"},
        "formula": {"kind": "formula", "derived": {"speed": "2 * sqrt(D)"}},
    }
    landscape = {"kind": "line", "patches": PATCHES}
    return _written(folder, landscape, PARAMETERS, {"u": LOGISTIC}, studies)


def ring(folder):
    rival = {"diffusion": 1.2, "reaction": "v * (0.9 - v - 0.6 * u)"}
    studies = {
        "invasion": {"kind": "invasion", "invader": "u", "sweep": {"p": [0.4, 0.5, 0.7]}},
        "outcome": {"kind": "outcome", "reduction": "homogenized", "compare": True},
        "front": {"kind": "front", "invader": "u", "numerics": {"tolerance": 0.01}},
        "reduce": {"kind": "reduce", "reduction": "homogenized"},
        "evolution": {"kind": "evolution", "species": "u", "trait": "p", "between": [0.3, 0.9]},
    }
    landscape = {"kind": "periodic", "patches": PATCHES}
    return _written(folder, landscape, PARAMETERS, {"u": LOGISTIC, "v": rival}, studies)


def predators(folder):
    species = {
        "prey": {"diffusion": 0.7, "reaction": "prey * (1 - prey / (K * room) - hunter / (1 + prey))", "initial": 1},
        "hunter": {"diffusion": 1.3, "reaction": "hunter * (1.5 * prey / (1 + prey) - 0.6)", "initial": 0.5},
    }
    numerics = {"cell_size": 1, "tolerance": 0.01}
    studies = {
        "cycle": {"kind": "cycle", "numerics": numerics},
        "diagram": {"kind": "continuation", "parameter": "K", "between": [2, 2.6], "follow": "all"}
        | {"numerics": numerics},
    }
    return _written(
        folder, {"kind": "line", "patches": PATCHES}, {"K": 3, "room": {"good": 1.1, "poor": 0.9}}, species, studies
    )


def raster(folder):
    saved(folder, ragged((60, 48), grain=6))
    landscape = {"kind": "map", "file": "cover.tif", "habitats": {"wood": 1}, "other": "open"}
    species = {"diffusion": {"wood": 2e4, "open": 5e4}, "reaction": "u * (r - u)", "initial": 0.1}
    numerics = {"scheme": "volumes", "tolerance": 0.02}
    studies = {
        "growth": {"kind": "invasion", "numerics": numerics},
        "settled": {"kind": "steady", "numerics": numerics},
        "spread": {"kind": "simulate", "until": 2, "frames": 2, "numerics": numerics},
        "woods": {"kind": "sources", "regions": {"patches": "wood"}, "become": "open", "numerics": numerics},
        "links": {"kind": "connectivity", "between": ["left", "right"], "numerics": numerics},
    }
    return _written(folder, landscape, {"r": {"wood": 0.9, "open": -0.4}}, {"u": species}, studies)


def _written(folder, landscape, parameters, species, studies):
    return written(folder, {"landscape": landscape, "parameters": parameters, "species": species, "studies": studies})


SCENARIOS = (line, ring, predators, raster)
