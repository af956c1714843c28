"""Between JSON and the application's types. Unknown fields are ignored."""

import json
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import Any, Generic

from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypeVar

from ._errors import InvalidAnswer

Json = dict[str, Any]
T = TypeVar("T", default=Json)

UNTYPED: Any = dict
"""The default of each parameter that names a type."""


@dataclass(frozen=True)
class Event(Generic[T]):
    """One event of a topic, or a notice of a gap."""

    number: int
    payload: T | None
    """None if the event is erased, tells of an erasure, or is a notice."""
    cursor: str
    """Give it to `follow` as `after`, to go on from here."""
    erases: int | None
    """Delete your copy of the event with this number."""
    diverged_from: int | None
    """The publisher was restored: forget the events from this number on."""
    expired_before: int | None
    """The events before this number were removed before they were read."""
    is_notice: bool


@dataclass(frozen=True)
class Verified(Generic[T]):
    """What a statement says, and which host signed it."""

    host: str
    payload: T
    signed_at: datetime
    expires_at: datetime | None
    for_host: str | None


@cache
def adapter(shape: Any) -> TypeAdapter[Any]:
    return TypeAdapter(shape)


def convert(payload: Json, shape: Any) -> Any:
    """Goes by way of text, since a strict model takes a date only from JSON."""
    if shape is UNTYPED:
        return payload
    return adapter(shape).validate_json(json.dumps(payload))


def explain(error: ValidationError) -> str:
    """Names the field, and leaves out its value, which may be a secret."""
    first = error.errors()[0]
    return f"{'.'.join(map(str, first['loc'])) or 'the payload'}: {first['msg']}"


def received(payload: Json, shape: type[T]) -> T:
    """An answer or an event, as the type that the caller asked for."""
    try:
        value: T = convert(payload, shape)
    except ValidationError as error:
        raise InvalidAnswer(explain(error), safe_to_repeat=False) from None
    return value
