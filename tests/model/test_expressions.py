"""The expression language against NumPy, and against random text."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from chance import REPEATABLE, within_cpu_seconds
from ecotone import InputError
from ecotone.model.expressions.algebra import as_text, compiled, derivative
from ecotone.model.expressions.parsing import parse, symbol

AT = dict(zip("uv", np.random.default_rng(1).uniform(0.2, 2, (2, 9)), strict=True))


def value(expression, **at):
    symbols, function = compiled((expression,))
    with np.errstate(all="ignore"):
        return function(*(at[each.name] for each in symbols))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4), ("2^3^2", 512), ("2**-1", 0.5), ("1/2*4", 2), ("8/2/2", 2), ("1 - 2 - 3", -4), ("2*-3", -6),
        (".5 + 5.", 5.5), ("1E2", 100), ("2 × 10⁻³", 0.002), ("6 ÷ 4 − 1", 0.5), ("1 < 2 < 3", 1), ("3 > 2 > 2", 0),
        ("1 + 1 ≥ 2", 1), ("where(1 == 2, 3, 4)", 4), ("clip(5, 0, 1)", 1), ("min(3, 1, 2)", 1), ("1 +\n 2", 3),
    ],
)  # fmt: skip
def test_operators_bind_as_in_mathematics(text, expected):
    assert value(parse(text)) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2u", "2 * u"), ("(u)(v)", "operator is missing"), ("1,5", "decimal comma"), ("exp(1,5)", "decimal comma"),
        ("max(u, 0,5)", "decimal comma"), ("Exp(u)", "'exp'"), ("ln(u)", "log"), ("(u", "')' is missing"),
        ("u +", "ends after"), ("u = 1", "'='"), ("1/0", "division by zero"), ("sqrt(-1)", "real"), ("1e999", "large"),
        ("u^1001", "limit"), ("(u^1000)^1000", "limit"), ("[u]", "'['"), ("open('f')", "not a function"),
        ("", "empty"),
    ],
)  # fmt: skip
def test_what_cannot_be_read_names_the_cause(text, words):
    with pytest.raises(InputError) as caught:
        parse(text)
    assert words in str(caught.value)


# Each form keeps real numbers real. The first are smooth, so that finite differences can judge their derivatives.
SMOOTH = {
    "({} + {})": np.add, "({} - {})": np.subtract, "({} * {})": np.multiply,
    "({} / (1 + ({})^2))": lambda a, b: a / (1 + b**2),
    "(2 + sin({}))^cos({})": lambda a, b: (2 + np.sin(a)) ** np.cos(b),
    "(-exp(tanh({})) * {})": lambda a, b: -np.exp(np.tanh(a)) * b,
    "(log(1 + ({})**2) - sqrt(2 + cos({})))": lambda a, b: np.log(1 + a**2) - np.sqrt(2 + np.cos(b)),
}  # fmt: skip
KINKED = {
    "min({}, {})": np.minimum, "max({}, {})": np.maximum, "abs({} - {})": lambda a, b: abs(a - b),
    "clip({} * {}, 0.3, 1.1)": lambda a, b: np.clip(a * b, 0.3, 1.1),
    "where(u > v, {}, {})": lambda a, b: np.where(AT["u"] > AT["v"], a, b),
    "((u <= 1) * {} + {})": lambda a, b: (AT["u"] <= 1) * a + b,
}  # fmt: skip
FORMS = SMOOTH | KINKED
EXPRESSIONS = st.recursive(
    st.sampled_from([*AT.items(), *AT.items(), ("2", 2.0), ("0.37", 0.37), ("(1/3)", 1 / 3), ("(-1.5)", -1.5)]),
    lambda inner: st.builds(
        lambda form, a, b: (form.format(a[0], b[0]), FORMS[form](a[1], b[1])),
        st.sampled_from(list(FORMS)),
        inner,
        inner,
    ),
    max_leaves=7,
)


@settings(REPEATABLE, max_examples=150)
@given(EXPRESSIONS)
@within_cpu_seconds(5)
def test_values_match_numpy_also_after_being_written_back(case):
    text, expected = case
    for expression in (parse(text), parse(as_text(parse(text)))):
        np.testing.assert_allclose(value(expression, **AT), expected, rtol=1e-10, atol=1e-12)


@settings(REPEATABLE, max_examples=100)
@given(EXPRESSIONS)
@within_cpu_seconds(5)
def test_derivatives_match_finite_differences(case):
    expression, step = parse(case[0]), 1e-6
    below, here, above = (value(expression, u=AT["u"] + shift, v=AT["v"]) for shift in (-step, 0, step))
    assume(np.all(abs(above - 2 * here + below) < 1e-9))  # not on a kink
    slope = derivative(expression, symbol("u"))
    for each in (slope, parse(as_text(slope))):
        np.testing.assert_allclose(value(each, **AT), (above - below) / (2 * step), rtol=1e-5, atol=1e-7)


PIECES = [*"uv0129+-*/^()(),<²−", "999", "0.5", "1e308", "1e-308", "**", "=="]
PIECES += [f"{name}(" for name in ("exp", "log", "sqrt", "tan", "abs", "min", "where")]
NUMBERS = st.recursive(
    st.sampled_from(["0", "1", "(-1)", "2", "999", "(1/3)", "1e308", "1e-308", "u", "(u > 1)", "abs(-2)"]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt", "tan", "sin", "tanh"]), inner)
    ),
    max_leaves=8,
)


@settings(REPEATABLE, max_examples=600)
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | NUMBERS)
@within_cpu_seconds(5)
def test_random_text_gives_an_expression_or_our_own_error(text):
    try:
        expression = parse(text)
    except InputError:
        return
    for each in (expression, derivative(expression, symbol("u"))):
        assert np.isrealobj(value(each, **{name.name: np.float64(0.7) for name in each.free_symbols}))
