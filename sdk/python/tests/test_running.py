import asyncio
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import aiohttp
import amorphos
import pytest
import uvicorn
from amorphos import Client, Handlers, Host, StartError

SERVER = """
import os, sys, time, amorphos
host = amorphos.Host(sys.argv[1])

async def begin():
    if (child := os.fork()) == 0:
        sys.stdin.read()
        os._exit(0)
    print(host.pid, flush=True)

host.run(begin)
"""


async def whoami(cx, payload):
    return {"host": cx.sender.host}


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
async def test_the_daemon_ends_with_a_program_that_has_forked(name, until, number):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    program = await asyncio.to_thread(
        subprocess.Popen, [sys.executable, "-c", SERVER, name], **pipes
    )
    with program:
        daemon = int(program.stdout.readline())
        assert is_running(daemon)
        program.send_signal(number)
        await until(lambda: not is_running(daemon))
        assert program.wait() == (-number if number == signal.SIGKILL else 0)


async def test_a_stop_lets_a_running_handler_finish(name):
    host, entered = Host(name), asyncio.Event()

    @host.action("a/b/slow")
    async def slow(cx, payload):
        entered.set()
        await asyncio.sleep(0.2)
        return {"done": True}

    async with host:
        call = asyncio.create_task(host.call(f"{name}/a/b/slow"))
        await entered.wait()
    assert await call == {"done": True}
    with pytest.raises(amorphos.Unavailable, match="not started"):
        await host.send(f"{name}/a/b/slow")
    async with host:
        assert await host.call(f"{name}/a/b/slow") == {"done": True}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
async def test_a_configuration_keeps_its_own_services(name, encoding):
    file = Path("a b/amorphos.toml")
    await asyncio.to_thread(
        subprocess.check_call, ["amorphos", "init", name, "--config", file]
    )
    text = file.read_text().replace('"data"', '"élan"')
    text += """[[service]]
        protocol = "a"
        version = "1.0.0"
        service = "file"
        actions = ["say"]
        command = ["echo", '{"from": "file"}']"""
    file.write_text(text, encoding, newline="\r\n")
    host = Host(config=file)
    host.action("a/code/whoami")(whoami)
    async with host:
        assert (host.name, host.data_dir.name) == (name, "élan")
        assert await host.call(f"{name}/a/file/say") == {"from": "file"}
        assert await host.call(f"{name}/a/code/whoami") == {"host": name}


async def test_a_start_that_fails_says_why(name):
    misnamed = Host(name)
    misnamed.action("a/b/Not_a_name")(whoami)
    for host, why in [
        (Host("a.example"), "not a loopback name"),
        (Host("no name"), "no name"),
        (Host(config="missing.toml"), "missing.toml"),
        (misnamed, "Not_a_name"),
    ]:
        with pytest.raises(StartError, match=why):
            await host.start()
    async with Host(name) as first:
        with pytest.raises(StartError, match="in use"):
            await Host(name).start()
        assert await first.call(f"{name}/status/monitor/ping", {"n": 1}) == {"n": 1}
        with pytest.raises(RuntimeError, match="before the host starts"):
            first.action("a/b/late")(whoami)


def test_no_action_gets_a_wider_allow_than_its_own():
    handlers = Handlers()
    handlers.action("a/b/open", allow=["*"])(whoami)
    with pytest.raises(ValueError, match="differ in `allow`"):
        handlers.action("a/b/closed")(whoami)


async def test_a_client_gives_up_on_a_daemon_that_has_stopped(name):
    async with Host(name) as host:
        pass
    async with Client(host.data_dir, patience=0.1) as client:
        with pytest.raises(amorphos.Unavailable) as caught:
            await client.send(f"{name}/a/b/c")
    assert caught.value.safe_to_repeat and caught.value.key


async def test_handlers_are_mounted_in_an_asgi_server(name, until):
    handlers = Handlers()
    handlers.action("a/b/whoami")(whoami)
    listener = socket.create_server(("127.0.0.1", 0))
    url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
    await asyncio.to_thread(subprocess.check_call, ["amorphos", "init", name])
    file = Path("amorphos.toml")
    tables = handlers.configuration(url, token="secret", folder="schemas")
    file.write_text(file.read_text() + tables)
    async with Host(config=file), Client() as client:
        app = handlers.asgi(client, token="secret")
        server = uvicorn.Server(uvicorn.Config(app, log_config=None))
        serving = asyncio.create_task(server.serve([listener]))
        await until(lambda: server.started)
        large = {"text": "x" * 400_000}
        assert await client.call(f"{name}/a/b/whoami", large) == {"host": name}
        async with aiohttp.ClientSession() as session:
            for headers in [{}, {"Authorization": "Bearer secre"}]:
                assert (await session.post(url, headers=headers)).status == 401
        server.should_exit = True
        await serving


async def test_a_hosts_own_server_refuses_a_post_without_the_token(name):
    host = Host(name)
    host.action("a/b/whoami")(whoami)
    async with host, aiohttp.ClientSession() as session:
        variables = Path(f"/proc/{host.pid}/environ").read_text().split("\0")
        url = dict(it.split("=", 1) for it in variables if it)["AMORPHOS_SERVICE_1_URL"]
        assert (await session.post(url)).status == 401


async def test_a_loopback_host_ignores_the_variables_of_another(name, monkeypatch):
    monkeypatch.setenv("AMORPHOS_DATA_DIR", "production")
    async with Host(name):
        assert os.listdir() == [".amorphos"]
