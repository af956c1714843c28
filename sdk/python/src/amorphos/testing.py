"""Real hosts for an application's tests, which leave nothing behind."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from ._handlers import Handlers
from ._host import Host

__all__ = ["two_hosts"]


@asynccontextmanager
async def two_hosts(
    first: Handlers | None = None, second: Handlers | None = None
) -> AsyncIterator[tuple[Host, Host]]:
    """Starts two hosts on free ports, with these handlers and empty databases."""
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="amorphos-")))
        a = Host(_reserve(stack), data_dir=folder / "a", handlers=first)
        b = Host(_reserve(stack), data_dir=folder / "b", handlers=second)
        stack.push_async_callback(lambda: asyncio.gather(a.stop(), b.stop()))
        for error in await asyncio.gather(a.start(), b.start(), return_exceptions=True):
            if error:
                raise error
        yield a, b


def _reserve(stack: AsyncExitStack) -> str:
    """A port that is bound but not listened on is given to nobody who asks for any."""
    held = stack.enter_context(socket.socket())
    held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    held.bind(("127.0.0.1", 0))
    return f"localhost:{held.getsockname()[1]}"
