"""A model's equations as HTML, with the terms in the order in which the user wrote them."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from markupsafe import Markup, escape

_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[^\W\d]\w*(?:\.\w+)*|\*\*|[<>=!]=|\S")
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "!=": "≠", "==": "="}
_INFIX = ("+", "<", ">", *_SIGNS)
_LAWS = {
    "values": "one of {}",
    "normal": "normal, with the mean {} and the standard deviation {}",
    "lognormal": "lognormal, with the median {} and the standard deviation {} of its logarithm",
    "uniform": "uniform from {} to {}",
}
_LETTERS = "αβγδεζηθκλμνξπρστφχψω"
_GREEK = {unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter for letter in _LETTERS}


def formula(value: Any) -> Markup:
    """An expression, a number, or a list of them."""
    if isinstance(value, list | tuple):
        return Markup("[{}]").format(Markup(", ").join(map(formula, value)))
    tokens = _TOKEN.findall(f"{value:.10g}" if isinstance(value, float) else str(value))
    parts: list[str] = []
    depth, raised = 0, []  # the depth at which each open exponent began, and whether it is in brackets
    divided: set[int] = set()  # the depths at which the present term has had a division
    for index, token in enumerate(tokens):
        before, after = tokens[index - 1] if index else "(", tokens[index + 1] if index + 1 < len(tokens) else ""
        depth += (token == "(") - (token == ")")
        if token == "/":
            divided.add(depth)
        elif token in ("(", ",") or (token in _INFIX and _ends_operand(before)):
            divided.discard(depth)
        if token in ("^", "**"):
            parts.append("<sup>")
            raised.append((depth, after == "("))
            continue
        hidden = (
            raised
            and raised[-1][1]
            and ((token == "(" and before in ("^", "**")) or (token == ")" and raised[-1][0] == depth))
        )
        if not hidden:
            # Without a dot, r / K * u would read as r / (K * u).
            parts.append(" · " if token == "*" and depth in divided else _token(token, before, after))
        while raised and raised[-1][0] == depth and _ends_operand(token) and after not in ("(", "^", "**"):
            parts.append("</sup>")
            raised.pop()
    return Markup("".join(parts) + "</sup>" * len(raised))


def _ends_operand(token: str) -> bool:
    return token[-1].isalnum() or token[-1] in ")_"


def _token(token: str, before: str, after: str) -> str:
    if token[0].isalpha() or token[0] == "_":
        return escape(token) if after == "(" else variable(token)
    if token == "*":
        return " · " if after[:1].isdigit() or after[:1] in (".", "-") else "\u2009"
    if token == ",":
        return ", "
    sign = escape(_SIGNS.get(token, token))
    return f" {sign} " if token in _INFIX and _ends_operand(before) else sign


def variable(name: str) -> Markup:
    """A name in italics; alpha_1, D2 and r_max get a Greek letter and a subscript."""
    found = re.fullmatch(r"([^\W\d_]+)(?:_?(\d+)|_(\w+))?", name)
    if found is None or (len(found[1]) > 1 and found[1] not in _GREEK):
        return Markup("<var>{}</var>").format(name)
    index = found[2] or found[3]
    return Markup("<var>{}</var>").format(_GREEK.get(found[1], found[1])) + (
        Markup("<sub>{}</sub>").format(index) if index else ""
    )


def value_by_habitat(value: Any) -> Markup:
    """A value that may be a table by habitat or side, or a raster."""
    if not isinstance(value, Mapping):
        return formula(value)
    if "raster" in value:
        return Markup("from the raster {}").format(value["raster"])
    return Markup("; ").join(Markup("{} {}").format(formula(item), _place(name)) for name, item in value.items())


def _place(habitat: str) -> Markup:
    return Markup('<span class="note">{}</span>').format("elsewhere" if habitat == "default" else f"in {habitat}")


def equations(name: str, species: Mapping[str, Any], on_network: bool, shifts: bool = False) -> Iterator[Markup]:
    """The species' equation, once for each habitat that has a reaction of its own."""
    u, reaction = variable(name), species.get("reaction", 0)
    rate = Markup('<span class="fraction"><span>{0}{1}</span><span>{0}<var>t</var></span></span>').format(
        "d" if on_network else "∂", u
    )
    movement = Markup("immigration − emigration") if on_network else _movement(u, species, shifts)
    for habitat, text in reaction.items() if isinstance(reaction, Mapping) else [(None, reaction)]:
        growth = formula(text)
        if movement:
            growth = Markup(" − ") + growth[1:] if growth.startswith("−") else Markup(" + ") + growth
        yield Markup("{} = {}{} {}").format(
            rate, movement, "" if movement and text == 0 else growth, _place(habitat) if habitat else ""
        )


