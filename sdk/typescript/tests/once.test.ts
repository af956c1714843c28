import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { type TestContext, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { type Postgres, type Sqlite, once } from "amorphos";
import Database from "libsql";
import pg from "pg";

interface Connection {
  db: Sqlite | Postgres;
  run: (sql: string) => Promise<unknown[]>;
}

const context = (host: string) => ({ sender: { host, protocol: "a", service: "b" }, action: "a/b/c" });

async function sqlite(): Promise<Connection[]> {
  const db = new Database(":memory:");
  db.exec("CREATE TABLE effects (n INTEGER)");
  return [{ db, run: async (sql) => db.prepare(sql).all() }];
}

/** The server is the one that the variables PG* lead to. */
async function postgres(t: TestContext): Promise<Connection[]> {
  const schema = `s${randomBytes(8).toString("hex")}`;
  const clients = [0, 1, 2].map(() => new pg.Client({ options: `-c search_path=${schema}` }));
  t.after(() => Promise.all(clients.map((client) => client.end())));
  await Promise.all(clients.map((client) => client.connect()));
  await clients[0]?.query(`CREATE SCHEMA ${schema}; CREATE TABLE effects (n INTEGER)`);
  return clients.map((db) => ({ db, run: async (sql) => (await db.query<object>(sql)).rows }));
}

function attempt({ db, run }: Connection, n: number, host = "a.example") {
  return once(db, context(host), "it's ? 100%", async () => {
    await run(`INSERT INTO effects VALUES (${n}) RETURNING n`);
    await sleep(5);
    if (n < 0) throw new RangeError();
    return { n };
  });
}

for (const connect of [sqlite, postgres]) {
  test(`on ${connect.name}, duplicates at the same time share one effect`, async (t) => {
    const all = await connect(t);
    const answers = await Promise.all([...all, ...all, ...all].map((connection, n) => attempt(connection, n)));
    for (const answer of answers) assert.deepEqual(await all[0]?.run("SELECT n FROM effects"), [answer]);
  });

  test(`on ${connect.name}, a failure keeps nothing, and senders are apart`, async (t) => {
    const [first] = await connect(t);
    assert.ok(first);
    await assert.rejects(attempt(first, -1), RangeError);
    const answers = [await attempt(first, 2), await attempt(first, 3, "b.example")];
    assert.deepEqual(answers, [{ n: 2 }, { n: 3 }]);
    assert.deepEqual(await first.run("SELECT n FROM effects ORDER BY n"), answers);
  });
}

test("a pool is refused", async () => {
  await assert.rejects(once(new pg.Pool(), context("a.example"), "1", Object), /not the pool/);
});
