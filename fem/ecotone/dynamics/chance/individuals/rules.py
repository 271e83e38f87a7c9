"""All that individuals.c needs to know of one world, as arrays."""

import ctypes
from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ecotone.dynamics.chance.individuals.fates import Fate, Fates
from ecotone.dynamics.chance.individuals.moves import SLOT, Walker, alias_table
from ecotone.dynamics.chance.individuals.places import Bins, Pixels
from ecotone.dynamics.chance.individuals.programs import STEP, Programs
from ecotone.dynamics.chance.timeline import World
from ecotone.dynamics.chance.vital_checks import negative_deaths
from ecotone.errors import InputError, Place
from ecotone.model.expressions.algebra import TIME, compiled, symbols_in
from ecotone.model.expressions.parsing import symbol
from ecotone.model.species.keys import ByHabitat
from ecotone.stencil.compiled import call

MOST_INDIVIDUALS = 2_000_000  # of a species, in a replicate
FEW_LENGTHS = 4
_COUNTS = "cells species bins senses draws dimension radii room"
_ARRAYS = (
    "habitat bin sensed sense_row sense_bin first_fate program sense_weight fates steps fields waits table_step radius "
    "pixel_step move_row pixel_shape slots pixel_cell pixel_row pixels"
)
_MOST_FATES, _MOST_SENSES, _WAITS, _RADII = 32, 64, 4096, 256 * 24
_FOLDING = {True: 0.15, False: 0.03}  # of the rates, in a step: in space, and on a network, where it costs little
_MOST_ADDED = 3e-3  # of a tensor's flows, which no finer cells would make less
_CROWD = 0.8  # of a species' typical density: what the first bound on the rates allows for
_BOUNDED_AT, _MISSED = 8, 1.1  # the intervals at whose ends individuals.c bounds the rates, and what its margin covers
_MOST_PARTS, _CELLS_IN_TIME, _CELLS_PROBED = 2048, 5, 128


class _Packed(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in _COUNTS.split()] + [(n, ctypes.c_void_p) for n in _ARRAYS.split()]


class Asked(NamedTuple):
    """heads: by species, the individuals in a unit of its density's integral.

    splitting: what alternating moves and births may add to a growth rate.
    is_regular: whether the run's stretches have only a few lengths.
    """

    births: Mapping[str, ByHabitat]
    neighbourhood: float | None
    heads: np.ndarray
    time_step: float | None
    splitting: float
    is_regular: bool


