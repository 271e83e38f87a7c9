"""A fit in the terminal and in its default figure: data against the model, residuals and profiles."""

from itertools import groupby

from ecotone.model.questions.figures import Curve, Panel
from ecotone.results.panels import ZERO
from ecotone.results.paths import Summary, interval_words, rounded
from ecotone.results.units import unit_of, with_unit
from ecotone.results.wording import listed
from ecotone.search.ranges import is_wide

_COLOURS = ("blue", "orange", "green", "red", "purple", "sky")
_FALL = 1.9207  # of log L at the ends of a 95% interval


def estimate_line(summary: Summary, name: str) -> str:
    estimate, error = summary["estimate"][name], summary["standard_error"][name]
    if name in summary["unidentified"]:
        return f"{name}: not identified (the search ended at {estimate:.4g})"
    value = _estimate(summary, name) + ", on its bound" * (name in summary["on_bound"])
    standard = "" if error is None else f"standard error {rounded(error, None, 2)}; "
    return f"{name}: {value} ({standard}{interval_words(summary['interval'][name])})"


def conclusion(summary: Summary) -> str:
    unclear, bound = summary["unidentified"], summary["on_bound"]
    found = [
        f"{name} = {_estimate(summary, name)} ({interval_words(summary['interval'][name])})"
        for name in summary["estimate"]
        if name not in (*unclear, *bound)
    ]
    steady = ", taken as of the steady state," if all(time is None for time in summary["fitted"]["time"]) else ""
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
    return " ".join(sentences)


def _estimate(summary: Summary, name: str) -> str:
    """To the place that its standard error, or a third of it, reaches."""
    error = summary["standard_error"][name]
    return (
        f"{rounded(summary['estimate'][name], error and error / 3, 4)} {unit_of(summary, f'estimate.{name}')}".rstrip()
    )


def panels(summary: Summary) -> list[Panel]:
    fitted, found = summary["fitted"], []
    for column, rows in groupby(range(len(fitted["row"])), fitted["column"].__getitem__):
        found += _against_data(summary, column, list(rows))
    for name in summary["profiles"]:
        curve = Curve(study="", x=f"profiles.{name}.value", y=f"profiles.{name}.fall", colour="black")
        limit = Curve(y=_FALL, style="dashed", label="95% limit")
        along = with_unit(name, unit_of(summary, f"estimate.{name}"))
        values, label = summary["profiles"][name]["value"], "fall in log-likelihood"
        wide = is_wide(values[0], values[-1])
        found.append(Panel(curves=(curve, limit), x_label=along, y_label=label, y_limits=(0, 2.5), log_x=wide))
    return found


def _against_data(summary: Summary, column: str, rows: list[int]) -> list[Panel]:
    """Along a line at a few times; through time at a few of a network's patches; or else one against the other."""
    fitted = summary["fitted"]

    def curve(x: str, y: str, some: list[int], **look: str | None) -> Curve:
        span = f"{some[0]}:{some[-1] + 1}"
        return Curve(study="", x=f"fitted.{x}.{span}", y=f"fitted.{y}.{span}", **look)  # type: ignore[arg-type]

    along, by = ("time", "patch") if "patch" in fitted else ("x", "time")
    groups = [list(group) for _, group in groupby(rows, fitted[by].__getitem__)]
    # With uneven effort, a line through the predictions would show that and not the model.
    if (
        {"y", "reach", "effort"} & {*fitted}
        or None in (fitted[along][row] for row in rows)
        or 2 * len(groups) > len(rows)
    ):
        diagonal = curve("predicted", "predicted", rows, colour="grey")
        data = Panel(
            curves=(diagonal, curve("predicted", "observed", rows, style="points", colour="blue")),
            x_label=f"predicted {column}",
            y_label=f"observed {column}",
        )
    else:
        curves = []
        for colour, group in zip(_COLOURS, groups[::-1][:: -(-len(groups) // len(_COLOURS))][::-1], strict=False):
            value = fitted[by][group[0]]
            label = "steady" if value is None else value if by == "patch" else f"time {value:g}"
            curves += [curve(along, "observed", group, style="points", colour=colour, label=label)]
            curves += [curve(along, "predicted", group, colour=colour)]
        data = Panel(curves=tuple(curves), x_label=along, y_label=column, title="Data, and the model as lines")
    residuals = curve("predicted", "residual", rows, style="points", colour="black")
    return [data, Panel(curves=(residuals, ZERO), x_label=f"predicted {column}", y_label="standardised residual")]
