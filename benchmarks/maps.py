"""The workloads on real maps, which are not part of Ecotone."""

import argparse
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
import tomli_w

from timing import ECOTONE, HERE, Rows, best_of, ecotone, execute, faster, has_module, peer, within

FREDERICK = "nlcd_2016_frederick_md.tif"
# With its cells as squares of 30 m, from finer meshes.
FREDERICK_GROWTH, FREDERICK_TOTAL, FREDERICK_RESISTANCE = 0.48220, 1.1431e7, 9.23e-6
FOREST = {"habitats": {"good": [41, 42, 43]}, "crs": "EPSG:5070"}
STUDIES = {"invasion": {"kind": "invasion", "invader": "u"}, "simulate": {"kind": "simulate", "times": [2]}}
# file, the landscape's keys, and diffusion in good habitat (square metres a year)
OTHER_MAPS = (
    ("CLC12_D034_RGF_clipped.gpkg", {"habitats": {"good": [311, 312, 313]}, "attribute": "CODE_12"}, 2e5),
    ("affinities_2000.asc", {"habitats": {"good": {"from": 0.5}}, "crs": "EPSG:25833"}, 4e6),
    ("trafford_local_nature_reserves.geojson", {"habitats": {"good": []}, "margin": 500}, 2e3),
)


def scenario(
    folder: str, file: Path, keys: dict, diffusion: float = 2e4, studies: dict = STUDIES, affinity: float = 3, **more
) -> Path:
    """Two competitors that move alike."""
    movement = {"diffusion": {"good": diffusion, "matrix": 3 * diffusion}, "affinity": {"good": affinity, "matrix": 1}}
    movement |= more
    data = {
        "parameters": {"r": {"good": 0.5, "matrix": -0.8}, "start": {"good": 0.3, "matrix": 0.1}},
        "landscape": {"kind": "map", "file": str(file.resolve()), "other": "matrix", **keys},
        "species": {
            "u": {**movement, "reaction": "u * (r - u - 0.5 * v)", "initial": "0.2 * start"},
            "v": {**movement, "reaction": "v * (r - v - 1.2 * u)", "initial": "start"},
        },
        "studies": studies,
    }
    (path := Path(folder) / f"{file.stem}.toml").write_text(tomli_w.dumps(data))
    return path


def mirrored(folder: str, file: Path, down: int, across: int) -> Path:
    """So many copies of the map, each the mirror image of its neighbours, which leaves the growth rate as it is."""
    with rasterio.open(file) as raster:
        values, profile = raster.read(1), raster.profile
    values = np.pad(values, [(0, (down - 1) * len(values)), (0, (across - 1) * values.shape[1])], "symmetric")
    shape = {"height": len(values), "width": values.shape[1], "blockxsize": values.shape[1]}
    with rasterio.open(path := Path(folder) / f"mirrored-{down}-{across}.tif", "w", **profile | shape) as raster:
        raster.write(values, 1)
    return path


def raster(options: argparse.Namespace) -> Rows:
    file, best = options.maps / FREDERICK, partial(best_of, options.repeats)
    with tempfile.TemporaryDirectory() as folder:
        path = scenario(folder, file, FOREST)
        for study, name, true, target in (
            ("invasion", "growth", FREDERICK_GROWTH, "≥ 4"),
            ("simulate", "simulate", FREDERICK_TOTAL, "≥ 4"),
        ):
            ours = within(best(partial(ecotone, path, only=study)), true, 1e-3)
            if has_module(options.python, "pyamg"):
                theirs = best(partial(peer, HERE / "peers/raster_scipy.py", [name, file], options.python))
                yield faster(f"raster {name}, against SciPy with PyAMG", ours, within(theirs, true, 1e-3), target)
            yield f"raster {name}: memory", f"{ours.gigabytes:.2f} GB", "", "", "< 0.7 GB"
        studies = STUDIES | {
            "simulate": {"kind": "simulate", "until": 2},
            "map": {"kind": "sensitivity", "invader": "u"},
        }
        command, seconds = [*ECOTONE, "run", str(scenario(folder, file, FOREST, studies=studies))], []
        for name, *flags in (("bare", "--no-plots"), ("out",)):
            start = time.perf_counter()
            execute([*command, "--out", f"{folder}/{name}", *flags])
            seconds.append(time.perf_counter() - start)
        yield "growth, 21 frames and a sensitivity map, to the report", f"{seconds[1]:.3g} s", "", "", "< 30 s"
        yield "of which the figures and the report", f"{seconds[1] - seconds[0]:.3g} s", "", "", "< 10 s"
        yield "that report", f"{Path(folder, 'out/report.html').stat().st_size / 1e6:.1f} MB", "", "", "< 10 MB"


