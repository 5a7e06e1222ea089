"""What commands print: results on stdout, logs and progress on stderr."""

from __future__ import annotations

import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any, Literal, TextIO

from streamqt.labels import printable

_json_streams: list[TextIO] = []  # the real stdout, while `only_json_on_stdout` holds it


def log(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def tell(kind: Literal["note", "warning", "error"], text: str) -> None:
    """Log one line, whatever characters a file's name or its content brought into it."""
    log(printable(f"streamqt: {kind}: {text}", 2000))


def _plain(value: Any) -> Any:
    if hasattr(value, "dtype"):
        if value.dtype.kind == "c":
            return {"real": _plain(value.real), "imag": _plain(value.imag)}
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_json(fields: Mapping[str, Any]) -> None:
    """Print one line of strict JSON: NaN and infinity become null, complex arrays {real, imag}."""
    print(json.dumps(_plain(fields), default=str), file=(_json_streams or [sys.stdout])[0], flush=True)


@contextmanager
def only_json_on_stdout() -> Iterator[None]:
    """Send all but `print_json` to stderr, such as the prints of a user's model."""
    with ExitStack() as undo:
        stream = sys.stdout
        if stream is not None and stream is sys.__stdout__ and sys.__stderr__ is not None:
            # Worker processes and compiled libraries write to the descriptor, and know no `sys.stdout`.
            sys.stdout.flush()
            stream = open(os.dup(1), "w", encoding="ascii")  # noqa: SIM115
            undo.callback(_restore_stdout, stream)
            os.dup2(2, 1)
        _json_streams.append(stream)
        undo.callback(_json_streams.pop)
        with redirect_stdout(sys.stderr):
            yield


def _restore_stdout(copy: TextIO) -> None:
    sys.stdout.flush()
    os.dup2(copy.fileno(), 1)
    with suppress(OSError):  # A closed pipe has been reported by the print that met it.
        copy.close()


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction done: a bar on a terminal, a few lines in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(label), total=1.0)
            yield lambda done: bar.update(task, completed=done)
        return
    last = -math.inf
    finished = False

    def report(done: float) -> None:
        nonlocal last, finished
        if not finished and (done >= 1 or time.monotonic() - last > 2):
            last, finished = time.monotonic(), done >= 1
            log(f"{label}: {done:.0%}")

    yield report
