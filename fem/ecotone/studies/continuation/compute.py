"""A branch of steady states along a parameter, with its folds, branch points and Hopf points."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ecotone.analysis.communities import community
from ecotone.analysis.estimates import combined
from ecotone.analysis.level import Level, Measurement, View, fields_on
from ecotone.analysis.patterns import fastest_wave, grows, may_form_patterns
from ecotone.analysis.ranges import along_range, least_scale
from ecotone.discretize.elements.space import Space
from ecotone.discretize.sites import Sites
from ecotone.discretize.system import System
from ecotone.discretize.transfer import transferred
from ecotone.results.fields import Fields
from ecotone.results.paths import columns
from ecotone.solvers.arclength import MOST_UNSTABLE, Branch, Point
from ecotone.solvers.bloch import Wave
from ecotone.studies.continuation import Continuation

_MOST_PICTURES = 4


@dataclass(frozen=True)
class _Visited:
    """A point of the branch, with what the next level needs to find it again.

    wave: on a periodic landscape, one that does not fit the period and grows, or is just about to.
    """

    point: Point
    value: float
    amounts: dict[str, Any]
    densities: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]
    sites: Sites
    wave: Wave | None


@dataclass(frozen=True)
class _Traced:
    """A branch, and how it ended: lost, or with the species whose density turned negative."""

    visited: list[_Visited]
    stalled: bool
    negative: str | None
    starts_neutral: bool


def measure(level: Level, study: Continuation) -> Measurement:
    """The branch is traced on the coarsest level. Finer ones find its points again, or else trace it anew."""
    family = _Family(level, study)
    coarse: _Traced | None = level.handed
    again = family.sharpened(coarse.visited) if coarse else None
    error = _branch_error(again, coarse.visited) if coarse and again and study.stop == "end" else {}
    traced = replace(coarse, visited=again) if coarse and again else family.traced()
    visited = traced.visited

    rows: list[dict[str, Any]] = []
    special: list[dict[str, Any]] = []
    slacks: list[float] = []
    stable_until, stable = None, False
    for index, each in enumerate(visited):
        if each.point.kind:
            special.append({"kind": each.point.kind, "value": each.value, "index": index} | _particulars(each))
            slacks.append(abs(along_range(family.between, each.point.place + each.point.slack) - each.value))
            stable_until = each.value if stable and stable_until is None else stable_until
        else:
            stable = not (family.branch.unstable(each.point) or each.wave)
        leading = each.point.eigenvalues[0]
        eigenvalue = [float(leading.real), abs(float(leading.imag))]
        rows.append({"value": each.value, "stable": stable, "leading_eigenvalue": eigenvalue} | each.amounts)
    if not rows[0]["stable"]:
        level.warn(f"The branch is already unstable where it starts, at {study.parameter} = {family.between[0]:g}.")
    least, last = least_scale(family.between), f"{study.parameter} = {visited[-1].value:.6g}"
    lost = f"the branch was lost at {last}" if traced.stalled else None
    if lost and len(visited) == 1 and traced.starts_neutral:
        lost += (
            ", where steady states are not isolated. If a total is conserved, write one species as that total less the "
            "others; if the range starts on a bifurcation, start beside it"
        )
    if traced.negative:
        level.warn(f"The branch ends after {last}, where the density of {traced.negative} turns negative.")
    if any(family.branch.unstable(each.point) > MOST_UNSTABLE for each in visited):
        level.warn(f"Where more than {MOST_UNSTABLE} modes are unstable, further bifurcations may be missing.")
    own_error: dict[str, Any] = {"points": [{"value": slack} for slack in slacks]}
    if stable_until is not None:
        own_error["stable_until"] = slacks[[p["value"] for p in special].index(stable_until)]
    return Measurement(
        family.at(visited[-1].point.place)[0].discrete,
        {"points": [{key: p[key] for key in p if key != "index"} for p in special], "stable_until": stable_until},
        {
            "points": [{"value": max(abs(p["value"]), least)} for p in special],
            "stable_until": max(abs(stable_until or 0), least),
        },
        {"parameter": study.parameter, "points": special, "branch": columns(rows)},
        extras_error={"branch": error} if error else {},
        own_error=own_error,
        fields=lambda: _pictures(visited, study),
        unresolved=lost,
        beyond_refinement=lost is not None,
        hand_on=traced,
    )


class _Family:
    """The study's systems along its parameter, on one stretched mesh: remeshing would make the branch jitter."""

    def __init__(self, level: Level, study: Continuation) -> None:
        self.level, self.study, self.names = level, study, study.species or tuple(level.model.species)
        self.between = between = (float(study.between[0]), float(study.between[1]))
        middle = np.sign(between[0]) * np.sqrt(np.prod(between)) if np.prod(between) > 0 else np.mean(between)
        anchor = level.model.with_parameters({study.parameter: float(middle)})

        @functools.lru_cache(maxsize=4)
        def at(place: float) -> tuple[View, System]:
            level.monitor.progress(
                f"level {level.number}, {study.parameter} = {along_range(between, place):.4g}", place
            )
            view = level.view(level.model.with_parameters({study.parameter: along_range(between, place)}), anchor)
            return view, view.discrete.system(self.names)

        self.at = at

    def traced(self) -> _Traced:
        start = community(self.level, self.at(0.0)[0].discrete, self.names)
        self._begin(start.densities)
        visited: list[_Visited] = []
        for point in self.branch.points(start.state):
            here = self._visit(point, self._growing_wave(point))
            visited += [*self._pattern_between(visited[-1], here), here] if visited else [here]
            if self.study.stop == "unstable" and not point.kind and (self.branch.unstable(point) or here.wave):
                break
        return _Traced(
            visited, self.branch.stalled, self.branch.negative, bool(start.settled and start.settled.neutral)
        )

    def sharpened(self, coarse: list[_Visited]) -> list[_Visited] | None:
        """With stop = "unstable" the branch is only the way to its end, so only bifurcations are found again."""
        system, visited = self.at(0.0)[1], []
        if (first := _carried(coarse[0].densities, coarse[0].sites, system.sites)) is None:
            return None
        self._begin(first)
        bifurcates = any(each.point.kind for each in coarse)
        for each in coarse:
            if self.study.stop == "unstable" and not each.point.kind and (each is not coarse[-1] or bifurcates):
                visited.append(each)
                continue
            system = self.at(each.point.place)[1]
            moved = [_carried(part, each.sites, system.sites) for part in (each.densities, each.slopes)]
            if moved[0] is None or moved[1] is None:
                return None
            found = self.branch.sharpened(
                replace(each.point, state=system.state(moved[0]), slope=system.state(moved[1])),
                self._rate_near(each.wave) if each.point.kind == "pattern" else None,
            )
            # A bifurcation may have moved into the range.
            if found is None or (each is coarse[-1] and not each.point.kind and self.branch.changed_stability(found)):
                return None
            visited.append(self._visit(found, self._wave(found, each.wave) if found.kind == "pattern" else each.wave))
        return visited

    def _wave(self, point: Point, near: Wave | None = None) -> Wave:
        view, system = self.at(point.place)
        return fastest_wave(view.discrete, system, point.state, self.level.settings, near)

    def _rate_near(self, wave: Wave | None) -> Callable[[Point], float]:
        return lambda point: self._wave(point, wave).rate

    def _growing_wave(self, point: Point) -> Wave | None:
        """None also where the state is unstable in any case."""
        view, system = self.at(point.place)
        if (self.branch.unstable(point) and not point.kind) or not may_form_patterns(
            view.discrete, system, point.state
        ):
            return None
        return wave if grows(view.discrete, wave := self._wave(point)) else None

    def _pattern_between(self, before: _Visited, after: _Visited) -> list[_Visited]:
        calm, wave = (before, after.wave) if after.wave else (after, before.wave)
        if wave is None or calm.wave or calm.point.kind or self.branch.unstable(calm.point):
            return []
        point = self.branch.crossing(before.point, after.point, self._rate_near(wave), "pattern")
        return [self._visit(point, self._wave(point, wave))]

    def _begin(self, densities: dict[str, np.ndarray]) -> None:
        view, system = self.at(0.0)
        scales = view.discrete.scales
        size = np.maximum(system.peaks(system.state(densities)), [0.1 * scales.density[name] for name in self.names])
        self.branch = Branch(
            lambda place: self.at(place)[1], size, self.level.settings, scales.rate_scale,
            longest=0.3 if self.study.stop == "unstable" else 0.07, precision=max(1e-2 * self.level.tolerance, 1e-10),
            stretch=self._stretch,
        )  # fmt: skip

    def _stretch(self, place: float) -> float:
        """The part of the range over which the parameter changes by its own size."""
        value, further = along_range(self.between, place), along_range(self.between, place + 1e-6)
        return min(1.0, 1e-6 * max(abs(value), 1e-3 * least_scale(self.between)) / abs(further - value))

    def _visit(self, point: Point, wave: Wave | None) -> _Visited:
        view, system = self.at(point.place)
        densities = {name: density.clip(0) for name, density in system.densities(point.state).items()}
        value = along_range(self.between, point.place)
        sites = view.discrete.sites
        return _Visited(point, value, view.amounts(densities), densities, system.densities(point.slope), sites, wave)


