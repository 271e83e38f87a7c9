"""M dw/dt = -K w + F(w, t) for some species together: what every model becomes, and all that solvers see."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ecotone.discretize.kernels.far import Far, FarMap, unlumped_gain
from ecotone.discretize.kinetics import Kinetics
from ecotone.errors import ComputationError
from ecotone.parallel import greatest, largest, together
from ecotone.solvers.operators.assembled import AssembledOperator
from ecotone.solvers.operators.operator import Operator
from ecotone.solvers.operators.remote import Remote


class Surroundings(NamedTuple):
    """sites: those of the whole that its own are. rim: those of its own beyond which there is more land."""

    system: "System"
    sites: np.ndarray
    rim: np.ndarray


class System:
    """A state is this rank's unknowns, species after species. Other species are exactly absent. All is collective."""

    solves_exactly, may_freeze = True, False

    def __init__(self, populations: Mapping[str, Any], kinetics: Kinetics) -> None:
        self.names, self.populations = tuple(populations), tuple(populations.values())
        self.kinetics, self.sites, self.comm = kinetics, kinetics.sites, kinetics.sites.comm
        ends = accumulate((len(population.mass) for population in self.populations), initial=0)
        self.blocks = tuple(slice(*pair) for pair in pairwise(ends))
        self.mass = _joined([population.mass for population in self.populations])
        self.size = sum(population.size for population in self.populations)
        self.autonomous = not kinetics.depends_on_time(self.names)
        self._terms = [(name, term) for name, population in populations.items() for term in population.terms]
        self.quasilinear = bool(self._terms)
        self._reactions = tuple((name,) for name in self.names)
        self.couplings = tuple(
            (name, other)
            for name in self.names
            for other in self.names
            if name == other or kinetics.uses(name, kinetics.symbols[other])
        )

    def with_populations(self, populations: Iterable[Any]) -> "System":
        """The same species and reactions, with other movement."""
        return System(dict(zip(self.names, populations, strict=True)), self.kinetics)

    def at(self, time: float) -> "System":
        """Whose `densities` hold at that time. It is another only if movement depends on time."""
        return self

    def round_about(self, occupied: np.ndarray) -> "Surroundings | None":
        """The same equations on just some land round these sites, if that is much less than all. Collective."""
        return None

    def frozen(self, state: np.ndarray, time: float) -> "System":
        return self

    def densities(self, state: np.ndarray, *, clip: bool = False) -> dict[str, np.ndarray]:
        state = np.maximum(state, 0.0) if clip else state
        return {
            name: population.density(state[block])
            for name, population, block in zip(self.names, self.populations, self.blocks, strict=True)
        }

    def state(self, densities: Mapping[str, Any]) -> np.ndarray:
        return np.concatenate([p.state(densities[name]) for name, p in zip(self.names, self.populations, strict=True)])

    def peaks(self, state: np.ndarray) -> np.ndarray:
        """The largest magnitude in each species' block."""
        local = np.array([abs(state[block]).max(initial=0.0) for block in self.blocks])
        return greatest(self.comm, np.where(np.isnan(local), np.inf, local))

    def per_unknown(self, by_species: np.ndarray) -> np.ndarray:
        return np.repeat(by_species, [block.stop - block.start for block in self.blocks])

    def movement(self, block: int) -> Operator:
        return self.populations[block].operator()

    def moves_like(self, block: int) -> int:
        return self.populations.index(self.populations[block])

    def reaction(
        self, state: np.ndarray, time: float = 0.0, *, clip: bool = False, out: np.ndarray | None = None
    ) -> np.ndarray:
        """F. With `clip`, a negative undershoot reacts like zero, and so cannot run away."""
        rates = self.kinetics(self._reactions, self.densities(state, clip=clip), time)
        return np.concatenate(
            [population.load(rate) for population, rate in zip(self.populations, rates, strict=True)], out=out
        )

    def rate(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> np.ndarray:
        """-K w + F, and the movement that responds to densities."""
        result = self.reaction(state, time, clip=clip).astype(self.kinetics.scope.dtype, copy=False)
        for population, block in zip(self.populations, self.blocks, strict=True):
            result[block] -= population.moved(state[block])
        densities = self.densities(state) if self.quasilinear else {}
        for name, term in self._terms:
            population, block = self.populations[self.names.index(name)], self.blocks[self.names.index(name)]
            sites, inflow = term.inflow(densities, time, clip)
            result[block] += population.numbering.collect(population.index[sites].ravel(), inflow.ravel())
        return result

    def jacobian(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> Any:
        """The `Operator` that is the derivative of `rate`, always with the same rows and columns."""
        seen = self.densities(state, clip=clip)
        slopes = self.kinetics(self.couplings, seen, time)
        slopes = [np.where(np.isfinite(slope), slope, 0.0) for slope in slopes] if clip else slopes
        operator = self.linearised(slopes, far=self.kinetics.far(self.couplings, seen, time))
        if not self._terms:
            return operator
        densities, (rows, columns, factors) = self.densities(state), self._terms_pattern
        entries = [each for _, term in self._terms for each in term.derivatives(densities, time, clip)]
        values = -np.concatenate([np.zeros(0), *entries]) * factors
        return replace(operator.plus(rows, columns, values[factors != 0]), nonnormal=True)

    def gain(self, state: np.ndarray) -> float:
        """A bound on the per-capita growth that kernels and the users' terms add at this state."""
        densities = self.densities(state) if self._terms or self.kinetics.convolutions else {}
        constant = max(population.gain for population in self.populations)
        constant += unlumped_gain(self.kinetics.far(self.couplings, densities))
        return constant + largest(self.comm, sum(term.gain(densities, 0.0) for _, term in self._terms))

    @cached_property
    def reach(self) -> np.ndarray:
        """On a periodic landscape, the column's position minus the row's for each entry of the `jacobian`."""
        points, moving = self.sites.points, [population.reach for population in self.populations]
        local = np.zeros((len(self._pattern[0]) - sum(map(len, moving)), self.sites.dimension))
        patterns = [term.pattern(cause) for _, term in self._terms for cause in term.causes if cause in self.names]
        return np.concatenate([*moving, local, *(points[columns] - points[rows] for rows, columns in patterns)])

    def require_sound(self, state: np.ndarray, time: float) -> None:
        """Raise if a diffusion has turned negative, or taxis has gathered a species into one cell."""
        for _, term in self._terms:
            term.require_sound(self.densities(state), time)

    def linearised(
        self, slopes: Sequence[Any], movement: Sequence[np.ndarray] | None = None, far: Iterable[Far] = ()
    ) -> Any:
        """-K, or that with other values for each species, plus a slope at the sites for each of the `couplings`."""
        near, remote = dict(zip(self.couplings, slopes, strict=True)), []
        for each in far:
            row, column = self.names.index(each.gainer), self.names.index(each.cause)
            through = FarMap(each, self.populations[row], self.populations[column])
            near[each.gainer, each.cause] = near[each.gainer, each.cause] - through.helped
            remote.append(Remote(self.blocks[row], self.blocks[column], through))
        operator = self._local_operator(list(near.values()), movement)
        return replace(operator, remote=tuple(remote)) if remote else operator

    def _local_operator(self, slopes: Sequence[Any], movement: Sequence[np.ndarray] | None) -> Any:
        rows, columns, live = self._pattern
        moving = [-values for values in movement or [population.values for population in self.populations]]
        values = [
            (self.sites.weights * slope * self.populations[self.names.index(other)].factor)[kept]
            for (_, other), slope, kept in zip(self.couplings, slopes, live, strict=True)
        ]
        return AssembledOperator(
            self.comm, self.mass, rows, columns, np.concatenate([*moving, *values]), self.size, self.sites.dimension,
            symmetric=len(self.names) == 1 and self.populations[0].symmetric and not movement, blocks=self.blocks,
            nonnormal=any(population.nonnormal for population in self.populations),
        )  # fmt: skip

    def reaction_rates(self, state: np.ndarray, time: float = 0.0) -> tuple[float, float]:
        """Bounds on the eigenvalues of the local reactions: on their magnitude, and on their real part.

        Geometric means of opposite entries make these independent of the units of density.
        """
        bounds = self.rate_bounds(self.kinetics(self.couplings, self.densities(state, clip=True), time))
        return largest(self.comm, bounds[0]), largest(self.comm, bounds[1])

    def rate_bounds(self, values: Sequence[Any]) -> tuple[float, float]:
        # A slope that is infinite at zero density, as of u log(u), limits no step.
        slopes = {pair: np.where(np.isfinite(v), v, 0.0) for pair, v in zip(self.couplings, values, strict=True)}
        roots = {pair: np.sqrt(abs(slope)) for pair, slope in slopes.items() if pair[0] != pair[1]}
        size, growth = 0.0, -np.inf
        for name in self.names:
            others = (other for other in self.names if other != name and (name, other) in slopes)
            coupling = sum(roots[name, other] * roots.get((other, name), 0.0) for other in others)
            size = np.max(abs(slopes[name, name]) + coupling, initial=size)
            growth = np.max(slopes[name, name] + coupling, initial=growth)
        return size, growth

    def restoring(self, state: np.ndarray, time: float) -> np.ndarray:
        """What `clip` leaves out of F at negative unknowns: the decay that brings them back to zero."""
        slopes = self.kinetics(tuple((name, name) for name in self.names), self.densities(state, clip=True), time)
        decay = [p.load(np.fmin(slope, 0) * p.factor) for p, slope in zip(self.populations, slopes, strict=True)]
        return np.concatenate(decay) * np.minimum(state, 0)

    def failure(self, state: np.ndarray, time: float, start: np.ndarray) -> ComputationError:
        """Why the state cannot be carried past this time, given the peaks that it started from."""
        try:
            self.require_sound(state, time)
        except ComputationError as error:
            return error
        densities = self.densities(state, clip=True)
        # One that started from nothing is measured against the others.
        growth = self.peaks(state) / np.where(start > 0, start, start.max() or np.inf)
        worst = int(np.argmax(growth))
        if growth[worst] > 1e6:
            return ComputationError(
                f"{self.names[worst]} blows up near t = {time:.6g}: its density has grown {growth[worst]:.1e}-fold. "
                "Its reaction probably lacks a term that limits growth, or has a wrong sign."
            )
        try:
            with together(self.comm):
                self._require_finite(densities, time)
        except ComputationError as error:
            return error
        speeds = self.peaks(self.reaction(state, time, clip=True) / self.mass) / np.maximum(self.peaks(state), 1e-300)
        return ComputationError(
            f"The time step collapsed at t = {time:.6g}, where {self.names[int(np.argmax(speeds))]} changes fastest. "
            "Its reaction is probably singular there: a division by zero, or a blow-up."
        )

    def _require_finite(self, densities: Mapping[str, np.ndarray], time: float) -> None:
        for name, rate in zip(self.names, self.kinetics(self._reactions, densities, time), strict=True):
            for site in np.flatnonzero(~np.isfinite(rate * self.sites.weights))[:1]:
                there = ", ".join(f"{other} = {density[site]:.6g}" for other, density in densities.items())
                raise ComputationError(
                    f"The reaction of {name} is NaN or infinite at t = {time:.6g}, {self.sites.describe(site)}, where "
                    f"{there}. Look for a division by zero, or a root or logarithm of a negative number."
                )

    @cached_property
    def _numbers(self) -> dict[str, np.ndarray]:
        """By species, the global index of each local unknown."""
        first = sum(population.numbering.first for population in self.populations)
        return {
            name: population.numbering.spread(np.arange(block.start, block.stop) + first).astype(np.int32)
            for name, population, block in zip(self.names, self.populations, self.blocks, strict=True)
        }

    @cached_property
    def _terms_pattern(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of the terms' derivatives; and for all their entries the column's factor, or 0."""
        by_name = dict(zip(self.names, self.populations, strict=True))
        parts = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))]
        for name, term in self._terms:
            for cause in (cause for cause in term.causes if cause in by_name):
                row, column, (rows, columns) = by_name[name], by_name[cause], term.pattern(cause)
                tested, tried = row.index[rows], column.index[columns]
                kept = (tested != row.numbering.zero_slot) & (tried != column.numbering.zero_slot)
                numbers = self._numbers[name][tested[kept]], self._numbers[cause][tried[kept]]
                parts.append((*numbers, kept * column.factor[columns]))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, list[Any]]:
        numbers, by_name = self._numbers, dict(zip(self.names, self.populations, strict=True))
        rows = [numbers[name][population.rows] for name, population in by_name.items()]
        columns = [numbers[name][population.columns] for name, population in by_name.items()]
        live = []
        for name, other in self.couplings:
            row, column = by_name[name], by_name[other]
            kept = (row.index != row.numbering.zero_slot) & (column.index != column.numbering.zero_slot)
            live.append(slice(None) if kept.all() else kept)
            rows.append(numbers[name][row.index[kept]])
            columns.append(numbers[other][column.index[kept]])
        return np.concatenate(rows), np.concatenate(columns), live


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
