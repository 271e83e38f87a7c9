"""Fixed steps through a model's eras, from each event or release to the next, on a landscape that stays as it is."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.discretize.discretisation import Discretisation
from ecotone.dynamics.history import pulsed
from ecotone.model.events import Era
from ecotone.studies.fit.forward.fixed_steps import Carrier, Copies, FixedSteps, Frame, Paces
from ecotone.studies.fit.forward.tangents import Densities, NoTangent, parted

type Released = Callable[[float], Sequence[Densities]]  # for each copy, those who are released at a time


class DatedSteps:
    """As `FixedSteps`, of which each era has its own. No unknown may move their dates. Collective."""

    def __init__(
        self, level: Level, anchor: Discretisation, times: np.ndarray, names: tuple[str, ...], *, movable: bool
    ) -> None:
        eras = [era for era in anchor.stands_for.eras if era.start < times[-1]]
        if anchor.stands_for.seasons and any(0 < a.start == b.start and b.pulse for a, b in pairwise(eras)):
            raise NoTangent  # the second pulse would need the season's values in an era that takes no step
        self._steps: list[tuple[FixedSteps | None, int]] = []  # and how many of its times have data
        for era, end in zip(eras, [*(each.start for each in eras[1:]), times[-1]], strict=True):
            seen = times[(times > era.start) & (times <= end)]
            stops, world = np.union1d(seen, [end]), _in(era, anchor)
            steps = (
                FixedSteps(level, world, stops, names, movable=movable, start=era.start) if end > era.start else None
            )
            self._steps.append((steps, len(seen)))

    def carrier(self, discrete: Discretisation, copies: Copies, releases: Released, idle: int = 0) -> Carrier:
        def carry(densities: Sequence[Densities], kept: Paces) -> tuple[list[Frame], Paces]:
            frames: list[Frame] = []
            paces: Paces = ()
            before = copies
            for number, (steps, seen) in enumerate(self._steps):
                era = discrete.stands_for.eras[number]
                worlds = tuple(_in(copy.stands_for.eras[number], copy) for copy in copies)
                if era.pulse:
                    densities = [dict(pulsed(era, *pair)) for pair in zip(before, densities, strict=True)]
                if era.releases:
                    pairs = zip(densities, releases(era.start), strict=True)
                    densities = [{name: u + more.get(name, 0) for name, u in each.items()} for each, more in pairs]
                if steps is None:
                    before = worlds
                    continue
                own = kept if len(self._steps) == 1 else kept[len(paces) : len(paces) + len(steps.usual_stretches)]
                found, own = steps.carrier(_in(era, discrete), worlds, idle)(densities, own)
                frames, paces = frames + found[:seen], paces + own
                before, densities = found[-1][0], parted(found[-1][1], len(copies))
            return frames, paces

        return carry


def _in(era: Era, discrete: Discretisation) -> Discretisation:
    return discrete if era.model is discrete.stands_for else discrete.of(era.model)
