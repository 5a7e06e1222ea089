"""The two other places where the tests run: Windows Python under Wine, and the oldest libraries allowed.

`tools/dev.py` calls this with nothing but the standard library at hand. Each environment is a folder of
build/, made on first use and filled again when pyproject.toml changes. uv fills them, since pip would choose
the dependencies of this system and not those of Windows.
"""

from __future__ import annotations

import hashlib
import os
import re
import select
import shutil
import struct
import subprocess
import sys
import tomllib
import venv
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUILD = ROOT / "build"
PYTHON = "Scripts/python.exe" if os.name == "nt" else "bin/python"
# Later releases need a function of Windows that Wine 8 does not have.
WINDOWS_PYTHON = "3.11"


def _step(*command: str | Path, env: dict[str, str] | None = None) -> None:
    if subprocess.run(command, cwd=ROOT, env=env, stdin=subprocess.DEVNULL).returncode:
        sys.exit(f"This failed, for the reason above: {' '.join(map(str, command))}")


def _install(*options: str | Path) -> None:
    """The project and its `test` extra."""
    host = BUILD / "uv"
    if not (host / PYTHON).with_stem("uv").exists():
        venv.create(host, with_pip=True, symlinks=os.name != "nt")
        _step(host / PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "uv")
    _step(host / PYTHON, "-m", "uv", "pip", "install", "--quiet", "--editable", ".[test]", *options)


def _ready(name: str, fill: Callable[[Path], None]) -> Path:
    folder = BUILD / name
    stamp, digest = folder / "filled", hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).digest()
    if not stamp.exists() or stamp.read_bytes() != digest:
        print(f"Installing into {folder}; this takes a few minutes, once.", file=sys.stderr, flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        fill(folder)
        stamp.write_bytes(digest)
    return folder


def _variables(folder: Path) -> dict[str, str]:
    """Compiled kernels are kept apart, or each environment would evict those of the others."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    return kept | {"NUMBA_CACHE_DIR": str(folder / "kernels")}


def lower_bounds() -> list[str]:
    """Every "name>=version" of pyproject.toml, as "name==version"."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lists = [project["dependencies"], *project["optional-dependencies"].values()]
    bounds = (re.match(r"([\w.-]+)[^;]*?>=([\w.]+)", line) for lines in lists for line in lines)
    return sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound})


def _fill_lowest(folder: Path) -> None:
    venv.create(folder, symlinks=os.name != "nt")
    (folder / "bounds.txt").write_text("\n".join(lower_bounds()), encoding="utf-8")
    _install("--python", folder / PYTHON, "--constraints", folder / "bounds.txt")


def run_lowest(arguments: list[str]) -> int:
    """Run Python with each library that has a lower bound at exactly that version."""
    folder = _ready("lowest", _fill_lowest)
    print("With", ", ".join(lower_bounds()), flush=True)
    return subprocess.run([folder / PYTHON, *arguments], cwd=ROOT, env=_variables(folder)).returncode


def _on_drive_z(path: Path) -> str:
    """Wine shows the host's files as Z:."""
    return "Z:" + str(path).replace("/", "\\")


def _wine_variables(folder: Path) -> dict[str, str]:
    return _variables(folder) | {
        "NUMBA_CACHE_DIR": _on_drive_z(folder / "kernels"),
        "WINEPREFIX": str(folder / "prefix"),
        "WINEDEBUG": "-all",
        # Microsoft's C runtime comes with conda-forge's Python, and Wine's stand-in would hide its ways with
        # files. With .NET and the HTML engine off, a new prefix does not offer to download them, and
        # with no debugger a crash ends the run and does not hang it.
        "WINEDLLOVERRIDES": "ucrtbase=native,builtin;mscoree=;mshtml=;winedbg.exe=",
        "MPLBACKEND": "agg",  # Tk crashes Wine.
    }


