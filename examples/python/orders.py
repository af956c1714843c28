"""An Amorphos service and client in Python, with the standard library only.

Add this to the host's amorphos.toml:

    [[service]]
    protocol = "orders"
    version = "1.0.0"
    service = "desk"
    actions = ["place"]
    url = "http://127.0.0.1:9000/amorphos"
    output = "json"
    allow = ["*"]

Then, each in its own host's folder:

    python3 orders.py serve 9000
    python3 orders.py order b.example tea

That waits for the answer. With --send, the order is stored and sent until it is
answered, and its id is printed.
"""

import argparse
import json
import sys
import urllib.error
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

Json = dict[str, Any]


def place(sender: str, order: Json) -> Json:
    """Handle orders/desk/place. The daemon has verified the sender."""
    item = order.get("item")
    if not isinstance(item, str):
        return {"error-code": "invalid-payload", "error-reason": "name an item"}
    print(f"{sender} ordered {item!r}", flush=True)
    return {"status": "ok", "item": item, "for": sender}


class Desk(BaseHTTPRequestHandler):
    """Takes each request from the daemon as a POST."""

    def do_POST(self) -> None:
        """Reply with the answer's payload."""
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        body = json.dumps(place(message["sender"]["host"], message["payload"])).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class AmorphosError(Exception):
    """An error of the admin API; `problem` is its body."""

    def __init__(self, problem: Json) -> None:
        super().__init__(f"{problem['error-code']}: {problem['error-reason']}")
        self.problem = problem


class Amorphos:
    """Makes requests through the daemon whose data-dir is `data`."""

    def __init__(self, data: Path) -> None:
        self._address = (data / "admin-address").read_text().strip()
        self._token = (data / "admin-token").read_text().strip()
        # The token must not go to a proxy that the environment names.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def call(self, to: str, payload: Json) -> Json:
        """Call host/protocol/service/action, and return the answer's payload."""
        answer: Json = self._post("call", to, payload)["payload"]
        return answer

    def send(self, to: str, payload: Json) -> str:
        """Store a request, to be sent until it is answered, and return its id."""
        return str(self._post("send", to, payload)["id"])

    def _post(self, verb: str, to: str, payload: Json) -> Json:
        parts = zip(
            ("host", "protocol", "service", "action"), to.split("/"), strict=True
        )
        request = urllib.request.Request(
            f"http://{self._address}/v1/{verb}",
            data=json.dumps({**dict(parts), "payload": payload}).encode(),
            headers={"Authorization": f"Bearer {self._token}"},
        )
        try:
            with self._opener.open(request, timeout=60) as response:
                reply: Json = json.load(response)
        except urllib.error.HTTPError as error:
            raise AmorphosError(json.load(error)) from None
        return reply


def main() -> None:
    """Serve the desk, or place an order at another host's."""
    parser = argparse.ArgumentParser(description="Serve or place orders.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("serve").add_argument("port", type=int)
    order = commands.add_parser("order")
    order.add_argument("host")
    order.add_argument("item")
    order.add_argument("--send", action="store_true", help="store it, and do not wait")
    order.add_argument("--data-dir", type=Path, default=Path("data"))
    arguments = parser.parse_args()

    if arguments.command == "serve":
        with ThreadingHTTPServer(("127.0.0.1", arguments.port), Desk) as server:
            print(f"serving on port {server.server_port}", flush=True)
            server.serve_forever()
        return
    desk, payload = f"{arguments.host}/orders/desk/place", {"item": arguments.item}
    try:
        amorphos = Amorphos(arguments.data_dir)
        if arguments.send:
            print(amorphos.send(desk, payload))
        else:
            print(json.dumps(amorphos.call(desk, payload)))
    except (AmorphosError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
