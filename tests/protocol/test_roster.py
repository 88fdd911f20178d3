"""The plant's roster, by script. Each line is an input for node 1, and what must hold after it.

hello A     the process A greets
kill, ...   the supervisor acts
hang-up     the connection has gone, and the plant sends something
full        the node's queue is full, likewise
give-up     the plant stops waiting; `presume-dead` is the same in a run that it takes up
"""

import pytest

from dsst_agents.protocol.messages import Hello, Ping
from dsst_agents.runtime.plant.place import SharedTick, run_in_progress
from dsst_agents.runtime.plant.roster import Roster

SCRIPTS = {
    "a start": """
        -           awaited
        hello A     connected running
        hello A     connected running
        full        connected running
    """,
    "a kill and a restart that were asked for are not observed": """
        hello A     connected running
        kill
        hello A
        pause
        resume
        restart     awaited
        hello A     awaited
        hello B     connected running
    """,
    "a running node is replaced": """
        hello A     connected running
        restart     awaited
        hello A     awaited
        hello B     connected running
    """,
    "a death and a return from outside": """
        hello A     connected running
        hang-up     saw-kill
        hang-up
        hello B     connected running saw-restart
    """,
    "a connection that comes back": """
        hello A     connected running
        hang-up     saw-kill
        resume
        hello A     connected running saw-restart
    """,
    "a replacement too quick to be seen dead": """
        hello A     connected running
        hello B     connected running saw-restart
    """,
    "a killed node is started from outside": """
        hello A     connected running
        kill
        hello B     connected running saw-restart
    """,
    "a short pause": """
        hello A     connected running
        pause       connected
        hello A     connected
        resume      connected running
    """,
    "a pause that outlasts the connection is no death": """
        hello A     connected running
        pause       connected
        hang-up
        resume      awaited
        hello A     connected running
    """,
    "a paused node is replaced from outside": """
        hello A     connected running
        pause       connected
        hello B     connected running saw-restart
    """,
    "a node that is late for the start has not died": """
        give-up
        hello A     connected running
    """,
    "a node that a restarted plant does not hear has": """
        presume-dead    saw-kill
        hello A         connected running saw-restart
    """,
    "unless its journal says paused": """
        pause           awaited
        presume-dead
        resume          awaited
    """,
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_script(name):
    outcome = None
    roster = Roster(lambda route, message: outcome, p=1)
    for line in SCRIPTS[name].strip().splitlines():
        given, *expected = line.split()
        if given == "hello":
            boot = expected.pop(0).encode()
            roster.hello(0, b"to " + boot, Hello(b"", boot, epoch=None, tick=-1))
        elif given in ("hang-up", "full"):
            outcome = None if given == "hang-up" else False
            assert not roster.tell(0, Ping())
        elif given in ("give-up", "presume-dead"):
            roster.stop_waiting(presume_dead=given == "presume-dead")
        elif given != "-":
            roster.apply(given, [0])
        facts = [fact for fact in ("awaited", "connected", "running") if getattr(roster, fact)]
        facts += [f"saw-{action}" for event in roster.take_observations() for action in event]
        assert facts == expected, line


def test_a_node_that_keeps_returning_is_ignored_until_it_is_restarted():
    roster, seen = Roster(None, p=1), []
    for boot in range(1000):
        roster.hello(0, b"", Hello(b"", b"%d" % boot, epoch=None, tick=-1))
        seen += roster.take_observations()
    assert 32 <= len(seen) < 40
    roster.apply("restart", [0])
    greeting = Hello(b"", b"asked for", epoch=None, tick=-1)
    assert roster.hello(0, b"", greeting) and roster.running == [0]
    assert not roster.hello(0, b"", greeting)  # so the inputs since tick 0 are sent only once


# The epoch and tick that each node claims, the plant's own record, and where the plant goes on
RESTARTS = {
    "nobody is in a run": ([(None, -1), (None, -1)], (7, 42), None),
    "most nodes decide": ([(None, -1), (3, 900), (7, 41), (7, 39)], None, (7, 42)),
    "a liar alone begins nothing": ([(None, -1), (None, -1), (7, 10**18)], None, None),
    "a liar far ahead": ([(7, 10**18), (7, 41), (7, 40)], None, (7, 42)),
    "a liar far behind": ([(7, 0), (7, 4100), (7, 4100)], None, (7, 4101)),
    "no telling which of two lies": ([(7, 0), (7, 4100)], None, None),
    "a liar just ahead of the record": ([(7, 42), (7, 41), (7, 41)], (7, 42), (7, 42)),
    "those that heard the last ticks are gone": ([(7, 0), (7, 20)], (7, 42), (7, 42)),
    "a record that is out of date": ([(7, 90), (7, 90)], (7, 42), (7, 91)),
    "a record of another run": ([(7, 41), (3, 90), (3, 90)], (7, 42), (3, 91)),
}


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("name", RESTARTS)
def test_where_a_restarted_plant_goes_on(tmp_path, name, signed):
    claims, record, expected = RESTARTS[name]
    roster = Roster(None, p=len(claims))
    for node, claim in enumerate(claims):
        roster.hello(node, b"", Hello(b"", b"", *claim))
    if record:
        SharedTick(tmp_path).begin(*record)
    assert run_in_progress(roster.claims(), SharedTick(tmp_path), 1, signed) == expected


def test_one_node_bears_out_the_plants_record_unless_samples_are_signed_or_the_run_ended(tmp_path):
    (own := SharedTick(tmp_path)).begin(0, 42)
    assert run_in_progress({0: [10**9]}, own, 1, signed=False) == (0, 42)
    assert run_in_progress({0: [41]}, own, 1, signed=True) is None
    own.end()
    assert run_in_progress({0: [41]}, own, 1, signed=False) is None
