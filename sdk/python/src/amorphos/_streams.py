"""Writes a streaming action's items. Its handler is cancelled when the reader has gone."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress

from aiohttp import web

Lines = AsyncGenerator[bytes, None]


async def pour(
    lines: Lines,
    write: Callable[[bytes], Awaitable[None]],
    until_gone: Callable[[], Awaitable[object]],
) -> None:
    async def write_all() -> None:
        with suppress(OSError):
            async with aclosing(lines):
                async for line in lines:
                    await write(line)
                    # Neither the handler nor the write need ever let others run.
                    await asyncio.sleep(0)

    tasks = [asyncio.ensure_future(write_all()), asyncio.ensure_future(until_gone())]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    if not tasks[0].cancelled():
        tasks[0].result()


async def respond(request: web.BaseRequest, lines: Lines) -> web.StreamResponse:
    async def until_gone() -> None:
        # aiohttp tells of it only by cancelling, which would hit other handlers too.
        while request.transport:
            await asyncio.sleep(0.25)

    response = web.StreamResponse()
    await response.prepare(request)
    await pour(lines, response.write, until_gone)
    return response
