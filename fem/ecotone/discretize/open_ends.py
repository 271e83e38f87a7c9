"""Patches without end. Each is cut off where the densities have levelled out, and further on every level."""

from collections.abc import Mapping

import numpy as np

from ecotone.discretize.elements.space import Space
from ecotone.discretize.scales.typical import Scales
from ecotone.model.landscapes.landscape import SIDES, Landscape
from ecotone.parallel import largest, total
from ecotone.trees import Tree

_DECAY_LENGTHS = 10  # on the first level; the cut then moves a growth rate by about exp(-20)
_SLOWEST = 1e-2  # of the model's rates: stands in for the death rate of a habitat that has none
_VANISHED = 1e-4  # of the peak: a density that ends lower than this is taken to fall to zero


def tails(
    landscape: Landscape, habitats: tuple[str, ...], scales: Scales, level: int, pace: float
) -> tuple[float, ...]:
    """How much of the left and the right end to mesh. A run in time lasts 4 / `pace`.

    At the death rate m, a density falls off over 2 D / (sqrt(v^2 + 4 D m) - |v|) downstream, and faster upstream.
    """

    def needed(name: str, habitat: int) -> float:
        diffusion, speed = scales.fastest_diffusion[name][habitat], scales.speed[name][habitat]
        growth = scales.growth[name][habitat]
        death = max(abs(growth), pace / 4, _SLOWEST * scales.rate_scale)
        spread = (speed + 2 * np.sqrt(diffusion * growth)) * 4 / pace if pace and growth > 0 else 0.0
        return spread + _DECAY_LENGTHS * (np.sqrt(speed**2 + 4 * diffusion * death) + speed) / (2 * death)

    ends = (landscape.open_ends.get(side) for side in SIDES[:2])
    lengths = (max(needed(name, habitats.index(end)) for name in scales.speed) if end else 0.0 for end in ends)
    # Rounded lengths let the points of a sweep share meshes.
    return tuple(2.0 ** (np.ceil(2 * np.log2(length) + level) / 2) if length else 1.0 for length in lengths)


def mend_for_open_ends(
    amounts: Tree, landscape: Landscape, space: Space, densities: Mapping[str, np.ndarray]
) -> set[str]:
    """The mean over a habitat without end is its density far away. Returns what to tell the user. Collective.

    Unless that is zero there is no total, so only the patches that end are counted.
    """
    outer, sides, remarks = space.on_boundary, list(space.coarse_mesh.sides), set()
    middles = space.points[space.cell_nodes, 0].mean(axis=1)
    within = ((middles > 0) & (middles < landscape.finite_length))[:, None] * space.cell_weights  # type: ignore[attr-defined]
    for name, density in densities.items():
        peak, far = largest(space.comm, density), {}
        for side in landscape.open_ends:
            value = total(
                space.comm, density[outer.node[space.coarse_mesh.topology.side[outer.face] == sides.index(side)]]
            )
            far[side] = value if value > _VANISHED * peak else 0.0
        for habitat in landscape.open_ends.values():
            amounts["mean"][name][habitat] = float(
                np.mean([far[s] for s, h in landscape.open_ends.items() if h == habitat])
            )
        if any(far.values()):
            amounts["total"][name] = total(space.comm, within * density[space.cell_nodes])
            remarks.add(f"{name} fills a patch without end, so its total counts only the patches that have a length.")
    return remarks
