"""The models of the reference cases with drift, rivers, moving habitat and taxis."""

from math import inf

import ecotone as e
from builders import by_habitat

NAMES = "abcdefg"


def _edges(jumps, count):
    pairs = zip(NAMES[:count], NAMES[1:count] + "a", jumps, strict=False)
    return [e.Edge(between=(a, b), jump=k) for a, b, k in list(pairs)[: count - 1 if count < 3 else None]]


def _line(p):
    names = NAMES[: len(p["lengths"])]
    patches = [e.Patch(habitat=name, length=f"L{index + 1}") for index, name in enumerate(names)]
    lengths = {f"L{index + 1}": value for index, value in enumerate(p["lengths"])}
    if p["ends"] == "periodic":
        return names, e.Periodic(patches=patches), lengths, "reflecting"
    return names, e.Line(patches=patches), lengths, dict(zip(("left", "right"), p["ends"], strict=True))


def stream(p):
    """One drifting species, or a drifting stage and one that stays on the bed."""
    if "lengths" not in p:
        shape = {"disc": (0, 0, p["radius"])} if "radius" in p else {"rectangle": (0, 0, *p["size"])}
        plane = (
            e.Plane(shapes=[e.Shape(habitat="a", **shape)])
            if "radius" in p
            else e.Plane(size=p["size"], background="a")
        )
        u = e.Species(diffusion=p["diffusion"], drift=p["drift"], reaction=f"{p['growth']} * u", boundary="absorbing")
        return e.Model(landscape=plane, species={"u": u})
    names, landscape, parameters, boundary = _line(p)
    keys = ("drift", "growth", "crowding", "release", "settling", "death")
    parameters |= {key: by_habitat(names, p.get(key, [1] * len(names))) for key in keys if key in (*p, "crowding")}
    moving = {"diffusion": by_habitat(names, p["diffusion"]), "drift": "flow * drift", "boundary": boundary}
    moving["edges"] = _edges(p["jump"], len(names))
    species = {"u": e.Species(reaction="u * (growth - crowding * u)", **moving)}
    if "settling" in p:
        species = {
            "u": e.Species(reaction="release * b - (settling + death) * u", **moving),
            "b": e.Species(diffusion=0, reaction="(growth - release - crowding * b) * b + settling * u"),
        }
    return e.Model(landscape=landscape, species=species, parameters=parameters | {"flow": 1})


def river(p):
    names = NAMES[: len(p["reaches"])]
    reaches = [
        e.Reach(from_=r["from"], to=r["to"], length=r["length"], area=r["area"], habitat=name)
        for name, r in zip(names, p["reaches"], strict=True)
    ]
    keys = ("diffusion", "velocity", "growth", "crowding")
    parameters = {key: by_habitat(names, [r[key] for r in p["reaches"]]) for key in keys} | {"flow": 1}
    u = e.Species(
        diffusion="diffusion", drift="flow * velocity", reaction="u * (growth - crowding * u)", boundary=p["ends"]
    )
    return e.Model(landscape=e.River(reaches=reaches), species={"u": u}, parameters=parameters)


def moving_patch(p):
    lengths = {"behind": inf, "patch": "L", "ahead": inf}
    u = e.Species(
        diffusion={"patch": p["diffusion"][0], "default": p["diffusion"][1]},
        affinity={"patch": p["jump"], "default": 1},
        reaction={"patch": f"u * ({p['growth']} - {p['crowding']} * u)", "default": f"-{p['death']} * u"},
    )
    line = e.Line(patches=[e.Patch(habitat=name, length=length) for name, length in lengths.items()], shift="c")
    return e.Model(landscape=line, species={"u": u}, parameters={"L": p["length"], "c": p["speed"]})


def crowded(p, kind, periodic=False):
    """A logistic species whose diffusion rises with its density, and that may climb a signal or a resource."""
    landscape = (e.Periodic if periodic else e.Line)(patches=[e.Patch(habitat="a", length=p.get("length", 1))])
    slope = p.get("diffusion_slope")
    diffusion, growth, others = f"{p['diffusion']} + {slope} * u" if slope else p["diffusion"], p.get("growth"), {}
    parameters, taxis = {}, []
    if kind == "keller_segel":
        parameters, taxis = {"chi": 1}, [e.Taxis(toward="s", strength="chi")]
        others["s"] = e.Species(diffusion=p["signal_diffusion"], reaction=f"{p['production']} * u - {p['decay']} * s")
    elif kind == "fixed_gradient":
        parameters = {
            "m": f"{p['level']} + {p['amplitude']} * cos({p['wavenumber']} * x + {p['phase']})",
            "chi": p["chi"],
        }
        growth, taxis = "m", [e.Taxis(toward="m", strength="chi")]
    u = e.Species(diffusion=diffusion, taxis=taxis, reaction=f"u * ({growth} - {p['crowding']} * u)")
    return e.Model(landscape=landscape, species={"u": u, **others}, parameters=parameters)


def prey_and_predator(p):
    names, landscape, parameters, _ = _line(p)
    prey, predator = p["prey"], p["predator"]
    for prefix, table in (("u", prey), ("v", predator)):
        own = (key for key in table if key not in ("jump", "initial"))
        parameters |= {f"{prefix}_{key}": by_habitat(names, table[key]) for key in own}
    if "chi" in predator:
        eaten = "v_attack * u / (1 + v_saturation * u) * v"
        reactions = f"u * (u_growth - u_crowding * u) - {eaten}", f"v_efficiency * {eaten} - v_death * v"
    else:
        reactions = "u * (u_growth + u_facilitation * u - u_attack * v)", "v * (v_gain * u - v_crowding * v)"
    species = {
        name: e.Species(
            diffusion=diffusion,
            reaction=reaction,
            edges=_edges(table["jump"], len(names)),
            initial=by_habitat(names, table["initial"]) if "initial" in table else 1.3,
            taxis=[e.Taxis(toward="u", strength="factor * v_chi")] if "chi" in table else [],
        )
        for name, table, reaction, diffusion in zip(
            "uv",
            (prey, predator),
            reactions,
            ("u_diffusion", "v_diffusion" if "chi" in predator else "factor * v_diffusion"),
            strict=True,
        )
    }
    return e.Model(landscape=landscape, species=species, parameters=parameters | {"factor": 1})
