"""A fit in words: its conclusion, and its lines in the terminal and the report."""

from collections.abc import Iterator

from ecotone.results.paths import Summary, interval_words, rounded
from ecotone.results.units import unit_of
from ecotone.results.wording import listed

SIGNIFICANT = 0.01  # a smaller p-value is a lack of fit
_FEWEST_TELLING = 10  # observations: that fewer pass the test is not worth saying
_LEAST_P = 1e-6  # below which the tails are too rough to be quoted
SCORES = {"log_likelihood": "log-likelihood", "aic": "AIC", "held_out_log_likelihood": "held-out log-likelihood"}


def estimate_words(summary: Summary, name: str, *, with_unit: bool = True) -> str:
    """With its standard error and its interval."""
    estimate, error = summary["estimate"][name], summary["standard_error"][name]
    if name in summary["unidentified"]:
        return f"not identified (the search ended at {estimate:.4g})"
    value = _estimate(summary, name, with_unit=with_unit) + ", on its bound" * (name in summary["on_bound"])
    standard = "" if error is None else f"standard error {rounded(error, None, 2)}; "
    return f"{value} ({standard}{interval_words(summary['interval'][name])})"


def change_words(summary: Summary) -> dict[str, str]:
    """By score, its change since the fit that this is `versus`."""
    found = {}
    for key, error in summary.get("change_standard_error", {}).items():
        change = rounded(summary["change"][key], max((error or 0) / 3, 0.01), 4)
        found[key] = change + ("" if error is None else f" (standard error {rounded(error, 0.01, 2)})")
    return found


def conclusion(summary: Summary, *, has_events: bool) -> str:
    unclear, bound = summary["unidentified"], summary["on_bound"]
    found = [
        f"{name} = {_estimate(summary, name)} ({interval_words(summary['interval'][name])})"
        for name in summary["estimate"]
        if name not in (*unclear, *bound)
    ]
    state = "the steady state" + " after the last event" * has_events
    steady = f", taken as of {state}," if all(time is None for time in summary["fitted"]["time"]) else ""
    sentences = [f"The {summary['observations']} observations{steady} give {listed(found)}."] if found else []
    if unclear:
        are_tied = len(unclear) > 1 and summary["region"]["open"]
        sentences.append(f"The data cannot {'separate' if are_tied else 'fix'} {listed(unclear)} within the bounds.")
    if bound := [name for name in bound if name not in unclear]:
        others = ", and the other estimates depend on it" * bool(found)
        sentences.append(f"The likeliest value of {listed(bound)} lies on a bound, which may be too narrow{others}.")
    elif len(found) > 1 and (unclosed := [name for name, ends in summary["interval"].items() if None in ends]):
        sentences.append(f"The intervals hold for {listed(unclosed)} within the bounds.")
    if "peaks" in summary["region"]:
        sentences.append("The intervals span separate peaks of the likelihood, which fit almost equally well.")
    elif summary.get("peaks", 1) > 1:
        sentences.append(f"This is the highest of the {summary['peaks']} peaks of the likelihood that the search met.")
    if ratio := summary.get("overdispersion"):
        sentences.append(
            f"The intervals assume Poisson's law, but the counts vary {ratio:.3g} times as much: "
            f"true intervals are about {ratio**0.5:.2g} times as wide."
        )
    return " ".join([*sentences, *_checks(summary)])


def comparison(summary: Summary) -> list[str]:
    """With the fit that it is `versus`."""
    other, changes, better = summary["versus"], change_words(summary), summary["better"]

    def moved(key: str) -> str:
        verb = "falls" if summary["change"][key] < 0 else "rises"
        return f"the {SCORES[key]} {verb} by {changes[key].removeprefix('-')}"

    def verdict(key: str, verb: str) -> str:
        winner = {"this": "this model", "other": other, "neither": "it cannot be told which model"}[better[key]]
        return f"{moved(key)}, so {winner} {verb} better"

    if "aic" in better:
        sentences = [f"Against {other}, {moved('log_likelihood')} and {verdict('aic', 'fits')}."]
    else:
        sentences = [f"It was fitted to other rows than {other}, so their likelihoods and AICs cannot be compared."]
    if "held_out_log_likelihood" in better:
        sentences.append(f"On the rows that neither was given, {verdict('held_out_log_likelihood', 'predicts')}.")
    elif "held_out" in summary:
        sentences.append(f"The held-out rows are not those of {other}, so their scores cannot be compared.")
    return sentences


def _checks(summary: Summary) -> Iterator[str]:
    passed = ["the residuals"] * (summary["describes_data"] and summary["observations"] >= _FEWEST_TELLING)
    count = summary.get("held_out_observations", 0)
    held = f"the {count} held-out observation{'s' * (count > 1)}"
    is_refuted = count and summary["held_out_p_value"] < SIGNIFICANT
    if summary["p_value"] < SIGNIFICANT:
        yield f"The model does not describe the data {_misfit(summary, '')}. So its intervals are not to be trusted."
    if passed := passed + [held] * bool(count and not is_refuted):
        yield f"No lack of fit shows in {' or in '.join(passed)}."
    if is_refuted:
        yield f"The model fails to predict {held} {_misfit(summary, 'held_out_')}."


def _misfit(summary: Summary, prefix: str) -> str:
    """The p-value, and the group that is furthest off."""
    p, group = summary[f"{prefix}p_value"], summary[f"{prefix}worst_group"]
    where = listed(_span(summary, axis, *ends) for axis, ends in group["where"].items())
    rows = f"the {group['rows']} rows with {where}" if where else f"all {group['rows']} rows"
    observed, predicted = (
        rounded(group[key], abs(group["observed"] - group["predicted"]) / 10, 6) for key in ("observed", "predicted")
    )
    chance = f"p < {_LEAST_P:g}" if p < _LEAST_P else f"p = {p:.1g}"
    return f"({chance}): in {rows}, {group['column']} averages {observed} where the model has {predicted}"


def _span(summary: Summary, axis: str, low: float | str | None, high: float | str | None) -> str:
    if isinstance(low, str) or isinstance(high, str):
        return f"{axis} {low}"
    if low is None or high is None:
        return "no time" if low is None else f"time from {low:g} on"
    name, unit = "a prediction" if axis == "predicted" else axis, unit_of(summary, f"fitted.{axis}")
    first, last = (f"{float(rounded(end, (high - low) / 100, 7)):,.10g}" for end in (low, high))
    return (f"{name} {first} {unit}" if low == high else f"{name} from {first} to {last} {unit}").rstrip()


def _estimate(summary: Summary, name: str, *, with_unit: bool = True) -> str:
    """To the place that its standard error, or a third of it, reaches."""
    error, unit = summary["standard_error"][name], unit_of(summary, f"estimate.{name}") * with_unit
    return f"{rounded(summary['estimate'][name], error and error / 3, 4)} {unit}".rstrip()
