"""`assert_promise` guards most tests, so it must itself be able to fail."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.plants import assert_promise


def run(status="tracking", x=1.0, estimate=1.5, bound=1.0, state_bound=1.0):
    return SimpleNamespace(
        status=np.array([["tracking" if status == "coasting" else status, status]]),
        x=np.array([[x]]),
        estimate=np.array([[[x], [estimate]]]),
        bound=np.array([[1.0, bound]]),
        state_bound=np.array([[[1.0], [state_bound]]]),
    )


@pytest.mark.parametrize(
    "flaw",
    [
        {"status": "starting"},
        {"x": np.nan},
        {"estimate": np.nan},
        {"bound": 0.4},
        {"bound": np.inf},
        {"state_bound": 0.4},
        {"status": "coasting", "bound": 0.4},
    ],
    ids=str,
)
def test_it_fails_on(flaw):
    assert_promise(run())
    with pytest.raises(AssertionError):
        assert_promise(run(**flaw))
