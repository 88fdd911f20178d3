"""The row of one run: its columns, and how a simulation fills them."""

import traceback
from pathlib import Path

from dsst_agents.core.packing import JsonObject
from dsst_agents.core.plugins import PluginError
from dsst_agents.errors import DsstError
from dsst_agents.experiments.judging import judge
from dsst_agents.experiments.scores import trial
from dsst_agents.planning import Plan, make_plan
from dsst_agents.recording.names import Names, shared_unit
from dsst_agents.scenario import Scenario

Row = JsonObject  # by column

# What a run measures, with the type of each column. Any may be None, except a text.
# Those up to `loop` keep the places that they have in released files.
MEASURED: dict[str, type] = {
    "ok": bool,
    "first_all_tracking": int,
    "tracking_share": float,
    "median_error": float,
    "median_bound": float,
    "bound_violations": int,
    "slowest_recovery": int,
    "rows": int,
    "window": int,
    "bytes_per_tick": float,
    "verdict": str,
    "control_cost": float,
    "loop": str,
    "failed_at": int,
    "bound_violations_beyond_s": int,
    "result": str,
    "finding": str,
    "applies": bool,
    "reason": str,
    "truth": bool,
    "unit": str,
    "error": float,
    "error_if_spoofed": float,
    "bound": float,
    "outside_bound": int,
    "ticks_to_converge": int,
    "ticks_to_resume_tracking": int,
    "bytes_per_link_tick": float,
    "payloads": int,
    "payload_bytes": int,
    "cpu_us_per_node_tick": float,
}
TEXTS = ("verdict", "finding", "reason", "unit")
FIGURES = tuple(key for key, kind in MEASURED.items() if kind in (int, float))
# With a true state, a finished run that lacks one of these never got there.
TIMES = ("ticks_to_converge", "slowest_recovery")

_BLANK: Row = dict.fromkeys(MEASURED) | dict.fromkeys(TEXTS, "") | {"ok": False, "applies": True}
_FROM_SUMMARY = (
    "ok",
    "first_all_tracking",
    "tracking_share",
    "median_error",
    "median_bound",
    "bound_violations",
    "bound_violations_beyond_s",
    "verdict",
    "failed_at",
    "payloads",
    "payload_bytes",
)


def measure(scenario: Scenario, within: float | None) -> Row:
    """Simulate the scenario and return its row, or the row that says why `check` refuses it."""
    truth = {"truth": scenario.log is None}
    try:
        plan = make_plan(scenario, force=True)
    except PluginError:
        raise
    except DsstError as error:
        return refused(str(error)) | truth
    if plan.check.problems:
        return refused(" ".join(plan.check.problems)) | truth
    return _BLANK | truth | _figures(plan, within)


def _figures(plan: Plan, within: float | None) -> Row:
    run, summary, scores = tried = trial(plan, within)
    finding, names = judge(plan, tried, within), Names(run.meta)
    pauses = [event["ticks_to_recover"] for event in summary["events"]]
    longest = None if None in pauses else max(filter(None, pauses), default=0)
    control = summary.get("control")
    return {
        **{key: value for key, value in summary.items() if key in _FROM_SUMMARY},
        **scores,
        "rows": run.meta["rows"],
        "window": run.meta["window"],
        "bytes_per_tick": summary["totals"]["bytes_per_tick"],
        "control_cost": control["cost"] if control else None,
        "loop": control["outcome"] if control else None,
        "result": finding.result,
        "finding": finding.text,
        "unit": shared_unit(names.states if run.meta["truth"] else names.readings),
        "ticks_to_resume_tracking": longest,
    }


def refused(reason: str) -> Row:
    return _BLANK | {"applies": False, "reason": reason, "verdict": f"Refused: {reason}"}


def failed(why: str) -> Row:
    return _BLANK | {"result": "failed", "finding": why, "verdict": f"Failed: {why}"}


def raised(error: BaseException) -> Row:
    """Return the row of a run that raised, with the line at which the trouble began."""
    why = str(error) if isinstance(error, DsstError) else f"{type(error).__name__}: {error}"
    cause = error
    while isinstance(cause, DsstError) and cause.__cause__:
        cause = cause.__cause__
    if not isinstance(cause, DsstError):
        frames = traceback.extract_tb(cause.__traceback__)
        # The line in a library that the user's code called is of less use than the call.
        frames_of_user = [each for each in frames if "-packages" not in each.filename]
        for frame in (frames_of_user or frames)[-1:]:
            why += f" ({Path(frame.filename).name}, line {frame.lineno})"
    return failed(why)


def is_finished(row: Row) -> bool:
    """Tell whether the run got to its end, so that the row has figures."""
    return row["result"] not in (None, "failed")
