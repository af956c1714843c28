"""What the daemon is started with. The user's own configuration is never changed."""

import json
import os
import shutil
import subprocess
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from ._errors import StartError
from ._handlers import toml
from ._payloads import Json


@dataclass(frozen=True)
class Settings:
    file: Path
    data_dir: Path
    environment: dict[str, str]

    def declaring(self, tables: Mapping[str, list[Json]]) -> dict[str, str]:
        """The environment, with variables that add `tables` after the file's own."""
        written, variables = read(self.file), dict(self.environment)
        for heading, added in tables.items():
            number = len(written.get(heading, []))
            for table in added:
                prefix = ""
                while not prefix or any(name.startswith(prefix) for name in variables):
                    number += 1
                    prefix = f"AMORPHOS_{heading.upper()}_{number}_"
                for key, value in table.items():
                    text = value if isinstance(value, str) else toml(value)
                    variables[prefix + key.upper()] = text
        return variables


def program() -> str:
    """The daemon that came in this package's wheel, or else one on the path."""
    with suppress(metadata.PackageNotFoundError):
        for file in metadata.files("amorphos") or []:
            if file.name == "amorphos" and Path(file.locate()).is_file():
                return str(file.locate())
    if found := shutil.which("amorphos"):
        return found
    raise StartError("cannot find the program `amorphos`; install this package's wheel")


def read(file: Path) -> Json:
    try:
        data = file.read_bytes()
        text = data.decode(json.detect_encoding(data))
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (OSError, ValueError) as error:
        raise StartError(f"cannot read {file}: {error}") from None


def from_file(file: Path, data_dir: Path | None) -> Settings:
    named = os.environ.get("AMORPHOS_DATA_DIR") or read(file).get("data-dir", "data")
    data_dir = data_dir or file.parent / Path(str(named).rstrip("\r\n")).expanduser()
    return Settings(file, data_dir, {**os.environ, "AMORPHOS_DATA_DIR": str(data_dir)})


def for_loopback(name: str, data_dir: Path) -> Settings:
    """Has `amorphos init` issue a certificate that this user's other hosts trust."""
    file = data_dir / "sdk" / "amorphos.toml"
    shutil.rmtree(file.parent, ignore_errors=True)
    # A test must not reach the database that the variables name for production.
    environment = {
        key: value
        for key, value in os.environ.items()
        if not key.startswith("AMORPHOS_") or key.startswith("AMORPHOS_LOG_")
    }
    data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    command = [program(), "init", "--config", str(file), "--", name]
    made = subprocess.run(command, env=environment, capture_output=True, check=False)
    if made.returncode != 0:
        raise StartError(made.stderr.decode(errors="replace").strip())
    if not file.with_name("cert.pem").exists():
        raise StartError(
            f"{name} is not a loopback name, so it needs a certificate; run "
            f'`amorphos init {name}`, and use Host(config="amorphos.toml")'
        )
    written = read(file)
    kept = {
        "name": written["name"],
        "listen": written["listen"],
        "data-dir": "..",
        **{f"tls.{key}": value for key, value in written["tls"].items()},
        "federation.allow-networks": written["federation"]["allow-networks"],
        "log.level": "warn",
    }
    file.write_text("".join(f"{key} = {toml(value)}\n" for key, value in kept.items()))
    return Settings(file, data_dir, environment)
