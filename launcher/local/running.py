"""`dsst run`: deploy a scenario on this machine's loopback, watch it, and summarize it."""

import os
import secrets
import socket
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from dsst_agents.control.registry import listed, private_folder
from dsst_agents.errors import DsstError, InputError
from dsst_agents.planning import Plan
from dsst_agents.protocol.chunks import Chunk, Clock, Meta, end_chunk, event_chunk
from dsst_agents.protocol.events import with_origin
from dsst_agents.protocol.requests import Act, GetStatus
from dsst_agents.protocol.roles import (
    CONTROL,
    MONITOR,
    PLANT,
    SUPERVISOR,
    RoleSettings,
    Speed,
    with_speed,
)
from dsst_agents.protocol.sensing import Schedule
from dsst_agents.protocol.status import RunStatus
from dsst_agents.protocol.summary import Summary
from dsst_agents.recording.measures import report_lag
from dsst_agents.recording.run import open_recording
from dsst_agents.recording.summary import summarize
from dsst_agents.recording.writer import Writer, create_recording, dated_name
from dsst_agents.runtime.asking import Asker
from dsst_agents.runtime.folder import load_role
from dsst_agents.runtime.plant.reporting import RETURN_PATIENCE
from dsst_agents.runtime.sensing.monitor import counted_from
from dsst_agents.runtime.sensing.mqtt import new_client
from dsst_agents.runtime.signals import stop_signals
from dsst_agents.runtime.transport import Transport
from launcher.deploy import entry
from launcher.deploy.folders import role_names, write_deployment
from launcher.deploy.sensing import brokers, refuse_stdin, schedule_of
from launcher.local.supervisor import Supervisor
from launcher.terminal.watching import View, open_view
from launcher.web import server

_REFRESH = 0.5  # seconds between status requests; each costs the monitor as much as 100 reports
_POLL = 0.05  # seconds between checks of the processes; each check takes CPU from them
_SHUTDOWN_TIMEOUT = 10.0  # seconds for the processes to end by themselves
# Seconds for the processes to start, where no plant waits for them before tick 0
_LEAD, _LEAD_PER_NODE = 2.0, 0.1


def run_locally(
    plan: Plan,
    clock: Clock,
    out: Path | None,
    quiet: bool,
    web: str | None = None,
    web_hosts: Sequence[str] = (),
    speed: Speed = 1.0,
) -> Summary:
    """Run to the end, and return the summary. The dashboard listens on `web`, [HOST:]PORT."""
    if os.name != "posix":
        raise InputError(
            "`dsst run` needs Linux or macOS, since it pauses processes and hands them sockets. On "
            "Windows, use `dsst simulate`, which runs the same nodes; `dsst compose` with Docker "
            "Desktop; or `dsst run` inside WSL"
        )
    meta, p = with_speed(plan.meta(clock), speed), plan.design.p
    pace: str = clock
    if speed != 1:
        pace += " at automatic speed" if speed == "auto" else f" at speed {speed:g}"
    schedule = None
    if plan.scenario.sensor_source:
        plan, meta, schedule = _with_own_sensors(plan, meta)
    _allow_open_files(plan.design.neighbours)
    with stop_signals() as stopping, ExitStack() as stack:
        folder = stack.enter_context(private_folder())
        cure = "give another address with --web, or use --no-web"
        page = None if web is None else stack.enter_context(server.listen(web, cure))
        out = _start_recording(out, meta)
        roles = role_names(plan.scenario)
        names = [*roles, SUPERVISOR]
        listeners = {name: stack.enter_context(_listener()) for name in names}
        addresses = {name: f"127.0.0.1:{sock.getsockname()[1]}" for name, sock in listeners.items()}
        epoch = int(meta["run"], 16)
        settings: dict[str, RoleSettings] = {
            PLANT: {"epoch": epoch},
            MONITOR: {"epoch": epoch, "record": str(out.resolve())},
        }
        sockets = {name: {"fd": sock.fileno()} for name, sock in listeners.items()}
        if web and page:
            bound = server.bound_address(web, page)
            token = secrets.token_urlsafe(16)
            settings[MONITOR]["web"] = {"listen": bound, "token": token, "hosts": list(web_hosts)}
            sockets[MONITOR]["web-fd"] = page.fileno()
        write_deployment(plan, meta, folder, addresses, settings, schedule)
        listeners[SUPERVISOR].detach()  # ZeroMQ closes it

        view = stack.enter_context(open_view(meta, quiet))
        view.say(
            f"{meta['name']}: {len(roles)} processes ({p} nodes, {', '.join(roles[:-p])}), {pace}, "
            f"s = {plan.design.s}, {plan.describe()}"
        )
        view.say(f"Recording in {out}")
        if page:
            view.say(f"Dashboard: {server.page_url(bound, token)}")
        asker = Asker(stack.enter_context(Transport(load_role(folder / CONTROL))))
        supervisor = Supervisor(folder, plan.scenario, epoch, sockets, meta.get("first_tick", 0))
        with supervisor, listed(folder, out):
            status = _watch(supervisor, asker, view, stopping)
            watched = supervisor.running(MONITOR) and supervisor.end is None
        _show_messages(supervisor, view)
    return _final_summary(out, supervisor, status.get("recording_error"), watched)


