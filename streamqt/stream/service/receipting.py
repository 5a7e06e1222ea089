"""When the service gives its producers their receipts. Every producer hears each one, so they are few."""

from __future__ import annotations

import math
from collections import defaultdict

import zmq

from streamqt.stream.service.service import Service
from streamqt.stream.wire.messages import Source
from streamqt.stream.wire.receipts import Receipt

_INTERVAL_S = 0.1
# So many rounds may come early, at the end of a shot, for a producer that waits to close.
_BURST = 20
# TCP resets a peer that has closed if it is written to, which destroys what that peer had still to deliver.
# So while frames without serials are queueing, receipts are this far apart.
_WARY_S = 3.0


class Receipting:
    """For the thread that owns the input socket, with the service's lock held."""

    def __init__(self, service: Service, socket: zmq.Socket) -> None:
        self._service, self._socket = service, socket
        self._ledger = service.engine.intake.ledger
        self._given_at, self._credit = -math.inf, float(_BURST)
        # The last receipts of those who still keep shots, and so must hear when these are finished.
        self._keeping: dict[bytes, Receipt] = {}

    def tick(self, now: float, behind: bool) -> None:
        ledger = self._ledger
        ledger.strangers &= behind
        due = now - self._given_at >= (_WARY_S if ledger.strangers else _INTERVAL_S)
        if due and (ledger.owed or self._keeping):
            self.give(now)

    def early(self, now: float) -> None:
        """For when no input waits and no shot is open."""
        if self._credit + (now - self._given_at) / _INTERVAL_S >= 1:
            self.give(now)

    def give(self, now: float, *, last: bool = False) -> None:
        """`last`: the service has stopped, and has told of whatever it left unfinished."""
        self._credit = min(self._credit + (now - self._given_at) / _INTERVAL_S, _BURST) - 1
        self._given_at, ledger = now, self._ledger
        safe = last or self._service.secure()
        held: defaultdict[Source | None, set[int]] = defaultdict(set)
        for key in self._service.unfinished():
            held[key[0]].add(key[1])
        earlier, self._keeping = self._keeping, {}
        for token in ledger.last.keys() & {*ledger.owed, *earlier}:
            taken, source = ledger.last[token]
            receipt = Receipt.of(taken, held[source], safe)
            if receipt.held:
                self._keeping[token] = receipt
            if token in ledger.owed or receipt != earlier[token]:
                self._socket.subscribe(subscription := receipt.subscription(token))
                self._socket.unsubscribe(subscription)
        ledger.owed.clear()
