"""Parsed JSON or YAML, whose shape is its author's choice."""

from typing import Any

# Only for the edge: what a user wrote and nothing has checked yet, and what leaves as a file or an
# HTTP answer. What passes between roles and packages has a type in `protocol`.
JsonObject = dict[str, Any]
