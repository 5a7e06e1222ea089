"""The streaming service, and the clients that feed, follow and steer it."""

from typing import TYPE_CHECKING, Any

from streamqt.stream.wire.client import Client
from streamqt.stream.wire.producer import Producer
from streamqt.stream.wire.sockets import ServiceError, ServiceTimeout
from streamqt.stream.wire.subscriber import Subscriber

if TYPE_CHECKING:
    from streamqt.stream.service.server import Server

__all__ = ["Client", "Producer", "Server", "ServiceError", "ServiceTimeout", "Subscriber"]


def __getattr__(name: str) -> Any:
    # On first use, so that a client does not load numba.
    if name != "Server":
        raise AttributeError(f"module 'streamqt.stream' has no attribute {name!r}")
    from streamqt.stream.service.server import Server

    return Server
