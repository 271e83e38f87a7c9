"""The fields of a branch. Each state has its own, since the landscape may change."""

from dataclasses import replace

from ecotone.parallel import largest
from ecotone.results.fields import Fields
from ecotone.studies.continuation.following import Visited
from ecotone.trees import Tree

_MOST_BIFURCATIONS = 2
_CELLS_IN_A_STEP = 20_000


def pictures(parameter: str, visited: list[Visited], as_traced: list[Visited], rows: list[Tree]) -> dict[str, Fields]:
    """The first state, the bifurcations and the last; each fold's critical mode; and every state `as_traced`."""
    if not visited[0].discrete.sites.dimension:
        return {}
    quantity = "density as a year ends" if "max" in visited[0].amounts else "steady density"

    def drawn(each: Visited, densities: dict, name: str = quantity) -> Fields:
        fields = each.discrete.fields(name, {key: [row] for key, row in densities.items()}, parameter, [each.value])
        assert fields is not None
        return fields

    special = [each for each in visited if each.point.kind]
    chosen = [visited[0], *special[:_MOST_BIFURCATIONS], visited[-1]]
    chosen = list({id(each): each for each in chosen}.values())  # A branch may end at its bifurcation.
    found = {
        f"state-{number}": drawn(each, each.densities).standing_as(_standing(each, rows[0 if number == 1 else -1]))
        for number, each in enumerate(chosen, 1)
    }
    folds = [each for each in special if each.point.kind == "fold"]
    for number, fold in enumerate(folds[:_MOST_BIFURCATIONS], 1):
        # At a fold the tangent is the null vector, and points the way that the state was already going.
        peak = max(largest(fold.discrete.comm, abs(slope)) for slope in fold.slopes.values())
        mode = {name: slope / peak for name, slope in fold.slopes.items()}
        found[f"critical-mode-{number}"] = drawn(fold, mode, "relative change as the state gives way")
    steps = tuple(
        (
            f"{parameter} = {row['value']:.4g}, {_standing(each, row)}",
            drawn(each, each.densities).overview(_CELLS_IN_A_STEP),
        )
        for each, row in zip(as_traced, rows, strict=True)
    )
    return found | {"branch": replace(steps[0][1], steps=steps)}


def _standing(visited: Visited, row: Tree) -> str:
    if kind := visited.point.kind:
        return kind if kind == "fold" else f"{kind.replace('hopf', 'Hopf')} point"
    return "stable" if row["stable"] else "unstable"
