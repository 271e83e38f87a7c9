"""Progress and warnings on standard error: a bar on a terminal, and plain lines anywhere else."""

import sys
import time
from typing import Any

_BAR_EVERY, _LINE_EVERY = 0.1, 10.0


class Log:
    def __init__(self, speaks: bool) -> None:
        self.speaks, self.terminal = speaks, speaks and sys.stderr.isatty()
        self._bar: Any = None
        self._next = time.monotonic() + (_BAR_EVERY if self.terminal else _LINE_EVERY)

    def say(self, message: str) -> None:
        if self.speaks:
            self.clear()
            print(printable(message), file=sys.stderr, flush=True)

    def progress(self, label: str, fraction: float) -> None:
        if not self.speaks or time.monotonic() < self._next:
            return
        self._next = time.monotonic() + (_BAR_EVERY if self.terminal else _LINE_EVERY)
        if not self.terminal:
            self.say(f"{label}: {fraction:.0%}")
            return
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

            columns = (
                BarColumn(),
                TaskProgressColumn(),
                TimeElapsedColumn(),
                TextColumn("{task.description}", markup=False),
            )
            self._bar = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
            self._bar.start()
            self._task = self._bar.add_task("", total=1.0)
        self._bar.update(self._task, description=printable(label), completed=fraction, refresh=True)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def printable(text: str) -> str:
    """Control characters in a user's text would be commands to a terminal, and are not allowed in XML."""
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)
