import pytest

import ecotone  # noqa: F401 (limits the threads before NumPy loads)

pytest.register_assert_rewrite("builders", "exact")
