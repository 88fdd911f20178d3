import errno
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import numpy as np
import pytest

from dsst_agents.errors import InputError
from dsst_agents.recording.run import open_recording
from dsst_agents.recording.writer import Writer, create_recording
from tests.recording.support import META, calm, end, record, reports


def in_a_process(folder, body):
    code = (
        "import os, resource, sys\n"
        "from dsst_agents.recording.writer import Writer\n"
        "from tests.recording.support import calm\n"
        f"writer = Writer(sys.argv[1])\n{body}"
    )
    command = [sys.executable, "-c", code, str(folder)]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)


def test_a_recording_opens_while_it_grows_and_across_writers(tmp_path):
    create_recording(tmp_path, META)
    assert open_recording(tmp_path).ticks == 0
    for start in range(0, 120, 10):
        with Writer(tmp_path) as writer:
            for chunk in [*calm(start, start + 10), {"kind": "from the future"}]:
                writer.write(chunk)
            writer.flush()
            assert open_recording(tmp_path).ticks == start + 10
    run = open_recording(tmp_path)
    assert run.meta == {**META, "format": 1} and not run.ended
    np.testing.assert_array_equal(run.estimate[:, 2, 0], np.arange(120))
    assert len(list(tmp_path.iterdir())) == 13


def test_a_recording_is_never_overwritten(tmp_path):
    record(tmp_path, calm(0, 5))
    with pytest.raises(InputError, match="already holds a recording"):
        create_recording(tmp_path, {**META, "name": "other"})
    assert open_recording(tmp_path).meta["name"] == "row"
    (tmp_path / "recording.json").unlink()
    with pytest.raises(InputError, match="already holds a recording"):
        create_recording(tmp_path, META)


def test_one_of_several_racing_runs_gets_the_folder(tmp_path):
    barrier = Barrier(6)

    def attempt(name):
        barrier.wait()
        try:
            create_recording(tmp_path / "new", {**META, "run": name})
        except InputError:
            return None
        return name

    with ThreadPoolExecutor(6) as pool:
        winners = [name for name in pool.map(attempt, "abcdef") if name]
    assert winners == [open_recording(tmp_path / "new").meta["run"]]


def test_an_unusable_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="it is a file"):
        create_recording(tmp_path / "file", META)
    with pytest.raises(InputError, match=r"cannot record in .*Not a directory"):
        create_recording(tmp_path / "file" / "below", META)


def test_a_writer_that_cannot_open_its_segment_reports_it(tmp_path, monkeypatch):
    def refuse(*arguments):  # a read-only folder would not stop root
        raise PermissionError(errno.EACCES, "Permission denied")

    create_recording(tmp_path, META)
    monkeypatch.setattr("dsst_agents.recording.writer.FileIO", refuse)
    with Writer(tmp_path) as writer:
        writer.write(end(1))
    assert f"{tmp_path}: Permission denied" in writer.error


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "is not a recording"),
        ("", "is damaged"),
        ("[1]", "does not describe a recording"),
        (json.dumps({**META, "format": 4}), "upgrade dsst-agents"),
        (json.dumps({**META, "format": 1, "p": "3"}), "'p' is not a positive number"),
        (json.dumps({**META, "format": 1, "n": 7}), "segments do not fit"),
        (json.dumps({"format": 1, "n": 2, "p": 3, "outputs": 3, "dt": 1}), "has no 'name'"),
    ],
    ids=range(7),
)
def test_what_is_not_a_readable_recording_is_refused(tmp_path, text, message):
    path = record(tmp_path, calm(0, 5)) / "recording.json"
    path.unlink() if text is None else path.write_text(text)
    with pytest.raises(InputError, match=message):
        open_recording(tmp_path)


def test_a_tail_torn_at_any_byte_costs_only_its_frame(tmp_path):
    segment = record(tmp_path, calm(0, 1), calm(1, 2)) / "segment-0001.bin"
    size = segment.stat().st_size
    for length in range(size, -1, -1):
        os.truncate(segment, length)
        run = open_recording(tmp_path)
        assert (run.ticks, run.notes) == (2 * length // size, [])


def test_damage_in_the_middle_is_skipped_and_reported(tmp_path):
    segment = record(tmp_path, calm(0, 5), calm(5, 10), calm(10, 15)) / "segment-0001.bin"
    data = bytearray(segment.read_bytes())
    data[len(data) // 2] ^= 1
    segment.write_bytes(data + bytes(100))
    run = open_recording(tmp_path)
    assert run.status[:, 0].tolist() == ["tracking"] * 5 + ["down"] * 5 + ["tracking"] * 5
    assert len(run.notes) == 1 and "segment-0001.bin is damaged" in run.notes[0]


def test_a_later_segment_wins(tmp_path):
    record(tmp_path, calm(0, 5))
    with Writer(tmp_path) as writer:
        writer.write(reports(1, 3, 5, bound=2.0))
    assert open_recording(tmp_path).bound[:, 0].tolist() == [10, 10, 10, 2, 2]


def test_everything_flushed_survives_a_sigkill(tmp_path):
    create_recording(tmp_path, META)
    body = (
        "for chunk in calm(0, 40): writer.write(chunk)\n"
        "writer.flush()\n"
        "for chunk in calm(40, 50): writer.write(chunk)\n"
        "os.kill(os.getpid(), 9)"
    )
    assert in_a_process(tmp_path, body).returncode == -signal.SIGKILL
    assert open_recording(tmp_path).status.tolist() == [["tracking"] * 3] * 40


def test_running_out_of_space_is_reported_and_keeps_the_start(tmp_path):
    create_recording(tmp_path, META)
    body = (
        "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))\n"
        "for start in range(0, 100, 10):\n"
        "    for chunk in calm(start, start + 10): writer.write(chunk)\n"
        "    writer.flush()\n"
        "writer.close()\n"
        "print(writer.error)"
    )
    result = in_a_process(tmp_path, body)
    assert f"cannot write the recording in {tmp_path}: File too large" in result.stdout
    assert (result.returncode, open_recording(tmp_path).ticks) == (0, 20)
