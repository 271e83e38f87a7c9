"""Results of every kind with known numbers, so that output is tested without solving anything."""

import itertools

from mpi4py import MPI

import numpy as np

from ecotone.results.fields import Fields
from ecotone.results.result import Result

TIMES = tuple(np.linspace(0, 10, 21).tolist())


def exact(points, habitat, time):
    """Linear in each habitat, and three times as dense in the second."""
    return (1 + 2 * habitat) * (1 + 0.5 * points[..., 0] + 0.25 * points[..., -1] + 0.1 * time)


def plane(n=8, times=TIMES, comm=MPI.COMM_SELF, triangles=False, height=1.0, **options):
    """Two squares side by side. Of several ranks, the first has no cells."""
    x, y = np.meshgrid(np.linspace(0, 1, n + 1), np.linspace(0, height, n + 1))
    square = np.column_stack([x.ravel(), y.ravel()])
    first = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).ravel()
    cells = first[:, None] + [0, 1, n + 2, n + 1]
    if triangles:
        cells = np.concatenate([cells[:, :3], cells[:, [0, 3, 2]]])
    return _two_habitats(square, cells, times, comm, options)


def line(n=20, times=TIMES, comm=MPI.COMM_SELF):
    cells = np.arange(n)[::-1, None] + [1, 0]
    return _two_habitats(np.linspace(0, 1, n + 1)[:, None], cells, times, comm, {})


def _two_habitats(points, cells, times, comm, options):
    side = np.repeat([0, 1], len(points))
    habitat = np.repeat([0, 1], len(cells))
    cells = np.concatenate([cells, cells + len(points)])
    points = np.concatenate([points, points + np.eye(points.shape[1])[0]])
    if comm.size > 1:
        mine = np.arange(len(cells)) * (comm.size - 1) // len(cells) + 1 == comm.rank
        used, local = np.unique(cells[mine], return_inverse=True)
        points, side, habitat, cells = points[used], side[used], habitat[mine], local.reshape(-1, cells.shape[1])
    values = {
        "u": np.array([exact(points, side, time) for time in times]),
        "v": np.array([np.exp(-8 * (points[:, 0] - 0.2 * time) ** 2 - points[:, -1] ** 2) for time in times]),
    }
    framed = {"frame_name": "time" if len(times) > 1 else None, "frames": times}
    return Fields(comm, "density", points, cells, habitat, ("wood", "_field $1$"), values, **framed, **options)


def simulate(rate=1.0, fields=None):
    def series(scale):
        return (scale / (1 + 9 * np.exp(-rate * np.array(TIMES)))).tolist()

    values = {
        "times": list(TIMES),
        "total": {"u": series(3), "v": series(2)},
        "mean": {name: {"wood": series(k), "_field $1$": series(2 * k)} for name, k in (("u", 1), ("v", 0.7))},
        "probes": {"=gate": {"u": series(1.5), "v": series(0.5)}},
    }
    return Result("simulate", values, {"total": {"u": [2e-4] * len(TIMES)}}, fields=fields or {})


def outcome(a=0.5, b=0.5, shift=0.0):
    u, v = 1 - a + shift, 1 - b
    name = "coexistence" if min(u, v) > 0 else "bistable" if max(u, v) <= 0 else "u wins" if u > 0 else "v wins"
    values = {"outcome": name, "growth_rates": {"u": u, "v": v}, "growth_rates_alone": {"u": a * b - 0.3, "v": 1.0}}
    return Result("outcome", values, {"growth_rates": {"u": 1e-5, "v": 2e-5}})


def invasion(a=1.0, b=1.0, shift=0.0, envelope=False):
    rate = a - 0.5 * b + shift
    values = {"growth_rate": rate, "speed": 2 * max(rate, 0) ** 0.5, "decay_rate": rate**0.5 if rate > 0 else None}
    if envelope:
        turn = np.linspace(0, 2 * np.pi, 37)
        values["envelope"] = {
            "directions": np.degrees(turn[:-1]).tolist(),
            "speeds": np.hypot(2 * np.cos(turn), np.sin(turn))[:-1].tolist(),
            "x": (2 * np.cos(turn)).tolist(),
            "y": np.sin(turn).tolist(),
        }
    return Result("invasion", values, {"growth_rate": 3e-6})


def front(a=1.0, b=1.0, shift=0.0):
    speed = max(2.0, a + 1 / a if a > 1 else 0) * b + shift
    track = {"times": list(TIMES), "positions": [speed * time for time in TIMES]}
    values = {"speed": speed, "linear_speed": 2.0 * b, "measured_speed": speed, "behind": ["u"], "track": track}
    return Result("front", {**values, "type": "pushed" if a > 1 else "pulled"}, {"speed": 1e-3})


