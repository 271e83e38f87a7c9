"""From a user's text to a SymPy expression, through a grammar of our own: the text is never executed."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable

import sympy

from ecotone.errors import InputError, suggest
from ecotone.model.expressions.functions import COMPARISONS, FUNCTIONS, Spread, spread

MAX_LENGTH = 20_000
MAX_NESTING = 40
MAX_POWER = 1000

_TYPESET = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "⁄": "/"}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "\u200b": "", "\ufeff": ""}
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{_NAME}(?:\.\w+)*)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S))"
)


def canonical(name: str) -> str:
    """The one spelling of a name whose accents or Greek letters can be encoded in several ways."""
    return unicodedata.normalize("NFKC", name)


@functools.lru_cache(maxsize=4096)
def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, canonical(text)) is not None and not re.search("[⁰¹²³⁴⁵⁶⁷⁸⁹]", text)


def symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(canonical(name))


def number(value: float) -> sympy.Expr:
    """Whole numbers stay exact, so that u^2 is a polynomial."""
    return sympy.Integer(int(value)) if abs(value) < 1e9 and value == int(value) else sympy.Float(value, 17)


@functools.lru_cache(maxsize=4096)
def parse(text: str | float, kernels: frozenset[str] | None = frozenset()) -> sympy.Expr:
    """Return the expression, in which every name is a symbol. Raises InputError.

    kernels: the further functions that it may call; None for any.
    """
    if not isinstance(text, str):
        return number(text)
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}. Name its parts.")
    return _Parser(text, kernels).whole()


def names_in(text: str) -> set[str]:
    """Those that it uses, but for functions, and without any `.habitat`. Raises InputError."""
    return {each.name.partition(".")[0] for each in parse(text, None).free_symbols}


class _Parser:
    """Recursive descent, from the loosest operator to the tightest."""

    def __init__(self, text: str, kernels: frozenset[str] | None) -> None:
        self.text, self.kernels = text, kernels
        powers = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda found: f"^({found[0].translate(_SUPERSCRIPTS)})", text)
        self.clean = canonical(powers.translate(_TYPESET)).strip()
        self.tokens = [(str(found.lastgroup), found[0].strip()) for found in _TOKEN.finditer(self.clean)]
        self.tokens.append(("end", ""))
        self.position = 0
        self.depth = 0

    def whole(self) -> sympy.Expr:
        result = self.comparison()
        if self.tokens[self.position][0] != "end":
            raise self.unexpected()
        return self.finite(result)

    def take(self, *signs: str) -> str | None:
        kind, text = self.tokens[self.position]
        if kind != "sign" or text not in signs:
            return None
        self.position += 1
        return text

    def comparison(self) -> sympy.Expr:
        left, links = self.sum(), []
        while sign := self.take(*COMPARISONS):
            right = self.sum()
            links.append(COMPARISONS[sign](left, right))
            left = right
        return sympy.Mul(*links) if links else left

    def sum(self) -> sympy.Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return sympy.Add(*terms)

    def product(self) -> sympy.Expr:
        factors = [self.signed()]
        while sign := self.take("*", "/"):
            factors.append(self.signed() if sign == "*" else self.applied(sympy.Pow, self.signed(), sympy.Integer(-1)))
        return sympy.Mul(*factors)

    def signed(self) -> sympy.Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.refusal(f"it is nested more than {MAX_NESTING} deep. Name its parts as parameters")
        sign = self.take("+", "-")
        result = self.power() if sign is None else self.signed() if sign == "+" else -self.signed()
        self.depth -= 1
        return result

    def power(self) -> sympy.Expr:
        base = self.atom()
        if not self.take("^", "**"):
            return base
        exponent = self.finite(self.signed())
        if exponent.is_Number and abs(exponent) > MAX_POWER:
            raise self.refusal(f"the power {float(exponent):g} is past the limit of {MAX_POWER}")
        result = self.applied(sympy.Pow, base, exponent)
        if any(power.exp.is_Number and abs(power.exp) > MAX_POWER for power in result.atoms(sympy.Pow)):
            raise self.refusal(f"its powers multiply to more than the limit of {MAX_POWER}")
        return result

    def atom(self) -> sympy.Expr:
        kind, text = self.tokens[self.position]
        if self.take("("):
            return self.closed(self.comparison())
        if kind not in ("number", "name"):
            raise self.unexpected()
        self.position += 1
        if kind == "number":
            if not math.isfinite(float(text)):
                raise self.refusal(f"{text[:20]} is too large a number")
            return number(float(text))
        return self.call(text) if self.take("(") else symbol(text)

    def call(self, name: str) -> sympy.Expr:
        if name not in FUNCTIONS and self.kernels is not None and name not in self.kernels:
            advice = suggest(name, [*FUNCTIONS, *sorted(self.kernels)])
            raise self.refusal(f"{name!r} is not a function; to multiply, write {name} * (...). {advice}")
        build, fewest, most = FUNCTIONS.get(name, (functools.partial(self.spread, name), 1, 1))
        start, arguments = self.position, [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        if not fewest <= len(arguments) <= most:
            wanted = str(fewest) if fewest == most else f"{fewest} to {most}"
            comma = ". If that is a decimal comma, write a point" if re.search(r"\d,\d", self.clean) else ""
            example = ". Write noise(seed, x / length), and in 2D add y / length" if name == "noise" else ""
            raise self.refusal(f"{name} takes {wanted} argument(s), not {len(arguments)}{comma or example}")
        # In max(u, 0,5) two plain numbers side by side are pointless, unless they are one number.
        inside = "".join(text for _, text in self.tokens[start : self.position])
        pair = re.search(r"(?<![\w.])[0-9]+,[0-9]+(?![\w.])", inside)
        numbers = sum(argument.is_Number for argument in arguments)
        if fewest < len(arguments) and numbers > 1 and pair and pair[0] in self.clean:
            raise self.refusal(f"{pair[0]} seems to have a decimal comma. Write a point, or a space after the comma")
        return self.closed(self.applied(build, *arguments))

    def spread(self, kernel: str, source: sympy.Expr) -> sympy.Expr:
        if source.atoms(Spread):
            raise self.refusal("one kernel stands within another. Give the second a season of its own")
        return spread(kernel, source)

    def closed(self, inside: sympy.Expr) -> sympy.Expr:
        if not self.take(")"):
            raise self.refusal("a ')' is missing") if self.tokens[self.position][0] == "end" else self.unexpected()
        return inside

    def applied(self, build: Callable[..., sympy.Expr], *arguments: sympy.Expr) -> sympy.Expr:
        """Apply a function, and turn a constant into a plain number before SymPy can grow it without bound."""
        result = build(*map(self.finite, arguments))
        if not result.is_Number and all(argument.is_Number for argument in arguments):
            result = result.evalf(17) if result.is_extended_real is not None else result
        return self.finite(result)

    def finite(self, result: sympy.Expr) -> sympy.Expr:
        if result.has(sympy.zoo, sympy.nan, sympy.I) or any(abs(n) > 1e308 for n in result.atoms(sympy.Number)):
            raise self.refusal("part of it is not a finite real number (a division by zero, or an overflow)")
        if any(n.is_Rational and n.q > 10**308 for n in result.atoms(sympy.Number)):
            raise self.refusal("part of it is too small a number")
        return result

    def unexpected(self) -> InputError:
        kind, text = self.tokens[self.position]
        before = self.tokens[self.position - 1][1] if self.position else ""
        if kind == "end":
            return self.refusal(f"it ends after {before!r}" if before else "it is empty")
        if text == "," and before[-1:].isdigit() and self.tokens[self.position + 1][0] == "number":
            return self.refusal("it seems to have a decimal comma. Write a point, and no thousands separator")
        if kind in ("number", "name") or text == "(":
            return self.refusal(f"an operator is missing before {text!r}. To multiply, write {before} * {text}")
        return self.refusal(f"{text!r} was not expected" + (f" after {before!r}" if before else " at the start"))

    def refusal(self, cause: str) -> InputError:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return InputError(f"cannot read {shown!r}: {cause}{'' if cause[-1] in '.?' else '.'}")
