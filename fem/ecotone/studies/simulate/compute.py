"""Densities through time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import batched
from typing import Any

import numpy as np

from ecotone.accuracy.estimate import estimated, mapped, scales_of_amounts
from ecotone.accuracy.level import STEP_GAIN, Level
from ecotone.accuracy.measurement import Measurement
from ecotone.accuracy.view import View
from ecotone.discretize.carrying import carried, sampled, shares_sites
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.system import System
from ecotone.discretize.volumes.schemes import MOST_FIELD_VALUES
from ecotone.dynamics.attractors.search import resting_densities
from ecotone.dynamics.history import Eras, History
from ecotone.errors import ComputationError
from ecotone.parallel import anywhere, largest
from ecotone.results.fields import Fields
from ecotone.results.paths import columns
from ecotone.studies.simulate import Simulate
from ecotone.studies.simulate.arrivals import Arrivals
from ecotone.studies.simulate.probes import Probes
from ecotone.trees import Tree

_ARRIVAL_SHARE = 0.1
_MOST_FOLDINGS = 20  # that count, for a species that starts absent
_ROUGHEST = 1e-2  # no steps are longer than at this tolerance, or their error alone would call for a finer mesh


def measure(level: Level, study: Simulate) -> Measurement:
    return _Simulation(level, study).run()


class _Simulation:
    def __init__(self, level: Level, study: Simulate) -> None:
        self.level, self.study, self.times = level, study, study.output_times()
        self.view: View = level.view(level.model.eras[0].model)
        self.discrete, self.sites = self.view.discrete, self.view.discrete.sites
        self.names = tuple(level.model.species)
        self.is_recut = any(era.model.geometry != level.model.geometry for era in level.model.eras)
        self.probes = Probes(self.view, study.probes, may_miss=self.is_recut)
        self.never_seen = self.probes.missing
        values_per_frame = largest(self.sites.comm, len(self.sites.weights)) * len(self.names)
        kept = int(min(len(self.times), max(2, MOST_FIELD_VALUES // max(values_per_frame, 1))))
        self.kept = sorted(set(np.linspace(len(self.times) - 1, 0, kept).round().astype(int).tolist()))
        self.kept = [] if level.only_checks else self.kept
        self.rows: list[Tree] = []
        self.frames: list[list[np.ndarray]] = []
        self.peak, self.dip = dict.fromkeys(self.names, 0.0), dict.fromkeys(self.names, 0.0)
        self.unresolved: str | None = None

    def run(self) -> Measurement:
        level, monitor, end = self.level, self.level.monitor, self.times[-1]
        initial = self._initial_densities()
        self.peak = {name: 1e-3 * largest(self.sites.comm, initial[name]) for name in self.names}
        # A species that starts absent, and that nothing can produce, is left out, and so stays exactly absent.
        eras = Eras(level, level.model, self.view, end)
        calendar, there = eras.calendar(0), [name for name in self.names if self.peak[name] > 0]
        present = self.names if len(eras.eras) > 1 else calendar.present(self.names, there) or self.names[:1]
        self.arrivals = self._watch_arrivals(calendar.seasons[0].system(present), initial)
        self.at_start = scales_of_amounts(self.view.amounts(initial))
        step = level.numerics.time_step
        # The first level only serves the estimate. Where steps are dear it takes coarser ones, and so does the second.
        is_coarse = step is None and self.discrete.steps_are_dear
        longer = float(np.clip(_ROUGHEST / level.tolerance, 1, STEP_GAIN)) if is_coarse else 1
        self.step_tolerance = level.step_tolerance * longer
        # A step is finished and saved before the run stops.
        settings = replace(level.settings, stop_if_asked=lambda: None)
        self.stepper = stepper = History(
            eras, present, settings, self._move, tolerance=self.step_tolerance,
            fixed_step=None if step is None else float(step),
        )  # fmt: skip
        saved = monitor.saved()
        is_this_level = saved is not None and (saved["key"], saved.get("volumes")) == (self._key(), level.scheme)
        era = saved["stepper"].get("era", 0) if saved is not None and is_this_level else 0
        then = eras.calendar(era).seasons[0].view(0.0).discrete if era else self.discrete
        if saved is not None and is_this_level and (rows := monitor.load(then.sites)):
            if era:
                stepper.enter(era)
                self._move(self.discrete, then)
            self._restore(saved, iter(rows))
        else:
            if self.times[0] == 0:
                self._record(self.view, initial, 0.0)
            stepper.start(initial)
        try:
            while len(self.rows) < len(self.times):
                if stepper.time < (time := self.times[len(self.rows)]):
                    self._step(end)
                else:
                    self._record(stepper.view(time), stepper.densities(time), time)
        except ComputationError:
            if self.rows:
                monitor.keep_partial({"times": self.times[: len(self.rows)], **columns(_with_all_keys(self.rows))})
            raise
        for label, why in self.never_seen.items():
            if not any(label in row["probes"] for row in self.rows):  # as they may be from before a checkpoint
                raise why
        return self._measurement()

    def _initial_densities(self) -> dict[str, np.ndarray]:
        species = self.discrete.model.species
        found = resting_densities(self.level, self.view, [name for name in species if species[name].starts_steady])
        densities = {name: density.clip(0) for name, density in found.items()}
        if len(densities) < len(species):
            self.unresolved = self.discrete.missed_release()
        for name in species:
            if name in densities and species[name].release:
                densities[name] = densities[name] + self.discrete.starting_density(name)[0]
            elif name not in densities:
                densities[name], resolved = self.discrete.starting_density(name)
                if not resolved:
                    self.unresolved = f"the mesh does not resolve the peak of {name}'s initial density"
                if species[name].initial not in (0, None) and largest(self.sites.comm, densities[name]) == 0:
                    self.level.warn(f"The initial density of {name} is zero wherever it was sampled.")
        return densities

    def _move(self, before: Discretisation, after: Discretisation) -> None:
        """What has been kept of the past goes with the densities onto a later landscape."""
        if not shares_sites(before, after) and self.frames:
            rows = carried(before, after, np.concatenate(self.frames))
            self.frames = [list(frame) for frame in batched(rows, len(self.names))]
        self.view, self.discrete, self.sites = View(after), after, after.sites
        self.probes = Probes(self.view, self.study.probes, may_miss=self.is_recut)
        self.never_seen = {label: why for label, why in self.never_seen.items() if label in self.probes.missing}
        self.arrivals.move(self.probes if self.study.arrival else self.arrivals.probes, partial(sampled, before, after))

    def _step(self, end: float) -> None:
        stepper, monitor, comm = self.stepper, self.level.monitor, self.sites.comm
        before = stepper.time
        stepper.step(end)
        self.arrivals.note(stepper, before)
        again = f"{self.level.noun} {self.level.number}, " if self.level.number else ""
        monitor.progress(f"{again}time {min(stepper.time, end):.3g} of {end:g}", min(stepper.time / end, 1))
        if monitor.wants_checkpoint(comm):
            self._save()
            monitor.stop_if_asked(comm)

    def _record(self, view: View, densities: dict[str, np.ndarray], time: float) -> None:
        comm = self.sites.comm
        densities = {name: densities.get(name, np.zeros(len(self.sites.weights))) for name in self.names}
        for name, density in densities.items():
            self.peak[name] = max(self.peak[name], largest(comm, density))
            self.dip[name] = max(self.dip[name], dip := largest(comm, -density))
            if dip > self.level.tolerance * self.peak[name]:
                self._refuse_removal(name, densities, time)
        row = view.amounts(densities)
        if self.study.probes:
            row["probes"] = self.probes.means(view, densities)
        if len(self.rows) in self.kept and self.sites.dimension:
            self.frames.append([density.clip(0) for density in densities.values()])
        # Undershoots within the tolerance are reported as zero.
        self.rows.append(mapped(lambda value: max(value, 0.0) + 0.0, row))

    def _refuse_removal(self, name: str, densities: dict[str, np.ndarray], time: float) -> None:
        """An undershoot is the mesh's fault, unless the reaction itself takes away individuals that are not there."""
        clipped = {other: density.clip(0) for other, density in densities.items()}
        rate = self.stepper.view(time).discrete.kinetics(((name,),), clipped, time)[0]
        if anywhere(self.sites.comm, ((densities[name] < 0) & (rate < -1e-9 * self.peak[name] / self.times[-1])).any()):
            raise ComputationError(
                f"The density of {name} is negative by t = {time:.6g}: its reaction removes individuals where there "
                f"are none. Make each loss vanish with {name}, as in h * {name} / (a + {name})."
            )

    def _watch_arrivals(self, system: System, initial: dict[str, np.ndarray]) -> Arrivals:
        """Maps get a field of arrival times unasked. Probes do not, since their times must meet the tolerance."""
        asked = self.study.arrival
        levels = {name: float(asked or _ARRIVAL_SHARE * self.discrete.scales.density[name]) for name in self.names}
        is_wanted = bool(asked or self.sites.georeference is not None)
        on_map = is_wanted and not (self.study.sweep or self.level.only_checks)
        return Arrivals(system, self.view, initial, levels, self.probes if asked else Probes(self.view, {}), on_map)

    def _key(self) -> list[Any]:
        """A checkpoint that timed a window's mean, and not its first place, starts its level again."""
        size = max((len(each) if isinstance(each, tuple) else 1 for each in self.study.probes.values()), default=0)
        in_windows = self.study.arrival and 0 < size == 2 * self.sites.dimension
        return [self.level.study.reduction, self.level.number, *["any place"] * bool(in_windows)]

    def _save(self) -> None:
        numbers, states = self.stepper.snapshot()
        rows = [density for state in states for density in self.stepper.system.densities(state).values()]
        rows += [*self.arrivals.at_sites.values(), *(density for frame in self.frames for density in frame)]
        plain = {"key": self._key(), "earlier": self.level.earlier, "stepper": numbers, "states": len(states)}
        plain |= {"rows": self.rows, "peak": self.peak, "dip": self.dip, "kept": self.kept}
        plain["arrival_times"] = self.arrivals.at_probes
        plain |= {"volumes": self.level.scheme} if self.level.scheme else {}
        self.level.monitor.save(self.sites, plain, rows)

    def _restore(self, saved: Tree, rows: Iterator[np.ndarray]) -> None:
        stored = [{name: next(rows) for name in self.stepper.names} for _ in range(saved["states"])]
        self.stepper.restore(saved["stepper"], lambda system: np.array([system.state(each) for each in stored]))
        self.rows, self.peak, self.dip, self.kept = saved["rows"], saved["peak"], saved["dip"], saved["kept"]
        frames = sum(index < len(self.rows) for index in self.kept) if self.sites.dimension else 0
        rest = list(rows)
        arrivals = len(rest) - frames * len(self.names)
        self.arrivals.restore(saved.get("arrival_times", {}), rest[:arrivals], self.stepper.densities())
        self.frames = [list(frame) for frame in batched(rest[arrivals:], len(self.names))]

    def _measurement(self) -> Measurement:
        series, start = columns(_with_all_keys(self.rows)), self.at_start
        # What is left of a species that has died out need not be known to many digits.
        scales: Tree = {
            key: {
                name: _largest_so_far(tree, start[key][name], 1e-3 * start[key][name])
                for name, tree in by_species.items()
            }
            for key, by_species in series.items()
            if key != "probes"
        }
        if self.study.probes:
            scales["probes"] = {
                label: {
                    name: _largest_so_far(values, start["mean"][name], scales["mean"][name])
                    for name, values in by_species.items()
                }
                for label, by_species in series["probes"].items()
            }
        for name in self.names:
            if self.dip[name] > self.level.tolerance * self.peak[name]:
                self.unresolved = (
                    self.unresolved
                    or f"the density of {name} dips to {-self.dip[name]:.2g}, beside a peak of {self.peak[name]:.2g}"
                )
        view, frames = self.view, self.frames
        arrival, at_probes = self.arrivals.by(self.times[-1])
        if at_probes:
            series["arrival_times"] = at_probes
        names, shown = self.names, [self.times[index] for index in self.kept]

        def fields() -> dict[str, Fields]:
            if not frames:
                return {}
            values = {name: [frame[index] for frame in frames] for index, name in enumerate(names)}
            result = view.fields("density", "density", values, "time", shown)
            return result | (view.fields("arrival", "arrival time", arrival) if arrival else {})

        work = {"unknowns": self.stepper.system.size, "steps": self.stepper.steps, "implicit": self.stepper.implicit}
        work["most_on_a_rank"] = int(largest(self.sites.comm, len(self.stepper.system.mass)))
        work |= {"solves": self.level.settings.log.solves, "iterations": self.level.settings.log.iterations}
        extras: Tree = {"times": self.times, "work": work}
        if arrival:
            extras["arrival_density"] = {name: self.arrivals.levels[name] for name in arrival}
        unseen = self.level.unseen_steps * self.step_tolerance if self.level.numerics.time_step is None else 0.0
        values = mapped(lambda each: each.plus("steps", unseen * each.size), estimated(series, scales))
        return Measurement(self.discrete, values, extras, fields, self.unresolved)


def _largest_so_far(series: Any, start: float, least: Any) -> list[float]:
    """At each time, of one list or of a table of them, what its errors go with.

    None comes from what happens later, but those of the steps add up over each e-fold of growth.
    """
    rows = np.nan_to_num(abs(np.array(list(series.values()) if isinstance(series, dict) else [series], float)))
    so_far = np.maximum(np.maximum.accumulate(rows.max(axis=0)), least)
    foldings = (np.log(so_far + 1e-300) - np.log(start + 1e-300)).clip(0, _MOST_FOLDINGS)
    return np.minimum(so_far * (1 + foldings), so_far[-1]).tolist()


def _with_all_keys(rows: list[Any]) -> list[Any]:
    """A habitat, a patch or a probe that is there only for a time has no density at the others."""
    tables = [row for row in rows if isinstance(row, dict)]
    keys = dict.fromkeys(key for row in tables for key in row)
    filled = {key: _with_all_keys([row.get(key) if row else None for row in rows]) for key in keys}
    return [{key: filled[key][index] for key in keys} for index in range(len(rows))] if tables else rows
