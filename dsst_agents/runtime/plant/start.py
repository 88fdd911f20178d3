"""The plant's start: wait for the other roles; then begin a run, or take up theirs."""

import logging
import secrets
import time
from collections.abc import Callable
from pathlib import Path

from dsst_agents.environment.environment import Environment
from dsst_agents.errors import InputError
from dsst_agents.protocol.life import node_targets, process_action
from dsst_agents.runtime.folder import Role
from dsst_agents.runtime.plant.checkpoint import Checkpoint
from dsst_agents.runtime.plant.journal import Journal
from dsst_agents.runtime.plant.place import SharedTick, next_tick, run_in_progress
from dsst_agents.runtime.plant.roster import Roster
from dsst_agents.runtime.plant.server import PlantServer
from dsst_agents.runtime.witnesses import most_liars
from dsst_agents.scenario import Scenario

START_PATIENCE = 30.0  # seconds after the first node, before the run starts without the rest
_RETURN_PATIENCE = 2.0  # running nodes greet four times a second, and a run is waiting
_SAY_EVERY = 5.0

log = logging.getLogger(__name__)


def gather(
    role: Role, server: PlantServer, scenario: Scenario, stopping: Callable[[], bool]
) -> bool:
    """Wait for the other roles, for a limited time. Return False if the plant is to stop."""
    fixed, roster = role.settings.get("epoch"), server.roster
    resumed = fixed is not None and bool(Journal(_home(role), fixed).entries)
    own = shared_tick(role)
    first = said = time.monotonic()
    while server.missing():
        server.serve(0.02)
        now = time.monotonic()
        if not resumed and _place(role, roster, own, scenario):
            resumed, first = True, now
        if stopping():
            return False
        if not (roster.connected or resumed):
            first = now
        if now > first + (_RETURN_PATIENCE if resumed else START_PATIENCE):
            break
        if now > said + _SAY_EVERY:
            said = now
            log.warning("the plant is waiting for %s", server.missing())
    if not resumed and (missing := server.missing()):
        log.warning("the plant starts without %s", missing)
    return True


def take_up(
    role: Role, roster: Roster, scenario: Scenario, stopping: Callable[[], bool]
) -> tuple[Environment, Journal, Checkpoint]:
    """Return the environment at the run's present tick, or at 0 for a new run, and its files."""
    fixed = role.settings.get("epoch")
    new = secrets.randbits(32) if fixed is None else fixed
    own = shared_tick(role)
    epoch, heard = _place(role, roster, own, scenario) or (new, 0)
    journal = Journal(_home(role), epoch)
    checkpoint = Checkpoint(_home(role), journal, scenario)
    if scenario.tells_input and checkpoint.inputs < heard - 1:
        # The nodes were told inputs that this plant cannot retrace, so its state would jump.
        if fixed is not None:
            raise InputError("the plant cannot take up the run: its record of the inputs is lost")
        log.warning("the plant begins a new run, since its record of the last one's inputs is lost")
        journal, heard = Journal(_home(role), secrets.randbits(32)), 0
        checkpoint = Checkpoint(_home(role), journal, scenario)
    tick = max([heard, checkpoint.inputs, *(event["at"] for event, _ in journal.entries)])
    own.begin(journal.epoch, tick)
    environment = checkpoint.restore(tick, stopping)
    silent = set(roster.awaited)
    for event, _ in journal.everything():
        if action := process_action(event):
            roster.apply(action, node_targets(event[action]) & silent)
    roster.stop_waiting(presume_dead=tick > 0)
    if tick:
        log.warning("the plant takes up the run at tick %d", tick)
    return environment, journal, checkpoint


def shared_tick(role: Role) -> SharedTick:
    return SharedTick(_home(role))


def _place(
    role: Role, roster: Roster, own: SharedTick, scenario: Scenario
) -> tuple[int, int] | None:
    """Return the epoch and the next tick of the run that is in progress, if one is."""
    fixed, claims = role.settings.get("epoch"), roster.claims()
    liars = most_liars(scenario.max_attacked, scenario.nodes)
    if fixed is None:
        return run_in_progress(claims, own, liars, scenario.signed)
    tick = next_tick(claims.get(fixed, []), own.get() if own.epoch == fixed else None, liars)
    return (fixed, tick) if tick else None


def _home(role: Role) -> Path:
    return Path(role.settings.get("state", role.folder))
