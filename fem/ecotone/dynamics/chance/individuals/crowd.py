"""One block of replicates of whole individuals, as counts in cells."""

from typing import Any

import numpy as np

from ecotone.discretize.carrying import carried, shares_sites
from ecotone.discretize.releases import released
from ecotone.dynamics.chance.individuals.rules import MOST_INDIVIDUALS, Asked, Rules, too_many
from ecotone.dynamics.chance.timeline import Draws, Stretch, World, Worlds
from ecotone.errors import Place

_STREAMS, _PLACING = 1000, 1001  # the purposes of its draws, beyond those of any random parameter


class Crowd:
    """counts: by replicate, species and site."""

    def __init__(self, worlds: Worlds, draws: Draws, asked: Asked, densities: dict[str, np.ndarray]) -> None:
        self.worlds, self.draws, self.asked, self.names = worlds, draws, asked, list(densities)
        self.sites = worlds.first[0].sites
        self.streams = draws.stream(_STREAMS, 0).integers(2**64, size=draws.count, dtype=np.uint64)
        self.counts = self._whole(np.array([list(densities.values())]), 0)

    @property
    def densities(self) -> dict[str, np.ndarray]:
        """By species, a row for each replicate."""
        return {
            name: self.counts[:, n] / (self.sites.weights * self.asked.heads[n]) for n, name in enumerate(self.names)
        }

    @property
    def totals(self) -> np.ndarray:
        """In heads, by replicate and species."""
        return self.counts.sum(axis=2)

    def through(self, stretch: Stretch) -> None:
        worlds, start = self.worlds, stretch.start - stretch.lag
        worlds.level.monitor.stop_if_asked(worlds.level.comm)
        for era in stretch.eras:
            self._enter(era, stretch)
        for world, rows, drawn in worlds.groups(stretch, self.draws):
            if stretch.begins_season and world.pulse:
                self._rules(world, ("seasons", stretch.season, "pulse")).apply(
                    self.counts, self.streams, rows, drawn, start, start
                )
            self._rules(world).apply(self.counts, self.streams, rows, drawn, start, start + stretch.duration)

    def _rules(self, world: World, pulse: Place = ()) -> Any:
        if ("rules", pulse) not in world.kept:
            world.kept["rules", pulse] = Rules(world, self.asked, pulse)
        return world.kept["rules", pulse]

    def _enter(self, number: int, stretch: Stretch) -> None:
        """An event's pulse acts on individuals as a season's does. Land that is lost takes its share of them."""
        worlds, era = self.worlds, self.worlds.eras.eras[number]
        before, after = worlds.first[number - 1], worlds.first[number]
        for world, rows, drawn in worlds.groups_at_event(number, stretch, self.draws) if era.pulse else ():
            rules = self._rules(world, ("events", era.number or 0, "pulse"))
            rules.apply(self.counts, self.streams, rows, drawn, era.start, era.start)
        if not shares_sites(before, after):
            rows = np.stack(list(self.densities.values()), axis=1)
            moved = carried(before, after, rows.reshape(-1, rows.shape[2])).reshape(*rows.shape[:2], -1)
            self.sites = after.sites
            self.counts = self._whole(moved, 2 * number)
        self.sites = after.sites
        if era.releases:
            self.counts += self._whole(
                np.array([[released(after, name, era.start) for name in self.names]]), 2 * number + 1
            )

    def _whole(self, densities: np.ndarray, number: int) -> np.ndarray:
        """By systematic sampling, which keeps each cell's mean, and any whole number as it is."""
        expected = np.cumsum(densities.clip(0) * self.sites.weights * self.asked.heads[:, None], axis=2)
        if expected.max() > MOST_INDIVIDUALS:
            raise too_many()
        offsets = self.draws.stream(_PLACING, number).uniform(1e-6, 1 - 1e-6, (self.draws.count, len(self.names), 1))
        return np.diff(np.floor(expected + offsets), axis=2, prepend=0).astype(np.int32, order="C")
