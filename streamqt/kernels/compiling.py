"""The first start, when the kernels are compiled: saying so, and sharing the work with other processes.

The notices go to the logger `streamqt.compiling`, which prints them on stderr unless logging is set up
otherwise. Nothing here imports numba, so that commands with no kernels stay quick.
"""

from __future__ import annotations

import logging
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# A module that compiles the common kernels when it is run as `python -m MODULE K`, from its Kth group on.
_WARM_UP = "streamqt.estimation.warmup"
_MOST_PROCESSES = 2
_NOTICE_S = 5.0
_logger = logging.getLogger("streamqt.compiling")


def _spare_cores() -> int:
    return (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1) - 1


class Compilation:
    """What this process has compiled. `jit` reports to it, under numba's own lock."""

    def __init__(self, first_notice_s: float = 1.5) -> None:
        self.kernels: set[object] = set()
        self.cached = True
        self._ready: set[object] = set()
        self._spent_s, self._due_s = 0.0, first_notice_s
        self._told = False
        self._depth, self._since = 0, 0.0
        self._sharing = False
        self._others: list[subprocess.Popen[bytes]] = []

    def loaded(self, kernel: object) -> None:
        self._ready.add(kernel)

    def began(self) -> None:
        if not self._depth:
            self._since = time.monotonic()
        self._depth += 1
        if self._sharing and self.cached and not self._others:
            self._start_others()

    def ended(self, kernel: object) -> None:
        now = time.monotonic()
        self._depth, self._spent_s, self._since = self._depth - 1, self._spent_s + now - self._since, now
        self.loaded(kernel)
        if self._spent_s < self._due_s:
            return
        remark = ""
        if not self._told:
            remark = " (once after an installation, for about a minute; later starts take seconds)"
            if not self.cached:
                remark = " (at every start, since no cache folder is writable: set NUMBA_CACHE_DIR to one)"
        self._due_s, self._told = self._spent_s + _NOTICE_S, True
        done = f"{len(self._ready)} of at most {len(self.kernels)} kernels after {self._spent_s:.0f} s"
        _logger.warning("streamqt: compiling: %s%s", done, remark)

    def _start_others(self) -> None:
        """numba compiles on one core, but finds in its cache what another process has just put there."""
        self._sharing = False
        # Inside another program, such as MATLAB, the executable is not Python.
        if not Path(sys.executable or "").name.lower().startswith("python"):
            return
        search = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, [os.getenv("PYTHONPATH")])])
        environment, nowhere = {**os.environ, "PYTHONPATH": search}, subprocess.DEVNULL
        with suppress(OSError):
            for group in range(min(_spare_cores(), _MOST_PROCESSES)):
                words = [sys.executable, "-P", "-m", _WARM_UP, str(group)]
                other = subprocess.Popen(
                    words, stdin=nowhere, stdout=nowhere, stderr=nowhere, env=environment
                )
                self._others.append(other)

    @contextmanager
    def shared(self) -> Iterator[None]:
        """If anything has to be compiled in this block, let the spare cores compile too until it ends."""
        self._sharing = True
        try:
            yield
        finally:
            self._sharing, others, self._others = False, self._others, []
            for other in others:
                other.kill()
                other.wait()


COMPILATION = Compilation()
