"""A reduced model's result beside the full model's."""

import math
from dataclasses import replace
from typing import NamedTuple

from ecotone.accuracy.estimate import combined
from ecotone.results.paths import Summary, entry, error_of, is_number
from ecotone.results.result import Key, Result, headline_paths, type_of

AGREEMENT = 0.1  # of the full model's number
_GONE = 1e-3  # of its peak: a total that has fallen so low is judged by that


class Gap(NamedTuple):
    """share: the difference over the full model's number; 0 if it is within their errors."""

    path: str
    share: float


def widest_gap(reduced: Summary, full: Summary) -> Gap | None:
    """Among the study's own headline numbers; of equals, the first."""
    gaps = []
    for path in headline_paths(reduced):
        ours, true = entry(reduced, path), entry(full, path)
        if path.partition(".")[0] in type_of(full).declared() and is_number(ours) and is_number(true):
            peak = max(map(abs, entry(full, path.removesuffix(".last")))) if path.endswith(".last") else 0.0
            size = max(abs(true), _GONE * peak)
            noise = sum(filter(is_number, (error_of(reduced, path), error_of(full, path)))) + 1e-9 * size
            gap = abs(ours - true)
            gaps.append(Gap(path, 0.0 if gap <= noise else gap / size if size else math.inf))
    return max(gaps, key=lambda each: each.share, default=None)


def compared(reduced: Result, full: Result, reduction: str) -> Result:
    """Adds `full`, `difference` (reduced minus full) and `agrees`: the same verdict, and numbers within a tenth."""
    numbers = {key: value for key, value in reduced.values.items() if reduced.declared().get(key, Key()).compared}
    difference = combined(numbers, full.values, lambda simple, true: simple - true)
    ours, theirs = reduced.conclusions(reduced.values), full.conclusions(full.values)
    warnings = [
        f"The {reduction} model predicts another outcome: {said}, where the full model has {theirs[key]}."
        for key, said in ours.items()
        if theirs.get(key, said) != said
    ]
    gap = widest_gap(reduced.summary(), full.summary())
    agrees = not warnings and (gap is None or gap.share <= AGREEMENT)
    return replace(
        reduced,
        values={**reduced.values, "full": full.summary(), "difference": difference, "agrees": agrees},
        error={**reduced.error, "difference": combined(reduced.error, full.error, lambda a, b: a + b)},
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
