"""Where reports become messages: stamped, numbered, sent, and kept for whoever joins late.

It has a lock of its own, which is never held over a computation. So the heartbeat, new subscribers and
questions about results are served whatever the engine is busy with.
"""

from __future__ import annotations

import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Callable

from streamqt.stream.engine.reports import Report, event, fault
from streamqt.stream.service.publisher import Publisher
from streamqt.stream.wire.messages import VERSION, Fields
from streamqt.stream.wire.results import RecentOutput

_CALLBACK = "the on_event callback raised "


class Outlet:
    """Any thread may call it. Hold `lock` to touch `results`."""

    def __init__(self, publisher: Publisher, on_event: Callable[[Fields], None]) -> None:
        self.id = uuid.uuid4().hex[:12]
        self.lock = threading.RLock()
        self.results = RecentOutput()
        self._publisher, self._on_event = publisher, on_event
        self._seq: defaultdict[str, int] = defaultdict(int)
        self._closed = False

    def carry_on(self) -> None:
        """Number the messages on from the results that a journal has restored."""
        for topic, fields in self.results.newest_final.items():
            fields["service"], self._seq[topic] = self.id, fields["seq"]

    def wanted(self, topic: str) -> bool:
        return self._publisher.subscribers[topic] > 0

    def stamp(self, topic: str, fields: Fields) -> Fields:
        fields["v"], fields["service"] = VERSION, self.id
        fields["seq"], fields["time"] = self._seq[topic], time.time()
        return fields

    def publish(
        self, report: Report, outdated: set[str] | None = None, record: Callable[[bytes], None] | None = None
    ) -> None:
        """`record` gets the frame first. `outdated` fields are sent, but not shown again."""
        topic, fields = report
        with self.lock:
            if self._closed:
                return
            self._seq[topic] += 1
            frame = self._publisher.frame(topic, self.stamp(topic, fields))
            if record:
                record(frame)
            self._publisher.send(frame)
            self.results.add(topic, fields, outdated)
        # The event about a callback that has raised is kept from it, since it might only raise again.
        if topic == "event" and not fields["message"].startswith(_CALLBACK):
            try:
                self._on_event(dict(fields))
            except BaseException as error:  # It is the user's, and may call sys.exit.
                self.publish(event("error", _CALLBACK + fault(error).fields["message"]))

    def admit(self, status: Callable[[], Report]) -> None:
        """Sign up new subscribers, and bring each up to date."""

        def catch_up(topic: str) -> list[Fields]:
            if topic == "status":
                return [self.stamp(topic, status().fields)]
            return [
                {**self.stamp(topic, {}), **fields, "replay": True} for fields in self.results.catch_up(topic)
            ]

        with self.lock:
            if not self._closed:
                self._publisher.admit(catch_up)

    def close(self) -> None:
        """Leave the socket alone from now on, so that it can be closed while other threads are at work."""
        with self.lock:
            self._closed = True
