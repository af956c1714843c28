"""An application's actions and feeds, and the daemon's tables that declare them."""

import inspect
import json
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, get_args, get_type_hints

from ._client import Client, duration, split
from ._connection import without_none
from ._payloads import UNTYPED, Json, adapter
from ._serving import Action, Asgi, Responder

F = TypeVar("F", bound=Callable[..., Any])


class Handlers:
    """Actions and feeds, apart from any host that serves them."""

    def __init__(self) -> None:
        self._actions: dict[str, Action] = {}
        self._services: dict[str, Json] = {}
        self._feeds: list[Json] = []
        self._is_declared = False

    def action(
        self,
        path: str,
        *,
        allow: Sequence[str] = (),
        durable: bool = False,
        version: str = "1.0.0",
        timeout: float | None = None,
    ) -> Callable[[F], F]:
        """Serves `protocol/service/action` with a function of `(cx, payload)`.

        An async generator makes a streaming action.

        `allow` lists the other hosts that may call it. The actions of one service have
        the same `allow`, `version` and `timeout`, and are all durable if one is.
        """
        table = split(path, "protocol/service/action")
        del table["action"]
        table |= {"allow": _hosts(allow), "version": version}
        table["timeout"] = duration(timeout)

        def declare(handler: F) -> F:
            self._check_open(path)
            if path in self._actions:
                raise ValueError(f"{path} has a handler already")
            service = path.rpartition("/")[0]
            for key, value in self._services.setdefault(service, table).items():
                if value != table[key]:
                    raise ValueError(
                        f"the actions of {service} differ in `{key}`; give them the "
                        f"same, or move {path} to a service of its own"
                    )
            self._actions[path] = _read(path, handler, durable)
            return handler

        return declare

    def feed(
        self, path: str, *, allow: Sequence[str] = (), keep: str | int | None = None
    ) -> None:
        """Declares `protocol/name`. `keep` is an age, a size or a number of events."""
        self._check_open(path)
        table = split(path, "protocol/name") | {"allow": _hosts(allow), "keep": keep}
        self._feeds.append(without_none(table))

    def asgi(self, client: Client, *, token: str) -> Asgi:
        """An ASGI application that answers the daemon, which must show `token`."""
        return Responder(self._actions, client, token).asgi

    def configuration(
        self, url: str, *, token: str, folder: str | PathLike[str]
    ) -> str:
        """The TOML that leads a daemon to `url`. The schemas are written to `folder`."""
        lines = []
        for heading, tables in self._tables(url, token, Path(folder)).items():
            for table in tables:
                lines.append(f"\n[[{heading}]]\n")
                lines += [f"{key} = {toml(value)}\n" for key, value in table.items()]
        return "".join(lines)

    def _check_open(self, path: str) -> None:
        if self._is_declared:
            raise RuntimeError(f"declare {path} before the host starts")

    def _tables(self, url: str, token: str, folder: Path) -> dict[str, list[Json]]:
        self._is_declared = True
        folder.mkdir(parents=True, exist_ok=True)
        services = []
        for service, table in self._services.items():
            actions = {
                path.removeprefix(f"{service}/"): action
                for path, action in self._actions.items()
                if path.startswith(f"{service}/")
            }
            file = folder.absolute() / f"{service.replace('/', '.')}.json"
            file.write_text(json.dumps({n: a.schemas for n, a in actions.items()}))
            more = {
                "actions": list(actions),
                "streams": [n for n, a in actions.items() if a.is_stream] or None,
                "durable": any(action.is_durable for action in actions.values()),
                "url": url,
                "token": token,
                "output": "json",
                "schemas": str(file),
            }
            services.append(without_none(table | more))
        return {"service": services, "feed": self._feeds}


def toml(value: object) -> str:
    """Text, numbers and lists of them are spelt in TOML as in JSON."""
    return json.dumps(value, ensure_ascii=False)


def _hosts(allow: Sequence[str]) -> list[str]:
    return [allow] if isinstance(allow, str) else sorted(allow)


def _read(path: str, handler: Callable[..., Any], is_durable: bool) -> Action:
    """Takes an action's types and summary from its function."""
    parameters = list(inspect.signature(handler).parameters)
    if len(parameters) != 2:
        raise TypeError(f"the handler of {path} must take (cx, payload)")
    hints = get_type_hints(handler, include_extras=True)
    request, answer = hints.get(parameters[1], UNTYPED), hints.get("return", UNTYPED)
    answer = UNTYPED if answer is type(None) else answer
    if inspect.isgeneratorfunction(handler):
        raise TypeError(f"the handler of {path} streams, so it must be `async def`")
    if inspect.isasyncgenfunction(handler):
        answer = next(iter(get_args(answer)), UNTYPED)
    schemas = {
        "request": adapter(request).json_schema(mode="validation"),
        "answer": adapter(answer).json_schema(mode="serialization"),
        "summary": (inspect.getdoc(handler) or "").split("\n\n")[0] or None,
    }
    return Action(handler, request, answer, without_none(schemas), is_durable)
