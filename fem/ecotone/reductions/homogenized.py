"""The small-patch limit of a repeating landscape (Maciel and Lutscher 2018; Poloni et al. 2024).

The density is h g, where h is the habitat's affinity relative to the first habitat and g varies slowly.
Periodic homogenization then gives dg/dt = div(D grad g - v g) + <f(h g)> / <h>, where <.> is the mean over a tile.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.elements.movement import inflow_at_outflow
from ecotone.discretize.elements.space import Space
from ecotone.discretize.functional import Functional, Refusal, Samples, Where
from ecotone.discretize.population import Population
from ecotone.model.expressions.algebra import as_text
from ecotone.model.expressions.parsing import number
from ecotone.model.landscapes.lines import Line, Patch, Periodic
from ecotone.model.model import AnyLandscape, Model
from ecotone.model.records import Table
from ecotone.model.species.keys import Leak
from ecotone.parallel import largest, summed, total
from ecotone.reductions.averaging import Averages
from ecotone.reductions.reduced import Reduced, refusal, require_affinities, require_linear_movement
from ecotone.solvers.settings import Settings

_SHIFT = 1e-9  # of the rate of diffusion across a tile: far below the slowest mode, but above rounding
_REFINEMENTS = 4  # each shrinks the shift's error by its ratio to the slowest mode, which barriers can make slow
_ROUNDING = 1e-11  # of the trace: a smaller entry is zero, as across a closed barrier
_ON_SIDE = 1e-9  # of the period: allows for rounding in a vertex's position


def repeating_unit(model: Model) -> Model:
    """The model on one tile of its landscape, repeated without end."""
    landscape = model.geometry
    require_linear_movement("homogenized", model, landscape.habitat_names or ())
    if landscape.endless:
        return model
    if landscape.dimension == 2 and landscape.outline != "box":
        raise refusal("homogenized", "needs a landscape that repeats, but this one is its shapes alone.")
    for name, movement in model.movement.items():
        if any(model.scope.needs(value, each) for value in movement.values for each in landscape.habitat_names or ()):
            what = "diffusion" if movement.varies(landscape.habitat_names or ()) else "drift"
            raise refusal(
                "homogenized", f"needs a landscape that repeats, but the {what} of {name} depends on position."
            )
    unit = (
        Periodic(patches=landscape.patches, shift=landscape.shift)
        if isinstance(landscape, Line)
        else landscape.changed(repeat=(1, 1), periodic=True)
    )
    closed = Table({name: species.changed(boundary="reflecting") for name, species in model.species.items()})
    return model.changed(landscape=unit, species=closed)


def effective_diffusion(population: Population, settings: Settings) -> np.ndarray:
    """The tensor D in  lambda(s) = s . D s + ...,  the growth rate of a Bloch wave under movement alone."""
    return _cell_problem(population, settings)[0]


def _cell_problem(population: Population, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The effective diffusion, and the correctors.

    For the wave exp(-s . x) p(x) with p periodic, K(s) has the entries K_ij exp(-s . r_ij), where r_ij = x_j - x_i.
    Expanding it in s gives the usual cell problem, barriers included: K c = b for the corrector c of each axis, with
    b_i = sum_j K_ij r_ij. Then D = (-sum_ij K_ij r_ij r_ij' / 2 - b' c) / sum_i M_i. The population must have no drift.
    """
    assert population.reach is not None
    comm, reach, values = population.sites.comm, population.reach, population.values
    operator, uniform = population.operator(), np.ones(population.numbering.owned)
    direct = summed(comm, -0.5 * (reach.T * values) @ reach) / (mass := total(comm, operator.mass))
    # K is singular, so a slightly shifted matrix is solved repeatedly instead.
    shift = _SHIFT * np.trace(direct) / largest(comm, population.sites.points) ** 2
    solver = operator.solver(settings)
    solver.prepare(shift)
    loads = np.array([population.moved(uniform, values * along) for along in reach.T])
    correctors = np.zeros_like(loads)
    for load, corrector in zip(loads, correctors, strict=True):
        for _ in range(_REFINEMENTS):
            corrector[:] = solver.solve(
                load + shift * operator.mass * (corrector - total(comm, operator.mass * corrector) / mass)
            )
    tensor = direct - summed(comm, loads @ correctors.T) / mass
    tensor = (tensor + tensor.T) / 2
    return np.where(abs(tensor) < _ROUNDING * np.trace(direct), 0.0, tensor), correctors


def _effective_drift(drifting: Population, still: Population, correctors: np.ndarray) -> np.ndarray:
    """The v in lambda(s) = v . s + ..., to first order in the entries C that drift adds to K, as small patches make it.

    v = (sum_ij C_ij r_ij + c' C 1) / sum_i M_i. On a line that is <a / D> / (<1 / (D h)> <h>), for the drift a.
    """
    assert drifting.reach is not None
    added = np.where(np.arange(len(drifting.values)) < len(still.values), 0.0, drifting.values)
    flows = added @ drifting.reach + correctors @ drifting.moved(np.ones(len(still.mass)), added)
    return summed(still.sites.comm, flows) / total(still.sites.comm, still.mass)


