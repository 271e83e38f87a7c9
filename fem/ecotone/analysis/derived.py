"""Quantities that a study derives from its results and the parameters, with their errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ecotone.errors import InputError, suggest
from ecotone.model.expressions import compiled
from ecotone.model.model import Model
from ecotone.model.parsing import canonical, parse
from ecotone.results.paths import leaves
from ecotone.results.result import Result


def with_derived(result: Result, model: Model, expressions: Mapping[str, str]) -> Result:
    """Results are named by their dotted keys, as in `mean.u.left` or `full.speed`. An undefined value is None."""
    values, errors = dict(result.values), dict(result.error)
    for name, text in expressions.items():
        known, known_errors = _by_name(values), _by_name(errors)
        known_errors |= _by_name({"full": values.get("full", {}).get("error", {})})
        symbols, function = compiled((parse(text),))
        arguments = [_value(model, symbol.name, known, name) for symbol in symbols]
        with np.errstate(all="ignore"):
            try:
                value = np.asarray(function(*arguments)[0], dtype=float)
            except ValueError:
                raise InputError.at(("derived", name), "combines lists of different lengths.") from None
            spreads = [
                abs(
                    function(
                        *arguments[:i], arguments[i] + np.array(known_errors[s.name], dtype=float), *arguments[i + 1 :]
                    )[0]
                    - value
                )
                for i, s in enumerate(symbols)
                if s.name in known_errors
            ]
        values[name] = _plain(value)
        if spreads and values[name] is not None:
            errors[name] = _plain(np.sum(np.broadcast_arrays(*spreads), axis=0))
    return replace(result, values=values, error=errors)


def _by_name(tree: Mapping[str, Any]) -> dict[str, Any]:
    """Entries of a list are named by their index, and the last also by `last`."""
    named = {canonical(".".join(path)): value for path, value in leaves(tree)}
    for name, value in list(named.items()):
        if isinstance(value, list) and value:
            named |= {f"{name}.{index}": item for index, item in enumerate(value)} | {f"{name}.last": value[-1]}
    return named


def _value(model: Model, name: str, known: Mapping[str, Any], derived: str) -> np.ndarray:
    if name.partition(".")[0] in model.scope.definitions or (name == "pi" and name not in known):
        return np.array(model.scope.number(name))
    if name not in known:
        raise InputError.at(
            ("derived", derived), f"{name!r} is neither a parameter nor a result. {suggest(name, known)}"
        )
    try:
        return np.array(known[name], dtype=float)
    except (TypeError, ValueError):
        raise InputError.at(("derived", derived), f"uses {name!r}, which is not a number.") from None


def _plain(value: np.ndarray) -> Any:
    return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
