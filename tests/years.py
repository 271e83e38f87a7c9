"""The models of the reference cases with seasons and with cycling residents."""

import ecotone as e


def _both(values):
    return dict(zip("ab", values, strict=False))


def landscape(p):
    if "sizes" in p:
        return e.Network(patches=[e.NetworkPatch(habitat=name, size=size) for name, size in _both(p["sizes"]).items()])
    patches = [e.Patch(habitat=name, length=length) for name, length in _both(["L", *p["lengths"][1:]]).items()]
    return (e.Periodic if p["ends"] == "periodic" else e.Line)(patches=patches)


def movement(p, own):
    if "sizes" in p:
        routes = zip("ab", "ba", own["migration"], strict=True)
        return {"migration": [e.Migration(from_=a, to=b, rate=rate) for a, b, rate in routes]}
    edge = {"jump": own["jump"][0]} if own.get("jump") else {"preference": "preference"}
    return {
        "diffusion": _both(own["diffusion"]) if own is not p else "diffusion",
        "drift": _both(own["drift"]) if "drift" in own else None,
        "edges": [e.Edge(between=("a", "b"), **edge)] * (len(p["lengths"]) > 1),
        "boundary": "reflecting" if p["ends"] == "periodic" else dict(zip(("left", "right"), p["ends"], strict=True)),
    }


def seasonal(p):
    def values(table):
        keys = ("diffusion", "preference", "growth", "crowding", "death", "fecundity", "saturation")
        return {key: _both(table[key]) if key != "preference" else table[key] for key in keys if key in table}

    parameters = values(p) | ({"L": p["lengths"][0]} if "lengths" in p else {})
    for key, wave in p.get("waves", {}).items():
        text = f"{{}} + {{}} * cos(2 * pi * (t / {p['period']} - {{}}))".format
        parts = (p[key], wave["amplitude"], wave["peak"])
        parameters[key] = text(*parts) if key == "preference" else _both(map(text, *parts))
    seasons = [e.Season(duration=each["duration"], set=values(each)) for each in p.get("seasons", ())]
    pulse = {"u": "fecundity * u / (1 + saturation * u)"} if "death" in p else {}
    reaction = "-death * u" if pulse else "u * (growth - crowding * u)" if "crowding" in p else "growth * u"
    return e.Model(
        landscape=landscape(p),
        species={"u": e.Species(reaction=reaction, **movement(p, p))},
        parameters=parameters,
        seasons=seasons or [e.Season(duration=p["period"], pulse=pulse)],
    )


def cycling(p):
    """Prey u, predator v, and each of the invaders."""
    eaten = "v_attack * u / (1 + v_saturation * u)"
    reactions = {"u": f"u * (u_growth - u_crowding * u) - {eaten} * v", "v": f"(v_efficiency * {eaten} - v_death) * v"}
    tables = {"u": p["prey"], "v": p["predator"]} | p["invaders"]
    for z, own in p["invaders"].items():
        rest = f"+ {z}_intraguild * v" * ("intraguild" in own)
        reactions[z] = f"{z} * ({z}_gain * u / (1 + {z}_saturation * u) {rest} - {z}_death)"
    parameters = {
        f"{name}_{key}": _both(value)
        for name, own in tables.items()
        for key, value in own.items()
        if key not in ("migration", "diffusion", "jump")
    }
    return e.Model(
        landscape=landscape(p),
        species={
            name: e.Species(reaction=reactions[name], initial=0.5, **movement(p, own)) for name, own in tables.items()
        },
        parameters=parameters | ({"L": p["lengths"][0]} if "lengths" in p else {}),
    )
