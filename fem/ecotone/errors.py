"""The errors that Ecotone raises on purpose. Under MPI, every rank raises them together."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

type Place = tuple[str | int, ...]

# Stands in for a value that was refused, so that checking can go on. A message that names it is only a consequence.
REFUSED = "<refused>"
_MOST_SHOWN = 50


class EcotoneError(Exception):
    """Base of all errors whose message is meant for the user."""


@dataclass(frozen=True)
class Mistake:
    """One thing wrong with the input: the keys that lead to it, then the cause and the fix."""

    place: Place
    message: str

    def within(self, *outer: str | int) -> "Mistake":
        return Mistake((*outer, *self.place), self.message)

    def __str__(self) -> str:
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.place).lstrip(".")
        return f"{keys}: {self.message}" if keys else self.message


class InputError(EcotoneError, ValueError):
    """The scenario, model or arguments are wrong. The command line exits with status 2."""

    subject: str | None = None

    def __init__(self, mistakes: str | Iterable[Mistake], file: str | None = None) -> None:
        self.mistakes = (Mistake((), mistakes),) if isinstance(mistakes, str) else tuple(dict.fromkeys(mistakes))
        self.file = file
        super().__init__(self.mistakes, file)

    @classmethod
    def at(cls, place: Place, message: str) -> "InputError":
        return cls([Mistake(place, message)])

    def located(self, place: Place) -> list[Mistake]:
        """The mistakes, with the given place for those that do not know their own."""
        return [mistake if mistake.place else mistake.within(*place) for mistake in self.mistakes]

    def __str__(self) -> str:
        whole = self.file or self.subject
        prefix = f"{whole}: " if whole else ""
        if len(self.mistakes) == 1:
            return f"{prefix}{self.mistakes[0]}"
        shown = [*map(str, self.mistakes[:_MOST_SHOWN]), *(["..."] if len(self.mistakes) > _MOST_SHOWN else [])]
        return "\n  ".join([f"{prefix}{len(self.mistakes)} mistakes", *shown])


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Names the whole that a mistake with no place is about. In a file its key does so, but Python has none."""
    try:
        yield
    except InputError as error:
        if not all(mistake.place for mistake in error.mistakes):
            error.subject = subject
        raise


class ComputationError(EcotoneError, ArithmeticError):
    """No answer could be computed: blow-up, a NaN, a diverged solve. The command line exits with status 1."""


class Unresolved(ComputationError):
    """This level of refinement is too coarse to give any answer."""


class OutputError(EcotoneError):
    """Results could not be written. The command line exits with status 1."""


class Interrupted(EcotoneError):
    """The run was told to stop, and has saved a checkpoint."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest valid name, or else lists the valid ones."""
    names = list(dict.fromkeys(known))
    if close := nearest(name, names):
        return f"Did you mean {close!r}?"
    if not names:
        return "There are none to choose from."
    return "Choose from: " + ", ".join(names[:30]) + (", ..." if len(names) > 30 else ".")


def nearest(name: str, known: Iterable[str]) -> str | None:
    by_lower_case = {other.lower(): other for other in known}
    matches = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.65)
    return by_lower_case[matches[0]] if matches else None
