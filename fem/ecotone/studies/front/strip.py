"""A row of copies of a periodic tile that travels with a front."""

from collections.abc import Mapping

import numpy as np

from ecotone.analysis.communities import SMALL
from ecotone.analysis.level import Level
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.elements.space import Space
from ecotone.discretize.kinetics import Kinetics
from ecotone.discretize.sites import Sites
from ecotone.discretize.system import System
from ecotone.parallel import summed, total
from ecotone.results.fields import Fields
from ecotone.solvers.stepping import Stepper
from ecotone.studies.front.tracks import Track

# The front lies where the invader has about this share of its amount behind.
_LEVEL = 0.3


class Strip:
    """Starts as a step from the state behind to the state ahead, at copy 0. Collective.

    Fresh copies ahead hold exactly none of the invader, so no round-off can fake an invasion there.
    If the invader is missing behind as well, it travels as a pulse, from a small release in copy 0.
    """

    def __init__(
        self,
        level: Level,
        tile: Discrete,
        names: tuple[str, ...],
        invader: str,
        behind: Mapping[str, np.ndarray],
        ahead: Mapping[str, np.ndarray],
        steps: np.ndarray,
        spacing: float,
    ) -> None:
        self.level, self.tile, self.invader, self.heading, self.spacing = level, tile, invader, steps, spacing
        self.unit = tile.system(names)
        self.behind, self.ahead = (
            self.unit.state({name: side.get(name, 0.0) for name in names}) for side in (behind, ahead)
        )
        self.block = self.unit.blocks[names.index(invader)]
        self.amount_behind = total(tile.comm, self.unit.mass[self.block] @ self.behind[self.block])
        self.first, self.states = 0, np.zeros((len(self.unit.mass), 0))
        if not self.amount_behind:
            release = {invader: SMALL * tile.scales.density[invader]}
            self.states = (self.ahead + self.unit.state({name: release.get(name, 0.0) for name in names}))[:, None]
        self.drifts = not all(tile.population(name).symmetric for name in names)
        self.time, self.steps, self.work = 0.0, 0, 0.0

    def advance(self, track: Track, horizon: float, margin: float, longest: float) -> None:
        """Run to the horizon, with at least `margin` of landscape on either side of the front."""
        room = int(margin / self.spacing) + 4 * int(abs(self.heading).sum())
        while self.time < horizon:
            place, trend = track.latest()
            # Room to travel goes on the side that the front is heading for, and less is kept where it has been.
            forward, backward = (room, 2) if trend > 0 else (2, room) if trend < 0 else (room // 2, room // 2)
            trailing = room if self.drifts else int(0.6 * room)
            first = round(place) - backward - (trailing if trend > 0 else room)
            self._place(first, round(place) + forward + (trailing if trend < 0 else room) - first)
            stepper = Stepper(
                self._system(),
                self.level.settings,
                tolerance=self._tolerance,
                span=horizon,
                longest=longest,
                patience=20_000,
            )
            stepper.start(self.states.ravel(), self.time)
            while stepper.time < horizon:
                stepper.step(horizon)
                self.states = stepper.state.reshape(self.states.shape)
                track.add(stepper.time, *self._positions())
                if stepper.steps % 50 == 0:
                    self.level.monitor.progress(
                        f"level {self.level.number}, t = {stepper.time:.4g}", stepper.time / horizon
                    )
                    self.level.monitor.stop_if_asked(self.tile.comm)
                if not -backward <= track.places[-1] - place <= forward:
                    break
            self.states, self.time = self.states.copy(), stepper.time
            self.steps += stepper.steps
            self.work += stepper.steps * self.unit.size * self.states.shape[1] * (4 if stepper.implicit else 1)

    def fields(self) -> dict[str, Fields]:
        """The last profile near the front, for a strip along an axis."""
        space = self.tile.sites
        assert isinstance(space, Space)
        if abs(self.heading).sum() != 1:
            return {}
        amounts = self._shares()
        changing = np.flatnonzero((amounts > 0.003) & (np.maximum.accumulate(amounts[::-1])[::-1] < 0.97))
        centre = int(self._positions()[0]) - self.first
        reach = min(max(6, len(changing) + 2), 40 if space.dimension == 1 else 8)
        copies = np.arange(max(centre - reach, 0), min(centre + reach, len(amounts)))
        # The far side of a tile is the near side of the next copy.
        onward = (abs(space.points / space.coarse_mesh.period - 1) < 1e-10) @ self.heading != 0
        here, beyond = (
            [self.unit.densities(self.states[:, copy].copy()) for copy in (copies + shift).clip(0, len(amounts) - 1)]
            for shift in (0, self.heading.sum())
        )
        densities = [{n: np.where(onward, b[n], a[n]) for n in a} for a, b in zip(here, beyond, strict=True)]
        offsets = (copies + self.first)[:, None, None] * self.heading * self.spacing
        pieces = space.pieces + len(space.weights) * np.arange(len(copies))[:, None, None]
        profile = Fields(
            space.comm,
            "density",
            (space.points + offsets).reshape(-1, space.dimension),
            pieces.reshape(-1, pieces.shape[2]),
            np.tile(space.habitat[space.pieces[:, 0]], len(copies)),
            space.habitats,
            {name: np.concatenate([each[name] for each in densities]).clip(0)[None] for name in self.unit.names},
        )
        return {"front": profile}

    @property
    def _tolerance(self) -> float:
        return 0.01 * self.level.step_tolerance

    def _shares(self) -> np.ndarray:
        """The invader's amount in each copy, relative to that behind the front or at the peak of a pulse."""
        amounts = summed(self.tile.comm, self.unit.mass[self.block] @ self.states[self.block])
        return amounts / (self.amount_behind or amounts.max())

    def _positions(self) -> tuple[float, float]:
        """In copies: by the front's leading part, blind to what happens behind it, and by the plain total."""
        shares = self._shares()
        leading = np.tanh(np.maximum.accumulate(shares[::-1] / _LEVEL).clip(0) ** 3)
        return self.first + float(leading.sum()), self.first + float(shares.sum())

    def _place(self, first: int, copies: int) -> None:
        old = np.arange(first, first + copies) - self.first
        kept = (old >= 0) & (old < self.states.shape[1])
        states = np.where(old < 0, self.behind[:, None], self.ahead[:, None])
        states[:, kept] = self.states[:, old[kept]]
        self.first, self.states = first, np.ascontiguousarray(states)

    def _system(self) -> System:
        sites, copies = self.tile.sites, self.states.shape[1]
        habitat, weights, points = (
            np.repeat(part, copies, axis=0) for part in (sites.habitat, sites.weights, sites.inner_points)
        )
        repeated = Sites(sites.comm, sites.habitats, habitat, weights, points, sites.georeference)
        behind, ahead = (self.unit.peaks(side) == 0 for side in (self.behind, self.ahead))
        populations = {
            name: self.tile.population(name).repeated(repeated, copies, self.heading, (behind[index], ahead[index]))
            for index, name in enumerate(self.unit.names)
        }
        return System(populations, Kinetics(self.tile.model, repeated))
