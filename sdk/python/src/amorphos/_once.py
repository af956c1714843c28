"""An effect that happens once, in the application's own database.

The effect and the record of it share a transaction, so a crash keeps both or neither.
"""

import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pydantic_core import to_json

from ._payloads import UNTYPED, T, convert
from ._serving import Context

_CREATE = """CREATE TABLE IF NOT EXISTS amorphos_once (
    sender TEXT NOT NULL, action TEXT NOT NULL, reference TEXT NOT NULL, answer TEXT,
    PRIMARY KEY (sender, action, reference))"""
_CLAIM = "INSERT INTO amorphos_once VALUES (?, ?, ?, NULL) ON CONFLICT DO NOTHING"
_ROW = "WHERE sender = ? AND action = ? AND reference = ?"


def once(
    database: Any,
    cx: Context,
    reference: str,
    work: Callable[[], object],
    *,
    returns: type[T] = UNTYPED,
) -> T:
    """Runs `work` once for this sender, action and reference, and gives its result.

    `database` is a connection of sqlite3 or psycopg 3 that is not in a transaction.
    `work` writes through it, and does not commit. If `work` raises, nothing is kept.
    """
    mark = "?" if isinstance(database, sqlite3.Connection) else "%s"
    key = (cx.sender.host, cx.action, reference)

    def execute(sql: str, *values: str) -> Any:
        return database.execute(sql.replace("?", mark), (*values, *key))

    _make_table(database)
    with _transaction(database):
        # A duplicate that is running beside us waits here for our commit.
        if execute(_CLAIM).rowcount:
            result = work()
            answer = to_json({} if result is None else result, by_alias=True).decode()
            execute(f"UPDATE amorphos_once SET answer = ? {_ROW}", answer)
        else:
            row = execute(f"SELECT answer FROM amorphos_once {_ROW}").fetchone()
            answer = row["answer"] if isinstance(row, dict) else row[0]
        value: T = convert(json.loads(answer), returns)
        return value


def _make_table(database: Any) -> None:
    with _transaction(database):
        if not isinstance(database, sqlite3.Connection):
            # PostgreSQL fails one of two sessions that make a table at the same time.
            database.execute("SELECT pg_advisory_xact_lock(hashtext('amorphos_once'))")
        database.execute(_CREATE)


@contextmanager
def _transaction(database: Any) -> Iterator[None]:
    is_sqlite = isinstance(database, sqlite3.Connection)
    if database.in_transaction if is_sqlite else database.info.transaction_status:
        raise RuntimeError("`once` must commit, so give it a connection that is idle")
    if not is_sqlite:
        with database.transaction():
            yield
        return
    database.execute("BEGIN IMMEDIATE")
    try:
        yield
        database.execute("COMMIT")
    finally:
        if database.in_transaction:
            database.execute("ROLLBACK")
