"""Checks of a model's names and values, which need no mesh."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any

import sympy

from ecotone.errors import InputError, Mistake, Place, nearest, suggest
from ecotone.model.expressions.algebra import as_text
from ecotone.model.expressions.functions import Spread
from ecotone.model.expressions.parsing import is_name
from ecotone.model.expressions.scope import DYNAMIC, SPACE, Raster, Scope, entry, no_entry
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.records import BOUNDS, NonNegative, Number, Record
from ecotone.model.species.keys import Species

_WORDS = {"species": "a species", "t": "time", "raster": "a raster", "x": "x", "y": "y", "kernel": "a kernel"}


def unknown_name(place: Place, name: str, known: Iterable[str] | None, what: str) -> Iterator[Mistake]:
    if known is not None and name not in known:
        yield Mistake(place, f"{name!r} is not {what}. {suggest(name, known)}")


def evaluation_mistakes(place: Place, record: Record, scope: Scope) -> Iterator[Mistake]:
    """What is wrong with a record once its expressions are numbers."""
    try:
        record.evaluated(scope.number, place)
    except InputError as error:
        yield from error.mistakes


class Checker:
    """What only a landscape's file can tell is None, and is not checked."""

    def __init__(
        self,
        scope: Scope,
        habitats: tuple[str, ...] | None,
        sides: tuple[str, ...] | None,
        dimension: int | None,
        landscape: Landscape | None = None,
        planned_barriers: tuple[str, ...] = (),
    ) -> None:
        self.barriers = (*landscape.barrier_layers, *planned_barriers) if landscape else None
        self.scope, self.sides, self.dimension, self.landscape = scope, sides, dimension, landscape
        self.habitats = None if habitats is None else dict.fromkeys(habitats)
        # The gaps in tables that a misspelt habitat accounts for.
        self.explained: set[Mistake] = set()
        self.lacking = {0: SPACE, 1: frozenset({"y", "raster"})}.get(2 if dimension is None else dimension, frozenset())

    def growth(self, species: Mapping[str, Species], parameters: Mapping[str, Any]) -> Iterator[Mistake]:
        for name, value in parameters.items():
            if not isinstance(value, Raster | float):
                yield from self.by_habitat(("parameters", name), value, Number, SPACE | DYNAMIC, name)
        for name, each in species.items():
            if isinstance(each, Species):
                yield from self.by_habitat(("species", name, "reaction"), each.reaction, Number, SPACE | DYNAMIC)
                observed = each.initial == "data" and "data" not in self.scope.definitions
                if each.initial is not None and not each.starts_steady and not observed:
                    yield from self._initial(("species", name, "initial"), each.initial)

    def _initial(self, place: Place, value: Any) -> Iterator[Mistake]:
        for mistake in self.by_habitat(place, value, NonNegative, SPACE):
            misspelt = mistake.place == place and isinstance(value, str) and nearest(value, ["steady"])
            yield Mistake(place, f"{value!r} is not known. Did you mean 'steady'?") if misspelt else mistake

    def by_habitat(
        self, place: Place, value: Any, bound: Any, allowed: frozenset[str], parameter: str | None = None
    ) -> Iterator[Mistake]:
        """Check a value in every habitat. A parameter is followed through its name, so that circles are seen."""
        if isinstance(value, Mapping) and self.habitats is not None:
            for key in value:
                if key != "default" and key not in self.habitats:
                    yield from unknown_name((*place, key), key, self.habitats, "a habitat of this landscape")
                    self.explained.add(Mistake(place, no_entry(nearest(key, self.habitats))))
        for habitat in self.habitats or self._likely_habitats(value):
            where = (*place, habitat) if isinstance(value, Mapping) and habitat in value else place
            try:
                written = entry(value, habitat)
                if isinstance(written, str):
                    needs = self.scope.needs(parameter if parameter and is_name(parameter) else written, habitat)
                    if wrong := needs - allowed:
                        raise InputError(f"{written!r} depends on {_WORDS[min(wrong)]}, which it may not.")
                    if "kernel" in needs:
                        self._read_everywhere(self.scope.expression(written, habitat))
                    if wrong := needs & self.lacking:
                        raise InputError(f"{written!r} uses {_WORDS[min(wrong)]}, which this landscape does not have.")
                    if needs:
                        continue
                number = self.scope.number(written, habitat)
                holds, wanted = BOUNDS[bound]
                if not (math.isfinite(number) and holds(number)):
                    shown = f"{written!r} = {number:g}" if isinstance(written, str) else f"{number:g}"
                    raise InputError(f"is {shown}, but must be {wanted}.")
            except InputError as error:
                yield from error.located(where)
            if isinstance(value, float):
                break

    def _read_everywhere(self, expression: sympy.Expr) -> None:
        """What a kernel spreads must have a meaning in every habitat."""
        for call, habitat in product(expression.atoms(Spread), self.habitats or ()):
            if "kernel" in self.scope.needs(as_text(call.source), habitat):
                raise InputError("has one kernel within another. Give the second a season of its own.")

    def _likely_habitats(self, value: Any) -> list[str]:
        """With no list of habitats: the table's own, or one, that every table of parameters has an entry for."""
        tables = [table for table in self.scope.definitions.values() if isinstance(table, Mapping)]
        keys = list(value) if isinstance(value, Mapping) else [*(key for table in tables for key in table), "default"]
        covered = [key for key in keys if all(key in table or "default" in table for table in tables)]
        return covered if isinstance(value, Mapping) else covered[:1]
