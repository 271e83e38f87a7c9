"""The curves of bifurcations in the plane of two parameters, as a figure and in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from ecotone.model.questions.figures import Colour, Curve, Note, Panel
from ecotone.results.paths import Summary, Tree, entry
from ecotone.results.wording import Wording
from ecotone.search.ranges import is_wide

_KINDS: dict[str, tuple[str, Colour]] = {
    "fold": ("fold", "blue"),
    "branch": ("branch point", "green"),
    "hopf": ("Hopf point", "red"),
    "flip": ("flip", "purple"),
    "torus": ("torus point", "orange"),
}
_MOST_DESCRIBED = 3


def curves_in(summary: Summary, prefix: str = "") -> Sequence[Tree]:
    return found if isinstance(found := entry(summary, f"{prefix}curves"), Sequence) else ()


def plane_of(summary: Summary) -> Panel:
    """In a comparison the regimes are the full model's, and the reduced model's curves are dashed."""
    is_compared = bool(summary.get("full"))
    models = {"full.": ", full model", "": f", {summary.get('reduction')}"} if is_compared else {"": ""}
    curves, everywhere = [], []
    for prefix, model in models.items():
        for number, curve in enumerate(curves_in(summary, prefix)):
            path, (name, colour) = f"{prefix}curves.{number}.", _KINDS[curve["kind"]]
            line = Curve(study="", x=f"{path}along", y=f"{path}value", label=name + model, colour=colour)
            curves.append(line.changed(style="dashed") if is_compared and not prefix else line)
            for cusp in (f"{path}points.{index}." for index in range(len(curve["points"]))):
                curves.append(line.changed(x=f"{cusp}along", y=f"{cusp}value", style="points", label="cusp"))
            everywhere += curve["along"]
    found = entry(summary, "full.regimes" if is_compared else "regimes") or ()
    notes = tuple(Note(x=each["along"], y=each["value"], text=each["name"]) for each in found)
    return Panel(curves=tuple(curves), notes=notes, log_x=is_wide(min(everywhere), max(everywhere)))


def in_words(say: Wording) -> Iterator[str]:
    first, second = say.summary.get("parameter"), say.summary.get("along")
    for number, curve in enumerate(curves_in(say.summary)[:_MOST_DESCRIBED]):
        path, name = f"curves.{number}.", _KINDS[curve["kind"]][0]
        start, end = (
            f"{say(f'{path}value.{index}')} at {second} = {say.given(along, f'{path}along')}"
            for index in (0, len(curve["along"]) - 1)
            for along in [float(f"{curve['along'][index]:.3g}")]
        )
        cusps = [
            f"a cusp at {first} = {say(f'{path}points.{index}.value')}, {second} = {say(f'{path}points.{index}.along')}"
            for index in range(len(curve["points"]))
        ]
        through = f", through {' and '.join(cusps)}," * bool(cusps)
        yield f"The {name} moves from {first} = {start}{through} to {end}."
        if gaps := _gaps(curve, curves_in(say.summary, "full.")):
            yield f"That is {gaps} the full model's."


def _gaps(reduced: Tree, full: Sequence[Tree]) -> str | None:
    """How far a curve is off the nearest of its kind, where both have one value for each of the second parameter."""
    found = []
    for other in (each for each in full if each["kind"] == reduced["kind"]):
        if all((np.diff(each["along"]) > 0).all() for each in (reduced, other)):
            true = np.interp(reduced["along"], other["along"], other["value"], left=np.nan, right=np.nan)
            with np.errstate(all="ignore"):
                shares = (reduced["value"] - true) / abs(true)
            found += [shares[np.isfinite(shares)]] if np.isfinite(shares).any() else []
    if not found:
        return None
    shares = 100 * min(found, key=lambda each: abs(each).mean())
    least, most = (f"{each:.0f}%" for each in (abs(shares).min(), abs(shares).max()))
    if abs(shares).max() < 1:
        return "within 1% of"
    if shares.min() < 0 < shares.max():
        return f"up to {most} off"
    return f"{most if least == most else f'{least} to {most}'} {'above' if shares.max() > 0 else 'below'}"
