// A supplier that ships each order exactly once, however often it is killed.
//
//     node supplier.js localhost:9443
//
// It takes orders from ../../python/examples/shop.py, and confirms each.

import { Host, once } from "amorphos";
import Database from "libsql";
import { z } from "zod";

const host = new Host(process.argv[2] ?? "localhost:9443");
const db = new Database("supplier.db");
db.exec(`
  PRAGMA busy_timeout = 30000;
  PRAGMA journal_mode = WAL;
  CREATE TABLE IF NOT EXISTS parcels (parcel INTEGER PRIMARY KEY, shop TEXT, number INTEGER, item TEXT);
`);
const ship = db.prepare("INSERT INTO parcels (shop, number, item) VALUES (?, ?, ?)");

const Order = z.object({ number: z.int(), item: z.string() });

host.action("orders/supplier/place", { allow: ["*"], durable: true, request: Order }, async (cx, order) => {
  const shop = cx.sender.host;
  const { parcel } = await once(db, cx, String(order.number), () => ({
    parcel: ship.run(shop, order.number, order.item).lastInsertRowid,
  }));
  // After a crash here the order comes again, gets the same parcel, and repeats this under the same key.
  await cx.host.send(`${shop}/orders/shop/confirm`, { order: order.number, parcel }, { key: `parcel-${parcel}` });
  return { parcel };
});

await host.run();
