"""The lines of patches that the reference cases of chance and of kernels live on."""

import ecotone as e
from builders import cases

HABITATS = "abc"


def on_patches(p, species, **model):
    """Each list among the case's parameters becomes a table by habitat. A species with `jumps=True` takes its jumps."""
    habitats, periodic = HABITATS[: len(p["lengths"])], p["ends"] == "periodic"
    tables = {
        key: dict(zip(habitats, value, strict=True))
        for key, value in p.items()
        if key in model.get("tables", ()) and isinstance(value, list)
    }
    pairs = list(zip(habitats, habitats[1:], p.get("jump", ()), strict=False))
    made = {}
    for name, keys in species.items():
        edges = [e.Edge(between=(a, b), jump=jump) for a, b, jump in pairs] if keys.pop("jumps", False) else []
        sides = {} if periodic else {"boundary": dict(zip(("left", "right"), p["ends"], strict=True))}
        made[name] = e.Species(**keys, edges=edges, **sides)
    patches = [e.Patch(habitat=h, length=size) for h, size in zip(habitats, p["lengths"], strict=True)]
    model.pop("tables", None)
    parameters = tables | model.pop("parameters", {})
    return e.Model(
        landscape=(e.Periodic if periodic else e.Line)(patches=patches), species=made, parameters=parameters, **model
    )


def founders(p, **more):
    keys = {"diffusion": "diffusion", "reaction": "(birth - death) * u", "jumps": True, **more}
    keys |= {"drift": "drift"} if "drift" in p else {}
    return on_patches(p, {"u": keys}, tables=["diffusion", "drift", "birth", "death"])


def droughts():
    p = cases("chance")["droughts"]["parameters"]
    rates = {h: f"{good} + drought * ({bad} - {good})" for h, good, bad in zip("ab", *p["growth"], strict=True)}
    keys = {"diffusion": "diffusion", "reaction": "u * (r - crowding * u)", "initial": p["initial"], "jumps": True}
    random = {"drought": e.Random(values=[0, 1], chances=p["chances"])}
    return on_patches(p, {"u": keys}, tables=["diffusion", "crowding"], parameters={"r": rates}, random=random)
