"""Models with a process written twice: by the built-in keys, and in UFL. As a script, it runs the named studies."""

import json
import sys

import ufl

import ecotone as e

PATCHES = [e.Patch(habitat="wood", length=1.3), e.Patch(habitat="field", length=2.1)]
LANDSCAPES = {
    "line": e.Line(patches=PATCHES),
    "periodic": e.Periodic(patches=PATCHES),
    "plane": e.Plane(size=[2.4, 1.1], background="field", shapes=[e.Shape(habitat="wood", disc=[0.9, 0.5, 0.35])]),
}
REACTION, DIFFUSION = "u * (r - m - 0.8 * u)", {"wood": 0.4, "field": 0.9}


def drift(f):
    return f.parameters["c"] * f.densities["u"] * f.test.dx(0) * f.dx()


def crowding(f):
    u = f.densities["u"]
    return -f.parameters["c"] * u * ufl.dot(ufl.grad(u), ufl.grad(f.test)) * f.dx("wood")


def growth(f):
    return f.parameters["c"] * f.densities["u"] * f.test * f.dx("wood")


BUILT_IN = {
    drift: lambda on_plane: {"drift": ["c", 0] if on_plane else "c"},
    crowding: lambda on_plane: {"diffusion": DIFFUSION | {"wood": "0.4 + c * u"}},
    growth: lambda on_plane: {"reaction": {"wood": f"{REACTION} + c * u", "field": REACTION}},
}
STUDIES = {
    "simulate": lambda model, numerics: e.simulate(model, until=1.5, frames=2, numerics=numerics),
    "steady": lambda model, numerics: e.steady(model, numerics=numerics),
    "invasion": lambda model, numerics: e.invasion(model, numerics=numerics),
    "continuation": lambda model, numerics: e.continuation(
        model, parameter="m", between=[0.05, 2], stop="unstable", numerics=numerics
    ),
}


def model(landscape="line", **keys):
    edges = [e.Edge(between=("wood", "field"), jump=1.8)]
    usual = {"diffusion": DIFFUSION, "reaction": REACTION, "edges": edges, "initial": "0.3 + 0.1 * cos(x)"}
    parameters = {"r": {"wood": 1.4, "field": -0.2}, "m": 0.1, "c": 0.35}
    return e.Model(landscape=LANDSCAPES[landscape], species={"u": e.Species(**usual | keys)}, parameters=parameters)


def numbers(result):
    """The numbers that matter, each with its error."""
    assert result.converged, result.warnings
    found, errors = result.summary(), result.error
    if "points" in found:
        return {"extinction": (found["points"][0]["value"], errors["points"][0]["value"])}
    if "mean" in found:
        last = (lambda series: series[-1]) if "times" in found else float
        return {
            habitat: (last(mean), last(errors["mean"]["u"][habitat])) for habitat, mean in found["mean"]["u"].items()
        }
    return {key: (found[key], errors[key]) for key in ("growth_rate", "speed") if key in found}


def both_ways(term, study, landscape, **numerics):
    models = model(landscape, terms=[term]), model(landscape, **BUILT_IN[term](landscape == "plane"))
    return [numbers(STUDIES[study](each, e.Numerics(**numerics))) for each in models]


if __name__ == "__main__":
    from mpi4py import MPI

    results = [both_ways(term, study, "line", distribute=True) for term in BUILT_IN for study in sys.argv[1:]]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
