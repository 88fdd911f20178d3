"""What a captured relay or source can still do with signed samples, and what becomes of it."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.estimators.kalman.entries import GAP_BYTES, node_and_tick, signed_entry
from dsst_agents.protocol.signing import Signer, new_keys
from tests.kalman.support import rms
from tests.plants import errors
from tests.signed.support import case, honest, named, play, reading, worst_share_of_bound

LIAR = 4  # from 0
RING_OF_4 = [[k + 1, (k + step) % 10 + 1] for k in range(10) for step in (1, 2)]


def read_by_the_decoder(scenario, *arguments, **options):
    """The run, and for each node which readings its decoder took at each tick, and how late."""
    present = np.zeros((scenario.nodes, scenario.ticks, len(scenario.C)), bool)
    age = np.full(present.shape[:2], np.nan)

    def watch(node):
        streams = node.estimator._streams
        holes = streams.holes

        def asked(tick):  # the decoder asks once for each tick that it reads
            present[node.index, tick] = ~np.isnan(streams.readings(tick, tick + 1)[0])
            age[node.index, tick] = node.tick - tick
            return holes(tick)

        streams.holes = asked

    return play(scenario, *arguments, watch=watch, **options), present, age


def own(entries):
    return [entry for entry in entries if node_and_tick(entry)[0] == LIAR]


def silent(liar, to, now, entries):
    return []


def skips(liar, to, now, entries):
    return [entry for entry in entries if node_and_tick(entry)[1] % 4 == 0] + own(entries)


def by_noise(liar, to, now, entries):
    return [entry for entry in entries if reading(entry)[0] * 1e6 % 2 < 1] + own(entries)


def drips(liar, to, now, entries):
    others = [entry for entry in entries if node_and_tick(entry)[0] != LIAR]
    return [*others, liar.held[LIAR, 39 + (now - 39) // 2]]


def replays(liar, to, now, entries):
    return [entry for (_, tick), entry in liar.held.items() if tick in (now - 30, now - 90)]


@pytest.mark.parametrize("links", ["perfect", {"loss": 0.1}], ids=["perfect", "lossy"])
@pytest.mark.parametrize("lie", [silent, skips, by_noise, drips, replays])
def test_every_honest_sample_is_read_and_in_time(lie, links):
    scenario = case(ticks=220, network={"links": links})
    run, present, age = read_by_the_decoder(scenario, [LIAR], lie)
    others = honest(run, [LIAR])
    assert present[np.ix_(others, range(200), others)].all()
    # Without the liar, the ring is a path of 8 hops. A lost frame costs a hop one tick.
    assert np.nanmean(age[others, 100:200]) < (8 if links == "perfect" else 10)
    assert (run.status[30:, others] == "tracking").all()
    assert worst_share_of_bound(run, others) < 1
    assert not named(run, others)


def test_a_detour_longer_than_any_backlog_still_fills_the_holes():
    scenario = case(p=38, ticks=200, A=[[1]], C=np.ones((38, 1)))
    _, present, _ = read_by_the_decoder(scenario, [LIAR], skips)
    assert present[LIAR + 1, 130:160, LIAR - 1].all()  # these come the long way, over 36 hops


@pytest.mark.parametrize("scenario", ["pendulum", "quadruple-tank"])
def test_signatures_change_no_estimate_while_nobody_is_captured(scenario):
    plain, signed = (
        dsst.simulate(dsst.load_scenario(scenario, {"security.signed": on}), ticks=150)
        for on in (False, True)
    )
    assert signed.meta["signed"] and "signed" not in plain.meta
    np.testing.assert_array_equal(signed.estimate, plain.estimate)
    np.testing.assert_array_equal(signed.bound, plain.bound)


def test_late_lost_and_missing_samples_are_signed_gaps_that_nobody_waits_for():
    samples = {"delay": "2 ticks", "loss": 0.3}
    sensors = [[1], [2, 3], [], [4], [5], [6], [7], [8], [9], [10]]
    scenario = case(network={"samples": samples, "exchanges": 2}, plant={"sensors": sensors})
    plain = dsst.simulate(dsst.load_scenario(scenario, {"security.signed": False}))
    signed = dsst.simulate(scenario)
    assert (signed.status[40:] == "tracking").all()
    assert rms(errors(signed)[40:]) == pytest.approx(rms(errors(plain)[40:]), rel=0.02)


def other_reading(liar, entry):
    changed = (reading(entry) + 1e-9).tobytes()  # far too small for any filter to see
    return signed_entry(liar.node.signer, node_and_tick(entry)[1], changed)


def test_two_readings_for_one_tick_are_proof_at_every_node_until_the_evidence_is_old():
    def twice(liar, to, now, entries):
        lie = to == LIAR + 1
        return [
            other_reading(liar, entry) if lie and node_and_tick(entry) == (LIAR, 50) else entry
            for entry in entries
        ]

    run = play(case(), [LIAR], twice)
    others = honest(run, [LIAR])
    assert run.suspected[68, others, LIAR].all()
    assert named(run, others) == {LIAR}
    assert not named(run, others, start=100)


FOREIGN = {
    "a changed reading": lambda liar, entry: entry[:-1] + bytes([entry[-1] ^ 1]),
    "a reading turned into a gap": lambda liar, entry: entry[:GAP_BYTES],
    "cut short": lambda liar, entry: entry[:10],
    "too long": lambda liar, entry: entry + bytes(8),
    "signed with its own key": lambda liar, entry: liar.node.signer.sign(entry[64:]),
    "another tick": lambda liar, entry: entry[:66] + bytes([entry[66] + 1]) + entry[67:],
    "no such node": lambda liar, entry: entry[:64] + b"\xff\xff" + entry[66:],
}


@pytest.mark.parametrize("change", FOREIGN)
def test_a_forger_is_named_by_the_neighbour_that_it_tries_and_its_victim_by_nobody(change):
    def forges(liar, to, now, entries):
        if to != LIAR + 1:
            return entries
        victim = [entry for entry in entries if node_and_tick(entry)[0] == LIAR - 1]
        return own(entries) + [FOREIGN[change](liar, entry) for entry in victim]

    run = play(case(ticks=80), [LIAR], forges)
    others = honest(run, [LIAR])
    assert named(run, [LIAR + 1]) == {LIAR}
    assert not named(run, [node for node in others if node != LIAR + 1])
    assert worst_share_of_bound(run, others) < 1


def test_a_signature_holds_for_one_node_in_one_run_of_one_design():
    keys = new_keys(2)
    signed = Signer(keys[0], 0, b"design 1", epoch=7).sign(b"text")
    assert Signer(keys[1], 1, b"design 1", epoch=7).is_signed_by(0, signed)
    assert not Signer(keys[1], 1, b"design 1", epoch=7).is_signed_by(1, signed)
    assert not Signer(keys[1], 1, b"design 1", epoch=8).is_signed_by(0, signed)
    assert not Signer(keys[1], 1, b"design 2", epoch=7).is_signed_by(0, signed)
    assert not Signer(new_keys(2)[1], 1, b"design 1", epoch=7).is_signed_by(0, signed)


def test_a_node_that_restarts_is_not_named_and_is_read_again():
    events = [{"at": 60, "kill": [3]}, {"at": 62, "restart": [3]}, {"at": 120, "restart": [3]}]
    scenario = case(events=events, ticks=220, network={"samples": {"delay": "3 ticks"}})
    run, present, _ = read_by_the_decoder(scenario)
    assert not run.suspected.any()
    assert present[0, 170:200].all()
    assert (run.status[-1] == "tracking").all()


def test_a_flood_of_its_own_entries_gets_no_honest_frame_refused():
    def floods(liar, to, now, entries):
        if now < 200:
            return []
        versions = [(tick, np.float64(k).tobytes()) for tick in range(now) for k in range(3)]
        return [signed_entry(liar.node.signer, *each) for each in versions[now % 2 :: 2][-300:]]

    scenario = case(graph=RING_OF_4, ticks=215, network={"links": {"latency": "3 ticks"}})
    run = play(scenario, [LIAR], floods, start=0)
    others = honest(run, [LIAR])
    assert named(run, others) == {LIAR}
    assert not any(link["dropped"] for link in run.summary()["links"])
    assert (run.status[60:, others] == "tracking").all()


def behind_a_relay(far, near):
    """Node 1 has `near` sensors for neighbours, and hears `far` more only through node 2."""
    edges = [[1, 2], *([2, 3 + k] for k in range(far)), *([1, 3 + far + k] for k in range(near))]
    plant = {
        "noise": {"measurement": 1, "process": 0, "drift": 0},
        "x0": [0],
        "x0_limit": 10,
        "sensors": [[], [], *([k + 1] for k in range(far + near))],
    }
    return case(graph=edges, A=[[1]], C=np.ones((far + near, 1)), ticks=600, plant=plant)


@pytest.mark.parametrize("near", [0, 3])
def test_a_relay_that_cuts_the_graph_cannot_bias_a_node_by_choosing_samples(near):
    """The state is 0, so each reading is its own noise. The relay ends each run at its peak."""
    nodes = []

    def chooses(liar, to, now, entries):
        if to != 0:
            return entries
        sent = [entry for entry in entries if not len(reading(entry))]
        for source, stream in nodes[0].estimator._streams._streams.items():
            if source < 2 or (source, now - 2) not in liar.held:
                continue
            if not stream.awaited or stream.next > now - 2:
                sent.append(liar.held[source, now - 2])
                continue
            ahead = [liar.held[source, tick] for tick in range(stream.next, now - 1)]
            sums = np.cumsum([0, *(reading(entry)[0] for entry in ahead)])
            sent += ahead[: sums.argmax()]
        return sent

    run = play(behind_a_relay(16, near), [1], chooses, start=0, watch=nodes.append)
    assert np.nanmean(run.estimate[300:, 0]) > 0.05  # the attack does bias it
    assert (run.status[:, 0] == "tracking").mean() > 0.5
    assert worst_share_of_bound(run, [0]) < 1
    assert not named(run, [0])


@pytest.mark.parametrize("s", [1, 3])
def test_the_furthest_honest_streams_are_read_over_bad_links_and_after_outages(s):
    """On a path the slowest streams are honest, and after a cut they return at different ticks."""
    events = [{"at": 40 + 45 * k, "cut": [[4 + 4 * k, 5 + 4 * k]]} for k in range(3)]
    events += [{"at": 65 + 45 * k, "heal": "all"} for k in range(3)]
    links = {"loss": 0.1, "latency": "2 ticks"}
    world = {"p": 15, "graph": "path", "s": s, "A": [[1]], "C": np.ones((15, 1))}
    scenario = case(**world, events=events, ticks=420, network={"links": links})
    _, present, _ = read_by_the_decoder(scenario)
    assert present[:, 290:370].all()
