"""The fast-migration limit of a network (Nguyen Ngoc et al. 2010).

Each species is spread over the patches in the shares that its migration leads to, and only its total changes.
This is the aggregation of variables: with the shares v_i and the patches' sizes a_i, the total N obeys
dN/dt = sum_i a_i f_i(v_i N / a_i).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.functional import Functional, Refusal, Where
from ecotone.model.landscapes.networks import Network, NetworkPatch
from ecotone.reductions.averaging import Averages
from ecotone.reductions.reduced import Reduced, refusal

_WHOLE = Network(patches=(NetworkPatch(habitat="all"),))


def aggregate(full: Discretisation) -> Reduced:
    """The model of the totals, on a network of one patch."""
    model, sites = full.model, full.sites
    density = {name: _settled_shares(full, name) / sites.weights for name in model.species}

    def integrals(values: np.ndarray) -> np.ndarray:
        return np.array([sites.weights @ values])

    def functional(_reduced: Discretisation, places: Sequence[Where], refuse: Refusal) -> Functional:
        whole = full.functional(places, refuse)
        return replace(whole, reconstruct=lambda _, name, total: whole.reconstruct(full, name, total * density[name]))

    habitats = [sites.habitats[index] for index in sites.habitat]
    averages = Averages(model, full, integrals, np.arange(len(habitats)), habitats)
    rest = {name: {"initial": averages.initial(name, _WHOLE, 1.0)} for name in model.species}
    return Reduced(
        averages.reduced_model(_WHOLE, density, dict.fromkeys(density, np.ones(1)), rest),
        sites.habitats,
        sites.areas,
        lift={name: sites.totals(values)[:, None] for name, values in density.items()},
        functional=functional,
        patches={name: dict(zip(model.landscape.patch_names, values, strict=True)) for name, values in density.items()},
    )


def _settled_shares(full: Discretisation, name: str) -> np.ndarray:
    """The stationary distribution of migration as a Markov chain: Q v = 0, with shares v that add up to 1."""
    rates = full.population(name).operator().dense() / full.sites.weights
    count, group = connected_components(rates > 0, connection="strong")
    target, source = np.nonzero(rates > 0)
    if count - len(set(group[source[group[source] != group[target]]])) > 1:
        raise refusal(
            "aggregated",
            f"needs migration that mixes the network, but that of {name} leaves groups of patches apart. "
            "Add routes between them.",
        )
    balance = rates / (abs(rates).max() or 1.0)
    balance[0] = 1.0
    return np.linalg.solve(balance, np.eye(len(rates))[0]).clip(0)
