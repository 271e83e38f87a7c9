"""Compiles the kernels once, for this processor and for any of its family, with the compiler that forms need anyway."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np

from ecotone.cache import cache_folder, private_folder
from ecotone.errors import OutputError

_SOURCES = [Path(__file__).with_name(name) for name in ("kernels.c", "vectors.c", "individuals.c")]
_FLAGS = ("-O3", "-std=gnu99", "-fno-trapping-math", "-fopenmp-simd", "-shared", "-fPIC")


def call(kernel: str, *arguments: np.ndarray | ctypes.c_void_p | int | float | None) -> None:
    """Arrays go as pointers to their first entries, and None as a null pointer."""
    getattr(library(), kernel)(*map(_as_c, arguments))


def pointer(array: np.ndarray) -> ctypes.c_void_p:
    """Finding it costs more than a small kernel does, so it is worth keeping for as long as the array is."""
    return ctypes.c_void_p(array.__array_interface__["data"][0])


def _as_c(value: np.ndarray | ctypes.c_void_p | int | float | None) -> object:
    if value is None or isinstance(value, ctypes.c_void_p):
        return value
    if isinstance(value, np.ndarray):
        return pointer(value)
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int64(value)


@functools.cache
def library() -> ctypes.CDLL:
    """The build for this processor; or, with no compiler, the portable one that another host has left.

    Not collective. Raises OutputError.
    """
    with suppress(OSError):
        return ctypes.CDLL(str(_kept(native=True)))
    try:
        return build()
    except OutputError:
        with suppress(OSError):
            return ctypes.CDLL(str(_kept(native=False)))
        raise


def build() -> ctypes.CDLL:
    """Put both builds in the cache, and return the faster. Not collective. Raises OutputError."""
    private = private_folder(_kept(native=True).parent)
    try:
        with ThreadPoolExecutor() as pool:
            native, portable = (pool.submit(_compiled, private, native=each) for each in (True, False))
        return portable.result() if native.exception() else native.result()  # not every compiler has that flag
    except (OSError, subprocess.CalledProcessError) as error:
        raise OutputError(
            f"Could not compile Ecotone's kernels in {private.parent}: {getattr(error, 'stderr', None) or error}. "
            "A C compiler and free disk space are needed. If this host has no compiler, run `ecotone doctor` on one "
            "that has, with the same ECOTONE_CACHE."
        ) from None
    finally:
        shutil.rmtree(private, ignore_errors=True)


def _kept(*, native: bool) -> Path:
    suits = _processor() if native else ("portable", platform.system(), platform.machine())
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES)) + repr((_FLAGS, suits)).encode()).hexdigest()
    return cache_folder() / "kernels" / f"{digest[:32]}.so"


def _compiled(private: Path, *, native: bool) -> ctypes.CDLL:
    kept = _kept(native=native)
    with suppress(OSError):
        return ctypes.CDLL(str(kept))
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    flags = [*_FLAGS, "-march=native"] if native else _FLAGS
    built = private / kept.name
    subprocess.run([*compiler, *flags, *_SOURCES, "-lm", "-o", built], capture_output=True, text=True, check=True)
    loaded = ctypes.CDLL(str(built))
    with suppress(OSError):
        built.replace(kept)
    return loaded


def _processor() -> str:
    """The nodes of a cluster share a cache, but not always their vector instructions."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), platform.machine())
    return platform.machine()
