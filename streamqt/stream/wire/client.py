"""Following and steering a service."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq

from streamqt.checks import as_array, real_number
from streamqt.errors import InputError
from streamqt.stream.wire import limits
from streamqt.stream.wire.messages import Source, decode, pack, unpack_arrays
from streamqt.stream.wire.sockets import (
    CONTROL,
    OUTPUT,
    Connection,
    ServiceError,
    ServiceTimeout,
    deadline_after,
    wait_until,
)

if TYPE_CHECKING:
    from streamqt.plan import Plan

TOPICS = ("linear", "physical", "event", "status")
TOPICS_ON_REQUEST = ("record", "history", "convergence")


class Subscriber(Connection):
    """Receives a service's output, and reconnects by itself. Iterating yields (topic, fields) for ever."""

    def __init__(
        self, endpoint: str = OUTPUT, topics: Iterable[str] = TOPICS, *, key: str | Path | None = None
    ) -> None:
        topics = [topics] if isinstance(topics, str) else list(topics)
        for topic in topics:
            if topic not in TOPICS + TOPICS_ON_REQUEST:
                raise InputError(f"unknown topic {topic!r}; the topics are {TOPICS + TOPICS_ON_REQUEST}")
        # Without keep-alives, a connection to a host that lost power would stay silent for ever.
        super().__init__(
            endpoint,
            key,
            zmq.SUB,
            {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 10, zmq.TCP_KEEPALIVE_INTVL: 2},
        )
        # Status goes last, so that its arrival shows that the other subscriptions are in place.
        for topic in sorted(set(topics), key=lambda name: name == "status"):
            self._socket.subscribe(topic)

    def receive(self, timeout_s: float | None = None) -> tuple[str, dict[str, Any]] | None:
        """The next (topic, fields), with arrays as read-only NumPy arrays; None if none comes in time."""
        if not wait_until(self._socket, deadline_after(timeout_s)):
            return None
        return decode(self._socket.recv())

    def __iter__(self) -> Iterator[tuple[str, dict[str, Any]]]:
        while message := self.receive():
            yield message


class Client(Connection):
    """The control socket. Calls raise ServiceError if refused, and ServiceTimeout after `timeout_s`.

    The client stays usable after either. A request that timed out may still have been carried out.
    """

    def __init__(
        self, endpoint: str = CONTROL, timeout_s: float = 5.0, *, key: str | Path | None = None
    ) -> None:
        self.timeout_s = real_number(timeout_s, "timeout_s", positive=True)
        super().__init__(endpoint, key, zmq.REQ, {})

    def _request(self, command: str, patience_s: float = 0.0, **fields: Any) -> dict[str, Any]:
        request = pack({"command": command, **fields})
        if len(request) > limits.FRAME_BYTES:
            raise InputError(
                f"the request has {len(request):,} bytes, past the limit of {limits.FRAME_BYTES:,}"
            )
        answer = None
        try:
            self._socket.send(request)
            if wait_until(self._socket, deadline_after(self.timeout_s + patience_s)):
                answer = self._socket.recv()
        finally:
            if answer is None:
                # A fresh socket drops the request if it is still queued, and any late answer to it.
                self._socket.close()
                self._socket = self._connect()
        if answer is None:
            raise self._silence(f"no answer to {command} from", self.timeout_s + patience_s)
        reply = unpack_arrays(answer)
        if not reply.pop("ok", False):
            raise (ServiceTimeout if reply.get("timeout") else ServiceError)(reply.get("error"))
        del reply["v"]
        return reply

    def ping(self) -> dict[str, Any]:
        """The service's instance id and version."""
        return self._request("ping")

    def status(self) -> dict[str, Any]:
        """Counters and settings."""
        return self._request("status")

    def latest(self, topic: str = "physical", *, final: bool = False) -> dict[str, Any] | None:
        """The newest "physical" or "linear" estimate, or the newest of a finished shot; None before any."""
        return self._request("latest", topic=topic, final=final)["estimate"]

    def wait(self, shot: int, source: Source | None = None, timeout_s: float | None = None) -> dict[str, Any]:
        """A shot's final physical estimate, once it exists. `source` defaults to the one that sent last."""
        wait_s = self.timeout_s if timeout_s is None else real_number(timeout_s, "timeout_s")
        return self._request("wait", wait_s, shot=shot, source=source, timeout_s=wait_s)["estimate"]

    def reset(self) -> None:
        """Forget the accumulated shots."""
        self._request("reset")

    def set_target(self, target: Any) -> None:
        """Compare estimates with a named state, a ket or a density matrix; None for no target."""
        self._request("set_target", target=target if isinstance(target, str | None) else as_array(target))

    def set_mode(self, mode: str, forgetting: float | None = None) -> None:
        """Choose "single", "accumulate", or "forget" with the weight that earlier shots keep at each shot."""
        self._request("set_mode", mode=mode, forgetting=forgetting)

    def set_threshold(self, threshold: float | None, confidence: float | None = None) -> None:
        """Ask for verdicts on whether the fidelity is above `threshold`; None for no verdicts."""
        self._request("set_threshold", threshold=threshold, confidence=confidence)

    def set_precision(self, precision: float | None) -> None:
        """Ask for a verdict once the fidelity's half-interval (else the expected error) is this small."""
        self._request("set_threshold", precision=precision)

    def set_method(self, method: str) -> None:
        """Choose the physical estimate, by a `method` of `Estimator.physical`."""
        self._request("set_method", method=method)

    def set_sigma(self, sigma: float | None) -> None:
        """Set the noise on samples that do not state their own; None estimates it."""
        self._request("set_sigma", sigma=sigma)

    def set_watch(self, observables: Mapping[str, Any] | Iterable[str]) -> None:
        """Watch {name: Hermitian matrix}, or the plan's observables of these names."""
        if not isinstance(observables, Mapping):
            observables = dict.fromkeys([observables] if isinstance(observables, str) else observables)
        watch = {name: None if item is None else as_array(item, name) for name, item in observables.items()}
        self._request("set_watch", watch=watch)

    def set_plan(self, plan: Plan) -> None:
        """Use this plan from the next shot on. Allows the service a further minute to factorise it."""
        file = io.BytesIO()
        plan.save(file)
        self.ping()
        self._request("set_plan", 60.0, plan=file.getvalue())

    def stop(self) -> None:
        """Have the service finish its queued solves and exit."""
        self._request("stop")
