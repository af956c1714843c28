"""HTTP to the admin API. Whatever goes wrong becomes an `AmorphosError`."""

import asyncio
import fcntl
import json
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from weakref import WeakSet

import aiohttp
from pydantic_core import to_json

from ._errors import AmorphosError, TimedOut, Unavailable, from_problem
from ._payloads import Json

R = TypeVar("R")

# The daemon takes 1,024 connections, and closes one that is idle for 10 s.
_AT_ONCE = 256
_IDLE_SECONDS = 2
# The daemon keeps each request's own timeout. This is for one that hangs.
_SILENCE_SECONDS = 60


class Location(NamedTuple):
    url: str
    token: str


def locate(data_dir: Path, token: str | None = None) -> Location:
    """Where the daemon is now. After a crash its port may be a stranger's."""
    try:
        with open(data_dir / "admin-address.lock", "rb") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                if address := (data_dir / "admin-address").read_text().strip():
                    token = token or (data_dir / "admin-token").read_text().strip()
                    return Location(f"http://{address}", token)
    except OSError as error:
        raise Unavailable(f"cannot find the daemon: {error}") from None
    raise Unavailable(f"no daemon is running in {data_dir}; run `amorphos serve`")


def locator(data_dir: Path, token: str | None) -> Callable[[], Location]:
    """Looks ten times a second at most, which spares a busy client the cost."""
    found = lru_cache(1)(lambda _tick: locate(data_dir, token))
    return lambda: found(int(time.monotonic() * 10))


def without_none(fields: Json) -> Json:
    return {key: value for key, value in fields.items() if value is not None}


class Connection:
    def __init__(self, find: Callable[[], Location], patience: float) -> None:
        self.find = find
        self.patience = patience
        self.is_closed = False
        self._session: aiohttp.ClientSession | None = None
        self._places = asyncio.Semaphore(_AT_ONCE)
        self._responses: WeakSet[aiohttp.ClientResponse] = WeakSet()

    async def close(self) -> None:
        self.is_closed = True
        session, self._session = self._session, None
        # An iterator that was left half-way still holds its response.
        for response in list(self._responses):
            response.close()
        if session:
            await session.close()

    @asynccontextmanager
    async def open(
        self, method: str, path: str, headers: Json | None = None, **options: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """A successful response, whose body is yet to be read."""
        if self.is_closed:
            raise Unavailable("this client is closed, or its host is not started")
        url, token = self.find()
        if self._session is None:
            pool = aiohttp.TCPConnector(limit=0, keepalive_timeout=_IDLE_SECONDS)
            forever = aiohttp.ClientTimeout()
            self._session = aiohttp.ClientSession(connector=pool, timeout=forever)
        headers = {"Authorization": f"Bearer {token}", **without_none(headers or {})}
        try:
            async with self._session.request(
                method, url + path, headers=headers, allow_redirects=False, **options
            ) as response:
                if response.status >= 300:
                    raise _refusal(url, response.status, await response.read())
                self._responses.add(response)
                yield response
        except aiohttp.ClientConnectorError as error:
            raise Unavailable(f"cannot reach the daemon: {error}") from None
        except aiohttp.ClientError as error:
            reason = f"the connection to the daemon broke: {error}"
            raise Unavailable(reason, safe_to_repeat=False) from None

    async def json(
        self,
        method: str,
        path: str,
        body: Json | None = None,
        *,
        key: str | None = None,
        wait: float | None = None,
    ) -> Json:
        """One request, which the daemon may take `wait` seconds over."""
        data = None if body is None else encode(body)
        headers = {"Idempotency-Key": key}
        # A GET here is a long wait, which must not keep a place from others.
        place = nullcontext() if method == "GET" else self._places
        try:
            async with (
                place,
                asyncio.timeout((wait or 0) + _SILENCE_SECONDS),
                self.open(method, path, headers, data=data) as response,
            ):
                reply: Json = json.loads(await response.read())
                return reply
        except TimeoutError:
            raise TimedOut("the daemon is silent", safe_to_repeat=False) from None

    async def patiently(self, attempt: Callable[[], Awaitable[R]]) -> R:
        """Repeats what is safe to repeat, while the daemon is down."""
        deadline, pause = time.monotonic() + self.patience, 0.02
        is_untouched = True
        while True:
            try:
                return await attempt()
            except AmorphosError as error:
                is_untouched &= error.safe_to_repeat
                error.safe_to_repeat = is_untouched
                is_over = self.is_closed or time.monotonic() >= deadline
                if is_over or not isinstance(error, Unavailable):
                    raise
            await asyncio.sleep(pause)
            pause = min(pause * 2, 0.5)


def encode(body: Json) -> bytes:
    return to_json(without_none(body), by_alias=True)


def _refusal(url: str, status: int, body: bytes) -> AmorphosError:
    try:
        return from_problem(json.loads(body))
    except (ValueError, KeyError, TypeError):
        reason = f"{url} answered {status}, and not as the admin API does"
        return Unavailable(reason, safe_to_repeat=False)


async def lines(response: aiohttp.ClientResponse) -> AsyncIterator[Json]:
    """Each whole line of a body. One that holds an error is raised."""
    rest = b""
    async for chunk in response.content.iter_any():
        *whole, rest = (rest + chunk).split(b"\n")
        for line in map(json.loads, whole):
            if "error" in line:
                raise from_problem(line["error"])
            yield line
