"""A row of copies of a periodic tile that travels with a front."""

from typing import Any

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.elements.space import Space
from ecotone.discretize.sites import Sites
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.steady import SMALL
from ecotone.dynamics.calendar import Calendar, calendar_of
from ecotone.dynamics.flow import Flow
from ecotone.model.model import Model
from ecotone.parallel import summed
from ecotone.results.fields import Fields
from ecotone.studies.front.tracks import Track

# The front lies where the invader has about this share of its amount behind.
_LEVEL = 0.3
_UNFELT = 1e-5  # of the jumps that end at the ends of a row, which come from too far to be counted


class Transect:
    """It starts as a step from the state behind to the state ahead, at copy 0. Collective.

    Fresh copies ahead hold exactly none of the invader, so no round-off can fake an invasion there.
    If the invader is missing behind as well, it travels as a pulse, from a small release in copy 0.
    """

    def __init__(
        self,
        level: Level,
        view: View,
        names: tuple[str, ...],
        invader: str,
        behind: Attractor,
        ahead: Attractor,
        steps: np.ndarray,
        spacing: float,
    ) -> None:
        tile: Discretisation[Space] = view.discrete
        self.calendar = calendar_of(level, view)
        self.level, self.tile, self.invader, self.heading, self.spacing = level, tile, invader, steps, spacing
        self.restless = bool(behind.trajectory or ahead.trajectory)
        self.names, weights, self.sides = names, tile.sites.weights, (behind, ahead)
        self.amount_behind = _least_amount(behind, invader, weights)
        # Densities by species, site and copy. The first and the last copy go on without end.
        ends = [side.at_start for side in self.sides]
        self.ends = np.array([[np.broadcast_to(end.get(name, 0.0), weights.shape) for name in names] for end in ends])
        self.first, self.densities = 0, np.zeros((*self.ends.shape[1:], 0))
        if not self.amount_behind:
            self.densities = self.ends[1, :, :, None].copy()
            self.densities[names.index(invader)] += SMALL * tile.scales.density[invader]
        self.drifts = not all(tile.population(name).symmetric for name in names)
        self.time, self.steps, self.work = 0.0, 0, 0.0
        self._season: int | None = None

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
            shape = self.densities.shape
            stepper = Flow(
                self._calendar(), self.names, self.level.settings,
                tolerance=self._tolerance, span=horizon, longest=longest, patience=20_000,
            )  # fmt: skip
            stepper.start(
                dict(zip(self.names, self.densities.reshape(shape[0], -1), strict=True)), self.time, self._season
            )
            # A run is not taken up again at a season's very end.
            while stepper.time < horizon or stepper.ended:
                stepper.step(horizon)
                block, system = stepper.system.blocks[self.names.index(self.invader)], stepper.system
                amounts = (system.mass[block] * stepper.state[block]).reshape(-1, shape[2]).sum(axis=0)
                track.add(stepper.time, *self._positions(amounts))
                if stepper.steps % 50 == 0:
                    self.level.monitor.progress(
                        f"level {self.level.number}, t = {stepper.time:.4g}", stepper.time / horizon
                    )
                    self.level.monitor.stop_if_asked(self.tile.comm)
                if not -backward <= track.places[-1] - place <= forward and not stepper.ended:
                    break
            self.densities = np.reshape(list(stepper.densities().values()), shape)
            self.time, self._season = stepper.time, stepper.interval.count
            self.steps += stepper.steps
            self.work += stepper.steps * stepper.system.size * (4 if stepper.implicit else 1)

    def fields(self) -> dict[str, Fields]:
        """The last profile near the front, for a strip along an axis."""
        space = self.tile.sites
        if abs(self.heading).sum() != 1:
            return {}
        own = space.weights @ self.densities[self.names.index(self.invader)]
        amounts = self._shares(own)
        changing = np.flatnonzero((amounts > 0.003) & (np.maximum.accumulate(amounts[::-1])[::-1] < 0.97))
        centre = int(self._positions(own)[0]) - self.first
        reach = min(max(6, len(changing) + 2), 40 if space.dimension == 1 else 8)
        copies = np.arange(max(centre - reach, 0), min(centre + reach, len(amounts)))
        # The far side of a tile is the near side of the next copy.
        onward = (abs(space.points / space.coarse_mesh.period - 1) < 1e-10) @ self.heading != 0
        here, beyond = (
            [
                dict(zip(self.names, self.densities[:, :, copy], strict=True))
                for copy in (copies + shift).clip(0, len(amounts) - 1)
            ]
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
            {name: np.concatenate([each[name] for each in densities]).clip(0)[None] for name in self.names},
        )
        return {"front": profile}

    @property
    def _tolerance(self) -> float:
        return 0.01 * self.level.step_tolerance

    def _shares(self, own: np.ndarray) -> np.ndarray:
        """The invader's amount in each copy, relative to that behind the front or at the peak of a pulse."""
        amounts = summed(self.tile.comm, own)
        return amounts / (self.amount_behind or amounts.max())

    def _positions(self, own: np.ndarray) -> tuple[float, float]:
        """In copies: by the front's leading part, blind to what happens behind it, and by the plain total."""
        shares = self._shares(own)
        leading = np.tanh(np.maximum.accumulate(shares[::-1] / _LEVEL).clip(0) ** 3)
        return self.first + float(leading.sum()), self.first + float(shares.sum())

    def _place(self, first: int, copies: int) -> None:
        for end, side, copy in zip(self.ends, self.sides, (0, -1), strict=True):
            if side.trajectory and self.time:
                # Fresh copies must be in step with their neighbours.
                end[:] = self.densities[:, :, copy] * np.isin(self.names, side.living)[:, None]
        old = np.arange(first, first + copies) - self.first
        kept = (old >= 0) & (old < self.densities.shape[2])
        densities = np.where(old < 0, *self.ends[..., None])
        densities[..., kept] = self.densities[..., old[kept]]
        self.first, self.densities = first, densities

    def _calendar(self) -> Calendar:
        sites, copies = self.tile.sites, self.densities.shape[2]
        habitat, weights, points = (
            np.repeat(part, copies, axis=0) for part in (sites.habitat, sites.weights, sites.inner_points)
        )
        repeated = Sites(sites.comm, sites.habitats, habitat, weights, points, sites.georeference)
        empty = {name: tuple(name not in side.living for side in self.sides) for name in self.names}

        def make(model: Model) -> View:
            view = self.calendar.make(model)
            return View(_Row(view.discrete, repeated, self.heading, empty), view.reduced)

        return Calendar(self.calendar.model, repeated, make)


class _Row(Discretisation):
    """Copies of a tile. `empty` says, by species, whether there is nobody beyond each end."""

    def __init__(
        self, tile: Discretisation, sites: Sites, heading: np.ndarray, empty: dict[str, tuple[bool, ...]]
    ) -> None:
        super().__init__(tile.model, sites, tile.scales)
        self._tile, self._heading, self._empty = tile, heading, empty
        self._copies = self.comm.allreduce(len(sites.weights)) // self.comm.allreduce(len(tile.sites.weights))

    def lattice(self, kernel: str) -> Any:
        reach = self.model.profiles(self.sites.dimension)[kernel].reach(_UNFELT)
        return self._tile.lattice(kernel).repeated(self.sites, self._copies, self._heading, float(reach))  # type: ignore[attr-defined]

    def _population(self, name: str) -> Any:
        return self._tile.population(name).repeated(self.sites, self._copies, self._heading, self._empty[name])


def _least_amount(side: Attractor, name: str, weights: np.ndarray) -> float:
    """The individuals of a species in one copy, at their fewest."""
    if side.system is None or name not in side.living:
        return 0.0
    return float(summed(side.system.comm, np.array([weights @ each[name] for each in side.through_time()])).min())
