"""The models of the reference cases, built through the public API."""

import json
from pathlib import Path

import ecotone as e

RAMP = "clip(x / length + 1/2, 0, 1)"


def cases(name):
    return {case["id"]: case for case in json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())}


def by_habitat(names, values):
    return dict(zip(names, values, strict=True))


def corridor(p):
    """Wakano et al. (2011), with or without jumps."""
    reactions = {
        "competition": {"u": "u * (1 - u - b1 * v)", "v": "v * (1 - v - b2 * u)"},
        "logistic": {"u": "u * (1 - u / (1 - p + 0.2 * p))"},
        "varying_competition": {
            "u": "u * (1 - u - (1.5 * (1 - p) + 2 * p) * v)",
            "v": "v * (1 - v - (2 * (1 - p) + 1.5 * p) * u)",
        },
        "resource": {
            "u": "u * ((3 - 2 * p) * r - 1)",
            "v": "v * ((1 + 2 * p) * r - 1)",
            "r": "r * (1 - r - (3 - 2 * p) * u - (1 + 2 * p) * v)",
        },
    }[p.get("model", "competition")]
    b1, b2 = p.get("b", (0, 0))
    parameters = {"width": p.get("width", 0.1), "length": p["length"], "p": RAMP, "b1": b1, "b2": b2}
    habitats = ("left", "corridor", "right")
    species = {}
    for i, (name, reaction) in enumerate(reactions.items()):
        initial = p.get("initial", ["1 - p", "p"])[i]
        if "affinity" in p:
            parameters |= {
                f"h{i}": by_habitat(habitats, p["affinity"][i]),
                f"g{i}": by_habitat(habitats, p["growth"][i]),
            }
            species[name] = e.Species(
                diffusion=by_habitat(habitats, p["diffusion"][i]),
                affinity=f"h{i}",
                reaction=reaction.replace("(1 -", f"(g{i} -"),
                initial=f"h{i} * ({initial})",
            )
        else:
            species[name] = e.Species(diffusion=p.get("diffusion", [1, 1])[i], reaction=reaction, initial=initial)
    landscape = e.Corridor(width="width", length="length", areas=p["areas"])
    return e.Model(landscape=landscape, species=species, parameters=parameters)


def periodic(p, *, length=1.0, density=1.0, time=1.0):
    """One species or two competitors on a periodic line, in any units."""
    habitats = "abc"[: len(p["lengths"])]
    names = "uv"[: len(p["species"])]
    parameters = {f"L{j + 1}": value * length for j, value in enumerate(p["lengths"])}
    species = {}
    for name, other, s in zip(names, names[::-1], p["species"], strict=True):
        parameters |= {
            f"r_{name}": by_habitat(habitats, [value / time for value in s["growth"]]),
            f"a_{name}": by_habitat(habitats, [value / time / density for value in s["intraspecific"]]),
            f"b_{name}": by_habitat(habitats, [value / time / density for value in s["interspecific"]]),
        }
        pairs = list(zip(habitats, habitats[1:] + habitats[0], s["jump"], strict=True))
        species[name] = e.Species(
            diffusion=by_habitat(habitats, [value * length**2 / time for value in s["diffusion"]]),
            reaction=f"{name} * (r_{name} - a_{name} * {name} - b_{name} * {other})",
            edges=[e.Edge(between=(a, b), jump=jump) for a, b, jump in pairs[: 1 if len(habitats) == 2 else None]],
        )
    patches = [e.Patch(habitat=habitat, length=f"L{j + 1}") for j, habitat in enumerate(habitats)]
    return e.Model(landscape=e.Periodic(patches=patches), species=species, parameters=parameters)


