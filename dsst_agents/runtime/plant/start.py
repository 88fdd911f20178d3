"""The plant's start: wait for the other roles; then begin a run, or take up theirs."""

import logging
import secrets
import time
from collections.abc import Callable
from pathlib import Path

from dsst_agents.engine.stage import Stage
from dsst_agents.protocol.life import node_targets, process_action
from dsst_agents.runtime.folder import Role
from dsst_agents.runtime.plant.journal import Journal
from dsst_agents.runtime.plant.roster import Roster
from dsst_agents.runtime.plant.switchboard import Switchboard

START_PATIENCE = 30.0  # seconds after the first node, before the run starts without the rest
_RETURN_PATIENCE = 2.0  # running nodes greet four times a second, and a run is waiting
_SAY_EVERY = 5.0

log = logging.getLogger(__name__)


def gather(
    role: Role, switchboard: Switchboard, roster: Roster, stopping: Callable[[], bool]
) -> bool:
    """Wait until all are there or patience is at an end. False if the plant is to stop."""
    fixed = role.settings.get("epoch")
    resumed = fixed is not None and bool(Journal(_home(role), fixed).entries)
    first = said = time.monotonic()
    while switchboard.missing():
        switchboard.serve(0.02)
        now = time.monotonic()
        resumed = resumed or roster.epoch_in_progress() is not None
        if stopping():
            return False
        if not (roster.connected or resumed):
            first = now
        if now > first + (_RETURN_PATIENCE if resumed else START_PATIENCE):
            break
        if now > said + _SAY_EVERY:
            said = now
            log.warning("the plant is waiting for %s", switchboard.missing())
    if not resumed and (missing := switchboard.missing()):
        log.warning("the plant starts without %s", missing)
    return True


def take_up(role: Role, roster: Roster, stage: Stage, stopping: Callable[[], bool]) -> Journal:
    """Bring a new stage to where the run is, which for a new run is tick 0."""
    choices = role.settings.get("epoch"), roster.epoch_in_progress(), secrets.randbits(32)
    journal = Journal(_home(role), next(epoch for epoch in choices if epoch is not None))
    tick = max([roster.next_tick(journal.epoch), *(event["at"] for event, _ in journal.entries)])
    silent = set(roster.awaited)
    for event in journal.replay(stage, tick, stopping):
        if action := process_action(event):
            roster.apply(action, node_targets(event[action]) & silent)
    roster.stop_waiting(presume_dead=tick > 0)
    if tick:
        log.warning("the plant takes up the run at tick %d", tick)
    return journal


def _home(role: Role) -> Path:
    return Path(role.settings.get("state", role.folder))
