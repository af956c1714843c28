import asyncio
import os
import signal
from dataclasses import dataclass
from datetime import date

import amorphos
import pytest
from amorphos import BlockingClient, Client, Context, Failure, Handlers
from amorphos.testing import two_hosts
from pydantic import BaseModel, Field

handlers = Handlers()
handlers.feed("blog/posts", allow=["*"])


class Order(BaseModel, strict=True):
    item: str
    due_on: date | None = Field(None, alias="due-on")


@dataclass
class Receipt:
    item: str
    buyer: str


@handlers.action("shop/desk/place", allow=["*"], durable=True)
async def place(cx: Context, order: Order) -> Receipt:
    """Places an order."""
    if order.item == "gold":
        raise Failure("out-of-stock", "no gold\x1b[2J")
    if order.item == "bug":
        raise KeyError("a secret")
    return Receipt(f"{order.item} {order.due_on or ''}".strip(), cx.sender.host)


@handlers.action("shop/desk/echo", allow=["*"])
def echo(cx, payload):
    return object() if payload.get("spoil") else payload


@handlers.action("shop/desk/relay", allow=["*"])
async def relay(cx, payload):
    return await cx.host.call(payload["to"], payload)


@handlers.action("shop/office/audit")
async def audit(cx, payload) -> None:
    pass


@pytest.fixture
async def hosts():
    async with two_hosts(None, handlers) as pair:
        yield pair


async def code_of(request):
    with pytest.raises(amorphos.AmorphosError) as caught:
        await request
    return caught.value.code


async def test_types_are_read_written_and_described(hosts):
    a, b = hosts
    to = f"{b.name}/shop/desk/place"
    order = Order(**{"item": "tea", "due-on": date(2030, 1, 2)})
    assert await a.call(to, order, returns=Receipt) == Receipt("tea 2030-01-02", a.name)
    assert (await a.call(to, {"item": "jam", "new": 1}, returns=Order)).item == "jam"
    assert await code_of(a.call(to, {"item": 1})) == "invalid-payload"
    with pytest.raises(Failure, match="invalid-payload: due-on"):
        await a.call(to, {"item": "tea", "due-on": "soon"})
    with pytest.raises(amorphos.InvalidAnswer, match="item"):
        await a.call(f"{b.name}/shop/desk/echo", returns=Receipt)
    described = str(await a.describe(b.name, "shop"))
    assert all(part in described for part in ["Places an order.", "due-on", "buyer"])
    assert "audit" not in described


async def test_payloads_arrive_unchanged(hosts):
    a, b = hosts
    payload = {"n": [2**53 + 1, -(10**30)], "none": None, "text": "é\n" * 100_000}
    assert await a.call(f"{b.name}/shop/desk/echo", payload) == payload


async def test_errors_say_whether_a_repeat_is_safe(hosts, name):
    a, b = hosts
    desk = f"{b.name}/shop/desk"
    with pytest.raises(Failure) as failed:
        await a.call(f"{desk}/place", {"item": "gold"})
    assert (failed.value.code, failed.value.safe_to_repeat) == ("out-of-stock", False)
    assert str(failed.value) == r"out-of-stock: no gold\x1b[2J"
    with pytest.raises(amorphos.Unreachable) as unreachable:
        await a.call(f"{name}/shop/desk/place")
    assert unreachable.value.safe_to_repeat
    with pytest.raises(amorphos.TooLarge):
        await a.call(f"{desk}/echo", {"text": "x" * 600_000})
    with pytest.raises(amorphos.Invalid, match="host/protocol/service/action"):
        await a.call("shop/desk/place")
    with pytest.raises(amorphos.NotAllowed):
        async with Client(a.data_dir, token="wrong") as stranger:
            await stranger.call(f"{desk}/echo")


async def test_a_caller_learns_only_what_is_meant_for_it(hosts):
    a, b = hosts
    desk = f"{b.name}/shop/desk"
    with pytest.raises(Failure, match="internal") as failed:
        await a.call(f"{desk}/place", {"item": "bug"})
    assert "secret" not in failed.value.reason
    assert await code_of(a.call(f"{desk}/echo", {"spoil": True})) == "invalid-answer"
    assert await code_of(a.call(f"{b.name}/shop/office/audit")) == "forbidden"
    assert await b.call(f"{b.name}/shop/office/audit") == {}
    for action, code in [("place", "out-of-stock"), ("missing", "unavailable")]:
        relayed = a.call(f"{desk}/relay", {"to": f"{desk}/{action}", "item": "gold"})
        assert await code_of(relayed) == code