def _movement(u: Markup, species: Mapping[str, Any], shifts: bool) -> Markup:
    """Minus the divergence of the flux, in the frame of the habitats."""
    flux = Markup("<var>D</var>\u2009∇{}").format(u) if species.get("diffusion", 0) != 0 else Markup()
    if "drift" in species:
        flux += Markup(" − <b>v</b>\u2009{}").format(u)
    for index in _numbered(species.get("taxis", ())):
        flux += Markup(" − <var>χ</var>{0}\u2009{1}\u2009∇<var>φ</var>{0}").format(index, u)
    if shifts:
        flux += Markup(" + <b>c</b>\u2009{}").format(u)
    return Markup("∇·({})").format(flux.strip().removeprefix("+ ")) if flux else flux


def _numbered(items: Sequence[Any]) -> list[Markup]:
    """A subscript for each, if there are several."""
    return [Markup("<sub>{}</sub>").format(index + 1) * (len(items) > 1) for index in range(len(items))]


def season(entries: Mapping[str, Any]) -> Iterator[tuple[str, Markup]]:
    """Headings and their text."""
    yield entries.get("name", "season"), Markup("lasts {}").format(formula(entries.get("duration")))
    for name, value in entries.get("pulse", {}).items():
        yield "", Markup("at its start, {} becomes {}").format(variable(name), value_by_habitat(value))
    for name, value in entries.get("set", {}).items():
        yield "", Markup("{} = {}").format(variable(name), value_by_habitat(value))


def kernel(name: str, keys: Mapping[str, Any]) -> tuple[str, Markup]:
    if "density" in keys:
        return name, Markup("in proportion to {}").format(formula(keys["density"]))
    degrees = Markup(" and {} degrees of freedom").format(formula(keys["degrees"])) if "degrees" in keys else ""
    return name, Markup("{}, with the scale {}{}").format(keys["shape"], formula(keys["scale"]), degrees)


def random_parameter(name: str, keys: Mapping[str, Any]) -> tuple[Markup, Markup]:
    law = next(law for law in _LAWS if law in keys)
    text = Markup(_LAWS[law]).format(*map(formula, [keys[law]] if law == "values" else keys[law]))
    text += Markup(", with the chances {}").format(formula(keys["chances"])) if "chances" in keys else ""
    return variable(name), text + (Markup(", drawn every {}").format(formula(keys["every"])) if "every" in keys else "")


def event(entries: Mapping[str, Any], inline: Callable[[Any], str]) -> Iterator[tuple[Markup, Markup]]:
    """Its time, and then each thing that happens. `inline` writes a landscape's key."""
    pulses = (
        Markup("{} becomes {}").format(variable(n), value_by_habitat(v)) for n, v in entries.get("pulse", {}).items()
    )
    values = (
        Markup("from then on, {} = {}").format(variable(n), value_by_habitat(v))
        for n, v in entries.get("set", {}).items()
    )
    keys = entries.get("landscape", {}).items()
    changes = (Markup("from then on, the landscape has {} = {}").format(key, inline(value)) for key, value in keys)
    for index, text in enumerate((*pulses, *values, *changes)):
        yield Markup() if index else Markup("At time {}").format(formula(entries.get("time"))), text


