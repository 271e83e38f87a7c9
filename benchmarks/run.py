"""Prints the rows of docs/performance.md:  python benchmarks/run.py [WORKLOAD ...] --peers DIR --maps DIR"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from chance_and_jumps import chance, kernels, risk
from county import changes, county, county_agreement
from fitting import fit
from maps import large_raster, maps, raster, raster_drift, resistance
from seasons import near_hopf, seasonal_raster
from surveys import lanternfly
from timing import HERE, Rows, Timing, best_of, ecotone, faster, has_module, peer, within
from whole_runs import whole_run

MOSAIC_TOTAL, FRONT_TOTAL, CRITICAL_WIDTH, WIDTH_IN_A_MATRIX = 136.756, 135.57671, 0.295515, 0.25047
BESIDE = HERE.parents[1] / "shared"


def mosaic(options: argparse.Namespace) -> Rows:
    def best(run: Callable[[], Timing]) -> Timing:
        return within(best_of(options.repeats, run), MOSAIC_TOTAL, 1e-3)

    ours = best(partial(ecotone, "mosaic.toml"))
    if has_module(options.python, "ngsolve"):
        tuned = best(partial(peer, HERE / "peers/mosaic_ngsolve_tuned.py", [1, 105], options.python))
        yield faster("mosaic, against tuned NGSolve", ours, tuned, "≥ 1")
    if (script := options.peers / "mosaic_dolfinx_by_hand.py").exists():
        yield faster(
            "mosaic, against DOLFINx as its tutorials teach it", ours, best(partial(peer, script, [1, 2, 120])), ""
        )
    by_hand = best(partial(ecotone, "mosaic.toml", degree=2, cell_size=1, time_step=0.375))
    yield faster("mosaic with hand-picked settings and no estimate, against the defaults", by_hand, ours, "")


def front(options: argparse.Namespace) -> Rows:
    for tolerance, settings, arguments, target in (
        (1e-4, {"degree": 4, "cell_size": 2, "time_step": 0.16}, [12, 1e-5], "≥ 1"),
        (1e-6, {"degree": 5, "cell_size": 2, "time_step": 0.1}, [112, 1e-8], "≥ 10"),
    ):
        runs = partial(ecotone, "front.toml", **settings), partial(peer, options.peers / "front_scipy.py", arguments)
        ours, scipy = (within(best_of(options.repeats, run), FRONT_TOTAL, 1.1 * tolerance) for run in runs)
        yield faster(f"front to {tolerance:.0e}, against SciPy", within(ours, FRONT_TOTAL, tolerance), scipy, target)


def outcome_map(options: argparse.Namespace) -> Rows:
    scipy = best_of(options.repeats, partial(peer, options.peers / "front_scipy.py", [12, 1e-5]))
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


def corridors(options: argparse.Namespace) -> Rows:
    plain, curve = (
        best_of(options.repeats, partial(ecotone, "critical-width.toml", only=name))
        for name in ("continuation", "curve")
    )
    matrix = best_of(options.repeats, partial(ecotone, "in-a-matrix.toml"))
    within(Timing(0, 0, matrix.studies["width"]["stable_until"]), WIDTH_IN_A_MATRIX, 1e-3)
    yield faster("the plain dumbbell's width, against that in a matrix", plain, matrix, "≤ 10")
    yield "the memory in a matrix", f"{matrix.gigabytes:.2f} GB", "", "", "< 1 GB"
    yield faster("one width, against its curve over lengths 1 to 3", plain, curve, "≤ 10")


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
            f"{run.answer:.7f}",
        )


RATIOS = ("Comparison", "First", "Second", "Ratio", "Target")
WORKLOADS: dict[str, tuple[Callable[[argparse.Namespace], Rows], tuple[str, ...]]] = {
    "raster": (raster, RATIOS),
    "county": (county, RATIOS),
    "county-agreement": (county_agreement, ("Question", "Gap to elements, over the errors", "Gap to two ranks")),
    "changes": (changes, RATIOS),
    "chance": (chance, RATIOS),
    "risk": (risk, RATIOS),
    "kernels": (kernels, RATIOS),
    "raster-drift": (raster_drift, RATIOS),
    "raster-seasons": (seasonal_raster, RATIOS),
    "hopf": (near_hopf, RATIOS),
    "large-raster": (large_raster, RATIOS),
    "resistance": (resistance, RATIOS),
    "fit": (fit, RATIOS),
    "lanternfly": (lanternfly, RATIOS),
    "whole-run": (whole_run, RATIOS),
    "mosaic": (mosaic, RATIOS),
    "front": (front, RATIOS),
    "outcome-map": (outcome_map, RATIOS),
    "critical-width": (critical_width, RATIOS),
    "corridors": (corridors, RATIOS),
    "million": (million, RATIOS),
    "growth": (growth, RATIOS),
    "ranks": (ranks, ("Ranks", "Most unknowns on a rank", "Iterations a solve", "Total of u")),
    "maps": (maps, ("Map", "Study", "Answer", "One rank", "Two ranks, each")),
}
ON_MAPS = (
    "raster county county-agreement changes chance kernels raster-drift raster-seasons large-raster resistance maps"
)
NEEDS = dict.fromkeys(ON_MAPS.split(), "maps") | {"front": "peers", "outcome-map": "peers", "lanternfly": "surveys"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"of: {', '.join(WORKLOADS)} (default: all)")
    parser.add_argument("--peers", type=Path, default=BESIDE / "benchmarks", help="the folder of the peers' scripts")
    parser.add_argument("--maps", type=Path, default=BESIDE / "landscapes", help="the folder of the real maps")
    parser.add_argument("--surveys", type=Path, default=BESIDE / "observations", help="the folder of the real surveys")
    parser.add_argument(
        "--python", "--ngsolve", default=sys.executable, help="one that has NGSolve, PyAMG and rasterio"
    )
    parser.add_argument("--repeats", type=int, default=3, help="the short runs count by their best")
    options, heading = parser.parse_args(), None
    for name in options.workloads or WORKLOADS:
        if name not in WORKLOADS:
            parser.error(f"{name!r} is not a workload")
        workload, columns = WORKLOADS[name]
        if (needed := NEEDS.get(name)) and not getattr(options, needed).is_dir():
            print(f"{name} is left out: give its files with --{needed}.", file=sys.stderr)
            continue
        if columns != heading:
            print(f"\n| {' | '.join(heading := columns)} |\n|{'---|' * len(columns)}")
        for row in workload(options):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
