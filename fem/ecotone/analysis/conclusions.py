"""What a study found, in a sentence or two. Each study words its own answer, and this adds what any may need."""

import math
from collections import Counter
from itertools import groupby

from ecotone.analysis.comparison import AGREEMENT, widest_gap
from ecotone.model.model import Model
from ecotone.model.questions.study import Study
from ecotone.model.species.influence import affects
from ecotone.results.paths import Summary, entry, error_of, is_number
from ecotone.results.result import derived_names, headline_paths, own, type_of
from ecotone.results.sweeps import Sweep
from ecotone.results.wording import Wording, listed

_MOST_STRETCHES, _MOST_CHANGES = 4, 3


def conclusion(model: Model, study: Study, summary: Summary, since: float | None = None) -> str:
    """The study has numbers for its expressions. since: the time of the last event, if it answers for after that."""
    if "sweep" in summary:
        sentences = _of_sweep(Sweep.of(summary))
    else:
        sentences = [study.conclude(model, say := Wording(summary)) or _headlines(say), *_of_comparison(summary)]
        sentences += type_of(summary).change_in_words(summary) or _of_change(say) if study.versus else []
    points = [point for point in summary.get("sweep", [summary]) if "failed" not in point]
    detached = [_of_detached(Wording(point), "sweep" in summary) for point in points if own(point, "detached")][:1]
    conditions = [] if since is None else [f"after the last event, at time {Wording(summary).given(since, 'time')}"]
    conditions += ["on the main land"] if detached else []
    if absent := _absent(model, study, points):
        conditions.append(f"where there is no {listed(absent, 'or')}")
    if conditions:
        opening = ", ".join([*conditions, sentences[0][0].lower() + sentences[0][1:]])
        sentences[0] = opening[0].upper() + opening[1:]
    sentences += detached
    if not summary["converged"]:
        sentences += ["The tolerance was not met, so check the errors and warnings before relying on this."]
    text = " ".join(filter(None, sentences))
    return f"In the {study.reduction} model: {text}" if study.reduction and study.kind != "reduce" else text


def _absent(model: Model, study: Study, points: list[Summary]) -> list[str]:
    """Those that the study leaves out, unless they came in as stages, and that could have made a difference."""
    inner = [own(point, "at_best") or point for point in points]
    came = {name for point in inner for key in ("stages", "behind") for name in own(point, key) or ()}
    absent = [name for name in study.absent(model) if name not in came]
    present = [name for name in model.species if name not in absent]
    return [name for name in absent if affects(model, name, present)]


def _of_detached(say: Wording, swept: bool) -> str:
    place = listed(f"{axis} = {say[f'detached.{axis}']:.7g}" for axis in "xy" if say[f"detached.{axis}"] is not None)
    piece = f"a detached piece of {say('detached.area')}" + f" at {place}" * bool(place)
    text = f"That leaves out {piece}, which is {_percent(say['detached.share'])} of the whole"
    if swept or (rate := say["detached.growth_rate"]) is None:
        return f"{text}. The species does better there."
    return (
        f"{text}. There it {'grows' if rate > 0 else 'declines'} at a rate of {say('detached.growth_rate', size=True)}."
    )


def _verdict(summary: Summary) -> str:
    return " with ".join(type_of(summary).conclusions(summary).values())


def _headlines(say: Wording) -> str:
    kind = type_of(say.summary)
    facts = (
        f"{kind.label(path, say.summary)} is {say(path) if is_number(say[path]) else say[path] or 'undefined'}"
        for path in headline_paths(say.summary)
    )
    return f"Here {listed(facts) or 'is no single number: see the tables'}."


def _of_comparison(summary: Summary) -> list[str]:
    if not (full := summary.get("full")):
        return []
    if _verdict(full) != _verdict(summary):
        return [f"The full model disagrees: it has {_verdict(full)}."]
    if (gap := widest_gap(summary, full)) is None:
        return ["The full model agrees."]
    label, share = type_of(full).label(gap.path, summary), _percent(gap.share)
    if gap.share > AGREEMENT:
        true = Wording({**full, "units": summary.get("units")})(gap.path)
        off = (
            f"differs from the reduced model's by {share}" if math.isfinite(gap.share) else "is not the reduced model's"
        )
        return [f"The full model disagrees: its {label} is {true}, and {off}."]
    how = f"differs by {share}" if gap.share else "matches to within their errors"
    return [f"The full model agrees, and its {label} {how}."]


