"""A reduced model's result beside the full model's."""

from dataclasses import replace
from typing import Any

from ecotone.studies.estimates import combined
from ecotone.studies.results import Result

_NOT_COMPARED = ("times", "work", "scan", "track", "branch", "envelope", "points")


def compared(reduced: Result, full: Result, reduction: str) -> Result:
    """Adds `full`, `difference` (reduced minus full) and `agrees` (whether their conclusions are the same)."""
    numbers = {key: value for key, value in reduced.values.items() if key not in _NOT_COMPARED}
    difference = combined(numbers, full.values, lambda simple, true: simple - true, False) or {}
    ours, theirs = _conclusions(reduced.values), _conclusions(full.values)
    warnings = [
        f"The {reduction} model predicts another outcome: {said}, where the full model has {theirs[key]}."
        for key, said in ours.items()
        if theirs.get(key, said) != said
    ]
    return replace(
        reduced,
        values={**reduced.values, "full": full.summary(), "difference": difference, "agrees": not warnings},
        error={**reduced.error, "difference": combined(reduced.error, full.error, lambda a, b: a + b, False) or {}},
        converged=reduced.converged and full.converged,
        warnings=tuple(
            dict.fromkeys(
                (
                    *warnings,
                    *reduced.warnings,
                    *(f"Full model: {w}" for w in full.warnings if w not in reduced.warnings),
                )
            )
        ),
        fields={**reduced.fields, **{f"full-{key}": fields for key, fields in full.fields.items()}},
    )


def _conclusions(values: Any) -> dict[str, str]:
    """What a result says in words."""
    said = {}
    if "outcome" in values:
        said["outcome"] = f'"{values["outcome"]}"'
    if "growth_rate" in values:
        said["growth"] = "an invader that grows" if values["growth_rate"] > 0 else "an invader that declines"
    if "type" in values:
        heading = "advances" if values["speed"] > 0 else "retreats" if values["speed"] < 0 else "stands"
        said["front"] = f"a {values['type']} front that {heading}" if values["type"] else "no front"
    if "stable" in values:
        said["stable"] = "a stable state" if values["stable"] else "an unstable state"
    if "values" in values:
        said["thresholds"] = f"{len(values['values'])} threshold(s)"
    if "stable_until" in values:
        said["branch"] = "no loss of stability" if values["stable_until"] is None else "a loss of stability"
    if "total" in values:
        series = {name: total if isinstance(total, list) else [total] for name, total in values["total"].items()}
        living = [name for name, totals in series.items() if totals[-1] > 1e-3 * max(totals)]
        said["survivors"] = f"{' and '.join(living) or 'no species'} left at the end"
    return said
