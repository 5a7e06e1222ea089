"""What commands print: results on stdout, logs and progress on stderr."""

from __future__ import annotations

import json
import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any


def log(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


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
    print(json.dumps(_plain(fields), default=str), flush=True)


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
