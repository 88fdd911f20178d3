"""How a message between roles becomes bytes: a msgpack list of its kind and then its fields."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from types import UnionType
from typing import Any, ClassVar, Literal, get_args, get_origin, is_typeddict

from dsst_agents.core.packing import pack, unpack


@dataclass(frozen=True)
class RoleMessage:
    """The base of all messages between roles. The order of a subclass's fields is wire format."""

    kind: ClassVar[str]

    def to_bytes(self) -> bytes:
        return pack((self.kind, *vars(self).values()))


class Vocabulary:
    """The messages that one role takes from another."""

    def __init__(self, *messages: type[RoleMessage]) -> None:
        self._known = {
            message.kind: (message, [_classes(field.type) for field in fields(message)])
            for message in messages
        }

    def read(self, data: bytes) -> RoleMessage | None:
        """Return the message, or None if it is of another kind or its fields do not fit.

        What is inside a field's list or mapping is for its user to check.
        """
        try:
            parts = unpack(data)
            if type(parts) is not list:
                return None
            kind, *values = parts
            message, classes = self._known[kind]
            del values[len(classes) :]  # a later release may add fields at the end
            return message(*values) if all(map(isinstance, values, classes)) else None
        except (ValueError, TypeError, KeyError):
            return None


def _classes(annotation: Any) -> tuple[type, ...]:
    """The classes in which a value of this type comes out of msgpack."""
    origin = get_origin(annotation) or annotation
    if origin is UnionType:
        return tuple(each for part in get_args(annotation) for each in _classes(part))
    if origin is Literal:
        return tuple(map(type, get_args(annotation)))
    if is_typeddict(origin):
        return (dict,)
    if origin is float:
        return (float, int)
    return (list,) if origin is Sequence else (origin,)
