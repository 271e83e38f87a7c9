"""A user's own terms in UFL: what they are written with, and how each is split in two.

The part of a term that holds no gradient is a reaction, and is handed on as one, so that all that is known about
reactions applies to it: scales, life stages, Allee effects, reductions. DOLFINx assembles the rest.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients, extract_type

from ecotone.errors import InputError
from ecotone.model.expressions.parsing import parse

EVERYWHERE = "default"  # as in a table by habitat

_INFIX = {classes.Sum: "+", classes.Product: "*", classes.Division: "/", classes.Power: "^"}
_INFIX |= {classes.LT: "<", classes.LE: "<=", classes.GT: ">", classes.GE: ">=", classes.EQ: "==", classes.NE: "!="}
_INFIX |= {classes.AndCondition: "*"}
_CALLS = {classes.Conditional: "where", classes.MinValue: "min", classes.MaxValue: "max", classes.Abs: "abs"}
_CALLS |= {classes.OrCondition: "max", classes.Ln: "log", classes.Atan2: "atan2"}


class Forms:
    """What a function in a species' `terms` is given. It returns a UFL form that is linear in `test`.

    That form is added to the integral of du/dt * test over the landscape.

    densities: by species, the true density, with its jumps at habitat edges.
    parameters: by name, the model's. One that is a table has each habitat's entry there.
    test: the test function, which is continuous across habitat edges, so that a flux conserves individuals.
    x: the position, as a vector. t: the time; with seasons, since the year began.
    """

    def __init__(self, element: Any, geometry: Any) -> None:
        self._domain, self._degree = ufl.Mesh(geometry), element.embedded_superdegree
        self._space = ufl.FunctionSpace(self._domain, element)
        self._regions = [EVERYWHERE]
        self._built_in = _Coefficients(self._space)
        self.densities: Mapping[str, Any] = _Coefficients(self._space)
        self.parameters: Mapping[str, Any] = _Coefficients(self._space)
        self.test: Any = ufl.TestFunction(self._space)
        self.x: Any = ufl.as_vector([self._built_in[axis] for axis in "xy"[: self._domain.geometric_dimension]])
        self.t: Any = self._built_in["t"]

    def dx(self, habitat: str | None = None) -> Any:
        """The measure of one habitat, or of the whole landscape."""
        return nodal_measure(self._domain, self._degree)(self._number(habitat))

    def ds(self, side: str | None = None) -> Any:
        """The measure of one side of the landscape, or of its whole outer boundary."""
        return ufl.ds(self._number(side), domain=self._domain, degree=2 * self._degree)

    def _number(self, region: str | None) -> int:
        if region is not None and region not in self._regions:
            self._regions.append(region)
        return self._regions.index(region or EVERYWHERE)


class _Coefficients(Mapping[str, Any]):
    """It has whatever name is asked for. Names are checked against the model afterwards."""

    def __init__(self, space: Any) -> None:
        self._space, self._made = space, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        return self._made.setdefault(name, ufl.Coefficient(self._space))

    def __iter__(self) -> Iterator[str]:
        return iter(self._made)

    def __len__(self) -> int:
        return len(self._made)


def nodal_measure(domain: Any, degree: int) -> Any:
    """dx, with the nodes as its quadrature points wherever the cells allow."""
    if domain.ufl_cell().cellname == "triangle":
        return ufl.dx(domain, degree=2 * degree)
    return ufl.dx(domain, metadata={"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1})


@dataclass(frozen=True)
class SplitTerm:
    """reactions: each with its habitat, as an expression. rest: a form, which may be empty.

    regions: by the numbers in the form's measures. names: of each coefficient.
    used: the coefficients' names in the whole term. species, parameters, habitats, sides: the names that it asks for.
    """

    reactions: list[tuple[str, str]]
    rest: Any
    regions: list[str]
    names: dict[Any, str]
    used: set[str]
    species: list[str]
    parameters: list[str]
    habitats: list[str]
    sides: list[str]

    @property
    def inputs(self) -> list[str]:
        """The names that the rest uses."""
        return [self.names[each] for each in extract_coefficients(self.rest)]

    def derivative(self, species: str) -> Any:
        """Of the rest, by a density."""
        densities = [each for each in extract_coefficients(self.rest) if self.names[each] == species]
        return expand_derivatives(ufl.derivative(self.rest, densities[0])) if densities else ufl.Form([])

    def is_linear_in(self, species: str) -> bool:
        """Whether the rest is proportional to that density."""
        own = {each: ufl.zero() for each, name in self.names.items() if name == species}
        is_affine = not own.keys() & set(extract_coefficients(self.derivative(species)))
        return is_affine and expand_derivatives(ufl.replace(self.rest, own)).empty()

    @property
    def moves_in(self) -> list[str]:
        """The habitats in which the rest has a gradient."""
        moving = (each for each in self.rest.integrals_by_type("cell") if extract_type(each, classes.Grad))
        return [self.regions[each.subdomain_id()] for each in moving]

    @property
    def signature(self) -> str:
        """The same for the same mathematics, in any run."""
        return repr((self.reactions, self.rest.signature(), self.inputs, self.regions))


def outlined(term: Callable[[Forms], Any], dimension: int | None) -> SplitTerm:
    """Split on the simplest elements, before any mesh exists. Raises InputError."""
    if dimension is None:  # which only a mesh's file can tell
        with suppress(InputError):
            return outlined(term, 2)
    shape = "triangle" if dimension == 2 else "interval"
    geometry = basix.ufl.element("Lagrange", shape, 1, shape=(dimension or 1,))
    return split(term, basix.ufl.element("Lagrange", shape, 2), geometry)


def split(term: Callable[[Forms], Any], element: Any, geometry: Any) -> SplitTerm:
    """Raises InputError."""
    given = Forms(element, geometry)
    form = _checked_form(term, given)
    names = {each: name for part in (given._built_in, given.parameters, given.densities) for name, each in part.items()}
    if not names.keys() >= set(extract_coefficients(form)) or form.constants():
        raise InputError("uses a function or a constant of another mesh. Make it a parameter, or a plain number.")
    reactions, rest, regions = [], [], dict[str, list[str]](cell=[], exterior_facet=[])
    for integral in form.integrals():
        number = 0 if integral.subdomain_id() == "everywhere" else integral.subdomain_id()
        if integral.integral_type() not in regions or number not in range(len(given._regions)):
            raise InputError("has a measure that is not from `f.dx(habitat)` or `f.ds(side)`. Use those.")
        regions[integral.integral_type()].append(given._regions[number])
        integrand = integral.integrand()
        if integral.integral_type() == "cell" and (local := _local_part(integrand, given, names)):
            reactions.append((given._regions[number], local[1]))
            if not extract_type(integrand, classes.Grad):
                continue
            integrand -= local[0]
        rest.append(integral.reconstruct(integrand, subdomain_id=number))
    used, asked = {names[each] for each in extract_coefficients(form)}, (list(given.densities), list(given.parameters))
    return SplitTerm(reactions, ufl.Form(rest), given._regions, names, used, *asked, *regions.values())


def _checked_form(term: Callable[[Forms], Any], given: Forms) -> Any:
    try:
        form = term(given)
        if not isinstance(form, ufl.Form):
            raise InputError(f"returns a {type(form).__name__}, not a form. End it with `* f.dx()` or `* f.ds()`.")
        form = expand_derivatives(form)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"raised {type(error).__name__}: {error}") from error
    try:
        ufl.algorithms.check_arities.check_form_arity(form, (given.test,))
    except ufl.algorithms.check_arities.ArityMismatch:
        raise InputError("is not linear in `f.test`. Give each of its parts that factor, once.") from None
    return form


def _local_part(integrand: Any, given: Forms, names: Mapping[Any, str]) -> tuple[Any, str] | None:
    """The integrand at level densities, and that as an expression. None if it is zero or has no such expression."""
    gradients = map(ufl.grad, (given.test, *given.densities.values()))
    with suppress(ArithmeticError, ValueError, KeyError):
        local = expand_indices(ufl.replace(integrand, {each: ufl.zero(each.ufl_shape) for each in gradients}))
        if not isinstance(local, classes.Zero):
            parse(text := _as_text(local, {**names, given.test: "1"}))
            return local, text
    return None


def _as_text(node: Any, names: Mapping[Any, str]) -> str:
    """Raises KeyError at anything that expressions lack."""
    if isinstance(node, classes.ScalarValue | classes.Zero):
        return f"({float(node)!r})"
    if not node.ufl_operands:
        return names[node]
    operands = [_as_text(each, names) for each in node.ufl_operands]
    if type(node) in _INFIX:
        return f"({_INFIX[type(node)].join(operands)})"
    is_elementary = isinstance(node, classes.MathFunction) and type(node) not in _CALLS
    return f"{node._name if is_elementary else _CALLS[type(node)]}({', '.join(operands)})"