async def test_a_send_is_answered_or_dead_and_its_key_counts(hosts):
    a, b = hosts
    to = f"{b.name}/shop/desk/place"
    sent = await a.send(to, {"item": "tea"}, key="clé 1", order_key="k")
    assert await a.send(to, {"item": "tea"}, key="clé 1", order_key="k") == sent
    assert await a.answer(sent, returns=Receipt) == Receipt("tea", a.name)
    assert await code_of(a.send(to, {}, key="clé 1")) == "idempotency-conflict"
    assert await code_of(a.send(to, {}, key="a\r\nb: c")) == "invalid"
    with pytest.raises(amorphos.DeadLetter, match="out-of-stock"):
        await a.answer(await a.send(to, {"item": "gold"}))
    with pytest.raises(amorphos.TimedOut):
        await a.answer(await a.send(to, {"item": "tea"}, after=3600), timeout=0.05)


async def test_publishing_and_following_ride_out_kills(hosts):
    a, b = hosts
    events = a.follow(f"{b.name}/blog/posts", topic="a&b", from_start=True)
    async with Client(b.data_dir) as client:
        for number in range(1, 21):
            post = client.publish("blog/posts", {"n": number}, topic="a&b")
            publishing = asyncio.create_task(post)
            await asyncio.sleep(0.002)
            if number % 5 == 0:
                os.kill((a if number % 10 else b).pid, signal.SIGKILL)
            assert await publishing == number
            event = await anext(events)
            assert (event.number, event.payload) == (number, {"n": number})
    await events.aclose()
    assert await b.erase("blog/posts", 3, topic="a&b", tell=True)
    events = a.follow(f"{b.name}/blog/posts", topic="a&b", after=event.cursor)
    event = await anext(events)
    assert (event.number, event.payload, event.erases) == (21, None, 3)
    await events.aclose()
    assert await code_of(anext(a.follow(f"{b.name}/blog/none"))) == "unknown-feed"


async def test_a_follow_from_now_misses_nothing_before_its_first_event(hosts):
    a, b = hosts
    await b.publish("blog/posts", {"n": 1})
    events = a.follow(f"{b.name}/blog/posts")
    first = asyncio.ensure_future(anext(events))
    while not (await b._connection.json("GET", "/v1/feeds"))["watches"]:
        await asyncio.sleep(0.01)
    await a.call(f"{b.name}/shop/desk/echo")
    os.kill(a.pid, signal.SIGKILL)
    await b.publish("blog/posts", {"n": 2})
    assert (await first).payload == {"n": 2}
    await events.aclose()


async def test_a_statement_is_checked_by_another_host(hosts):
    a, b = hosts
    statement = await a.sign(
        "shop/order", {"item": "tea"}, for_host=b.name, expires_in=600
    )
    said = await b.verify("shop/order", statement, returns=Order)
    assert (said.host, said.payload.item, said.for_host) == (a.name, "tea", b.name)
    assert said.expires_at > said.signed_at
    with pytest.raises(amorphos.AmorphosError):
        await b.verify("shop/refund", statement)


async def test_the_blocking_client_has_every_method(hosts):
    a, b = hosts

    def use():
        with BlockingClient(b.data_dir) as client:
            sent = client.send(f"{b.name}/shop/desk/echo", {"n": 1})
            assert client.answer(sent) == {"n": 1}
            assert client.publish("blog/posts", Order(item="tea")) == 1
            posts = client.follow(
                f"{b.name}/blog/posts", from_start=True, returns=Order
            )
            assert next(posts).payload.item == "tea"
            with pytest.raises(Failure):
                client.call(f"{a.name}/shop/desk/echo")

    await asyncio.to_thread(use)
    assert {n for n in dir(Client) if n[0] != "_"} <= set(dir(BlockingClient))
