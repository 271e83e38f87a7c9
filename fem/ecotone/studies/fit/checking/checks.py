"""What the checks of a finished fit add to its result."""

from dataclasses import replace

from ecotone.accuracy.converge import converge, not_converged
from ecotone.errors import ComputationError
from ecotone.studies.fit import FitResult
from ecotone.studies.fit.checking.forecast import Forecast
from ecotone.studies.fit.checking.groups import by_patch, groups_table
from ecotone.studies.fit.checking.lack_of_fit import lack_of_fit
from ecotone.studies.fit.checking.residuals import Residuals
from ecotone.studies.fit.levels import Stages
from ecotone.studies.fit.wording import SIGNIFICANT


def checked(result: FitResult, stages: Stages, fitted: Residuals, level: int) -> FitResult:
    """level: the number of the one that the estimates come from. Collective."""
    found, sets = lack_of_fit(fitted, stages.first.tolerance), [fitted]
    found["describes_data"] = found["p_value"] >= SIGNIFICANT and "overdispersion" not in result.values
    result = replace(result, values={**result.values, **found})
    if stages.observations.held.any():
        forecast = Forecast(stages, fitted, level)
        try:
            result = _with_forecast(result, forecast, converge(forecast))
        except ComputationError as error:
            estimates = stages.box.described(fitted.trial.place)
            raise ComputationError(f"The fit gave {estimates}, but cannot predict the held-out rows: {error}") from None
        sets.append(forecast.residuals)
    groups = groups_table(sets)
    tables = {"groups": groups} | ({"by_patch": by_patch(groups)} if "patch" in groups else {})
    return replace(result, values={**result.values, **tables})


def _with_forecast(result: FitResult, forecast: Forecast, shortfall: str | None) -> FitResult:
    held, warnings = forecast.residuals, list(not_converged(shortfall))
    found = {"observations": len(held.rows.value), "log_likelihood": held.trial.log_likelihood}
    found |= lack_of_fit(held, forecast.stages.first.tolerance)
    values = {f"held_out_{key}": each for key, each in found.items()} | {"held_out": held.table()}
    is_told = result.error and forecast.error is not None
    error = {"held_out_log_likelihood": forecast.error} if is_told else {}
    if len(unseen := held.likelihood.unforeseen(held.trial)):
        warnings.append(
            f"The model predicts next to nothing for {len(unseen)} of the held-out observations that are above zero, "
            f"the first in row {unseen[0]}, so their log-likelihood is only an upper bound. Add a background to "
            "`observe`."
        )
    return replace(
        result,
        values={**result.values, **values},
        error={**result.error, **error},
        converged=result.converged and shortfall is None,
        warnings=(*result.warnings, *warnings),
    )