def _of_change(say: Wording) -> list[str]:
    """Of the headline numbers that change most."""
    summary, kind = say.summary, type_of(say.summary)
    paths = [path for path in headline_paths(summary) if is_number(say[f"change.{path}"])]
    moved = [path for path in paths if not say.is_zero(f"change.{path}")]

    def share(path: str) -> float:
        before = abs(say[path] - say[f"change.{path}"])
        return abs(say[f"change.{path}"]) / before if before else math.inf

    def told(path: str) -> str:
        change, is_signed = say[f"change.{path}"], say[path] * (say[path] - say[f"change.{path}"]) < 0
        part = f" ({100 * share(path):.2g}%)" if share(path) < 1 and not is_signed else ""
        verb = "rises" if change > 0 else "falls"
        return f"the {kind.label(path, summary)} {verb} by {say(f'change.{path}', size=True)}{part}"

    most = sorted(moved, key=lambda path: -abs(say[f"change.{path}"]) if len(moved) > _MOST_CHANGES else 0)
    found = listed(map(told, most[:_MOST_CHANGES])) or "nothing changes by more than its error"
    return [f"Against {say['versus']}, {found}."] if paths else []


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.{1 if share < 0.1 else 2}g}'):g}%"


def _of_sweep(sweep: Sweep) -> list[str]:
    points = [point for point in sweep.points if "failed" not in point]
    if not points:
        return ["No point of the sweep has an answer."]
    say, kind = Wording(points[0]), type_of(points[0])
    spans = (
        f"{name} from {sweep.parameters[name][0]:.3g} to {_value(say, name, sweep.parameters[name][-1])}"
        for name in sweep.free
    )
    over = f" for {listed(spans)}" if sweep.free else ""
    verdicts = [_verdict(point) for point in points]
    sentences = [f"The sweep finds {_where(points, verdicts, sweep.free, over)}."] if any(verdicts) else []
    derived = derived_names(points[0])
    paths = headline_paths(points[0])
    for path in sorted(paths, key=lambda path: (path not in derived, all(entry(each, path) == 0 for each in points))):
        if len(found := [point for point in points if is_number(entry(point, path))]) > 1:
            low, high = (Wording(end(found, key=lambda point, path=path: entry(point, path))) for end in (min, max))  # type: ignore[misc]
            subject = f"{f'F{over[2:]}, the' if over and not sentences else 'The'} {kind.label(path, found[0])}"
            if low(path) == high(path):
                sentences += [f"{subject} is {low(path)} throughout."]
            else:
                extreme = _extreme(sweep, path, low, high)
                sentences += [f"{subject} ranges from {low(path)} to {high(path)}, and is {extreme}."]
            break
    if failed := len(sweep.points) - len(points):
        sentences += [f"{failed} of the {len(sweep.points)} points failed."]
    if differing := sum(point.get("agrees") is False for point in points):
        sentences += [f"The full model disagrees at {differing} of {len(points)} points."]
    return sentences or [f"See the tables for the results{over}."]


def _extreme(sweep: Sweep, path: str, low: Wording, high: Wording) -> str:
    """Where it is greatest; or least, if that alone lies within the sweep."""

    def is_within(point: Wording) -> bool:
        ranges = {name: sweep.parameters[name] for name in sweep.free}
        return all(min(values) < point["parameters"][name] < max(values) for name, values in ranges.items())

    def at(point: Summary) -> str:
        return listed(f"{name} = {_value(low, name, point['parameters'][name])}" for name in sweep.free)

    word, best = ("least", low.summary) if is_within(low) and not is_within(high) else ("greatest", high.summary)
    others = [point for point in sweep.points if point is not best and is_number(entry(point, path))]
    ties = [
        point
        for point in others
        if abs(entry(point, path) - entry(best, path)) < sum(error_of(each, path) or 0 for each in (point, best))
    ]
    where = at(ties[0]) if len(ties) == 1 else f"{len(ties)} other points"
    return f"{word} at {at(best)}{f' or, within the errors, at {where}' * bool(ties)}"


def _value(say: Wording, name: str, value: float) -> str:
    return say.given(float(f"{value:.3g}"), f"parameters.{name}")


def _where(points: list[Summary], verdicts: list[str], free: list[str], over: str) -> str:
    """Each verdict with its stretch of the one parameter, or else with its count."""
    if len(set(verdicts)) == 1:
        return verdicts[0] + over
    if len(free) == 1:
        ordered = sorted(zip((point["parameters"][free[0]] for point in points), verdicts, strict=True))
        stretches = [(verdict, [at for at, _ in each]) for verdict, each in groupby(ordered, lambda pair: pair[1])]
        if len(stretches) <= _MOST_STRETCHES:
            return "; ".join(
                f"{verdict} at {free[0]} = {at[0]:.3g}" + f" to {at[-1]:.3g}" * (len(at) > 1)
                for verdict, at in stretches
            )
    counts = Counter(verdicts).most_common()
    return f"{listed(f'{verdict} at {count}' for verdict, count in counts)} of its {len(points)} points"