class Rules:
    """Of a world's reactions and moves, or of its `pulse`, which is written at that place. Raises InputError."""

    def __init__(self, world: World, asked: Asked, pulse: Place = ()) -> None:
        self.world, self.asked, self.sites, self.names = world, asked, world.sites, list(world.model.species)
        self.is_pulse, reader = bool(pulse), Fates(world.model, world.sites)
        fates = reader.of_pulse(world.pulse, pulse) if pulse else reader.of_reactions(asked.births)
        self.fates = sorted(fates, key=lambda fate: self.names.index(fate.parent))
        used = frozenset().union(*(symbols_in(each) for fate in fates for each in (*fate.rate, *fate.settles)))
        self.senses = {sense: felt for sense, felt in reader.senses.items() if sense in used}
        self.uses_time, self.profiles = TIME in used, world.model.profiles(self.sites.dimension)
        self.programs = Programs(reader.scope, self.sites, list(self.senses), list(map(symbol, world.model.random)))
        if (
            len(self.senses) > _MOST_SENSES
            or max(np.bincount([self.names.index(f.parent) for f in fates] or [0])) > _MOST_FATES
        ):
            raise InputError(f"An individual can have at most {_MOST_FATES} fates, and feel {_MOST_SENSES} densities.")
        self._arrays = self._of_fates() | self._of_senses() | self._of_jumps()
        self._packed = lru_cache(maxsize=FEW_LENGTHS)(self._with_moves)
        self._parts = lru_cache(maxsize=None)(self._parts_between)

    def apply(
        self,
        counts: np.ndarray,
        streams: np.ndarray,
        rows: np.ndarray,
        drawn: Mapping[str, np.ndarray],
        start: float,
        end: float,
    ) -> None:
        """To these rows of the counts, in place."""
        parts = self._parts(start, end) if self.uses_time and not self.is_pulse else 1
        for span in pairwise(np.linspace(start, end, parts + 1).tolist()):
            self._apply(counts, streams, rows, drawn, *span)

    def _parts_between(self, start: float, end: float) -> int:
        """So many that the few times in each at which the rates are bounded miss no peak, such as a short season."""
        times, parts = np.linspace(start, end, _MOST_PARTS * _BOUNDED_AT + 1), 1
        rates = np.vstack([each for name in self.names for each in self._rates_through(name, times)])
        while parts < _MOST_PARTS:
            highest = rates[:, :-1].reshape(len(rates), parts, -1).max(axis=2)
            tried = rates[:, :: _MOST_PARTS // parts]
            seen = np.maximum(
                tried[:, :-1].reshape(len(rates), parts, -1).max(axis=2), tried[:, _BOUNDED_AT::_BOUNDED_AT]
            )
            if (highest <= _MISSED * seen).all():
                break
            parts *= 2
        return parts

    def _rates_through(self, name: str, times: np.ndarray) -> Iterator[np.ndarray]:
        """By habitat, the sum of a species' rates in a few cells and at those times, among a crowd in the mean year."""
        scope, density = self.programs.scope, self.world.discrete.scales.density
        given: dict[Any, Any] = {sense: _CROWD * density[each] for sense, (each, _) in self.senses.items()}
        given |= {symbol(each): law.mean for each, law in self.world.model.laws.items()} | {TIME: times}
        for index, (habitat, members) in enumerate(self.sites.by_habitat()):
            cells, whole = _spread_over(members, _CELLS_IN_TIME), np.zeros((1, len(times)))
            for fate in (fate for fate in self.fates if fate.parent == name and len(cells)):
                symbols, function = compiled((fate.rate[index],))
                values = (
                    given[each] if each in given else self.sites.evaluate(scope, each, {habitat})[cells, None]
                    for each in symbols
                )
                with np.errstate(all="ignore"):
                    whole = whole + np.nan_to_num(function(*values)[0]).clip(0)
            yield whole

    def _apply(
        self,
        counts: np.ndarray,
        streams: np.ndarray,
        rows: np.ndarray,
        drawn: Mapping[str, np.ndarray],
        start: float,
        end: float,
    ) -> None:
        steps = 0 if self.is_pulse else max(ceil((end - start) / self._longest_step * (1 - 1e-9)), 1)
        packed, failure = self._packed(self._table_step((end - start) / steps) if steps else 0.0)[0], np.zeros(4)
        values = np.ascontiguousarray(np.transpose([drawn[name] for name in self.world.model.random]), float)
        call(
            "individuals", ctypes.c_void_p(ctypes.addressof(packed)), len(rows), rows.astype(np.int64), counts, streams,
            values, float(start), float(end), steps, self.uses_time, len(self._probes[0]), *self._probes,
            _space(len(self.names)), failure,
        )  # fmt: skip
        if failure[0]:
            raise too_many() if failure[0] == 2 else self._negative(self.fates[int(failure[1])], *failure[2:])

    def _table_step(self, step: float) -> float:
        """Stretches of any length then need only a few tables of moves."""
        return float(f"{step:.9g}") if self.asked.is_regular or np.isinf(self._longest_step) else self._longest_step

    def _negative(self, fate: Fate, cell: float, rate: float) -> InputError:
        where = self.sites.describe(int(cell))
        where += f" for some draws of {', '.join(self.world.model.random)}" * bool(self.world.model.random)
        if fate.product is None and np.isfinite(rate):
            return negative_deaths(fate.parent, rate, where)
        return InputError.at(
            fate.place, f"gives {rate:.3g} for each {fate.parent} {where}, at a density that chance led to. "
            "That must be finite and not negative: put crowding among the deaths, or write max(0, ...).",
        )  # fmt: skip

    def _of_fates(self) -> dict[str, np.ndarray]:
        names, kernels, programs = self.names, list(self.profiles), self.programs
        rows = [
            (
                names.index(fate.product) if fate.product else -1,
                fate.leaves,
                kernels.index(fate.kernel) if fate.kernel else -1,
                programs.add(self._by_heads(fate)),
                programs.add(fate.settles),
            )
            for fate in self.fates
        ]
        parents, shares = [names.index(fate.parent) for fate in self.fates], np.linspace(0, 1, _WAITS + 1)[1:]
        return {
            "habitat": self.sites.habitat.astype(np.int32),
            "fates": np.array(rows, np.int32),
            "first_fate": np.searchsorted(parents, np.arange(len(names) + 1)).astype(np.int32),
            "program": np.array(programs.starts, np.int32),
            "steps": np.array(programs.steps, STEP),
            "fields": np.array(programs.fields, float),
            # The mean of an exponential wait within each of so many equally likely ranges.
            "waits": _WAITS * np.diff(shares * (1 - np.log(shares)), prepend=0),
        }

    def _by_heads(self, fate: Fate) -> Any:
        heads = dict(zip(self.names, self.asked.heads.tolist(), strict=True))
        if fate.leaves and not self.is_pulse and heads[fate.product or fate.parent] != heads[fate.parent]:
            raise InputError.at(
                ("units", "density"), f"must be per the same area for {fate.parent} and {fate.product}."
            )
        ratio = heads[fate.product or fate.parent] / heads[fate.parent]
        return fate.rate if ratio == 1 else tuple(ratio * each for each in fate.rate)

    def _of_senses(self) -> dict[str, np.ndarray]:
        length, kernels = self.asked.neighbourhood, {kernel for _, kernel in self.senses.values()}
        if None in kernels and length is None and self.sites.dimension:
            crowder = next(name for name, kernel in self.senses.values() if kernel is None)
            raise InputError.at(
                ("neighbourhood",),
                f"is missing, and the rates depend on the density of {crowder}. Give the length within which an "
                "individual feels the others, such as the radius of a home range.",
            )
        lengths = [self.profiles[kernel].length if kernel else length or 0.0 for kernel in kernels]
        bins = Bins(self.world.discrete, min(lengths, default=np.inf))
        felt = {
            k: bins.through(self.profiles[k], self._on_land(k)) if k else bins.within(length or 0.0) for k in kernels
        }
        sensed = [self.names.index(name) for name, _ in self.senses.values()]
        self._felt = [felt[k] / self.asked.heads[n] for n, (_, k) in zip(sensed, self.senses.values(), strict=True)]
        self._bins, firsts = bins, np.cumsum([0, *(each.nnz for each in self._felt)])
        return {
            "bin": bins.of_site,
            "sensed": np.array(sensed, np.int32),
            "sense_row": np.array(
                [each.indptr + first for each, first in zip(self._felt, firsts, strict=False)], np.int32
            ),
            "sense_bin": np.concatenate([[], *(each.indices for each in self._felt)]).astype(np.int32),
            "sense_weight": np.concatenate([[], *(each.data for each in self._felt)]).astype(np.float32),
        }

    def _on_land(self, kernel: str) -> np.ndarray:
        (share,) = self.world.kinetics_of({kernel: f"{kernel}(1)"})(((kernel,),), {})
        return np.asarray(share * self.sites.weights)

    def _of_jumps(self) -> dict[str, np.ndarray]:
        if not any(fate.kernel for fate in self.fates):
            return {}
        kept = vars(self.sites)
        pixels = kept["pixels"] = kept.get("pixels") or Pixels(self.world.discrete, self.world.bounds)
        return {
            "radius": np.array([each.reach(np.exp(-np.arange(_RADII) / 256)) for each in self.profiles.values()]),
            "pixel_step": pixels.step,
            "pixel_shape": pixels.shape,
            "pixel_cell": pixels.site,
            "pixel_row": pixels.by_site.indptr.astype(np.int32),
            "pixels": pixels.by_site.indices.astype(np.int32),
        }

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells in which a rate may be highest, and the densities felt there by one alone and in a crowd."""
        alone = np.reshape([each.diagonal()[self._bins.of_site] for each in self._felt], (-1, len(self.sites.weights)))
        columns = np.vstack([np.ones(len(self.sites.weights)), *self.programs.fields, *alone])
        extremes = (
            members[pick(columns[:, members], axis=1)]
            for _, members in self.sites.by_habitat()
            for pick in (np.argmin, np.argmax)
            if len(members)
        )
        # A peak that moves with time or with a draw may be anywhere.
        wanders = self.programs.fields and (self.uses_time or self.world.model.random)
        others = _spread_over(np.arange(len(self.sites.weights)), _CELLS_PROBED if wanders else 0)
        cells, scales = np.unique(np.concatenate([*extremes, others])), self.world.discrete.scales
        crowd = _CROWD * np.array([scales.density[name] for name, _ in self.senses.values()])
        lone = alone[:, cells].T
        return np.tile(cells, 2).astype(np.int32), np.ascontiguousarray(np.vstack([lone, np.maximum(2 * lone, crowd)]))

    @cached_property
    def _walkers(self) -> list[Walker]:
        walkers = [Walker(self.world.discrete.population(name)) for name in self.names]
        for name, walker in zip(self.names, walkers, strict=True):
            if walker.added > _MOST_ADDED and not self.world.discrete.model.movement[name].isotropic:
                raise InputError.at(
                    ("species", name, "diffusion"),
                    "is a tensor that whole individuals cannot follow on these cells, as some moves would have "
                    "negative rates. Give one number, or leave out `births`, or ask `establishment`.",
                )
        return walkers

    @cached_property
    def _longest_step(self) -> float:
        if self.asked.time_step or not self.fates:
            return self.asked.time_step or np.inf
        step = _FOLDING[self.sites.dimension > 0] / self.world.discrete.scales.rate_scale
        for name, walker in zip(self.names, self._walkers, strict=True):
            growth = self.world.discrete.growth_when_rare(name, {})
            # It falls as the step squared where rates are smooth, and as its power 1.5 at an edge.
            while (excess := walker.splitting_error(growth, step) / self.asked.splitting) > 1:
                step /= max(excess**0.65, 1.1)
        return float(step)

    def _with_moves(self, step: float) -> tuple[_Packed, dict[str, np.ndarray]]:
        """With the arrays that it points to, which must outlive it."""
        count, still = len(self.sites.weights), (csr_array((len(self.sites.weights),) * 2), 0.0)
        found = [each.chances(step) if each.fastest else still for each in self._walkers] if step else []
        tables = [alias_table(chances) for chances, _ in found]
        firsts = np.cumsum([0, *(len(slots) for _, slots in tables)])
        arrays = self._arrays | {
            "table_step": np.array([short for _, short in found]),
            "move_row": np.array([rows + first for (rows, _), first in zip(tables, firsts, strict=False)], np.int64),
            "slots": np.concatenate([np.zeros(0, SLOT), *(slots for _, slots in tables)]),
        }
        sizes = count, len(self.names), len(self._bins.areas), len(self.senses), len(self.world.model.random)
        pointers = {name: each.ctypes.data for name, each in arrays.items()}
        return _Packed(*sizes, self.sites.dimension, _RADII, MOST_INDIVIDUALS, **pointers), arrays


def _spread_over(cells: np.ndarray, most: int) -> np.ndarray:
    return cells[np.linspace(0, len(cells) - 1, min(most, len(cells))).astype(int)]


@lru_cache(maxsize=1)
def _space(species: int) -> np.ndarray:
    return np.empty((species, MOST_INDIVIDUALS), np.int32)


def too_many() -> InputError:
    return InputError.at(
        ("births",),
        f"asks for whole individuals, and there come to be more than {MOST_INDIVIDUALS:,}. So many follow their "
        "densities closely: remove `births` to keep only the random years, or use `simulate`. For founders that "
        "nothing crowds, ask `establishment`.",
    )