def intraguild(case):
    """Poloni et al. (2024): the scaled model in uniform space, or the patchy one."""
    p = case["parameters"]
    if case["model"] == "scaled":
        supply = "K - R" if case["kind"] == "chemostat_thresholds" else "R * (1 - R / K)"
        return e.Model(
            landscape=e.Periodic(patches=[e.Patch(habitat="a", length=1)]),
            parameters=p,
            species={
                "C1": e.Species(diffusion="D1", reaction="m1 * (gamma * R - 1) * C1 - C1 * C2"),
                "C2": e.Species(diffusion="D2", reaction="m2 * (R / gamma - 1) * C2 + C1 * C2"),
                "R": e.Species(diffusion="DR", reaction=f"{supply} - e1 * C1 * R - e2 * C2 * R"),
            },
        )
    parameters = {k: by_habitat("ab", v) if isinstance(v, list) else v for k, v in p.items() if k != "lengths"}
    reactions = {
        "C1": ("1", "(b1 * R - alpha * C2 - delta1) * C1"),
        "C2": ("2", "(b2 * R + beta * C1 - delta2) * C2"),
        "R": ("R", "(r * (1 - R / (richness * K)) - a1 * C1 - a2 * C2) * R"),
    }
    return e.Model(
        landscape=e.Periodic(
            patches=[e.Patch(habitat=h, length=size) for h, size in zip("ab", p["lengths"], strict=True)]
        ),
        parameters=parameters | {"richness": 1},
        species={
            name: e.Species(diffusion=f"D{tag}", reaction=reaction, edges=[e.Edge(between=("a", "b"), jump=f"k{tag}")])
            for name, (tag, reaction) in reactions.items()
        },
    )


def roles(invasion):
    """From "C2_into_C1R" to the study's invader and residents."""
    invader, residents = invasion.split("_into_")
    return {"invader": invader, "residents": ["R"] if residents == "R" else [residents[:2], "R"]}


def two_patches(p):
    """Nguyen Ngoc et al. (2010)."""
    parameters, species = {"epsilon": p["epsilon"]}, {}
    for name, other, s, initial in zip("uv", "vu", p["species"], p["initial"], strict=True):
        for key, symbol in (("growth", "r"), ("intraspecific", "a"), ("interspecific", "b")):
            parameters[f"{symbol}_{name}"] = by_habitat("ab", s[key])
        species[name] = e.Species(
            reaction=f"{name} * (r_{name} - a_{name} * {name} - b_{name} * {other})",
            initial=by_habitat("ab", initial),
            migration=[
                e.Migration(from_=a, to=b, rate=f"{rate} / epsilon")
                for a, b, rate in zip("ab", "ba", s["migration"], strict=True)
            ],
        )
    landscape = e.Network(patches=[e.NetworkPatch(habitat="a"), e.NetworkPatch(habitat="b")])
    return e.Model(landscape=landscape, species=species, parameters=parameters)


def amphibian():
    """Two stages, and neither habitat alone completes the life cycle."""
    parameters = {"birth": {"pond": 6.1, "wood": 0}, "growing": {"pond": 0, "wood": 1.9}, "k": 2.5}
    edges = [e.Edge(between=("pond", "wood"), jump="k")]
    species = {
        "J": e.Species(diffusion={"pond": 0.7, "wood": 1.3}, reaction="birth * A - (0.2 + growing) * J", initial=1),
        "A": e.Species(diffusion=0.4, reaction="growing * J - 0.5 * A", edges=edges, initial=1),
    }
    landscape = e.Periodic(patches=[e.Patch(habitat="pond", length=0.8), e.Patch(habitat="wood", length=1.7)])
    return e.Model(landscape=landscape, species=species, parameters=parameters)


def good_and_matrix(p, landscape):
    """One species in two habitats, on a tile or a map."""
    habitats = ("good", "matrix")
    parameters = {
        key: by_habitat(habitats, p[name]) for key, name in (("h", "affinity"), ("D", "diffusion"), ("r", "growth"))
    }
    species = e.Species(diffusion="D", affinity="h", reaction="u * (r - u)")
    return e.Model(landscape=landscape, species={"u": species}, parameters=parameters)


def tile(p):
    shapes = [e.Shape(habitat="good", rectangle=p["rectangle"])]
    return good_and_matrix(p, e.Plane(size=p["size"], background="matrix", shapes=shapes, periodic=True))
