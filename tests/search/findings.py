"""Reduce a finding to what it needs, and write it as a scenario."""

import yaml

from tests.search.trial import PLUGINS, attempt

# Each is tried in turn, and kept if the finding stays. The first saves the most time.
SIMPLER = (
    {"lead": 0},
    {"moving": 0, "first_on": False, "second_on": False},
    {"moving": 0},
    {"restarts": 0},
    {"second_on": False},
    {"first_on": False},
    {"outage": None},
    {"link_loss": 0.0},
    {"loop": 0.0},
    {"loss": 0.0},
    {"gain": 0.0},
    {"calibration": 0.0},
    {"unseen": 0},
    {"rotated": False},
    {"graph": "complete"},
)


def simplified(trial, objective):
    for change in SIMPLER:
        if change.keys() <= trial.case.keys() and (case := trial.case | change) != trial.case:
            simpler = attempt(case)
            if objective in simpler.findings():
                trial = simpler
    return trial


def circumstances(trial):
    """What the case has beyond a plain plant, in words."""
    case, document = trial.case, trial.document
    events, noise = document.get("events", []), document["plant"]["noise"]
    spoofed = any("spoof" in event or "capture" in event for event in events)
    behaviours = {event["behaviour"].split(":")[-1] for event in events if "capture" in event}
    present = {
        "no attack": not spoofed,
        "fixed liars": spoofed and not case["moving"],
        "a moving attack": spoofed and case["moving"],
        **{f"the behaviour {name}": True for name in sorted(behaviours)},
        "an outage": case.get("outage"),
        "lossy links": case.get("link_loss"),
        "a restart": any("restart" in event for event in events),
        "lost samples": case["loss"],
        "gain errors": "gain" in noise,
        "calibration errors": "calibration" in noise,
        "unseen states": case["unseen"],
        "a closed loop": case["loop"],
    }
    return [words for words, has in present.items() if has]


def write(trial, description, path):
    document = {"description": description, **trial.document}
    path.parent.mkdir(parents=True, exist_ok=True)
    if document.pop("plugin_path", None):  # a scenario finds the attacks that lie beside it
        for plugin in PLUGINS:
            (path.parent / plugin.name).write_text(plugin.read_text())
    path.write_text(yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=100))
