"""Runs the programs of the SDKs' pages, where .ci/sdk has installed the packages.

A program is a block after its file's name. One that ends in `run()` is a server, and
stays up. Each other must end well, having printed what its comments say.
"""

import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

SDK = Path(__file__).parents[1]
PROGRAM = re.compile(r"`([\w.]+)`:\n\n```(?:python|ts)\n(.*?)```", re.DOTALL)


def programs():
    for page in ["python.md", "typescript.md"]:
        text = (SDK.parent / "docs" / page).read_text()
        found = PROGRAM.findall(text)
        assert len(found) == text.count("```python") + text.count("```ts") > 0
        yield from found


def command(file):
    if file.endswith(".ts"):
        return ["node", file.removesuffix("ts") + "js"]
    return [sys.executable, *(["-m", "pytest"] if "test_" in file else []), file]


def until_it_listens(server, port):
    while server.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.02)
    raise AssertionError(f"{server.args} has ended")


@pytest.mark.timeout(300)
def test_every_program_does_what_its_page_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = dict(programs())
    for file, code in files.items():
        Path(file).write_text(code)
    options = ["--strict", "--skipLibCheck", "--module", "nodenext", "--types", "node"]
    tsc = SDK / "typescript/node_modules/.bin/tsc"
    subprocess.run([tsc, *options, *Path().glob("*.ts")], check=True)
    with ExitStack() as servers:
        for file, code in files.items():
            if re.search(r"\.run\(\);?\n$", code):
                server = servers.enter_context(subprocess.Popen(command(file)))
                servers.callback(server.terminate)
                until_it_listens(server, int(re.search(r"localhost:(\d+)", code)[1]))
                continue
            ended = subprocess.run(
                command(file), stdout=subprocess.PIPE, text=True, check=False
            )
            assert ended.returncode == 0, f"{file}: {ended.stdout}"
            if promised := re.findall(r"(?:#|//) prints (.*)", code):
                assert ended.stdout.splitlines() == promised, file
            if file == "order.ts":
                assert ended.stdout == "{ item: 'tea', for: 'localhost:9443' }\n"