def homogenize(model: Model, unit: Discretisation[Space], settings: Settings) -> Reduced:
    """`unit` is the discrete form of the model's `repeating_unit`. Collective."""
    space, landscape = unit.sites, _uniform(model.geometry)
    fractions, ratio, rest = space.areas / space.areas.sum(), {}, {}
    motionless = Table({name: each.changed(drift=None) for name, each in unit.model.species.items()})
    still = unit.of(unit.model.changed(landscape=unit.model.landscape.changed(shift=0.0), species=motionless))
    for name in model.species:
        rules = model.movement[name].edges(space.habitats, space.coarse_mesh.topology.neighbours)
        require_affinities("homogenized", rules)
        drifts = model.movement[name].drifts
        tensor, correctors = _cell_problem((still if drifts else unit).population(name), settings)
        if np.linalg.eigvalsh(tensor)[0] <= 0:
            raise refusal("homogenized", f"needs a landscape that {name} can cross, but closed barriers stop it.")
        if connected_components(rules.passable)[0] > 1:
            raise refusal(
                "homogenized",
                f"needs {name} to mix over each tile, but closed barriers cut some habitats off. For obstacles, give "
                "those habitats a very small `affinity` instead.",
            )
        ratio[name] = rules.affinity
        rest[name] = {
            "diffusion": float(tensor[0, 0]) if space.dimension == 1 else tensor.tolist(),
            "initial": _initial(model, name, space.habitats, fractions / (fractions @ rules.affinity)),
            "boundary": _boundary(model, name, space, rules.affinity / (fractions @ rules.affinity)),
        }
        if drifts:
            velocity = _effective_drift(unit.population(name), still.population(name), correctors).tolist()
            rest[name]["drift"] = velocity if space.dimension == 2 else velocity[0]

    def functional(reduced: Discretisation, places: Sequence[Where], refuse: Refusal) -> Functional:
        """Each sample of the slow scale is taken in every habitat, with that habitat's share of the place."""
        slow, fast, count = reduced.functional(places, refuse), unit.functional(places, refuse), len(space.habitats)
        shares = summed(space.comm, fast.weights @ np.eye(count)[fast.samples.habitat]) / fast.sizes[:, None]
        weights = sparse.hstack([slow.weights * share[:, None] for share in shares.T], format="csr")
        each = len(slow.samples.habitat)
        samples = Samples(space, np.repeat(np.arange(count), each), lambda some: slow.samples.positions(some % each))
        return Functional(
            weights, slow.is_window, samples, lambda on, name, g: np.kron(ratio[name], slow.reconstruct(on, name, g))
        )

    def all_through(reduced: Discretisation, name: str, window: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Tiles are small, so the habitat of the highest affinity is near every place."""
        highest = largest(space.comm, unit.throughout(name, window)(ratio[name][space.habitat]))
        slow = reduced.throughout(name, window)
        return lambda density: highest * slow(density)

    averages = Averages(
        model,
        unit,
        lambda values: np.array([total(space.comm, space.weights * values)]),
        space.habitat,
        space.habitats,
        keep_space=not landscape.endless,
    )
    capacity = {name: np.array([space.areas @ values]) for name, values in ratio.items()}
    tiles = np.prod(model.geometry.copies, dtype=float)
    return Reduced(
        averages.reduced_model(landscape, ratio, capacity, rest),
        space.habitats,
        tiles * space.areas,
        lift={name: (fractions * values)[:, None] for name, values in ratio.items()},
        functional=functional,
        throughout=all_through,
    )


def _uniform(landscape: AnyLandscape) -> AnyLandscape:
    """The same extent, all of the first habitat."""
    size = tuple(landscape.bounds[1].tolist())
    if isinstance(landscape, Line | Periodic):
        return type(landscape)(patches=(Patch(habitat=landscape.patches[0].habitat, length=size[0]),))
    return landscape.changed(size=size, repeat=(1, 1), shapes=(), shift=0.0)


def _initial(model: Model, name: str, habitats: tuple[str, ...], weights: np.ndarray) -> Any:
    """The g that holds as many individuals, tile by tile, as the initial density."""
    species, scope = model.species[name], model.scope
    if species.initial is None or species.starts_steady:
        return species.initial
    by_habitat = [scope.expression(species.initial, habitat) for habitat in habitats]
    if not any(scope.needs(value, habitat) for value, habitat in zip(by_habitat, habitats, strict=True)):
        return float(weights @ [scope.number(species.initial, habitat) for habitat in habitats])
    parts = zip(weights, by_habitat, habitats, strict=True)
    return as_text(sympy.Add(*(number(weight) * scope.written_out(value, habitat) for weight, value, habitat in parts)))


def _boundary(model: Model, name: str, space: Space, ratio: np.ndarray) -> Mapping[str, Any]:
    """Dirichlet and Neumann sides stay. A leak (Robin) is scaled by the mean of h / <h> along its side.

    So is an outflow, which is a leak at the speed of the drift across that side.
    """
    result: dict[str, Any] = {}
    sides = model.geometry.side_names or ()
    outflows = model.movement[name].outflows(sides)
    for index, (side, leak) in enumerate(zip(sides, model.movement[name].leaks(sides), strict=True)):
        if np.isinf(leak):
            result[side] = "absorbing"
        elif leak or outflows[index]:
            axis, far = divmod(index, 2)
            cuts, period = space.on_cuts, (space.coarse_mesh.period or ())[axis]
            ends = space.coarse_mesh.points[
                space.coarse_mesh.topology.source[space.coarse_mesh.topology.ends(cuts.face)], axis
            ]
            weights = cuts.weight * (abs(ends - far * period) < _ON_SIDE * period).all(axis=1)
            leaving = space.drift(model, name)[cuts.node, axis] * (2 * far - 1) if outflows[index] else leak
            if largest(space.comm, -leaving * weights) > 0:
                raise inflow_at_outflow(name, side, "from beyond the landscape")
            along = total(space.comm, leaving * weights * ratio[space.habitat[cuts.node]]) / total(space.comm, weights)
            result[side] = Leak(leak=along)
    return result or "reflecting"  # type: ignore[return-value]
