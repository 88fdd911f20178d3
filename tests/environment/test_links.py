from hashlib import sha256
from itertools import groupby

import numpy as np
import pytest
from scipy import stats

from dsst_agents.core.packing import pack, unpack
from dsst_agents.environment.environment import Environment
from dsst_agents.environment.links import PERFECT, Channel, LinkTable
from tests.environment.support import scenario

DT = 0.02


def channel(seed=1, link=(0, 1), **settings):
    made = Channel(seed, *link, DT)
    made.configure(settings)
    return made


def send(link, frames, size=100):
    return [link.transmit(tick * DT, size) for tick in range(frames)]


def test_the_table_merges_settings_and_reports_who_is_affected():
    table = LinkTable([(0, 1), (1, 2)], [{"links": {"latency": 0.01}}, {"samples": {"loss": 1}}])
    assert table.apply({"links": {"loss": 0.3}, "between": [[3, 2]], "one_way": True}) == {1}
    assert table.into(1) == {
        0: {**PERFECT, "latency": 0.01},
        2: {**PERFECT, "latency": 0.01, "loss": 0.3},
    }
    assert table.apply({"links": {"loss": 0.0}}) == {1}
    assert table.apply({"links": {"bandwidth": 1e3}}) == {0, 1, 2}
    assert table.apply({"kill": [1]}) == table.apply({"cut": [[1, 3]]}) == set()
    assert unpack(pack(table.into(1))) == table.into(1)


def test_a_cut_outlasts_new_settings_and_heals_by_direction():
    table = LinkTable([(0, 1)])
    assert table.apply({"cut": [[1, 2]]}) == {0, 1}
    table.apply({"links": {"latency": 0.5}})
    assert table.apply({"heal": [[1, 2]], "one_way": True}) == {1}
    assert channel(**table.into(1)[0]).transmit(0, 1) == (0.5,)
    assert channel(**table.into(0)[1]).transmit(0, 1) == ()


def test_perfect_means_no_impairment():
    assert Channel(0, 0, 1, DT).perfect and channel(burst=5).perfect
    assert send(channel(), 2) == [(0.0,), (0.0,)]
    assert not any(channel(**{key: 1}).perfect for key in PERFECT if key != "burst")


def test_each_seed_and_direction_has_its_own_repeatable_draws():
    draws = [
        tuple(send(channel(seed, link, loss=0.5), 64))
        for seed, link in [(1, (0, 1)), (1, (0, 1)), (2, (0, 1)), (1, (1, 0))]
    ]
    assert draws[0] == draws[1] and len(set(draws)) == 3


def test_delay_is_uniform_and_clipped_at_zero():
    delays = np.ravel(send(channel(latency=0.05, jitter=0.02), 5000))
    assert stats.kstest(delays, "uniform", (0.03, 0.04)).pvalue > 0.01
    clipped = np.ravel(send(channel(latency=0.01, jitter=0.02), 5000))
    assert clipped.min() == 0 and (clipped == 0).mean() == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize(
    ("loss", "burst", "length"), [(0.3, 1, 1 / 0.7), (0.1, 5, 5), (0.5, 10, 10), (0.8, 2, 5)]
)
def test_loss_keeps_its_rate_and_burst_length(loss, burst, length):
    lost = [not copies for copies in send(channel(loss=loss, burst=burst), 60_000)]
    assert np.mean(lost) == pytest.approx(loss, abs=0.015)
    runs = [len(list(run)) for is_lost, run in groupby(lost) if is_lost]
    assert np.mean(runs) == pytest.approx(length, rel=0.06)


def test_total_loss_starts_and_ends_at_once():
    link = channel(loss=1, burst=4)
    assert not any(send(link, 50))
    link.configure({"burst": 4})
    assert all(send(link, 50))


def test_duplication_and_reordering():
    copies = [len(delays) for delays in send(channel(duplicate=0.2), 10_000)]
    np.testing.assert_allclose(np.bincount(copies) / 10_000, [0, 0.8, 0.2], atol=0.015)
    held = np.round(np.ravel(send(channel(reorder=0.3), 10_000)) / DT).astype(int)
    np.testing.assert_allclose(np.bincount(held) / 10_000, [0.7, 0.1, 0.1, 0.1], atol=0.015)


def test_an_overloaded_link_carries_its_bandwidth_with_a_short_queue():
    sent = send(channel(bandwidth=16_000), 1000)  # 50 ms for a frame, offered every 20 ms
    arrivals = [tick * DT + delays[0] for tick, delays in enumerate(sent) if delays]
    np.testing.assert_allclose(arrivals, 0.05 * np.arange(1, len(arrivals) + 1))
    assert len(arrivals) == pytest.approx(400, abs=2)
    assert max(delays[0] for delays in sent if delays) <= 0.05 + 3 * DT + 1e-9


def test_a_huge_frame_passes_an_idle_link():
    link = channel(bandwidth=8000, latency=0.5)
    assert [link.transmit(at, 1000) for at in (0, 0.5, 2)] == [(1.5,), (), (1.5,)]


def test_a_wild_timestamp_does_not_block_the_link():
    link = channel(bandwidth=1e6)
    link.transmit(1e18, 100)
    assert send(link, 5)[-1] == pytest.approx((0.0008,))


def test_nodes_get_a_seed_for_their_links_that_is_not_the_scenarios():
    seeds = [Environment(scenario(seed=seed)).link_seed for seed in (7, 7, 8)]
    assert seeds[0] == seeds[1] == int.from_bytes(sha256(b"links 7").digest()[:4], "little")
    assert len({*seeds, 7, 8}) == 4
