"""Writes corridor-counts.csv: Poisson counts in two trays and their corridor, from the scenario's own model."""

import tomllib
from pathlib import Path

import numpy as np

import ecotone

HERE = Path(__file__).parent
TRUTH = {"D": 0.8, "b_red": 1.4, "b_black": 1.9}
MONTHS = [2, 4, 6, 9, 12, 15, 18]
WINDOWS = {"left": [-3, -1, -1, 1], "corridor": [-1, -0.3, 1, 0.3], "near": [1, -1, 2, 1], "far": [2, -1, 3, 1]}

scenario = tomllib.loads((HERE.parent / "scenarios" / "corridor-counts.toml").read_text(encoding="utf-8"))
model = ecotone.Model(**{key: scenario[key] for key in ("landscape", "species", "parameters")})
densities = ecotone.simulate(model, set=TRUTH, times=MONTHS, probes=WINDOWS).probes
random, lines = np.random.default_rng(0), ["month,x0,x1,y0,y1,red,black"]
for index, month in enumerate(MONTHS):
    for name, (x0, y0, x1, y1) in WINDOWS.items():
        counts = random.poisson([(x1 - x0) * (y1 - y0) * densities[name][each][index] for each in ("red", "black")])
        lines.append(",".join(map(str, (month, x0, x1, y0, y1, *counts))))
(HERE / "corridor-counts.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
