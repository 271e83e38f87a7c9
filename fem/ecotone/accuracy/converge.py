"""The one loop of refinement: judge the answer, and go on to a finer rung until it meets the tolerance."""

from typing import Protocol


class Ladder(Protocol):
    """Ever finer ways to one answer. It holds the latest. Collective.

    rung: how many it has left behind. most: the rungs that it may take.
    """

    rung: int
    most: int

    def shortfall(self) -> str | None:
        """Find the answer on the present rung, with its errors. Returns how they miss the tolerance, if they do."""

    def climb(self, shortfall: str) -> str | None:
        """Go on to the next rung. Returns what prevents that, if anything does."""


def converge(ladder: Ladder) -> str | None:
    """Returns None, or what falls short and why no finer rung was tried."""
    while (shortfall := ladder.shortfall()) is not None:
        if ladder.rung + 1 >= ladder.most:
            return f"{shortfall}; {ladder.most} levels of refinement were not enough"
        if obstacle := ladder.climb(shortfall):
            return f"{shortfall}; {obstacle}"
        ladder.rung += 1
    return None


def not_converged(reason: str | None) -> tuple[str, ...]:
    """The warning, if there is a reason for one."""
    return (f"Not converged: {reason}.",) if reason else ()


def fixed_warning(key: str) -> str:
    return f"numerics.{key} is fixed, so the error estimates leave out the error that it causes."


def good_enough(error: float) -> str:
    return (
        f"The numbers are good to {100 * error:.2g}%, which is what this raster's cells give soon. "
        "Set numerics.tolerance to ask for more."
    )
