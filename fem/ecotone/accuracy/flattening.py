"""The error of laying a wide map flat, which no refinement sees."""

from dataclasses import replace

from ecotone.accuracy import estimate as estimates
from ecotone.meshing.survey import Survey
from ecotone.results.result import Result


def with_flattening_error(result: Result, survey: Survey) -> Result:
    """Lengths enter rates and areas squared, so a number may be off by twice the share that they are."""
    if not survey.stretch:
        return result
    more = estimates.combined(result.error, result.values, lambda _, value: 2 * survey.stretch * abs(value), False)
    return replace(result, error=estimates.added(result.error, more))
