"""What must hold for any valid model, tried on random ones."""

import itertools
import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import ecotone as e
from chance import REPEATABLE
from commands import environment, mpirun

# Hypothesis draws the structure. Numbers come from a seed, so that none is 1 or equals another.
designs = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 10**6),
        "kind": st.sampled_from(["line", "periodic", "plane", "network"]),
        "habitats": st.integers(2, 4),
        "species": st.integers(1, 3),
        "edges": st.sampled_from(["affinity", "jump", "preference", "barrier"]),
    }
)


def quick(examples):
    return settings(REPEATABLE, max_examples=examples, phases=[Phase.generate])


def model_data(design, *, reacts=True, names="uvw", habitats="abcd", reverse=False, length=1.0, density=1.0, time=1.0):
    random = np.random.default_rng(design["seed"])
    names, habitats, kind = names[: design["species"]], habitats[: design["habitats"]], design["kind"]

    def draw(low=0.4, high=2.5):
        return float(random.uniform(low, high))

    def table(unit, *bounds):
        return {habitat: draw(*bounds) * unit for habitat in habitats}

    sizes, pairs = table(length), list(itertools.pairwise(habitats))
    landscape = {"kind": kind, "patches": [{"habitat": h, "length": size} for h, size in sizes.items()]}
    if kind == "network":
        landscape["patches"] = [{"habitat": h, "size": size} for h, size in sizes.items()]
    elif kind == "plane":
        nested = [[i * 0.5 * length, i * 0.4 * length, 2.5 * length, 2 * length] for i in range(1, len(habitats))]
        shapes = [{"habitat": h, "rectangle": box} for h, box in zip(habitats[1:], nested, strict=True)]
        landscape = {"kind": kind, "size": [2.5 * length, 2 * length], "background": habitats[0], "shapes": shapes}
    species, parameters = {}, {}
    for name in names:
        parameters[f"r_{name}"] = table(1 / time, -0.5, 1.5)
        crowding = " - ".join(f"{draw(0.3, 1.4) / density / time!r} * {other}" for other in names)
        shape = "1" if kind == "network" else f"exp(-(x / {draw() * length!r})^2)"
        each = species[name] = {"initial": f"{draw() * density!r} * {shape}"}
        each["reaction"] = f"{name} * (r_{name} - {crowding})" if reacts else 0
        if kind == "network":
            each["migration"] = [{"from": a, "to": b, "rate": draw() / time} for p in pairs for a, b in (p, p[::-1])]
            continue
        each["diffusion"] = table(length**2 / time)
        if design["edges"] == "affinity":
            each["affinity"] = table(1)
            continue
        each["edges"] = [{"between": list(pair)} for pair in pairs]
        for edge in each["edges"]:
            edge |= {"preference": draw(0.3, 0.7)} if design["edges"] == "preference" else {"jump": draw()}
            edge |= {"permeability": draw() * length / time} if design["edges"] == "barrier" else {}
    return {
        "landscape": landscape,
        "parameters": parameters,
        "species": dict(reversed(species.items())) if reverse else species,
    }


def simulated(design, time=1.0, **variant):
    return e.simulate(
        e.Model(**model_data(design, time=time, **variant)),
        times=[0, 0.4 * time, 3 * time],
        numerics={"tolerance": 1e-2},
    )


def means(result, names="uvw", habitats="abcd", key="values"):
    table = getattr(result, key)["mean"]
    return np.array([[table[n][h] for h in habitats if h in table[n]] for n in names if n in table])


@quick(20)
@given(designs)
def test_movement_conserves_mass(design):
    for totals in simulated(design, reacts=False).total.values():
        assert totals == pytest.approx([totals[0]] * 3, rel=1e-10)


@quick(15)
@given(designs)
def test_densities_stay_positive_and_names_change_nothing(design):
    result = simulated(design)
    # A result converges only if no nodal density dips below zero by more than the tolerance.
    assert result.converged and means(result)[..., 1:].min() > 0
    renamed = simulated(design, names=["λ", "S", "E"], habitats=["z", "forêt", "m 2", "default_"], reverse=True)
    assert means(renamed, ["λ", "S", "E"], ["z", "forêt", "m 2", "default_"]) == pytest.approx(means(result), rel=1e-8)


@quick(15)
@given(designs, st.sampled_from([1e-3, 1e3]), st.sampled_from([1e-6, 1e6]), st.sampled_from([1 / 365, 12]))
def test_units_change_nothing(design, length, density, time):
    result, scaled = simulated(design), simulated(design, length=length, density=density, time=time)
    allowed = 3 * means(result, key="error") + 3 * means(scaled, key="error") / density + 1e-5
    assert (abs(means(scaled) / density - means(result)) <= allowed).all()


SHARED = """
import json, sys
from mpi4py import MPI
import ecotone as e
numerics = {"distribute": True, "cell_size": 0.4, "time_step": 0.05}
means = [e.simulate(e.Model(**data), times=[1], numerics=numerics).mean for data in json.loads(sys.argv[1])]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(means))
"""


@pytest.mark.slow
def test_ranks_change_nothing():
    models = []
    quick(8)(given(designs)(lambda design: models.append(model_data(design))))()
    command = [mpirun(), "-n", "2", sys.executable, "-m", "mpi4py", "-c", SHARED, json.dumps(models)]
    done = subprocess.run(command, env=environment(MPIEXEC_TIMEOUT=120), capture_output=True, text=True, timeout=130)
    assert done.returncode == 0, done.stderr
    for data, shared in zip(models, json.loads(done.stdout), strict=True):
        alone = e.simulate(e.Model(**data), times=[1], numerics={"cell_size": 0.4, "time_step": 0.05}).mean
        for name in alone:
            assert np.array(list(shared[name].values())) == pytest.approx(
                np.array(list(alone[name].values())), rel=1e-8
            )