def _carried(densities: dict[str, np.ndarray], old: Sites, new: Sites) -> dict[str, np.ndarray] | None:
    """To a finer mesh, whose parts need not lie on the same ranks: each gathers the coarser state whole. Collective."""
    if old.comm.size > 1:
        shares = zip(*old.comm.allgather((old.habitat, old.weights, old.unfolded, *densities.values())), strict=True)
        habitat, weights, points, *values = map(np.concatenate, shares)
        old = Sites(MPI.COMM_SELF, old.habitats, habitat, weights, points)
        densities = dict(zip(densities, values, strict=True))
    return transferred(densities, old, new)


def _branch_error(fine: list[_Visited], coarse: list[_Visited]) -> dict[str, Any]:
    """Near a turn, a point also slides along the branch from level to level, which these estimates include."""
    new, old = (columns([{"value": each.value} | each.amounts for each in level]) for level in (fine, coarse))
    return combined(new, old, lambda first, second: abs(first - second), False)


def _pictures(visited: list[_Visited], study: Continuation) -> dict[str, Fields]:
    """The first state, the bifurcations and the last. Each has fields of its own, since the landscape may change."""
    chosen = [visited[0], *[each for each in visited if each.point.kind][: _MOST_PICTURES - 2], visited[-1]]
    return {
        f"state-{number}": fields_on(
            each.sites,
            "steady density",
            {n: d[None] for n, d in each.densities.items()},
            study.parameter,
            (each.value,),
        )
        for number, each in enumerate(chosen, 1)
        if isinstance(each.sites, Space)
    }


def _particulars(visited: _Visited) -> dict[str, float]:
    point = visited.point
    if point.kind == "pattern" and visited.wave:
        return {"wavenumber": visited.wave.number}
    return {"frequency": abs(float(point.eigenvalues[point.rank].imag))} if point.kind == "hopf" else {}
