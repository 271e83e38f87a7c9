"""Ends this process when its time is up, even while it waits for MPI or is deep in a library.

The clock runs in a process of its own, since PETSc holds Python's lock for as long as it computes. That process is
this file, run as a script. It reads bytes: SIGTERM's number starts the clock, and one from `_SECONDS` up sets the time
allowed.
"""

import os
import select
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

_SECONDS = 128
_SECONDS_TO_LEAVE = 1.5  # with status 1, before it is killed


class Watchdog:
    """Once started, it allows so many `seconds`, and then prints the `last_words` on standard error.

    Writing a signal's number to `signals` starts it too, if that is SIGTERM's, as `signal.set_wakeup_fd` does.
    """

    def __init__(self, seconds: int, last_words: str) -> None:
        command = [sys.executable, "-I", "-S", __file__, str(os.getpid()), last_words]
        pipe = subprocess.PIPE
        self._clock = subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0, start_new_session=True)
        assert self._clock.stdin is not None
        self.signals, self._seconds = self._clock.stdin.fileno(), -1
        os.set_blocking(self.signals, False)
        self._listener = threading.Thread(target=self._leave_when_told, daemon=True)
        self._listener.start()
        self.allow(seconds)

    def start(self) -> None:
        self._tell(signal.SIGTERM)

    def allow(self, seconds: int) -> None:
        """Counted from the start, whether that is past or to come. At most 127."""
        if seconds != self._seconds:
            self._seconds = seconds
            self._tell(_SECONDS + seconds)

    def close(self) -> None:
        self._clock.kill()
        self._listener.join()
        self._clock.communicate()

    def _tell(self, byte: int) -> None:
        with suppress(BrokenPipeError):  # a signal to the whole job may have met the clock as it began
            os.write(self.signals, bytes([byte]))

    def _leave_when_told(self) -> None:
        assert self._clock.stdout is not None
        if not self._clock.stdout.read(1):
            return
        # Were this rank just to exit, the launcher would kill the others, and report their status for the job's.
        if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
            time.sleep(_SECONDS_TO_LEAVE / 4)  # for the launcher to pass on the last words
            mpi.COMM_WORLD.Abort(1)
        os._exit(1)


def _keep_time(parent: int, last_words: str) -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1):  # schedulers signal every process of a job
        signal.signal(number, signal.SIG_IGN)
    started, allowed = None, 0
    while select.select([0], [], [], None if started is None else max(started + allowed - time.monotonic(), 0))[0]:
        if not (told := os.read(0, 1)):
            return
        if told[0] >= _SECONDS:
            allowed = told[0] - _SECONDS
        elif told[0] == signal.SIGTERM and started is None:
            started = time.monotonic()
    with suppress(OSError):
        os.write(2, os.fsencode(last_words))
    with suppress(OSError):
        os.write(1, b".")
    time.sleep(_SECONDS_TO_LEAVE)
    if os.getppid() == parent:
        os.kill(parent, signal.SIGKILL)


if __name__ == "__main__":
    _keep_time(int(sys.argv[1]), sys.argv[2])