def conditions(name: str, species: Mapping[str, Any], has_boundary: bool) -> Iterator[tuple[str, Markup]]:
    """The rest of a species' description, as headings and their text."""
    if species.get("diffusion", "D") != "D":
        yield "Diffusion", Markup("<var>D</var> = {}").format(value_by_habitat(species["diffusion"]))
    if "drift" in species:
        yield "Drift", Markup("<b>v</b> = {}").format(value_by_habitat(species["drift"]))
    for index, taxis in zip(_numbered(species.get("taxis", ())), species.get("taxis", ()), strict=True):
        text = Markup("toward <var>φ</var>{0} = {1}, with the strength <var>χ</var>{0} = {2}")
        yield "Taxis", text.format(index, value_by_habitat(taxis["toward"]), value_by_habitat(taxis["strength"]))
    if count := len(species.get("terms", ())):
        yield "Terms", Markup("{} written in UFL, and not shown here").format(count)
    for line, given in species.get("barriers", {}).items():
        yield f"Barrier {line}", _barrier(given if isinstance(given, Mapping) else {"permeability": given})
    for edge in species.get("edges", ()):
        yield "Edge {} | {}".format(*edge["between"]), _edge(variable(name), edge, "affinity" in species)
    if "affinity" in species:
        text = Markup("{}/<var>h</var> is continuous, with the affinity <var>h</var> = {}")
        yield "Edges", text.format(variable(name), value_by_habitat(species["affinity"]))
    moves = species.get("migration", ())
    for move in moves[:20]:
        yield f"Migration {move['from']} → {move['to']}", formula(move["rate"])
    if len(moves) > 20:
        yield "Migration", Markup("and {} more routes").format(len(moves) - 20)
    if has_boundary:
        yield "Outer boundary", _boundary(species.get("boundary", "reflecting"))
    if (initial := species.get("initial")) is not None:
        yield "Initially", Markup("at its steady state") if initial == "steady" else value_by_habitat(initial)
    releases = species.get("release", ())
    for release in releases[:20]:
        yield "Release", _release(release)
    if len(releases) > 20:
        yield "Release", Markup("and {} more").format(len(releases) - 20)


def _barrier(keys: Mapping[str, Any]) -> Markup:
    text = Markup("has the permeability {}").format(formula(keys["permeability"]))
    if not keys.get("mortality"):
        return text
    return text + Markup(", and kills the share {} of those that set out to cross it").format(
        formula(keys["mortality"])
    )


def _release(keys: Mapping[str, Any]) -> Markup:
    place = Markup("each point of {}").format(keys["file"]) if "file" in keys else formula(keys["at"])
    count = keys.get("individuals", 1)
    text = Markup("{} individual{} at {}").format(formula(count), "s" * (count != 1), place)
    text += Markup(", at time {}").format(formula(keys.get("time", 0)))
    return text + (Markup(", with the spread {}").format(formula(keys["spread"])) if "spread" in keys else Markup())


def _edge(u: Markup, edge: Mapping[str, Any], by_affinity: bool) -> Markup:
    a, b = (Markup("<sub>{}</sub>").format(habitat) for habitat in edge["between"])
    if "preference" in edge:
        ratio = Markup("<var>D</var>{}/<var>D</var>{}").format(b, a)
        k = Markup("<var>p</var>/(1 − <var>p</var>) · {} and the preference <var>p</var> = {}").format(
            Markup("√({})").format(ratio) if edge.get("rule") == "step-size" else ratio, formula(edge["preference"])
        )
    else:
        k = Markup("<var>h</var>{}/<var>h</var>{}").format(a, b) if by_affinity else formula(edge.get("jump", 1))
    if "permeability" in edge:
        text = Markup(
            "flux = <var>P</var>\u2009({0}{1} − <var>k</var>\u2009{0}{2}), with <var>P</var> = {3}, <var>k</var> = {4}"
        )
        return text.format(u, a, b, formula(edge["permeability"]), k)
    return Markup("{0}{1} = <var>k</var>\u2009{0}{2}, with <var>k</var> = {3}").format(u, a, b, k)


def _boundary(boundary: Any) -> Markup:
    if not isinstance(boundary, Mapping):
        return escape(boundary)
    if set(boundary) == {"leak"} and boundary["leak"] not in ("reflecting", "absorbing"):
        return Markup("leaks at the rate {}").format(formula(boundary["leak"]))
    return Markup("; ").join(Markup("{}: {}").format(side, _boundary(kind)) for side, kind in boundary.items())
