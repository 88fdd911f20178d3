"""Each behaviour does to the frames what docs/captures.md says, under each kind of estimator."""

from collections import defaultdict

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.environment.actuator import Actuator
from dsst_agents.estimators.kalman.entries import GAP_BYTES, node_and_tick
from tests.captures.support import BEHAVIOURS, DEGREE_4, SIGMA, C, Tap, capture, case
from tests.loop.support import K, small

# Where each estimator's body has its numbers
NUMBERS = {
    "kalman": lambda body: body.values,
    "signed": lambda body: np.frombuffer(b"".join(each[GAP_BYTES:] for each in body.entries)),
    "consensus": lambda body: body.partial.sums if body.partial else np.zeros(0),
    "paper": lambda body: body.payload,
    "saturated": lambda body: body,
}


def samples(tick, body):
    """Yield the node (from 1), tick and value of each sample, as messages.py lays them out."""
    values = iter(body.values)
    ages = np.frombuffer(body.ages, "<u2").tolist()
    for node, (age, count) in enumerate(zip(ages, body.counts, strict=True), 1):
        for k in range(count):
            yield node, tick - age - k, next(values)


def entries(tap, body):
    """Yield the node (from 1), tick and readings of each entry, and whether its node signed it."""
    for entry in body.entries:
        node, tick = node_and_tick(entry)
        sound = tap.node.signer.is_signed_by(node, entry)
        yield node + 1, tick, np.frombuffer(entry[GAP_BYTES:]), sound


