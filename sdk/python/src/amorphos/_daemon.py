"""One run of the daemon, as a child that cannot outlive this process."""

import asyncio
import os
import signal
import sys
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Self

from ._connection import Connection, Location, locate
from ._errors import AmorphosError, StartError
from ._settings import Settings, program

# The shell becomes the daemon, and leaves a watcher in its process group. Only we can
# write to the watcher's pipe, so that ends when we do, however we end.
_WATCHED = """
exec 3<&0
(read -r _ <&3; kill -s KILL 0) >/dev/null 2>&1 &
exec "$@" 3<&- </dev/null
"""

_IN_USE = "in use by another process"

_pipes: set[int] = set()


def _close_inherited() -> None:
    while _pipes:
        os.close(_pipes.pop())


os.register_at_fork(after_in_child=_close_inherited)


class Hindered(StartError):
    """The daemon was killed as it started, or the one before it has yet to end."""


class Daemon:
    location: Location

    def __init__(self, process: asyncio.subprocess.Process, pipe: int) -> None:
        self.process = process
        self._said: deque[str] = deque(maxlen=20)
        self.ended = asyncio.create_task(self._relay_log(pipe))

    @classmethod
    async def start(cls, settings: Settings, environment: dict[str, str]) -> Self:
        """Returns once the daemon answers."""
        address = settings.data_dir / "admin-address"
        stale = _written_at(address)
        command = [program(), "serve", "--config", str(settings.file)]
        theirs, ours = os.pipe()
        _pipes.add(ours)
        try:
            # In a session of its own it misses Ctrl-C, and we stop it in good order.
            process = await asyncio.create_subprocess_exec(
                *["/bin/sh", "-c", _WATCHED, "amorphos", *command],
                stdin=theirs,
                stderr=asyncio.subprocess.PIPE,
                env=environment,
                start_new_session=True,
            )
        except BaseException:
            _close(ours)
            raise
        finally:
            os.close(theirs)
        daemon = cls(process, ours)
        try:
            while _written_at(address) == stale or not await daemon._answers(settings):
                if daemon.ended.done():
                    said = "".join(daemon._said).strip()
                    was_killed = process.returncode == -signal.SIGKILL
                    kind = Hindered if was_killed or _IN_USE in said else StartError
                    raise kind(said or f"the daemon ended with {process.returncode}")
                await asyncio.sleep(0.01)
        except BaseException:
            await daemon.stop()
            raise
        return daemon

    async def stop(self) -> None:
        """Lets the requests that are under way finish."""
        with suppress(ProcessLookupError):
            self.process.terminate()
        await asyncio.shield(self.ended)

    async def _answers(self, settings: Settings) -> bool:
        connection = Connection(lambda: self.location, patience=0)
        try:
            self.location = locate(settings.data_dir)
            return bool(await connection.json("GET", "/healthz"))
        except AmorphosError:
            return False
        finally:
            await connection.close()

    async def _relay_log(self, pipe: int) -> None:
        assert self.process.stderr
        try:
            while chunk := await self.process.stderr.read(1 << 16):
                self._said.append(chunk.decode(errors="replace"))
                with suppress(OSError, ValueError):
                    sys.stderr.write(self._said[-1])
            await self.process.wait()
        finally:
            _close(pipe)


def _close(pipe: int) -> None:
    _pipes.remove(pipe)
    os.close(pipe)


def _written_at(file: Path) -> int | None:
    return file.stat().st_mtime_ns if file.exists() else None