def _with_own_sensors(plan: Plan, meta: Meta) -> tuple[Plan, Meta, Schedule]:
    """Fix the ticks of nodes that read their own sensors. The run has `ticks` of them from now."""
    scenario = plan.scenario
    refuse_stdin(scenario, "dsst run")
    for url in brokers(scenario):
        new_client(url)  # a missing library or file is then reported once, and not by every node
    if scenario.output:  # the terminal shows the monitor's view
        plan = plan._replace(
            scenario=replace(scenario, output=scenario.output._replace(stdout=False))
        )
    lead = _LEAD + _LEAD_PER_NODE * scenario.nodes
    schedule = schedule_of(scenario, meta, lead)
    first = schedule.following(time.time() + lead) if scenario.start else 0
    if scenario.ticks:
        end = first + scenario.ticks
        if scenario.length and end > scenario.length.most:
            raise InputError(
                f"{scenario.source}: plant.start: this run would end at tick {end:,}, beyond "
                f"{scenario.length.key}; {scenario.length.cure}"
            )
        schedule = schedule._replace(end=end)
    return plan, counted_from(meta, schedule, first), schedule


def _allow_open_files(neighbours: Sequence[Sequence[int]]) -> None:
    """Raise the open-file limit, which every process inherits, for the one that needs most."""
    p = len(neighbours)
    hub = max(range(p), key=lambda node: len(neighbours[node]))
    degree = len(neighbours[hub])
    needs = (
        (entry.files_for_server(p), f"a run of {p} nodes"),
        (entry.files_for_node(degree), f"node {hub + 1}, with {degree} neighbours,"),
    )
    entry.raise_open_files(*max(needs))


def _listener() -> socket.socket:
    sock = socket.create_server(("127.0.0.1", 0), backlog=4096)
    sock.setblocking(False)
    return sock


def _start_recording(out: Path | None, meta: Meta) -> Path:
    if out is None:
        name = dated_name(meta["name"], meta["run"][:4])
        try:
            create_recording(out := Path("runs", name), meta)
            return out
        except InputError:
            out = Path(tempfile.gettempdir(), f"dsst-{name}")
    create_recording(out, meta)
    return out


def _show_messages(supervisor: Supervisor, view: View) -> None:
    while not supervisor.messages.empty():
        view.warn(supervisor.messages.get())


def _watch(
    supervisor: Supervisor, asker: Asker, view: View, stopping: Callable[[], bool]
) -> RunStatus:
    """Show the run until it is over, and return the monitor's last status."""
    status: RunStatus = {"tick": 0, "nodes": []}
    deadline, refreshed, ending = None, 0.0, False
    while supervisor.alive:
        time.sleep(_POLL)
        now = time.monotonic()
        _show_messages(supervisor, view)
        stop = stopping() or supervisor.stop_wanted
        if (supervisor.failed or stop) and not _started(status):
            status = _refreshed(status, supervisor, asker)  # it may have started since
        started = _started(status) or (supervisor.tick > 0 and not supervisor.running(MONITOR))
        if PLANT in supervisor.failed or (supervisor.failed and not started):
            break
        if not ending and supervisor.end is not None:
            ending, deadline = True, now + RETURN_PATIENCE + _SHUTDOWN_TIMEOUT
        elif deadline is None and stop:
            if not (started and supervisor.running(PLANT)):
                break
            try:
                asker.ask(Act({"stop": True}), timeout=3)
            except DsstError:
                break
            deadline = now + _SHUTDOWN_TIMEOUT
        if deadline is not None:
            if now > deadline or not supervisor.running(MONITOR if ending else PLANT):
                break
        elif now > refreshed + _REFRESH * (1 + len(supervisor.processes) / 100):
            refreshed = now
            status = _refreshed(status, supervisor, asker)
            view.update(status, supervisor.processes)
    return status


def _started(status: RunStatus) -> bool:
    return any(node["tick"] is not None for node in status["nodes"])


def _refreshed(status: RunStatus, supervisor: Supervisor, asker: Asker) -> RunStatus:
    if supervisor.running(MONITOR):
        with suppress(DsstError):
            return asker.ask(GetStatus(), timeout=1)
    return status


def _final_summary(out: Path, supervisor: Supervisor, error: str | None, watched: bool) -> Summary:
    """Add to the recording what the monitor missed and what has failed, and return the summary.

    `error` is the monitor's in writing. `watched` says that it saw the run being cut off.
    """
    run, ticks = open_recording(out), supervisor.end or supervisor.tick
    # Such a run loses the batches that were on their way, and its length is that of the rest.
    allowed = 2 * report_lag(run.meta) if watched else 0
    if not error and run.ticks < ticks - allowed:
        error = f"the recording ends at tick {run.ticks} of {ticks}"
    failures = [text for text in (supervisor.failure(), error) if text]
    chunks: list[Chunk] = [{"kind": "note", "text": text, "failure": True} for text in failures]
    if run.events != [with_origin(*entry) for entry in supervisor.events]:
        chunks += [event_chunk(*entry) for entry in supervisor.events]  # the later copy counts
    if not (run.ended or error):
        chunks.append(end_chunk(run.ticks))
    if chunks:
        with Writer(out) as writer:
            for chunk in chunks:
                writer.write(chunk)
        run = open_recording(out)
        run.failures = failures  # even if the disk took none of them
    return {**summarize(run), "recording": str(out)}
