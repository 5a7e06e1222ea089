"""Gets a producer's frames to the service, whatever becomes of the connection, or says which did not arrive.

Each frame is kept until a receipt shows that its shot has a final estimate. When the connection breaks, the
socket is thrown away with its queue, and all that is kept goes out on a new one, in the first order. So a
shot always meets the operators that it was sent after. ZeroMQ must not reconnect by itself: its queue would
overtake the frames that were lost in flight.
"""

from __future__ import annotations

import atexit
import math
import multiprocessing
import multiprocessing.util
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import zmq

from streamqt.sampling import Spans
from streamqt.stream.wire import limits, receipts
from streamqt.stream.wire.exit_status import fail_at_exit
from streamqt.stream.wire.messages import VERSION, packer
from streamqt.stream.wire.receipts import Receipt
from streamqt.stream.wire.sockets import LOG, Connection, Patience, ServiceError, readable, stirred

_TICK_S = 0.05
# An attempt to connect that shows no sign of life is made afresh after this long.
_RETRY_S = 3.0
_MOST_UNSENT = 1000
_OVERHEAD_BYTES = 160
# A frame's count, its shot, the indices that it covers if it holds operators for every shot, and the frame.
Entry = tuple[int, int | None, tuple[int, int] | None, bytes]


def _shots(entries: list[Entry]) -> str:
    spans = Spans()
    for shot in {entry[1] for entry in entries}:
        if shot is not None:
            spans.add(shot, shot + 1)
    pairs = list(zip(spans.edges[::2], spans.edges[1::2], strict=True))
    names = [f"{low} to {stop - 1}" if stop > low + 1 else str(low) for low, stop in pairs[:8]]
    if not names:
        return "the operators"
    word = "shot" if len(names) == 1 and names[0].isdigit() else "shots"
    return f"{word} {', '.join(names)}{' and more' if len(pairs) > 8 else ''}"


