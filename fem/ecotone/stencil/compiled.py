"""Compiles the kernels for this processor, once, with the compiler that finite-element forms need anyway."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
from contextlib import suppress
from pathlib import Path

import numpy as np

from ecotone.cache import cache_folder, private_folder
from ecotone.errors import OutputError

_SOURCES = [Path(__file__).with_name(name) for name in ("kernels.c", "vectors.c")]
_FLAGS = ("-O3", "-std=gnu99", "-fno-trapping-math", "-fopenmp-simd", "-shared", "-fPIC")


def call(kernel: str, *arguments: np.ndarray | int | float | None) -> None:
    """Arrays go as pointers to their first entries, and None as a null pointer."""
    getattr(library(), kernel)(*map(_as_c, arguments))


def _as_c(value: np.ndarray | int | float | None) -> object:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.__array_interface__["data"][0])
    return ctypes.c_double(value) if isinstance(value, float) else None if value is None else ctypes.c_int64(value)


@functools.cache
def library() -> ctypes.CDLL:
    """Not collective. Raises OutputError."""
    digest = hashlib.sha256(
        b"".join(map(Path.read_bytes, _SOURCES)) + repr((_FLAGS, _processor())).encode()
    ).hexdigest()
    kept = cache_folder() / "kernels" / f"{digest[:32]}.so"
    with suppress(OSError):
        return ctypes.CDLL(str(kept))
    built = private_folder(kept.parent) / kept.name
    try:
        _compile(built)
        loaded = ctypes.CDLL(str(built))
        with suppress(OSError):
            built.replace(kept)
        return loaded
    except (OSError, subprocess.CalledProcessError) as error:
        raise OutputError(
            f"Could not compile the raster kernels in {built.parent}: {getattr(error, 'stderr', None) or error}. "
            "A C compiler and free disk space are needed; `ecotone doctor` checks both."
        ) from None
    finally:
        shutil.rmtree(built.parent, ignore_errors=True)


def _compile(target: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    command = [*compiler, *_FLAGS, *map(str, _SOURCES), "-o", str(target)]
    if subprocess.run([*command, "-march=native"], capture_output=True).returncode:  # not every compiler has that flag
        subprocess.run(command, capture_output=True, text=True, check=True)


def _processor() -> str:
    """The nodes of a cluster share a cache, but not always their vector instructions."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), platform.machine())
    return platform.machine()
