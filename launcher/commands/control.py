"""Commands that act on a live run. Each builds a scenario event and sends it to the run."""

import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from dsst_agents.core.packing import JsonObject
from dsst_agents.core.text import DELAY_KEYS, describe_unlikely, is_unlikely
from dsst_agents.errors import DsstError, InputError
from dsst_agents.protocol.presets import LINK_PRESETS
from dsst_agents.protocol.status import RunStatus
from launcher.commands import as_json, combine, dsst, print_json
from launcher.display.wording import describe_event, too_many_spoofed

if TYPE_CHECKING:
    from dsst_agents.control.client import Connection

_run = click.option(
    "--run", metavar="DIR", help="The run's recording or deployment folder, if several are live."
)
_run_options = combine(_run, as_json)
_one_way = click.option("--one-way", is_flag=True, help="Only from the first node to the second.")

_EVENT_TIMEOUT = 2.0  # seconds to wait for the monitor to learn of an event from the plant
_HEADER_BITS = 8 * 15  # no frame is smaller than its header


def _connect(run: str | None) -> "Connection":
    from dsst_agents.control.client import connect

    return connect(run)


def _act(run: str | None, as_json: bool, **event: Any) -> None:
    event = {
        key: value for key, value in event.items() if value not in (None, []) and value is not False
    }
    with _connect(run) as connection:
        reply = connection.perform(event)
        tick = reply["tick"]
        if as_json:
            print_json(reply)
        else:
            done = ("" if tick is None else f"tick {tick}: ") + describe_event(event)
            click.echo(reply["note"] or done)
        with suppress(DsstError):  # the action is done, even if the monitor does not answer
            for text in _warnings(event, tick, connection.status):
                click.echo(f"warning: {text}", err=True)


def _warnings(event: JsonObject, tick: int | None, ask: Callable[[], RunStatus]) -> Iterator[str]:
    """Warn if `event`, which took effect at `tick`, may not do what the user meant."""
    if action := next((key for key in ("spoof", "capture") if key in event), None):
        status = _status_with(action, tick, ask)
        if "max_attacked" in status and (text := too_many_spoofed(status, status["max_attacked"])):
            yield text
    settings = event.get("links") or event.get("controller_link") or event.get("samples") or {}
    bare = {key: value for key, value in settings.items() if not isinstance(value, str)}
    if bare.keys() & {*DELAY_KEYS, "bandwidth"} and (dt := ask().get("dt")):
        for key in DELAY_KEYS:
            if is_unlikely(bare.get(key, 0), dt):
                yield describe_unlikely(key, bare[key], dt)
        if (rate := bare.get("bandwidth")) and rate * dt < _HEADER_BITS:
            yield (
                f"The bandwidth is {rate:g} bits a second, too few for a message a tick. A bare "
                f"number is in bit/s; for kilobits, write {rate:g}kbit/s."
            )


def _status_with(action: str, tick: int | None, ask: Callable[[], RunStatus]) -> RunStatus:
    """Poll the status until it lists that action at `tick`, or the wait times out."""
    deadline = time.monotonic() + _EVENT_TIMEOUT
    while True:
        status = ask()
        heard = any(action in each and each["at"] == tick for each in status.get("events", ()))
        if heard or "events" not in status or time.monotonic() > deadline:
            return status
        time.sleep(0.02)


def _nodes(words: Iterable[str]) -> list[int | str]:
    """Parse nodes, which are given as numbers, labels or names of Compose services."""
    return [
        int(found[1]) if (found := re.fullmatch(r"(?:node-)?(-?\d{1,9})", word)) else word
        for word in words
    ]


def _pairs(words: tuple[str, ...]) -> list[list[int | str]]:
    """Parse links, which are written as `1 2`, `1-2` or `1,2`."""
    split = [re.split("[-,]", w) if re.fullmatch(r"\d+[-,]\d+", w) else [w] for w in words]
    ends = _nodes(end for word in split for end in word)
    if len(ends) % 2:
        raise InputError("a link has two ends: write it as `4 7` or `4-7`")
    return [ends[k : k + 2] for k in range(0, len(ends), 2)]


def _value(text: str | None) -> float | str | None:
    """Parse a number. Any other text, such as 5ms, is left for the scenario's reader."""
    if text is None:
        return None
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


@dsst.command()
@_run_options
def status(run: str | None, as_json: bool) -> None:
    """Show each node of a live run."""
    with _connect(run) as connection:
        result = connection.status()
    if as_json:
        return print_json(result)
    from launcher.terminal.printing import print_status

    print_status(result)


def _process_command(action: str, text: str) -> None:
    @dsst.command(action, help=f"{text} A TARGET is a node, plant or monitor.")
    @click.argument("targets", nargs=-1, required=True, metavar="TARGET...")
    @_run_options
    def command(targets: tuple[str, ...], run: str | None, as_json: bool) -> None:
        _act(run, as_json, **{action: _nodes(targets)})


_links = click.argument("links", nargs=-1, required=True, metavar="LINK...")


def _chosen(links: tuple[str, ...]) -> object:
    return "all" if links == ("all",) else _pairs(links)


@dsst.command()
@_links
@_one_way
@click.option("--flap", metavar="TICKS", help="Cut and restore them in turn, this long each.")
@_run_options
def cut(
    links: tuple[str, ...], one_way: bool, flap: str | None, run: str | None, as_json: bool
) -> None:
    """Cut links, written as `4 7` or `4-7`."""
    _act(run, as_json, cut=_chosen(links), one_way=one_way, flap=flap)


