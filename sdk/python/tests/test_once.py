import sqlite3
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest
from amorphos import Context, Sender, once


def context(host):
    return Context(Sender(host, "a", "b"), "id", "a/b/c", None)


@pytest.fixture(params=["sqlite", "postgres"])
def connect(request):
    """PostgreSQL is the one that the variables PG* lead to."""
    schema = f"s{uuid.uuid4().hex}"

    def connect():
        if request.param == "sqlite":
            return closing(sqlite3.connect("app.db", timeout=60))
        return closing(psycopg.connect(options=f"-c search_path={schema}"))

    with connect() as db:
        if request.param == "postgres":
            db.execute(f"CREATE SCHEMA {schema}")
        db.execute("CREATE TABLE effects (n INTEGER)")
        db.commit()
    return connect


def effects(connect):
    with connect() as db:
        return [row[0] for row in db.execute("SELECT n FROM effects ORDER BY n")]


def attempt(connect, number, host="a.example", fails=False):
    with connect() as db:

        def work():
            db.execute(f"INSERT INTO effects VALUES ({number})")
            if fails:
                raise KeyError
            return {"n": number}

        return once(db, context(host), "it's ? 100%", work)["n"]


def test_duplicates_at_the_same_time_share_one_effect(connect):
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda number: attempt(connect, number), range(8)))
    assert answers == effects(connect) * 8


def test_a_failure_keeps_nothing_and_senders_are_apart(connect):
    with pytest.raises(KeyError):
        attempt(connect, 1, fails=True)
    assert [attempt(connect, 2), attempt(connect, 3, "b.example")] == [2, 3]
    assert effects(connect) == [2, 3]


def test_a_connection_in_a_transaction_is_refused(connect):
    with connect() as db, pytest.raises(RuntimeError, match="idle"):
        db.execute("INSERT INTO effects VALUES (1)")
        once(db, context("a.example"), "1", dict)
