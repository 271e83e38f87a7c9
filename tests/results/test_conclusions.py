"""Each study says what it found, in words that follow its numbers. Expected values are closed forms."""

import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import chance  # noqa: F401
import ecotone as e
from ecotone.output.text.terminal import describe
from ecotone.results.paths import rounded, shown
from ecotone.results.wording import Wording
from fits import table

UNITS = {"length": "km", "time": "year", "density": "birds/km"}


def strip(reaction="bird * (r - 0.002 * bird)", boundary="absorbing", **parameters):
    """With lethal ends, the growth rate is r - D (π / L)²."""
    bird = e.Species(diffusion="D", reaction=reaction, boundary=boundary, initial=30)
    return e.Model(
        landscape=e.Line(patches=[e.Patch(habitat="wood", length="L")]),
        species={"bird": bird},
        parameters={"L": 4.0, "D": 0.3, "r": 0.7} | parameters,
        units=UNITS,
    )


def ring(**species):
    return e.Model(landscape=e.Periodic(patches=[e.Patch(habitat="a", length=2)]), species=species, units=UNITS)


def competitors(b, c):
    reactions = {"u": f"0.7 * u * (1 - u - {b} * v)", "v": f"1.3 * v * (1 - v - {c} * u)"}
    return {name: e.Species(diffusion=0.4, reaction=text) for name, text in reactions.items()}


def rivals(b, c):
    return ring(**competitors(b, c))


CLOSED, ALLEE = strip(boundary="reflecting"), strip("bird * (bird / 10 - 1) * (r - bird / 100)", "reflecting")
RING = ring(u=e.Species(diffusion=0.3, reaction="0.7 * u * (1 - u)"))
SWEPT = replace(RING, parameters={"b": 1, "k": 1}, species=competitors("b", "0.3 * k"))
# Beverton and Holt's pulse, then deaths: u = (3 s - 1) / 0.45 = 1.82 before it, where s = exp(-0.5).
YEARLY = replace(
    ring(u=e.Species(diffusion=0.3, reaction="-0.5 * u")),
    seasons=[e.Season(duration=1, pulse={"u": "3 * u / (1 + 0.45 * u)"})],
)
ALONG = {"parameter": "L", "between": [1, 6]}


