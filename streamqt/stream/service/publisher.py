"""The output socket, which can also speak to a new subscriber alone.

ZeroMQ sends a frame to everyone whose subscription is a prefix of it. With XPUB_MANUAL we choose those
prefixes, and MessagePack has two equivalent headers for a map. Live frames carry the 16-bit header, and
subscribers are signed up for that. Catch-up frames carry the 32-bit one, and only the newcomer is signed up
for it, while they are sent. To the receiver both are ordinary maps.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial

import zmq

from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Fields, packer
from streamqt.stream.wire.sockets import readable
from streamqt.stream.wire.subscriber import TOPICS_ON_REQUEST

# In the order of a catch-up.
_TOPICS = ("status", "history", "linear", "physical", "record", "convergence", "process", "event")
_LIVE = {topic: topic.encode() + b" \xde" for topic in _TOPICS}
_CATCH_UP = {topic: topic.encode() + b" \xdf" for topic in _TOPICS}
_MOST_JOINS = 200


def _topics_of(prefix: bytes) -> list[str]:
    return [
        topic
        for topic in _TOPICS
        if (_LIVE[topic].startswith(prefix) or prefix.startswith(_LIVE[topic][:-1]))
        and (topic not in TOPICS_ON_REQUEST or prefix.startswith(topic.encode()))
    ]


class Publisher:
    """Not thread-safe. A subscriber that stalls loses messages, and holds up nobody."""

    def __init__(self, socket: zmq.Socket) -> None:
        socket.setsockopt(zmq.XPUB_MANUAL, 1)
        socket.setsockopt(zmq.SNDHWM, limits.SUBSCRIBER_MESSAGES)
        socket.setsockopt(zmq.MAXMSGSIZE, 2**16)
        # Past the checks of pyzmq's Python layer, which cost each message a microsecond.
        self.send: Callable[[bytes], object] = partial(zmq.backend.Socket.send, socket)
        self.subscribers: Counter[str] = Counter()
        self._socket = socket
        self._pack = packer()

    def frame(self, topic: str, fields: Fields, *, catch_up: bool = False) -> bytes:
        body, count = self._pack(fields), len(fields)
        if count >= 16 and not catch_up:
            return _LIVE[topic][:-1] + body
        lead = _CATCH_UP[topic] + count.to_bytes(4) if catch_up else _LIVE[topic] + count.to_bytes(2)
        return lead + body[1 if count < 16 else 3 :]

    def admit(self, catch_up: Callable[[str], list[Fields]]) -> None:
        """Sign up new subscribers, and send each what `catch_up` gives for its topics."""
        socket = self._socket
        for _ in range(_MOST_JOINS):
            if not readable(socket):
                return
            request = socket.recv()
            topics = _topics_of(request[1:])
            if request.startswith(b"\0"):
                # The subscriber's own socket filters out what it no longer wants.
                self.subscribers -= Counter(topics)
            elif request.startswith(b"\1"):
                self.subscribers.update(topics)
                for topic in topics:
                    socket.setsockopt(zmq.SUBSCRIBE, _LIVE[topic])
                    socket.setsockopt(zmq.SUBSCRIBE, _CATCH_UP[topic])
                    for fields in catch_up(topic):
                        socket.send(self.frame(topic, fields, catch_up=True))
                    socket.setsockopt(zmq.UNSUBSCRIBE, _CATCH_UP[topic])
