"""The reference cases of passage and connectivity, on meshes and on rasters."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine

import ecotone as e
from builders import cases

CASES = cases("passage")


def raster(folder, cover, names, side=(1.0, 1.0)):
    """A map whose lower left corner is the origin. Its cells hold 1 + the index of a name, or 0 for nodata."""
    cover, file = np.asarray(cover, "uint8"), Path(folder) / "cover.tif"
    profile = {"height": len(cover), "width": cover.shape[1], "count": 1, "dtype": "uint8", "nodata": 0}
    transform = Affine(side[0], 0, 0, 0, -side[1], len(cover) * side[1])
    with rasterio.open(file, "w", driver="GTiff", transform=transform, **profile) as opened:
        opened.write(cover, 1)
    return e.Map(file=file, habitats={name: number + 1 for number, name in enumerate(names)})


def mover(landscape, habitats, **species):
    """Each habitat's coefficients are parameters, and the species has births and deaths if the habitats do."""
    parameters = {key: {name: each[key] for name, each in habitats.items()} for key in next(iter(habitats.values()))}
    reaction = "(birth - death) * u" if "birth" in parameters else 0
    usual = {"diffusion": "diffusion", "affinity": "affinity", "reaction": reaction}
    return e.Model(landscape=landscape, parameters=parameters, species={"u": usual | species})


def patchy(case, folder=None):
    """The model, the releases, and the far side. The first patch is the habitat `target`.

    With a folder, a line becomes stripes of unit height on a raster.
    """
    p = CASES[case]["parameters"]
    habitats = {"target": p["habitats"][p["patches"][0][0]]} | p["habitats"]
    names, widths = ["target", *(name for name, _ in p["patches"][1:])], [width for _, width in p["patches"]]
    habitats = {name: habitats[name] for name in dict.fromkeys(names)}
    side, releases = "right", p["releases"]
    if CASES[case]["kind"] == "rings":
        discs = [e.Shape(habitat=n, disc=[0, 0, radius]) for n, radius in zip(names, np.cumsum(widths), strict=True)]
        landscape, side, releases = e.Plane(shapes=discs[::-1]), "rim", [[0.6 * r, 0.8 * r] for r in releases]
    elif folder:
        row = np.repeat([list(habitats).index(name) + 1 for name in names], (20 * np.array(widths)).astype(int))
        landscape, releases = raster(folder, [row] * 10, habitats, (0.05, 0.1)), [[x, 0.43] for x in releases]
    else:
        landscape = e.Line(patches=[{"habitat": n, "length": width} for n, width in zip(names, widths, strict=True)])
    boundary = p["boundary"] if isinstance(p["boundary"], str) else {"leak": p["boundary"]}
    return mover(landscape, habitats, boundary={side: boundary}), dict(zip("abcd", releases, strict=False)), side


def electrodes(case, folder=None):
    """The model and the two regions. With a folder, the checkerboard is a raster."""
    p = CASES[case]["parameters"]
    habitats = p["habitats"]
    if case == "eccentric":
        discs = {"field": [0, 0, p["outer"]], "inner": [p["offset"], 0, p["inner"]]}
        landscape = e.Plane(shapes=[e.Shape(habitat=name, disc=disc) for name, disc in discs.items()])
        return mover(landscape, habitats | {"inner": habitats["field"]}), ["inner", "rim"]
    if case == "checkerboard":
        squares = [e.Shape(habitat="wood", rectangle=[n, n, n + 1, n + 1]) for n in (0, 1)]
        plane = e.Plane(size=[2, 2], background="field", shapes=squares)
        landscape = raster(folder, np.kron([[1, 2], [2, 1]], np.ones((8, 8))), habitats) if folder else plane
        return mover(landscape, habitats), ["left", "right"]
    cover = [[list(habitats).index(letter) + 1 for letter in row] for row in p["cells"]]
    return mover(raster(folder, cover, habitats, (30, 30)), habitats), ["A", "B"]