@pytest.mark.parametrize("tracker", ["kalman", "saturated"])
def test_forge_adds_its_size_to_every_value_between_capture_and_release(tracker):
    events = [capture("forge", size=5), {"at": 60, "release": [3]}]
    tap, numbers = Tap(case(tracker, events)), NUMBERS[tracker]
    for round, _, honest, sent in tap.pairs(30 * tap.node.phases):
        size = 5 * (40 <= round // tap.node.phases < 60)
        assert numbers(honest).size
        np.testing.assert_array_equal(numbers(sent), numbers(honest) + size)


def test_forge_moves_a_sum_by_its_size_for_each_sensor_in_it():
    tap = Tap(case("consensus", [capture("forge", 1, size=5)], graph="star"), node=1)
    pools = tap.node.model.design.row
    for _, to, honest, sent in tap.pairs(stop=42):
        counts = np.bincount(np.delete(pools, to - 1))
        moved = (sent.partial.sums - honest.partial.sums) * SIGMA  # a sensor's weight is 1 / SIGMA
        np.testing.assert_allclose(moved, np.outer(counts[counts > 0], [5, 5, 0]), atol=1e-9)


def test_forge_moves_the_papers_values_too():
    tap = Tap(case("paper", [capture("forge", size=5)], 45))
    weights = np.abs(tap.node.model.design.entries).sum(axis=1)
    for _, _, honest, sent in tap.pairs(80):
        np.testing.assert_allclose(sent.payload - honest.payload, np.tile(5 * weights, 2))


def test_a_signed_forger_signs_its_own_lies_once_and_cannot_sign_the_others():
    """Losses make it repeat entries across the capture and the release."""
    events = [capture("forge", size=5), {"at": 60, "release": [3]}]
    tap = Tap(case("signed", events, 100, DEGREE_4, network={"links": {"loss": 0.3}}))
    versions = defaultdict(set)
    for round, _, _, sent in tap.pairs(0):
        for node, tick, readings, sound in entries(tap, sent):
            assert sound == (node == 3 or not 40 <= round < 60)
            if node == 3:
                versions[tick].add(readings.item())
    assert versions == {t: {tap.run.y[t, 2] + 5 * (40 <= t < 60)} for t in range(100)}
    assert tap.run.honest.forgers[..., 2].any() and not tap.run.honest.two_faced.any()


def test_two_faced_nodes_tell_both_lies_and_agree_on_who_gets_which():
    scenario = case("kalman", [{"at": 40, "capture": [2, 4], "behaviour": "two-faced"}], 50)
    told = defaultdict(set)
    for node in 2, 4:
        for _, to, honest, sent in Tap(scenario, node).pairs():
            told[node, to] |= set((sent.values - honest.values).round(9).tolist())
    assert told == {(2, 1): {1}, (2, 3): {-1}, (4, 3): {-1}, (4, 5): {1}}


def test_a_two_faced_node_signs_both_readings():
    tap = Tap(case("signed", [capture("two-faced", size=2)], 45))
    own = {
        to: (readings.item(), sound)
        for to, frame in tap.sent[44].items()
        for node, tick, readings, sound in entries(tap, frame.body)
        if (node, tick) == (3, 44)
    }
    assert own == {2: (tap.run.y[44, 2] + 2, True), 4: (tap.run.y[44, 2] - 2, True)}


def test_hide_sends_each_reading_without_its_noise_and_some_deviations_off():
    offset, order = np.arange(7.0), [6, 5, 4, 3, 2, 1, 0]
    plant = {"offset": offset.tolist(), "sensors": [row + 1 for row in order]}
    tap = Tap(case("kalman", [capture("hide", size=2)], 60, plant=plant))
    expected = (tap.run.x @ C.T + offset + 2 * SIGMA)[:, order]
    found = [each for round, _, _, sent in tap.pairs(50) for each in samples(round, sent)]
    assert {node for node, _, _ in found} == set(range(1, 8))
    for node, tick, value in found:
        assert value == pytest.approx(expected[tick, node - 1], abs=1e-12)


def test_hide_under_signatures_changes_only_what_it_can_sign():
    tap = Tap(case("signed", [capture("hide", size=2)], 60))
    for _, _, _, sent in tap.pairs(50):
        for node, tick, readings, sound in entries(tap, sent):
            hidden = C[2] @ tap.run.x[tick] + 2 * SIGMA
            assert sound
            assert readings == pytest.approx(hidden if node == 3 else tap.run.y[tick, node - 1])


def test_hide_moves_a_sum_by_the_deviation_of_its_noise():
    tap = Tap(case("consensus", [capture("hide", 1, size=2)], graph="star"), node=1)
    pools = tap.node.model.design.row
    for _, to, honest, sent in tap.pairs(stop=42):
        counts = np.bincount(np.delete(pools, to - 1))
        expected = np.outer(np.sqrt(counts[counts > 0]), [2, 2, 0])
        np.testing.assert_allclose(sent.partial.sums - honest.partial.sums, expected, atol=1e-9)


def test_hide_sends_the_mean_of_the_honest_estimates_and_some_deviations():
    """`median` sends its estimate. Node 4 is captured too, so 3 goes by 1, 2, 5 and itself."""
    event = {"at": 40, "capture": [3, 4], "behaviour": "hide", "size": 1.5}
    tap = Tap(case("median", [event], 60, DEGREE_4))
    estimate = tap.run.estimate
    for tick, _, _, sent in tap.pairs(42):
        group = estimate[tick - 1, [0, 1, 2, 4]]
        moved = estimate[tick, 2] - estimate[tick - 1, 2]
        np.testing.assert_allclose(sent, group.mean(0) + moved + 1.5 * group.std(0), atol=1e-12)


def test_drop_passes_on_only_its_own_and_claims_the_rest():
    events = [capture("drop")]
    for round, _, honest, sent in (tap := Tap(case("kalman", events, 50))).pairs():
        assert sent.ages == honest.ages
        assert sent.counts == honest.counts
        assert {node for node, _, value in samples(round, sent) if np.isfinite(value)} == {3}
    for _, _, honest, sent in (tap := Tap(case("signed", events, 50))).pairs():
        assert sent.acknowledged == honest.acknowledged
        assert {node for node, *_ in entries(tap, sent)} == {3}
    tap = Tap(case("consensus", [capture("drop", 1)], 50, "star"), node=1)
    for _, to, _, sent in tap.pairs():
        assert (sent.partial.heard, sent.partial.pooled) == (127 - (1 << to - 1), 1)
    assert [sent for *_, sent in Tap(case("median", events, 42)).pairs()] == [None] * 4


@pytest.mark.parametrize("tracker", NUMBERS)
def test_delay_sends_each_frame_late(tracker):
    tap = Tap(case(tracker, [capture("delay", delay=7)], 60))
    phases, numbers = tap.node.phases, NUMBERS[tracker]
    assert not any(tap.sent[round] for round in range(40 * phases, 47 * phases))
    for round in range(47 * phases, 60 * phases):
        for to, old in tap.honest[round - 7 * phases].items():
            assert tap.sent[round][to][:2] == old[:2]
            np.testing.assert_array_equal(numbers(tap.sent[round][to].body), numbers(old.body))


@pytest.mark.parametrize("tracker", ["kalman", "consensus", "paper", "saturated"])
def test_replay_sends_old_values_under_the_present_tick(tracker):
    tap = Tap(case(tracker, [capture("replay", delay=7)], 60))
    phases, numbers = tap.node.phases, NUMBERS[tracker]
    for round, to, _, sent in tap.pairs(40 * phases):
        old = tap.honest[max(round - 7 * phases, 40 * phases + round % phases)][to]
        assert tap.sent[round][to][:2] == divmod(round, phases)
        np.testing.assert_array_equal(numbers(sent), numbers(old.body))


def test_a_signed_replay_signs_its_own_old_readings_for_the_present_tick():
    tap = Tap(case("signed", [capture("replay", delay=7)], 60, DEGREE_4))
    for round, _, _, sent in tap.pairs(50):
        found = list(entries(tap, sent))
        assert (3, round) in [each[:2] for each in found] and len(found) > 2
        for node, tick, readings, sound in found:
            assert (readings.item(), sound) == (tap.run.y[tick - 7, node - 1], node == 3)
    assert not tap.run.honest.two_faced.any()


@pytest.mark.parametrize("tracker", NUMBERS)
def test_garbage_varies_every_field_and_often_passes_the_codec(tracker):
    tap = Tap(case(tracker, [capture("garbage", 1)], 70, "star"), node=1)
    rounds = range(40 * tap.node.phases, len(tap.sent))
    frames = [(round, frame) for round in rounds for frame in tap.sent[round].values()]
    read = [(round, frame) for round, frame in frames if frame]
    timely = [frame for round, frame in read if frame[:2] == divmod(round, tap.node.phases)]
    assert 0.4 * len(frames) < len(timely) < len(read) < len(frames)
    assert len({frame.digest for frame in timely}) > 2 and any(frame.table for frame in timely)
    assert any((abs(NUMBERS[tracker](frame.body)) == 1e120).any() for frame in timely)
    sent = (frame for round in rounds for frame in tap.raw[round].values())
    assert len({time for frame in sent if (time := stamp(tap, frame))}) > 2
    if tracker == "signed":
        found = [each for frame in timely for each in entries(tap, frame.body)]
        assert any(sound and (abs(readings) > 1e50).any() for _, _, readings, sound in found)


def stamp(tap, frame):
    try:
        return tap.node.codec.unpack(frame)[2]
    except ValueError:
        return None


@pytest.mark.parametrize("behaviour", BEHAVIOURS)
def test_a_captured_controller_lies_to_the_actuator_in_the_same_way(behaviour, monkeypatch):
    taken, take = {node: {} for node in range(5)}, Actuator.take

    def note(self, node, tick, u):
        taken[node][tick] = u.item()
        take(self, node, tick, u)

    monkeypatch.setattr(Actuator, "take", note)
    more = {"delay": 7} if behaviour in ("delay", "replay") else {"size": 2}
    scenario = small(60, [capture(behaviour, 1, **more)], "mitra-sundaram", node=[1, 3, 5])
    run = dsst.simulate(scenario, force=True)
    honest = -(run.estimate @ K.T)[:, :, 0]
    own, last, ticks = honest[:, 0], honest[:, [0, 2, 4]], range(50, 60)
    sent = {tick: u for tick, u in taken[0].items() if tick >= 50}
    if behaviour == "garbage":
        assert max(map(abs, sent.values())) > 1e50
        return
    expected = {
        "forge": {t: own[t] + 2 for t in ticks},
        "two-faced": {t: own[t] + 2 for t in ticks},
        "hide": {
            t: own[t] - own[t - 1] + last[t - 1].mean() + 2 * last[t - 1].std() for t in ticks
        },
        "drop": {},
        "delay": {t: own[t] for t in range(50, 53)},
        "replay": {t: own[t - 7] for t in ticks},
    }
    assert sent == pytest.approx(expected[behaviour])
