"""The JSON Schema of scenario files, made from the same records that read them."""

import inspect
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from ecotone.model import records
from ecotone.model.records import alternatives, defaults, hints, is_record
from ecotone.scenario.reading import Scenario

_NUMBERS: dict[Any, dict[str, object]] = {
    records.Number: {},
    records.Positive: {"exclusiveMinimum": 0},
    records.Extent: {"exclusiveMinimum": 0},
    records.NonNegative: {"minimum": 0},
    records.Probability: {"exclusiveMinimum": 0, "exclusiveMaximum": 1},
    records.Count: {"minimum": 1, "multipleOf": 1},
}
_PLAIN = {str: "string", Path: "string", bool: "boolean", int: "integer", float: "number"}


def schema() -> dict[str, object]:
    definitions: dict[str, object] = {}

    def of(hint: Any) -> dict[str, object]:
        options = [one(option) for option in alternatives(hint) if option is not type(None)]
        return options[0] if len(options) == 1 else {"anyOf": options}

    def one(hint: Any) -> dict[str, object]:
        origin, parts = typing.get_origin(hint), typing.get_args(hint)
        if hint in _NUMBERS:
            return {"type": ["number", "string"], **_NUMBERS[hint]}
        if is_record(hint):
            if hint.__name__ not in definitions:
                definitions[hint.__name__] = table(hint)
            return {"$ref": f"#/definitions/{hint.__name__}"}
        if origin is Literal:
            return {"enum": list(parts)}
        if origin is Mapping:
            return {"type": "object", "additionalProperties": of(parts[1])}
        if origin is tuple and parts[-1] is ...:
            return {"type": "array", "items": of(parts[0])}
        if origin is tuple:
            return {
                "type": "array",
                "items": [of(part) for part in parts],
                "minItems": len(parts),
                "maxItems": len(parts),
            }
        return {"type": _PLAIN[hint]}

    def table(record: Any) -> dict[str, object]:
        kind = {"kind": {"const": record.kind}} if record.kind else {}
        return {
            "type": "object",
            "description": inspect.cleandoc(record.__doc__),
            "properties": kind
            | {name.rstrip("_"): of(hint) for name, hint in hints(record).items() if name != "terms"},
            "required": [*kind, *(name.rstrip("_") for name in hints(record) if name not in defaults(record))],
            "additionalProperties": False,
        }

    top = table(Scenario) | {
        "title": "Ecotone scenario",
        "description": "Species, a landscape, and questions about them.",
    }
    return {"$schema": "http://json-schema.org/draft-07/schema#", **top, "definitions": definitions}
