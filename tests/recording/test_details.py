"""Bounds for each state and unknown inputs, from a node's report to the arrays and files."""

import csv
import json
import struct
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import loadmat

from dsst_agents.control.client import Connection
from dsst_agents.core.packing import pack, unpack
from dsst_agents.errors import InputError
from dsst_agents.protocol.reports import Reason, Report, Status, to_details, to_record
from dsst_agents.protocol.requests import GetEstimate
from dsst_agents.recording.export import export
from dsst_agents.recording.live import Live
from dsst_agents.recording.run import Run, open_recording
from dsst_agents.recording.summary import summarize
from dsst_agents.runtime.asking import Questioner
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.monitor import Monitor
from dsst_agents.runtime.transport import Received
from launcher.web.queries import history
from tests.recording.support import META, calm, end, record, reports, truth
from tests.web.support import write_monitor

NAN = np.nan
INPUTS = {**META, "inputs": 2, "unknown_inputs": 1}
equal = np.testing.assert_array_equal


def detailed(node, start, stop, bounds=(1, 2), **fields):
    """The estimate of the unknown input is 100 times the node, plus the tick."""
    rows = [struct.pack("<3d", *bounds, 100 * node + tick) for tick in range(start, stop)]
    return {**reports(node, start, stop, **fields), "details": b"".join(rows)}


def driven(start, stop):
    t = np.arange(start, stop, dtype=float)[:, None]
    return {**truth(start, stop), "u": t * [2, 3], "d": -t}


def sample():
    return Run(INPUTS, [driven(0, 3), detailed(1, 0, 3), reports(2, 1, 3), end(3)])


def test_the_layout_of_details():
    plain = Report(4, Status.TRACKING, Reason.NONE, 7.0, 0.5, np.zeros(2), 0, 1)
    full = plain._replace(state_bound=np.array([1, 2]), input_estimate=np.array([3], ">f4"))
    assert to_details(full, 2, 1) == struct.pack("<3d", 1, 2, 3)
    equal(struct.unpack("<3d", to_details(plain, 2, 1)), [7, 7, NAN])
    assert to_record(full, 3) == to_record(plain, 3)


def test_chunks_with_and_without_details_mix_and_the_later_wins():
    chunks = [driven(0, 2), truth(2, 5), reports(1, 0, 3), detailed(1, 2, 4), detailed(3, 1, 9)]
    run = Run(INPUTS, [*chunks, reports(3, 2, 3, bound=8.0), end(5)])
    equal(run.state_bound[:, 0], [[10, 10], [10, 10], [1, 2], [1, 2], [NAN, NAN]])
    equal(run.state_bound[:, 2, 1], [NAN, 2, 8, 2, 2])
    equal(run.input_estimate[:, 2, 0], [NAN, 301, NAN, 303, 304])
    assert np.isnan(run.state_bound[:, 1]).all()
    equal(run.u, [[0, 0], [2, 3], *[[NAN, NAN]] * 3])
    equal(run.d[:, 0], [0, -1, NAN, NAN, NAN])


def test_a_meta_that_counts_no_inputs_has_none():
    run = Run(META, [*calm(0, 3), driven(0, 3), end(3)])
    assert (run.u.shape, run.d.shape, run.input_estimate.shape) == ((3, 0), (3, 0), (3, 3, 0))
    equal(run.state_bound, np.full((3, 3, 2), 10.0))
    Live(META).add(driven(0, 3))


def test_details_that_do_not_fit_are_damage(tmp_path):
    with pytest.raises(InputError, match="differ in number"):
        open_recording(record(tmp_path / "run", [detailed(1, 0, 2)]))
    (tmp_path / "run" / "recording.json").write_text(json.dumps(META | {"format": 1, "inputs": -1}))
    with pytest.raises(InputError, match="'inputs' is not a count"):
        open_recording(tmp_path / "run")


@pytest.mark.parametrize(
    ("fields", "count"),
    [
        ({"off": (-1, 2)}, 0),
        ({"off": (-1.5, 0)}, 4),
        ({"off": (3, 3)}, 4),
        ({"off": (1, 2), "bound": 2.0}, 4),
        ({"off": (5, 5), "status": Status.COASTING}, 0),
    ],
)
def test_an_entry_outside_its_bound_is_one_violation(fields, count):
    run = Run(INPUTS, [*calm(0, 4), detailed(2, 0, 4, **fields), end(4)])
    assert summarize(run)["bound_violations"] == count


def test_npz_and_mat(tmp_path):
    for suffix, load in (("npz", lambda path: dict(np.load(path))), ("mat", loadmat)):
        export(sample(), tmp_path / f"run.{suffix}")
        found = load(tmp_path / f"run.{suffix}")
        equal(found["state_bound"][2], [[1, 2], [10, 10], [NAN, NAN]])
        equal(found["input_estimate"][2], [[102], [NAN], [NAN]])
        equal(found["u"], [[0, 0], [2, 3], [4, 6]])
        equal(found["d"], [[0], [-1], [-2]])


