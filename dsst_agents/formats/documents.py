"""Reading YAML and JSON as plain data, with the line number of each key for error messages.

libyaml parses the text, and this module builds the values from its events. That gives YAML 1.2
scalars (1e-3 is a number, `no` is text), checks the size limits before anything large is built,
and lets no tag construct an object.
"""

import json
import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from dsst_agents.formats import limits
from dsst_agents.formats.problems import InputProblem, KeyPath, show

Lines = dict[KeyPath, int]

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NUMBER = re.compile(r"[-+]?(?:(\d{1,100})|(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)", re.ASCII)
_WORDS: dict[str, Any] = {"": None, "~": None, "null": None, "true": True, "false": False}
_WORDS |= {".inf": float("inf"), "+.inf": float("inf"), "-.inf": -float("inf")}
_WORDS |= {".nan": float("nan")}
_CORE = ("str", "int", "float", "bool", "null", "seq", "map")
_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in _CORE)}
_NO_KEY = object()


class DocumentProblem(InputProblem):
    """A fault in the input at a known line of its file."""

    def __init__(self, message: str, line: int) -> None:
        super().__init__(message)
        self.line = line


def _plain_scalar(text: str) -> Any:
    """Interpret unquoted text as a number, a Boolean, null or a string."""
    if match := _NUMBER.fullmatch(text):
        return int(text) if match[1] else float(text)
    return _WORDS.get(text.lower(), text)


def _line(event: Any) -> int:
    return event.start_mark.line + 1


@dataclass
class _Open:
    """A list or mapping that is still being read."""

    value: Any
    path: KeyPath
    anchor: str | None
    values_before: int
    key: Any = _NO_KEY
    merged: dict[Any, Any] = field(default_factory=dict)


class _Builder:
    """Builds a document from the YAML parser's events, and counts its values against the limits."""

    def __init__(self) -> None:
        self.documents: list[Any] = []
        self.lines: Lines = {}
        self.stack = [_Open(self.documents, (), None, 0)]
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = self.aliased = 0

    def take(self, event: Any) -> None:
        if getattr(event, "tag", None) not in _TAGS:
            raise InputProblem(
                f"the tag {show(event.tag)} is not read; write plain lists and numbers"
            )
        if isinstance(event, yaml.ScalarEvent):
            is_text = event.style or event.tag in ("!", "tag:yaml.org,2002:str")
            value = event.value if is_text else _plain_scalar(event.value.strip())
            if event.anchor:
                self.anchors[event.anchor] = value, 1
            self.add(value, event)
        elif isinstance(event, yaml.CollectionStartEvent):
            self.open(event)
        elif isinstance(event, yaml.CollectionEndEvent):
            done = self.stack.pop()
            value = done.merged | done.value if done.merged else done.value
            if done.anchor:
                self.anchors[done.anchor] = value, self.values - done.values_before + 1
            self.add(value, event)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise InputProblem(f"*{event.anchor} needs a complete &{event.anchor} above it")
            value, size = self.anchors[event.anchor]
            self.values += size - 1
            self.aliased += size
            if self.aliased > limits.ALIASED_VALUES:
                raise InputProblem(
                    f"aliases stand for more than the limit of {limits.ALIASED_VALUES:,} values; "
                    "put large matrices in files"
                )
            self.add(value, event)

    def open(self, event: Any) -> None:
        if len(self.stack) > limits.NESTING:
            raise InputProblem(limits.TOO_DEEP)
        parent = self.stack[-1]
        key = len(parent.value) if isinstance(parent.value, list) else parent.key
        path = (*parent.path, key) if len(self.stack) > 1 else ()
        if len(self.lines) < 200_000:  # the rows of a huge matrix are not worth the memory
            self.lines.setdefault(path, _line(event))
        empty: Any = [] if isinstance(event, yaml.SequenceStartEvent) else {}
        self.stack.append(_Open(empty, path, event.anchor, self.values))

    def add(self, value: Any, event: Any) -> None:
        self.values += 1
        if self.values > limits.NUMBERS:
            raise InputProblem(f"there are more than the limit of {limits.NUMBERS:,} values")
        top = self.stack[-1]
        if isinstance(top.value, list):
            top.value.append(value)
            if top.value is self.documents and sum(d is not None for d in self.documents) > 1:
                raise InputProblem("a second document follows ---; keep one in a file")
        elif top.key is _NO_KEY:
            if isinstance(value, list | dict):
                raise InputProblem("a key must be a word; check the braces and colons here")
            if value in top.value:
                first = self.lines[(*top.path, value)]
                raise InputProblem(
                    f"{show(value)} is already given on line {first}; keep one of them"
                )
            top.key = value
            self.lines[(*top.path, value)] = _line(event)
        else:
            if top.key != "<<":
                top.value[top.key] = value
            else:
                for source in value if isinstance(value, list) else [value]:
                    if not isinstance(source, dict):
                        raise InputProblem("<< merges mappings only")
                    top.merged = source | top.merged
            top.key = _NO_KEY


def _check_count(text: str) -> None:
    if max(map(text.count, ",\n")) > limits.NUMBERS:
        raise DocumentProblem(f"there are more than the limit of {limits.NUMBERS:,} values", 1)


def parse_yaml(text: str) -> tuple[Any, Lines]:
    _check_count(text)
    builder = _Builder()
    try:
        for event in yaml.parse(text, _LOADER):
            try:
                builder.take(event)
            except InputProblem as problem:
                raise DocumentProblem(problem.message, _line(event)) from None
    except (yaml.YAMLError, UnicodeError) as error:
        try:  # libyaml refuses a little valid JSON, such as an escaped emoji
            return parse_json(text), {}
        except InputProblem:
            raise _syntax_problem(error, text) from None
    return next((d for d in builder.documents if d is not None), None), builder.lines


def _syntax_problem(error: Exception, text: str) -> DocumentProblem:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        odd = re.search(r"[^\t\n -~\x85\xa0-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]", text)
        line = text.count("\n", 0, odd.start() if odd else 0) + 1
        return DocumentProblem("this is not valid YAML; remove the control character", line)
    line = error.problem_mark.line + 1
    if "nesting" in str(error.problem):  # libyaml looks ahead, and may meet its own limit first
        return DocumentProblem(limits.TOO_DEEP, line)
    source = "".join(text.split("\n", line)[line - 1 : line])
    if "\t" in source[: len(source) - len(source.lstrip())]:
        cure = "indent with spaces, not tabs"
    elif source.startswith("```"):
        cure = "remove the lines of backticks around it"
    elif "\xa0" in "".join(text.split("\n", line)[max(line - 2, 0) : line]):
        cure = "replace the no-break space, on this line or the one above, with a plain one"
    elif error.context_mark and error.context_mark.line + 1 < line:
        cure = f"check the indentation, brackets and quotes from line {error.context_mark.line + 1}"
    else:
        cure = "check the indentation and brackets, and quote text that holds ': '"
    return DocumentProblem(f"this is not valid YAML ({error.problem}); {cure}", line)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise InputProblem(f"{show(key)} is given twice; keep one of them")
        result[key] = value
    return result


def parse_json(text: str) -> Any:
    _check_count(text)
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        raise DocumentProblem(f"this is not valid JSON ({error.msg})", error.lineno) from None
    except RecursionError:
        raise DocumentProblem(limits.TOO_DEEP, 1) from None
    except ValueError as error:
        raise DocumentProblem(str(error), 1) from None
