"""What scripts read: the flags, the `--json` outputs, the web routes and the metrics."""

import pickle

import pytest

from tests.deploy.support import until
from tests.released.observe import (
    FIRST,
    SECOND,
    broken,
    command_line,
    offline_outputs,
    session,
    shape,
)

each_release = pytest.mark.parametrize(
    "release", [FIRST, pytest.param(SECOND, marks=pytest.mark.long)], ids=str
)


def assert_keys_remain(released, outputs):
    assert not {key: lost for key, keys in released.items() if (lost := broken(keys, outputs[key]))}


def test_the_comparison_sees_a_lost_key_and_a_changed_type():
    released = shape({"nodes": [{"id": 1, "bound": 0.5}], "ok": True})
    assert not broken(released, {"nodes": [{"id": 2, "bound": 1.5, "new": 0}], "ok": False})
    assert set(broken(released, {"nodes": [{"id": 2}], "ok": 1})) == {"$.nodes[].bound", "$.ok"}


def test_commands_take_the_same_arguments_and_options():
    commands = command_line()
    for name, released in SECOND.pinned("commands").items():
        arguments, options = commands[name]["arguments"], commands[name]["options"]
        count = len(released["arguments"])
        assert arguments[:count] == released["arguments"], name
        assert {flag: options.pop(flag, None) for flag in released["options"]} == (
            released["options"]
        ), name
        assert not any(added["required"] for added in [*arguments[count:], *options.values()]), name


@each_release
def test_commands(release, tmp_path):
    assert_keys_remain(release.pinned("offline"), offline_outputs(release, tmp_path))


@each_release
def test_a_live_run(release, tmp_path, monkeypatch):
    pinned = release.pinned
    monkeypatch.setenv("DSST_STATE_DIR", str(tmp_path / "state"))
    with session(release, tmp_path) as live:
        outputs = live.outputs()
        for name, keys in pinned("live").items():  # a figure is null while a node is held up
            until(lambda k=keys, ask=outputs[name]: broken(k, ask()), lambda lost: not lost, 20)
        until(live.metrics, lambda now: all(now.get(k) == v for k, v in pinned("metrics").items()))
        assert live.fetch("/")[0] == "text/html"

        estimate = until(lambda: live.connection.estimate(1, 5), lambda e: e.status == "tracking")
        tick, _, state, bound, suspects = estimate
        assert (
            list(estimate._fields) == list(estimate._asdict()) == pinned("python")["NodeEstimate"]
        )
        assert (tick, bound, suspects) == (estimate.tick, estimate.bound, estimate.suspects)
        assert state is estimate.state and state.shape == (2,) and isinstance(estimate, tuple)
        assert type(estimate)(*estimate).tick == pickle.loads(pickle.dumps(estimate)).tick == tick
        assert estimate._replace(tick=-1).tick == -1

        assert_keys_remain(pinned("actions"), live.act())
