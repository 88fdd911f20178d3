"""The JSON Schema with which editors complete and check a scenario file."""

from typing import Any

from dsst_agents.core.packing import JsonObject
from dsst_agents.scenario.schema import Document


def _tidy(node: Any) -> Any:
    """Drop the titles that only repeat a key, and the defaults that only say 'omitted'."""
    if isinstance(node, list):
        return [_tidy(item) for item in node]
    if not isinstance(node, dict):
        return node
    return {k: _tidy(v) for k, v in node.items() if k != "title" and v is not None}


def json_schema() -> JsonObject:
    """The JSON Schema of a scenario file."""
    schema = _tidy(Document.model_json_schema())
    schema["properties"]["$schema"] = {"type": "string"}
    plant = schema["properties"]["plant"]
    plant = schema["$defs"]["Plant"] if "$ref" in plant else plant
    del plant["properties"]["system"]  # no file can hold one
    plant["required"] = ["dt", "A", "C"]
    schema["$defs"]["Action"]["required"] = ["at"]
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "dsst scenario"}
    return head | schema