@pytest.mark.parametrize(
    ("ask", "expected"),
    [
        (lambda: e.invasion(strip()), "The bird population persists: when rare it grows at a rate of 0.515 per year."),
        (lambda: e.invasion(strip(L=1.5)), "cannot establish: when rare it declines at a rate of 0.616 per year."),
        (lambda: e.invasion(strip(r=0.3 * (math.pi / 4) ** 2)), "cannot be told whether the bird population grows"),
        (lambda: e.invasion(ring(u=e.Species(diffusion=0.3, reaction="0.7 * u"))), "at a speed of 0.917 km/year."),
        (lambda: e.invasion(ring(u=e.Species(diffusion=0.3, drift=-2, reaction="0.7 * u"))), "back at a speed of 1.08"),
        (lambda: e.invasion(strip(), births={"bird": "r * bird"}), "One individual leaves 3.78 offspring."),
        (lambda: e.threshold(strip(), **ALONG), "The bird population grows when rare if L is above 2.06 km."),
        (lambda: e.threshold(strip(), parameter="D", between=[3, 0.1]), "if D is below 1.13 km²/year."),
        (lambda: e.threshold(strip("bird * (L - 2) * (5 - L)", "reflecting"), **ALONG), "between 2 km and 5 km."),
        (lambda: e.threshold(ALLEE, **ALONG), "a large population may still persist, and `continuation`"),
        (lambda: e.threshold(strip(), **ALONG, of={"kind": "formula"}, result="7 - L^2"), "if L is below 2.65 km."),
        (lambda: e.steady(CLOSED), "The densities settle at a stable state with a total of 1,400 birds."),
        (lambda: e.steady(strip(L=1.5)), "a stable state with nobody left."),
        (lambda: e.simulate(CLOSED, until=2), "to 2 years, the total of bird grows from 120 birds to 386 birds."),
        (lambda: e.outcome(rivals(0.4, 0.6)), "The u and v populations coexist"),
        (lambda: e.outcome(rivals(1.4, 1.6)), "is there first holds on"),
        (lambda: e.outcome(rivals(1.4, 0.6)), "v population wins: when rare among it, u declines at a rate of 0.28"),
        (lambda: e.outcome(rivals(0.4, 1)), "but only just: the growth rate of v when rare is zero"),
        (lambda: e.modes(strip()), "empties the landscape, in the end at a rate of 0.185 per year."),
        (lambda: e.modes(CLOSED), "loses nobody. The slowest disturbance that it evens out fades at a rate of 0.185"),
        (lambda: e.sensitivity(strip()), "most on r: making it 1% larger in size raises the growth rate by 0.007"),
        (
            lambda: e.continuation(CLOSED, parameter="r", between=[0.7, 0.2]),
            "The steady state stays stable from r = 0.7 to 0.2.",
        ),
        (
            lambda: e.continuation(strip(), parameter="L", between=[4, 1]),
            "stable from L = 4 to 2.06 km, where it meets another state",
        ),
        (
            lambda: e.passage(strip(), from_={"nest": 1}, to="right"),
            "gets to right from nest with a chance of 25%, in a mean time of 8.33 years.",
        ),
        (lambda: e.connectivity(strip(), between=["left", "right"]), "where the resistance is 13.3 year/km."),
        (
            lambda: e.formula(strip(), derived={"cost": "(L - 2)^2"}, sweep={"L": [1, 2, 4]}),
            "ranges from 0 to 4, and is least at L = 2 km.",
        ),
        (lambda: e.formula(strip(), derived={"reach": "sqrt(D / r)"}), "Here reach is 0.655."),
        (
            lambda: e.optimize(strip(), of={"kind": "invasion"}, maximize="growth_rate", over={"L": [1, 4]}),
            "The greatest growth_rate is 0.515 per year, at L = 4 km. That is an end of the range of L",
        ),
        (
            lambda: e.invasion(strip(), sweep={"L": [1, 2, 3, 4]}),
            "an invader that declines at L = 1 to 2; an invader that grows at L = 3 to 4. The growth rate ranges "
            "from -2.26 per year to 0.515 per year, and is greatest at L = 4 km.",
        ),
        (
            lambda: e.outcome(SWEPT, sweep={"b": [0.2, 0.4, 1.4], "k": [1, 2]}),
            'The sweep finds "coexistence" at 4 and "v wins" at 2 of its 6 points.',
        ),
        (
            lambda: e.invasion(RING, reduction="homogenized", compare=True),
            "In the homogenized model: The u population persists: when rare it grows at a rate of 0.7 per year. It "
            "spreads at a speed of 0.917 km/year. The full model agrees, and its growth rate matches to within",
        ),
        (lambda: e.invasion(YEARLY), "it grows at a rate of 0.599 per year on average over the seasons."),
        (
            lambda: e.cycle(YEARLY),
            "The densities repeat with a period of 1 year, and average a total of 4.73 birds. "
            "The widest swing is that of u in a, from 1.82 birds/km to 3 birds/km.",
        ),
        (lambda: e.reduce(RING, reduction="homogenized"), "with a diffusion of 0.3 km²/year for u."),
        (lambda: e.front(RING), "The front of u advances at a speed of 0.917 km/year. It is pulled"),
        (lambda: e.invasion(strip(), numerics={"tolerance": 1e-15, "max_unknowns": 200}), "tolerance was not met"),
    ],
)
def test_conclusions(ask, expected):
    result = ask()
    assert expected in result.conclusion and result.summary()["conclusion"] == result.conclusion
    assert " ".join(describe("a", result.summary()).partition("\n")[2].split()).startswith(result.conclusion)


def test_a_fit_says_when_its_data_leave_the_answer_open(tmp_path):
    """Four counts with a mean of 120 = 120 e^r give r = 0 ± 1.96 / sqrt(480)."""
    data = table(tmp_path, ["time", "x0", "x1", "n"], [[1, 0, 4, n] for n in (112, 131, 117, 121)])
    model = strip("r * bird", "reflecting")
    found = e.fit(model, data=data, observe={"n": "bird"}, noise="poisson", unknowns={"r": [-1, 1]})
    assert found.conclusion == "The 4 observations give r = 0 (95%: -0.09 to 0.09)."
    assert "(95%: -0.09 to 0.09), and the data leave its sign open" in e.invasion(model, using=found).conclusion


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.48219, 0.002, "0.482 ± 0.002"),
        (0.48219, 0.096, "0.5 ± 0.1"),
        (-0.000123, 0.05, "0 ± 0.05"),
        (0.3, 2e-4, "0.3000 ± 0.0002"),
        (14012345.0, 7e4, "1.401e+07 ± 70000"),
        (1234.5, 30, "1230 ± 30"),
        (0.7, 1e-17, "0.7 ± 1e-17"),
    ],
)
def test_no_digit_is_shown_below_the_error(value, error, text):
    assert shown(value, error) == text


@given(st.floats(-1e30, 1e30), st.floats(1e-30, 1e30))
def test_rounding_moves_a_number_by_less_than_its_error_or_its_third_digit(value, error):
    assert abs(float(rounded(value, error, 3)) - value) <= max(0.53 * error, 0.0051 * abs(value))


@pytest.mark.parametrize(("count", "words"), [(1, "1"), (5, "5 Mäuse")])
def test_a_single_one_goes_without_the_users_plural(count, words):
    units = {"length": "km", "dimension": 1, "density": {"u": "Mäuse/km"}}
    assert Wording({"kind": "steady", "units": units, "total": {"u": count}})("total.u") == words
