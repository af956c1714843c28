"""Federates a released daemon with today's: federate.py RELEASED TODAY.

Every check runs over each connection protocol, with each daemon as the one that dials.
Both run on the configuration that the release's `init` writes.
"""

import json
import os
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

Json = dict[str, Any]

CONNECTIONS = ("phoenix-channel", "https-jwt", "https-token")
PATIENCE = 180
PING = "status/monitor/ping"
POST = "example/repository/post-example"
LIST = "example/repository/list-examples"
WRITE = "journal/pages/write"
JOURNAL = """
[[service]]
protocol = "journal"
version = "1.0.0"
service = "pages"
actions = ["write"]
url = "http://127.0.0.1:{port}/"
durable = true
allow = ["*"]
"""
FEED = """
[[feed]]
protocol = "blog"
name = "posts"
allow = ["*"]
"""


def expect(what: str, got: object, wanted: object) -> None:
    """Fail unless the two are equal."""
    if got != wanted:
        raise AssertionError(f"{what}: got {got!r}, wanted {wanted!r}")


def has_feeds(program: Path) -> bool:
    """The first release has neither feeds nor descriptions."""
    asked = subprocess.run(
        [program, "help", "publish"], capture_output=True, check=False
    )
    return asked.returncode == 0


class Journal(ThreadingHTTPServer):
    """A service that lists what took effect. A payload says how it misbehaves."""

    request_queue_size = 128

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), JournalHandler)
        self.written: list[int] = []
        self.put_off: set[int] = set()


