import os
import signal
from pathlib import Path

import pytest
from amorphos import AmorphosError, FileReference, Handlers, NotFound
from amorphos.testing import two_hosts
from pydantic import BaseModel

handlers = Handlers()


class Photo(BaseModel):
    file: FileReference


@handlers.action("album/wall/hang", allow=["*"])
async def hang(cx, photo: Photo):
    return {"bytes": sum([len(chunk) async for chunk in cx.host.read_file(photo.file)])}


async def test_a_file_travels_by_its_reference_from_any_source():
    content = os.urandom(3_000_000)
    Path("a b&c.bin").write_bytes(content)

    async def parts():
        yield content[:5]
        yield content[5:]

    async with two_hosts(None, handlers) as (a, b):
        sources = [content, parts(), b"", "a b&c.bin"]
        files = [await a.put_file(source, allow=[b.name]) for source in sources]
        assert [file["bytes"] for file in files] == [3_000_000, 3_000_000, 0, 3_000_000]
        assert (files[0].get("type"), files[3]["name"]) == (None, "a b&c.bin")
        assert await a.list_files() == files
        photo = {"file": {**files[0], "new": 1}}
        assert await a.call(f"{b.name}/album/wall/hang", photo) == {"bytes": 3_000_000}
        os.kill(b.pid, signal.SIGKILL)
        await b.get_file(files[1], "copy")
        assert Path("copy").read_bytes() == content


async def test_what_fails_leaves_nothing_behind():
    async def broken():
        yield b"part"
        raise KeyError

    async with two_hosts() as (a, b):
        file = await a.put_file(b"secret")
        with pytest.raises(AmorphosError):
            await b.get_file(file, "copy")
        await a.allow_file(file["id"], [b.name])
        with pytest.raises(AmorphosError):
            await b.get_file({**file, "sha256": "0" * 64}, "copy")
        assert os.listdir() == []
        assert [chunk async for chunk in b.read_file(file)] == [b"secret"]
        await a.remove_file(file["id"])
        with pytest.raises(NotFound):
            await a.remove_file(file["id"])
        with pytest.raises(AmorphosError):
            await a.put_file(broken())
        with pytest.raises(FileNotFoundError):
            await a.put_file("missing")
        assert await a.list_files() == []
