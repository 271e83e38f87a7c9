"""Each landscape numbers its patches anew, so between two of them a patch is known by its place."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ecotone.results.result import Result
from ecotone.trees import Tree

_MATCHED = (
    "The two landscapes number their patches differently. Each `change` is from the patch that was in the same place, "
    "and one with no such patch has none."
)


def with_patches_matched(after: Result, before: Result) -> tuple[Result, Result]:
    """`before` gets the names that its patches have in `after`, and loses those that are gone."""
    new, old = (each.values.get("regions") for each in (after, before))
    if not (new and old and _is_numbered(new) and _is_numbered(old) and new.keys() == old.keys()):
        return after, before
    names = _successors(old, new)
    if all(name == successor for name, successor in names.items()):
        return after, before
    check = before.check and before.check._replace(gaps=_renamed(before.check.gaps, names))
    renamed = replace(before, values=_renamed(before.values, names), error=_renamed(before.error, names), check=check)
    return replace(after, warnings=(*after.warnings, _MATCHED)), renamed


def _is_numbered(regions: Tree) -> bool:
    return "x" in regions and all(name.endswith(f"_{n + 1}") for n, name in enumerate(regions["name"]))


def _successors(old: Tree, new: Tree) -> dict[str, str | None]:
    """Two are the same patch if each is the other's nearest, and no further off than the larger is across."""
    here, there = (np.transpose([each[axis] for axis in "xy" if axis in each]) for each in (old, new))
    distances, nearest = KDTree(there).query(here)
    is_mutual = KDTree(here).query(there)[1][nearest] == np.arange(len(here))
    across = np.maximum(old["area"], np.take(new["area"], nearest)) ** (1 / here.shape[1])
    matches = zip(old["name"], nearest, is_mutual & (distances <= across), strict=True)
    return {name: new["name"][other] if is_same else None for name, other, is_same in matches}


def _renamed(tree: Any, names: Mapping[str, str | None]) -> Any:
    if not isinstance(tree, Mapping):
        return tree
    return {names.get(key, key): _renamed(each, names) for key, each in tree.items() if names.get(key, key) is not None}
