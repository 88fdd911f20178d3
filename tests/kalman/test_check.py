"""What `check` says to expect, against what runs then show; for either estimator."""

import numpy as np
import pytest

import dsst_agents as dsst
from tests.kalman.support import NOISE, SIGMA, C, case, ever_suspected, simulate, spoof

ESTIMATORS = {
    "kalman": {},
    "kalman, errors declared": {"plant": {"noise": NOISE | {"calibration": 0.02, "gain": "1%"}}},
    "kalman, several at a node": {"plant": {"sensors": [[1, 2], [3], [], [4], [5, 6]]}},
    "consensus": {
        "estimator": {"tracker": "consensus"},
        "plant": {"noise": {"measurement": SIGMA}},
    },
}


@pytest.mark.parametrize("options", ESTIMATORS.values(), ids=ESTIMATORS)
def test_the_expected_error_and_bound_are_the_measured_ones(options):
    check, run = dsst.check(case(ticks=200, **options)), simulate(ticks=200, **options)
    assert 0.5 < check.expected_error / np.nanmedian(run.error) < 2
    assert 0.7 < check.expected_bound / np.nanmedian(run.bound) < 1.4
    first = np.argmax((run.status == "tracking").all(axis=1))
    assert first <= check.window - 1 + check.ticks_to_converge


@pytest.mark.parametrize("options", ESTIMATORS.values(), ids=ESTIMATORS)
@pytest.mark.parametrize("node", [1, 4])
def test_the_smallest_named_bias_is_named_and_a_fifth_of_it_is_not(options, node):
    size = dsst.check(case(ticks=240, **options)).smallest_named[node - 1]
    named, missed = (
        simulate([spoof(100, [node], size=k * size)], 240, **options) for k in (1, 0.2)
    )
    assert named.suspected[-30:, :, node - 1].all() and ever_suspected(named) == {node}
    assert not missed.suspected[-30:].any()


@pytest.mark.parametrize("tracker", ["kalman", "consensus"])
def test_nothing_is_named_at_a_trusted_node_or_a_relay(tracker):
    plant, estimator = {"sensors": [[1], [], [2], [3], [4], [5], [6]]}, {"tracker": tracker}
    check = dsst.check(case(plant=plant, security={"trusted": [3]}, estimator=estimator))
    assert [size is None for size in check.smallest_named] == [False, True, True] + [False] * 4


def test_a_bound_that_narrows_once_the_spoof_is_named_is_given_for_both():
    options = {"A": [[1]], "C": [[1], [0.01], [0.01], [0.01]], "ticks": 200, "graph": "complete"}
    options["plant"] = {"noise": {"measurement": SIGMA, "process": 0.01}}
    events = [spoof(100, [2], size=1)]
    check, run = dsst.check(case(events, **options)), simulate(events, **options)
    before = float(check.notes[-1].partition("about ")[2].partition(":")[0])
    assert before == pytest.approx(np.median(run.bound[80:100]), rel=0.3)
    assert check.expected_bound == pytest.approx(np.median(run.bound[110:]), rel=0.3)


def test_more_exchanges_are_advised_where_they_would_narrow_the_bound():
    options = {"A": [[0.9]], "C": np.ones((5, 1)), "ticks": 60}
    options["plant"] = {"noise": {"measurement": SIGMA, "process": 0.1}}
    note, wide = dsst.check(case(**options)).notes
    assert "network.exchanges: 3," in note and "is larger than the state" in wide
    options["network"] = {"exchanges": 3}
    narrower = float(note.partition("about ")[2].split()[0])
    assert narrower == pytest.approx(np.nanmedian(simulate(**options).bound), rel=0.2)
    assert not dsst.check(case(**options)).notes


@pytest.mark.parametrize("tracker", ["kalman", "consensus"])
def test_a_plant_that_overflows_before_mid_run_still_gets_a_forecast(tracker):
    check = dsst.check(case(A=[[10]], C=[[1]] * 3, ticks=1000, estimator={"tracker": tracker}))
    assert 0 < check.expected_error < check.expected_bound < np.inf


def test_a_limit_on_x0_that_stands_for_none():
    run = simulate(ticks=60, plant={"x0_limit": 1e300})
    assert run.bound[-1].max() < 0.2
    assert run.meta["check"]["expected_bound"] == pytest.approx(np.nanmedian(run.bound), rel=0.3)


def test_an_undetectable_plant_is_refused_with_no_forecast():
    check = dsst.check(case(C=C[:2]))
    assert not check and "not 2-sparse detectable" in check.problems[0]
    assert check.expected_error is check.expected_bound is None


def test_an_unknown_input_that_too_few_sensors_see_is_refused():
    unknown = {"D": [[1], [1], [0], [0], [0], [0]], "step": 0.1}
    check = dsst.check(case(plant={"unknown_input": unknown}))
    assert check.weakest_sensors == [1, 2] and "eigenvalue 1 " in check.problems[0]
    assert any("unknown input counts as a state" in note for note in check.notes)


@pytest.mark.parametrize(("first", "noted"), [(0.7, False), (0.9, True)])
def test_an_unknown_input_that_starts_beyond_the_limit_on_x0_is_noted(first, noted):
    unknown = {"B": [[1], [0], [1]], "step": 0.03, "actual": {"kind": "constant", "value": first}}
    plant = {"unknown_input": unknown, "x0": [0.6, 0, 0], "x0_limit": 1}
    notes = dsst.check(case(plant=plant)).notes
    assert any("first values are together larger than 1," in note for note in notes) == noted


def test_an_unknown_input_that_jumps_beyond_its_step_is_noted():
    actual = {"kind": "steps", "steps": [{"at": 50, "value": 0.5}]}
    unknown = {"B": [[1], [0], [1]], "step": 0.03, "actual": actual}
    notes = dsst.check(case(plant={"unknown_input": unknown})).notes
    assert any("16.7 times its declared step at tick 50" in note for note in notes)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"plant": {"noise": {"gain": "1%"}}, "estimator": {"window": 20}}, "plant.noise.gain"),
        ({"plant": {"noise": {"calibration": 1}}, "estimator": {"rows": 6}}, "calibration"),
        ({"network": {"exchanges": 2}, "estimator": {"tracker": "paper"}}, "network.exchanges"),
    ],
)
def test_the_window_method_refuses_what_it_cannot_allow_for(options, cause):
    assert any(cause in problem for problem in dsst.check(case(**options)).problems)


def test_a_start_beyond_its_limit_is_refused_where_the_bound_would_rest_on_it():
    with pytest.raises(dsst.InputError, match=r"plant\.x0_limit"):
        dsst.check(case(A=np.diag([1, 0.9]), C=[[1, 0]] * 3, plant={"x0": [0, 2], "x0_limit": 1}))