def continuation(shift=0.0):
    s = np.linspace(-1.5, 1.5, 31)
    branch = {
        "value": (s**3 / 3 - s + shift).tolist(),
        "stable": (np.abs(s) > 1.001).tolist(),
        "leading_eigenvalue": [[1 - value**2, 0.0] for value in s.tolist()],
        "total": {"u": (s + 2).tolist()},
        "mean": {"u": {"left": (s + 2).tolist(), "right": (1 + s / 3).tolist()}},
    }
    points = [{"kind": "fold", "value": branch["value"][i], "index": i, "frequency": None} for i in (5, 25)]
    values = {"parameter": "width", "branch": branch, "points": points, "stable_until": points[0]["value"]}
    return Result("continuation", values, {"points": [{"value": 1e-4}] * 2, "stable_until": 1e-4})


def threshold(shift=0.0):
    scan = {"value": [0.0, 1.0, 2.0], "growth_rate": [shift - 0.6, shift + 0.4, shift + 1.4]}
    return Result("threshold", {"parameter": "length", "value": 0.6 - shift, "values": [0.6 - shift], "scan": scan})


def steady(shift=0.0):
    values = {"total": {"u": 2 + shift}, "mean": {"u": {"a.1": 1.5 + shift, "b": None}}, "stable": not shift}
    return Result("steady", {**values, "cycles": False, "leading_eigenvalue": [shift - 0.1, 0.2]})


def reduce(fields=None):
    patches = [
        {"name": f"p{i}", "habitat": "wood", "size": i + 1.0, "position": [0.3 + 0.7 * i, 0.5]} for i in range(3)
    ]
    links = [{"from": "p0", "to": "p1", "conductance": 1.0}, {"from": "p1", "to": "p2", "conductance": 0.1}]
    values = {
        "reduction": "compartments",
        "diffusion": {"u": [[1.0, 0.0], [0.0, 2.0]]},
        "reaction": {"u": {"p0": "-u"}},
        "migration": {"u": [{"from": "p0", "to": "p1", "rate": 0.5}]},
        "equations": "du/dt = u (1 - u)",
        "scenario": 'title = "reduced"\n',
        "network": {"patches": patches, "links": links},
    }
    return Result("reduce", values, fields=fields or {})


def compared(reduced, full):
    numbers = {k: v - full.values[k] for k, v in reduced.values.items() if type(v) is type(full.values[k]) is float}
    agrees = reduced.values.get("outcome") == full.values.get("outcome")
    extra = {"reduction": "homogenized", "full": full.summary(), "difference": numbers, "agrees": agrees}
    fields = {**reduced.fields, **{f"full-{key}": value for key, value in full.fields.items()}}
    return Result(reduced.kind, {**reduced.values, **extra}, reduced.error, fields=fields)


def swept(study, failing=(), **grid):
    points = []
    for index, values in enumerate(itertools.product(*grid.values())):
        parameters = dict(zip(grid, map(float, values), strict=True))
        result = study(*parameters.values())
        found = {"converged": False, "failed": "=it diverged"} if index in failing else result.summary()
        points.append({"parameters": parameters, **found})
    return Result(result.kind, {"sweep": points}, converged=not failing)


def beside(study):
    return lambda *values: compared(study(*values), study(*values, shift=0.2))


def every_kind():
    even, geometric = np.linspace(0.1, 2, 9), np.geomspace(0.1, 10, 9)
    return {
        "simulate": compared(simulate(1, {"density": line()}), simulate(1.3, {"density": line(30)})),
        "steady": beside(steady)(),
        "envelope": invasion(envelope=True),
        "outcome": beside(outcome)(1.1, 0.5),
        "threshold": beside(threshold)(),
        "front": beside(front)(2.0),
        "branch": continuation(),
        "branches": beside(continuation)(),
        "modes": Result("modes", {"decay_rates": [0.0, 1.0, 4.0]}, {"decay_rates": [0.0, 1e-5, 1e-4]}),
        "sensitivity": Result(
            "sensitivity",
            {
                "growth_rate": 0.3,
                "derivatives": {"r.good": 0.8, "K": -1e7},
                "scaled_derivatives": {"r.good": 1, "K": -0.2},
            },
        ),
        "outcomes": swept(beside(outcome), failing=[0], a=geometric),
        "outcome-map": swept(beside(outcome), failing=[12], a=geometric, b=even),
        "heat-map": swept(invasion, failing=[3], a=even, b=even),
        "families": swept(front, a=even, b=[1, 2]),
        "three": swept(outcome, a=even, b=even, shift=[0, 0.5]),
        "trajectories": swept(simulate, rate=[0.5, 1, 2]),
        "formula": swept(lambda a: Result("formula", {"c": a * a}), a=even),
        "all-failed": swept(invasion, failing=range(3), a=[1, 2, 3]),
    }
