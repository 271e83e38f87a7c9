"""Ecotone runs in parallel by ranks, so threads inside each rank would only fight over the cores."""

import os

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def use_one_thread() -> None:
    """For the numerical libraries that load after this, unless the user has chosen a number of threads."""
    chosen = next((os.environ[name] for name in THREAD_VARIABLES if name in os.environ), "1")
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, chosen)
