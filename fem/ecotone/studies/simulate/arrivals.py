"""When, in a simulation, a species first reaches a given density: at every site, and at the probes."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.optimize import brentq

from ecotone.accuracy.view import View
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.system import System
from ecotone.dynamics.history import History
from ecotone.parallel import anywhere
from ecotone.studies.simulate.probes import Probes


class Arrivals:
    """All is collective.

    levels: by species, the density that counts as arrived.
    mapped: whether to watch every site, for each species that starts out scarce somewhere.
    """

    def __init__(
        self,
        system: System,
        view: View,
        initial: Densities,
        levels: Mapping[str, float],
        probes: Probes,
        mapped: bool,
    ) -> None:
        self.system, self.comm, self.levels, self.probes = system, system.comm, levels, probes
        self.at_sites = {
            name: np.where(initial[name] >= levels[name], 0.0, np.nan)
            for name in system.names
            if mapped and anywhere(self.comm, (initial[name] < levels[name]).any())
        }
        self.at_probes: dict[str, dict[str, float | None]] = {
            label: {name: 0.0 if self._surplus(view, initial, label, name) >= 0 else None for name in levels}
            for label in probes.labels
        }
        self._last_seen = {name: initial[name] for name in self.at_sites}

    def note(self, stepper: History, before: float) -> None:
        """Look at the step that has just been taken from the time `before`."""
        waiting = [
            (label, name)
            for label, times in self.at_probes.items()
            for name in self.system.names
            if times[name] is None
        ]
        if not (self.at_sites or waiting):
            return
        densities = stepper.densities()
        for name, arrival in self.at_sites.items():
            reached = np.flatnonzero(np.isnan(arrival) & (densities[name] >= self.levels[name]))
            old, new = self._last_seen[name][reached], densities[name][reached]
            arrival[reached] = before + (stepper.time - before) * (self.levels[name] - old) / (new - old)
            self._last_seen[name] = densities[name]
        for label, name in waiting:
            if self._surplus(stepper.view(stepper.time), densities, label, name) >= 0:
                self.at_probes[label][name] = self._crossing(stepper, before, label, name)

    def move(self, probes: Probes, sample: Callable[[np.ndarray], np.ndarray]) -> None:
        """Onto another landscape, at whose sites `sample` gives rows of values."""
        self.probes, names = probes, list(self.at_sites)
        if names:
            rows = sample(np.array([*self.at_sites.values(), *(self._last_seen[name] for name in names)]))
            self.at_sites = dict(zip(names, rows[: len(names)], strict=True))
            self._last_seen = dict(zip(names, np.nan_to_num(rows[len(names) :]), strict=True))

    def by(self, end: float) -> tuple[dict[str, np.ndarray], dict[str, dict[str, float | None]]]:
        """The times at the sites and at the probes, without those of a last step that went past the end."""
        return {name: np.where(times <= end, times, np.nan) for name, times in self.at_sites.items()}, {
            label: {name: None if time is None or time > end else time for name, time in times.items()}
            for label, times in self.at_probes.items()
        }

    def restore(
        self, at_probes: dict[str, dict[str, float | None]], rows: Sequence[np.ndarray], densities: Densities
    ) -> None:
        """The map is given up if the checkpoint's release watched other species."""
        self.at_probes = at_probes
        self.at_sites = dict(zip(self.at_sites, rows, strict=True)) if len(rows) == len(self.at_sites) else {}
        self._last_seen = dict(densities)

    def _surplus(self, view: View, densities: Densities, label: str, name: str) -> float:
        return self.probes.highest(view, label, name, densities[name]) - self.levels[name]

    def _crossing(self, stepper: History, before: float, label: str, name: str) -> float:
        """Found on the stepper's own polynomial, so it is as accurate as the densities."""

        def surplus(time: float) -> float:
            return self._surplus(stepper.view(time), stepper.densities(time), label, name)

        if surplus(before) >= 0:
            return before
        return float(brentq(surplus, before, stepper.time, xtol=1e-12 * stepper.time))
