"""Quantities that a study derives from its results and the parameters, with their errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ecotone.errors import InputError, Place, suggest
from ecotone.model.expressions.algebra import as_text, compiled, symbols_in
from ecotone.model.expressions.parsing import canonical, parse
from ecotone.model.model import Model
from ecotone.results.paths import leaves
from ecotone.results.result import Result, result_keys


def with_derived(result: Result, model: Model, expressions: Mapping[str, str]) -> Result:
    """Results are named by their dotted keys, as in `mean.u.left` or `full.speed`. An undefined value is None.

    A stored scenario may use a name that a later version has given to a result. Both are then reported.
    """
    named = result  # as the later expressions see it
    for name, text in expressions.items():
        value, error = value_of(named, model, text, ("derived", name))
        named = _with(named, name, value, error)
        if name in result_keys(result.kind):
            warning = f"derived.{name} has the name of one of the study's own results, so it is called derived_{name}."
            result, name = replace(result, warnings=(*result.warnings, warning)), f"derived_{name}"
        result = _with(result, name, value, error)
    return result


def _with(result: Result, name: str, value: Any, error: Any) -> Result:
    errors = {key: each for key, each in {**result.error, name: error}.items() if each is not None}
    return replace(result, values={**result.values, name: value}, error=errors)


class Poles:
    """Watches the divisors of derived quantities over several runs. One that changes sign has passed through zero."""

    def __init__(self, expressions: Mapping[str, str]) -> None:
        self.expressions = {name: parse(text) for name, text in expressions.items()}
        self._signs: dict[str, set[tuple[sympy.Expr, int, bool]]] = {name: set() for name in expressions}

    def watch(self, result: Result, model: Model) -> None:
        for name, expression in self.expressions.items():
            for divisor in (power.base for power in expression.atoms(sympy.Pow) if power.exp.is_negative):
                values = np.array(value_of(result, model, as_text(divisor), ("derived", name))[0], float).ravel()
                self._signs[name] |= {(divisor, n, value > 0) for n, value in enumerate(values) if abs(value) > 0}

    def crossed(self) -> list[str]:
        """The quantities that pass through infinity, and those that are derived from them."""
        found: list[str] = []
        for name, signs in self._signs.items():
            used = (symbol.name.partition(".")[0] for symbol in symbols_in(self.expressions[name]))
            if len({sign[:2] for sign in signs}) < len(signs) or set(used) & set(found):
                found.append(name)
        return found


def value_of(result: Result, model: Model, text: str, place: Place) -> tuple[Any, Any]:
    """With its error: the sum of the changes that each result's error would make. Either may be None."""
    known, errors = _by_name(result.values), _by_name(result.error)
    errors |= _by_name({"full": result.values.get("full", {}).get("error", {})})
    symbols, function = compiled((parse(text),))
    arguments = [_value(model, symbol.name, known, place) for symbol in symbols]
    with np.errstate(all="ignore"):
        try:
            value = np.asarray(function(*arguments)[0], dtype=float)
        except ValueError:
            raise InputError.at(place, "combines lists of different lengths.") from None
        spreads = [
            abs(
                function(*arguments[:i], arguments[i] + np.array(errors[s.name], float), *arguments[i + 1 :])[0] - value
            )
            for i, s in enumerate(symbols)
            if s.name in errors
        ]
    plain = _plain(value)
    return plain, _plain(np.sum(np.broadcast_arrays(*spreads), axis=0)) if spreads and plain is not None else None


def _by_name(tree: Mapping[str, Any]) -> dict[str, Any]:
    """Entries of a list are named by their index, and the last also by `last`."""
    named = {canonical(".".join(path)): value for path, value in leaves(tree)}
    for name, value in list(named.items()):
        if isinstance(value, list) and value:
            items = {f"{name}.{index}": item for index, item in enumerate(value)} | {f"{name}.last": value[-1]}
            named |= _by_name(items) if isinstance(value[0], Mapping) else items
    return named


def _value(model: Model, name: str, known: Mapping[str, Any], place: Place) -> np.ndarray:
    if name.partition(".")[0] in model.scope.definitions or (name == "pi" and name not in known):
        return np.array(model.scope.number(name))
    if name not in known:
        if any(value == [] and name.startswith(f"{key}.") for key, value in known.items()):
            return np.array(np.nan)  # there may be no threshold or special point at these parameters
        raise InputError.at(place, f"{name!r} is neither a parameter nor a result. {suggest(name, known)}")
    try:
        return np.array(known[name], dtype=float)
    except (TypeError, ValueError):
        raise InputError.at(place, f"uses {name!r}, which is not a number.") from None


def _plain(value: np.ndarray) -> Any:
    return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
