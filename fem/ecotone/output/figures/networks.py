"""A network of patches, drawn over the habitats that it stands for."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ecotone.output.charts.chart import Look
from ecotone.output.charts.colours import COLOURS
from ecotone.results.paths import flattened, is_number


def draw_network(axes: Axes, network: Mapping[str, Any]) -> dict[str, Look]:
    """Patches with areas by their size, and links with widths by their conductance. Returns the legend."""
    patches = [patch for patch in network["patches"] if patch.get("position")]
    if not patches:
        return {}
    places = {patch["name"]: (*patch["position"], 0.5)[:2] for patch in patches}
    links = [link for link in network["links"] if link["from"] in places and link["to"] in places]
    crowding = min(1.0, math.sqrt(30 / len(patches)))
    strength = np.array(
        [max((v for _, v in flattened(link["conductance"]) if is_number(v)), default=0) for link in links]
    )
    widths = 0.25 + 3.5 * crowding**0.5 * np.sqrt(np.abs(strength) / (np.abs(strength).max(initial=0) or 1))
    ends = [(places[link["from"]], places[link["to"]]) for link in links]
    axes.add_collection(LineCollection(ends, linewidths=widths, colors="#333333", alpha=0.7), autolim=False)
    sizes = np.array([patch["size"] for patch in patches], dtype=float)
    x, y = np.array(list(places.values())).T
    areas = (12 + 260 * sizes / sizes.max()) * crowding
    axes.scatter(x, y, areas, color=COLOURS["red"], edgecolors="white", linewidths=0.6 * crowding, zorder=3)
    return {
        "patch (area: size)": Look(COLOURS["red"], "none", marker="circle", size=7),
        "link (width: conductance)": Look("#333333"),
    }
