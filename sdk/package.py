"""Builds the wheel and the npm packages around `amorphos` programs for Linux.

    python3 sdk/package.py --output target/packages target/release/amorphos

Give one program for each processor. It needs npm, and publishes nothing.
"""

import argparse
import base64
import hashlib
import io
import json
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from dataclasses import dataclass
from pathlib import Path

SDK = Path(__file__).parent
ROOT = SDK.parent
WORKSPACE = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]
VERSION = WORKSPACE["package"]["version"]
# By the machine's number in an ELF header: Python's name for it, and Node's.
PROCESSORS = {62: ("x86_64", "x64"), 183: ("aarch64", "arm64")}

Files = dict[str, bytes]


@dataclass
class Program:
    content: bytes
    wheel_tags: list[str]
    cpu: str
    needs_glibc: bool


def read_program(path: Path) -> Program:
    """Takes the platform from the program itself, so it may be for another machine."""
    content = path.read_bytes()
    machine = int.from_bytes(content[18:20], "little")
    if not content.startswith(b"\x7fELF") or machine not in PROCESSORS:
        sys.exit(f"error: {path} is not a program for Linux on x86-64 or ARM64")
    processor, cpu = PROCESSORS[machine]
    glibc = [int(minor) for minor in re.findall(rb"\0GLIBC_2\.(\d+)", content)]
    systems = [f"manylinux_2_{max([17, *glibc])}"] + (
        [] if glibc else ["musllinux_1_1"]
    )
    return Program(content, [f"{it}_{processor}" for it in systems], cpu, bool(glibc))


def gather(folder: Path, pattern: str, under: str) -> Files:
    found = sorted(folder.glob(pattern))
    return {f"{under}{path.name}": path.read_bytes() for path in found}


def mode(name: str) -> int:
    return 0o755 if Path(name).name in ("amorphos", "command.js") else 0o644


def build_wheel(program: Program, output: Path) -> Path:
    project = tomllib.loads((SDK / "python/pyproject.toml").read_text())["project"]
    stem, info = f"amorphos-{VERSION}", f"amorphos-{VERSION}.dist-info"
    metadata = [
        "Metadata-Version: 2.4",
        f"Name: {project['name']}",
        f"Version: {VERSION}",
        f"Summary: {project['description']}",
        f"License-Expression: {project['license']}",
        f"Requires-Python: {project['requires-python']}",
        *(f"Requires-Dist: {each}" for each in project["dependencies"]),
    ]
    wheel = ["Wheel-Version: 1.0", "Generator: amorphos", "Root-Is-Purelib: false"]
    wheel += [f"Tag: py3-none-{tag}" for tag in program.wheel_tags]
    files = {
        **gather(SDK / "python/src/amorphos", "*.py", "amorphos/"),
        "amorphos/py.typed": b"",
        f"{stem}.data/scripts/amorphos": program.content,
        **gather(ROOT, "LICENSE-*", f"{info}/licenses/"),
        f"{info}/METADATA": "\n".join([*metadata, ""]).encode(),
        f"{info}/WHEEL": "\n".join([*wheel, ""]).encode(),
    }
    record = ""
    for name, content in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest())
        record += f"{name},sha256={digest.decode().rstrip('=')},{len(content)}\n"
    files[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()

    path = output / f"{stem}-py3-none-{'.'.join(program.wheel_tags)}.whl"
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (0o100000 | mode(name)) << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return path


def pack(manifest: dict[str, object], files: Files, output: Path) -> Path:
    """Writes an npm package, under the name that `npm pack` would give it."""
    manifest = {**manifest, "version": VERSION}
    files = {**files, **gather(ROOT, "LICENSE-*", "")}
    files["package.json"] = json.dumps(manifest, indent=2).encode()
    stem = str(manifest["name"]).lstrip("@").replace("/", "-")
    path = output / f"{stem}-{VERSION}.tgz"
    with tarfile.open(path, "w:gz", compresslevel=6) as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(f"package/{name}")
            entry.size, entry.mode = len(content), mode(name)
            archive.addfile(entry, io.BytesIO(content))
    return path


def build_npm(programs: list[Program], output: Path) -> list[Path]:
    folder = SDK / "typescript"
    shutil.rmtree(folder / "dist", ignore_errors=True)
    for command in (
        ["ci", "--prefer-offline", "--no-audit", "--no-fund"],
        ["run", "build"],
    ):
        subprocess.run(["npm", *command], cwd=folder, stdout=sys.stderr, check=True)
    manifest = json.loads((folder / "package.json").read_text())
    for key in ("scripts", "devDependencies", "prettier"):
        del manifest[key]
    manifest["optionalDependencies"] = {}
    paths = []
    for program in programs:
        name = f"@amorphos/linux-{program.cpu}"
        manifest["optionalDependencies"][name] = VERSION
        platform = {"name": name, "license": manifest["license"]}
        platform |= {"os": ["linux"], "cpu": [program.cpu]}
        platform |= {"libc": ["glibc"]} if program.needs_glibc else {}
        paths.append(pack(platform, {"amorphos": program.content}, output))
    return [*paths, pack(manifest, gather(folder / "dist", "*", "dist/"), output)]


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the SDKs' packages.")
    parser.add_argument("programs", type=Path, nargs="+", metavar="PROGRAM")
    parser.add_argument("--output", type=Path, default=ROOT / "target/packages")
    arguments = parser.parse_args()
    try:
        programs = [read_program(path) for path in arguments.programs]
        if len({program.cpu for program in programs}) < len(programs):
            sys.exit("error: two programs are for the same processor; give one of them")
        arguments.output.mkdir(parents=True, exist_ok=True)
        paths = [build_wheel(program, arguments.output) for program in programs]
        print(*paths, *build_npm(programs, arguments.output), sep="\n")
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
