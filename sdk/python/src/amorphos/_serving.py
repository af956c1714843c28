"""Answers the daemon's posts. A post says who is calling, so it must show the token."""

import asyncio
import hmac
import inspect
import json
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from contextlib import aclosing
from dataclasses import dataclass
from typing import Any

from aiohttp import web
from pydantic import ValidationError

from . import _streams
from ._client import Client, log
from ._errors import AmorphosError, Failure
from ._payloads import Json, adapter, convert, explain

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
Asgi = Callable[[Message, Receive, Send], Awaitable[None]]

# Each says something about the host that answers with it, so none is passed on.
_STANDARD_CODES = {
    *("forbidden", "internal", "invalid-payload", "overloaded", "too-large"),
    *("unavailable", "unknown-action", "unknown-protocol", "unknown-service"),
}


@dataclass(frozen=True)
class Sender:
    """Who made a request. The daemon has verified `host`."""

    host: str
    protocol: str
    service: str


@dataclass(frozen=True)
class Context:
    """What a handler knows of its request."""

    sender: Sender
    id: str
    """The same in each repeat of a message."""
    action: str
    """`protocol/service/action`"""
    host: Client
    """Makes requests as the host that got this one."""


@dataclass(frozen=True)
class Action:
    handler: Callable[..., Any]
    request: Any
    answer: Any
    schemas: Json
    is_durable: bool

    @property
    def is_stream(self) -> bool:
        return inspect.isasyncgenfunction(self.handler)

    async def lines(self, cx: Context, payload: Any) -> _streams.Lines:
        try:
            async with aclosing(self.handler(cx, payload)) as items:
                async for item in items:
                    yield self.encode(cx, item) + b"\n"
        except Exception as error:  # noqa: BLE001
            yield _failure(cx.action, error) + b"\n"

    async def run(self, cx: Context, payload: Any) -> Any:
        if inspect.iscoroutinefunction(self.handler):
            return await self.handler(cx, payload)
        result = await asyncio.to_thread(self.handler, cx, payload)
        return await result if inspect.isawaitable(result) else result

    def encode(self, cx: Context, answer: Any) -> bytes:
        """The work is done, so a bad answer must not have the request tried again."""
        try:
            answer = {} if answer is None else answer
            return adapter(self.answer).dump_json(answer, by_alias=True)
        except ValueError:
            log.exception("the answer of %s is not JSON", cx.action)
            raise Failure("invalid-answer", "the answer is not JSON") from None


class Responder:
    def __init__(self, actions: Mapping[str, Action], host: Client, token: str) -> None:
        if not token:
            raise ValueError("the token is empty, so anyone could pose as any host")
        self._actions, self._host = actions, host
        self._authorization = f"Bearer {token}".encode()

    async def aiohttp(self, request: web.BaseRequest) -> web.StreamResponse:
        if not self._admits(request.raw_headers):
            return web.Response(status=401)
        status, body = await self._respond(await request.content.read())
        if not isinstance(body, bytes):
            return await _streams.respond(request, body)
        return web.Response(status=status, body=body, content_type="application/json")

    @property
    def asgi(self) -> Asgi:
        # Servers tell the version of ASGI by the kind of callable, and misjudge a method.
        async def application(scope: Message, receive: Receive, send: Send) -> None:
            if scope["type"] == "http":
                await self._serve_asgi(scope, receive, send)

        return application

    async def _serve_asgi(self, scope: Message, receive: Receive, send: Send) -> None:
        body: bytes | _streams.Lines
        status, body = 401, b""
        if self._admits(scope["headers"]):
            parts = [await receive()]
            while parts[-1].get("more_body"):
                parts.append(await receive())
            posted = b"".join(part.get("body", b"") for part in parts)
            status, body = await self._respond(posted)
        headers = [(b"content-type", b"application/json")]
        await send(
            {"type": "http.response.start", "status": status, "headers": headers}
        )
        if not isinstance(body, bytes):
            more = {"type": "http.response.body", "more_body": True}
            await send({**more, "body": b""})
            await _streams.pour(
                body, lambda line: send({**more, "body": line}), receive
            )
            body = b""
        await send({"type": "http.response.body", "body": body})

    def _admits(self, headers: Any) -> bool:
        given = (value for name, value in headers if name.lower() == b"authorization")
        return hmac.compare_digest(next(given, b""), self._authorization)

    async def _respond(self, posted: bytes) -> tuple[int, bytes | _streams.Lines]:
        path = "a request"
        try:
            message = json.loads(posted)
            path = "{protocol}/{service}/{action}".format_map(message)
            if (action := self._actions.get(path)) is None:
                # The daemon's tables may be ahead of this program, so it is not final.
                raise LookupError(
                    "the daemon has this action, but this program has not"
                )
            who = message["sender"]
            sender = Sender(who["host"], who["protocol"], who["service"])
            cx = Context(sender, message["id"], path, self._host)
            try:
                payload = convert(message["payload"], action.request)
            except ValidationError as error:
                raise Failure("invalid-payload", explain(error)) from None
            if action.is_stream:
                return 200, action.lines(cx, payload)
            return 200, action.encode(cx, await action.run(cx, payload))
        except Exception as error:  # noqa: BLE001
            return 500, _failure(path, error)


def _failure(path: str, error: Exception) -> bytes:
    """What the caller may know of an error. The rest goes to the log."""
    if isinstance(error, Failure) and not (
        error._is_received and error.code in _STANDARD_CODES
    ):
        code, reason = error.code, error.reason
    else:
        log.error("the handler of %s failed", path, exc_info=error)
        code, reason = "internal", "the handler failed; the details are in its log"
        if isinstance(error, AmorphosError):
            code = "unavailable"
            reason = f"a request that the handler made failed: {error.kind}"
    return json.dumps({"error-code": code, "error-reason": reason}).encode()