class JournalHandler(BaseHTTPRequestHandler):
    """Takes one request for a `Journal`."""

    server: Journal

    def do_POST(self) -> None:
        """Write the payload's number down, or fail as it says."""
        length = int(self.headers["Content-Length"])
        payload = json.loads(self.rfile.read(length))["payload"]
        number, fault = payload["number"], payload["fault"]
        status, answer = 200, {"number": number}
        if fault == "slow":
            time.sleep(0.3)
        if fault == "busy once" and number not in self.server.put_off:
            self.server.put_off.add(number)
            status, answer = 503, {}
        elif fault == "final":
            status, answer = 422, {}
        else:
            self.server.written.append(number)
        body = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep quiet."""


class Daemon:
    """One host on loopback, with its folder and its journal. `stack` ends it."""

    def __init__(self, program: Path, site: Path, stack: ExitStack) -> None:
        # Bound but not listening, this keeps the port for the daemon across restarts.
        reserved = stack.enter_context(socket.socket())
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        self.port: int = reserved.getsockname()[1]
        self.name = f"localhost:{self.port}"
        self.program = program
        self.folder = site / str(self.port)
        self.folder.mkdir()
        self.address_file = self.folder / "data/admin-address"
        self.token_file = self.folder / "data/admin-token"
        self.log = self.folder / "log"
        self.log.touch()
        self.variables = {"PATH": os.environ["PATH"], "XDG_DATA_HOME": str(site)}
        self.journal = stack.enter_context(Journal())
        threading.Thread(target=self.journal.serve_forever, daemon=True).start()
        stack.callback(self.journal.shutdown)
        self.process: subprocess.Popen[bytes] | None = None
        stack.callback(self.kill)

    def configure(self, released: Path, connection: str, peer: "Daemon") -> None:
        """Write the configuration, with `connection` as the only way to `peer`."""
        subprocess.run(
            [released, "init", self.name],
            cwd=self.folder,
            env=self.variables,
            stdout=subprocess.DEVNULL,
            check=True,
        )
        with (self.folder / "amorphos.toml").open("a") as file:
            file.write(JOURNAL.format(port=self.journal.server_port))
            file.write(FEED if has_feeds(released) else "")
        resolve = f'{{ "{peer.name}" = "127.0.0.1:{peer.port}" }}'
        self.variables["AMORPHOS_FEDERATION_RESOLVE"] = resolve
        self.variables["AMORPHOS_FEDERATION_CONNECTIONS"] = connection

    def start(self) -> None:
        """Start the daemon, and wait until it serves."""
        self.address_file.unlink(missing_ok=True)
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [self.program, "serve"], cwd=self.folder, env=self.variables, stderr=log
            )
        deadline = time.monotonic() + PATIENCE
        files = self.address_file, self.token_file
        while not all(file.exists() and file.read_text().strip() for file in files):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise AssertionError(f"{self.program} did not start")
            time.sleep(0.05)
        self.admin("host")

    def kill(self) -> None:
        """End the daemon as a crash would."""
        if self.process:
            self.process.kill()
            self.process.wait()

    def admin(self, path: str, body: Json | None = None) -> Json:
        """The admin API's reply, whatever its status."""
        address = self.address_file.read_text().strip()
        token = self.token_file.read_text().strip()
        request = urllib.request.Request(
            f"http://{address}/v1/{path}",
            data=None if body is None else json.dumps(body).encode(),
            headers={"Authorization": f"Bearer {token}"},
        )
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            response = opener.open(request, timeout=PATIENCE)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            reply: Json = json.load(response)
        return reply

    def address(self, action: str) -> Json:
        """The fields that address protocol/service/action at this host."""
        parts = zip(("protocol", "service", "action"), action.split("/"), strict=True)
        return {"host": self.name, **dict(parts)}

    def call(self, to: "Daemon", action: str, payload: Json) -> Json:
        """Make a call, and return the admin API's reply."""
        fields = {"payload": payload, "timeout": "60s"}
        return self.admin("call", to.address(action) | fields)

    def send(
        self, to: "Daemon", action: str, payloads: list[Json], key: str | None = None
    ) -> list[str]:
        """Store messages in one commit, and return their ids."""
        fields: Json = {"payloads": payloads} | ({"order-key": key} if key else {})
        ids: list[str] = self.admin("send", to.address(action) | fields)["ids"]
        expect("ids", len(ids), len(payloads))
        return ids

    def outcome(self, message: str) -> Json:
        """Wait for the end of a message."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            status = self.admin(f"messages/{message}?wait=10s")
            if status["state"] != "pending":
                return status
        raise AssertionError(f"a message is still pending: {status}")

    def expect_answered(self, ids: list[str]) -> None:
        """Wait until all of these messages are answered."""
        for message in ids:
            expect("a message's state", self.outcome(message)["state"], "answered")

    def texts(self, at: "Daemon", prefix: str) -> list[str]:
        """The texts in the repository `at` that start with `prefix`, oldest first."""
        texts = self.call(at, LIST, {})["payload"]["texts"]
        return [text for text in texts if text.startswith(prefix)]


def posts(prefix: str, count: int) -> tuple[list[str], list[Json]]:
    """Texts in sorted order, and the payloads that post them."""
    texts = [f"{prefix} {number:03}" for number in range(count)]
    return texts, [{"text": text} for text in texts]


def calls_are_answered(a: Daemon, b: Daemon) -> None:
    """Alone, many at once, large, and with a failure."""

    def echo(payload: Json) -> None:
        expect("an echo", a.call(b, PING, payload), {"payload": payload})

    echo({"text": 'é 漢 😀 "\n', "big": 2**70, "nested": [{"none": None}, 0.1]})
    echo({"text": "x" * 400_000})
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(echo, [{"number": number} for number in range(64)]))
    failure = a.call(b, "status/monitor/missing", {})
    expect("a failure", failure.get("error-code"), "unknown-action")


def sends_take_effect_once(a: Daemon, b: Daemon) -> None:
    """With no order key."""
    texts, payloads = posts("loose", 100)
    a.expect_answered(a.send(b, POST, payloads))
    expect("the texts", sorted(a.texts(b, "loose")), texts)


def sends_keep_their_order(a: Daemon, b: Daemon) -> None:
    """Under two order keys at once."""
    lots = {key: posts(key, 30) for key in ("left", "right")}
    sent = [a.send(b, POST, payloads, key) for key, (_, payloads) in lots.items()]
    for ids, (key, (texts, _)) in zip(sent, lots.items(), strict=True):
        a.expect_answered(ids)
        expect(f"the texts under {key}", a.texts(b, key), texts)


def no_send_overtakes_one_that_is_held_up(a: Daemon, b: Daemon) -> None:
    """A receiver that is quick keeps order by luck, so this one is slow and fails."""
    faults = {0: "slow", 3: "busy once", 6: "final", 8: "slow"}
    payloads = [{"number": n, "fault": faults.get(n)} for n in range(12)]
    outcomes = [a.outcome(message) for message in a.send(b, WRITE, payloads, "key")]
    taken = [n for n in range(12) if n != 6]
    expect("what was put off", b.journal.put_off, {3})
    expect("what took effect", b.journal.written, taken)
    expect("the state after a final failure", outcomes.pop(6)["state"], "dead")
    expect("the answers", [end["payload"]["number"] for end in outcomes], taken)


def a_feed_is_followed(a: Daemon, b: Daemon) -> None:
    """The event is there before the follower comes."""
    payload = {"text": "hello"}
    b.admin("publish", {"protocol": "blog", "feed": "posts", "payload": payload})
    event = a.admin(f"follow?host={b.name}&protocol=blog&feed=posts&from=start&count=1")
    expect(f"the payload of {event}", event.get("payload"), payload)


def a_host_is_described(a: Daemon, b: Daemon) -> None:
    """Its configured service is in what the other is told."""
    description = a.admin("describe", {"host": b.name, "protocol": "journal"})
    expect(f"`write` in {description}", '"write"' in json.dumps(description), True)


def sends_outlast_a_crash_of_the_receiver(a: Daemon, b: Daemon) -> None:
    """It dies with some under way, and more are stored while it is down."""
    texts, payloads = posts("crash", 40)
    ids = a.send(b, POST, payloads[:30], "crash")
    a.expect_answered(ids[:1])
    b.kill()
    ids += a.send(b, POST, payloads[30:], "crash")
    b.start()
    a.expect_answered(ids)
    expect("the texts", a.texts(b, "crash"), texts)


CHECKS: list[Callable[[Daemon, Daemon], None]] = [
    calls_are_answered,
    sends_take_effect_once,
    sends_keep_their_order,
    no_send_overtakes_one_that_is_held_up,
]


@contextmanager
def pair(
    programs: tuple[Path, Path], released: Path, connection: str
) -> Iterator[tuple[Daemon, Daemon]]:
    """Two hosts that have not met. Their logs are shown if anything fails."""
    with ExitStack() as stack:
        site = Path(stack.enter_context(TemporaryDirectory()))
        a, b = (Daemon(program, site, stack) for program in programs)
        try:
            for daemon, peer in (a, b), (b, a):
                daemon.configure(released, connection, peer)
                daemon.start()
            yield a, b
        except Exception:
            for daemon in a, b:
                print(f"-- {daemon.program}\n{daemon.log.read_text()}", file=sys.stderr)
            raise


def main() -> None:
    """Run every check, and stop at the first that fails."""
    released, today = (Path(argument).resolve() for argument in sys.argv[1:])
    orders = {"the release": (released, today), "today's daemon": (today, released)}
    later = [a_feed_is_followed, a_host_is_described] if has_feeds(released) else []
    for connection in CONNECTIONS:
        for dialler, programs in orders.items():
            print(f"{connection}, dialled by {dialler}", flush=True)
            with pair(programs, released, connection) as (a, b):
                for check in CHECKS + later:
                    check(a, b)
                    check(b, a)
                used = [peer["protocol"] for peer in a.admin("peers")["peers"]]
                expect("the connection protocol", used, [connection])
                sends_outlast_a_crash_of_the_receiver(a, b)
    print("the release and today's daemon federate")


if __name__ == "__main__":
    main()
