"""Ecotone runs in parallel by ranks, so threads inside each rank would only fight over the cores."""

import os
import sys

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def use_one_thread() -> None:
    """For the numerical libraries, unless the user has chosen a number of threads."""
    if "numpy" in sys.modules and not any(name in os.environ for name in THREAD_VARIABLES):
        import threadpoolctl  # a library that is loaded already has read the environment

        threadpoolctl.threadpool_limits(1)
    chosen = next((os.environ[name] for name in THREAD_VARIABLES if name in os.environ), "1")
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, chosen)


def yield_when_crowded() -> None:
    """With more ranks than cores, MPICH's busy waiting would starve the rank that the others wait for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ranks = os.environ.get("MPI_LOCALNRANKS", "")
    # A rank that is pinned to one core has that core to itself.
    if ranks.isdigit() and int(ranks) > cores > 1:
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "64")
