"""Run one case and score it."""

import json
import traceback
import warnings
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import dsst_agents as dsst
from tests.search.conditions import horizon, must_be_available
from tests.search.events import schedule
from tests.search.objectives import Score, scores
from tests.search.systems import system

LONGEST_WINDOW = 200  # ticks; a case that needs more costs as much as several others
EXCEPTION = "exception"
PLUGINS = Path(__file__).with_name("forgeries.py"), Path(__file__).parents[1] / "chaos/relays.py"


class Trial(NamedTuple):
    case: dict
    document: dict
    scores: dict[str, Score]  # empty if the case was refused or passed over

    def findings(self):
        return [name for name, score in self.scores.items() if score.value > 1]


def attempt(case):
    with warnings.catch_warnings(action="ignore"):  # ill-conditioned plants are drawn on purpose
        return _attempt(case)


def _attempt(case):
    document = system(case)
    try:
        try:
            scenario = dsst.load_scenario(document)
            check = dsst.check(scenario)
            if case.get("mended") and check.links_to_add:
                document["network"]["extra_links"] = check.links_to_add
                check = dsst.check(scenario := dsst.load_scenario(document))
        except (dsst.InputError, dsst.Unsolvable):
            return Trial(case, document, {})
        if not check or check.window > LONGEST_WINDOW:
            return Trial(case, document, {})
        events, ticks, stays = schedule(case, scenario, check)
        clean = document | {"ticks": ticks}
        document = clean | {"events": events}
        if any(":" in event.get("attack", event.get("behaviour", "")) for event in events):
            document["plugin_path"] = [str(plugin.parent) for plugin in PLUGINS]
        try:
            scenario = dsst.load_scenario(document)
        except dsst.InputError:  # such as a worst-case attack on a sensor that sees nothing
            return Trial(case, document, {})
        run = dsst.simulate(scenario, progress=False)
        end = horizon(run, scenario, stays)
        if end < ticks:  # so that the file holds only what was judged
            kept = [event for event in events if event["at"] < end]
            document["events"] = [*kept, {"at": end, "stop": True}]
        available = must_be_available(case, check)
        found = scores(
            run, scenario, end, lambda: _clean(json.dumps(clean)) if events else run, available
        )
        return Trial(case, document, found)
    except dsst.Unsolvable:  # the final length can change the answer of `check`
        return Trial(case, document, {})
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        figures = f"{type(error).__name__} in {Path(place.filename).name}:{place.lineno}: {error}"
        return Trial(case, document, {EXCEPTION: Score(float("inf"), figures)})


@lru_cache(maxsize=32)  # children that differ only in their attacks share a clean run
def _clean(text):
    return dsst.simulate(json.loads(text), progress=False)
