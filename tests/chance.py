"""Settings under which Hypothesis gives one verdict, however busy the machine and whichever tests ran before."""

import contextlib
import time

from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

# Hypothesis mixes in the literals of whichever of our modules are imported by then, and has no setting against it.
providers._get_local_constants = providers.Constants

REPEATABLE = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))


@contextlib.contextmanager
def within_cpu_seconds(limit):
    """Also a decorator. Unlike Hypothesis's deadline, it does not count the time spent waiting for a core."""
    start = time.process_time()
    yield
    assert time.process_time() - start < limit
