"""Released scenarios mean what they meant, and give what they gave."""

import numpy as np
import pytest

import dsst_agents as dsst
from tests.plants import assert_promise
from tests.released.observe import FIXTURES, SCENARIOS, SIMULATED, pinned, scenario_values

pytestmark = pytest.mark.parametrize("name", SIMULATED)


def load(name):
    return dsst.load_scenario(SCENARIOS / f"{name}.yaml")


def test_a_scenario_loads_to_the_same_values(name):
    now = scenario_values(load(name))
    for key, released in pinned("scenarios")[name].items():
        if key in ("A", "B"):  # sampled with a matrix exponential
            np.testing.assert_allclose(now[key], released, rtol=1e-12, atol=1e-15)
        else:
            assert now[key] == released, key


def test_check_gives_the_same_figures(name):
    now = dsst.check(load(name)).to_dict()
    for key, released in pinned("checks")[name].items():
        if isinstance(released, float):
            assert now[key] == pytest.approx(released, rel=1e-6), key
        elif key not in ("fingerprint", "notes"):  # an SVD's signs differ between builds; wording
            assert now[key] == released, key


def assert_as_good(run, released):
    """The released `paper` took its support from the witness, which the paper does not."""
    assert_promise(run)
    both = (run.status == "tracking") & (released["status_code"] == 2)
    assert both[-1].all() and both.sum() > 0.9 * (released["status_code"] == 2).sum()
    apart = np.linalg.norm(run.estimate - released["estimate"], axis=2)
    assert (apart <= run.bound + released["bound"])[both].all()
    assert np.median(run.bound[both] / released["bound"][both]) < 1.1


def test_a_simulation_gives_the_same_results(name):
    run = dsst.simulate(load(name))
    with np.load(FIXTURES / f"results-{name}.npz") as released:
        np.testing.assert_allclose(run.x, released["x"], rtol=0, atol=1e-10)
        np.testing.assert_array_equal(run.suspected, released["suspected"])
        if name == "paper":
            return assert_as_good(run, released)
        np.testing.assert_array_equal(run.status_code, released["status_code"])
        # Far below the noise in the estimates, and far above rounding.
        np.testing.assert_allclose(run.estimate, released["estimate"], rtol=1e-8, atol=1e-8)
        np.testing.assert_allclose(run.bound, released["bound"], rtol=1e-5)
