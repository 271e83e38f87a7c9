"""Restores 1% of the land round Frederick among cells of 300 m: by `design`, and by two rules of thumb.

Every plan is painted onto the map and solved as a map of its own, which also checks the rate that `design` reports.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from scipy import ndimage

import ecotone as e
from ecotone.results.paths import shown
from maps import FOREST, FREDERICK, scenario
from timing import ecotone

PIXELS, SIDE, SHARE = 10, 30, 0.01
GOOD = FOREST["habitats"]["good"]


class Frederick:
    """Cells are numbered as `design` numbers them: row by row, leaving out those that are all forest."""

    def __init__(self, file: Path, folder: str) -> None:
        with rasterio.open(file) as raster:
            self.classes, self.profile = raster.read(1), raster.profile
        self.folder, self.forest = folder, np.isin(self.classes, GOOD)
        row, column = np.indices(self.forest.shape) // PIXELS
        _, self.cell = np.unique((row * (column.max() + 1) + column)[~self.forest], return_inverse=True)
        self.costs, self.budget = self.summed(np.full(row.shape, SIDE**2)), SHARE * row.size * SIDE**2

    def summed(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell, values[~self.forest])

    def new(self, plan: list[int]) -> np.ndarray:
        mask = np.zeros_like(self.forest)
        mask[~self.forest] = np.isin(self.cell, plan)
        return mask

    def solved(self, plan: list[int]) -> e.InvasionResult:
        with rasterio.open(path := Path(self.folder) / f"plan-{hash(tuple(plan))}.tif", "w", **self.profile) as raster:
            raster.write(np.where(self.new(plan), GOOD[0], self.classes), 1)
        return e.invasion(e.load(scenario(self.folder, path, FOREST)), invader="u")

    def greedy(self, score: Callable[[list[int]], np.ndarray]) -> list[int]:
        """Adds the affordable cell with the highest score, while there is one."""
        plan: list[int] = []
        while (free := self.costs <= self.budget - self.costs[plan].sum()).any():
            free[plan] = False
            if not free.any():
                break
            plan.append(int(np.where(free, score(plan), -np.inf).argmax()))
        return plan

    def by_sensitivity(self) -> list[int]:
        """The integral of u²/a over a cell for its cost, with the eigenfunction found anew after each choice."""

        def score(plan: list[int]) -> np.ndarray:
            (density,) = self.solved(plan).fields["eigenfunction"].means["u"]
            split = round((density.size / self.forest.size) ** 0.5)
            squares = (density**2).reshape(len(self.forest), split, -1, split).mean(axis=(1, 3))
            return self.summed(squares) / self.costs

        return self.greedy(score)

    def by_widening(self) -> list[int]:
        """The cells that lie nearest to the largest patch."""
        patch, _ = ndimage.label(self.forest)
        distance = ndimage.distance_transform_edt(patch != 1 + np.bincount(patch.ravel())[1:].argmax())
        nearness = -self.summed(distance) / self.costs
        return self.greedy(lambda _: nearness)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", type=Path, help="the folder of the real maps")
    parser.add_argument("--figure", type=Path, help="where to draw the three plans")
    parser.add_argument("--ranks", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        land = Frederick(file := options.maps / FREDERICK, folder)
        study = {"kind": "design", "invader": "u", "habitat": "good", "parcels": {"cells": PIXELS * SIDE}}
        path = scenario(folder, file, FOREST, studies={"plan": study | {"budget": land.budget}})
        found = (run := ecotone(path, ranks=options.ranks)).studies["plan"]
        print(f"design: {run.seconds:.3g} s, {run.gigabytes:.2f} GB, {found['tried']} sets of {len(land.costs)} cells")
        print(f"from {found['growth_rate_before']:.5f} to {found['growth_rate']:.5f}\n", flush=True)
        plans = {
            "design": found["chosen"],
            "greedy by sensitivity": land.by_sensitivity(),
            "widening the largest patch": land.by_widening(),
        }
        figure = Figure((12, 4.6), layout="constrained")
        print("| Plan | Cells | Hectares | Growth rate |\n|---|---|---|---|")
        for axes, (name, plan) in zip(figure.subplots(1, 3), plans.items(), strict=True):
            result = land.solved(plan)
            rate = shown(result.growth_rate, result.error["growth_rate"])
            print(f"| {name} | {len(plan)} | {land.costs[plan].sum() / 1e4:.1f} | {rate} |")
            axes.imshow(
                land.forest + 2 * land.new(plan),
                cmap=ListedColormap(["#f1ede0", "#7fb58f", "#d55e00"]),
                interpolation="nearest",
            )
            axes.set(title=f"{name}\ngrowth rate {rate}", xticks=[], yticks=[])
    if options.figure:
        figure.savefig(options.figure, dpi=100)


if __name__ == "__main__":
    main()
