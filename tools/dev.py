"""Run the demo, the checks, the manual or the benchmarks from a fresh clone, with nothing but Python.

    python tools/dev.py demo [options]      watch a simulated state converge
    python tools/dev.py test [pytest args]  ruff, mypy, the import rules, the manual's build and pytest
    python tools/dev.py test --long         the same with the slowest tests too
    python tools/dev.py test --windows      pytest on Windows Python; needs Wine and micromamba
    python tools/dev.py test --lowest       pytest with the oldest libraries that pyproject.toml allows
    python tools/dev.py docs [build]        open the searchable manual; or only write it to build/site
    python tools/dev.py bench [options]     speed beside the peers
    python tools/dev.py run ARGS...         the environment's Python, with every feature installed:
                                            `run -m streamqt --help`, or `run -m tools.paper`

The environment is .venv in the checkout. It is made on first use, and updated when pyproject.toml changes.
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
OLDEST_PYTHON = (3, 11)
# The tools that need more than the product's own features.
TOOL_EXTRAS = {"pytest": "test", "tools.pictures": "test", "tools.tutorial": "test", "tools.soak": "bench"}
SITE = ("--config-file", "tools/site/mkdocs.yml")
# Once, rather than in every test process and service at the same time.
COMPILE = ["-c", "import streamqt; streamqt.Estimator(dim=2).prepare()"]


def python(*arguments: str, cwd: Path | None = ROOT) -> int:
    # pip is spared compiling every module, so those that are used must be cached as they are imported.
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    variables["NO_MKDOCS_2_WARNING"] = "1"  # pyproject.toml holds MkDocs below 2.
    with subprocess.Popen([str(PYTHON), *arguments], cwd=cwd, env=variables) as child:
        while True:
            try:
                return child.wait()
            except KeyboardInterrupt:
                pass  # The child has had the same Ctrl-C, and is stopping.


def install(extra: str) -> None:
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()[:16]
    stamp = ENVIRONMENT / f"installed-{extra or 'core'}-{digest}"
    if stamp.exists() and PYTHON.exists():
        return
    print(f"Installing into {ENVIRONMENT}; this takes a minute or two, once.", file=sys.stderr, flush=True)
    if not PYTHON.exists() or not any(ENVIRONMENT.glob("installed-*")):
        try:
            venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        except (OSError, subprocess.CalledProcessError) as error:
            sys.exit(f"Could not make the environment ({error}). On Debian or Ubuntu, install python3-venv.")
    if python(
        "-m", "pip", "install", "--quiet", "--no-compile", "--editable", f".[{extra}]" if extra else "."
    ):
        sys.exit("The installation failed; pip's reason is above.")
    stamp.touch()


def test_elsewhere(arguments: list[str]) -> int:
    import environments  # Beside this file. It needs Python 3.11, which has been checked by now.

    if {"--windows", "--lowest"} <= set(arguments):
        sys.exit("Give --windows or --lowest, not both.")
    rest = [word for word in arguments if word not in ("--windows", "--lowest", "--long")]
    if "--lowest" in arguments:
        return environments.run_lowest(COMPILE) or environments.run_lowest(["-m", "pytest", "-q", *rest])
    return environments.run_windows(COMPILE) or environments.test_windows(rest)


def test(arguments: list[str]) -> int:
    chosen = [] if "--long" in arguments else ["-m", "not long"]
    arguments = [word for word in arguments if word != "--long"]
    checks = [
        ["-m", "ruff", "check", "."],
        ["-m", "ruff", "format", "--check", "--quiet", "."],
        ["-m", "mypy"],
        ["-c", "from importlinter.cli import lint_imports_command; lint_imports_command()", "--no-cache"],
        ["-m", "mkdocs", "build", *SITE],
    ]
    tests = ["-m", "pytest", "-q", "--numprocesses=2", "--dist=loadfile", *chosen, *arguments]
    with ThreadPoolExecutor(1) as beside:
        compiled = beside.submit(python, *COMPILE)
        failed = [step for step in checks if python(*step)] + [COMPILE] * bool(compiled.result())
    failed += [tests] * bool(python(*tests))
    for step in failed:
        print("Failed: python", *step, file=sys.stderr)
    return 1 if failed else 0


def main(arguments: list[str]) -> int:
    command, options = (arguments[0], arguments[1:]) if arguments else ("", [])
    extras = {
        "demo": "dashboard" if "--dashboard" in options else "",
        "test": "test",
        "docs": "docs",
        "bench": "bench",
        "run": next((TOOL_EXTRAS[word] for word in options if word in TOOL_EXTRAS), "all"),
    }
    if command not in extras:
        print(__doc__, file=sys.stderr)
        return 0 if command in ("-h", "--help") else 2
    if sys.version_info[:2] < OLDEST_PYTHON:
        sys.exit(f"streamqt needs Python 3.11 or later, but this is {sys.version.split()[0]}.")
    if command == "test" and {"--windows", "--lowest"} & set(options):
        return test_elsewhere(options)
    install(extras[command])
    if command == "test":
        return test(options)
    if command == "docs":
        return python("-m", "mkdocs", *(options or ["serve", "--open"]), *SITE)
    if command == "bench":
        return python("-m", "tools.benchmarks", *options)
    if command == "demo":
        return python("-m", "streamqt", "demo", *options, cwd=None)
    # The tools print σ, which a redirected stream on Windows cannot otherwise hold.
    return python("-X", "utf8", *options, cwd=None)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
