"""The two examples exchange ORDERS orders while they and their daemons are killed.

Neither has a unique index on its effects, so a repeat would show as a second row.
"""

import os
import random
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import pytest

ORDERS = int(os.environ.get("ORDERS", "300"))
KILLS = max(8, ORDERS // 100)
SHOP = Path(__file__).parents[1] / "python/examples/shop.py"
SUPPLIER = Path("build/examples/supplier.js").absolute()


class Program:
    def __init__(self, *command):
        self.command = command
        self.process = subprocess.Popen(command)

    def kill(self):
        assert self.process.poll() is None, f"{self.command} ended by itself"
        self.process.kill()
        self.process.wait()
        self.process = subprocess.Popen(self.command)
        return True

    def kill_daemon(self):
        for file in Path(f"/proc/{self.process.pid}/task").glob("*/children"):
            with suppress(OSError):
                for child in file.read_text().split():
                    if "\0serve\0" in Path(f"/proc/{child}/cmdline").read_text():
                        os.kill(int(child), signal.SIGKILL)
                        return True
        return False


def rows(file, sql):
    try:
        with closing(sqlite3.connect(f"file:{file}?mode=ro", uri=True)) as db:
            return db.execute(sql).fetchall()
    except sqlite3.OperationalError:
        return []


def count(file):
    return sum(row[0] for row in rows(file, "SELECT count(*) FROM parcels"))


@pytest.fixture
def names():
    with socket.socket() as first, socket.socket() as second:
        for held in (first, second):
            held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            held.bind(("127.0.0.1", 0))
        yield [f"localhost:{held.getsockname()[1]}" for held in (first, second)]


@pytest.mark.timeout(180 + ORDERS // 4)
def test_each_order_takes_effect_once(tmp_path, monkeypatch, names):
    monkeypatch.chdir(tmp_path)
    supplier = Program("node", SUPPLIER, names[1])
    shop = Program(sys.executable, SHOP, *names, str(ORDERS))

    def until(condition):
        while not condition():
            assert (shop.process.poll(), supplier.process.poll()) == (None, None)
            time.sleep(0.005)

    try:
        kills = [shop.kill, shop.kill_daemon, supplier.kill, supplier.kill_daemon]
        kills *= KILLS // 4
        random.shuffle(kills)
        # Kills follow progress, so they fall amid the work on a machine of any speed.
        moments = sorted(random.sample(range(1, 2 * ORDERS * 9 // 10), len(kills)))
        for moment, kill in zip(moments, kills, strict=True):
            until(lambda at=moment: count("shop.db") + count("supplier.db") >= at)
            until(kill)
        until(lambda: count("shop.db") >= ORDERS)

        # A repeat that still waits in an outbox must have its chance to do harm.
        until(lambda: rows("shop.db", "SELECT min(sent) FROM orders") == [(1,)])
        for name in names:
            until(lambda name=name: outbox(name) == [])
    finally:
        for program in (shop, supplier):
            program.process.terminate()
            program.process.wait()

    shipped = rows("supplier.db", "SELECT number, parcel FROM parcels")
    assert Counter(number for number, _ in shipped) == Counter(range(1, ORDERS + 1))
    assert sorted(rows("shop.db", "SELECT * FROM parcels")) == sorted(shipped)


def outbox(name):
    file = f".amorphos/{name.replace(':', '-')}/sdk/amorphos.toml"
    command = ["amorphos", "outbox", "list", "--json", "--config", file]
    listed = subprocess.run(command, capture_output=True, text=True, check=False)
    return listed.stdout.splitlines() if listed.returncode == 0 else None
