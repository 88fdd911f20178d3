"""The plant's roster, by script. Each line is an input for node 1, and what must hold after it.

hello A     the process A greets
kill, ...   the supervisor acts
hang-up     the connection has gone, and the plant sends something
full        the node's queue is full, likewise
give-up     the plant stops waiting; `presume-dead` is the same in a run that it takes up
"""

import pytest

from dsst_agents.protocol.messages import Hello, Ping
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


def test_a_new_plant_takes_up_the_run_that_most_nodes_are_in():
    roster = Roster(None, p=5)
    roster.hello(0, b"", Hello(b"", b"", epoch=None, tick=-1))
    assert (roster.epoch_in_progress(), roster.next_tick(7)) == (None, 0)
    for node, (epoch, tick) in enumerate([(3, 900), (7, 41), (7, 39)], 1):
        roster.hello(node, b"", Hello(b"", b"", epoch, tick))
    assert (roster.epoch_in_progress(), roster.next_tick(7)) == (7, 42)
