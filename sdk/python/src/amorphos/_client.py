"""What a program asks of its daemon. Only what is safe to repeat is repeated."""

import asyncio
import logging
import time
import uuid
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack
from datetime import datetime
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Self
from urllib.parse import quote

from aiohttp import ClientResponse

from ._connection import Connection, Location, encode, lines, locator, without_none
from ._errors import AmorphosError, DeadLetter, Invalid, TimedOut, is_passing
from ._files import FileRequests
from ._payloads import UNTYPED, Event, Json, T, Verified, received

log = logging.getLogger("amorphos")

_ACTION = "host/protocol/service/action"


def split(path: str, form: str) -> Json:
    """The parts of `path`, under the names that `form` gives them."""
    names, parts = form.split("/"), path.split("/")
    if len(parts) != len(names) or not all(parts):
        raise Invalid(f"{path!r} is not of the form {form}")
    return dict(zip(names, parts, strict=True))


def duration(seconds: float | None) -> str | None:
    return None if seconds is None else f"{round(seconds * 1000)}ms"


class Client(FileRequests):
    """Makes requests through a running daemon. All times are in seconds.

    It finds the daemon by its `data_dir`, or else by `url` and `token`. What is safe
    to repeat waits up to `patience` for a daemon that is down.
    """

    def __init__(
        self,
        data_dir: str | PathLike[str] = "data",
        *,
        url: str | None = None,
        token: str | None = None,
        patience: float = 60,
    ) -> None:
        if url and not token:
            raise ValueError("give the `token` of the daemon at `url`")
        find = locator(Path(data_dir).absolute(), token)
        fixed = Location(url.rstrip("/"), token) if url and token else None
        self._connection = Connection(lambda: fixed or find(), patience)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Closes the connections to the daemon."""
        await self._connection.close()

    async def call(
        self,
        to: str,
        payload: object = None,
        *,
        returns: type[T] = UNTYPED,
        timeout: float | None = None,
        from_service: str | None = None,
    ) -> T:
        """Asks `host/protocol/service/action` once, and gives its answer."""
        body = split(to, _ACTION)
        body |= {"payload": payload, "timeout": duration(timeout), "from": from_service}
        reply = await self._connection.json("POST", "/v1/call", body, wait=timeout)
        return received(reply["payload"], returns)

    async def stream(
        self,
        to: str,
        payload: object = None,
        *,
        returns: type[T] = UNTYPED,
        timeout: float | None = None,
        from_service: str | None = None,
    ) -> AsyncGenerator[T, None]:
        """The items of a streaming action. They are all there if nothing is raised."""
        body = split(to, _ACTION)
        body |= {"payload": payload, "timeout": duration(timeout), "from": from_service}
        data = encode(body)
        async with self._connection.open("POST", "/v1/stream", data=data) as response:
            try:
                async for line in lines(response):
                    if "end" in line:
                        return
                    yield received(line["item"], returns)
            except AmorphosError as error:
                error.safe_to_repeat = False
                raise
        raise AmorphosError("the stream was cut off", safe_to_repeat=False)

    async def send(
        self,
        to: str,
        payload: object = None,
        *,
        key: str | None = None,
        order_key: str | None = None,
        after: float | None = None,
        from_service: str | None = None,
    ) -> str:
        """Stores a request, to be sent until it is answered, and gives its id.

        Give a `key` of your own if this program may repeat the send after a crash.
        """
        body = split(to, _ACTION) | {"payload": payload, "from": from_service}
        body |= {"order-key": order_key, "after": duration(after)}
        return str((await self._store("/v1/send", body, key))["id"])

    async def answer(
        self, id: str, *, returns: type[T] = UNTYPED, timeout: float | None = None
    ) -> T:
        """Waits for the answer to a message that was sent."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)

        async def look() -> Json:
            wait = min(max(deadline - time.monotonic(), 0), 30)
            path = f"/v1/messages/{quote(id, safe='')}?wait={duration(wait)}"
            return await self._connection.json("GET", path, wait=wait)

        while (status := await self._connection.patiently(look))["state"] == "pending":
            if time.monotonic() >= deadline:
                why = status["last-error"] or "no answer has come"
                raise TimedOut(f"{id} is still pending: {why}", safe_to_repeat=False)
        if status["state"] == "dead":
            raise DeadLetter(status["last-error"], safe_to_repeat=False)
        return received(status["payload"], returns)

    async def describe(self, host: str, protocol: str | None = None) -> Json:
        """The actions and feeds that `host` offers us, with their schemas."""
        body = {"host": host, "protocol": protocol}
        return await self._connection.json("POST", "/v1/describe", body)

    async def publish(
        self, feed: str, payload: object, *, topic: str = "", key: str | None = None
    ) -> int:
        """Adds an event to our own `protocol/feed`, and gives its number."""
        body = split(feed, "protocol/feed") | {"topic": topic, "payload": payload}
        return int((await self._store("/v1/publish", body, key))["number"])

    async def erase(
        self, feed: str, number: int, *, topic: str = "", tell: bool = False
    ) -> bool:
        """Deletes an event's payload, if it has one. `tell` tells followers too."""
        body = split(feed, "protocol/feed")
        body |= {"topic": topic, "number": number, "tell": tell}
        return bool((await self._connection.json("POST", "/v1/erase", body))["erased"])

    async def follow(
        self,
        feed: str,
        *,
        topic: str = "",
        after: str | None = None,
        from_start: bool = False,
        skip_expired: bool = False,
        returns: type[T] = UNTYPED,
    ) -> AsyncGenerator[Event[T], None]:
        """The events of `host/protocol/feed`, in order and without end.

        It begins `after` a cursor if there is one, or else at the start or now. Once
        it has begun, it goes on through any time for which either host is down.
        """
        query = split(feed, "host/protocol/feed") | {"topic": topic}
        query["expired"] = "skip" if skip_expired else "stop"
        has_begun, pause = False, 0.05

        async def connect(stack: AsyncExitStack) -> ClientResponse:
            start = "start" if from_start and after is None else None
            params = without_none(query | {"after": after, "from": start})
            opening = self._connection.open("GET", "/v1/follow", params=params)
            return await stack.enter_async_context(opening)

        while True:
            try:
                async with AsyncExitStack() as stack:
                    response = await self._connection.patiently(partial(connect, stack))
                    after = after or response.headers.get("Amorphos-Cursor")
                    # With no place to go on from, a new start could hide a gap.
                    has_begun = from_start or after is not None
                    async for line in lines(response):
                        yield _event(line, returns)
                        after, has_begun, pause = line["cursor"], True, 0.05
            except AmorphosError as error:
                if self._connection.is_closed or not (has_begun and is_passing(error)):
                    raise
                log.warning("following %s again: %s", feed, error)
            await asyncio.sleep(pause)
            pause = min(pause * 2, 5)

    async def sign(
        self,
        type_: str,
        payload: object,
        *,
        for_host: str | None = None,
        expires_in: float | None = None,
    ) -> str:
        """Makes a statement, which any host can check."""
        body = {"type": type_, "payload": payload, "for": for_host}
        body["expires"] = duration(expires_in)
        signed = await self._connection.json("POST", "/v1/sign", body)
        if "warning" in signed:
            log.warning("%s", signed["warning"])
        return str(signed["statement"])

    async def verify(
        self, type_: str, statement: str, *, returns: type[T] = UNTYPED
    ) -> Verified[T]:
        """Gives what a statement says, and raises if it does not hold."""
        body = {"type": type_, "statement": statement}
        said = await self._connection.json("POST", "/v1/verify", body)
        expires = said.get("expires-at")
        return Verified(
            host=said["host"],
            payload=received(said["payload"], returns),
            signed_at=datetime.fromisoformat(said["signed-at"]),
            expires_at=datetime.fromisoformat(expires) if expires else None,
            for_host=said.get("for"),
        )

    async def _store(self, path: str, body: Json, key: str | None) -> Json:
        key = str(uuid.uuid4()) if key is None else key
        # A header would lose the spaces, and so make two keys one.
        if key != key.strip() or not key.isprintable():
            raise Invalid("a key has no control character, and no space at either end")
        try:
            return await self._connection.patiently(
                lambda: self._connection.json("POST", path, body, key=key)
            )
        except AmorphosError as error:
            error.key = key
            raise


def _event(line: Json, shape: type[T]) -> Event[T]:
    return Event(
        number=line["number"],
        payload=received(line["payload"], shape) if "payload" in line else None,
        cursor=line["cursor"],
        erases=line.get("erases"),
        diverged_from=line.get("diverged", {}).get("from"),
        expired_before=line.get("expired", {}).get("first"),
        is_notice=line.get("notice", False),
    )
