"""Names by exclusion, against a search through all sets of liars; and their withdrawal."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from dsst_agents.estimators.kalman.exclusion import Rows, ScoredBank
from dsst_agents.estimators.kalman.naming import at_most_s, isolated, one_of
from dsst_agents.estimators.kalman.system import System
from dsst_agents.estimators.kalman.thresholds import Scores
from tests.kalman.support import history, level

FAMILIES = {  # each sensor's group, and s. Group 0 is trusted.
    "one-alone": ([1, 2, 3, 4, 5, 6], 1),
    "two-alone": ([1, 2, 3, 4, 5, 6], 2),
    "trusted": ([0, 1, 2, 3, 4, 5], 2),
    "one-in-pairs": ([1, 1, 2, 2, 3, 3], 1),
    "two-in-pairs": ([1, 1, 2, 2, 3, 3], 2),
}


def system_of(groups, s):
    left_out = [(), *combinations(range(1, max(groups) + 1), s)]
    subsets = np.array([~np.isin(groups, each) for each in left_out])
    return System(replace(level(6).design, s=s, subsets=subsets, trusted=np.equal(groups, 0)))


def sets_of_liars(design, sizes):
    untrusted = np.flatnonzero(~design.trusted)
    return [np.isin(range(6), each) for k in sizes for each in combinations(untrusted, k)]


def honest_filters(design, liars):
    return design.hypotheses & ~(design.subsets & liars).any(axis=1)


def sensors(marked):
    return np.flatnonzero(marked).tolist()


@pytest.mark.parametrize(("groups", "s"), FAMILIES.values(), ids=FAMILIES)
def test_the_named_are_those_in_every_set_of_liars_that_explains_the_scores(groups, s):
    """A set explains them if, for a filter that reads none of it, no other sensor disagrees."""
    system, rng, counts = system_of(groups, s), np.random.default_rng(0), set()
    design = system.design
    for _ in range(300):
        tables = rng.random((rng.integers(1, 3), *design.subsets.shape)) < rng.uniform(0.1, 0.6)
        rows = Rows.of(design, np.arange(len(design.subsets)) if len(tables) > 1 else None)
        fails = np.concatenate(tables)
        scores, believed = Scores(0.0 * fails, 6.0 * fails), np.ones_like(fails)
        banks = ScoredBank(None, rows, rows.hypotheses, believed, scores, None, None)
        explanations = [
            liars
            for liars in sets_of_liars(design, [s])
            if (~(tables & ~liars).any(axis=2) & honest_filters(design, liars)).any()
        ]
        expected = sensors(np.all(explanations, axis=0)) if explanations else []
        assert sensors(isolated(system, banks, 5.0)) == expected
        counts.add(len(expected))
    assert counts == set(range(s + 1))


@pytest.mark.parametrize(("groups", "s"), FAMILIES.values(), ids=FAMILIES)
def test_one_of_holds_a_liar_whichever_of_the_other_filters_have_failed(groups, s):
    system, rng = system_of(groups, s), np.random.default_rng(0)
    design = system.design
    for liars in sets_of_liars(design, range(s + 1)):
        for share in np.linspace(0, 1, 20):
            lucky = design.hypotheses & (rng.random(len(design.subsets)) < share)
            candidates = honest_filters(design, liars) | lucky
            found = one_of(system, candidates, np.zeros(6, bool))
            assert (found & liars).any() == found.any() == (design.hypotheses & ~candidates).any()


def test_one_of_leaves_out_the_named_and_those_that_no_failure_points_at():
    system = system_of(*FAMILIES["two-alone"])
    first, second, third = (honest_filters(system.design, each) for each in np.eye(3, 6) > 0)
    assert sensors(one_of(system, first & (second | third), np.arange(6) == 0)) == [1, 2]
    assert sensors(one_of(system, first, np.arange(6) == 0)) == []


def test_one_of_holds_no_honest_sensors_alone_beside_a_named_liar():
    """The lie is near the threshold, so at a tick it fails in some standby filters only."""
    y = np.random.default_rng(0).normal(size=(150, 5))
    y[20:, 0] += 8
    decoders = history(level(5, s=2, process=1), y)
    assert sensors(decoders[-1].suspects) == [0]
    wrong = [sensors(each.one_of) for each in decoders if each.one_of.any() and not each.one_of[0]]
    assert not wrong


def test_at_most_s_are_named_and_the_present_liars_come_first():
    system = system_of(*FAMILIES["two-alone"])
    cusum = np.array([0, 3.0, 8, 5, 0, 0])
    assert sensors(at_most_s(system, np.arange(6) == 0, cusum)) == [0, 2]
    assert sensors(at_most_s(system, np.zeros(6, bool), cusum)) == [2, 3]
    assert sensors(at_most_s(system, np.zeros(6, bool), cusum * (cusum > 7))) == [2]


def names(lie, second=0):
    """At each tick of these errors of the first two sensors, after 20 honest ticks."""
    y = np.random.default_rng(0).normal(size=(20 + len(lie), 4))
    y[20:, 0] += lie
    y[20:, 1] += second
    return [sensors(each.suspects) for each in history(level(4), y)[20:]]


def test_a_new_liar_takes_the_place_of_the_old_at_once():
    assert names([50] * 10 + [0] * 5, [0] * 10 + [50] * 5) == [[0]] * 10 + [[1]] * 5


def test_one_honest_sample_clears_an_outlier():
    assert names([50, 0, 0]) == [[0], [], []]


@pytest.mark.parametrize(("size", "within"), [(1e6, 2), (50, 10), (7, 10), (4, 40)])
def test_a_name_lasts_as_long_as_the_lie_and_is_then_withdrawn(size, within):
    found = names([size] * 200 + [0] * 100)
    assert found[40:200] == [[0]] * 160 and not any(found[200 + within :])


def test_a_pause_of_one_sample_does_not_end_a_name():
    assert names([12] * 20 + [0] + [12] * 5) == [[0]] * 26


def test_a_name_outlasts_a_gap_and_is_dropped_once_the_sensor_is_silent():
    assert names([50] * 5 + [np.nan] * 14) == [[0]] * 17 + [[]] * 2
