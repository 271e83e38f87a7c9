"""Settings under which Hypothesis gives one verdict, however busy the machine and whichever tests ran before."""

import contextlib
import importlib
import pkgutil
import time

from hypothesis import HealthCheck, settings

import ecotone

# Hypothesis draws on the literals of whichever of our modules are loaded. With all of them loaded, the examples depend
# on the source alone, and not on the tests that ran before.
for module in pkgutil.walk_packages(ecotone.__path__, "ecotone."):
    if module.name != "ecotone.__main__":
        importlib.import_module(module.name)

REPEATABLE = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))


@contextlib.contextmanager
def within_cpu_seconds(limit):
    """Also a decorator. Unlike Hypothesis's deadline, it does not count the time spent waiting for a core."""
    start = time.process_time()
    yield
    assert time.process_time() - start < limit
