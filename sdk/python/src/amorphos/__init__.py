"""Amorphos for Python. `Host` runs a daemon; `Client` uses one that is running."""

from ._blocking import BlockingClient
from ._client import Client
from ._errors import (
    AmorphosError,
    DeadLetter,
    Failure,
    Invalid,
    InvalidAnswer,
    NotAllowed,
    NotFound,
    Overloaded,
    StartError,
    TimedOut,
    TooLarge,
    Unavailable,
    Unreachable,
)
from ._files import FileReference
from ._handlers import Handlers
from ._host import Host
from ._once import once
from ._payloads import Event, Json, Verified
from ._serving import Context, Sender

__all__ = [
    "AmorphosError",
    "BlockingClient",
    "Client",
    "Context",
    "DeadLetter",
    "Event",
    "Failure",
    "FileReference",
    "Handlers",
    "Host",
    "Invalid",
    "InvalidAnswer",
    "Json",
    "NotAllowed",
    "NotFound",
    "Overloaded",
    "Sender",
    "StartError",
    "TimedOut",
    "TooLarge",
    "Unavailable",
    "Unreachable",
    "Verified",
    "once",
]
