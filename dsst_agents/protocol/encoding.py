"""How a message between roles becomes bytes: a msgpack list of its kind and then its fields."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from types import UnionType
from typing import Any, ClassVar, Literal, get_args, get_origin, is_typeddict

from msgpack import Unpacker, UnpackException, unpackb

from dsst_agents.core.packing import pack, unpack

_SHORT = 64  # items; room for so few costs little, however deeply the lists are nested


def unpack_untrusted(data: bytes, any_keys: bool = False) -> Any:
    """Decode what a node has sent, with work in proportion to its length. Raises ValueError.

    msgpack makes room for a list before it reads the items, so a thousand nested lists that are
    never finished would cost a thousand times the message's length. Hence a message with a long
    list is first walked, which builds nothing.
    """
    try:
        try:
            return unpackb(data, strict_map_key=not any_keys, max_array_len=_SHORT)
        except ValueError:
            walker = Unpacker(max_buffer_size=len(data) or 1)  # 0 would mean no limit
            walker.feed(data)
            walker.skip()
            return unpackb(data, strict_map_key=not any_keys)
    except (TypeError, OverflowError, UnpackException) as error:
        raise ValueError(f"malformed msgpack: {error}") from error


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

    def read(self, data: bytes, limit: int | None = None) -> RoleMessage | None:
        """Return the message, or None if it is of another kind or its fields do not fit.

        What is inside a field's list or mapping is for its user to check. Give a `limit` in bytes
        if the sender is a node, which may be captured. Its message then holds no arrays.
        """
        if limit is not None and len(data) > limit:
            return None
        try:
            parts = unpack(data) if limit is None else unpack_untrusted(data, any_keys=True)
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
