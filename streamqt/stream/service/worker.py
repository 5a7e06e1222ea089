"""A thread that does one kind of slow work, so that neither the samples nor other work wait for it."""

from __future__ import annotations

import threading
from collections.abc import Callable

from streamqt.estimation.solvers.cancel import Cancelled, cancellable


class Worker:
    """After each `wake`, calls `step` until that returns False for having found nothing to do."""

    def __init__(self, name: str, step: Callable[[], bool], fault: Callable[[Exception], None]) -> None:
        self._step, self._fault = step, fault
        self._woken, self.closed = threading.Event(), threading.Event()
        self.wake = self._woken.set
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def _work(self) -> None:
        with cancellable(self.closed):
            while not self.closed.is_set():
                self._woken.wait()
                self._woken.clear()
                try:
                    while not self.closed.is_set() and self._step():
                        pass
                except Cancelled:
                    return
                except Exception as error:
                    self._fault(error)

    def close(self) -> None:
        """Have the thread end. Nobody waits for it: one step may take seconds, and cannot be broken off."""
        self.closed.set()
        self.wake()
