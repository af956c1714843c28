"""Files. Their bytes pass in chunks, and no path ever holds part of one."""

import asyncio
import io
import json
import uuid
from collections.abc import AsyncGenerator, AsyncIterable, Sequence
from contextlib import ExitStack, aclosing
from os import PathLike
from pathlib import Path
from typing import NotRequired
from urllib.parse import quote

from typing_extensions import TypedDict

from ._connection import Connection, encode
from ._payloads import Json


class FileReference(TypedDict):
    """What travels in place of a file. `type` and `name` are only its owner's word."""

    host: str
    id: str
    sha256: str
    bytes: int
    type: NotRequired[str | None]
    name: NotRequired[str | None]


class FileRequests:
    """The part of `Client` that deals with files."""

    _connection: Connection

    async def put_file(
        self,
        source: bytes | str | PathLike[str] | AsyncIterable[bytes],
        *,
        allow: Sequence[str] = (),
        name: str | None = None,
        type: str | None = None,
        keep: str | None = None,
    ) -> FileReference:
        """Stores bytes, or the file at a path, for the hosts in `allow` to read."""
        with ExitStack() as stack:
            data: object = io.BytesIO(source) if isinstance(source, bytes) else source
            if isinstance(source, str | PathLike):
                file = await asyncio.to_thread(io.FileIO, source)
                data = stack.enter_context(io.BufferedReader(file))
                name = name or Path(source).name
            query = [("allow", pattern) for pattern in _patterns(allow)]
            options = {"name": name, "type": type, "keep": keep}
            query += [(key, value) for key, value in options.items() if value]
            async with self._connection.open(
                "POST",
                "/v1/files",
                params=query,
                data=data,
                skip_auto_headers=["Content-Type"],
            ) as response:
                reference: FileReference = json.loads(await response.read())
                return reference

    async def read_file(self, reference: FileReference) -> AsyncGenerator[bytes, None]:
        """Fetches and checks a file, and gives its bytes. It is whole if nothing is raised."""
        data = encode(dict(reference))
        async with self._connection.open(
            "POST", "/v1/files/get", data=data
        ) as response:
            async for chunk in response.content.iter_any():
                yield chunk

    async def get_file(
        self, reference: FileReference, path: str | PathLike[str]
    ) -> None:
        """Fetches and checks a file, and then puts it at `path`."""
        part = Path(path).with_name(f".amorphos-{uuid.uuid4()}")

        async def download() -> None:
            with part.open("wb") as file:
                async with aclosing(self.read_file(reference)) as chunks:
                    async for chunk in chunks:
                        await asyncio.to_thread(file.write, chunk)

        try:
            await self._connection.patiently(download)
            part.replace(path)
        finally:
            part.unlink(missing_ok=True)

    async def allow_file(self, id: str, allow: Sequence[str]) -> None:
        """Replaces the readers of one of our own files."""
        path = f"/v1/files/{quote(id, safe='')}/allow"
        await self._connection.json("POST", path, {"allow": _patterns(allow)})

    async def remove_file(self, id: str) -> None:
        """Removes one of our own files."""
        await self._connection.json("DELETE", f"/v1/files/{quote(id, safe='')}")

    async def list_files(self) -> list[FileReference]:
        """Our own files, oldest first."""
        page: Json = {"next": 0}
        found: list[FileReference] = []
        while page["next"] is not None:
            page = await self._connection.json("GET", f"/v1/files?after={page['next']}")
            found += [file["reference"] for file in page["files"]]
        return found


def _patterns(allow: Sequence[str]) -> list[str]:
    return [allow] if isinstance(allow, str) else list(allow)