class Sender(Connection):
    """A thread of its own reads receipts and sends again, since the caller may be waiting for a result."""

    def __init__(self, endpoint: str, key: str | Path | None, timeout_s: float | None) -> None:
        options: dict[int, int] = {zmq.XPUB_NODROP: 1, zmq.XPUB_VERBOSE: 1, zmq.RECONNECT_IVL: -1}
        super().__init__(endpoint, key, zmq.XPUB, options)
        self.timeout_s = timeout_s
        self._token, self._count, self._process = os.urandom(receipts.TOKEN_BYTES), 0, os.getpid()
        self._pack = packer()
        self._kept: deque[Entry] = deque()
        self._kept_bytes = 0
        # Operators for every shot from before the oldest kept frame, in their order.
        self._shared: dict[tuple[int, int], Entry] = {}
        self._unsent: deque[bytes] = deque()
        self._receipt = Receipt()
        # Unfinished shots whose first frames had to be forgotten, for room.
        self._cut: set[int | None] = set()
        # Of this connection: the service has subscribed, and has offered receipts.
        self._listening = self._offered = False
        self._ticked_at, self._sent_earlier = time.perf_counter(), 0
        self._hurry_until = math.inf
        self._lock, self._closed, self.orphaned = threading.RLock(), threading.Event(), False
        try:
            self._until(lambda: self._listening, timeout_s, lambda: "no service listened at")
        except BaseException:
            super().close()
            raise
        threading.Thread(target=self._keep, name="streamqt producer", daemon=True).start()
        atexit.register(self._at_exit)
        # A forked worker ends without running atexit.
        worker = multiprocessing.parent_process() is not None
        self._finalizer = multiprocessing.util.Finalize(None, self.leave, exitpriority=0) if worker else None

    def post(
        self, topic: bytes, fields: dict[str, Any], shot: int | None, covers: tuple[int, int] | None = None
    ) -> None:
        """Send a message. If this raises ServiceTimeout, the message is not sent, then or later."""
        with self._lock:
            if self._closed.is_set():
                raise ServiceError("the producer is closed")
            if self._unsent or self._kept_bytes > limits.RESEND_BYTES:
                self._until(self._has_room, self.timeout_s, self._untaken_at)
            count = self._count + 1
            frame = topic + self._pack(
                {"v": VERSION, **fields, "serial": receipts.serial(self._token, count)}
            )
            self._count = count
            self._kept.append((count, shot, covers, frame))
            self._kept_bytes += len(frame) + _OVERHEAD_BYTES
            if self._unsent or not (self._listening and self._send(frame)):
                self._unsent.append(frame)

    def _send(self, frame: bytes) -> bool:
        try:
            zmq.backend.Socket.send(self._socket, frame, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _has_room(self) -> bool:
        """Only while there is no service to hold the caller back do frames queue here."""
        most = 1 if self._listening else _MOST_UNSENT
        return len(self._unsent) < most and self._kept_bytes <= limits.RESEND_BYTES

    def _tend(self) -> None:
        """Read what the service has said, mend the connection, and send what is waiting."""
        self._watch()
        while readable(self._socket):
            message = self._socket.recv()
            if message == b"\1" + receipts.OFFER:
                self._offered = True
            elif message.startswith(b"\1\xff"):
                self._receipt = Receipt.read(message[1:], self._token) or self._receipt
            elif message.startswith(b"\1") and not self._listening:
                self._listening, self._receipt, self._sent_earlier = True, Receipt(), 0
        self._forget()
        now = time.perf_counter()
        if self._link == "down" and self._listening:
            self._start_over()
        if now - self._ticked_at > (_RETRY_S if self._link == "trying" else _TICK_S):
            self._ticked_at = now
            if self._link in ("down", "trying") and not self._listening:
                self._reconnect()
            elif self._listening and not (self._offered or self._unsent):
                # A service without receipts that is still there has presumably got what left a tick ago.
                self._receipt, self._sent_earlier = Receipt(self._sent_earlier), self._count
        while self._unsent and self._listening and self._send(self._unsent[0]):
            self._unsent.popleft()

    def _forget(self) -> None:
        kept, receipt = self._kept, self._receipt
        while kept and kept[0][0] <= receipt.taken:
            if receipt.holds(kept[0][1]):
                if self._kept_bytes <= limits.RESEND_BYTES:
                    return
                self._cut = {kept[0][1], *filter(receipt.holds, self._cut)}
            entry = kept.popleft()
            self._kept_bytes -= len(entry[3]) + _OVERHEAD_BYTES
            if entry[2] is not None:
                self._shared.pop(entry[2], None)
                self._shared[entry[2]] = entry

    def _start_over(self) -> None:
        """Queue all that a service which knows nothing would need."""
        receipt = self._receipt
        if not self._offered:
            LOG.warning(
                f"streamqt: warning: the service at {self.endpoint} went away. It is too old to give "
                "receipts, so shots that were on their way to it may be lost"
            )
        elif not receipt.safe and (large := [*filter(receipt.holds, self._cut)]):
            LOG.warning(
                f"streamqt: warning: the service at {self.endpoint} went away with no journal, and the "
                f"beginning of shot {large[0]} was too long ago to be sent again"
            )
        needed = [e for e in self._kept if e[0] > receipt.taken or e[1] is None or receipt.holds(e[1])]
        self._unsent = deque(receipts.repeated(entry[3]) for entry in (*self._shared.values(), *needed))
        self._kept, self._kept_bytes = deque(needed), sum(len(e[3]) + _OVERHEAD_BYTES for e in needed)
        self._listening = self._offered = False
        self._cut.clear()

    def _until(self, done: Callable[[], bool], timeout_s: float | None, what: Callable[[], str]) -> None:
        """Any progress renews the time-out."""
        patience, progress = Patience(self.endpoint, timeout_s), None
        while True:
            self._tend()
            if done():
                return
            if progress != (progress := (self._receipt.taken, len(self._unsent))):
                patience.renew()
            starting = self._link == "up" and not self._listening
            if patience.spent(starting) or time.perf_counter() > self._hurry_until:
                raise self._silence(what(), timeout_s)
            # With XPUB_NODROP a poll for room would return at once.
            if self._unsent and self._listening:
                stirred(self._socket)
            else:
                self._socket.poll(10)

    def _untaken_at(self) -> str:
        untaken = [entry for entry in self._kept if entry[0] > self._receipt.taken]
        return f"{_shots(untaken)} may be lost: no more messages were taken at"

    def _keep(self) -> None:
        while not self._closed.wait(0 if (pressed := self._unsent and self._listening) else _TICK_S):
            # Windows would round so short a wait on the event up to 15.6 ms, but does not a sleep.
            time.sleep(0.002 if pressed else 0)
            if self.orphaned:
                self.leave()
                return
            with self._lock:
                if not self._closed.is_set():
                    self._tend()

    def _delivered(self) -> bool:
        if self._listening and not self._offered:
            return not self._unsent
        return not self._kept or self._kept[-1][0] <= self._receipt.taken

    def finish(self, timeout_s: float | None) -> None:
        """Wait until the service has taken in all that was sent, and close. Raises ServiceTimeout."""
        with self._lock:
            if self._closed.is_set():
                return
            try:
                self._tend()
                if not self._listening and self._delivered() and not self._receipt.safe:
                    self._await_successor()
                self._until(self._delivered, timeout_s, self._untaken_at)
                if self._listening and not self._offered:
                    self._linger(timeout_s)
            finally:
                self._closed.set()
                atexit.unregister(self._at_exit)
                if self._finalizer:
                    self._finalizer.cancel()
                super().close()
                self._kept.clear()
                self._shared.clear()
                self._unsent.clear()

    def _await_successor(self) -> None:
        """For shots that a service took in and died with. It may have finished them, so this only warns."""
        if held := [entry for entry in self._kept if self._receipt.holds(entry[1])]:
            try:
                self._until(lambda: self._listening, 0.5, str)
            except ServiceError:
                LOG.warning(
                    f"streamqt: warning: the service at {self.endpoint} went away with no journal, "
                    f"and may not have finished {_shots(held)}"
                )

    def _linger(self, timeout_s: float | None) -> None:
        """Without receipts, all that can be known is that the messages have left this process."""
        patience = Patience(self.endpoint, timeout_s)
        self._hang_up(-1 if timeout_s is None else int(1000 * timeout_s) + 50)
        self._context.term()
        if patience.spent():
            raise self._silence("the last messages were not taken at", timeout_s)

    def _at_exit(self) -> None:
        if not self.leave():
            fail_at_exit()

    def leave(self, hurried: bool = False) -> bool:
        """Finish where nobody could catch an error; False if it failed. `hurried`: another is on its way."""
        try:
            if os.getpid() == self._process:
                self._hurry_until = time.perf_counter() + 0.5 if hurried else math.inf
                self.finish(0.5 if hurried else self.timeout_s)
        except ServiceError as error:
            LOG.error(f"streamqt: error: {error}")
            return False
        return True
