"""The kinds of value that the schema is made of, and validation with plain messages."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from dsst_agents.formats import units
from dsst_agents.formats.problems import InputProblem, listing, show, suggest

_NUMBER_OR_TEXT = {"type": ["number", "string"]}


class Section(BaseModel):
    """A mapping with fixed keys. A key with no value counts as omitted."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, raw: object) -> dict[str, Any]:
        keys = list(cls.model_fields)
        if not isinstance(raw, Mapping):
            raise InputProblem(
                f"expected a mapping with keys among {listing(keys)}, not {show(raw)}"
            )
        for key, value in raw.items():
            if key not in keys:
                raise InputProblem(f"unknown key; {cls.cure_for(key, value)}", str(key))
        return {k: value for k, value in raw.items() if value is not None or k == "bandwidth"}

    @classmethod
    def cure_for(cls, key: object, value: object) -> str:
        if value is None and isinstance(key, str) and ":" in key:
            return "put a space after the colon"
        if value is None and (isinstance(key, int) or str(key)[:1].isdigit()):
            return "write numbers with a decimal point, and lists in [brackets]"
        return suggest(key, cls.model_fields)


S = TypeVar("S", bound=Section)


def validate(section: type[S], raw: object) -> S:
    try:
        return section.model_validate(raw)
    except ValidationError as failure:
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


def checked(read: Callable[[Any], Any]) -> PlainValidator:
    return PlainValidator(lambda value: read(value))


def one_of(*options: str) -> PlainValidator:
    """For a `Literal` of the same options, with a message that suggests the nearest."""
    return checked(partial(choice, options=options))


def whole(low: int, high: int) -> PlainValidator:
    return checked(partial(units.whole, low=low, high=high))


def integers(low: int) -> WithJsonSchema:
    return WithJsonSchema({"type": "integer", "minimum": low})


Text = Annotated[str, checked(text), WithJsonSchema({"type": "string"})]
Flag = Annotated[bool, checked(flag), WithJsonSchema({"type": "boolean"})]
Count = Annotated[int, checked(units.whole), integers(0)]
Size = Annotated[int, checked(partial(units.whole, low=1)), integers(1)]
Seed = Annotated[int, whole(0, 2**63 - 1), integers(0)]
Positive = Annotated[float, checked(units.positive), WithJsonSchema(_NUMBER_OR_TEXT)]
NotNegative = Annotated[float, checked(units.not_negative), WithJsonSchema(_NUMBER_OR_TEXT)]
AnyNumber = Annotated[float, checked(units.any_number), WithJsonSchema(_NUMBER_OR_TEXT)]
Probability = Annotated[float, checked(units.probability), WithJsonSchema(_NUMBER_OR_TEXT)]
Chance = Annotated[float, checked(units.chance), WithJsonSchema(_NUMBER_OR_TEXT)]
Time = Annotated[Any, WithJsonSchema(_NUMBER_OR_TEXT)]  # read once dt is known
