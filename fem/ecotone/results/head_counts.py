"""Totals as numbers of individuals, where a density's unit of area is not the landscape's, as birds/ha on a map."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ecotone.results.paths import is_number
from ecotone.results.result import Result
from ecotone.results.units import individuals
from ecotone.trees import Tree


def head_factors(units: Tree, species: Iterable[str]) -> dict[str, float]:
    """What turns the integral of a density into individuals, for the species in which that is not 1."""
    counts = {name: individuals({"units": units | {"counted": False}}, name) for name in species}
    return {name: count[0] for name, count in counts.items() if count and count[0] != 1}


def counted(result: Result, factors: Mapping[str, float]) -> Result:
    """With each total, and its error, times its species' factor."""
    values, error, gaps = dict(result.values), dict(result.error), result.check and result.check.gaps
    only = result.values.get("species")
    whose = factors.get(only, 1.0) if isinstance(only, str) else factors
    for path, measure in result.all_measures().items() if factors else ():
        if measure.startswith("density*extent"):
            values, error, gaps = (_scaled(tree, path.split("."), whose) for tree in (values, error, gaps))
    return replace(result, values=values, error=error, check=result.check and result.check._replace(gaps=gaps))  # type: ignore[arg-type]


def _scaled(tree: Any, path: list[str], factors: Mapping[str, float] | float) -> Any:
    """The path leads through any lists on the way: to a table by species, or to numbers of the one species."""
    if isinstance(tree, list) and (path or isinstance(factors, Mapping)):
        return [_scaled(each, path, factors) for each in tree]
    if not path and not isinstance(factors, Mapping):
        return _times(tree, factors)
    if not isinstance(tree, Mapping):
        return tree
    if not path and isinstance(factors, Mapping):
        return {name: _times(each, factors.get(name, 1.0)) for name, each in tree.items()}
    return {key: _scaled(each, path[1:], factors) if key == path[0] else each for key, each in tree.items()}


def _times(value: Any, factor: float) -> Any:
    if isinstance(value, Mapping):
        return {key: _times(each, factor) for key, each in value.items()}
    if isinstance(value, list):
        return [_times(each, factor) for each in value]
    return value * factor if is_number(value) else value