@dsst.command()
@_links
@_one_way
@_run_options
def heal(links: tuple[str, ...], one_way: bool, run: str | None, as_json: bool) -> None:
    """Heal links that were cut, or `all`."""
    _act(run, as_json, heal=_chosen(links), one_way=one_way)


@dsst.command()
@click.argument("nodes", nargs=-1, required=True)
@click.option(
    "--attack",
    default="stealthy",
    help="stealthy (default), worst-case, bias, ramp, random, stuck, replay, nan or module:name.",
)
@click.option("--size", help="The attack's size (1).")
@click.option("--flap", metavar="TICKS", help="Switch it on and off, this long each.")
@click.option("--delay", metavar="TICKS", help="How far back `replay` reaches.")
@_run_options
def spoof(nodes: tuple[str, ...], attack: str, run: str | None, as_json: bool, **more: str) -> None:
    """Spoof the sensors of NODES."""
    values = {key: _value(text) for key, text in more.items()}
    _act(run, as_json, spoof=_nodes(nodes), attack=attack, **values)


@dsst.command()
@click.argument("nodes", nargs=-1)
@_run_options
def clear(nodes: tuple[str, ...], run: str | None, as_json: bool) -> None:
    """End the attack on NODES, or on all."""
    _act(run, as_json, clear="all" if nodes in ((), ("all",)) else _nodes(nodes))


@dsst.command()
@click.argument("nodes", nargs=-1, required=True)
@click.option(
    "--behaviour",
    "--behavior",
    default="forge",
    help="forge (default), two-faced, hide, drop, delay, replay, garbage or module:name.",
)
@click.option("--size", help="The size of the lie (1).")
@click.option("--delay", metavar="TICKS", help="The age of what `delay` and `replay` send (50).")
@_run_options
def capture(
    nodes: tuple[str, ...], behaviour: str, run: str | None, as_json: bool, **more: str
) -> None:
    """Capture NODES, so that they lie in all that they send."""
    values = {key: _value(text) for key, text in more.items()}
    _act(run, as_json, capture=_nodes(nodes), behaviour=behaviour, **values)


@dsst.command()
@click.argument("nodes", nargs=-1)
@_run_options
def release(nodes: tuple[str, ...], run: str | None, as_json: bool) -> None:
    """End the capture of NODES, or of all."""
    _act(run, as_json, release="all" if nodes in ((), ("all",)) else _nodes(nodes))


@dsst.command()
@click.argument("words", nargs=-1, metavar="[PRESET] [LINK]...")
@click.option("--preset", help="perfect, lan, wifi, cellular or low-power-radio.")
@click.option("--latency", metavar="TIME", help="As 5ms, 0.2s or '3 ticks'; 40 is 40 seconds.")
@click.option("--jitter", metavar="TIME", help="The delay is uniform within this of the latency.")
@click.option("--loss", metavar="SHARE", help="As 0.3 or 30%.")
@click.option("--burst", metavar="MESSAGES", help="The mean length of a run of losses.")
@click.option("--duplicate", metavar="SHARE")
@click.option("--reorder", metavar="SHARE")
@click.option("--bandwidth", metavar="RATE", help="As 250kbit/s, or unlimited.")
@_one_way
@click.option("--controller", is_flag=True, help="The link from the controller to the actuator.")
@_run_options
def links(
    words: tuple[str, ...],
    one_way: bool,
    controller: bool,
    run: str | None,
    as_json: bool,
    **given: str,
) -> None:
    """Change the model of all links, or of some: dsst links wifi, dsst links 4-7 --loss 0.3."""
    settings = {key: _value(text) for key, text in given.items() if text is not None}
    if words and words[0] in LINK_PRESETS:
        settings["preset"], words = words[0], words[1:]
    if not settings:
        raise InputError("name a preset or a setting, as in `dsst links wifi` or `--loss 0.3`")
    if not controller:
        return _act(run, as_json, links=settings, between=_pairs(words), one_way=one_way)
    if words or one_way:
        raise InputError("--controller is one link, to the actuator; leave out LINK and --one-way")
    _act(run, as_json, controller_link=settings)


@dsst.command()
@click.argument("nodes", nargs=-1)
@click.option("--delay", metavar="TIME", help="As 40ms or '2 ticks'; 40 is 40 seconds.")
@click.option("--loss", metavar="SHARE", help="As 0.1 or 10%.")
@_run_options
def samples(nodes: tuple[str, ...], run: str | None, as_json: bool, **given: str) -> None:
    """Delay or lose the samples on their way to NODES, or to all."""
    settings = {key: _value(text) for key, text in given.items() if text is not None}
    if not settings:
        raise InputError("give --delay, --loss or both")
    _act(run, as_json, samples=settings, nodes=_nodes(nodes))


@dsst.command()
@_run_options
def stop(run: str | None, as_json: bool) -> None:
    """End a live run in good order."""
    _act(run, as_json, stop=True)


_process_command("kill", "Kill processes with SIGKILL.")
_process_command("restart", "Start fresh processes, with no state.")
_process_command("pause", "Stop processes with SIGSTOP.")
_process_command("resume", "Let paused processes go on.")
