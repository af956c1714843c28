import asyncio
import os
import signal
import socket
import subprocess
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

import pytest
import uvicorn
from amorphos import AmorphosError, BlockingClient, Client, Failure, Handlers, Host
from amorphos.testing import two_hosts

handlers = Handlers()
running = set()


@dataclass
class Tick:
    tick: int


@handlers.action("clock/face/count", allow=["*"])
async def count(cx, wanted) -> AsyncIterator[Tick]:
    running.add(cx.id)
    try:
        for tick in range(wanted["to"]):
            yield Tick(tick)
        if wanted.get("then") == "fail":
            raise Failure("run-down", "wind it up")
        if wanted.get("then") == "wait":
            await asyncio.Event().wait()
    finally:
        running.remove(cx.id)


@pytest.fixture(params=["own server", "ASGI"])
async def clock(request, name):
    """A client, and the address of the action."""
    if request.param == "own server":
        async with two_hosts(None, handlers) as (a, b):
            yield a, f"{b.name}/clock/face/count"
        return
    listener = socket.create_server(("127.0.0.1", 0))
    url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
    await asyncio.to_thread(subprocess.check_call, ["amorphos", "init", name])
    file = Path("amorphos.toml")
    file.write_text(
        file.read_text() + handlers.configuration(url, token="t", folder=".")
    )
    app = handlers.asgi(Client(), token="t")
    server = uvicorn.Server(uvicorn.Config(app, log_config=None))
    serving = asyncio.create_task(server.serve([listener]))
    async with Host(config=file) as host:
        yield host, f"{name}/clock/face/count"
    server.should_exit = True
    await serving


async def test_items_come_in_order_and_then_the_end_or_the_failure(clock):
    client, to = clock
    ticks = [it.tick async for it in client.stream(to, {"to": 1000}, returns=Tick)]
    assert ticks == list(range(1000))
    items = client.stream(to, {"to": 1, "then": "fail"})
    assert await anext(items) == {"tick": 0}
    with pytest.raises(Failure, match="run-down"):
        await anext(items)
    with BlockingClient(client.data_dir) as blocking:
        items = await asyncio.to_thread(list, blocking.stream(to, {"to": 2}))
    assert items == [{"tick": 0}, {"tick": 1}]
    assert "tick" in str(await client.describe(to.split("/")[0]))


@pytest.mark.parametrize("wanted", [{"to": 1, "then": "wait"}, {"to": 10**12}])
async def test_a_handler_ends_when_its_reader_leaves(clock, until, wanted):
    client, to = clock
    async for _ in client.stream(to, wanted):
        assert running
        break
    await until(lambda: not running)


async def test_a_stream_that_is_cut_off_has_no_clean_end():
    async with two_hosts(None, handlers) as (a, b):
        items = a.stream(f"{b.name}/clock/face/count", {"to": 1, "then": "wait"})
        await anext(items)
        os.kill(a.pid, signal.SIGKILL)
        with pytest.raises(AmorphosError) as caught:
            await anext(items)
        assert not caught.value.safe_to_repeat
