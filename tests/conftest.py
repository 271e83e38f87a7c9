import os

import pytest

import ecotone  # noqa: F401 (limits the threads before NumPy loads)

# Tests run side by side, so even two ranks may have to share a core; they must not spin while they wait.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "64")
# The tests' own projections, like Ecotone's, must not download datum grids.
os.environ["PROJ_NETWORK"] = "OFF"

pytest.register_assert_rewrite("builders", "chance", "commands", "exact", "honest")
