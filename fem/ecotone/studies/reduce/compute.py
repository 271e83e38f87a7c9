"""The `reduce` study: a reduced model as readable equations, and as a scenario that runs."""

from typing import Any

import sympy
import tomli_w

from ecotone.accuracy.estimate import estimated
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.accuracy.view import View
from ecotone.model.expressions.algebra import as_text
from ecotone.model.expressions.parsing import symbol
from ecotone.model.model import Model
from ecotone.model.records import plain
from ecotone.reductions.compartments import by_patches
from ecotone.studies.reduce import Reduce

_MOST_WRITTEN_OUT = 40
_MOST_PRINTED = 12


def measure(level: Level, study: Reduce) -> Measurement:
    reduced, full = level.reduce(level.model)
    model = reduced.model
    habitats = model.landscape.habitat_names or ()
    scenario = plain(model)
    if len(habitats) <= _MOST_WRITTEN_OUT:
        expressions = {name: {habitat: _tidy(model, name, habitat) for habitat in habitats} for name in model.species}
        reaction = {
            name: _one_or_table({h: as_text(e) for h, e in table.items()}) for name, table in expressions.items()
        }
        scenario.pop("parameters", None)
        for name in model.species:
            scenario["species"][name]["reaction"] = reaction[name]
    else:
        expressions = {
            name: {habitat: _tidy(model, name, habitat) for habitat in habitats[:_MOST_PRINTED]}
            for name in model.species
        }
        reaction = {name: species.reaction for name, species in model.species.items()}
    values: dict[str, Any] = {}
    extras: dict[str, Any] = {"reaction": reaction, "equations": _equations(model, expressions)}
    written = {name: movement.written for name, movement in model.movement.items()}
    if model.landscape.well_mixed:
        (extras if by_patches(level.model, study) else values)["migration"] = written
    else:
        scales = {name: max(d[0][0], d[1][1]) if isinstance(d, list) else d for name, d in written.items()}
        values["diffusion"] = estimated(written, scales)
    title = f"The {study.reduction} model"
    extras["scenario"] = tomli_w.dumps({"format": 1, "title": title, **scenario, "studies": _studies(model)})
    if reduced.layout is None or not full.sites.dimension:
        return Measurement(full, values, extras)
    extras["network"] = reduced.layout
    return Measurement(full, values, extras, lambda: View(full).fields("landscape", "habitat", {}))


def _one_or_table(texts: dict[str, str]) -> Any:
    return next(iter(texts.values())) if len(set(texts.values())) == 1 else texts


def _tidy(model: Model, name: str, habitat: str) -> sympy.Expr:
    """With numbers for parameters, like terms gathered, and the species' own density factored out if it can be."""
    scope, own = model.scope, symbol(name)
    whole = scope.written_out(scope.expression(model.species[name].reaction, habitat), habitat)
    if whole.is_polynomial(*whole.free_symbols) and sympy.count_ops(whole) < 2000 and all(
        power.exp <= 6 for power in whole.atoms(sympy.Pow)
    ):  # fmt: skip
        whole = sympy.expand(whole)
    terms = sympy.Add.make_args(whole)
    if all(
        any(factor.as_base_exp()[0] == own and factor.as_base_exp()[1].is_positive for factor in sympy.Mul.make_args(t))
        for t in terms
    ):
        return own * sympy.Add(*(term / own for term in terms))
    return whole


def _equations(model: Model, expressions: dict[str, dict[str, sympy.Expr]]) -> str:
    lines = []
    for name, movement in model.movement.items():
        routes = movement.routes
        for habitat, reaction in list(expressions[name].items())[:_MOST_PRINTED]:
            where = f"in {habitat}: " if len(expressions[name]) > 1 else ""
            lines.append(f"{where}d{name}/dt = {movement.term}{as_text(reaction, 6)}{' + migration' * bool(routes)}")
        lines += [f"  {name} migrates from {a} to {b} at the rate {r:.6g}" for a, b, r in routes[: 2 * _MOST_PRINTED]]
    if len(model.landscape.habitat_names or ()) > _MOST_PRINTED:
        lines.append("The other compartments are in the reduced scenario file.")
    return "\n".join(lines)


def _studies(model: Model) -> dict[str, Any]:
    """Something to run at once, and to edit."""
    timed = any(
        "t" in model.scope.needs(s.reaction, (model.landscape.habitat_names or ("",))[0])
        for s in model.species.values()
    )
    if timed and all(species.initial is not None for species in model.species.values()):
        return {"simulate": {"kind": "simulate", "until": 10}}
    return (
        {"modes": {"kind": "modes", "species": next(iter(model.species))}} if timed else {"steady": {"kind": "steady"}}
    )
