"""The streaming service, and the clients that feed, follow and steer it."""

from streamqt.stream.wire.client import Client, Subscriber
from streamqt.stream.wire.producer import Producer
from streamqt.stream.wire.sockets import ServiceError, ServiceTimeout

__all__ = ["Client", "Producer", "ServiceError", "ServiceTimeout", "Subscriber"]
