"""The topics, fields and file names of each node, from text with {label}, {node} or {reading}."""

import re
from collections.abc import Mapping

from dsst_agents.formats.problems import InputProblem, show, suggest
from dsst_agents.scenario.loaded import Scenario
from dsst_agents.scenario.nodes import only_readings

_PLACE = re.compile(r"\{(\w*)\}")
# In a topic, MQTT takes + and # for wildcards, and lets a broker hang up on a control character.
_NOT_IN_A_TOPIC = re.compile(r"[+#\x00-\x1f\x7f-\x9f]")
_LONGEST_TOPIC = 65_535  # bytes

Words = Mapping[str, str]


def node_words(scenario: Scenario) -> list[Words]:
    """For each node, what stands for {node} and {label}. The label defaults to its reading's."""
    labels = zip(scenario.labels, only_readings(scenario.sensors, scenario.names), strict=True)
    return [
        {"node": str(node), "label": label or reading or str(node)}
        for node, (label, reading) in enumerate(labels, 1)
    ]


def reading_words(scenario: Scenario) -> list[list[Words]]:
    """The same for each reading of each node, with {reading}: its name, or else its row of C."""
    names = scenario.names["readings"]
    return [
        [{**words, "reading": names[row] or str(row + 1)} for row in rows]
        for words, rows in zip(node_words(scenario), scenario.sensors, strict=True)
    ]


def filled(template: str, words: Words) -> str:
    def word(place: re.Match[str]) -> str:
        if place[1] not in words:
            raise InputProblem(f"{place[0]} is not known here; {suggest(place[1], words)}")
        return words[place[1]]

    return _PLACE.sub(word, template)


def topic(template: str, words: Words) -> str:
    """Fill in a topic, which must name one topic and no pattern."""
    name = filled(template, words)
    if odd := _NOT_IN_A_TOPIC.search(name):
        raise InputProblem(
            f"node {words['node']} would have the topic {show(name)}, and MQTT allows no "
            f"{odd[0]!r} in the name of a topic; change it, or use {{node}} in place of a label"
        )
    if not 0 < len(name.encode()) <= _LONGEST_TOPIC:
        raise InputProblem("is empty or too long for MQTT; write it as site/{label}")
    return name


def file_name(template: str, words: Words) -> str:
    """Fill in a path. A label stays within one name, whatever it holds."""
    return filled(template, {key: re.sub(r"[^\w-]", "_", word) for key, word in words.items()})
