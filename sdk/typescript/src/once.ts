// An effect that happens once, in the application's own database. The effect and the record of it
// share a transaction, so a crash keeps both or neither.

import { parse, stringify } from "./json.js";
import type { Context } from "./serving.js";

/** A database of better-sqlite3, libsql or node:sqlite. */
export interface Sqlite {
  prepare(sql: string): { all(...values: string[]): unknown[]; run(...values: string[]): unknown };
}

/** One client of pg. A pool would spread the transaction over its clients. */
export interface Postgres {
  query(sql: string, values: string[]): Promise<{ rows: unknown[] }>;
}

const CREATE = `CREATE TABLE IF NOT EXISTS amorphos_once (
  sender TEXT NOT NULL, action TEXT NOT NULL, reference TEXT NOT NULL, answer TEXT,
  PRIMARY KEY (sender, action, reference))`;
const ROW = "WHERE sender = ? AND action = ? AND reference = ?";

/** A connection has one transaction at a time, so each waits for the one before. */
const latest = new WeakMap<object, Promise<unknown>>();

/**
 * Runs `work` once for this sender, action and reference, and gives its result as JSON carries it.
 * `work` writes through `database`, and does not commit. If it throws, nothing is kept.
 */
export async function once<T>(
  database: Sqlite | Postgres,
  cx: Pick<Context, "sender" | "action">,
  reference: string,
  work: () => T | Promise<T>,
): Promise<T> {
  if ("totalCount" in database) throw new TypeError("give `once` a client from `pool.connect()`, and not the pool");
  const key = [cx.sender.host, cx.action, reference];
  const claim = async () => {
    // A duplicate that is running beside us waits here for our commit.
    await execute(database, "INSERT INTO amorphos_once VALUES (?, ?, ?, NULL) ON CONFLICT DO NOTHING", key);
    const [row] = await execute(database, `SELECT answer FROM amorphos_once ${ROW}`, key);
    let { answer } = row as { answer: string | null };
    if (answer === null) {
      answer = stringify((await work()) ?? {});
      await execute(database, `UPDATE amorphos_once SET answer = ? ${ROW}`, [answer, ...key]);
    }
    return parse(answer) as T;
  };
  const turn = async () => {
    await transaction(database, () => makeTable(database));
    return transaction(database, claim);
  };
  const result = (latest.get(database) ?? Promise.resolve()).then(turn, turn);
  latest.set(database, result);
  return result;
}

async function makeTable(database: Sqlite | Postgres): Promise<void> {
  // PostgreSQL fails one of two sessions that make a table at the same time.
  if (!("prepare" in database)) await execute(database, "SELECT pg_advisory_xact_lock(hashtext('amorphos_once'))");
  await execute(database, CREATE);
}

async function transaction<T>(database: Sqlite | Postgres, work: () => Promise<T>): Promise<T> {
  await execute(database, "prepare" in database ? "BEGIN IMMEDIATE" : "BEGIN");
  try {
    const result = await work();
    await execute(database, "COMMIT");
    return result;
  } catch (error) {
    // The database may have ended the transaction itself.
    await execute(database, "ROLLBACK").catch(() => {});
    throw error;
  }
}

async function execute(database: Sqlite | Postgres, sql: string, values: string[] = []): Promise<unknown[]> {
  if ("prepare" in database) {
    if (sql.startsWith("SELECT")) return database.prepare(sql).all(...values);
    database.prepare(sql).run(...values);
    return [];
  }
  let number = 0;
  const numbered = sql.replace(/\?/g, () => `$${++number}`);
  return (await database.query(numbered, values)).rows;
}
