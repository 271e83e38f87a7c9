"""The parameters' values as the studies used them, where fits have replaced the scenario's first guesses."""

from collections.abc import Mapping
from typing import Any

from ecotone.results.paths import Summary, rounded
from ecotone.results.result import own
from ecotone.results.wording import listed


def values_used(model: Mapping[str, Any], studies: Mapping[str, Summary]) -> tuple[dict[str, Any], dict[str, str]]:
    """By parameter: its value, with the estimates of the last fit that has it; and a note, if it was fitted."""
    values, notes = dict(model.get("parameters") or {}), dict[str, list[str]]()
    fits = {name: estimates for name, each in studies.items() if (estimates := own(each, "estimate"))}
    for fit, estimates in fits.items():
        for unknown, estimate in estimates.items():
            name, _, habitat = unknown.partition(".")
            if name not in values:
                continue
            value, old = rounded(estimate, None, 4), values[name]
            table = old if isinstance(old, Mapping) else {"default": old}
            values[name] = {**table, habitat: float(value)} if habitat else float(value)
            notes.setdefault(name, []).append(f"{fit} estimates {unknown} = {value}")
    asked = model.get("studies") or {}

    def keeps_guess(study: str, name: str) -> bool:
        options = asked.get(study, {})
        replaced = (key for kind in ("unknowns", "set", "sweep") for key in options.get(kind, ()))
        return not options.get("using") and name not in {key.partition(".")[0] for key in replaced}

    def note(name: str) -> str:
        given, kept = model["parameters"][name], [study for study in studies if keeps_guess(study, name)]
        if isinstance(given, Mapping):
            given = ", ".join(f"{value} in {habitat}" for habitat, value in given.items())
        return f"{'; '.join(notes[name])}. The first guess was {given}{f', as used by {listed(kept)}' * bool(kept)}."

    return values, {name: note(name) for name in notes}