def _forwarding_dll(name: bytes, target: bytes) -> bytes:
    """A 64-bit DLL with no code, whose one export is another DLL's function."""
    page = 0x1000  # The headers fill one page, and the table of exports another.
    tables, text = page + 40, page + 50
    exports = struct.pack("<12x7I", text, 1, 1, 1, tables, tables + 4, tables + 8)
    exports += struct.pack("<IIH", text + len(name) + 1, text, 0) + name + b"\0" + target + b"\0"
    head = struct.pack("<2s58xI4s", b"MZ", 64, b"PE")
    head += struct.pack("<HH12xHH", 0x8664, 1, 240, 0x2022)  # x86-64, one section, a DLL
    head += struct.pack("<H22xQII8xH6xII4xH38xI", 0x20B, 0x1_8000_0000, page, page, 6, 2 * page, page, 2, 16)
    head += struct.pack("<II120x", page, len(exports))
    head += struct.pack("<8s4I12xI", b".edata", page, page, page, page, 0x4000_0040)  # readable data
    return head.ljust(page, b"\0") + exports.ljust(page, b"\0")


def _fill_windows(folder: Path) -> None:
    home = folder / "python"
    if not (home / "python.exe").exists():
        source = ("--override-channels", "--channel=conda-forge", "--platform=win-64")
        _step(
            "micromamba", "create", "--yes", "--quiet", "--prefix", home, *source, f"python={WINDOWS_PYTHON}"
        )
    _step("wine", "winecfg", "-v", "win10", env=_wine_variables(folder))
    # Libraries in Rust, such as Clarabel, take random bytes from a DLL that Wine 8 lacks. An older call of
    # Windows does the same, with the same arguments.
    if not (dll := folder / "prefix/drive_c/windows/system32/bcryptprimitives.dll").exists():
        dll.write_bytes(_forwarding_dll(b"ProcessPrng", b"advapi32.SystemFunction036"))
    packages = home / "Lib" / "site-packages"
    _install("--target", packages, "--python-platform=windows", f"--python-version={WINDOWS_PYTHON}")
    # The editable install names the checkout with no drive, which fails once a test has moved to C:.
    (packages / "checkout.pth").write_text(_on_drive_z(ROOT), encoding="utf-8")


def run_windows(arguments: list[str]) -> int:
    """Run Windows Python under Wine."""
    if missing := [program for program in ("wine", "wineserver", "micromamba") if not shutil.which(program)]:
        sys.exit(f"--windows needs {' and '.join(missing)} on PATH. On Windows itself, leave the flag out.")
    folder = _ready("windows", _fill_windows)
    command = ["wine", str(folder / "python" / "python.exe"), "-u", *arguments]
    # Under Wine, Python cannot start with a file for a standard stream, so all three are pipes.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=ROOT, env=_wine_variables(folder), **pipes) as child:
        child.stdin.close()
        # Wine's own services inherit the pipe and may outlive Python, so its end is not waited for.
        while (ready := select.select([child.stdout], [], [], 0.5)[0]) or child.poll() is None:
            if ready:
                if not (output := child.stdout.read1()):
                    break
                print(output.decode("cp1252", "replace"), end="", flush=True)
    subprocess.run(["wineserver", "--kill"], env=_wine_variables(folder))
    return child.returncode


def test_windows(arguments: list[str]) -> int:
    """Run pytest under Wine: on the tests that are named, or else on all, a few at a time.

    Once Wine 8 has lost track of a closed socket it spins until its server is stopped, so each file that has
    many connections starts afresh.
    """
    tests, groups = ROOT / "tests", [[]]
    if not any((ROOT / word.partition("::")[0]).exists() for word in arguments):
        folders = {path for path in tests.iterdir() if any(path.rglob("test_*.py"))} - {tests / "stream"}
        groups = [[path] for path in sorted([*folders, *tests.glob("stream/test_*.py")])]
        groups.append(sorted(tests.glob("test_*.py")))
    failed = []
    for group in groups:
        names = [path.relative_to(ROOT).as_posix() for path in group]
        print(*names, flush=True)
        # 5 is pytest's code for a group in which -k or -m chose nothing.
        if run_windows(["-m", "pytest", "-q", *names, *arguments]) not in (0, 5 if names else 0):
            failed += names or arguments
    print(f"Failed under Wine: {' '.join(failed)}" if failed else "All passed under Wine.")
    return 1 if failed else 0