def raster_drift(options: argparse.Namespace) -> Rows:
    """A current that carries individuals a third of their yearly spread, and one that carries them as far."""
    with tempfile.TemporaryDirectory() as folder:

        def growth(**movement: object):
            path = scenario(folder, options.maps / FREDERICK, FOREST, **movement)
            return best_of(options.repeats, partial(ecotone, path, only="invasion"))

        still = growth()
        for drift in ([40, -25], [120, -75]):
            yield faster(f"growth in still air, against a drift of {drift} m a year", still, growth(drift=drift), "≤ 3")


def large_raster(options: argparse.Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as folder:

        def growth(copies: int, ranks: int, repeats: int):
            path = scenario(folder, mirrored(folder, options.maps / FREDERICK, copies, copies), FOREST)
            return within(
                best_of(repeats, partial(ecotone, path, only="invasion", ranks=ranks)), FREDERICK_GROWTH, 1e-3
            )

        small, one, two = (growth(*size, options.repeats) for size in ((1, 1), (4, 1), (4, 2)))
        yield faster("growth on 0.5 million cells, against 8 million", small, one, "≤ 20")
        yield "8 million cells: memory", f"{one.gigabytes:.2f} GB", "", "", "< 2.5 GB"
        yield faster("8 million cells on two ranks, against one", two, one, "≥ 1.6")
        huge = growth(8, 1, 1)
        yield "32 million cells", f"{huge.seconds:.3g} s", f"{huge.gigabytes:.1f} GB", "", ""


def resistance(options: argparse.Namespace) -> Rows:
    """The mean over the 45 pairs of the 10 largest forests."""
    file, best = options.maps / FREDERICK, partial(best_of, options.repeats)
    links = {"kind": "connectivity", "species": "u", "between": {"patches": "good", "min_area": 1.9e6}}
    with tempfile.TemporaryDirectory() as folder:
        path = scenario(folder, file, FOREST, studies={"links": links}, affinity=12)
        ours = best(partial(ecotone, path, tolerance=0.05))
    mean = np.sum([list(row.values()) for row in ours.studies["links"]["resistance"].values()]) / 90
    within(replace(ours, answer=mean), FREDERICK_RESISTANCE, 0.005)
    for split, error, label in ((1, 0.015, "on the map's own cells"), (2, 0.005, "at the same error")):
        if has_module(options.python, "pyamg"):
            theirs = best(partial(peer, HERE / "peers/resistance_scipy.py", [file, split], options.python))
            label = f"resistances between 10 patches, against SciPy with PyAMG {label}"
            yield faster(label, ours, within(theirs, FREDERICK_RESISTANCE, error), "≥ 2")


def maps(options: argparse.Namespace) -> Rows:
    """A rare species' growth rate, and two years of two competitors, both to 1%."""
    for file, keys, diffusion in OTHER_MAPS:
        with tempfile.TemporaryDirectory() as folder:
            path = scenario(folder, options.maps / file, keys, diffusion)
            for study in STUDIES:
                runs = [ecotone(path, only=study, ranks=count, tolerance=1e-2) for count in (1, 2)]
                within(runs[1], runs[0].answer, 1e-3)
                times = (f"{run.seconds:.3g} s, {run.gigabytes:.1f} GB" for run in runs)
                yield file, study, f"{runs[0].answer:.5g}", *times
