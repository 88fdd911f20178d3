"""A live run tells of its incidents as they happen, and its recording of the same ones."""

from tests.recording.test_incidents import rooms


def test_a_lie_and_a_failed_plant_in_the_status_the_log_and_the_recording(shell):
    plant = {"dt": 0.05, "A": [[1]], "B": [[1]], "names": {"states": ["heat"]}, "limits": 30}
    plant["input"] = {"kind": "table", "values": [[0]] * 60 + [[20]], "after": "zero"}
    live = shell.start(rooms(ticks=100_000, **plant))
    live.until_statuses()
    at = live.connection.act(spoof=[3], attack="bias", size=50)
    live.until(lambda s: {"sensor", "failure"} <= {i["kind"] for i in s["incidents"]}, "both")
    first, *others = shell("status").stdout.splitlines()
    assert first.startswith("The plant failed at tick 61: heat left its limit of 30, and reached")
    assert f"Sensor 3 read 50 high from tick {at} on." in others
    shell.wait_for(lambda: "Sensor 3 read 50 high" in live.log, "the lie in the log")
    shell.wait_for(lambda: "The plant failed at tick 61" in live.log, "the failure in the log")
    summary = live.stop(expect=1)
    assert summary["failed_at"] == 61
    assert shell.json("incidents", live.out) == {"incidents": summary["incidents"]}
    assert "end the name in .csv" in shell("incidents", live.out, "-o", "a.txt", expect=2).stderr
