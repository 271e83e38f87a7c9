"""A quiet, repeatable use of gmsh that leaves nothing behind."""

import locale
import os
import resource
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ecotone.errors import ComputationError, EcotoneError, InputError, Place

MOST_REMESHED_CELLS = 200_000  # past this, cutting cells on every rank is quicker than meshing on one
QUIET = {
    "General.Terminal": 0,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
}
_ONE_AT_A_TIME = threading.Lock()


def gmsh_is_free() -> bool:
    """Whether gmsh can start here, and the calling program is not using it."""
    try:
        import gmsh
    except OSError:
        return False
    with _ONE_AT_A_TIME:
        return not gmsh.isInitialized()


@contextmanager
def gmsh_session(place: Place, advice: str) -> Iterator[Any]:
    """Yield the gmsh module with an empty model. What gmsh reports becomes an InputError with the advice."""
    try:
        import gmsh
    except OSError as error:
        raise ComputationError(
            f"gmsh cannot start ({error}). On Debian or Ubuntu, install libglu1-mesa, libxft2, libxcursor1 and "
            "libxinerama1."
        ) from None
    with _ONE_AT_A_TIME, _settings_kept():
        if gmsh.isInitialized():
            raise EcotoneError("gmsh is in use by the calling program. Call gmsh.finalize() before running a study.")
        with _signal_handlers_kept():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            set_options(gmsh, QUIET)
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # gmsh raises nothing more specific
                raise
            raise InputError.at(place, f"could not be meshed (gmsh says: {str(error).strip()}). {advice}") from None
        finally:
            gmsh.onelab.clear()
            gmsh.finalize()


@contextmanager
def _signal_handlers_kept() -> Iterator[None]:
    """gmsh's own PETSc would reset SIGTERM and others. Restoring them afterwards leaves a moment in which one kills."""
    before = os.environ.get("PETSC_OPTIONS")
    os.environ["PETSC_OPTIONS"] = f"{before or ''} -no_signal_handler"
    try:
        yield
    finally:
        if before is None:
            del os.environ["PETSC_OPTIONS"]
        else:
            os.environ["PETSC_OPTIONS"] = before


@contextmanager
def _settings_kept() -> Iterator[None]:
    """gmsh also changes the locale and the stack's limit, and lengthens two search paths each time it starts."""
    language, stack = locale.setlocale(locale.LC_ALL), resource.getrlimit(resource.RLIMIT_STACK)
    try:
        yield
    finally:
        locale.setlocale(locale.LC_ALL, language)
        resource.setrlimit(resource.RLIMIT_STACK, stack)
        for name in ("PATH", "PYTHONPATH"):
            if name in os.environ:
                os.putenv(name, os.environ[name])
            else:
                os.unsetenv(name)


def set_options(gmsh: Any, options: Mapping[str, float]) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(name, value)


def remeshed_split(cells: float, split: int, dimension: int = 2) -> int:
    """The largest factor of `split` by which to mesh afresh, given the cells at split = 1."""
    factors = (factor for factor in range(min(split, 4096), 1, -1) if split % factor == 0)
    return next((factor for factor in factors if cells * factor**dimension <= MOST_REMESHED_CELLS), 1)
