"""Fits against an independent solver's, and against data whose likelihood is known in closed form."""

import numpy as np
import pytest

import ecotone as e
from fits import CASES, reference_fit


@pytest.mark.parametrize("case", CASES)
def test_reference_fits(case, tmp_path):
    model, keys = reference_fit(case, tmp_path)
    found, true = e.fit(model, **keys), CASES[case]["results"]
    pair = CASES[case]["parameters"].get("confounded", {}).get("pair", [])
    assert found.converged and list(found.unidentified) == pair and found.observations == true["observations"]
    assert found.log_likelihood == pytest.approx(true["log_likelihood"], abs=0.05)
    for name in found.estimate.keys() - pair:
        error = true[name]["standard_error"]
        assert found.estimate[name] == pytest.approx(true[name]["estimate"], abs=error / 20)
        assert found.standard_error[name] == pytest.approx(error, rel=0.03)
        assert found.interval[name] == pytest.approx(true[name]["interval"], abs=error / 20)
    if pair:
        product = np.prod([found.estimate[name] for name in pair])
        assert product == pytest.approx(true["q*A"]["estimate"], abs=true["q*A"]["standard_error"] / 20)
        assert all(found.standard_error[name] is None and found.interval[name] == [None, None] for name in pair)
        assert "cannot separate q and A" in found.warnings[0]
    else:
        correlation = [list(row.values()) for row in found.correlation.values()]
        assert np.array(correlation) == pytest.approx(np.array(true["correlation"]), abs=0.01)
