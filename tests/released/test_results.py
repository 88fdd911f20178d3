"""Released scenarios mean what they meant, and give what they gave."""

import numpy as np
import pytest

import dsst_agents as dsst
from tests.plants import assert_promise
from tests.released.observe import FIRST, RELEASES, scenario_values

pytestmark = pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in RELEASES for name in release.simulated],
    ids=str,
)
NOT_COMPARED = ("fingerprint", "notes")  # an SVD's signs differ between builds; wording


def test_a_scenario_loads_to_the_same_values(release, name):
    now = scenario_values(dsst.load_scenario(release.scenario(name)))
    for key, released in release.pinned("scenarios")[name].items():
        if key in ("A", "B"):  # sampled with a matrix exponential
            np.testing.assert_allclose(now[key], released, rtol=1e-12, atol=1e-15)
        else:
            assert now[key] == released, key


def test_check_gives_the_same_figures(release, name):
    now = dsst.check(release.scenario(name)).to_dict()
    for key, released in release.pinned("checks")[name].items():
        if now["tracker"] == "kalman" and key == "smallest_named":  # it depends on the decoder
            assert now[key] == pytest.approx(released, rel=0.05), key
        elif isinstance(released, float) or (key == "smallest_named" and any(released)):
            assert now[key] == pytest.approx(released, rel=1e-6), key
        elif key not in NOT_COMPARED:
            assert now[key] == released, key


def assert_as_good(run, released):
    """The first release's `paper` took its support from the witness, which the paper does not."""
    assert_promise(run)
    both = (run.status == "tracking") & (released["status_code"] == 2)
    assert both[-1].all() and both.sum() > 0.9 * (released["status_code"] == 2).sum()
    apart = np.linalg.norm(run.estimate - released["estimate"], axis=2)
    assert (apart <= run.bound + released["bound"])[both].all()
    assert np.median(run.bound[both] / released["bound"][both]) < 1.1


def assert_tracks(run, scenario, released):
    """`kalman` has another decoder now, so it is held to the truth and not to its old numbers."""
    assert (run.status[run.ticks // 4 :] == "tracking").mean() > 0.9
    np.testing.assert_array_equal(run.suspected[-1], released["suspected"][-1])
    if scenario.log is None:
        return assert_promise(run)
    # A log has no truth but its readings, which hold noise as well.
    predicted = run.estimate @ scenario.C.T + scenario.offset
    allowed = run.state_bound @ np.abs(scenario.C.T) + 5 * scenario.measurement_noise
    assert (np.abs(predicted - scenario.log[:, None]) <= allowed)[run.status == "tracking"].all()


def test_a_simulation_gives_the_same_results(release, name):
    scenario = dsst.load_scenario(release.scenario(name))
    run = dsst.simulate(scenario)
    with np.load(release.folder / f"results-{name}.npz") as released:
        for key in {"x", "u", "d", "command_age"} & set(released):
            np.testing.assert_allclose(getattr(run, key), released[key], rtol=0, atol=1e-10)
        if scenario.tracker == "kalman":
            return assert_tracks(run, scenario, released)
        np.testing.assert_array_equal(run.suspected, released["suspected"])
        if release is FIRST and name == "paper":
            return assert_as_good(run, released)
        np.testing.assert_array_equal(run.status_code, released["status_code"])
        # Far below the noise in the estimates, and far above rounding.
        np.testing.assert_allclose(run.estimate, released["estimate"], rtol=1e-8, atol=1e-8)
        np.testing.assert_allclose(run.bound, released["bound"], rtol=1e-5)
