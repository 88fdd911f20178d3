"""The core and the standby bank on real readings, against textbook filters.

With s = 1, filter 0 reads every sensor, and filter k leaves out the k-th.
"""

from dataclasses import replace

import numpy as np
import pytest

from dsst_agents.estimators.kalman.exclusion import rearranged
from tests.kalman.support import NOISE, SIGMA, A, C, correct, follow, history, level, model, repeats


def textbook(readings):
    """The state and the variance of a filter on `level`, which leaves out the NaNs."""
    x, P = np.zeros(1), np.eye(1) - 0.1**2
    for y in readings:
        x, P = correct(x, P + 0.1**2, y, np.ones((len(y), 1)), np.eye(len(y)))
    return pytest.approx((x.item(), P.item()), rel=1e-6)


def filter_of(scored, row):
    """A filter of the standby bank, whose rows come first."""
    assert scored.rows.standby[row]
    X, uncertainty = scored.bank.filters()
    return X[row].item(), uncertainty.root[row].item() ** 2


def noise(ticks):
    return np.random.default_rng(0).normal(size=(ticks, 4))


def left_out(decoder, bank):
    """The sensors that this bank's candidates leave out, numbered from zero."""
    return (decoder.scored.rows.numbers[getattr(decoder.scored, bank)] - 1).tolist()


def test_the_core_drops_a_filter_for_good_and_the_standby_bank_does_not():
    y = noise(200)
    y[20, 0] += 12
    decoders = history(level(4), y)
    for each in decoders[:20]:
        assert left_out(each, "core") == [0, 1, 2, 3] and left_out(each, "standby") == []
    assert all(left_out(each, "core") == [0] for each in decoders[20:])
    assert left_out(decoders[-1], "standby") == [0, 1, 2, 3]


LIES = {
    "small": lambda t: 3 * SIGMA + 0 * t,
    "flapping": lambda t: 20 * SIGMA * (t // 7 % 2),
    "growing": lambda t: 1e-3 * t,
    "vast": lambda t: 1e100 + 0 * t,
    "missing-at-times": lambda t: np.where(t % 3, 1.0, np.nan),
}


@pytest.mark.parametrize("lie", LIES.values(), ids=LIES)
def test_the_cores_honest_filter_is_the_same_whatever_the_liars_send(lie):
    """Nor does it matter when they send nothing, which ends other filters' held gains."""
    kalman, rng = model(s=2, plant={"noise": NOISE, "x0_limit": 3}), np.random.default_rng(0)
    x, y = np.ones(3), []
    for _ in range(150):
        y.append(C @ x + SIGMA * rng.normal(size=6))
        x = A @ x + NOISE["process"] * rng.normal(size=3)
    lies = np.zeros((150, 6))
    lies[:, [1, 4]] = lie(np.arange(150))[:, None] * [1, -1]
    (row,) = np.flatnonzero(~kalman.design.subsets[:, [1, 4]].any(axis=1))
    for calm, attacked in zip(history(kalman, y), history(kalman, y + lies), strict=True):
        scored = attacked.scored
        (honest,) = np.flatnonzero(scored.core & (scored.rows.numbers == row))
        ours, theirs = scored.bank.filters(), calm.scored.bank.filters()
        np.testing.assert_array_equal(ours.X[honest], theirs.X[row])
        np.testing.assert_array_equal(ours.uncertainty.root[honest], theirs.uncertainty.root[row])
    assert (ours.X[0] != theirs.X[0]).all() and repeats(scored.bank, honest) > 0


def test_the_attack_moves_and_only_the_standby_bank_is_left():
    y = noise(60)
    y[20:40, 0] += 50
    y[40:, 1] += 50
    decoders = history(level(4), y)
    both = [(left_out(each, "core"), left_out(each, "standby")) for each in decoders]
    assert both[20:] == [([0], [0])] * 20 + [([], [1])] * 20


@pytest.mark.parametrize(
    ("groups", "lie"),
    [
        ([1, 2, 3, 4], [50, -50, 0, 0]),
        ([1, 1, 2, 2], [50, 50, 0, 0]),
        ([0, 1, 2, 3], [50, 0, 0, 0]),
    ],
    ids=["two-lie", "two-lie-in-one-group", "a-trusted-sensor-lies"],
)
def test_nothing_explains(groups, lie):
    """Group 0 is trusted."""
    kalman, groups = level(4), np.array(groups)
    subsets = np.array([groups != k for k in [-1, *range(1, groups.max() + 1)]])
    kalman = type(kalman)(replace(kalman.design, subsets=subsets, trusted=groups == 0))
    assert follow(kalman, noise(20)).decoder.step(kalman.system, np.array(lie, float)) is None


def test_a_standby_filter_skips_a_gross_lie_and_then_does_not_read_the_named_sensor():
    """Rules 2 and 1. Filter 2 reads the liar, and would also read the last two sensors."""
    y = noise(12)
    y[8:, 0] += 50
    decoders = history(level(4), y)
    y[:, 1] = y[8] = y[8:, 0] = np.nan
    for tick in range(8, 12):
        assert filter_of(decoders[tick].scored, 2) == textbook(y[: tick + 1])


def test_standby_filters_that_took_in_a_lie_start_again_when_it_is_named():
    """Rule 3. No sample fails by itself, so that the lie goes in until a mean shows it."""
    y = noise(14) / 10
    y[4:, 0] += 6
    decoders = history(level(4), y)
    named = next(tick for tick, each in enumerate(decoders) if each.suspects[0])
    y[:, 0] = np.nan
    assert named > 4 and decoders[named - 1].scored.bank.X[2].item() > 0.3
    for row in range(5):
        assert filter_of(decoders[named].scored, row) == textbook(y[: named + 1])


def test_a_filter_that_returns_takes_what_the_candidates_know():
    """Filter 2 has had two sensors while the lie lasted, and the candidate has had three."""
    y = noise(14)
    y[4:13, 0] += 50
    standby = history(level(4), y)[-1].scored
    y[:, 0] = y[13, 1] = np.nan
    assert standby.candidates[2] and filter_of(standby, 2) == textbook(y)


def test_a_standby_bank_that_has_lost_its_candidates_is_made_anew_from_the_cores():
    kalman, y = level(4), noise(12)
    y[8:, 0] += 50
    scored = follow(kalman, y).decoder.scored
    spoilt = replace(scored.bank, X=scored.bank.X + 100 * scored.rows.standby[:, None, None])
    standby = rearranged(kalman.system, scored._replace(bank=spoilt, candidates=scored.core))
    y[:, 0] = np.nan
    assert all(filter_of(standby, row) == textbook(y) for row in range(5))
