"""A network of patches, drawn over the habitats that it stands for."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba

from ecotone.output.charts.chart import Look
from ecotone.results.paths import flattened, is_number

_DARK, _FAINT = "#333333", 0.2
_PATCH = Look("#ffffff", "none", marker="circle", size=7, rim="#000000")
_MOST_SPOKES = 8


def draw_network(axes: Axes, network: Mapping[str, Any], habitats: Mapping[str, Look]) -> dict[str, Look]:
    """Patches by their size and habitat, and links with widths by their conductance. Returns the legend."""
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
    hubs = _hubs(links, len(patches))
    colours = [to_rgba(_DARK, _FAINT if hubs & {link["from"], link["to"]} else 0.8) for link in links]
    axes.add_collection(LineCollection(ends, linewidths=widths, colors=colours), autolim=False)
    sizes = np.array([patch["size"] for patch in patches], dtype=float)
    x, y = np.array(list(places.values())).T
    areas = (12 + 260 * sizes / sizes.max()) * crowding
    faces = [habitats.get(patch["habitat"], _PATCH).colour for patch in patches]
    axes.scatter(x, y, areas, color=faces, edgecolors="black", linewidths=0.8 * crowding, zorder=3)
    matrices = [patch["habitat"] for patch in patches if patch["name"] in hubs]
    return {
        "patch (area: size)": _PATCH,
        "link (width: conductance)": Look(_DARK),
        **{f"link to the surrounding {habitat}": Look(_DARK, opacity=_FAINT) for habitat in matrices},
    }


def _hubs(links: Sequence[Mapping[str, Any]], patches: int) -> set[str]:
    """Those that touch most of many patches, as a matrix does. Their spokes would hide the links among the rest."""
    counts = Counter(link[end] for link in links for end in ("from", "to"))
    return {name for name, count in counts.items() if count > max(patches / 2, _MOST_SPOKES)}
