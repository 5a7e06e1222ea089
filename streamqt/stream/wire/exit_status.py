"""Make a script fail for an error that is found only as it exits.

Nothing that an exit handler raises changes the status, and `os._exit` would skip the lab's own handlers,
which may be what switches its hardware off. But Python exits with 120 if its last flush of stderr fails.
"""

from __future__ import annotations

import sys
from typing import Any


class _FailingAtExit:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def flush(self) -> None:
        self._stream.flush()
        if sys.is_finalizing():
            raise OSError("samples were not delivered")


def fail_at_exit() -> None:
    if sys.stderr is not None:
        sys.stderr = _FailingAtExit(sys.stderr)