def test_the_last_columns_of_the_csv(tmp_path):
    export(sample(), tmp_path / "run.csv")
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert header[-3:] == ["corrected_1", "corrected_bound_1", "captured"]
    header, *rows = (row[:-3] for row in (header, *rows))
    assert " ".join(header[-9:-2]) == "x_2 state_bound_1 state_bound_2 input_estimate_1 u_1 u_2 d_1"
    assert rows[6][-8:] == ["1.0", "2.0", "102.0", "4.0", "6.0", "-2.0", "", "usual"]
    assert rows[8][-8:] == ["", "", "", "4.0", "6.0", "-2.0", "", "usual"]


def test_the_history_has_them_and_forgets_them():
    live = Live(INPUTS)
    for chunk in (*calm(0, 4), driven(1, 4), detailed(2, 2, 4), end(4)):
        live.add(chunk)
    answer = history(live, {"node": "2", "states": "2,1"})
    assert answer["state_bound"] == [[10, 10, 2, 2], [10, 10, 1, 1]] and answer["inputs"] == [1]
    assert answer["input_estimate"] == [[None, None, 202, 203]]
    assert answer["d"] == [[None, -1, -2, -3]]
    with pytest.raises(InputError, match="inputs: '2' is not a whole number from 1 to 1"):
        history(live, {"inputs": "2"})
    with pytest.raises(InputError, match="no unknown inputs"):
        history(Live(META), {"inputs": "1"})

    depth = live.history.depth
    live.add(truth(depth, depth + 4))
    later = history(live, {"node": "2", "since": str(depth)})
    assert later["state_bound"] == later["input_estimate"] == later["d"] == [[None] * 4]


class Desk(Questioner):
    """A monitor and a connection to it, with no sockets between them."""

    def __init__(self, folder):
        write_monitor(folder, INPUTS, record=str(folder / "runs"))
        self.monitor = Monitor(load_role(folder))
        self.connection = Connection.__new__(Connection)
        self.connection._ask = self.ask
        self.tell("plant", "sync", 7, 2, [0])  # the run, and how far it has come

    def tell(self, name, *message):
        replies = []
        server = SimpleNamespace(tell=lambda _, reply: replies.append(unpack(reply.to_bytes())))
        self.monitor._handle(server, Received(name, b"", pack(message)))
        return replies

    def put(self, question):
        ((_, _, error, value),) = self.tell("control", "ask", 1, question.verb, question.argument)
        if error:
            raise InputError(error)
        return value

    def recording(self):
        self.monitor._add(end(3))
        self.monitor._close()
        return open_recording(self.monitor.recording)


def test_the_monitor_records_details_and_serves_them(tmp_path):
    desk, new, old = Desk(tmp_path), detailed(1, 0, 3), reports(2, 0, 3)
    desk.tell("node-1", "reports", 7, new["data"], new["details"])
    desk.tell("node-2", "reports", 7, old["data"])
    first, second = desk.connection.estimate(1), desk.connection.estimate(2)
    equal([*first.state_bound, *first.input_estimate], [1, 2, 102])
    equal([*second.state_bound, *second.input_estimate], [10, 10, NAN])
    assert len(first) == 5 and list(desk.ask(GetEstimate(1))) == list(first._fields)
    with pytest.raises(InputError, match="there is no node 4"):
        desk.connection.estimate(4)
    run = desk.recording()
    equal(run.state_bound[2, :2], [[1, 2], [10, 10]])
    equal(run.input_estimate[:, 0, 0], [100, 101, 102])


def test_an_older_monitor_still_gives_estimates(tmp_path):
    desk = Desk(tmp_path)
    desk.tell("node-1", "reports", 7, reports(1, 0, 3)["data"])
    desk.put = lambda asked: Desk.put(desk, asked._replace(verb=asked.verb.replace(" ", "?")))
    estimate = desk.connection.estimate(1)
    assert estimate.state_bound.tolist() == [10, 10] and estimate.input_estimate.shape == (0,)


@pytest.mark.parametrize("details", [b"", bytes(71), bytes(48), bytes(96), "x" * 72, 3, [0.0] * 9])
def test_the_monitor_drops_reports_whose_details_do_not_fit(tmp_path, caplog, details):
    desk = Desk(tmp_path)
    desk.tell("node-1", "reports", 7, reports(1, 0, 3)["data"], details)
    assert "malformed message from node-1" in caplog.text
    assert desk.ask(GetEstimate(1)) is None and not desk.recording().status_code.any()
