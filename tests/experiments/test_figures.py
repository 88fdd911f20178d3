"""Each figure has one definition, under both commands and from Python."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import dsst_agents as dsst
from dsst_agents.experiments.rows import measure
from dsst_agents.experiments.statistics import median
from dsst_agents.plugin import Estimator
from launcher import main
from tests.experiments.support import TINY

UNDEFENDED = Path(__file__).parents[2] / "docs/examples/undefended.yaml"
DIRECTED = Path(__file__).with_name("directed.yaml")


def output(*words):
    return json.loads(CliRunner().invoke(main.dsst, [*map(str, words), "-j", "1", "--json"]).stdout)


@pytest.mark.long
def test_sweep_and_compare_score_a_run_alike():
    (swept,) = output("sweep", UNDEFENDED)["rows"]
    compared = output("compare", UNDEFENDED, "--trackers", swept["tracker"])
    assert swept["slowest_recovery"] is None and swept["result"] == "followed the spoof"
    for row in (*compared["rows"], *compared["runs"]):
        shared = (row.keys() & swept.keys()) - {"case"}
        assert len(shared) > 12 and all(row[key] == swept[key] for key in shared)
    run = dsst.simulate(UNDEFENDED)
    honest = np.delete(run.estimate - run.x[:, None], 3, axis=1)[300:]
    assert swept["error"] == pytest.approx(np.sqrt((honest**2).sum(axis=2).mean()))


def test_the_median_of_two_seeds_is_between_them():
    result = output("compare", DIRECTED, "--trackers", "mitra-sundaram", "--seeds", 2)
    first, second = (run["error"] for run in result["runs"])
    assert first != second and result["rows"][0]["error"] == pytest.approx((first + second) / 2)
    assert max(first, second) < 0.03  # node 4 hears the others, though they do not hear it
    assert median([0.298, 0.077]) == pytest.approx(0.1875)


def test_over_seeds_never_counts_as_the_worst():
    cases = [1, None, 5], [1, None, None], [3], [1, None], [2, 4], [2, 3], []
    assert json.dumps(list(map(median, cases))) == "[5, null, 3, null, 3, 2.5, null]"


@pytest.mark.parametrize(("right_again", "recovery"), [(99, None), (81, None), (80, 40), (45, 5)])
def test_a_recovery_has_to_last(right_again, recovery):
    class Scripted(Estimator):
        def exchange(self, tick, phase, samples, heard):
            self.x = samples[tick] + (40 <= tick < right_again)

        def estimate(self):
            return self.x

    changes = {"ticks": 100, "estimator.tracker": Scripted, "events": [{"at": 40, "cut": [[1, 2]]}]}
    row = measure(dsst.load_scenario(TINY, changes), within=0.5)
    assert (row["ticks_to_converge"], row["slowest_recovery"]) == (0, recovery)


def test_a_lucky_tick_at_the_end_is_no_recovery():
    changes = {"estimator.tracker": "mitra-sundaram", "events.0.at": 100}
    row = measure(dsst.load_scenario(DIRECTED, changes), None)
    assert row["ticks_to_converge"] < 100 and row["slowest_recovery"] is None


def test_a_row_counts_what_the_estimator_itself_sent():
    class Thrifty(Estimator):
        def exchange(self, tick, phase, samples, heard):
            return np.zeros(4) if tick % 10 == 0 else None

        def estimate(self):
            return np.ones(1)

    row = measure(dsst.load_scenario(TINY, {"estimator.tracker": Thrifty}), None)
    assert (row["payloads"], row["payload_bytes"]) == (3 * 6, 3 * 6 * 32)
    assert measure(dsst.load_scenario(TINY), None)["payloads"] is None
