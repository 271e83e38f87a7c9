"""Reads reactions and pulses as what may befall one individual, each at a rate or with a factor for each head."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy

from ecotone.discretize.sites import Sites
from ecotone.errors import InputError, Place
from ecotone.model.expressions.algebra import TIME, as_text, compiled, derivative, symbols_in
from ecotone.model.expressions.functions import Spread
from ecotone.model.expressions.parsing import symbol
from ecotone.model.model import Model
from ecotone.model.species.keys import ByHabitat

_TRIALS = 24
_ZERO, _ONE = sympy.S.Zero, sympy.S.One

type ByHabitats = tuple[sympy.Expr, ...]


@dataclass(frozen=True)
class Fate:
    """The `parent` gives rise to one of the `product`, if there is one, and `leaves` or stays.

    kernel: by which the product jumps. It then `settles` with that chance, which is read where it lands.
    """

    parent: str
    product: str | None
    leaves: bool
    rate: ByHabitats
    place: Place
    kernel: str | None = None
    settles: ByHabitats = ()


class Fates:
    """Of one season. In their rates, a species' symbol is its density within the neighbourhood. Raises InputError.

    senses: by symbol, the species whose density it is, and the kernel that it is felt through, if any.
    """

    def __init__(self, model: Model, sites: Sites) -> None:
        self.model, self.sites, self.scope = model, sites, model.undrawn.scope
        self.symbols = {name: symbol(name) for name in model.species}
        self.senses: dict[sympy.Symbol, tuple[str, str | None]] = {s: (n, None) for n, s in self.symbols.items()}

    def of_reactions(self, births: Mapping[str, ByHabitat]) -> list[Fate]:
        """Apart from births, what a species gains from another is growing up, and the rest is death."""
        found, losses = list[Fate](), defaultdict[str, list[ByHabitats]](list)
        for name, species in self.model.species.items():
            born = self._written(births.get(name, 0.0))
            found += self._gains(name, born, ("births", name))
            rest = tuple(whole - part for whole, part in zip(self._written(species.reaction), born, strict=True))
            for fate in self._gains(name, rest, ("species", name, "reaction")):
                losses[fate.parent].append(fate.rate)
                found += [replace(fate, leaves=True)] * bool(fate.kernel or fate.parent != name)
        for name, parts in losses.items():
            found.append(Fate(name, None, True, tuple(-sum(each) for each in zip(*parts, strict=True)), ("births",)))
        return [self._simplest(each) for each in found]

    def of_pulse(self, pulse: Mapping[str, ByHabitat], place: Place) -> list[Fate]:
        """The fates by which an individual may be kept `leave`, and that without a jump comes first."""
        gains = (self._gains(name, self._written(pulse.get(name, name)), (*place, name)) for name in self.symbols)
        found = (replace(fate, leaves=fate.parent == fate.product) for each in gains for fate in each)
        return sorted(map(self._simplest, found), key=lambda fate: fate.kernel is not None)

    def _written(self, value: ByHabitat) -> ByHabitats:
        return tuple(self.scope.expression(value, habitat) for habitat in self.sites.habitats)

    def _gains(self, name: str, whole: ByHabitats, place: Place) -> Iterator[Fate]:
        """By parent and by kernel. One that raises the rate on empty land carries individuals; the others are felt."""
        calls = {call: sympy.Symbol(type(call).__name__) for each in whole for call in each.atoms(Spread)}
        whole, by_symbol = tuple(each.xreplace(calls) for each in whole), {s: call for call, s in calls.items()}
        empty = dict.fromkeys([*self.symbols.values(), *by_symbol], 0.0)
        outer = {z: tuple(derivative(each, z) for each in whole) for z in sorted(by_symbol, key=str)}
        carrying = [z for z in outer if any((_tried(each, empty) > 0).any() for each in outer[z])]
        if any(symbols_in(each) & {*carrying} for z in carrying for each in outer[z]):
            raise InputError.at(place, "must be proportional to what a kernel carries, for each to jump on its own.")
        felt = {z: self._felt(call, place) for z, call in by_symbol.items() if z not in carrying}
        local = tuple(each.xreplace(felt | dict.fromkeys(carrying, _ZERO)) for each in whole)
        yield from (Fate(parent, name, False, rate, place) for parent, rate in self._by_parent(name, local, place))
        for z in carrying:
            factor, settles = self._as_chance(tuple(each.xreplace(felt) for each in outer[z]), place)
            for parent, rate in self._by_parent(name, self._written(as_text(by_symbol[z].source)), place):
                yield Fate(parent, name, False, tuple(factor * r for r in rate), place, by_symbol[z].kernel, settles)

    def _felt(self, call: Spread, place: Place) -> sympy.Expr:
        (source, *others), found = self._written(as_text(call.source)), _ZERO
        for name, each in self.symbols.items():
            if (weight := derivative(source, each)) != 0:
                self.senses[felt := sympy.Symbol(f"{call.kernel}({name})")] = name, call.kernel
                found += weight * felt
        rest = source.xreplace(dict.fromkeys(self.symbols.values(), _ZERO))
        if (
            rest != 0
            or any(each != source for each in others)
            or not self._is_uniform(symbols_in(found) - {*self.senses})
            or symbols_in(found) & {*self.symbols.values()}
        ):
            raise InputError.at(
                place, f"feels {call.kernel} of more than a sum of densities. Write the rest outside it."
            )
        return found

    def _is_uniform(self, symbols: frozenset[sympy.Symbol] | set[sympy.Symbol]) -> bool:
        return all(each == TIME or each.name in self.model.random or self.scope.is_uniform(each) for each in symbols)

    def _as_chance(self, outer: ByHabitats, place: Place) -> tuple[sympy.Expr, ByHabitats]:
        """A factor that is the same everywhere, and what is left, which is at most 1 on empty land."""
        if len(set(outer)) == 1 and self._is_uniform(symbols_in(outer[0])):
            return outer[0], (_ONE,) * len(outer)
        empty = [each.xreplace(dict.fromkeys(self.senses, _ZERO)) for each in outer]
        if any(
            self.scope.needs(each, habitat) & {"t", "species"}
            for each, habitat in zip(empty, self.sites.habitats, strict=True)
        ):
            raise InputError.at(
                place, "multiplies a kernel by what varies in both space and time. Write the second within it."
            )
        pairs = zip(empty, self.sites.habitats, strict=True)
        most = sympy.Float(
            max(self.sites.evaluate(self.scope, each, {habitat}).max() for each, habitat in pairs) or 1.0
        )
        return most, tuple(each / most for each in outer)

    def _by_parent(self, name: str, whole: ByHabitats, place: Place) -> Iterator[tuple[str, ByHabitats]]:
        """For each head. A term belongs to the first species that it vanishes with: itself, a stage, or any."""

        def is_stage(other: str) -> bool:
            reactions = self._written(self.model.species[other].reaction)
            return not all(_vanishes(each, self.symbols[other]) for each in reactions)

        order = sorted(self.symbols, key=lambda other: (other != name, not is_stage(other)))
        rates = {other: [_ZERO] * len(whole) for other in order}
        for index, expression in enumerate(whole):
            waiting = [each for each in sympy.Add.make_args(expression) if each != 0]
            while waiting:
                term = waiting.pop()
                if parent := next((other for other in order if _vanishes(term, self.symbols[other])), None):
                    rates[parent][index] += term / self.symbols[parent]
                elif len(parts := sympy.Add.make_args(sympy.expand_mul(term, deep=False))) > 1:
                    waiting += parts
                else:
                    message = f"has the term {as_text(term, 4)}, which no individual brings about, as with a supply."
                    raise InputError.at(place, f"{message} Use a `release` for it, or leave out `births`.")
        return ((other, tuple(each)) for other, each in rates.items() if any(rate != 0 for rate in each))

    def _simplest(self, fate: Fate) -> Fate:
        """Without the densities that its rates only seem to depend on."""

        def simplest(rate: sympy.Expr) -> sympy.Expr:
            for each in symbols_in(rate) & self.senses.keys():
                if np.allclose(_tried(rate, {}), _tried(rate, {each: 1.0}), rtol=1e-9, atol=1e-9, equal_nan=True):
                    rate = rate.xreplace({each: _ONE})
            return rate

        return replace(fate, rate=tuple(map(simplest, fate.rate)), settles=tuple(map(simplest, fate.settles)))


def _tried(expression: sympy.Expr, fixed: Mapping[sympy.Symbol, float]) -> np.ndarray:
    """At uneven positive values of all its other symbols."""
    symbols, function = compiled((expression,))
    trials = np.exp(np.random.default_rng(0).normal(0, 2, (len(symbols), _TRIALS)))
    with np.errstate(all="ignore"):
        values = (np.full(_TRIALS, fixed[s]) if s in fixed else row for s, row in zip(symbols, trials, strict=True))
        return np.broadcast_to(function(*values)[0], _TRIALS)


def _vanishes(term: sympy.Expr, density: sympy.Symbol) -> bool:
    return density in symbols_in(term) and not (abs(_tried(term, {density: 1e-150})) > 1e-50).any()
