"""The `ecotone` command. Exit status: 0 done, 2 bad input, 3 a missed tolerance or failed sweep point, else 1."""

import io
import os
import sys
import traceback

from ecotone.cli.commands import app
from ecotone.cli.launcher import launched_rank
from ecotone.errors import EcotoneError, InputError
from ecotone.output.log import printable


def main() -> None:
    own_errors = sys.stderr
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
        if isinstance(error, MemoryError):
            print("error: out of memory. Use larger cells, or a lower numerics.max_unknowns.", file=own_errors)
        else:
            traceback.print_exc(file=own_errors)
        own_errors.flush()
        # The other ranks may be waiting for this one, and would wait for ever.
        if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.COMM_WORLD.size > 1:
            mpi.COMM_WORLD.Abort(1)
        sys.exit(1)
