"""A shop that places orders exactly once, however often it is killed.

    python shop.py localhost:8443 localhost:9443 100

It orders from ../../typescript/examples/supplier.ts, which confirms each order.
"""

import sqlite3
import sys
from contextlib import closing

from amorphos import Context, Host, Json, once
from pydantic import BaseModel

name, supplier, count = sys.argv[1:]
host = Host(name)


def connect() -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect("shop.db", timeout=30))


class Confirmation(BaseModel):
    order: int
    parcel: int


@host.action("orders/shop/confirm", allow=[supplier], durable=True)
def confirm(cx: Context, news: Confirmation) -> Json:
    """Notes the parcel that an order comes in."""
    with connect() as db:

        def note() -> None:
            db.execute("INSERT INTO parcels VALUES (?, ?)", (news.order, news.parcel))

        return once(db, cx, str(news.order), note)


async def place_orders() -> None:
    with connect() as db:
        unsent = db.execute("SELECT number, item FROM orders WHERE NOT sent").fetchall()
        for number, item in unsent:
            # After a crash between these two steps, the key makes the repeat harmless.
            order, key = {"number": number, "item": item}, f"order-{number}"
            await host.send(f"{supplier}/orders/supplier/place", order, key=key)
            with db:
                db.execute("UPDATE orders SET sent = 1 WHERE number = ?", (number,))


with connect() as db, db:
    db.executescript("""
        PRAGMA journal_mode = WAL;
        CREATE TABLE IF NOT EXISTS orders (number INTEGER PRIMARY KEY, item, sent);
        CREATE TABLE IF NOT EXISTS parcels (number INTEGER, parcel INTEGER);
    """)
    wanted = [(number,) for number in range(1, int(count) + 1)]
    db.executemany("INSERT OR IGNORE INTO orders VALUES (?, 'tea', 0)", wanted)

host.run(place_orders)
