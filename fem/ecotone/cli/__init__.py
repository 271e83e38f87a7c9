"""The `ecotone` command. Exit status: 0 done, 2 bad input, 3 a missed tolerance or failed sweep point, else 1."""

import io
import os
import signal
import sys
import traceback

from ecotone.cli.launcher import launched_rank
from ecotone.errors import EcotoneError, InputError

_OUT_OF_MEMORY = "error: out of memory. Use larger cells, or a lower numerics.max_unknowns."


def main() -> None:
    # This asks for a checkpoint, and by default kills. Until a study runs there is nothing to save.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    from ecotone.cli.commands import app
    from ecotone.output.text.log import printable

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if launched_rank() > 0:
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115 (open until exit)
    try:
        app()
    except EcotoneError as error:
        print(printable(f"error: {error}"), file=sys.stderr, flush=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        message = _OUT_OF_MEMORY if isinstance(error, MemoryError) else traceback.format_exc()
        if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.COMM_WORLD.size > 1:
            from ecotone.parallel import abort

            abort(message)
        print(message, file=sys.__stderr__, flush=True)
        sys.exit(1)
