"""The link models against a real network stack, in network namespaces.

Each node has a namespace with two interfaces. One leads straight to the plant and the monitor. The
other leads to its neighbours through `wirefilter`, which delays packets, and nftables, which loses
them. All of that lies inside namespaces of one process, and so ends with it.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import dsst_agents as dsst
from benchmarks.common import field, table, with_tracker
from benchmarks.pace import rms_error
from dsst_agents.protocol.linkstats import LinkStats, Stats, describe, merge
from dsst_agents.recording.format import read_chunks

_NODES, _DT = range(1, 7), 0.02
_DELAY_MS = 30  # one way; it falls between two ticks, so that small errors change no frame's tick
_LOSSES = (0.0, 0.02, 0.1)
_ISOLATED = 4  # the node whose links are cut
# In ticks. Connections are made before the first, and frames are counted from there to the cut.
_SETTLED, _SPOOF, _CUT, _HEAL, _END = 100, 300, 500, 600, 800
_HUB, _PORT = "10.77.0.254", 7000
_DSST = (sys.executable, "-m", "launcher.main")
_UNSHARE = ("unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child")
_PROGRAMS = ("unshare", "ip", "nft", "vde_switch", "wirefilter")
_PATIENCE = 60.0  # seconds for anything to start or to end


def _scenario(tracker: str) -> dict[str, Any]:
    document = with_tracker(field(len(_NODES), 4, 1, "ring", _END, _DT), tracker)
    document["plant"].setdefault("noise", {"measurement": 1e-3})
    document["events"] = [{"at": _SPOOF, "spoof": [1], "attack": "bias"}]
    return document | {"estimator": {"tracker": tracker}}


def _run(command: str, text: str | None = None) -> None:
    subprocess.run(command.split(), input=text, text=True, check=True)


def _until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting for {what}")
        time.sleep(0.1)


def _build_network(home: Path) -> None:
    _run("mount -t tmpfs none /run")  # where `ip netns` keeps its names
    _run("ip link set lo up")
    silence, _ = os.pipe()  # `wirefilter` ends when its input does
    for bridge in ("control", "links"):
        _run(f"ip link add {bridge} up type bridge")
    _run(f"ip address add {_HUB}/24 dev control")
    for k in _NODES:
        _run(f"ip netns add node-{k}")
        _run(f"ip link add own{k} up type bridge")
        for subnet, (name, bridge) in enumerate((("plant", "control"), ("peers", f"own{k}"))):
            peer = f"peer name {name} address 02:00:00:00:0{subnet}:0{k} netns node-{k}"
            _run(f"ip link add {name}{k} up master {bridge} type veth {peer}")
            _run(f"ip -n node-{k} address add 10.77.{subnet}.{k}/24 dev {name}")
            _run(f"ip -n node-{k} link set {name} up")
        for j in set(_NODES) - {k}:  # so that a cut loses no ARP entry
            _run(f"ip -n node-{k} neighbour add 10.77.1.{j} lladdr 02:00:00:00:01:0{j} dev peers")
        for tap, bridge in ((f"near{k}", f"own{k}"), (f"far{k}", "links")):
            _run(f"ip tuntap add {tap} mode tap")
            _run(f"ip link set {tap} up master {bridge}")
        switch = home / f"switch-{k}"
        _run(f"vde_switch --daemon --hub --tap near{k} --sock {switch}")
        _until((switch / "ctl").exists, "vde_switch")
        # A frame passes two of these.
        wire = ["wirefilter", "-v", f"{switch}:tap://far{k}", "-d", str(_DELAY_MS / 2)]
        subprocess.Popen(wire, stdin=silence, stdout=subprocess.DEVNULL)


def _lose(node: int, share: float, cut: bool = False) -> None:
    """Drop this share of the packets that come from the neighbours, or all of a cut link."""
    rules = f"iifname peers numgen random mod 1000 < {round(1000 * share)} drop;" if share else ""
    if cut:
        source = "iifname peers" if node == _ISOLATED else f"ip saddr 10.77.1.{_ISOLATED}"
        rules = f"{source} drop; {rules}"
    chain = f"chain input {{ type filter hook input priority 0; {rules} }};"
    _run(f"ip netns exec node-{node} nft -f -", f"flush ruleset\ntable ip faults {{ {chain} }}\n")


def _record(folder: Path, tracker: str, loss: float) -> None:
    """Run the roles in `folder`. The ticks of the real cut and of its end are live events."""
    folder.mkdir()
    (folder / "scenario.json").write_text(json.dumps(_scenario(tracker)))
    roles = {"plant": f"{_HUB}:{_PORT}", "monitor": f"{_HUB}:{_PORT + 1}"}
    roles |= {f"node-{k}": f"10.77.1.{k}:{_PORT}" for k in _NODES}
    (folder / "addresses").write_text("".join(f"{k} {v}\n" for k, v in roles.items()))
    deploy = ["deploy", "scenario.json", "addresses", "-o", "roles", "--web-port", "0"]
    subprocess.run([*_DSST, *deploy], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    for k in _NODES:
        _lose(k, loss)
    with (folder / "log").open("w") as log:
        processes = []
        for role in roles:
            inside = ["ip", "netns", "exec", role] if role.startswith("node") else []
            command = [*inside, *_DSST, role.partition("-")[0], f"roles/{role}"]
            processes.append(subprocess.Popen(command, cwd=folder, stderr=log))
    with dsst.connect(folder / "roles") as connection:
        for tick in (_CUT, _HEAL):
            while (left := tick - connection.estimate(1, timeout=_PATIENCE).tick) > 0:
                time.sleep(left * _DT)
            for k in (_ISOLATED - 1, _ISOLATED, _ISOLATED + 1):
                _lose(k, loss, cut=tick == _CUT)
            connection.act(heal="all")  # it changes nothing, and marks the tick
    for process in processes:
        process.wait(_PATIENCE)


def _cases() -> list[tuple[str, float]]:
    return [(tracker, loss) for tracker in ("kalman", "consensus") for loss in _LOSSES]


def _inside(home: Path) -> None:
    if os.getpid() != 1:
        sys.exit("this builds networks only inside namespaces of its own; give no argument")
    _build_network(home)
    for tracker, loss in _cases():
        _record(home / f"{tracker}-{loss}", tracker, loss)


def _real_frames(recording: Path) -> tuple[Stats, int]:
    """The counts of the frames before the cut, and how many were sent."""
    counts: list[Stats] = []
    before: dict[int, int] = {}  # the tick of each node's last counts
    sent = 0
    for chunk in read_chunks(recording):
        if chunk["kind"] == "links" and chunk["tick"] < _CUT:
            since, before[chunk["node"]] = before.get(chunk["node"], 0), chunk["tick"]
            if since >= _SETTLED:
                counts += chunk["links"].values()
                sent += (chunk["tick"] - since) * len(chunk["links"])
    return merge(counts), sent


def _frame_figures(stats: Stats, sent: int) -> list[object]:
    """A frame is late if it misses the tick for which the delay alone would bring it."""
    due = LinkStats()
    due.arrived(0, _DT * np.ceil(_DELAY_MS / 1000 / _DT), late=False)
    (last_bin,) = due.take()["histogram"]
    late = sum(frames for index, frames in stats["histogram"].items() if index > last_bin)
    latency = describe(stats)["latency"]
    ages = [round(1000 * (age or 0)) for age in (latency["p50"], latency["p99"], latency["max"])]
    return [*ages, f"{max(0, sent - stats['messages']) / sent:.1%}", f"{late / sent:.1%}"]


def _run_figures(run: dsst.Run, cut: int, heal: int) -> list[object]:
    tracking = run.status == "tracking"
    named = run.suspecting(0)[_SPOOF:cut].all(axis=1)
    whole = (tracking & run.alive.all(axis=2))[heal:].all(axis=1)
    waits = [int(each.argmax()) if each.any() else "never" for each in (named, whole)]
    error = rms_error(run, slice(_SETTLED, cut))
    share, missed = (f"{each[_SETTLED:cut].mean():.1%}" for each in (tracking, run.missed))
    return [error, share, *waits, run.summary()["bound_violations"], missed]


def _rows(home: Path, tracker: str, loss: float) -> list[list[object]]:
    (recording,) = (home / f"{tracker}-{loss}" / "runs").iterdir()
    real = dsst.open_recording(recording)
    cut, heal = (event["at"] for event in real.events if event["origin"] == "live")
    document = _scenario(tracker)
    document["network"]["links"] = {"latency": _DELAY_MS / 1000, "loss": loss}
    counted = merge(dsst.simulate(document | {"ticks": _CUT}).links.values())
    links = [[_ISOLATED - 1, _ISOLATED], [_ISOLATED, _ISOLATED + 1]]
    document["events"] += [{"at": cut, "cut": links}, {"at": heal, "heal": links}]
    both = {
        "real": (real, _real_frames(recording)),
        "model": (dsst.simulate(document), (counted, counted["messages"] + counted["lost"])),
    }
    return [
        [tracker, f"{loss:.0%}", name, *_frame_figures(*frames), *_run_figures(run, cut, heal)]
        for name, (run, frames) in both.items()
    ]


def _lacking() -> str | None:
    if sys.platform != "linux" or os.geteuid():
        return "it needs Linux, and root"
    if missing := [name for name in _PROGRAMS if not shutil.which(name)]:
        cure = "apt-get install iproute2 nftables vde-switch vde-wirefilter"
        return f"it needs {', '.join(missing)}; on Debian, `{cure}`"
    if subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode:
        return "this machine allows no new namespaces"
    return None


def real_links() -> None:
    """The figures up to `tracking` are of the ticks before the cut. It needs a calm machine."""
    title = f"A ring of {len(_NODES)} at 50 Hz with {_DELAY_MS} ms of delay, real and modelled"
    if reason := _lacking():
        print(f"\n{title}: skipped, since {reason}.")
        return
    with tempfile.TemporaryDirectory() as home:
        # The roles run in other folders, and must find this checkout from there.
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
        command = [*_UNSHARE, sys.executable, "-m", "benchmarks.namespaces", home]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            logs = [path.read_text() for path in Path(home).glob("*/log")]
            raise RuntimeError("".join(["the real runs failed:\n", *logs, done.stderr]))
        rows = [row for case in _cases() for row in _rows(Path(home), *case)]
    header = ["tracker", "loss", "links", "age, ms: median", "99%", "largest", "lost", "late"]
    header += ["RMS error", "tracking", "ticks to name a liar", "to recover from a cut"]
    table(title, [*header, "outside bound", "deadlines missed"], rows)


if __name__ == "__main__":
    _inside(Path(sys.argv[1])) if sys.argv[1:] else real_links()
