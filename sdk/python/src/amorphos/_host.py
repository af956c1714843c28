"""A whole host: the daemon, and the server that it posts requests to."""

import asyncio
import re
import secrets
import signal
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from os import PathLike
from pathlib import Path
from typing import Self

from aiohttp import web

from . import _settings
from ._client import Client, log
from ._connection import Connection, Location
from ._daemon import Daemon, Hindered
from ._errors import StartError, Unavailable
from ._handlers import Handlers
from ._serving import Responder


class Host(Client):
    """Runs the daemon as a child, and starts it again if it dies.

    Give a loopback `name`, such as `localhost:8443`, or the `config` file of any host.
    """

    name: str
    """As other hosts reach it. With `config`, it is known once the host has started."""
    data_dir: Path
    """Holds its keys and messages. It is known once the host has started."""

    def __init__(
        self,
        name: str | None = None,
        *,
        config: str | PathLike[str] | None = None,
        data_dir: str | PathLike[str] | None = None,
        handlers: Handlers | None = None,
        patience: float = 60,
    ) -> None:
        if (name is None) == (config is None):
            raise ValueError("give either a loopback name or `config`")
        self.name = name or ""
        self.handlers = handlers or Handlers()
        self.action, self.feed = self.handlers.action, self.handlers.feed
        self._config = Path(config).absolute() if config else None
        self._chosen_dir = Path(data_dir).absolute() if data_dir else None
        self._daemon: Daemon | None = None
        self._running: AsyncExitStack | None = None
        self._connection = Connection(self._locate, patience)
        self._connection.is_closed = True

    @property
    def pid(self) -> int | None:
        """The daemon's process id, while it runs."""
        daemon = self._daemon
        return daemon.process.pid if daemon and not daemon.ended.done() else None

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def start(self) -> None:
        """Returns once other hosts can call this one."""
        if self._running:
            raise RuntimeError("this host is started already")
        self._running = running = AsyncExitStack()
        self._connection = Connection(self._locate, self._connection.patience)
        running.push_async_callback(self._connection.close)
        try:
            token = secrets.token_hex(32)
            responder = Responder(self.handlers._actions, self, token)
            server = web.ServerRunner(web.Server(responder.aiohttp), shutdown_timeout=1)
            await server.setup()
            running.push_async_callback(server.cleanup)
            await web.TCPSite(server, "127.0.0.1", 0, backlog=1024).start()
            url = f"http://127.0.0.1:{server.addresses[0][1]}/"
            running.push_async_callback(self._stop_daemon)
            daemon = await self._launch(url, token)
            keeper = asyncio.create_task(self._keep_running(daemon, url, token))
            running.push_async_callback(_cancel, keeper)
            about = await self._connection.patiently(
                lambda: self._connection.json("GET", "/v1/host")
            )
            self.name = about["name"]
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        """Lets the requests that are under way finish, and ends the daemon."""
        running, self._running = self._running, None
        if running:
            await running.aclose()

    async def close(self) -> None:
        await self.stop()

    def run(self, task: Callable[[], Awaitable[object]] | None = None) -> None:
        """Serves until SIGINT or SIGTERM. `task` runs meanwhile; its error ends both."""

        async def serve() -> None:
            main = asyncio.current_task()
            assert main
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, main.cancel)
            async with self:
                if task:
                    await task()
                await asyncio.Event().wait()

        with suppress(asyncio.CancelledError):
            asyncio.run(serve())

    def _locate(self) -> Location:
        if self._daemon is None or self._daemon.ended.done():
            raise Unavailable("the daemon is not running")
        return self._daemon.location

    async def _launch(self, url: str, token: str, tries: int = 5) -> Daemon:
        if self._config:
            settings = _settings.from_file(self._config, self._chosen_dir)
        else:
            own = Path(".amorphos", re.sub(r"[^a-z0-9]+", "-", self.name.lower()))
            self._chosen_dir = self._chosen_dir or own.absolute()
            arguments = self.name, self._chosen_dir
            settings = await asyncio.to_thread(_settings.for_loopback, *arguments)
        self.data_dir = settings.data_dir
        self.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        tables = self.handlers._tables(url, token, self.data_dir / "sdk")
        try:
            self._daemon = await Daemon.start(settings, settings.declaring(tables))
        except Hindered:
            if tries == 1:
                raise
            await asyncio.sleep(0.5)
            return await self._launch(url, token, tries - 1)
        return self._daemon

    async def _keep_running(self, daemon: Daemon, url: str, token: str) -> None:
        pause = 0.05
        while True:
            await asyncio.shield(daemon.ended)
            log.warning("the daemon of %s has ended; starting it again", self.name)
            await asyncio.sleep(pause)
            try:
                daemon, pause = await self._launch(url, token), 0.05
            except (StartError, OSError) as error:
                log.error("cannot start the daemon: %s", error)
                pause = min(pause * 2, 10)

    async def _stop_daemon(self) -> None:
        if self._daemon:
            await self._daemon.stop()


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])
