"""Errors. Each says whether the request may have arrived all the same."""

from typing import Any


class AmorphosError(Exception):
    """A request did not succeed. Its texts may come from another host."""

    kind = "error"
    """Our own host's judgement, as the admin API names it."""
    advice: str | None = None
    """What an operator can do about it."""
    key: str | None = None
    """The idempotency key of a `send` or `publish`. With it, a repeat is safe."""

    def __init__(self, reason: str, *, safe_to_repeat: bool = True) -> None:
        super().__init__(reason)
        self.code = self.kind
        self.reason = reason
        self.safe_to_repeat = safe_to_repeat
        """True only if the request certainly was not delivered or stored."""

    def __str__(self) -> str:
        text = f"{self.code}: {self.reason}"
        text += f"; {self.advice}" if self.advice else ""
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class Failure(AmorphosError):
    """An answer that says no. A handler raises one, and its caller gets one."""

    kind = "failed"
    _is_received = False

    def __init__(self, code: str, reason: str = "") -> None:
        super().__init__(reason, safe_to_repeat=False)
        self.code = code


class Invalid(AmorphosError):
    """The request is malformed, or its key was used with other content."""

    kind = "invalid"


class InvalidAnswer(AmorphosError):
    """What arrived is not of the type that was asked for."""

    kind = "invalid-answer"


class NotAllowed(AmorphosError):
    """Our own host rules the request out, or does not take the token."""

    kind = "not-allowed"


class NotFound(AmorphosError):
    """Our own host has nothing with that id."""

    kind = "not-found"


class TooLarge(AmorphosError):
    """Something is past a limit, which the reason names."""

    kind = "too-large"


class Overloaded(AmorphosError):
    """A queue is full."""

    kind = "overloaded"


class TimedOut(AmorphosError):
    """No answer came in time."""

    kind = "timed-out"


class Unreachable(AmorphosError):
    """The other host could not be reached. `kind` says at which step."""

    kind = "unreachable"


class Unavailable(AmorphosError):
    """Our own daemon, or its database, is down."""

    kind = "unavailable"


class DeadLetter(AmorphosError):
    """A message that was sent has ended without success."""

    kind = "dead-letter"


class StartError(Exception):
    """The daemon did not start."""


_CLASSES: dict[str, type[AmorphosError]] = {
    **{each.kind: each for each in AmorphosError.__subclasses__()},
    "idempotency-conflict": Invalid,
    "unauthorized": NotAllowed,
    **dict.fromkeys(
        ["no-such-host", "tls", "bad-host-info", "no-common-protocol", "refused"],
        Unreachable,
    ),
}


def from_problem(problem: dict[str, Any]) -> AmorphosError:
    """The error that a body of the admin API describes."""
    error = _CLASSES.get(problem["kind"], AmorphosError)(problem["error-reason"])
    error.kind, error.code = problem["kind"], problem["error-code"]
    error.reason, error.advice = problem["error-reason"], problem.get("advice")
    error.safe_to_repeat = not problem["may-have-been-delivered"]
    if isinstance(error, Failure):
        error._is_received = True
    return error


def is_passing(error: AmorphosError) -> bool:
    """Whether the same request may succeed later."""
    if isinstance(error, Failure):
        return error.code in ("overloaded", "unavailable", "internal")
    return isinstance(error, Unavailable | Unreachable | Overloaded | TimedOut)
