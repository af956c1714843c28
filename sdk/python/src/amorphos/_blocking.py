"""`Client` for code that is not async. Its requests run on one background thread."""

import asyncio
import os
import threading
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from functools import cache, partial, wraps
from os import PathLike
from typing import Any, Concatenate, ParamSpec, Self, TypedDict, TypeVar, Unpack

from ._client import Client
from ._files import FileReference
from ._payloads import UNTYPED, Event, T, Verified

P = ParamSpec("P")
R = TypeVar("R")

_making = threading.Lock()


@cache
def _loop_of(_pid: int) -> asyncio.AbstractEventLoop:
    """A process that was forked has not got its parent's thread, so it makes one."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="amorphos", daemon=True).start()
    return loop


def _wait(work: Coroutine[Any, Any, R]) -> R:
    with _making:
        loop = _loop_of(os.getpid())
    future = asyncio.run_coroutine_threadsafe(work, loop)
    try:
        return future.result()
    finally:
        future.cancel()


def _blocking(
    method: Callable[Concatenate[Client, P], Coroutine[Any, Any, R]],
) -> Callable[Concatenate["BlockingClient", P], R]:
    @wraps(method)
    def wait(self: "BlockingClient", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return _wait(method(self._client(), *args, **kwargs))

    return wait


def _iterate(items: AsyncGenerator[R, None]) -> Generator[R, None, None]:
    """When `items` is dropped, the loop closes it."""

    async def take() -> R:
        return await anext(items)

    while True:
        try:
            yield _wait(take())
        except StopAsyncIteration:
            return


class _CallOptions(TypedDict, total=False):
    timeout: float | None
    from_service: str | None


class _FollowOptions(TypedDict, total=False):
    topic: str
    after: str | None
    from_start: bool
    skip_expired: bool


class BlockingClient:
    """Has the arguments and methods of `Client`. Threads may share one."""

    def __init__(
        self,
        data_dir: str | PathLike[str] = "data",
        *,
        url: str | None = None,
        token: str | None = None,
        patience: float = 60,
    ) -> None:
        self._new = partial(Client, data_dir, url=url, token=token, patience=patience)
        self._clients = {os.getpid(): self._new()}

    def _client(self) -> Client:
        pid = os.getpid()
        return self._clients.get(pid) or self._clients.setdefault(pid, self._new())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    close = _blocking(Client.close)
    send = _blocking(Client.send)
    describe = _blocking(Client.describe)
    publish = _blocking(Client.publish)
    erase = _blocking(Client.erase)
    sign = _blocking(Client.sign)
    put_file = _blocking(Client.put_file)
    get_file = _blocking(Client.get_file)
    allow_file = _blocking(Client.allow_file)
    remove_file = _blocking(Client.remove_file)
    list_files = _blocking(Client.list_files)

    def read_file(self, reference: FileReference) -> Generator[bytes, None, None]:
        return _iterate(self._client().read_file(reference))

    # The rest are spelt out, since `_blocking` would lose the default of `returns`.

    def call(
        self,
        to: str,
        payload: object = None,
        *,
        returns: type[T] = UNTYPED,
        **options: Unpack[_CallOptions],
    ) -> T:
        return _wait(self._client().call(to, payload, returns=returns, **options))

    def stream(
        self,
        to: str,
        payload: object = None,
        *,
        returns: type[T] = UNTYPED,
        **options: Unpack[_CallOptions],
    ) -> Generator[T, None, None]:
        return _iterate(self._client().stream(to, payload, returns=returns, **options))

    def answer(
        self, id: str, *, returns: type[T] = UNTYPED, timeout: float | None = None
    ) -> T:
        return _wait(self._client().answer(id, returns=returns, timeout=timeout))

    def follow(
        self,
        feed: str,
        *,
        returns: type[T] = UNTYPED,
        **options: Unpack[_FollowOptions],
    ) -> Generator[Event[T], None, None]:
        return _iterate(self._client().follow(feed, returns=returns, **options))

    def verify(
        self, type_: str, statement: str, *, returns: type[T] = UNTYPED
    ) -> Verified[T]:
        return _wait(self._client().verify(type_, statement, returns=returns))
