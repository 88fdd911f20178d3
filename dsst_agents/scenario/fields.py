"""The base class of a scenario's sections, and readers of single values with plain messages."""

import os
from collections.abc import Callable, Mapping
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pydantic
from pydantic import PlainValidator, WithJsonSchema

from dsst_agents.formats.problems import InputProblem, at, listing, show, suggest

P = ParamSpec("P")
T = TypeVar("T")
S = TypeVar("S", bound="Section")


class Section(pydantic.BaseModel, extra="forbid", use_attribute_docstrings=True, defer_build=True):
    """One mapping of a scenario file, such as `plant`. Each subclass lists the keys it allows."""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, raw: object) -> dict[str, Any]:
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        if not isinstance(raw, Mapping):
            raise InputProblem(
                f"expected a mapping with keys among {listing(keys)}, not {show(raw)}"
            )
        for key, value in raw.items():
            if key not in keys:
                cure = suggest(key, keys)
                if value is None and isinstance(key, str) and ":" in key:
                    cure = "put a space after the colon"
                elif value is None and (isinstance(key, int) or str(key)[:1].isdigit()):
                    cure = "write numbers with a decimal point, and lists in [brackets]"
                raise InputProblem(f"unknown key; {cure}", str(key))
        # A key without a value counts as omitted, but a bandwidth of null means unlimited.
        return {k: value for k, value in raw.items() if value is not None or k == "bandwidth"}

    def read(
        self, key: str, reader: Callable[Concatenate[Any, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T | None:
        """Return reader(value of `key`, ...), or None if it is omitted. Errors name the key."""
        value = getattr(self, key)
        with at(type(self).model_fields[key].alias or key):
            return None if value is None else reader(value, *args, **kwargs)


def validate(section: type[S], raw: object) -> S:
    """Check a mapping against a section's keys, and raise InputProblem for the first fault."""
    try:
        return section.model_validate(raw)
    except pydantic.ValidationError as failure:
        error = failure.errors(include_input=False)[0]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputProblem):
        raise InputProblem(cause.message, *error["loc"], *cause.path)
    if error["type"] == "missing":
        about = section.model_fields[str(error["loc"][0])].description
        raise InputProblem(f"is missing; add it. {about or ''}".strip(), *error["loc"])
    raise InputProblem(error["msg"], *error["loc"])


def text(value: object) -> str:
    if isinstance(value, os.PathLike):
        return str(os.fspath(value))
    if isinstance(value, bool) or not isinstance(value, str | int | float | np.number):
        raise InputProblem(f"expected text, not {show(value)}; put it in quotes")
    return str(value).encode(errors="replace").decode()


def flag(value: object) -> bool:
    words = {"true": True, "yes": True, "on": True, "1": True}
    words |= {"false": False, "no": False, "off": False, "0": False}
    if isinstance(value, str | int | np.bool_) and str(value).lower() in words:
        return words[str(value).lower()]
    raise InputProblem(f"expected true or false, not {show(value)}")


def choice(value: object, options: tuple[str, ...]) -> str:
    word = value.strip().lower().replace("_", "-") if isinstance(value, str) else None
    if word not in options:
        raise InputProblem(f"{show(value)} is not known here; {suggest(value, options)}")
    return str(word)


def checked(read: Callable[[Any], Any], **json_schema: object) -> list[Any]:
    """Return the annotations of a type that `read` validates and `json_schema` describes."""
    return [PlainValidator(lambda value: read(value)), WithJsonSchema(json_schema)]
