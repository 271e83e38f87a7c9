"""A reduced model's result beside the full model's."""

from dataclasses import replace

from ecotone.analysis.estimates import combined
from ecotone.results.result import Key, Result


def compared(reduced: Result, full: Result, reduction: str) -> Result:
    """Adds `full`, `difference` (reduced minus full) and `agrees` (whether their conclusions are the same)."""
    numbers = {key: value for key, value in reduced.values.items() if reduced.declared().get(key, Key()).compared}
    difference = combined(numbers, full.values, lambda simple, true: simple - true, False) or {}
    ours, theirs = reduced.conclusions(reduced.values), full.conclusions(full.values)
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
