"""Calls to a Python handler through two hosts, over the same handler called directly.

    python sdk/benchmark.py

Run it where the wheel is installed. The handler has a process of its own. A direct call
is the POST that the daemon would make, to the same kind of server, with the same HTTP
library that the SDK uses. Rounds of the two kinds take turns.
"""

import argparse
import asyncio
import json
import multiprocessing
import statistics
import time
from collections.abc import Awaitable, Callable
from multiprocessing.connection import Connection
from pathlib import Path

import aiohttp
from aiohttp import web
from amorphos import Client, Context, Handlers, Json
from amorphos._serving import Responder
from amorphos.testing import two_hosts
from pydantic import BaseModel

handlers = Handlers()
ORDER = {"item": "tea"}
MESSAGE = {
    "sender": {"host": "localhost", "protocol": "orders", "service": "desk"},
    "id": "1",
    "protocol": "orders",
    "service": "desk",
    "action": "place",
    "payload": ORDER,
}


class Order(BaseModel):
    item: str


@handlers.action("orders/desk/place", allow=["*"])
async def place(cx: Context, order: Order) -> Json:
    return {"item": order.item, "for": cx.sender.host}


def serve(parent: Connection) -> None:
    async def until_told() -> None:
        async with two_hosts(None, handlers) as (caller, desk):
            responder = Responder(handlers._actions, desk, "token")
            server = web.ServerRunner(web.Server(responder.aiohttp))
            await server.setup()
            await web.TCPSite(server, "127.0.0.1", 0).start()
            parent.send((caller.data_dir, desk.name, server.addresses[0][1]))
            await asyncio.to_thread(parent.poll, None)
            await server.cleanup()

    asyncio.run(until_told())


async def rate(call: Callable[[], Awaitable[Json]], at_once: int, span: float) -> float:
    start = time.perf_counter()

    async def repeat() -> int:
        count = 0
        while time.perf_counter() - start < span:
            assert (await call())["item"] == "tea"
            count += 1
        return count

    counts = await asyncio.gather(*(repeat() for _ in range(at_once)))
    return sum(counts) / (time.perf_counter() - start)


async def compare(folder: Path, desk: str, port: int, span: float, rounds: int) -> None:
    session = aiohttp.ClientSession(headers={"Authorization": "Bearer token"})
    async with session, Client(folder) as client:

        async def direct() -> Json:
            async with session.post(f"http://127.0.0.1:{port}/", json=MESSAGE) as reply:
                answer: Json = json.loads(await reply.read())
                return answer

        async def federated() -> Json:
            return await client.call(f"{desk}/orders/desk/place", ORDER)

        print("at once   direct/s   federated/s   ratio: median (lowest to highest)")
        for at_once in (1, 64):
            # The first round only warms up.
            _, *pairs = [
                (
                    await rate(direct, at_once, span),
                    await rate(federated, at_once, span),
                )
                for _ in range(rounds + 1)
            ]
            plain, ours = (statistics.median(side) for side in zip(*pairs, strict=True))
            ratios = sorted(pair[1] / pair[0] for pair in pairs)
            print(
                f"{at_once:7} {plain:10.0f} {ours:13.0f}   "
                f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure calls to a Python handler.")
    parser.add_argument("--seconds", type=float, default=2, help="of each round")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.get_context("spawn").Process(target=serve, args=[theirs])
    server.start()
    theirs.close()
    try:
        folder, desk, port = ours.recv()
        asyncio.run(compare(folder, desk, port, arguments.seconds, arguments.rounds))
    finally:
        ours.close()
        server.join()


if __name__ == "__main__":
    main()
