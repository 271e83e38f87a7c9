"""The reference cases of drawn corridors and of curves in two parameters. As a script, it checks the named ones."""

import sys

import numpy as np

import ecotone as e
from builders import cases, corridor

CASES = cases("corridor-shapes")


def rivals(landscape, parameters, death=1.0, diffusion=None, affinity=None):
    """u starts in the left room and v in the right, and both die in any matrix."""
    in_matrix = "matrix" in landscape.habitat_names
    species = {
        name: e.Species(
            diffusion={"default": 1} | (diffusion or {}),
            affinity={"default": 1} | (affinity or {}),
            reaction={"default": f"{name} * (1 - {name} - {harm} * {other})"}
            | ({"matrix": f"-{death} * {name}"} if in_matrix else {}),
            initial={room: 1, "default": 0},
        )
        for name, other, harm, room in (("u", "v", 1.5, "left"), ("v", "u", 2, "right"))
    }
    return e.Model(landscape=landscape, species=species, parameters=parameters)


def rooms(left, right):
    return [e.Shape(habitat="left", rectangle=left), e.Shape(habitat="right", rectangle=right)]


def holds(found, error, true, known_to):
    """To the default tolerance, and within three estimates, as far as the true value is known."""
    assert abs(found - true) <= min(1e-3 * true, 3 * error) + known_to, (found, error, true)


def drawn(name, **numerics):
    p, case = CASES[name]["parameters"], CASES[name]
    shapes = [e.Shape(habitat="corridor", path=p["path"], width="w"), *rooms(p["left"], p["right"])]
    landscape = e.Plane(size=p["size"], background="matrix", shapes=shapes)
    model = rivals(landscape, {"w": p["start"]}, p["death"], p["diffusion"], p["affinity"])
    found = e.continuation(model, parameter="w", between=[p["start"], 0.6], stop="unstable", numerics=numerics)
    assert found.converged
    holds(
        found.stable_until,
        found.error["stable_until"],
        case["value"]["critical_width"],
        case["error"]["critical_width"],
    )


def by_length(name, **numerics):
    case = CASES[name]
    model = corridor({"b": case["parameters"]["b"], "length": 2, "areas": [4, 4]})
    found = e.continuation(
        model, parameter="width", between=[0.05, 0.35], stop="unstable", along={"length": [1, 3]}, numerics=numerics
    )
    (curve,), true = found.curves, case["value"]["critical_width"]
    assert found.converged and not found.warnings and curve["kind"] == "fold"
    for length, width in zip(case["parameters"]["lengths"], true, strict=True):
        assert abs(np.interp(length, curve["along"], curve["value"]) / width - 1) < 5e-3
    for end in (0, -1):
        holds(curve["value"][end], found.error["curves"][0]["value"][end], true[end], case["error"]["critical_width"])
    assert [each["name"] for each in found.regimes] == ["u and v coexist", "u alone"]


def budworm(name, **numerics):
    species = e.Species(diffusion=0.7, reaction="r * u * (1 - u / K) - u^2 / (1 + u^2)", initial=0.3)
    line = e.Line(patches=[e.Patch(habitat="forest", length=1.3)])
    model = e.Model(landscape=line, species={"u": species}, parameters={"r": 0.3, "K": 10})
    found = e.continuation(model, parameter="r", between=[0.3, 0.7], along={"K": [4, 14]}, numerics=numerics)
    (curve,) = found.curves
    (cusp,), (error,), true = curve["points"], found.error["curves"][0]["points"], CASES[name]["value"]
    assert found.converged and cusp["kind"] == "cusp" and curve["along"][0] == curve["along"][-1] == 14
    holds(cusp["value"], error["value"], true["r"], 1e-9)
    holds(cusp["along"], error["along"], true["K"], 1e-9)
    assert [each["name"] for each in found.regimes] == ["u persists", "2 stable states", "u persists"]

    turn = curve["along"].index(cusp["along"])
    halves = [(curve["along"][part], curve["value"][part]) for part in (np.s_[turn::-1], np.s_[turn:])]
    for (capacities, rates), z in zip(
        sorted(halves, key=lambda half: half[1][-1]), ((1.74, 6.8), (1.09, 1.72)), strict=True
    ):
        z = np.linspace(*z, 400)
        exact = 2 * z**3 / (1 + z**2) ** 2
        assert (abs(np.interp(2 * z**3 / (z**2 - 1), capacities, rates) / exact - 1) < 5e-3).all()


CHECKS = {"in_a_matrix": drawn, "bent_in_a_matrix": drawn, "by_length": by_length, "budworm": budworm}

if __name__ == "__main__":
    for name in sys.argv[1:]:
        CHECKS[name](name, distribute=True)
