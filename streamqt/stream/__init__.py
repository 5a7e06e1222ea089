"""The streaming service, and the clients that feed, follow and steer it."""

from streamqt.stream.client import Client, Subscriber
from streamqt.stream.producer import Producer
from streamqt.stream.sockets import ServiceError, ServiceTimeout

__all__ = ["Client", "Producer", "ServiceError", "ServiceTimeout", "Subscriber"]
