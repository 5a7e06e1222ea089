"""How a producer learns what the service has taken in, on a socket that was made to carry nothing back.

A producer ends each frame with a serial: its own random token, and a count. The service answers with
subscriptions, the one thing that a SUB socket can say. No frame begins as they do, so they change nothing
for a client that ignores them, and a service that ignores serials just gives no receipts.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import msgpack

from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Source

# A standing subscription to this says that receipts will come. Each receipt begins with it.
OFFER = b"\xffreceipts"
TOKEN_BYTES = 9
# The last entry of a frame's map: "serial", and 16 bytes of token, count, and whether it is sent again.
_SERIAL = b"\xa6serial\xc4\x10"
_COUNT_BYTES = 6
_MOST_HELD = 24


def serial(token: bytes, count: int) -> bytes:
    return token + count.to_bytes(_COUNT_BYTES) + b"\0"


def repeated(frame: bytes) -> bytes:
    """The frame, marked as one that the service may have had before."""
    return frame[:-1] + b"\1"


class Receipt(NamedTuple):
    """taken: the count of the last frame that was taken in.

    held: the lowest of the source's shots that have no final estimate yet.
    safe: whether those would outlive the service, in its journal, or have been reported as unfinished.
    """

    taken: int = 0
    held: tuple[int, ...] = ()
    safe: bool = False

    @classmethod
    def of(cls, taken: int, held: Iterable[int], safe: bool) -> Receipt:
        return cls(taken, tuple(sorted(held)[:_MOST_HELD]), safe)

    def holds(self, shot: int | None) -> bool:
        if shot is None:
            return False
        return shot in self.held or (len(self.held) == _MOST_HELD and shot > self.held[-1])

    def subscription(self, token: bytes) -> bytes:
        return OFFER + token + msgpack.packb(self)

    @classmethod
    def read(cls, subscription: bytes, token: bytes) -> Receipt | None:
        """None for any subscription but a receipt for this token."""
        if not subscription.startswith(OFFER + token):
            return None
        taken, held, safe, *_ = msgpack.unpackb(subscription[len(OFFER + token) :])
        return cls(taken, tuple(held), safe)


class Ledger:
    """The service's side: the count and source of each producer's last frame.

    owed: the tokens that have sent something since their last receipt.
    strangers: whether frames without a serial have come. Whoever reads it clears it.
    """

    def __init__(self) -> None:
        self.last: dict[bytes, tuple[int, Source | None]] = {}
        self.owed: set[bytes] = set()
        self.strangers = False

    def note(self, frame: bytes, source: Source | None) -> None:
        if frame[-25:-16] != _SERIAL:
            self.strangers = True
            return
        token = frame[-16:-7]
        if token not in self.last and len(self.last) >= limits.SOURCES:
            del self.last[oldest := next(iter(self.last))]
            self.owed.discard(oldest)
        self.last.pop(token, None)
        self.last[token] = int.from_bytes(frame[-7:-1]), source
        self.owed.add(token)

    def has_had(self, frame: bytes) -> bool:
        """Whether this frame is sent again, and was taken in the first time. It then earns a receipt."""
        if frame[-1:] != b"\1" or frame[-25:-16] != _SERIAL:
            return False
        token = frame[-16:-7]
        if token not in self.last or int.from_bytes(frame[-7:-1]) > self.last[token][0]:
            return False
        self.owed.add(token)
        return True
