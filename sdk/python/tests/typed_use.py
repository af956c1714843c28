"""What a type checker must conclude about a program that uses the SDK."""

from dataclasses import dataclass
from typing import assert_type

from amorphos import BlockingClient, Client, Event, Json, Verified


@dataclass
class Order:
    item: str


async def use(client: Client, blocking: BlockingClient) -> None:
    assert_type(await client.call("a/b/c/d"), Json)
    assert_type(await client.call("a/b/c/d", returns=Order), Order)
    assert_type(await anext(client.follow("a/b/c", returns=Order)), Event[Order])
    assert_type(blocking.call("a/b/c/d", returns=Order), Order)
    assert_type(blocking.call("a/b/c/d"), Json)
    assert_type(blocking.verify("a", "b", returns=Order), Verified[Order])
    assert_type(next(blocking.follow("a/b/c", returns=Order)), Event[Order])
    blocking.send("a/b/c/d", order="x")  # type: ignore[call-arg]
