"""The rules of `--speed auto`, on a simulated machine."""

import math

import numpy as np
import pytest

from dsst_agents.runtime.plant.pace import Patience, Period

DT, P, STEP = 0.02, 20, 0.01


def run(work, ticks):
    """`work(tick)` gives each node's seconds. Returns the ticks' lengths, periods and misses."""
    period, patience, now = Period(DT), Patience(DT), 1000.0
    answers, free, rows = [], np.zeros(P), []  # free: when each node has finished all it was sent
    for tick in range(ticks):
        began, planned = now, period.seconds
        for _, node, _ in [each for each in answers if each[0] <= now]:
            patience.hear(node, finished=False)
        idle = free <= now  # a node that is still at work leaves this tick out
        free = np.where(idle, now + np.asarray(work(tick)), free)
        answers = sorted((free[node], node, True) for node in range(P))
        patience.begin(range(P), P, now)
        while not patience.is_over(now):
            now = min(now + STEP, answers[0][0] if answers else math.inf)
            if answers and answers[0][0] <= now:
                _, node, finished = answers.pop(0)
                patience.hear(node, finished)
        period.add(now - began - patience.drawn, now)
        now = max(now, began + planned)
        rows.append((now - began, planned, np.sum(~idle | (free > now))))
    return np.array(rows).T


def shared(seconds):
    """Nodes that share the cores finish one after the other."""
    return np.linspace(seconds / P, seconds, P)


def with_one(seconds, others=0.005):
    return [seconds, *shared(others)[1:]]


def test_a_machine_that_keeps_real_time_runs_in_real_time():
    lengths, _, missed = run(lambda tick: shared(0.95 * DT), 200)
    assert lengths == pytest.approx(DT) and not missed.any()


@pytest.mark.parametrize("load", [0.03, 0.4, 8.0])
def test_a_loaded_machine_keeps_a_steady_pace_near_its_fastest(load):
    works = load * np.random.default_rng(0).lognormal(0, 0.05, 100)
    lengths, periods, missed = run(lambda tick: shared(works[tick]), 100)
    assert not missed.any()
    assert lengths.sum() < 1.2 * works.sum()
    assert len(set(periods)) < 10 and np.mean(lengths > periods + 1e-9) < 0.25


def test_a_slow_start_and_a_hard_tick_are_stretched_and_slow_no_other():
    special = {0: shared(12.0), 50: with_one(4.0)}
    lengths, _, missed = run(lambda tick: special.get(tick, shared(0.01)), 100)
    assert not missed.any()
    assert lengths[[0, 50]] == pytest.approx([12, 4])
    assert np.delete(lengths, [0, 50]) == pytest.approx(DT)


@pytest.mark.parametrize("load", [0.05, 1.0, 10.0])
def test_real_time_returns_after_a_load(load):
    lengths, _, missed = run(lambda tick: shared(load if 20 <= tick < 60 else 0.01), 120)
    assert not missed.any()
    assert lengths[60:].sum() < 60 * DT + max(6, 3 * load)
    assert lengths[-20:] == pytest.approx(DT)


def test_one_node_with_more_to_do_sets_the_pace():
    lengths, _, missed = run(lambda tick: with_one(0.3), 100)
    assert not missed.any() and 0.3 <= lengths[10:].mean() < 0.36


@pytest.mark.parametrize("frozen, longest", [(1, 6), (9, 6), (P, 36)])
def test_frozen_nodes_hold_up_one_tick(frozen, longest):
    work = np.where(np.arange(P) < frozen, math.inf, 0.005)
    lengths, _, _ = run(lambda tick: work if tick >= 10 else shared(0.005), 100)
    assert lengths[10] < longest and np.delete(lengths, 10) == pytest.approx(DT)


def test_a_node_that_wakes_is_waited_for_again():
    _, _, missed = run(lambda tick: with_one(7.0 if tick == 10 else 0.1), 200)
    assert missed[10] == 1 and not missed[-100:].any()


@pytest.mark.parametrize("delay", [0.49, 0.56, 0.7, 2.0, 5.4, 20.0])
def test_a_node_that_drags_on_purpose_gains_a_limited_time(delay):
    lengths, _, missed = run(lambda tick: with_one(delay), 300)
    assert missed.max() <= 1 and lengths.mean() < 0.7
