"""Prints the tables of docs/performance.md:  python benchmarks/run.py [WORKLOAD ...] --peers DIR --maps DIR"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import tomli_w

from timing import HERE, Timing, best_of, ecotone, peer

type Rows = Iterator[tuple[str, ...]]

MOSAIC_TOTAL, FRONT_TOTAL, CRITICAL_WIDTH = 136.756, 135.57671, 0.295515
BESIDE = HERE.parents[1] / "shared"


def within(timing: Timing, true: float, tolerance: float) -> Timing:
    """Times are compared only at equal error."""
    if timing.total is None or abs(timing.total / true - 1) > tolerance:
        raise SystemExit(f"A total of {timing.total} misses {true} by more than {tolerance:g}.")
    return timing


def faster(label: str, ours: Timing, theirs: Timing, target: str) -> tuple[str, ...]:
    return label, f"{ours.seconds:.3g} s", f"{theirs.seconds:.3g} s", f"{theirs.seconds / ours.seconds:.3g}", target


def mosaic(options: argparse.Namespace) -> Rows:
    def best(run: Callable[[], Timing]) -> Timing:
        return within(best_of(options.repeats, run), MOSAIC_TOTAL, 1e-3)

    ours = best(partial(ecotone, "mosaic.toml", degree=2, cell_size=1, time_step=0.375))
    by_hand = best(partial(peer, options.peers / "mosaic_dolfinx_by_hand.py", "1 2 120"))
    yield faster("mosaic to 1e-3, against hand-written DOLFINx", ours, by_hand, "≥ 50")
    if subprocess.run([options.ngsolve, "-c", "import ngsolve"], capture_output=True).returncode == 0:
        ngsolve = best(partial(peer, options.peers / "mosaic_ngsolve.py", "1 2 180", options.ngsolve))
        yield faster("mosaic to 1e-3, against NGSolve", ours, ngsolve, "≥ 8")
    else:
        yield "mosaic to 1e-3, against NGSolve", "", "not installed", "", "≥ 8"
    yield faster(
        "mosaic: hand-picked settings against the defaults", ours, best(partial(ecotone, "mosaic.toml")), "≤ 6"
    )


def front(options: argparse.Namespace) -> Rows:
    for tolerance, settings, arguments, target in (
        (1e-4, {"degree": 4, "cell_size": 2, "time_step": 0.16}, "12 1e-5", "≥ 1"),
        (1e-6, {"degree": 5, "cell_size": 2, "time_step": 0.1}, "112 1e-8", "≥ 10"),
    ):
        runs = partial(ecotone, "front.toml", **settings), partial(peer, options.peers / "front_scipy.py", arguments)
        ours, scipy = (within(best_of(options.repeats, run), FRONT_TOTAL, 1.1 * tolerance) for run in runs)
        yield faster(f"front to {tolerance:.0e}, against SciPy", within(ours, FRONT_TOTAL, tolerance), scipy, target)


def outcome_map(options: argparse.Namespace) -> Rows:
    scipy = best_of(options.repeats, partial(peer, options.peers / "front_scipy.py", "12 1e-5"))
    one, two = (ecotone("outcome-map.toml", ranks=ranks) for ranks in (1, 2))
    yield faster("41 x 41 outcome map, against 100 SciPy fronts", one, Timing(100 * scipy.seconds, 0), "≥ 1")
    yield faster("the same on two ranks, against one", two, one, "≥ 1.7")


def critical_width(options: argparse.Namespace) -> Rows:
    ours = best_of(options.repeats, partial(ecotone, "critical-width.toml", only="continuation"))
    low, high, seconds = 0.08, 0.32, 0.0
    while high - low > 2e-3 * low:
        trial = ecotone("critical-width.toml", only="trial", width=(middle := (low + high) / 2))
        low, high = (middle, high) if trial.studies["trial"]["total"]["v"][-1] > 1 else (low, middle)
        seconds += trial.seconds
    for width in (ours.studies["continuation"]["stable_until"], (low + high) / 2):
        within(Timing(0, 0, width), CRITICAL_WIDTH, 1e-3)
    yield faster("critical width to 1e-3, against bisection with `simulate`", ours, Timing(seconds, 0), "≥ 10")


def million(_options: argparse.Namespace) -> Rows:
    run = partial(ecotone, "mosaic.toml", degree=2, cell_size=1 / 11, time_step=0.2)
    one, two = (within(run(ranks=ranks), MOSAIC_TOTAL, 1e-4) for ranks in (1, 2))
    yield "million: memory on one rank", f"{one.gigabytes:.2f} GB", "", "", "< 2 GB"
    yield faster("million on two ranks, against one", two, one, "≥ 1.7")


def growth(_options: argparse.Namespace) -> Rows:
    """A step's time is the difference between a longer and a shorter run, so set-up is left out."""
    per_step, memory = [], []
    for cells in (7, 22):
        short, long = (ecotone("mosaic.toml", degree=2, cell_size=1 / cells, time_step=0.2, end=end) for end in (2, 6))
        steps = long.studies["run"]["work"]["steps"] - short.studies["run"]["work"]["steps"]
        per_step.append(Timing((long.seconds - short.seconds) / steps, 0))
        memory.append(long.gigabytes)
    yield faster("a step with 403,000 unknowns, against 3,976,000", *per_step, "≤ 13")
    yield "the memory of the same", *(f"{size:.2f} GB" for size in memory), f"{memory[1] / memory[0]:.3g}", "≤ 11"


def ranks(_options: argparse.Namespace) -> Rows:
    for count in (1, 2, 3, 4, 6, 8):
        run = ecotone("mosaic.toml", ranks=count, degree=2, cell_size=0.25, time_step=0.2, end=2, solver="iterative")
        work = run.studies["run"]["work"]
        yield (
            str(count),
            f"{work['most_on_a_rank']:,}",
            f"{work['iterations'] / work['solves']:.2f}",
            f"{run.total:.7f}",
        )


# file, the landscape's keys, and diffusion in good habitat (square metres a year)
MAPS = (
    ("nlcd_2016_frederick_md.tif", {"habitats": {"good": [41, 42, 43]}, "crs": "EPSG:5070"}, 2e4),
    ("CLC12_D034_RGF_clipped.gpkg", {"habitats": {"good": [311, 312, 313]}, "attribute": "CODE_12"}, 2e5),
    ("affinities_2000.asc", {"habitats": {"good": {"from": 0.5}}, "crs": "EPSG:25833"}, 4e6),
    ("trafford_local_nature_reserves.geojson", {"habitats": {"good": []}, "margin": 500}, 2e3),
)


def maps(options: argparse.Namespace) -> Rows:
    """A rare species' growth rate, and two years of two competitors, both to 1%."""
    for file, keys, diffusion in MAPS:
        movement = {"diffusion": {"good": diffusion, "matrix": 3 * diffusion}, "affinity": {"good": 3, "matrix": 1}}
        scenario = {
            "parameters": {"r": {"good": 0.5, "matrix": -0.8}, "start": {"good": 0.3, "matrix": 0.1}},
            "landscape": {"kind": "map", "file": str(options.maps.resolve() / file), "other": "matrix", **keys},
            "species": {
                "u": {**movement, "reaction": "u * (r - u - 0.5 * v)", "initial": "0.2 * start"},
                "v": {**movement, "reaction": "v * (r - v - 1.2 * u)", "initial": "start"},
            },
            "numerics": {"tolerance": 1e-2},
            "studies": {
                "invasion": {"kind": "invasion", "invader": "u"},
                "simulate": {"kind": "simulate", "times": [2]},
            },
        }
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "map.toml").write_text(tomli_w.dumps(scenario))
            for study in scenario["studies"]:
                runs = [ecotone(path, only=study, ranks=count) for count in (1, 2)]
                answers = [run.total or run.studies[study]["growth_rate"] for run in runs]
                if abs(answers[1] / answers[0] - 1) > 1e-4:
                    raise SystemExit(f"{file}: one rank gives {answers[0]}, and two give {answers[1]}.")
                yield (
                    file,
                    study,
                    f"{answers[0]:.5g}",
                    *(f"{run.seconds:.3g} s, {run.gigabytes:.1f} GB" for run in runs),
                )


RATIOS = ("Comparison", "First", "Second", "Ratio", "Target")
WORKLOADS: dict[str, tuple[Callable[[argparse.Namespace], Rows], tuple[str, ...]]] = {
    "mosaic": (mosaic, RATIOS),
    "front": (front, RATIOS),
    "outcome-map": (outcome_map, RATIOS),
    "critical-width": (critical_width, RATIOS),
    "million": (million, RATIOS),
    "growth": (growth, RATIOS),
    "ranks": (ranks, ("Ranks", "Most unknowns on a rank", "Iterations a solve", "Total of u")),
    "maps": (maps, ("Map", "Study", "Answer", "One rank", "Two ranks, each")),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"of: {', '.join(WORKLOADS)} (default: all)")
    parser.add_argument("--peers", type=Path, default=BESIDE / "benchmarks", help="the folder of the peers' scripts")
    parser.add_argument("--maps", type=Path, default=BESIDE / "landscapes", help="the folder of the real maps")
    parser.add_argument("--ngsolve", default=sys.executable, metavar="PYTHON", help="a Python that has NGSolve")
    parser.add_argument("--repeats", type=int, default=3, help="the short runs count by their best")
    options, heading = parser.parse_args(), None
    for name in options.workloads or WORKLOADS:
        if name not in WORKLOADS:
            parser.error(f"{name!r} is not a workload")
        workload, columns = WORKLOADS[name]
        needs = {"maps": options.maps} | dict.fromkeys(("mosaic", "front", "outcome-map"), options.peers)
        if name in needs and not needs[name].is_dir():
            print(
                f"{name} is left out: give its files with --{'maps' if name == 'maps' else 'peers'}.", file=sys.stderr
            )
            continue
        if columns != heading:
            print(f"\n| {' | '.join(heading := columns)} |\n|{'---|' * len(columns)}")
        for row in workload(options):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
